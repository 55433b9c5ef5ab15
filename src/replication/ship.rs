//! Moves what a store has written from its folder to its volumes, in rounds.
//!
//! Files leave the folder only when a manifest on the volumes names them.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::Replication;
use super::volumes::absent_volumes;
use crate::error::{Damage, Error, Result};
use crate::pack::{FileId, Remote};
use crate::volume::VolumeError;
use crate::volume::stripe::Warning;

/// From the start of one round to the next. What is written must be on the volumes within about 30 s, and a bucket
/// charges for each round.
pub const ROUND_EVERY: Duration = Duration::from_secs(25);
const RETRY_AFTER: Duration = Duration::from_secs(5);

/// Writers wait when the backlog exceeds this, or one part in `SHARE` of the disk if that is less. A round starts at
/// one part in `SHARE` of that limit.
const MAX_BACKLOG_BYTES: u64 = 256 << 20;
const SHARE: u64 = 4;

/// Volumes with room for fewer packs than this are nearly full. The reserve is larger.
const CRAMPED_PACKS: u64 = 3;

/// What a manifest, a claim and the smallest files take of the volumes.
const MANIFEST_ROOM_BYTES: u64 = 1 << 20;

/// How the last round went.
#[derive(Clone, Debug, Default)]
pub(super) struct Shipping {
    pub ran: Option<Range<Instant>>,
    pub trouble: Option<String>,
}

/// When a round makes sure of the lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Renew {
    First,
    /// A round with nothing to send or delete then makes no call to the volumes.
    BeforeSending,
}

impl Replication {
    fn backlog_limit(&self) -> u64 {
        self.pack_store().disk().space().map_or(u64::MAX, |space| space.total / SHARE).min(MAX_BACKLOG_BYTES)
    }

    /// Runs a round if enough time has passed or enough data is waiting.
    pub fn ship_if_due(&self) {
        let Some(remote) = self.pack_store().remote() else { return };
        let Shipping { ran, trouble } = self.shipping.lock().clone();
        let is_due = ran.is_none_or(|ran| match trouble {
            Some(_) => ran.end.elapsed() >= RETRY_AFTER,
            None => {
                ran.start.elapsed() >= ROUND_EVERY
                    || remote.backlog.bytes() > self.backlog_limit() / SHARE
                    || remote.stripe.is_renewal_due()
            }
        });
        if is_due {
            self.ship_unasked();
        }
    }

    /// Runs a round that nobody waits for.
    pub fn ship_unasked(&self) {
        let Some(remote) = self.pack_store().remote() else { return };
        self.mend_volumes();
        let has_trouble = self.shipping.lock().trouble.is_some();
        let renew = if has_trouble || remote.stripe.is_renewal_due() { Renew::First } else { Renew::BeforeSending };
        // A failure is logged when it starts and when it ends, and `stats` tells of it meanwhile.
        drop(self.ship_with(renew));
    }

    /// Runs a round if the volumes are nearly full, as dropped packs are deleted from them only in a round.
    pub fn ship_if_cramped(&self) -> Result<()> {
        let wanted = CRAMPED_PACKS * self.meta().reserve().pack_bytes();
        let space = self.pack_store().remote().and_then(|remote| remote.space());
        if space.is_some_and(|space| space.free < wanted) { self.ship() } else { Ok(()) }
    }

    /// Rewrites the fragments in which reads have met damage.
    pub fn mend_volumes(&self) {
        let Some(remote) = self.pack_store().remote().filter(|_| self.is_writable()) else { return };
        for name in remote.stripe.take_damaged() {
            if let Err(error) = self.pack_store().check_fragments(&name, true) {
                log::warn!("cannot repair {name} now: {error}");
            }
        }
    }

    /// Returns once everything so far is on the volumes.
    pub fn ship(&self) -> Result<()> {
        self.ship_with(Renew::First)
    }

    fn ship_with(&self, renew: Renew) -> Result<()> {
        let Some(remote) = self.pack_store().remote().filter(|_| self.is_writable()) else { return Ok(()) };
        let _alone = self.round.lock();
        let started = Instant::now();
        let run_round = || self.run_round(remote, renew);
        let outcome = match run_round() {
            // Packs are sent even if they are damaged, so the damaged file is a segment. Write the journal anew, and
            // try again.
            Err(Error::Damaged(Damage::File(_))) => self.meta().replace_journal().and_then(|()| run_round()),
            Err(why @ Error::Volumes(_)) => match self.free_full_volumes(remote) {
                Ok(true) => run_round(),
                _ => Err(why),
            },
            outcome => outcome,
        };
        if let Err(Error::Volumes(VolumeError::LeaseLost(_))) = outcome {
            self.fs.shut();
        }
        self.note_round(started, &outcome);
        outcome.map_err(|error| explain(error, remote))
    }

    fn note_round(&self, started: Instant, outcome: &Result<()>) {
        let trouble = outcome.as_ref().err().map(Error::to_string);
        let before = std::mem::replace(
            &mut *self.shipping.lock(),
            Shipping { ran: Some(started..Instant::now()), trouble: trouble.clone() },
        );
        match (before.trouble, trouble) {
            (None, Some(why)) => log::info!("changes are not reaching the volumes: {why}"),
            (Some(_), None) => log::info!("changes are reaching the volumes again"),
            _ => {}
        }
    }

