//! Checks every byte and every reference of a store, repairs what it can, and names what is lost.
//!
//! The metadata goes first and then the packs in order, so a place in a pack says how far a scrub has got.

mod bases;
mod heal;
pub mod keyless;
mod note;
mod pace;
mod pack;
mod parts;

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

pub use self::note::ScrubNote;
use self::pace::Pace;
use super::dense::IdSet;
use super::lost::{self, Marks};
use super::paths::{PathSink, TreePath};
use super::presence::{self, Absent};
use super::{Progress, Watch, reclaim};
use crate::chunks::{Reader, Repairs};
use crate::codes::parity::Balance;
use crate::error::{Error, Result};
use crate::meta::{Change, Health, Loss, Mark, Retry, Time};
use crate::pack::{ChunkId, Depth, FileId, PackId, PackStore, SpareCheck};
use crate::replication::{self, Sources};
use crate::store::Store;

/// How often a long scrub records how far it has got.
const SAVE_EVERY: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Plan {
    /// A dry scrub changes nothing and records no progress, and so always starts at the beginning.
    pub is_dry: bool,
    pub bytes_per_second: Option<u64>,
    pub time_limit: Option<Duration>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    pub checked_bytes: u64,
    pub is_complete: bool,
    /// Files of the store, and whether each is repaired.
    pub damaged: BTreeMap<String, bool>,
    /// Those of `damaged` that are not there at all.
    #[serde(default)]
    pub missing: BTreeSet<String>,
    /// [`run`] leaves this empty and passes the paths to a sink. Its caller puts here those that it has kept.
    pub lost_files: Vec<TreePath>,
}

impl Report {
    /// Takes the findings of the pack store.
    fn new(pack_store: &PackStore, checked_bytes: u64, is_complete: bool) -> Result<Self> {
        let mut damaged = pack_store.take_findings();
        let mut missing = BTreeSet::new();
        for (name, _) in damaged.iter().filter(|(name, is_repaired)| !**is_repaired && PackId::in_path(name).is_some())
        {
            missing.extend(pack_store.len_of(name)?.is_none().then(|| name.clone()));
        }
        damaged.extend(replication::absent_volumes(pack_store).map(|volume| (volume, false)));
        Ok(Self { checked_bytes, is_complete, damaged, missing, lost_files: Vec::new() })
    }
}

struct Scrub<'a> {
    store: &'a Store,
    mirrors: Sources,
    /// `DryScrub` also if the store is read-only.
    depth: Depth,
    reader: Reader,
    watch: Watch<'a>,
    pace: Pace,
    saved: Instant,
    progress: Progress,
    checked_bytes: u64,
    /// The part of `checked_bytes` that is the journal and the index.
    metadata_bytes: u64,
    /// Everything up to this pack has been checked, and a part of the next.
    through: Option<PackId>,
    part: Option<(PackId, Balance)>,
    /// The packs that were downloaded before their turn, with their sizes.
    ahead: BTreeMap<PackId, u64>,
    lost: IdSet<ChunkId>,
    /// The packs that are damaged beyond their parity, and had to stay.
    unemptied: Vec<PackId>,
}

/// Runs a scrub whose report leaves out what earlier reads have found. The damage that those could not repair is noted
/// again afterwards, unless the scrub got to the end.
pub fn afresh<T>(store: &Store, scrub: impl FnOnce() -> T) -> T {
    let last_scrub = || store.meta().summary().health.last_scrub;
    let before = last_scrub();
    let unrepaired = store.pack_store().findings.unrepaired();
    store.pack_store().take_findings();
    let outcome = scrub();
    if last_scrub() == before {
        unrepaired.iter().for_each(|name| store.pack_store().findings.note_damage(name));
    }
    outcome
}

/// A scrub whose report has all the lost files.
#[cfg(any(test, feature = "lab"))]
pub fn scrub(store: &Store, plan: Plan, watch: Watch<'_>) -> Result<Report> {
    let mut lost_files = BTreeSet::new();
    let mut keep = |path| {
        lost_files.insert(path);
        Ok(())
    };
    run(store, plan, Sources::default(), &mut keep, watch)
        .map(|report| Report { lost_files: Vec::from_iter(lost_files), ..report })
}

