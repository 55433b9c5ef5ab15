//! Codes: pure functions that add redundancy to bytes, or summarise them.

pub mod biff;
pub mod bloom;
pub mod erasure;
pub mod parity;
