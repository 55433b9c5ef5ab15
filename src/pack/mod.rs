//! Files under parity, and the frames of chunks that packs are made of.

mod appender;
mod dispose;
mod evict;
pub mod frame;
pub mod identity;
mod ids;
mod manifest;
mod mend;
pub mod note;
mod pin;
mod remote;
mod reserve;
mod spare;
mod store;
mod upload;
mod writer;

pub use appender::{Appender, NoParity, Tail};
pub use dispose::ASIDE_FOLDER;
use ids::ManifestId;
pub use ids::{ChunkHash, ChunkId, FileId, PackId, Place, SegmentId, StoreId};
pub use manifest::Manifest;
pub use mend::{Condition, Depth, Examined};
pub use pin::Pin;
pub use remote::Remote;
pub use reserve::{Purpose, Reserve};
pub use store::{Access, PackStore, parity_name};
pub use upload::Upload;
pub use writer::{PackGrowth, PackWriter};
