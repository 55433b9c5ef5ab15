//! Spares: each is the XOR of a group of packs or of segments, and brings back any one of them.
//!
//! A spare is never changed. Its successor has a new name, and is durable before the old one goes. A file that the
//! store has dropped stays until no spare lists it. None of this takes the key.

mod check;
mod deal;
mod find;
mod group;
mod leaving;
mod list;
mod restore;
mod state;
mod update;
mod write;

pub use check::{Coverage, SpareCheck};
pub use group::Covering;
pub(super) use list::Family;
pub use list::MAX_MEMBERS;
pub(super) use state::Spares;
