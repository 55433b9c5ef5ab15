//! Scrubs an encrypted store without its key: every file against its parity, and every frame and record against its
//! checksum. What they hold goes unchecked, and so does the index.

use std::time::Instant;

use super::note::ScrubNote;
use super::pace::Pace;
use super::{Plan, Report, SAVE_EVERY};
use crate::error::{Error, Result};
use crate::meta::Outline;
use crate::pack::{
    Covering, Depth, Examined, FileId, FileSet, Framing, PackGrowth, PackId, SegmentId, SpareCheck, parity_name,
};
use crate::replication::{self, Sources, Wanted};
use crate::store::Keyless;
use crate::upkeep::{Progress, Watch};

struct Scrub<'a> {
    store: &'a Keyless,
    mirrors: Sources,
    depth: Depth,
    watch: Watch<'a>,
    pace: Pace,
    progress: Progress,
    checked_bytes: u64,
    note: ScrubNote,
    saved: Instant,
}

pub fn run(store: &Keyless, plan: Plan, mirrors: Sources, watch: Watch<'_>) -> Result<Report> {
    let pack_store = &store.pack_store;
    let is_dry = plan.is_dry || !pack_store.is_writable();
    let mut scrub = Scrub {
        store,
        mirrors,
        depth: if is_dry { Depth::DryScrub } else { Depth::Scrub },
        watch,
        pace: Pace::new(plan),
        progress: Progress::default(),
        checked_bytes: 0,
        note: if is_dry { ScrubNote::default() } else { ScrubNote::read(pack_store, store.id) },
        saved: Instant::now(),
    };
    let is_complete = match scrub.check_all() {
        Err(Error::Stopped) => false,
        outcome => outcome.map(|()| true)?,
    };
    scrub.save(is_complete);
    Report::new(pack_store, scrub.checked_bytes, is_complete)
}

