//! Gives back the space of what was deleted: decides what is worth doing, and in which order.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

pub use super::judge::Effort;
use super::judge::{Judge, small_pack_bytes};
use super::repack::{self, Repacker};
use super::{GoOn, Progress, Watch, lost, recode, stats};
use crate::chunks::{Reader, Repairs};
use crate::codes::parity;
use crate::error::{Error, Result};
use crate::meta::{Change, Health, Loss, Mark, Meta, PackInfo, Retry, Slack};
use crate::pack::PackId;
use crate::progress::until;
use crate::store::Store;

/// Making deltas whole changes what the others keep alive, so it is repeated a few times.
const UNDELTA_ROUNDS: usize = 3;

/// On a full disk this many dead packs are dropped in one commit, as each commit takes a page of the journal's room.
const DROPS_PER_COMMIT: usize = 64;

/// A full reclaim is overdue when the waste has grown by this share of the data, and by this much.
const OVERDUE_SHARE: u64 = 4;
const MIN_OVERDUE_BYTES: u64 = 1 << 20;

/// How long closing a store may spend on a full reclaim that is overdue.
const CLOSING_TIME: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reclaimed {
    pub freed_bytes: u64,
    pub stored_bytes: u64,
    /// The bytes of deleted data that stay, as chunks in the missing packs may need them.
    #[serde(default)]
    pub held_bytes: u64,
    /// The bytes of deleted data that stay, as the disk has no room to copy the needed chunks out of their packs.
    #[serde(default)]
    pub stuck_bytes: u64,
}

pub fn reclaim(store: &Store, effort: Effort, watch: Watch<'_>) -> Result<Reclaimed> {
    Pass::new(store, Loss::Refused).run(effort, watch)
}

/// A full reclaim that gives up on the packs which are missing or damaged, and on the files that need them.
pub fn accept_loss(store: &Store, watch: Watch<'_>) -> Result<Reclaimed> {
    store.pack_store().require_writable()?;
    store.fs.commit()?;
    lost::mark_doomed(store, &mut || watch(Progress::default()))?;
    Pass::new(store, Loss::Accepted).run(Effort::Full, watch)
}

/// What closing a store does. A store that is mounted only for moments has no other time for a full reclaim.
pub(super) fn before_closing(store: &Store) -> Result<()> {
    let started = Instant::now();
    reclaim(store, Effort::Closing, &mut |_| Ok(()))?;
    if !is_overdue(store) {
        return Ok(());
    }
    let pass = Pass { recode_until: Some(started + CLOSING_TIME / 2), ..Pass::new(store, Loss::Refused) };
    let mut in_time = until(CLOSING_TIME.saturating_sub(started.elapsed()));
    match pass.run(Effort::Full, &mut |_| in_time()) {
        Ok(_) | Err(Error::Stopped) => Ok(()),
        Err(error) => Err(error),
    }
}

/// The stored bytes that files need, and the rest of the packs: what is dead, and what only deltas lean on.
fn needed_and_waste(store: &Store) -> (u64, u64) {
    let totals = store.meta().summary().totals;
    let needed = totals.live_cost.saturating_add(totals.past_cost).saturating_sub(totals.base_cost);
    (needed, store.files().packs_bytes().saturating_sub(needed))
}

/// Whether a full reclaim is likely to free much.
pub fn is_overdue(store: &Store) -> bool {
    let (needed, waste) = needed_and_waste(store);
    let grown = waste.saturating_sub(store.meta().summary().health.waste_left);
    grown > MIN_OVERDUE_BYTES.max(needed / OVERDUE_SHARE)
}

/// Deletes the files that have lost their last name. On a full disk their packs are dropped along the way, as the
/// journal might not have room for all the records that deleting a large file takes.
pub fn delete_orphans(store: &Store, go_on: GoOn<'_>) -> Result<()> {
    let last_record = || store.meta().summary().position.number;
    let mut seen = last_record();
    store.fs.delete_orphans(&mut || {
        if std::mem::replace(&mut seen, last_record()) != seen && store.meta().reserve().is_full() {
            Pass::new(store, Loss::Refused).repack(Effort::Closing, &mut |_| go_on())?;
            seen = last_record();
        }
        go_on()
    })
}

