//! The namespace and the chunk catalogue: the journal that is their truth, and the index of it.
//!
//! A change lives in memory until a commit appends it to the journal. Only then is it applied to
//! the index, which therefore never knows more than the journal does, and can be rebuilt at any
//! moment without losing anything.

mod audit;
mod batch;
mod chain;
mod checkpoint;
mod commit;
mod doubt;
mod index;
mod item;
mod journal;
mod leftovers;
mod load;
mod names;
mod pending;
pub mod record;
mod recover;
mod relocate;
mod replay;
mod room;
mod settings;
mod state;
mod tree;
mod witness;

#[cfg(any(test, feature = "fuzz"))]
pub use batch::Batch;
pub use batch::{Change, Health, Row, Snapshot};
pub use checkpoint::Slack;
pub use commit::{Committer, Written};
pub use doubt::{Doubt, Loss, Retry};
pub use index::{ChunkRow, INDEX_FILE, Index, Location, NameCursor, Need, Order, PackInfo, Summary, Totals, WAL_FILE};
pub use item::{Entry, Epoch, Extent, Inode, InodeId, Item, Key, Kind, MAX_EXTENT_BYTES, Mark, Time, View, Xattrs};
pub use pending::Cut;
pub use recover::{Opening, find_store_id};
pub use settings::{Keep, Publication, Settings};
pub use state::Meta;
pub use tree::Tree;
pub use witness::last_manifest;
