//! The four steps of REBL (Kulkarni et al., 2004), as pure functions on bytes, and the taking apart of gzip files.

pub mod chunker;
pub mod compress;
pub mod delta;
pub mod gzip;
pub mod sketch;

#[cfg(test)]
mod tests;

/// Encoded bytes that do not decode to what they claim.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed;