struct Pass<'a> {
    store: &'a Store,
    reader: Reader,
    loss: Loss,
    /// When to stop storing data in a better form, and free what that has left.
    recode_until: Option<Instant>,
}

impl<'a> Pass<'a> {
    fn new(store: &'a Store, loss: Loss) -> Self {
        Self { store, reader: store.cold_reader(Repairs::Saved), loss, recode_until: None }
    }

    fn run(&self, effort: Effort, watch: Watch<'_>) -> Result<Reclaimed> {
        let store = self.store;
        let meta = store.meta();
        store.pack_store().require_writable()?;
        // Measuring takes a look at every pack, and only the outcome of a full reclaim is shown to anybody.
        let measure = || if effort == Effort::Full { stats::stored_bytes(store) } else { Ok(0) };
        let before = measure()?;
        let go_on = &mut || watch(Progress::default());
        if repack::is_cramped(store)? {
            // A crash may have left dropped files, which wait for their spares.
            store.update_spares_briefly()?;
        }
        meta.reindex(if effort == Effort::Full { Retry::Now } else { Retry::Seldom })?;
        delete_orphans(store, go_on)?;
        store.fs.commit()?;
        meta.purge(go_on)?;
        lost::recheck(store)?;
        let mut is_thorough = effort == Effort::Full;
        if effort == Effort::Full {
            // Begin with what needs next to no room, in case the disk is full.
            self.repack(Effort::Closing, &mut |_| go_on())?;
            clear_strays(store, &self.reader, self.loss)?;
            is_thorough = self.recode(go_on)?;
        }
        let mut left = self.repack(effort, watch)?;
        if effort == Effort::Full && left.stuck_bytes > 0 {
            // The journal and its standby may have room that they no longer need.
            tidy_metadata(store, &mut || watch(Progress::default()))?;
            left = self.repack(effort, watch)?;
        }
        self.note_waste(is_thorough && left.stuck_bytes == 0)?;
        if effort == Effort::Full {
            tidy_metadata(store, &mut || watch(Progress::default()))?;
        }
        let stored_bytes = measure()?;
        let reclaimed = Reclaimed { freed_bytes: before.saturating_sub(stored_bytes), stored_bytes, ..left };
        // Deleting a file leaves a partly dead pack at each end of its data, so two packs' worth of stuck bytes is
        // normal.
        let is_stuck = reclaimed.freed_bytes == 0 && left.stuck_bytes > 2 * store.meta().reserve().pack_bytes();
        match effort == Effort::Full && meta.reserve().is_full() {
            true if left.held_bytes > 0 => Err(Error::FullOfDoubt(left.held_bytes)),
            true if is_stuck => Err(Error::Full),
            _ => Ok(reclaimed),
        }
    }

    /// Rechunks shredded files and makes costly deltas whole. Returns false if the time or the room for that ran out.
    fn recode(&self, go_on: GoOn<'_>) -> Result<bool> {
        let is_late = || self.recode_until.is_some_and(|end| Instant::now() > end);
        let go_on = &mut || if is_late() { Err(Error::Stopped) } else { go_on() };
        let mut recode = || -> Result<()> {
            recode::rechunk(self.store, go_on)?;
            self.store.fs.commit()?;
            let _moving = self.store.files().lock_moving();
            for _ in 0..UNDELTA_ROUNDS {
                if recode::undelta(self.store, &self.reader, go_on)? == 0 {
                    break;
                }
                self.store.fs.commit()?;
            }
            Ok(())
        };
        match recode() {
            Err(Error::Stopped) if is_late() => self.store.fs.commit().map(|()| false),
            Err(Error::Full) => self.store.fs.commit().map(|()| false),
            recoded => recoded.map(|()| true),
        }
    }

    /// Empties the packs that are worth it, and returns what has to stay. On a full disk it goes round again, as what
    /// was freed makes room.
    fn repack(&self, effort: Effort, watch: Watch<'_>) -> Result<Reclaimed> {
        loop {
            let before = needed_and_waste(self.store).1;
            let left = self.repack_once(effort, watch)?;
            if left.stuck_bytes == 0 || needed_and_waste(self.store).1 >= before {
                return Ok(left);
            }
        }
    }

