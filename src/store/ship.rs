//! Moves what a store has written from its folder to its volumes, in rounds.
//!
//! A round finishes the open pack and segment, sends every file that the journal then needs, and
//! publishes a manifest that names them. Only then do they leave the folder, and only then is what the
//! journal has dropped deleted from the volumes. A round that is cut short changes nothing.

use std::time::{Duration, Instant};

use super::Store;
use crate::error::{Error, Result};
use crate::meta::Summary;
use crate::pack::{FileId, Manifest, PackGrowth, PackId, Pin, Remote, Upload};
use crate::volume::VolumeError;

/// What is written must be on the volumes within 30 s.
const ROUND_EVERY: Duration = Duration::from_secs(15);
const RETRY_AFTER: Duration = Duration::from_secs(5);

/// Writers wait at this backlog, or at a share of a small disk. A round starts at a share of that.
const MAX_BACKLOG_BYTES: u64 = 256 << 20;
const SHARE: u64 = 4;

/// Volumes with less room than this are nearly full. The reserve is larger.
const CRAMPED_PACKS: u64 = 3;

/// What a manifest, a claim and the smallest files take of the volumes.
const MANIFEST_ROOM_BYTES: u64 = 1 << 20;

/// How the last round went.
#[derive(Debug, Default)]
pub(super) struct Shipping {
    ended: Option<Instant>,
    pub trouble: Option<String>,
}

/// The files of one instant of the store. None of them grows or goes while this is held.
pub struct PinnedFiles<'a> {
    pub manifest: Manifest,
    pub uploads: Vec<Upload>,
    /// The number of the journal's last record.
    pub record: u64,
    _pin: Pin<'a>,
}