impl Scrub<'_> {
    fn may_repair(&self) -> bool {
        self.depth != Depth::DryScrub
    }

    fn go_on(&mut self) -> Result<()> {
        replication::keep_lease(&self.store.pack_store)?;
        (self.watch)(self.progress)
    }

    fn check_all(&mut self) -> Result<()> {
        let Keyless { pack_store, control, key_files, .. } = self.store;
        let _spooling = pack_store.start_spooling(self.depth);
        replication::check_volumes(pack_store, Some(key_files), self.may_repair(), &mut || self.go_on())?;
        control.check(self.depth)?;
        key_files.check(self.depth)?;
        let mut outline = self.store.outline(self.depth)?;
        if outline.as_ref().is_none_or(|outline| outline.is_cut_short)
            && self.may_repair()
            && self.mirrors.mend_journal(pack_store)?
        {
            outline = self.store.outline(self.depth)?;
        }
        let is_outline_whole = outline.as_ref().is_some_and(|outline| !outline.is_cut_short);
        let Outline { listing, journal_parity, .. } = outline.unwrap_or_default();
        for &(segment, len) in &listing.segments {
            let is_newest = listing.segments.last() == Some(&(segment, len));
            // Following the journal has shown its records to be whole.
            self.check_file(&segment.name(), len, journal_parity, is_newest, |_| true)?;
        }
        let mut packs = Vec::from_iter(listing.packs.values().map(|&named| (named.pack, Some(named))));
        if !is_outline_whole {
            log::warn!("only a scrub with the password can write the journal anew");
            pack_store.findings.note_damage(SegmentId::FOLDER);
            let unnamed = pack_store.list::<PackId>()?.into_iter().filter(|&pack| pack > listing.last_pack);
            packs.extend(unnamed.map(|pack| (pack, None)));
        }
        let files = FileSet::new(pack_store, listing);
        let every = pack_store.spares_every()?;
        let checked = self.check_packs(&packs, &files);
        // Without the whole journal, a file that it seems to lack may be a member by right.
        if every.is_some() && is_outline_whole && self.may_repair() {
            let covering = Covering { store: self.store.id, every, reserve: &self.store.reserve };
            files.update_spares(covering, &mut || self.go_on())?;
        }
        checked
    }

    /// A pack that the journal does not name is judged by its parity alone.
    fn check_packs(&mut self, packs: &[(PackId, Option<PackGrowth>)], files: &FileSet) -> Result<()> {
        let (through, had_damage) = self.note.unfinished.unwrap_or_default();
        let newest = files.last_pack();
        let mut spares = SpareCheck::new(files.pack_store())?;
        if self.note.unfinished.is_some() {
            spares.resume_after(through);
        }
        let (done, left) = packs.split_at(packs.partition_point(|&(pack, _)| pack <= through));
        let bytes = |packs: &[(PackId, Option<PackGrowth>)]| packs.iter().flat_map(|it| it.1).map(|it| it.len).sum();
        self.progress = Progress { done: bytes(done), total: bytes(packs) };
        for (at, &(pack, named)) in left.iter().enumerate() {
            let len = named.map_or(0, |named| named.len);
            self.rest()?;
            // A run checks at least one pack, or short runs would never get to the end.
            if at > 0 && (self.pace.is_over() || !self.pace.has_time_for(self.checked_bytes + len)) {
                return Err(Error::Stopped);
            }
            let framing = Framing::Keyless(self.store.id);
            // A copy of the store that went its own way has packs of the same names, by another writer.
            let is_whole = |bytes: &[u8]| {
                let survey = framing.survey(bytes, 0..len, pack);
                !survey.has_gaps && named.is_none_or(|named| survey.writer == named.writer)
            };
            let percent = named.map_or(0, |named| named.parity);
            self.check_file(&pack.name(), len, percent, pack == newest, is_whole)?;
            self.checked_bytes += spares.check_through(files, pack, self.depth)?;
            self.progress.done += len;
            self.note.unfinished = Some((pack, had_damage));
            if self.saved.elapsed() > SAVE_EVERY {
                self.save(false);
            }
        }
        self.checked_bytes += spares.check_through(files, PackId(u64::MAX), self.depth)?;
        self.rest()
    }

    fn rest(&mut self) -> Result<()> {
        self.go_on()?;
        let Self { store, watch, progress, .. } = self;
        let mut go_on = || replication::keep_lease(&store.pack_store).and_then(|()| watch(*progress));
        self.pace.wait_for(self.checked_bytes, &mut go_on)
    }

    /// Repairs a file from its parity, and makes that parity anew if it lacks and the first `len` bytes are whole.
    fn check_file(
        &mut self,
        name: &str,
        len: u64,
        percent: u8,
        is_newest: bool,
        is_whole: impl Fn(&[u8]) -> bool,
    ) -> Result<()> {
        let Keyless { pack_store, reserve, .. } = self.store;
        let is_sound = |it: &Examined| !it.data.lacks_bytes() && it.bytes.get(..len as usize).is_some_and(&is_whole);
        let mut found = pack_store.examine(name, self.depth)?;
        let mut is_good = is_sound(&found);
        if !is_good && !found.data.lacks_bytes() {
            found = pack_store.examine_suspect(name, self.depth)?;
            is_good = is_sound(&found);
        }
        let wanted = Wanted { name, len, percent, is_sound: &|bytes| Ok(is_whole(bytes)) };
        let is_pack = PackId::in_path(name).is_some() && len > 0;
        if !is_good && is_pack && self.may_repair() && self.mirrors.mend(pack_store, &wanted)? {
            found = pack_store.examine(name, self.depth)?;
            is_good = is_sound(&found);
        }
        let Examined { bytes, covered, .. } = found;
        self.checked_bytes += bytes.len() as u64 + pack_store.len_of(&parity_name(name))?.unwrap_or(0);
        let Some(committed) = bytes.get(..len as usize).filter(|_| is_good) else {
            pack_store.findings.note_damage(name);
            return Ok(());
        };
        if covered.map_or(0, |(covered, _)| covered) >= committed.len() {
            return Ok(());
        }
        let is_excused = is_newest && self.store.was_left_open()?;
        match self.may_repair().then(|| reserve.spend(|| pack_store.write_parity(name, committed, percent))) {
            None | Some(Ok(()) | Err(Error::Full)) if is_excused => {}
            Some(Ok(())) => pack_store.findings.note_repair(&parity_name(name)),
            None | Some(Err(Error::Full)) => pack_store.findings.note_damage(&parity_name(name)),
            Some(Err(error)) => return Err(error),
        }
        Ok(())
    }

    fn save(&mut self, is_complete: bool) {
        self.saved = Instant::now();
        let findings = &self.store.pack_store.findings;
        let now = Some(jiff::Timestamp::now());
        let has_damage = !findings.unrepaired().is_empty() || self.note.unfinished.is_some_and(|(_, had)| had);
        let last_repair = now.filter(|_| findings.uncounted_repairs() > 0).or(self.note.last_repair);
        let note = match is_complete {
            true => ScrubNote {
                unfinished: None,
                last_scrub: now,
                is_keyless: true,
                last_repair,
                has_left_damage: has_damage,
            },
            false => ScrubNote {
                unfinished: self.note.unfinished.map(|(through, _)| (through, has_damage)),
                last_repair,
                has_left_damage: self.note.has_left_damage || has_damage,
                ..self.note
            },
        };
        if self.may_repair() {
            note.write(&self.store.pack_store, self.store.id);
        }
    }
}
