//! Files under parity, and the frames of chunks that packs are made of.

mod appender;
pub mod frame;
mod head;
pub mod identity;
mod ids;
mod mend;
mod parcel;
mod pin;
mod remote;
mod reserve;
mod shelf;
mod writer;

pub use appender::Appender;
pub use head::Head;
use ids::HeadId;
pub use ids::{ChunkHash, ChunkId, FileId, PackId, Place, SegmentId, StoreId};
pub use mend::{Condition, Depth, Examined};
pub use parcel::Parcel;
pub use pin::Pin;
pub use remote::Remote;
pub use reserve::Reserve;
pub use shelf::{ASIDE_FOLDER, Access, Shelf, parity_name};
pub use writer::{PackGrowth, PackWriter};