impl Store {
    pub fn pin_files(&self) -> Result<PinnedFiles<'_>> {
        let pin = self.pack_store().pin();
        self.fs.commit()?;
        let mut committer = self.meta().committer();
        committer.require_index()?;
        if self.is_writable() {
            self.fs.chunks.packer().finish_open()?;
            committer.close_segment()?;
        }
        let tree = self.meta().lock_tree();
        let Summary { segments, settings, next, position, .. } = tree.summary();
        let upload = |name: String, len: u64, percent: u8| Upload { name, len, percent, even_if_damaged: false };
        let packs = tree.packs().iter().map(|(pack, info)| upload(pack.name(), info.len, info.parity));
        let journal = segments.iter().map(|(segment, len)| upload(segment.name(), *len, settings.journal_parity()));
        Ok(PinnedFiles {
            manifest: Manifest::new(segments.clone(), tree.packs().keys().copied(), next.last_pack),
            uploads: packs.chain(journal).collect(),
            record: position.number,
            _pin: pin,
        })
    }

    fn backlog_limit(&self) -> u64 {
        self.pack_store().disk().space().map_or(u64::MAX, |space| space.total / SHARE).min(MAX_BACKLOG_BYTES)
    }

    /// Runs a round if enough time has passed or enough data is waiting.
    pub fn ship_if_due(&self) -> Result<()> {
        let Some(remote) = self.pack_store().remote() else { return Ok(()) };
        let shipping = self.shipping.lock();
        let pause = match shipping.trouble {
            Some(_) => RETRY_AFTER,
            None if remote.backlog.bytes() > self.backlog_limit() / SHARE => Duration::ZERO,
            None => ROUND_EVERY,
        };
        let is_due = shipping.ended.is_none_or(|ended| ended.elapsed() >= pause);
        drop(shipping);
        if is_due {
            self.mend_volumes();
            // It is logged when it starts and when it ends, and `stats` tells of it meanwhile.
            drop(self.ship());
        }
        Ok(())
    }

    /// Runs a round if the volumes are nearly full, as they free what was dropped only then.
    pub fn ship_if_cramped(&self) -> Result<()> {
        let wanted = CRAMPED_PACKS * self.fs.chunks.packer().full_pack_bytes();
        let space = self.pack_store().remote().and_then(|remote| remote.space());
        if space.is_some_and(|space| space.free < wanted) { self.ship() } else { Ok(()) }
    }

    /// Sees what the volumes hold now, unless a round or a scrub is changing that. A reader keeps to the files of its
    /// journal.
    pub fn look_at_volumes(&self) -> Result<()> {
        let Some(remote) = self.pack_store().remote() else { return Ok(()) };
        match self.round.try_lock().zip(self.moving.try_lock()).filter(|_| self.is_writable()) {
            Some(_alone) => remote.relist(),
            None => remote.notice_volumes(),
        }
    }

    /// Rewrites the fragments in which reads have met damage.
    pub(super) fn mend_volumes(&self) {
        let Some(remote) = self.pack_store().remote().filter(|_| self.is_writable()) else { return };
        for name in remote.stripe.take_damaged() {
            if let Err(error) = self.pack_store().check_fragments(&name, true) {
                log::warn!("cannot repair {name} now: {error}");
            }
        }
    }

    /// Returns once everything so far is on the volumes.
    pub(super) fn ship(&self) -> Result<()> {
        let Some(remote) = self.pack_store().remote().filter(|_| self.is_writable()) else { return Ok(()) };
        let _alone = self.round.lock();
        let outcome = match self.run_round(remote) {
            Err(Error::Damaged(_)) => self.meta().replace_journal().and_then(|()| self.run_round(remote)),
            Err(why @ Error::Volumes(_)) => match self.free_full_volumes(remote) {
                Ok(true) => self.run_round(remote),
                _ => Err(why),
            },
            outcome => outcome,
        };
        if let Err(Error::Volumes(VolumeError::LeaseLost(_))) = outcome {
            self.fs.shut();
        }
        let trouble: Option<String> = outcome.as_ref().err().map(Error::to_string);
        let before: Shipping = std::mem::replace(
            &mut self.shipping.lock(),
            Shipping { ended: Some(Instant::now()), trouble: trouble.clone() },
        );
        match (before.trouble, trouble) {
            (None, Some(why)) => log::info!("changes are not reaching the volumes: {why}"),
            (Some(_), None) => log::info!("changes are reaching the volumes again"),
            _ => {}
        }
        outcome.map_err(|error| match error {
            Error::Volumes(VolumeError::TooFew { gone, .. })
                if remote.stripe.space().is_some_and(|space| space.free < MANIFEST_ROOM_BYTES) =>
            {
                Error::Failed(format!(
                    "the latest changes are in the store's folder, but not on its volumes; make room on: {gone}"
                ))
            }
            Error::Volumes(cause) => {
                Error::Failed(format!("the latest changes are in the store's folder, but not on its volumes: {cause}"))
            }
            other => other,
        })
    }

    fn run_round(&self, remote: &Remote) -> Result<()> {
        remote.renew()?;
        remote.notice_volumes()?;
        let pack_store = self.pack_store();
        let backlog = remote.backlog.bytes();
        let mut pinned = self.pin_files()?;
        let old = remote.manifest();
        let is_changed = pinned.manifest.segments != old.segments;
        pinned.manifest.last_pack = pinned.manifest.last_pack.max(old.last_pack);
        pinned.manifest.changed_by = if is_changed { remote.generation } else { old.changed_by };
        pinned.manifest.mirrored = old.mirrored.filter(|_| !self.had_tail && !self.meta().is_edited());
        pinned.uploads.retain(|upload| !old.covers(&upload.name));
        for pack in pinned.uploads.iter_mut().filter(|upload| PackId::in_path(&upload.name).is_some()) {
            // The next commit may still name frames that were added just before it was finished.
            pack.len = pack.len.max(pack_store.local_len(&pack.name)?.unwrap_or(0));
            pack.even_if_damaged = true;
        }
        remote.backlog.drain(self.backlog_limit(), || -> Result<u64> {
            if is_changed || !remote.is_fenced() {
                // What a failed round has left may be what fills the volumes.
                remote.sweep(|name| {
                    pinned.manifest.names(name) || remote.may_be_needed(name) || pack_store.pin_count() > 1
                })?;
                pack_store.send(self.meta().store_id(), &pinned.uploads, remote, &mut |_| Ok(()))?;
                remote.publish(pinned.manifest.clone())?;
                self.meta().witness_manifest();
            }
            drop(pinned);
            remote.sweep(|name| remote.may_be_needed(name) || pack_store.pin_count() > 0)?;
            self.evict()?;
            // The round has also taken some of what came after it began.
            let sent = backlog.max(remote.backlog.bytes().saturating_sub(self.unsent_bytes()?));
            // Last, as from here until the backlog shrinks, what was sent counts twice.
            remote.measure_space();
            Ok(sent)
        })
    }

    fn evict(&self) -> Result<()> {
        self.pack_store().evict(self.meta().store_id(), |pack| {
            let info = self.meta().packs().get(&pack).copied()?;
            Some(PackGrowth { pack, len: info.len, parity: info.parity })
        })
    }

    /// Hands over what a crash has left in the folder, and the packs that have come back to it.
    pub fn catch_up_volumes(&self) -> Result<()> {
        let _alone = self.round.lock();
        match self.evict() {
            // The next round tries again.
            Err(Error::Volumes(_)) => Ok(()),
            evicted => evicted,
        }
    }

    /// A round takes room before it frees any. So if the volumes are too full for one, the packs go
    /// first that hold only what was deleted, but only if that lets the round through. Returns
    /// whether any went.
    fn free_full_volumes(&self, remote: &Remote) -> Result<bool> {
        remote.stripe.probe();
        let (unsent, Some(space)) = (self.unsent_bytes()?, remote.stripe.space()) else { return Ok(false) };
        if space.free >= 2 * unsent + MANIFEST_ROOM_BYTES || self.pack_store().pin_count() > 0 {
            return Ok(false);
        }
        let mut dead = Vec::new();
        let mut room = space.free;
        for pack in self.meta().strays()?.0 {
            if !remote.may_be_needed(&pack.name()) && !self.meta().has_needed_chunks(pack)? {
                room += self.pack_store().len_of(&pack.name())?.unwrap_or(0);
                dead.push(pack);
            }
        }
        let is_enough = !dead.is_empty() && room >= unsent + unsent / 8 + MANIFEST_ROOM_BYTES / 4;
        dead.into_iter().filter(|_| is_enough).try_for_each(|pack| remote.delete_early(pack))?;
        Ok(is_enough)
    }

    /// The bytes of packs and journal that only the store's folder has.
    pub fn unsent_bytes(&self) -> Result<u64> {
        let names = self.pack_store().local_names()?;
        let unsent = names.iter().filter(|name| self.pack_store().remote_for(name).is_none());
        unsent.map(|name| Ok(self.pack_store().local_len(name)?.unwrap_or(0))).sum()
    }

    /// Why changes do not reach the volumes.
    pub fn shipping_trouble(&self) -> Option<String> {
        self.shipping.lock().trouble.clone()
    }
}
