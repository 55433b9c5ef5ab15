//! Takes gzip files apart, and puts them together again bit for bit.
//!
//! A *piece* is a stretch of such a file. Its *text* is what it inflates to, and its *recipe* turns that text back into
//! the piece. `preflate-rs` works out how the encoder chose its matches. It cannot seek, so each piece is handed to it
//! as a deflate stream of its own.

mod cutter;
pub mod helper;
mod recipe;
mod scanner;
mod splice;
#[cfg(test)]
mod tests;

pub use cutter::{Cut, Cutter, Step};
pub use recipe::{MAX_TEXT_CHUNKS, Recipe, Source};
pub use scanner::MAGIC;
