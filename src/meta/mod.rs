//! The journal, and what is known from it: the namespace, the chunk index and the settings.
//!
//! A change lives in memory until a commit appends it to the journal. Only then is it applied to
//! the index, which therefore never knows more than the journal does, and can be rebuilt at any
//! moment without losing anything. Until it is applied, the copy in memory hides what the index says.

mod all_names;
mod audit;
mod backlog;
mod batch;
mod chain;
mod checkpoint;
mod chunk_index;
mod commit;
mod database;
mod doubt;
mod edits;
mod index;
mod indexer;
mod item;
mod journal;
mod leftovers;
mod load;
mod names;
mod outline;
mod parts;
mod pending;
mod pruning;
pub mod record;
mod recover;
mod redo;
mod reindex;
mod relocate;
mod replay;
mod room;
mod settings;
mod snapshot;
mod summaries;
mod tree;
mod unindexed;

pub use backlog::Written;
#[cfg(any(test, feature = "fuzz"))]
pub use batch::Batch;
pub use batch::{Change, Health, Inflating, Reached, Restoring, Row, Searched};
pub use checkpoint::Slack;
pub use commit::Committer;
pub use doubt::Doubt;
pub use index::{
    ChunkRow, INDEX_FILE, Index, Location, NameCursor, Need, Order, PackInfo, Reach, Summary, Totals, WAL_FILE,
};
pub use indexer::Indexer;
pub use item::{Entry, Epoch, Extent, Inode, InodeId, Item, Key, Kind, MAX_EXTENT_BYTES, Mark, Time, View, Xattrs};
pub use load::Loss;
pub use outline::Outline;
pub use parts::Meta;
pub use pending::Generation;
pub use recover::{Opening, newest_record, store_id_in_index};
pub use redo::redo_carried;
pub use reindex::Retry;
pub use settings::{Keep, Publication, Settings, SpareEvery};
pub use snapshot::{CLOCK_SLACK, Snapshot, UNDO_PREFIX};
pub use tree::Tree;
pub use unindexed::{RecentPrints, Whereabouts};
