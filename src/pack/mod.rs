//! Files under parity, and the frames of chunks that packs are made of.

mod appender;
mod dispose;
mod evict;
pub mod frame;
mod head;
pub mod identity;
mod ids;
mod mend;
pub mod note;
mod parcel;
mod pin;
mod remote;
mod reserve;
mod shelf;
mod spare;
mod writer;

pub use appender::{Appender, Tail, Unguarded};
pub use dispose::ASIDE_FOLDER;
pub use head::Head;
use ids::HeadId;
pub use ids::{ChunkHash, ChunkId, FileId, PackId, Place, SegmentId, StoreId};
pub use mend::{Condition, Depth, Examined};
pub use parcel::Parcel;
pub use pin::Pin;
pub use remote::Remote;
pub use reserve::{Purpose, Reserve};
pub use shelf::{Access, Shelf, parity_name};
pub use writer::{PackGrowth, PackWriter};
