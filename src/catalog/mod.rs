//! Name search across stores, through Bloom filters of their names in a folder or bucket.
//!
//! A store is ruled out only by a filter that passed its checksum and is, or lists that it
//! covers, the store's current one. So races and damage cost reads and false candidates, never a
//! miss, and nobody needs a lock. `docs/catalog.md` has the method and the objects.

mod aggregate;
mod chain;
mod descriptor;
mod listing;
pub mod name;
mod objects;
mod publish;
mod search;
mod sizing;
#[cfg(test)]
mod tests;

pub use descriptor::Descriptor;
pub use objects::Catalog;
pub use publish::{Names, Published};
pub use search::Candidate;
#[cfg(any(test, feature = "lab"))]
pub use search::Found;
