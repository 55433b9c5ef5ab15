//! Removes from the store's folder what the volumes have taken over.
//!
//! A pack may have been away or unreadable when it was due to be sent. So one that is still here
//! goes only when the volumes are seen to have all that it holds.

use std::collections::BTreeSet;

use xxhash_rust::xxh3::xxh3_128;

use super::Replication;
use crate::error::{Doing, Result};
use crate::pack::{Depth, FileId, PackGrowth, PackId, Remote, SegmentId};

impl Replication {
    pub(super) fn evict(&self) -> Result<()> {
        let pack_store = self.pack_store();
        let Some(remote) = pack_store.remote() else { return Ok(()) };
        let mut names = pack_store.local_names()?;
        names.retain(|name| remote.covers(name));
        let segments = BTreeSet::from_iter(names.iter().filter_map(|name| SegmentId::in_path(name)));
        for name in segments.iter().map(|segment| segment.name()) {
            if remote.names(&name) || pack_store.local_len(&name)?.is_none_or(|len| len == 0) {
                self.files().delete_local_copy(&name)?;
            } else if !self.files().is_pinned() {
                // This segment was away when the journal was written anew, and may have records that were lost then.
                self.files().set_aside_local_copy(&name)?;
            }
        }
        if !segments.is_empty() {
            // Make the removals durable. If a power cut brought a segment back after another machine had written to the
            // volumes, this folder would look overtaken.
            pack_store.disk().sync_folder(SegmentId::FOLDER).doing("sync", SegmentId::FOLDER)?;
        }
        let packs = BTreeSet::from_iter(names.iter().filter_map(|name| PackId::in_path(name)));
        let mut named =
            packs.into_iter().filter(|pack| remote.names(&pack.name())).filter_map(|pack| self.files().pack(pack));
        named.try_for_each(|pack| self.hand_over(remote, pack))
    }

    fn hand_over(&self, remote: &Remote, pack: PackGrowth) -> Result<()> {
        let pack_store = self.pack_store();
        let name = pack.pack.name();
        if remote.take_delivered(&name) {
            return self.files().delete_local_copy(&name);
        }
        let is_sound = |bytes: &[u8]| self.meta().framing_of(pack.pack).is_whole(bytes, pack.len, pack.pack);
        let here = pack_store.examine_local(&name)?;
        let is_there = |bytes: &[u8]| remote.whole(&name) == Some((bytes.len() as u64, xxh3_128(bytes)));
        if (here.unread.is_none() && is_there(&here.bytes)) || is_sound(&pack_store.examine(&name, Depth::Data)?.bytes)
        {
            self.files().delete_local_copy(&name)
        } else if is_sound(&here.bytes) {
            pack_store.write(&name, &here.bytes[..pack.len as usize], pack.parity)?;
            remote.forget_blocks();
            pack_store.findings.note_rewritten(&name);
            self.files().delete_local_copy(&name)
        } else if here.unread.is_none() && !here.bytes.is_empty() {
            self.files().set_aside_local_copy(&name)
        } else {
            // Keep the copy, as the rest of it may yet come back, or become readable.
            Ok(())
        }
    }
}
