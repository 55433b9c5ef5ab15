//! Checks every byte and every reference of a store, repairs what it can, and names what is lost.
//!
//! The metadata goes first and then the packs in order, so one number says how far a scrub has got.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::paths::TreePath;
use super::repack::Repacker;
use super::{Progress, Watch, lost, reclaim, volumes, walk};
use crate::chunks::{Reader, Repairs};
use crate::error::{Error, Result};
use crate::meta::{Change, Health, Home, INDEX_FILE, Loss, Mark, Meta, Need, PackInfo, Retry, Time};
use crate::pack::frame::{self, Placed, Survey};
use crate::pack::{ChunkId, Depth, Examined, FileId, PackGrowth, PackId, Shelf, parity_name};
use crate::store::Store;

/// How often a long scrub records how far it has got.
const SAVE_EVERY: Duration = Duration::from_secs(30);
const NAP: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Plan {
    /// Changes nothing, and so always starts at the beginning.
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
    pub lost_files: Vec<TreePath>,
}

struct Scrub<'a> {
    store: &'a Store,
    plan: Plan,
    /// `DryScrub` also if the store is read-only.
    depth: Depth,
    reader: Reader,
    watch: Watch<'a>,
    started: Instant,
    progress: Progress,
    checked_bytes: u64,
    /// Everything up to this pack has been checked.
    through: Option<PackId>,
    lost: BTreeSet<ChunkId>,
}

/// The report includes what the shelf had found before, such as the repairs of opening the store.
pub fn scrub(store: &Store, plan: Plan, watch: Watch<'_>) -> Result<Report> {
    let _alone = store
        .scrubbing
        .try_lock()
        .ok_or_else(|| Error::InUse("a scrub of this store is running already; wait for it".to_owned()))?;
    let is_dry: bool = plan.is_dry || !store.is_writable();
    if !is_dry {
        store.fs.sweep(&mut || watch(Progress::default()))?;
        store.fs.commit()?;
    }
    let through: Option<PackId> = store.meta().tree().summary().health.scrubbed_through.filter(|_| !is_dry);
    let mut scrub: Scrub<'_> = Scrub {
        store,
        plan,
        depth: if is_dry { Depth::DryScrub } else { Depth::Scrub },
        reader: store.fs.chunks.cold_reader(if is_dry { Repairs::Dry } else { Repairs::Saved }),
        watch,
        started: Instant::now(),
        progress: Progress::default(),
        checked_bytes: 0,
        through,
        lost: lost::marked(store.meta(), Mark::LostChunk)?.into_iter().map(ChunkId).collect(),
    };
    let is_complete: bool = match scrub.check_all() {
        Err(Error::Stopped) => false,
        outcome => outcome.map(|()| true)?,
    };
    scrub.conclude(is_complete)
}