    fn repack_once(&self, effort: Effort, watch: Watch<'_>) -> Result<Reclaimed> {
        let store = self.store;
        let meta = store.meta();
        let mut left = Reclaimed::default();
        let mut packs = meta.between_batches(|| match effort {
            Effort::Full => Ok(Vec::from_iter(meta.packs())),
            Effort::Closing | Effort::Routine => meta.loose_packs(small_pack_bytes(store)),
        })?;
        let judge = Judge::new(store, effort, &packs);
        if self.loss == Loss::Refused && !packs.iter().any(|(pack, info)| judge.is_worth_it(*pack, info)) {
            return Ok(left);
        }
        let repacker = Repacker::new(store, &self.reader, self.loss)?;
        let given_up = if self.loss == Loss::Accepted { lost::spoilt_packs(store, &self.reader)? } else { [].into() };
        packs.retain(|(pack, info)| judge.is_worth_it(*pack, info) || given_up.contains(pack));
        if repacker.doubt().exists() && self.loss == Loss::Refused {
            packs = self.despite_doubt(&repacker, &judge, packs, &mut left.held_bytes)?;
        }
        // Finish the chosen packs first, so that nothing is copied into a pack that is about to be emptied.
        packs.iter().try_for_each(|&(pack, _)| store.packer().finish(pack))?;
        self.empty(&repacker, packs, &mut left, watch).map(|()| left)
    }

    /// Empties and drops finished packs, the dead ones first, and adds to `left` what has to stay.
    fn empty(
        &self,
        repacker: &Repacker<'_>,
        packs: Vec<(PackId, PackInfo)>,
        left: &mut Reclaimed,
        watch: Watch<'_>,
    ) -> Result<()> {
        let store = self.store;
        let meta = store.meta();
        let mut progress = Progress { done: 0, total: packs.iter().map(|(_, info)| info.len).sum() };
        let is_full = meta.reserve().is_full();
        let (dead, mut alive): (Vec<_>, Vec<_>) = packs.into_iter().partition(|(_, info)| info.needed == 0);
        for some in dead.chunks(if is_full { DROPS_PER_COMMIT } else { 1 }) {
            watch(progress)?;
            let _moving = store.files().lock_moving();
            let bytes: u64 = some.iter().map(|(_, info)| info.len).sum();
            match repacker.drop_packs(&Vec::from_iter(some.iter().map(|(pack, _)| *pack))) {
                Err(Error::Full) => left.stuck_bytes += bytes,
                dropped => drop(dropped?),
            }
            progress.done += bytes;
        }
        // On a full disk, begin with the packs that free the most: the first copy may use up the standby, as btrfs does
        // not give back the rest of it. Otherwise keep the order in which they were written, which keeps neighbouring
        // chunks together.
        if is_full {
            alive.sort_by_key(|(_, info)| Reverse(info.len.saturating_sub(info.needed)));
        } else {
            // Each change of the level begins another pack.
            alive.sort_by_key(|(_, info)| Reverse(info.level));
        }
        let has_spares = store.pack_store().has_spares()?;
        let mut emptied = Vec::new();
        for (pack, info) in alive {
            watch(progress)?;
            store.replication.ship_if_cramped()?;
            let _moving = store.files().lock_moving();
            let is_absent = repacker.doubt().absent.contains(&pack);
            let wanted = info.needed + parity::encoded_len(info.needed.min(info.len) as usize, info.parity) as u64;
            let fits = is_absent || meta.reserve().can_copy(wanted)?;
            let dead_bytes = info.len.saturating_sub(info.needed);
            match fits.then(|| repacker.copy_out(pack, &mut || watch(progress))) {
                None | Some(Err(Error::Full)) => left.stuck_bytes += dead_bytes,
                Some(Ok(true)) => emptied.push((pack, info)),
                Some(Ok(false)) if !is_absent && meta.files.pack(pack).is_some() => left.held_bytes += info.len,
                Some(copied) => drop(copied?),
            }
            if repack::is_time_to_drop(store, emptied.len(), has_spares)? {
                self.drop_emptied(repacker, std::mem::take(&mut emptied), left)?;
            }
            progress.done += info.len;
        }
        let _moving = store.files().lock_moving();
        self.drop_emptied(repacker, emptied, left)
    }

