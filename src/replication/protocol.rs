//! Takes a set of volumes from one whole state of the store to the next: sweep, send, publish, sweep.
//!
//! The manifest changes the state in one step, when every file that it names is there. So a run
//! that is cut short leaves the volumes as they were, with some files that the next run sweeps or uses.

use std::ops::Bound;

use super::Replication;
use super::upload::{self, Sent, Upload};
use crate::error::Result;
use crate::pack::{FileId, FileSet, KeyFiles, Listing, Manifest, PackId, PackStore, Pin, Remote, StoreId};

/// The files of one instant of the store. None of them grows or goes while this is held.
pub(super) struct PinnedFiles<'a> {
    pub manifest: Manifest,
    /// The files to send. The caller may take out those that the volumes have already.
    pub uploads: Vec<Upload>,
    /// The number of the journal's last record.
    pub record: u64,
    _pin: Pin<'a>,
}

/// The store that files are sent from.
#[derive(Clone, Copy)]
pub struct Sender<'a> {
    pub files: &'a FileSet,
    pub store: StoreId,
    /// `None` for a plain store.
    pub key_files: Option<&'a KeyFiles>,
}

impl<'a> PinnedFiles<'a> {
    /// The files as they are now, which is after the record numbered `record`. Those that `sent` covers are not to be
    /// sent again.
    pub fn new(pin: Pin<'a>, files: &FileSet, journal_parity: u8, record: u64, sent: Option<&Manifest>) -> Self {
        let listing = files.listing();
        let upload =
            |name, len, percent, writer| Upload { name, len, percent, writer, even_if_damaged: false, keys: None };
        let first = sent.map_or(Bound::Unbounded, |sent| Bound::Excluded(sent.last_pack));
        let packs = listing
            .packs
            .range((first, Bound::Unbounded))
            .map(|(_, file)| upload(file.pack.name(), file.len, file.parity, file.writer));
        let journal = listing.segments.iter().map(|&(segment, len)| upload(segment.name(), len, journal_parity, None));
        Self {
            uploads: packs.chain(journal.filter(|it| sent.is_none_or(|sent| !sent.covers(&it.name)))).collect(),
            manifest: Manifest::new(listing.segments, listing.packs.into_keys(), listing.last_pack),
            record,
            _pin: pin,
        }
    }

    /// Only the packs of `listing` up to `last`, with no journal.
    pub fn up_to(mut self, last: PackId, listing: &Listing) -> Self {
        self.manifest = Manifest::new(Vec::new(), listing.packs.range(..=last).map(|(pack, _)| *pack), last);
        self.uploads.retain(|upload| self.manifest.names(&upload.name));
        self
    }

    /// For a store's own volumes, which get whatever is left of a pack.
    pub fn with_whole_packs(mut self, pack_store: &PackStore) -> Result<Self> {
        for pack in self.uploads.iter_mut().filter(|upload| PackId::in_path(&upload.name).is_some()) {
            // Send the whole file: frames that were added just before the pack was finished may be named only by the
            // next commit.
            pack.len = pack.len.max(pack_store.local_len(&pack.name)?.unwrap_or(0));
            pack.even_if_damaged = true;
        }
        Ok(self)
    }
}

impl Replication {
    pub(super) fn sender(&self) -> Sender<'_> {
        Sender { files: self.files(), store: self.meta().store_id(), key_files: self.key_files.as_deref() }
    }

    /// Finishes the open pack and segment, so that everything so far is in files that never change.
    pub(super) fn pin_files(&self, sent: Option<&Manifest>) -> Result<PinnedFiles<'_>> {
        let pin = self.files().pin();
        self.fs.make_durable()?;
        let mut committer = self.meta().lock_journal();
        if self.is_writable() {
            self.fs.chunks.packer().finish_open()?;
            committer.close_segment()?;
        }
        Ok(PinnedFiles::new(pin, self.files(), self.meta().settings().journal_parity(), committer.end().number, sent))
    }
}

impl Sender<'_> {
    /// Brings the volumes `to` to the state in `news`, which is `None` if they have it already.
    pub(super) fn replicate(&self, news: Option<PinnedFiles<'_>>, to: &Remote) -> Result<()> {
        if let Some(pinned) = news {
            // Files that move out of a plain store's folder must have all the margin that the volumes are to give.
            let is_moving = !to.has_journal();
            let require_margin = || if is_moving { to.require_all_online() } else { Ok(()) };
            require_margin()?;
            self.send(&pinned, to, &mut |_| Ok(()))?;
            require_margin()?;
            self.publish(pinned, to)?;
        }
        self.files.sweep(to, None)
    }

    /// `report` is told the bytes sent so far, and can stop the work.
    pub(super) fn send(
        &self,
        pinned: &PinnedFiles<'_>,
        to: &Remote,
        report: &mut dyn FnMut(u64) -> Result<()>,
    ) -> Result<Sent> {
        // Sweep first, as what a failed run has left may be what fills the volumes.
        self.files.sweep(to, Some(&pinned.manifest))?;
        upload::send(self.files.pack_store(), self.store, &pinned.uploads, to, report)
    }

    pub(super) fn publish(&self, pinned: PinnedFiles<'_>, to: &Remote) -> Result<()> {
        self.key_files.map_or(Ok(()), |key_files| key_files.send(to))?;
        to.publish(pinned.manifest.clone())
    }
}
