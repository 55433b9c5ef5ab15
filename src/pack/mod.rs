//! Files under parity, and the frames of chunks that packs are made of.
//!
//! The [`PackStore`] reads, writes and repairs a file wherever it is. The [`FileSet`] knows which
//! files make up the store, and is the only one that deletes them.

mod appender;
mod carried;
mod checksum;
mod control_file;
mod delete;
mod examined;
mod file_set;
mod findings;
mod folder;
pub mod frame;
mod framing;
pub mod identity;
mod ids;
pub mod key_files;
mod manifest;
mod mend;
pub mod note;
mod open_file;
mod placement;
mod recover;
mod remote;
mod remove;
mod replica;
mod reserve;
mod spares;
mod standby;
mod store;
mod summary;
mod witness;
mod writer;

pub use appender::{Appender, NoParity};
pub use carried::{Carried, Owed, write_carried};
pub use control_file::ControlFile;
pub use delete::{Pin, Proof};
pub use examined::{Condition, Examined};
pub use file_set::{FileSet, Listing, PackGrowth};
pub use folder::ASIDE_FOLDER;
use folder::SPARES_FOLDER;
pub use framing::{Encoded, Framing, HEADER_BYTES, Header, Survey};
use ids::ManifestId;
pub use ids::{ChunkHash, ChunkId, FileId, PackId, Place, Position, SegmentId, StoreId, WriterId, parity_name};
pub use key_files::KeyFiles;
pub use manifest::{Link, Manifest};
pub use mend::Depth;
pub use open_file::Tail;
pub use remote::{Former, IfDamaged, Remote, Wait};
pub use replica::Replica;
pub use reserve::{Purpose, Reserve, full_pack_bytes};
pub use spares::{Coverage, Covering, MAX_MEMBERS as MAX_GROUP, SpareCheck};
pub use store::{Access, PackStore};
pub use summary::PackSummary;
pub use witness::{Witness, last_manifest, require_latest_manifest};
pub use writer::{Durability, PackWriter};
