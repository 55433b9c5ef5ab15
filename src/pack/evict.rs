//! Removes from the store's folder what the volumes have taken over.
//!
//! A pack may have been away or unreadable when it was due to be sent. So one that is still here
//! goes only when the volumes are seen to have all that it holds.

use std::collections::BTreeSet;

use xxhash_rust::xxh3::xxh3_128;

use super::{Depth, FileId, PackGrowth, PackId, PackStore, Remote, SegmentId, StoreId, frame};
use crate::error::{Doing, Result};

impl PackStore {
    /// `committed` gives the length and the parity of each pack that the store has.
    pub fn evict(&self, store: StoreId, committed: impl Fn(PackId) -> Option<PackGrowth>) -> Result<()> {
        let Some(remote) = self.remote() else { return Ok(()) };
        let mut names = self.local_names()?;
        names.retain(|name| remote.covers(name));
        let segments = BTreeSet::from_iter(names.iter().filter_map(|name| SegmentId::in_path(name)));
        for name in segments.iter().map(|segment| segment.name()) {
            if remote.names(&name) || self.local_len(&name)?.is_none_or(|len| len == 0) {
                self.remove_local(&name)?;
            } else if self.pin_count() == 0 {
                // It was away when the journal was written anew, and may have records that were lost then.
                self.set_aside_local(&name)?;
            }
        }
        if !segments.is_empty() {
            // If a power cut brought a segment back after another writer, it would look overtaken.
            self.disk.sync_folder(SegmentId::FOLDER).doing("sync", SegmentId::FOLDER)?;
        }
        let packs = BTreeSet::from_iter(names.iter().filter_map(|name| PackId::in_path(name)));
        let mut named = packs.into_iter().filter(|pack| remote.names(&pack.name())).filter_map(committed);
        named.try_for_each(|pack| self.hand_over(remote, store, pack))
    }

    fn hand_over(&self, remote: &Remote, store: StoreId, pack: PackGrowth) -> Result<()> {
        let name = pack.pack.name();
        if remote.take_delivered(&name) {
            return self.remove_local(&name);
        }
        let is_sound = |bytes: &[u8]| frame::is_whole(bytes, pack.len, store, pack.pack);
        let here = self.examine_local(&name)?;
        let is_there = |bytes: &[u8]| remote.whole(&name) == Some((bytes.len() as u64, xxh3_128(bytes)));
        if (here.unread.is_none() && is_there(&here.bytes)) || is_sound(&self.examine(&name, Depth::Data)?.bytes) {
            self.remove_local(&name)
        } else if is_sound(&here.bytes) {
            self.write(&name, &here.bytes[..pack.len as usize], pack.parity)?;
            remote.forget_blocks();
            self.note_rewritten(&name);
            self.remove_local(&name)
        } else if here.unread.is_none() && !here.bytes.is_empty() {
            self.set_aside_local(&name)
        } else {
            // The rest of it may yet come back, or become readable.
            Ok(())
        }
    }
}
