//! Packs stored data tighter: decides which packs are worth it, and in which order.
//!
//! The journal marks each pack that is done, so a run goes on wherever the last one was stopped.

mod deadline;
mod files;
mod inflate;
mod ledger;
mod pieces;
mod replace;

use std::time::Duration;

use serde::{Deserialize, Serialize};

use self::deadline::Deadline;
use super::judge::{has_much_dead, small_pack_bytes};
use super::reclaim::{self, Effort};
use super::repack::{self, Gain, Repacker};
use super::{Progress, Watch, configure, parallel, stats};
use crate::chunks::Repairs;
use crate::codes::parity;
use crate::error::{Error, Result};
use crate::meta::{Loss, PackInfo, Time};
use crate::pack::PackId;
use crate::pack::identity::Feature;
use crate::store::Store;

pub const DEFAULT_LEVEL: u8 = 19;

/// A full pack has frames enough to keep about this many cores busy. With more, several are compacted at once.
const CORES_PER_PACK: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Plan {
    /// In seconds.
    pub older_than: u64,
    pub level: u8,
    pub time_limit: Option<Duration>,
    pub inflates: bool,
}

impl Default for Plan {
    fn default() -> Self {
        Self { older_than: 0, level: DEFAULT_LEVEL, time_limit: None, inflates: false }
    }
}

impl Plan {
    /// `seconds` count from 1970. With no age to go by, a time from a clock that was ahead passes too.
    fn is_old_enough(self, seconds: i64) -> bool {
        self.older_than == 0 || seconds <= Time::now().seconds.saturating_sub_unsigned(self.older_than)
    }

    /// No pack loses the level that it has.
    fn level_for(self, info: &PackInfo) -> u8 {
        info.level.unwrap_or(0).max(self.level)
    }