/// Runs a scrub, and passes the paths of lost files to `lost_paths`. The report includes what the pack store had found
/// before, such as the repairs of opening the store.
pub fn run(store: &Store, plan: Plan, mirrors: Sources, lost_paths: PathSink<'_>, watch: Watch<'_>) -> Result<Report> {
    let _alone = store.begin_scrub()?;
    let is_dry = plan.is_dry || !store.is_writable();
    if !is_dry {
        store.fs.delete_orphans(&mut || watch(Progress::default()))?;
        store.fs.commit()?;
    }
    let start = if is_dry { Health::default() } else { store.meta().summary().health };
    let repairs = if is_dry { Repairs::Dry } else { Repairs::Saved };
    let mut scrub = Scrub::new(store, Plan { is_dry, ..plan }, mirrors, watch)?;
    (scrub.through, scrub.part) = (start.scrubbed_through, start.scrubbed_part);
    let is_complete = match scrub.check_all() {
        Err(Error::Stopped) => false,
        outcome => outcome.map(|()| true)?,
    };
    // A read-only store is marked too, in memory, unless the user has asked for a dry run.
    let marks = if plan.is_dry { Marks::Left } else { Marks::Updated };
    let lost_files = lost::find(store, std::mem::take(&mut scrub.lost), repairs, marks, &mut || Ok(()))?;
    if !is_dry {
        scrub.save(is_complete)?;
        store.files().reconsider_spares();
        store.sync_what_fits()?;
        scrub.record_damage(&start, is_complete, lost_files.is_empty())?;
        if is_complete && store.key_files.is_some() {
            scrub.note_in_the_clear(lost_files.is_empty());
        }
    }
    lost_files.list(store, lost_paths)?;
    Report::new(store.pack_store(), scrub.checked_bytes, is_complete)
}

/// Scrubs just these packs, which are known to be damaged, and marks the files that stay lost.
pub fn mend_packs(store: &Store, packs: &[String], mirrors: Sources, watch: Watch<'_>) -> Result<()> {
    let mut scrub = Scrub::new(store, Plan::default(), mirrors, watch)?;
    packs.iter().filter_map(|name| PackId::in_path(name)).try_for_each(|pack| scrub.check_pack(pack))?;
    scrub.rescue_lost_chunks()?;
    lost::find(store, scrub.lost, Repairs::Saved, Marks::Updated, &mut || (scrub.watch)(scrub.progress)).map(drop)
}

impl<'a> Scrub<'a> {
    fn new(store: &'a Store, plan: Plan, mirrors: Sources, watch: Watch<'a>) -> Result<Self> {
        Ok(Self {
            store,
            mirrors,
            depth: if plan.is_dry { Depth::DryScrub } else { Depth::Scrub },
            reader: store.cold_reader(if plan.is_dry { Repairs::Dry } else { Repairs::Saved }),
            watch,
            pace: Pace::new(plan),
            saved: Instant::now(),
            progress: Progress::default(),
            checked_bytes: 0,
            metadata_bytes: 0,
            through: None,
            part: None,
            ahead: BTreeMap::new(),
            lost: lost::marked_chunks(store.meta())?,
            unemptied: Vec::new(),
        })
    }

    fn is_dry(&self) -> bool {
        self.depth == Depth::DryScrub
    }

    fn check_all(&mut self) -> Result<()> {
        let store = self.store;
        let meta = store.meta();
        let spooling = store.pack_store().start_spooling(self.depth);
        store.pack_store().reopen_files();
        let packs = Vec::from_iter(meta.packs().into_iter().map(|(pack, info)| (pack, info.len)));
        let (done, left) = packs.split_at(packs.partition_point(|&(pack, _)| Some(pack) <= self.through));
        self.progress =
            Progress { done: done.iter().map(|(_, len)| len).sum(), total: packs.iter().map(|(_, len)| len).sum() };
        let key_files = store.key_files.as_deref();
        replication::check_volumes(store.pack_store(), key_files, !self.is_dry(), &mut || (self.watch)(self.progress))?;
        if !self.is_dry() {
            store.replication.catch_up()?;
        }
        meta.reindex(Retry::Now)?;
        let resumed_after = self.through;
        let mut spares = SpareCheck::new(store.pack_store())?;
        if let Some(through) = resumed_after {
            spares.resume_after(through);
        } else {
            self.check_metadata()?;
            self.through = Some(PackId(0));
        }
        for &(pack, len) in left {
            let before = self.progress.done;
            self.check_pack_in_time(pack, len)?;
            self.checked_bytes += spares.check_through(store.files(), pack, self.depth)?;
            (self.through, self.part) = (Some(pack), None);
            self.progress.done = before + len;
        }
        self.checked_bytes += spares.check_through(store.files(), PackId(u64::MAX), self.depth)?;
        // What follows must see the volumes as they are now.
        drop(spooling);
        resumed_after.map_or(Ok(()), |through| self.look_back(through))?;
        self.keep_to_the_rate()?;
        if self.is_dry() { Ok(()) } else { self.rescue_lost_chunks() }
    }

    /// Looks for other copies of the chunks that are lost, here and then in the mirrors.
    fn rescue_lost_chunks(&mut self) -> Result<()> {
        // Mark the lost chunks first, as the marks tell which chunks to take from other packs.
        self.mark_lost_chunks()?;
        let has_cleared = reclaim::clear_strays(self.store, &self.reader, Loss::Refused)?;
        let has_taken = self.take_older_copies()?;
        if self.fetch_chunks()? || has_taken || has_cleared {
            // That may have rescued all that a damaged pack had to stay for.
            for pack in std::mem::take(&mut self.unemptied) {
                let _moving = self.store.files().lock_moving();
                if self.store.meta().pack(pack).is_some() {
                    self.empty_damaged(pack)?;
                }
            }
        }
        Ok(())
    }

