//! The filesystem, with no kernel in sight: POSIX semantics, unsaved data and snapshots.

mod acl;
mod ahead;
mod attrs;
mod buffer;
mod commit;
mod edit;
mod extents;
mod folders;
mod handles;
mod names;
mod node;
mod orphans;
mod pinned;
mod privileges;
mod read;
mod restorer;
mod snapshots;
mod throttle;
mod unsaved;
mod write;
mod xattrs;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;

use ahead::ReadAhead;
pub use attrs::AttrChange;
pub use commit::Quiesced;
pub use edit::Removal;
pub use extents::Span;
pub use folders::Listed;
use handles::Handles;
pub use handles::Intent;
pub use names::{New, Rename};
pub use node::{Attr, MAX_NAME_BYTES, Node};
pub use pinned::Pinned;
use pinned::Pins;
pub use privileges::{Privileges, SETGID, SETUID};
pub use read::{Seek, Slice};
pub use restorer::{Restorer, Stale};
pub use snapshots::{AUTO_PREFIX, snapshot_or_latest};
pub use throttle::{Backlog, Ticket};
use unsaved::Unsaved;
pub use write::Allocation;
pub use xattrs::Presence;

use crate::chunks::Chunks;
use crate::locks::Gate;
use crate::meta::Meta;

/// The name of the folder of snapshots. It is in the root, but no listing shows it.
pub const SNAPSHOTS_NAME: &str = ".snapshots";

pub struct Fs {
    pub meta: Arc<Meta>,
    pub chunks: Chunks,
    gate: Gate,
    is_shut: AtomicBool,
    is_restoring: AtomicBool,
    unsaved: Unsaved,
    handles: Mutex<Handles>,
    pins: Arc<Pins>,
    ahead: Mutex<ReadAhead>,
    /// Counts the commits that dropped a pack.
    pack_drops: AtomicU64,
    trouble: Mutex<Option<String>>,
    index_trouble: Mutex<Option<String>>,
}

impl Fs {
    pub fn new(meta: Arc<Meta>, chunks: Chunks) -> Self {
        Self {
            ahead: Mutex::new(ReadAhead::new(chunks.budget.read_ahead_bytes())),
            meta,
            chunks,
            gate: Gate::default(),
            is_shut: AtomicBool::new(false),
            is_restoring: AtomicBool::new(false),
            unsaved: Unsaved::default(),
            handles: Mutex::default(),
            pins: Arc::default(),
            pack_drops: AtomicU64::new(0),
            trouble: Mutex::default(),
            index_trouble: Mutex::default(),
        }
    }
}