    /// Packs are compacted in this order, and together only if it is the same. Dead packs come first, as dropping them
    /// makes room.
    fn rank(self, info: &PackInfo) -> (bool, u8) {
        (info.needed > 0, self.level_for(info))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Compacted {
    pub freed_bytes: u64,
    pub stored_bytes: u64,
    /// False if the time ran out, or some packs had to be left.
    pub is_complete: bool,
    /// The packs that were left as they are missing or damaged.
    pub damaged_bytes: u64,
    /// The packs that were left as the disk has no room for their copies.
    pub stuck_bytes: u64,
    /// The bytes of gzip files that this run has stored as their text, and those that it looked at and left.
    pub inflated_bytes: u64,
    pub left_gzip_bytes: u64,
    /// Whether inflating has stopped for lack of room.
    pub is_out_of_room: bool,
}

/// Whether a run would have a pack to work on. If the index fails, the answer is yes, so that the run reports why.
pub fn is_due(store: &Store, plan: Plan) -> bool {
    let is_due = |info: &PackInfo| info.level < Some(plan.level) && plan.is_old_enough(info.written);
    store.meta().query(|index| Ok(index.packs.values().any(is_due))).unwrap_or(true)
}

pub fn run(store: &Store, plan: Plan, watch: Watch<'_>) -> Result<Compacted> {
    let meta = store.meta();
    store.pack_store().require_writable()?;
    if meta.is_unedited_mirror() {
        return Err(Error::Failed(
            "this is a mirror, and compacting would part it from its source; compact the source, and mirror it again"
                .to_owned(),
        ));
    }
    let deadline = Deadline::new(plan.time_limit);
    let is_first = !meta.settings().version.has(Feature::Compacted);
    store.fs.commit()?;
    let before = stats::stored_bytes(store)?;
    let mut outcome = Compacted::default();
    let mut watch_in_time = |progress| watch(progress).and(deadline.go_on());
    let mut work = || -> Result<()> {
        // This makes room, and tells which data is dead.
        reclaim::reclaim(store, Effort::Closing, &mut watch_in_time)?;
        let last_pack = store.files().last_pack();
        if plan.inflates {
            inflate::run(store, plan, &deadline, &mut outcome, &mut watch_in_time)?;
        }
        deadline.begin_stage();
        // What inflating has written is compacted at once, as its gain was judged so.
        let young_from = (outcome.inflated_bytes + outcome.left_gzip_bytes > 0).then_some(last_pack);
        compact_packs(store, plan, chosen_packs(store, plan, young_from)?, &deadline, &mut outcome, &mut watch_in_time)
    };
    let is_in_time = match work() {
        Err(Error::Stopped) if deadline.has_passed() => {
            reclaim::reclaim(store, Effort::Closing, &mut |_| Ok(())).map(|_| false)?
        }
        compacted => compacted.map(|()| true)?,
    };
    if is_in_time && meta.settings().version.has(Feature::Compacted) && (is_first || meta.has_journal_grown()) {
        meta.compact_journal(plan.level, &mut || watch_in_time(Progress::default()))?;
    }
    reclaim::tidy_metadata(store, &mut || watch(Progress::default()))?;
    outcome.stored_bytes = stats::stored_bytes(store)?;
    outcome.freed_bytes = before.saturating_sub(outcome.stored_bytes);
    outcome.is_complete = is_in_time && !outcome.is_out_of_room && outcome.damaged_bytes + outcome.stuck_bytes == 0;
    Ok(outcome)
}

/// The packs that are not compacted at this level, or have since lost much, and the small ones that can join them.
/// The age of the packs from `young_from` on does not count.
fn chosen_packs(store: &Store, plan: Plan, young_from: Option<PackId>) -> Result<Vec<(PackId, PackInfo)>> {
    let mut packs = Vec::from_iter(store.meta().between_batches(|| Ok(store.meta().packs()))?);
    let is_due = |pack: PackId, info: &PackInfo| {
        let is_in_reach = plan.is_old_enough(info.written) || young_from.is_some_and(|first| pack >= first);
        is_in_reach && (info.level < Some(plan.level) || has_much_dead(info))
    };
    let is_small = |info: &PackInfo| info.level == Some(plan.level) && info.len < small_pack_bytes(store);
    // A run that is cut short while it joins packs would leave the next one as much to do.
    let joins = plan.time_limit.is_none() && packs.iter().any(|(pack, info)| is_due(*pack, info));
    packs.retain(|(pack, info)| is_due(*pack, info) || (joins && is_small(info)));
    packs.sort_by_key(|(_, info)| plan.rank(info));
    Ok(packs)
}

fn compact_packs(
    store: &Store,
    plan: Plan,
    mut packs: Vec<(PackId, PackInfo)>,
    deadline: &Deadline,
    outcome: &mut Compacted,
    watch: Watch<'_>,
) -> Result<()> {
    let meta = store.meta();
    if packs.is_empty() {
        return Ok(());
    }
    configure::begin_using(store, Feature::Compacted)?;
    let reader = store.cold_reader(Repairs::Saved);
    let repacker = Repacker::new(store, &reader, Loss::Refused)?;
    let absent = packs.extract_if(.., |(pack, _)| repacker.doubt().absent.contains(pack));
    outcome.damaged_bytes = absent.map(|(_, info)| info.len).sum();
    // Finish the chosen packs first, so that nothing is copied into a pack that is about to be emptied.
    packs.iter().try_for_each(|&(pack, _)| store.packer().finish(pack))?;
    let mut progress = Progress { done: 0, total: packs.iter().map(|(_, info)| info.needed).sum() };
    let mut emptied = Vec::new();
    let mut compact_all = || -> Result<()> {
        let mut left = &packs[..];
        while let Some((_, first)) = left.first() {
            watch(progress)?;
            let level = plan.level_for(first);
            let batch = left.split_off(..batch_len(store, left, plan)?).unwrap_or_default();
            let needed: u64 = batch.iter().map(|(_, info)| info.needed).sum();
            store.replication.ship_if_cramped()?;
            let _moving = store.files().lock_moving();
            // The daemon may have reclaimed a pack meanwhile.
            let ids = Vec::from_iter(batch.iter().filter_map(|&(pack, _)| store.files().pack(pack).map(|_| pack)));
            // Each pack has files of its own, so small ones are joined whatever that gains. A large one in the batch
            // would be written again with them, and so the batch must then shrink like any other.
            let is_joining = batch.len() > 1 && batch.iter().all(|(_, it)| it.len < small_pack_bytes(store));
            let gain = if is_joining { Gain::Any } else { Gain::Noticeable };
            let wanted = needed + parity::encoded_len(needed as usize, meta.settings().parity) as u64;
            let fits = needed == 0 || meta.reserve().can_copy(wanted)?;
            if fits {
                // A batch that is begun makes at least one frame.
                deadline.note_progress();
            }
            match fits.then(|| repacker.compact_out(&ids, level, gain, &mut || watch(progress))) {
                None | Some(Err(Error::Full)) => outcome.stuck_bytes += needed,
                Some(Ok(true)) => emptied.extend(ids),
                Some(Ok(false)) => {
                    let undone = ids.iter().filter_map(|&pack| meta.pack(pack)).filter(|it| it.level < Some(level));
                    outcome.damaged_bytes += undone.map(|info| info.len).sum::<u64>();
                }
                Some(Err(error)) => return Err(error),
            }
            if repack::is_time_to_drop(store, emptied.len(), store.pack_store().has_spares()?)? {
                drop_emptied(store, &repacker, std::mem::take(&mut emptied), outcome)?;
            }
            progress.done += needed;
        }
        Ok(())
    };
    let compacted = compact_all();
    let _moving = store.files().lock_moving();
    compacted.and(drop_emptied(store, &repacker, emptied, outcome))
}

/// How many of `packs` are compacted together: at least one, and all at one level.
fn batch_len(store: &Store, packs: &[(PackId, PackInfo)], plan: Plan) -> Result<usize> {
    let full_packs = if repack::is_cramped(store)? { 0 } else { parallel::cores().div_ceil(CORES_PER_PACK) as u64 };
    let mut room = full_packs * store.meta().reserve().pack_bytes();
    let joins = |pair: &&[(PackId, PackInfo)]| {
        room = room.saturating_sub(pair[0].1.needed);
        room > pair[1].1.needed / 2 && plan.rank(&pair[0].1) == plan.rank(&pair[1].1)
    };
    Ok(1 + packs.windows(2).take_while(joins).count())
}

/// Drops packs whose chunks have been copied, and adds to `outcome` those that have to stay.
fn drop_emptied(store: &Store, repacker: &Repacker<'_>, packs: Vec<PackId>, outcome: &mut Compacted) -> Result<()> {
    let left = match repacker.drop_packs(&packs) {
        Ok(_) => &mut outcome.damaged_bytes,
        Err(Error::Full) => &mut outcome.stuck_bytes,
        Err(error) => return Err(error),
    };
    *left += packs.iter().filter_map(|&pack| store.files().pack(pack)).map(|file| file.len).sum::<u64>();
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::fs::{New, Node, Privileges};
    use crate::meta::{Kind, Settings};
    use crate::pack::Access;
    use crate::store::Options;
    use crate::volume::Connector;
    use crate::volume::local::NamelessDisk;

    /// The packs that compacting leaves of these, which have so many bytes that do not shrink.
    fn packs_left(lens: [usize; 2]) -> Vec<PackId> {
        let disk = Arc::new(NamelessDisk::new(NamelessDisk::folder()).unwrap());
        Store::create(disk.clone(), Settings::default(), (0, 0), None).unwrap();
        let store = Store::open(disk, Options::new(Access::ReadWrite), None, &Connector::default()).unwrap();
        let new = New { kind: Kind::File, permissions: 0o644, umask: 0, uid: 0, gid: 0, device: 0, target: b"" };
        for (name, len) in [b"a", b"b"].into_iter().zip(lens) {
            let mut noise = vec![0; len];
            blake3::Hasher::new().update(name).finalize_xof().fill(&mut noise);
            let file = store.fs.create(Node::ROOT, Some(name), &new).unwrap().node;
            store.fs.write(file, 0, &noise, Privileges::Keep).unwrap();
            store.fs.commit().and_then(|()| store.packer().finish_open()).unwrap();
        }
        assert!(run(&store, Plan::default(), &mut |_| Ok(())).unwrap().is_complete);
        assert!(!is_due(&store, Plan::default()));
        store.meta().packs().into_keys().collect()
    }

    #[test]
    fn small_packs_are_joined_but_not_by_writing_a_large_one_again() {
        assert_eq!(packs_left([100 << 10, 100 << 10]), [PackId(3)]);
        assert_eq!(packs_left([3 << 20, 100 << 10]), [PackId(1), PackId(2)]);
    }
}