impl Scrub<'_> {
    fn is_dry(&self) -> bool {
        self.depth == Depth::DryScrub
    }

    fn check_all(&mut self) -> Result<()> {
        let meta: &Meta = self.store.meta();
        self.store.shelf().reopen_files();
        let packs: Vec<(PackId, u64)> = meta.tree().packs().iter().map(|(&pack, info)| (pack, info.len)).collect();
        let (done, left): (&[(PackId, u64)], &[_]) =
            packs.split_at(packs.partition_point(|&(pack, _)| Some(pack) <= self.through));
        self.progress =
            Progress { done: done.iter().map(|(_, len)| len).sum(), total: packs.iter().map(|(_, len)| len).sum() };
        volumes::check(self.store, !self.is_dry(), &mut || (self.watch)(self.progress))?;
        if !self.is_dry() {
            self.store.catch_up_volumes()?;
        }
        meta.reindex(Retry::Now)?;
        if self.through.is_none() {
            self.store.check_identity(self.depth)?;
            self.checked_bytes += meta.audit(self.depth, &mut || (self.watch)(self.progress))?;
            self.through = Some(PackId(0));
        }
        let mut saved: Instant = Instant::now();
        for (at, &(pack, len)) in left.iter().enumerate() {
            // At least one pack a run, or short runs would never get to the end.
            if at > 0 && self.is_out_of_time() {
                return Err(Error::Stopped);
            }
            self.check_pack(pack)?;
            (self.through, self.progress.done) = (Some(pack), self.progress.done + len);
            if saved.elapsed() > SAVE_EVERY {
                self.save(false)?;
                saved = Instant::now();
            }
            self.keep_to_the_rate()?;
        }
        if !self.is_dry() {
            // The marks tell which chunks a spare copy is wanted for.
            self.mark_lost_chunks()?;
            reclaim::clear_strays(self.store, &self.reader, Loss::Refused)?;
        }
        Ok(())
    }

    fn is_out_of_time(&self) -> bool {
        self.plan.time_limit.is_some_and(|limit| self.started.elapsed() >= limit)
    }

    fn keep_to_the_rate(&mut self) -> Result<()> {
        let earned_at: f64 =
            self.plan.bytes_per_second.map_or(0.0, |rate| self.checked_bytes as f64 / rate.max(1) as f64);
        while self.started.elapsed().as_secs_f64() < earned_at && !self.is_out_of_time() {
            (self.watch)(self.progress)?;
            std::thread::sleep(NAP);
        }
        Ok(())
    }

    fn check_pack(&mut self, pack: PackId) -> Result<()> {
        let (store, name): (&Store, String) = (self.store, pack.name());
        let _moving = store.moving.lock();
        let Some(info) = store.meta().tree().packs().get(&pack).copied() else { return Ok(()) };
        let examined: Examined = store.shelf().examine(&name, self.depth)?;
        let survey: Survey = frame::survey(&examined.bytes, 0..info.len, store.meta().store_id(), pack);
        self.checked_bytes += info.len + store.shelf().len_of(&parity_name(&name))?.unwrap_or(0);
        let is_beyond: bool = survey.has_gaps || examined.data.lacks_bytes();
        if is_beyond {
            store.shelf().note_damage(&name);
        } else {
            self.check_parity(pack, info, &examined)?;
        }
        drop(examined);
        self.check_homes(info, &survey.chunks)?;
        for chunk in walk::chunks_in(store.meta(), pack) {
            let (id, row) = chunk?;
            (self.watch)(self.progress)?;
            if row.refs.need() != Need::None && self.reader.read_unless_lost(id)?.is_none() {
                self.lost.insert(id);
            } else if self.lost.remove(&id) && !self.is_dry() {
                store.meta().tree().set_mark(Mark::LostChunk, id.0, false)?;
            }
        }
        // What is left of it has no parity that works, so it moves to where there is some.
        if is_beyond && !self.is_dry() {
            let repacker = Repacker::new(store, &self.reader, Loss::Refused)?;
            match repacker.empty_pack(pack, &mut || (self.watch)(self.progress)) {
                Ok(true) => store.shelf().note_repair(&name),
                Ok(false) | Err(Error::Full) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Gives a sound pack the parity that it should have.
    fn check_parity(&self, pack: PackId, info: PackInfo, examined: &Examined) -> Result<()> {
        let (shelf, name): (&Shelf, String) = (self.store.shelf(), pack.name());
        let tree = self.store.meta().tree();
        let (wanted, is_newest): (u8, bool) = (tree.summary().settings.parity, tree.summary().next.last_pack == pack);
        drop(tree);
        let is_excused: bool = examined.is_growing || (is_newest && self.store.meta().is_unsettled());
        let is_missing: bool = !is_excused && examined.covered.is_none_or(|(len, _)| (len as u64) < info.len);
        let is_outdated: bool = info.parity != wanted || examined.covered.is_some_and(|(_, percent)| percent != wanted);
        if self.is_dry() {
            if is_missing {
                shelf.note_damage(&parity_name(&name));
            }
            return Ok(());
        }
        if is_missing || is_outdated {
            // Once finished it cannot grow, so the new parity covers all of it.
            self.store.fs.chunks.packer().finish(pack)?;
            self.store.fs.commit()?;
            let len: u64 = self.store.meta().tree().packs().get(&pack).map_or(info.len, |info| info.len);
            let grown: Option<Examined> = (len > info.len).then(|| shelf.examine(&name, Depth::Data)).transpose()?;
            let bytes: &[u8] = &grown.as_ref().unwrap_or(examined).bytes;
            // Parity over bytes that were misread would later "repair" the right ones.
            let is_sound = grown.is_none() || frame::is_whole(bytes, len, self.store.meta().store_id(), pack);
            let guard = || shelf.guard(&name, &bytes[..bytes.len().min(len as usize)], wanted);
            match is_sound.then(|| self.store.meta().reserve().spend(guard)) {
                Some(Ok(())) => {}
                None | Some(Err(Error::Full)) => {
                    shelf.note_damage(&parity_name(&name));
                    return Ok(());
                }
                Some(Err(error)) => return Err(error),
            }
            if is_missing {
                shelf.note_repair(&parity_name(&name));
            }
            self.store.fs.commit_with(|_| Ok(vec![Change::Grow(PackGrowth { pack, len, parity: wanted })]))?;
        }
        Ok(())
    }

    /// Corrects the index where it does not know, or misstates, what the pack says of a chunk.
    fn check_homes(&self, info: PackInfo, chunks: &[Placed]) -> Result<()> {
        let newest_copies: BTreeMap<ChunkId, &Placed> = chunks.iter().map(|chunk| (chunk.entry.id, chunk)).collect();
        for (id, chunk) in newest_copies {
            let mut tree = self.store.meta().tree();
            let row = tree.index(|index| index.chunk(id))?;
            let is_wrong: bool = match &row.home {
                None => row.refs.need() != Need::None,
                Some(home) => {
                    // With another hash, the pack is from a copy of the store that went its own way.
                    home.hash == chunk.entry.hash
                        && home.place.pack == chunk.place.pack
                        && home.place.offset <= chunk.place.offset.min(info.len)
                        && *home != Home::from(chunk)
                }
            };
            if is_wrong && self.is_dry() {
                self.store.shelf().note_damage(INDEX_FILE);
            } else if is_wrong {
                tree.index(|index| index.place_chunk(chunk))?;
                self.store.shelf().note_repair_once(INDEX_FILE);
            }
        }
        Ok(())
    }

    fn mark_lost_chunks(&self) -> Result<()> {
        lost::mark_exactly(self.store, Mark::LostChunk, &self.lost.iter().map(|id| id.0).collect())
    }

    fn save(&self, is_complete: bool) -> Result<()> {
        if self.is_dry() {
            return Ok(());
        }
        self.mark_lost_chunks()?;
        self.store.fs.commit_with(|tree| {
            let health: Health = tree.summary().health;
            Ok(vec![Change::Health(match is_complete {
                true => Health { scrubbed_through: None, last_scrub: Some(Time::now()), ..health },
                false => Health { scrubbed_through: self.through, ..health },
            })])
        })
    }

    fn conclude(mut self, is_complete: bool) -> Result<Report> {
        let store: &Store = self.store;
        if is_complete && store.meta().tree().summary().totals.homeless > 0 {
            for chunk in walk::chunks(store.meta()) {
                self.lost.extend(Some(chunk?).filter(|(_, row)| row.home.is_none()).map(|(id, _)| id));
            }
        }
        // Some were marked long ago, or their bases have only just been found.
        for id in std::mem::take(&mut self.lost) {
            let is_needed: bool = store.meta().tree().index(|index| index.chunk(id))?.refs.need() != Need::None;
            if is_needed && self.reader.read_unless_lost(id)?.is_none() {
                self.lost.insert(id);
            }
        }
        let (inodes, lost_files) = lost::files_needing(store, &self.lost)?;
        if !self.is_dry() {
            lost::mark_exactly(store, Mark::LostFile, &inodes.iter().map(|ino| ino.0).collect())?;
            self.save(is_complete)?;
            store.sync_what_fits()?;
        }
        let mut damaged: BTreeMap<String, bool> = store.shelf().take_findings();
        damaged.extend(volumes::absent(store).map(|volume| (volume, false)));
        Ok(Report { checked_bytes: self.checked_bytes, is_complete, damaged, lost_files })
    }
}