    /// Drops packs whose chunks have been copied, and adds to `left` what has to stay.
    fn drop_emptied(
        &self,
        repacker: &Repacker<'_>,
        packs: Vec<(PackId, PackInfo)>,
        left: &mut Reclaimed,
    ) -> Result<()> {
        let is_held = |pack| !repacker.doubt().absent.contains(pack) && self.store.files().pack(*pack).is_some();
        match repacker.drop_packs(&Vec::from_iter(packs.iter().map(|(pack, _)| *pack))) {
            Ok(_) => left.held_bytes += packs.iter().filter(|(it, _)| is_held(it)).map(|(_, it)| it.len).sum::<u64>(),
            Err(Error::Full) => {
                left.stuck_bytes += packs.iter().map(|(_, info)| info.len.saturating_sub(info.needed)).sum::<u64>()
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Those of `packs` that are still worth emptying when all that they may have to keep is counted.
    fn despite_doubt(
        &self,
        repacker: &Repacker<'_>,
        judge: &Judge,
        packs: Vec<(PackId, PackInfo)>,
        held_bytes: &mut u64,
    ) -> Result<Vec<(PackId, PackInfo)>> {
        let meta = self.store.meta();
        let mut chosen = Vec::new();
        for (pack, mut info) in packs {
            let kept = repacker.kept(pack)?;
            let may_hide_chunks = repacker.may_hide_chunks(pack)?;
            let costs =
                kept.iter().filter_map(|(_, row)| row.location.as_ref()).map(|location| u64::from(location.cost));
            let needed = if may_hide_chunks { info.len } else { costs.sum::<u64>() };
            if !repacker.doubt().absent.contains(&pack) {
                *held_bytes += needed.saturating_sub(info.needed);
            }
            // Only a full reclaim takes on a pack with a lost chunk, as each read of that chunk may try to repair the
            // whole pack.
            let mut is_hopeless = may_hide_chunks;
            for (id, _) in kept.iter().filter(|_| judge.effort != Effort::Full) {
                is_hopeless |= meta.lock_tree().is_marked(Mark::LostChunk, id.0)?;
            }
            info.needed = needed;
            chosen.extend((!is_hopeless && judge.is_worth_it(pack, &info)).then_some((pack, info)));
        }
        Ok(chosen)
    }

    /// Remembers the waste that no reclaim frees, so that it does not make the next one overdue.
    fn note_waste(&self, is_thorough: bool) -> Result<()> {
        let waste_left = needed_and_waste(self.store).1;
        let known = self.store.meta().summary().health.waste_left;
        if waste_left.abs_diff(known) < MIN_OVERDUE_BYTES / 2 || !(is_thorough || waste_left < known / 2) {
            return Ok(());
        }
        let note = |meta: &Meta| Ok(vec![Change::Health(Health { waste_left, ..meta.summary().health })]);
        match self.store.fs.commit_change(note) {
            Err(Error::Full) => Ok(()),
            noted => noted,
        }
    }
}

/// Takes from the files of dropped packs what the store lacks, and deletes them. Returns whether it may have taken any.
pub(super) fn clear_strays(store: &Store, reader: &Reader, loss: Loss) -> Result<bool> {
    let _moving = store.files().lock_moving();
    let (mut dropped, _) = store.files().strays()?;
    // The volumes keep a pack for a while after it has been proved to be unneeded.
    dropped.retain(|&pack| !store.files().awaits_sweep(pack));
    if dropped.is_empty() {
        return Ok(false);
    }
    let repacker = Repacker::new(store, reader, loss)?;
    let is_lacking = repacker.doubt().exists();
    if is_lacking {
        let rescued = dropped.iter().try_for_each(|&pack| repacker.rescue(pack).map(drop));
        match rescued.and_then(|()| store.packer().write_parity()) {
            Err(Error::Full) => return Ok(true),
            protected => protected?,
        }
    }
    store.meta().clear_dropped(&dropped, loss)?;
    Ok(is_lacking)
}

pub(super) fn tidy_metadata(store: &Store, go_on: GoOn<'_>) -> Result<()> {
    store.meta().prune_hints(go_on)?;
    super::summarise::add_missing(store, go_on)?;
    store.fs.commit()?;
    store.meta().trim_journal(Slack::Tight)?;
    store.meta().lock_indexer()?.pack_index()?;
    store.sync_what_fits()?;
    if store.update_spares(go_on)? { store.sync_what_fits() } else { Ok(()) }
}