    fn check_metadata(&mut self) -> Result<()> {
        self.store.control.check(self.depth)?;
        self.store.key_files.iter().try_for_each(|key_files| key_files.check(self.depth))?;
        self.pace.read_metadata_ahead(self.store, &mut || (self.watch)(self.progress))?;
        self.metadata_bytes = self.store.meta().audit(self.depth, &mut || (self.watch)(self.progress))?;
        self.checked_bytes += self.metadata_bytes;
        Ok(())
    }

    /// For a resumed scrub: checks again the files that an earlier run has passed, but that are missing, short or known
    /// to be damaged by now.
    fn look_back(&mut self, through: PackId) -> Result<()> {
        let Absent { packs, others } = presence::absent(self.store)?;
        for pack in BTreeSet::from_iter(packs.iter().chain(&others).map(|name| PackId::in_path(name))) {
            match pack {
                None => self.check_metadata()?,
                Some(pack) if pack <= through => self.keep_to_the_rate().and_then(|()| self.check_pack(pack))?,
                Some(_) => {}
            }
        }
        Ok(())
    }

    /// Waits until what has been read is within the limit. The bases of deltas count too.
    fn keep_to_the_rate(&mut self) -> Result<()> {
        let fetched = self.checked_bytes + self.ahead.values().sum::<u64>();
        let bytes = fetched.max(self.metadata_bytes + self.reader.frames.loaded_bytes());
        self.pace.wait_for(bytes, &mut || (self.watch)(self.progress))
    }

    /// Waits for the rate before `bytes` are read at once, and stops the scrub if its time is up. It never stops a run
    /// that has read no pack data yet, or short runs would never get to the end.
    fn rest_before(&mut self, bytes: u64) -> Result<()> {
        self.keep_to_the_rate()?;
        let is_out_of_time = self.pace.is_over() || !self.pace.has_time_for(self.checked_bytes + bytes);
        if is_out_of_time && self.checked_bytes > self.metadata_bytes {
            return Err(Error::Stopped);
        }
        if self.saved.elapsed() > SAVE_EVERY {
            self.save(false)?;
            self.saved = Instant::now();
        }
        Ok(())
    }

    /// Marks the chunks that were found lost. No mark is cleared here, as a read may have set one since the scrub
    /// began.
    fn mark_lost_chunks(&self) -> Result<()> {
        lost::set_marks(self.store, Mark::LostChunk, self.lost.iter(), true)
    }

    fn save(&self, is_complete: bool) -> Result<()> {
        if self.is_dry() {
            return Ok(());
        }
        self.mark_lost_chunks()?;
        self.store.fs.commit_with(|meta| {
            let health = meta.summary().health;
            // Keep a pack that is partly checked from growing, as the sums so far would then be of no use.
            let sealed_through = health.sealed_through.max(self.part.map(|(pack, _)| pack).unwrap_or_default());
            let health = Health { sealed_through, ..health };
            Ok(vec![Change::Health(match is_complete {
                true => Health { scrubbed_through: None, scrubbed_part: None, last_scrub: Some(Time::now()), ..health },
                false => Health { scrubbed_through: self.through, scrubbed_part: self.part, ..health },
            })])
        })
    }

    /// Tells `health` and the scrubs that run without the key of this one, which has ended.
    fn note_in_the_clear(&self, are_files_whole: bool) {
        let pack_store = self.store.pack_store();
        let store = self.store.meta().store_id();
        let has_left_damage = !are_files_whole || !pack_store.findings.unrepaired().is_empty();
        let last_scrub = Some(jiff::Timestamp::now());
        ScrubNote {
            unfinished: None,
            last_scrub,
            is_keyless: false,
            has_left_damage,
            ..ScrubNote::read(pack_store, store)
        }
        .write(pack_store, store);
    }

    /// Records damage that stays although no file is lost, so that `health` reports it until a scrub has passed the
    /// same place and left none.
    fn record_damage(&self, start: &Health, is_complete: bool, are_files_whole: bool) -> Result<()> {
        let end = self.part.map(|(pack, _)| pack).or(self.through).unwrap_or_default();
        let is_passed = |at: &PackId| start.scrubbed_through < Some(*at) && (is_complete || Some(*at) <= self.through);
        let damage_left_at = match are_files_whole && !self.store.pack_store().findings.unrepaired().is_empty() {
            true => Some(end),
            false => start.damage_left_at.filter(|at| !is_passed(at)),
        };
        if damage_left_at == start.damage_left_at {
            return Ok(());
        }
        self.store.fs.commit_with(|meta| Ok(vec![Change::Health(Health { damage_left_at, ..meta.summary().health })]))
    }
}
