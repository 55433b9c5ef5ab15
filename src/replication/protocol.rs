//! Takes a set of volumes from one whole state of the store to the next: sweep, send, publish, sweep.
//!
//! The manifest changes the state in one step, when every file that it names is there. So a run
//! that is cut short leaves the volumes as they were, with some files that the next run sweeps or uses.

use super::Replication;
use super::upload::{self, Upload};
use crate::error::Result;
use crate::pack::{FileId, Manifest, Pin, Remote};

/// The files of one instant of the store. None of them grows or goes while this is held.
pub(super) struct PinnedFiles<'a> {
    pub manifest: Manifest,
    /// The files to send. At first that is all of them; the caller takes out those that the volumes have already.
    pub uploads: Vec<Upload>,
    /// The number of the journal's last record.
    pub record: u64,
    _pin: Pin<'a>,
}

impl Replication {
    /// Finishes the open pack and segment, so that everything so far is in files that never change.
    pub(super) fn pin_files(&self) -> Result<PinnedFiles<'_>> {
        let pin = self.files().pin();
        self.fs.make_durable()?;
        let mut committer = self.meta().lock_journal();
        if self.is_writable() {
            self.fs.chunks.packer().finish_open()?;
            committer.close_segment()?;
        }
        let listing = self.files().listing();
        let journal_parity = self.meta().settings().journal_parity();
        let upload = |name, len, percent| Upload { name, len, percent, even_if_damaged: false };
        let packs = listing.packs.values().map(|file| upload(file.pack.name(), file.len, file.parity));
        let journal = listing.segments.iter().map(|&(segment, len)| upload(segment.name(), len, journal_parity));
        Ok(PinnedFiles {
            uploads: packs.chain(journal).collect(),
            manifest: Manifest::new(listing.segments, listing.packs.into_keys(), listing.last_pack),
            record: committer.end().number,
            _pin: pin,
        })
    }

    /// Brings the volumes `to` to the state in `news`, which is `None` if they have it already. `report` is told the
    /// bytes sent so far, and can stop the work.
    pub(super) fn replicate(
        &self,
        news: Option<PinnedFiles<'_>>,
        to: &Remote,
        report: &mut dyn FnMut(u64) -> Result<()>,
    ) -> Result<()> {
        if let Some(pinned) = news {
            // Sweep first, as what a failed run has left may be what fills the volumes.
            self.files().sweep(to, Some(&pinned.manifest))?;
            upload::send(self.pack_store(), self.meta().store_id(), &pinned.uploads, to, report)?;
            to.publish(pinned.manifest.clone())?;
        }
        self.files().sweep(to, None)
    }
}
