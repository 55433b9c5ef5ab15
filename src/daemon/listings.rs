//! The folders that programs have open.
//!
//! The kernel may keep a listing only of a folder that cannot change. Its cache is shared by all
//! readers, and may take a position that it lacks for the end. So one reader could cut another
//! short, once the name at which that one had paused was deleted.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicU64, Ordering};

use fuser::{FileHandle, FopenFlags};
use parking_lot::Mutex;

use crate::error::Result;
use crate::fs::{Fs, Listed, Node, SNAPSHOTS_NAME};
use crate::meta::{Kind, View};

const LISTED_AT_ONCE: usize = 64;

#[derive(Default)]
pub struct Listings {
    last_handle: AtomicU64,
    /// Where each listing that has begun ends.
    ends: Mutex<HashMap<FileHandle, u64>>,
    /// The threads in which the kernel is about to search the root for the folder of the snapshots, and the listings
    /// in which it does.
    searchers: Mutex<HashSet<u32>>,
    searches: Mutex<HashSet<FileHandle>>,
}

impl Listings {
    /// To follow the handle of a folder, the kernel learns the name of each folder above by listing its parent. This
    /// makes that one listing of the root show the folder of the snapshots, which no program's does.
    pub fn expect_search_for_snapshots(&self, thread: u32) {
        self.searchers.lock().insert(thread);
    }

    pub fn open(&self, folder: Node, thread: u32) -> (FileHandle, FopenFlags) {
        let handle = FileHandle(self.last_handle.fetch_add(1, Ordering::Relaxed));
        if folder == Node::ROOT && self.searchers.lock().remove(&thread) {
            self.searches.lock().insert(handle);
        }
        let is_frozen = folder.view != View::Live && folder != Node::SNAPSHOTS;
        let flags =
            if is_frozen { FopenFlags::FOPEN_CACHE_DIR | FopenFlags::FOPEN_KEEP_CACHE } else { FopenFlags::empty() };
        (handle, flags)
    }

    pub fn close(&self, handle: FileHandle) {
        self.ends.lock().remove(&handle);
        self.searches.lock().remove(&handle);
    }

    /// Passes the entries after `position` to `add`, until it says that the reply is full.
    pub fn list(
        &self,
        fs: &Fs,
        (folder, handle): (Node, FileHandle),
        mut position: u64,
        mut add: impl FnMut(&Listed) -> Result<bool>,
    ) -> Result<()> {
        if folder == Node::ROOT && self.searches.lock().remove(&handle) {
            return add(&Listed {
                name: SNAPSHOTS_NAME.into(),
                node: Node::SNAPSHOTS,
                kind: Kind::Folder,
                position: 1,
            })
            .map(drop);
        }
        let known = self.ends.lock().get(&handle).copied().filter(|_| position > 0);
        let end = known.map_or_else(|| fs.positions(folder).map(|all| *all.end()), Ok)?;
        self.ends.lock().insert(handle, end);
        loop {
            let page = fs.list(folder, position..=end, LISTED_AT_ONCE)?;
            for entry in &page {
                position = entry.position;
                if add(entry)? {
                    return Ok(());
                }
            }
            if page.len() < LISTED_AT_ONCE {
                return Ok(());
            }
        }
    }
}
