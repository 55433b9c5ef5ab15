//! What the layers above may ask about where files are. Each answer is right for a plain store and
//! for one on volumes, so no caller needs to know which it has.

use std::time::Instant;

use super::{FileId, PackId, PackStore, SPARES_FOLDER, SegmentId};
use crate::error::Result;
use crate::volume::{Address, Stripe};

/// What a store's files take beyond its folder.
#[derive(Clone, Copy, Debug, Default)]
pub struct BytesElsewhere {
    /// The bytes on the volumes of everything but packs, spares and their parity.
    pub metadata: u64,
    pub erasure_coding: u64,
}

impl PackStore {
    /// Whether a file belongs in the store's folder, where reading it waits for no volume.
    pub fn is_local(&self, name: &str) -> bool {
        self.remote_for(name).is_none()
    }

    /// Whether a later writer may add to the last one's pack or segment. A file that may have been
    /// sent to volumes never changes.
    pub fn may_resume_files(&self) -> bool {
        self.remote().is_none()
    }

    /// Whether something below the store brings back a lost file: a bucket's service, or the volumes' code.
    pub fn is_redundant(&self) -> bool {
        self.remote_for(SPARES_FOLDER).is_some_and(|remote| {
            let is_redundant = |it: &Stripe| it.layout().tolerate > 0 || it.addresses().iter().all(Address::is_bucket);
            is_redundant(&remote.stripe) && remote.former_stripe().is_none_or(|former| is_redundant(&former))
        })
    }

    /// The high half of the ids of new files, which no other writer has.
    pub fn generation(&self) -> u32 {
        self.remote().map_or(0, |remote| remote.generation)
    }

    /// No pack up to this one may be written again, whatever the journal says.
    pub fn last_published_pack(&self) -> PackId {
        self.remote().map(|remote| remote.manifest().last_pack).unwrap_or_default()
    }

    /// The journal as other machines see it.
    pub fn published_segments(&self) -> Vec<(SegmentId, u64)> {
        self.remote().map(|remote| remote.manifest().segments).unwrap_or_default()
    }

    /// Whether the store is a copy that `mirror` has made, and that nobody has edited.
    pub fn is_mirror(&self) -> bool {
        self.remote().is_some_and(|remote| remote.manifest().mirrored.is_some())
    }

    /// For a reader beside a writer on another machine: the packs that the writer has now, if they have
    /// changed, with their sizes. The flag says whether it is still the one whose journal was read.
    pub fn follow_writer(&self) -> Result<(Vec<(PackId, u64)>, bool)> {
        self.remote().map_or(Ok((Vec::new(), true)), |remote| remote.follow_packs())
    }

    /// Whether a file that is not found is missing, rather than out of reach or deleted by another writer.
    pub fn is_in_sight(&self, name: &str) -> bool {
        self.remote_for(name).is_none_or(|remote| {
            remote.require_overview(name).is_ok() && (self.is_writable() || !remote.has_moved_on())
        })
    }

    /// How much of a file can be read, if a part of it is known to be shorter than its listed length.
    pub fn cut_to(&self, name: &str) -> Option<u64> {
        self.remote_for(name)?.cut_to(name)
    }

    pub fn bytes_elsewhere(&self) -> BytesElsewhere {
        let Some(remote) = self.remote() else { return BytesElsewhere::default() };
        let all = remote.bytes_under("");
        BytesElsewhere {
            metadata: all.saturating_sub(remote.bytes_under(PackId::FOLDER) + remote.bytes_under(SPARES_FOLDER)),
            erasure_coding: (all as f64 * remote.stripe.overhead()) as u64,
        }
    }

    /// The bytes of packs and journal that only the store's folder has.
    pub fn unsent_bytes(&self) -> Result<u64> {
        let names = self.local_names()?;
        names.iter().filter(|name| self.is_local(name)).map(|name| Ok(self.local_len(name)?.unwrap_or(0))).sum()
    }

    /// As [`PackStore::unsent_bytes`], by a running count that asks no disk. `None` for a plain store.
    pub fn upload_backlog(&self) -> Option<u64> {
        self.remote().map(|remote| remote.backlog.bytes())
    }

    /// Waits while too much is on its way out of the store's folder, and returns whether that has ended by
    /// `deadline`. Volumes that do not answer hold nobody back: the store's own disk takes what is written.
    pub fn await_upload(&self, deadline: Instant) -> bool {
        self.remote().is_none_or(|remote| remote.is_silent() || remote.backlog.await_room(deadline))
    }

    /// The memory that the pack store keeps for blocks read from the volumes.
    pub fn cache_bytes(&self) -> usize {
        self.remote().map_or(0, |remote| remote.cache_bytes)
    }
}