    fn run_round(&self, remote: &Remote, renew: Renew) -> Result<()> {
        if renew == Renew::First {
            remote.renew()?;
        }
        remote.notice_volumes()?;
        let pack_store = self.pack_store();
        let backlog = remote.backlog.bytes();
        let old = remote.manifest();
        let batch = self.sender().next_batch(&old);
        let batch_bytes = batch.as_ref().map(|batch| batch.uploads.iter().map(|upload| upload.len).sum::<u64>());
        let mut pinned = batch.map_or_else(|| self.pin_files(Some(&old)), Ok)?.with_whole_packs(pack_store)?;
        let is_changed = pinned.manifest.segments != old.segments;
        pinned.manifest.last_pack = pinned.manifest.last_pack.max(old.last_pack);
        pinned.manifest.changed_by = if is_changed { remote.generation } else { old.changed_by };
        pinned.manifest.mirrored = old.mirrored.filter(|_| self.meta().is_unedited_mirror());
        let lacks_keys = self.key_files.as_ref().is_some_and(|key_files| !key_files.is_current_on(remote));
        let news = Some(pinned).filter(|_| is_changed || batch_bytes.is_some() || lacks_keys || !remote.is_fenced());
        if news.is_some() && renew == Renew::BeforeSending {
            remote.renew()?;
        }
        remote.backlog.drain(self.backlog_limit(), || -> Result<u64> {
            let before = remote.manifest_number();
            let replicated = self.sender().replicate(news, remote);
            if remote.manifest_number() != before {
                self.meta().witness().note_manifest(remote);
            }
            replicated?;
            self.evict()?;
            // The round may also have sent data that was written after `backlog` was read, so count that as sent too.
            let sent = backlog.max(remote.backlog.bytes().saturating_sub(self.pack_store().unsent_bytes()?));
            // While a plain store moves, writers get half the pace of the batches, so that those come to an end.
            let sent = batch_bytes.map_or(sent, |bytes| backlog.min(bytes / 2));
            // Measure last: from now until the backlog shrinks, what was sent counts against the free space twice, as
            // used and as waiting.
            remote.measure_space();
            Ok(sent)
        })
    }

    /// Gives the volumes a key file that has just changed, and returns those that may keep the old one.
    pub fn send_key_file(&self) -> Result<Vec<String>> {
        let Some((remote, key_files)) = self.pack_store().remote().zip(self.key_files.as_ref()) else {
            return Ok(Vec::new());
        };
        let _alone = self.round.lock();
        remote.renew()?;
        key_files.send(remote)?;
        let away =
            absent_volumes(self.pack_store()).map(|volume| format!("{volume}, until it is back and is scrubbed"));
        let keeping = remote.stripe.versioning_warnings().into_iter().filter_map(|warning| match warning {
            Warning::KeepsDeleted(address) => Some(format!("the bucket of {address}, which keeps versions")),
            _ => None,
        });
        let former =
            remote.former_volumes().into_iter().map(|(volume, _)| format!("{volume}, until the move has ended"));
        Ok(away.chain(keeping).chain(former).collect())
    }

    /// Hands over what a crash has left in the folder, and the packs that have come back to it.
    pub fn catch_up(&self) -> Result<()> {
        let _alone = self.round.lock();
        match self.evict() {
            // The volumes are out of reach, which must not fail the caller. The next round tries again.
            Err(Error::Volumes(_)) => Ok(()),
            evicted => evicted,
        }
    }

    /// A round takes room on the volumes before it frees any. If they are too full for one, this deletes ahead of it
    /// the dropped packs that hold only deleted data, provided that this frees enough. Returns whether it deleted any.
    fn free_full_volumes(&self, remote: &Remote) -> Result<bool> {
        remote.stripe.probe();
        let unsent = self.pack_store().unsent_bytes()?;
        let Some(space) = remote.stripe.space() else { return Ok(false) };
        if space.free >= 2 * unsent + MANIFEST_ROOM_BYTES || self.files().is_pinned() {
            return Ok(false);
        }
        let mut dead = Vec::new();
        let mut room = space.free;
        let (dropped, _) = self.files().strays()?;
        for pack in dropped {
            if self.files().awaits_sweep(pack) && !self.meta().has_needed_chunks(pack)? {
                room += self.pack_store().len_of(&pack.name())?.unwrap_or(0);
                dead.push(pack);
            }
        }
        if dead.is_empty() || room < unsent + unsent / 8 + MANIFEST_ROOM_BYTES / 4 {
            return Ok(false);
        }
        dead.into_iter().try_for_each(|pack| self.files().delete_before_manifest(pack)).map(|()| true)
    }
}

/// Adds to a failure of the volumes that the changes are not lost.
fn explain(error: Error, remote: &Remote) -> Error {
    const UNSENT: &str = "the latest changes are in the store's folder, but not on its volumes";
    let is_full = || remote.stripe.space().is_some_and(|space| space.free < MANIFEST_ROOM_BYTES);
    match error {
        Error::Volumes(VolumeError::TooFew { gone, .. }) if is_full() => {
            Error::Failed(format!("{UNSENT}; make room on: {gone}"))
        }
        Error::Volumes(cause) => Error::Failed(format!("{UNSENT}: {cause}")),
        other => other,
    }
}
