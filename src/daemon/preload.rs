//! Hands the kernel a small file's bytes when the file is first opened, which spares it two of its four calls.
//!
//! Nothing else may give the kernel's cache other bytes meanwhile. Before the first open it has none, and no call but a
//! truncation can change the file. So that, and every open, takes the file's turn.

use parking_lot::{Mutex, MutexGuard};

use crate::fs::{Fs, Node};
use crate::meta::{InodeId, View};
use crate::upkeep::dense::IdSet;

/// A larger file takes longer to decode than the calls do, and may not be wanted whole.
const MAX_BYTES: u64 = 64 << 10;

/// Unrelated files share a turn.
const TURNS: usize = 32;

#[derive(Default)]
pub struct Preloader {
    /// The live files that were opened since the kernel last knew nothing of them.
    opened: Mutex<IdSet<InodeId>>,
    turns: [Mutex<()>; TURNS],
}

impl Preloader {
    pub fn turn(&self, node: Node) -> MutexGuard<'_, ()> {
        self.turns[node.ino.0 as usize % TURNS].lock()
    }

    /// Notes an open, and returns whether it is the first.
    pub fn note_open(&self, node: Node) -> bool {
        node.view == View::Live && self.opened.lock().insert(node.ino)
    }

    /// Says that the kernel has dropped a live file, and its cache with it.
    pub fn forget(&self, node: Node) {
        self.opened.lock().remove(&node.ino);
    }
}

/// The bytes of a small file, if they are at hand. The read that follows reports what is wrong with any others.
pub fn small_contents(fs: &Fs, node: Node) -> Option<Vec<u8>> {
    let size = Some(fs.attr(node).ok()?.inode.size).filter(|size| (1..=MAX_BYTES).contains(size))?;
    Some(fs.read_at_hand(node, 0, size as usize).ok()?.concat())
}
