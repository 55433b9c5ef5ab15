//! Gives back the space of what was deleted: decides what is worth doing, and in which order.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::time::{Duration, Instant};

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::repack::{self, EMPTIED_AT_ONCE, Repacker};
use super::squeeze::NOTICEABLE_SHARE;
use super::{GoOn, Progress, Watch, lost, recode, stats};
use crate::chunks::{Reader, Repairs};
use crate::codes::parity;
use crate::error::{Error, Result};
use crate::meta::{Change, Health, Loss, Mark, PackInfo, Retry, Slack};
use crate::pack::PackId;
use crate::store::Store;
use crate::volume::local::PAGE_BYTES;

/// Making deltas whole changes what the others keep alive, so it is repeated a few times.
const UNDELTA_ROUNDS: usize = 3;

/// A routine reclaim joins small packs once there are more than this. A store with volumes finishes a pack each time
/// that it sends, so a trickle of writes leaves many.
const MANY_SMALL_PACKS: usize = 32;

/// On a full disk this many dead packs are dropped in one commit, as each commit takes a page of the journal's room.
const DROPS_PER_COMMIT: usize = 64;

/// A full reclaim is overdue when the waste has grown by this share of the data, and by this much.
const OVERDUE_SHARE: u64 = 4;
const MIN_OVERDUE_BYTES: u64 = 1 << 20;

/// How long closing a store may spend on a full reclaim that is overdue.
const CLOSING_TIME: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effort {
    /// Next to no copying, as somebody waits for the unmount.
    Closing,
    /// Empties the packs that are mostly dead, and reads no others.
    Routine,
    /// Does everything that frees space, which takes a look at every row.
    Full,
}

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
    match pass.run(Effort::Full, &mut |_| if started.elapsed() < CLOSING_TIME { Ok(()) } else { Err(Error::Stopped) }) {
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
        let meta = self.store.meta();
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
        let is_late = || self.recode_until.is_some_and(|until| Instant::now() > until);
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
        let meta = self.store.meta();
        let packer = self.store.packer();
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
        packs.iter().try_for_each(|&(pack, _)| packer.finish(pack))?;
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
            if !has_spares || emptied.len() >= EMPTIED_AT_ONCE || repack::is_cramped(store)? {
                self.drop_emptied(&repacker, std::mem::take(&mut emptied), &mut left)?;
            }
            progress.done += info.len;
        }
        let _moving = store.files().lock_moving();
        self.drop_emptied(&repacker, emptied, &mut left).map(|()| left)
    }

    /// Drops packs whose chunks have been copied, and adds to `left` what has to stay.
    fn drop_emptied(
        &self,
        repacker: &Repacker<'_>,
        packs: Vec<(PackId, PackInfo)>,
        left: &mut Reclaimed,
    ) -> Result<()> {
        let is_held = |pack| !repacker.doubt().absent.contains(pack) && self.store.files().pack(*pack).is_some();
        match (!packs.is_empty()).then(|| repacker.drop_packs(&Vec::from_iter(packs.iter().map(|(pack, _)| *pack)))) {
            None => {}
            Some(Ok(_)) => {
                left.held_bytes += packs.iter().filter(|(it, _)| is_held(it)).map(|(_, it)| it.len).sum::<u64>()
            }
            Some(Err(Error::Full)) => {
                left.stuck_bytes += packs.iter().map(|(_, info)| info.len.saturating_sub(info.needed)).sum::<u64>()
            }
            Some(Err(error)) => return Err(error),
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
            let needed = if may_hide_chunks { info.len } else { costs.sum() };
            if !repacker.doubt().absent.contains(&pack) {
                *held_bytes += u64::saturating_sub(needed, info.needed);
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
        match self
            .store
            .fs
            .commit_change(|meta| Ok(vec![Change::Health(Health { waste_left, ..meta.summary().health })]))
        {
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

/// Copying leaves up to a page of padding at each of its two commits, so it must free more than two pages.
pub(super) fn has_much_dead(info: &PackInfo) -> bool {
    info.len.saturating_sub(info.needed) > (info.len / NOTICEABLE_SHARE).max(2 * PAGE_BYTES as u64)
}

pub(super) fn small_pack_bytes(store: &Store) -> u64 {
    store.meta().reserve().pack_bytes() / 8
}

/// Which packs an effort empties.
struct Judge {
    effort: Effort,
    full_bytes: u64,
    small_bytes: u64,
    is_disk_full: bool,
    open: Option<PackId>,
    /// By their level of compacting, as only packs of one level are joined.
    small_packs: HashMap<Option<u8>, usize>,
}

impl Judge {
    /// `packs` include all the small ones.
    fn new(store: &Store, effort: Effort, packs: &[(PackId, PackInfo)]) -> Self {
        let (full_bytes, small_bytes) = (store.meta().reserve().pack_bytes(), small_pack_bytes(store));
        let (is_disk_full, open) = (store.meta().reserve().is_full(), store.packer().open_pack());
        let mut judge = Self { effort, full_bytes, small_bytes, is_disk_full, open, small_packs: HashMap::new() };
        // Joining small packs frees next to nothing, and must not spend the last room.
        if !is_disk_full {
            judge.small_packs = packs.iter().filter(|(_, info)| judge.is_small(info)).counts_by(|(_, info)| info.level);
        }
        judge
    }

    fn is_small(&self, info: &PackInfo) -> bool {
        info.len < self.small_bytes
    }

    fn is_worth_it(&self, pack: PackId, info: &PackInfo) -> bool {
        let dead = info.len.saturating_sub(info.needed);
        let is_open = self.open == Some(pack);
        let small_packs = self.small_packs.get(&info.level).copied().unwrap_or(0);
        let is_mostly_dead = dead > info.len / 2 && (dead > self.full_bytes / 16 || !is_open);
        match self.effort {
            Effort::Closing => {
                let is_cheap = info.needed < self.full_bytes / 16 && is_open && !self.is_disk_full;
                is_mostly_dead && (info.needed == 0 || is_cheap)
            }
            Effort::Routine => {
                (is_mostly_dead && (info.needed == 0 || dead > 4 * PAGE_BYTES as u64))
                    || (small_packs > MANY_SMALL_PACKS && self.is_small(info))
            }
            Effort::Full => info.needed == 0 || has_much_dead(info) || (small_packs > 1 && self.is_small(info)),
        }
    }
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
