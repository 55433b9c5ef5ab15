//! Brings the spares in line with the store's files, and then deletes the files that have left them.
//!
//! Groups that gain a member are written before those that only lose one. So a file that moves between groups is always
//! in one, and the copies that a reclaim has made have a spare before their originals go.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use itertools::Itertools;
use xxhash_rust::xxh3::xxh3_128;

use super::deal::{Groups, deal};
use super::list::{FOLDER, Family, List, MAX_MEMBER_BYTES, Member, Spare, SpareId, TAIL};
use super::state::Updates;
use super::write::Term;
use crate::codes::parity;
use crate::error::{Error, Result};
use crate::pack::{Depth, FileSet, PackStore, Reserve, StoreId};
use crate::progress::GoOn;
use crate::volume::local::PAGE_BYTES;

/// New bytes stay in the tail while no file has more of them than one part in this many of a pack. A trickle of writes
/// then seldom rewrites a spare of full size.
const TAIL_SHARE: u64 = 16;
const RETRY_AFTER: Duration = Duration::from_secs(600);

const NO_ROOM: &str = "there is no room for a spare; delete files or snapshots, and run `mendfs reclaim`";
const UNREADABLE: &str = "some files cannot be read; run `mendfs scrub`";

/// What an update goes by.
#[derive(Clone, Copy)]
pub struct Covering<'a> {
    pub store: StoreId,
    /// How many files share a spare. `None` removes all spares.
    pub every: Option<usize>,
    pub reserve: &'a Reserve,
}

/// The update of one family.
struct Update<'a> {
    pack_store: &'a PackStore,
    covering: Covering<'a>,
    state: &'a mut Updates,
    family: Family,
    /// The files to cover, with their lengths.
    lens: BTreeMap<u64, u64>,
    spares: BTreeMap<u32, Arc<Spare>>,
    lacks_room: bool,
}

impl FileSet {
    /// Covers all that is committed and has parity. `go_on` is asked before each spare but the tail, and the next update
    /// goes on where this one was stopped. Returns whether a dropped file was let go.
    pub fn update_spares(&self, covering: Covering<'_>, go_on: GoOn<'_>) -> Result<bool> {
        let pack_store = self.pack_store();
        let shared = &pack_store.spares;
        if covering.every.is_none() && !pack_store.has_spares()? && shared.leaving.lock().is_empty() {
            return Ok(false);
        }
        let state = &mut *shared.updating.lock();
        shared.is_in_use.store(true, Ordering::SeqCst);
        if state.settled == Some(self.fingerprint(covering)?) && shared.leaving.lock().is_empty() {
            return Ok(false);
        }
        state.settled = None;
        state.passed_over.retain(|_, when| when.elapsed() < RETRY_AFTER);
        state.serial = pack_store.spare_ids()?.iter().map(|id| id.serial).fold(state.serial, u64::max);
        // A file that leaves from now on may have been in the listing, and its copies not.
        let leaving = shared.leaving.lock().clone();
        let before = self.size_and_segments();
        let (mut outcome, mut is_complete, mut lacks_room) = (Ok(()), true, false);
        for family in Family::ALL {
            let mut update = Update::new(self, covering, state, family)?;
            let updated = update.run(go_on);
            is_complete &= updated.as_ref().is_ok_and(|&is_complete| is_complete);
            lacks_room |= update.lacks_room;
            outcome = outcome.and(updated.map(drop));
        }
        let trouble = lacks_room.then_some(NO_ROOM).or((!state.passed_over.is_empty()).then_some(UNREADABLE));
        let failure = outcome.as_ref().err().filter(|error| !matches!(error, Error::Stopped)).map(Error::to_string);
        let trouble = failure.or(trouble.map(str::to_owned));
        if std::mem::replace(&mut *shared.trouble.lock(), trouble).is_none() && lacks_room {
            log::warn!("part of the store has no spare for now: {NO_ROOM}");
        }
        let has_let_go = self.let_go(leaving)?;
        outcome?;
        if is_complete && before == self.size_and_segments() {
            state.settled = Some(self.fingerprint(covering)?);
        }
        shared.is_in_use.store(covering.every.is_some() || !pack_store.spare_ids()?.is_empty(), Ordering::SeqCst);
        Ok(has_let_go)
    }

    /// Changes whenever a file comes, grows or goes.
    fn size_and_segments(&self) -> impl Hash + PartialEq + use<> {
        let published = self.pack_store().remote().map(|remote| remote.manifest_number());
        (self.packs_bytes(), self.pack_count(), self.last_pack(), self.segments(), published)
    }

    fn fingerprint(&self, covering: Covering<'_>) -> Result<u64> {
        let mut hasher = DefaultHasher::new();
        let mut spares = self.pack_store().names_in(FOLDER)?;
        spares.sort_unstable();
        (self.size_and_segments(), covering.every, spares).hash(&mut hasher);
        Ok(hasher.finish())
    }

    /// Makes the next update look at every file again.
    pub fn reconsider_spares(&self) {
        let state = &mut *self.pack_store().spares.updating.lock();
        state.passed_over.clear();
        state.settled = None;
    }

    /// Deletes those of `files` that no spare lists. The caller holds the lock on updating.
    fn let_go(&self, mut files: BTreeSet<(Family, u64)>) -> Result<bool> {
        for family in Vec::from_iter(files.iter().map(|(family, _)| *family).dedup()) {
            for spare in self.pack_store().spares_of(family)? {
                for member in &spare.list.members {
                    files.remove(&(family, member.file));
                }
            }
        }
        for &(family, file) in &files {
            self.delete_uncovered(&family.name(file))?;
            self.pack_store().spares.leaving.lock().remove(&(family, file));
        }
        Ok(!files.is_empty())
    }

    /// Keeps a file that has been dropped for the next update, if a spare may list it. Returns whether it does so.
    pub(in crate::pack) fn keep_for_spares(&self, name: &str) -> Result<bool> {
        let pack_store = self.pack_store();
        let Some((family, file)) = Family::of(name) else { return Ok(false) };
        // The volumes lose a segment with the first manifest that lacks it.
        let is_kept =
            (family == Family::Packs || pack_store.remote_for_spares().is_none()) && pack_store.has_spares()?;
        pack_store.spares.leaving.lock().extend(is_kept.then_some((family, file)));
        Ok(is_kept)
    }

    /// Whether a file has been deleted, and is still there only until the next update.
    pub fn awaits_spares(&self, name: &str) -> bool {
        Family::of(name).is_some_and(|file| self.pack_store().spares.leaving.lock().contains(&file))
    }

    /// Deletes the dropped segments at once, with their spares. It is for a full disk, and waits for no volume.
    pub fn free_dropped_segments(&self) -> Result<()> {
        let mut leaving = self.pack_store().spares.leaving.lock().clone();
        leaving.retain(|(family, _)| *family == Family::Journal);
        if leaving.is_empty() || self.pack_store().remote_for_spares().is_some() {
            return Ok(());
        }
        let _updating = self.pack_store().spares.updating.lock();
        self.dissolve_around(Family::Journal, |file| leaving.contains(&(Family::Journal, file)))?;
        self.let_go(leaving).map(drop)
    }

    /// Deletes the spares of a file that is being set aside, so that they never stand in for a new file of that name.
    pub(in crate::pack) fn disown_spares(&self, name: &str) -> Result<()> {
        let pack_store = self.pack_store();
        let Some((family, file)) = Family::of(name).filter(|_| pack_store.may_resume_files()) else { return Ok(()) };
        let _updating = pack_store.spares.updating.lock();
        self.dissolve_around(family, |member| member == file)
    }

    fn dissolve_around(&self, family: Family, is_gone: impl Fn(u64) -> bool) -> Result<()> {
        for spare in self.pack_store().spares_of(family)? {
            if spare.list.members.iter().any(|member| is_gone(member.file)) {
                let lens = BTreeMap::from_iter(family.files_in(&self.listing()));
                self.pack_store().dissolve(&spare, |file| lens.get(&file).copied())?;
            }
        }
        Ok(())
    }
}

impl<'a> Update<'a> {
    fn new(files: &'a FileSet, covering: Covering<'a>, state: &'a mut Updates, family: Family) -> Result<Self> {
        let pack_store = files.pack_store();
        let mut lens = BTreeMap::from_iter(family.files_in(&files.listing()));
        // A spare on the volumes must be of use without the store's folder.
        pack_store.remote_for_spares().inspect(|remote| lens.retain(|&file, _| remote.names(&family.name(file))));
        let spares = pack_store.spares_of(family)?.into_iter().map(|spare| (spare.id.group, spare)).collect();
        Ok(Self { pack_store, covering, state, family, lens, spares, lacks_room: false })
    }

    /// Returns whether nothing is left to do.
    fn run(&mut self, go_on: GoOn<'_>) -> Result<bool> {
        self.remove_leftovers()?;
        let Some(every) = self.covering.every else {
            Vec::from_iter(self.spares.keys().copied()).into_iter().try_for_each(|group| self.dissolve(group))?;
            return Ok(self.spares.is_empty());
        };
        let news = self.news()?;
        let tail_bytes = self.covering.reserve.pack_bytes() / TAIL_SHARE;
        let fits_tail = |member: &Member| member.bytes() <= tail_bytes;
        let mut wanted = self.in_groups();
        if news.len() > every || !news.iter().all(fits_tail) {
            wanted.extend(news.iter().map(|member| (member.file, Member { start: 0, ..*member })));
        }
        let regrouped = self.regroup(&wanted, every, go_on);

        let held = self.in_groups();
        let rest = |member: &Member| Member { start: held.get(&member.file).map_or(0, |it| it.len), ..*member };
        let rests = news.iter().map(rest).filter(|member| member.start < member.len && fits_tail(member));
        self.rewrite(TAIL, rests.rev().take(every).sorted_by_key(|member| member.file).collect(), every)?;
        regrouped?;
        let tail = self.spares.get(&TAIL);
        let is_covered = |(file, len): (&u64, &u64)| {
            let parts = [held.get(file), tail.and_then(|tail| tail.member(*file))];
            *len == 0 || parts.into_iter().flatten().any(|part| part.len == *len)
        };
        Ok(self.lens.iter().all(is_covered) && !self.lacks_room)
    }

    /// Deletes the spares that have a successor or no list, and those in the folder of a store that has moved to volumes.
    fn remove_leftovers(&self) -> Result<()> {
        let counts =
            |id: &SpareId| id.family != self.family || self.spares.get(&id.group).is_some_and(|it| it.id == *id);
        let leftovers = Vec::from_iter(self.pack_store.spare_ids()?.into_iter().filter(|id| !counts(id)));
        for id in leftovers.iter().filter(|id| self.spares.get(&id.group).is_none_or(|it| it.id < **id)) {
            // A crash leaves only parity, so a spare that is there and has no list was damaged.
            if self.pack_store.spare_len(*id)?.is_some() {
                self.pack_store.findings.note_repair(&id.name());
            }
        }
        self.pack_store.remove_spares(&leftovers)?;
        match self.pack_store.remote_for_spares().map(|_| self.pack_store.names_in(FOLDER)).transpose()? {
            Some(names) if !names.is_empty() => self.pack_store.remove_local_spares(&names),
            _ => Ok(()),
        }
    }

    fn is_valid(&self, member: &Member) -> bool {
        self.lens.get(&member.file) >= Some(&member.len)
    }

    /// The most that the groups but the tail have of each file.
    fn in_groups(&self) -> BTreeMap<u64, Member> {
        let members = self.spares.range(TAIL + 1..).flat_map(|(_, spare)| &spare.list.members);
        let whole = members.filter(|member| member.start == 0 && self.is_valid(member));
        whole.sorted_by_key(|member| member.len).map(|member| (member.file, *member)).collect()
    }

    /// The bytes of each file that have parity and are in no group but the tail.
    fn news(&mut self) -> Result<Vec<Member>> {
        let held = self.in_groups();
        let mut news = Vec::new();
        for (&file, &len) in &self.lens {
            let start = held.get(&file).map_or(0, |member| member.len);
            if start >= len || len > MAX_MEMBER_BYTES {
                continue;
            }
            let known =
                self.spares.get(&TAIL).and_then(|tail| tail.member(file)).filter(|it| self.is_valid(it)).copied();
            let is_due =
                known.is_none_or(|it| it.len < len) && !self.state.passed_over.contains_key(&(self.family, file));
            let now = if is_due { self.under_parity(file, len)? } else { None };
            let longest = [known, now].into_iter().flatten().max_by_key(|member| member.len);
            news.extend(longest.filter(|member| member.len > start).map(|member| Member { start, ..member }));
        }
        Ok(news)
    }

    /// As much of a file as its parity vouches for, and no more than `len`: a crash may cut off the rest.
    fn under_parity(&self, file: u64, len: u64) -> Result<Option<Member>> {
        let name = self.family.name(file);
        let Some(header) = self.pack_store.parity_header(&name)? else { return Ok(None) };
        let member = Member { file, start: 0, len: header.data_len as u64, hash: header.hash, percent: header.percent };
        if member.len <= len {
            return Ok(Some(member));
        }
        let found = self.pack_store.judged(&name)?;
        let committed = found.bytes.get(..len as usize).filter(|_| !found.data.lacks_bytes());
        Ok(committed.map(|bytes| Member { len, hash: xxh3_128(bytes), ..member }))
    }

    fn regroup(&mut self, wanted: &BTreeMap<u64, Member>, every: usize, go_on: GoOn<'_>) -> Result<()> {
        let files_of = |spare: &Spare| spare.list.members.iter().map(|member| member.file).collect();
        let old: Groups = self.spares.range(TAIL + 1..).map(|(&group, spare)| (group, files_of(spare))).collect();
        let plan = deal(&old, &wanted.keys().copied().collect(), every);
        let planned = |group: &u32| plan.get(group).into_iter().flatten().map(|file| wanted[file]);
        let members_of = |group: &u32| self.spares.get(group).map_or(&[][..], |spare| &spare.list.members);
        let mut due = Vec::from_iter(plan.keys().chain(old.keys()).copied().unique());
        due.retain(|group| {
            !planned(group).eq(members_of(group).iter().copied()) || self.spares[group].list.every != every
        });
        // The newest files go first, so that covering an old store does not keep them waiting.
        let newest_gain =
            |group: &u32| planned(group).filter(|it| !members_of(group).contains(it)).map(|it| it.file).max();
        due.sort_by_cached_key(|group| std::cmp::Reverse(newest_gain(group)));
        let homes =
            BTreeMap::from_iter(plan.iter().flat_map(|(group, files)| files.iter().map(|file| (*file, *group))));
        for group in due {
            go_on()?;
            // A member stays until its next group has it.
            let stays = |member: &&Member| {
                let home = homes.get(&member.file).filter(|home| **home != group && self.is_valid(member));
                home.is_some_and(|home| self.spares.get(home).is_none_or(|spare| spare.member(member.file).is_none()))
            };
            let old = self.spares.get(&group).into_iter().flat_map(|spare| &spare.list.members);
            let members = planned(&group).chain(old.filter(stays).copied()).sorted_by_key(|member| member.file);
            self.rewrite(group, members.take(super::MAX_MEMBERS).collect(), every)?;
        }
        Ok(())
    }

    /// Gives a group a spare of these members, or of those among them that can be read.
    fn rewrite(&mut self, group: u32, mut members: Vec<Member>, every: usize) -> Result<()> {
        let old = self.spares.get(&group).cloned();
        let had = old.as_ref().map_or(&[][..], |spare| &spare.list.members);
        let (mut examined, mut lost) = (BTreeSet::new(), BTreeSet::new());
        loop {
            if members.is_empty() {
                return self.replace(group, None);
            }
            let list = List { store: self.covering.store, every, members };
            if old.as_ref().is_some_and(|old| old.list == list) {
                return Ok(());
            }
            let ways = self.ways_to(&list, old.as_deref())?;
            let is_open = |terms: &Vec<Term>| terms.iter().all(|term| !lost.contains(&term.name));
            let cost = |terms: &Vec<Term>| terms.iter().map(|term| term.part.len).sum::<u64>();
            let Some(terms) = ways.into_iter().filter(is_open).min_by_key(cost) else {
                members = self.without_the_lost(list.members, had, &lost);
                continue;
            };
            self.state.serial += 1;
            let id = SpareId { family: self.family, group, serial: self.state.serial };
            match self.has_room_for(&list)?.then(|| self.pack_store.write_spare(id, &list, &terms)) {
                Some(Ok(Ok(spare))) => return self.replace(group, Some(spare)),
                Some(Ok(Err(mismatches))) => {
                    for name in mismatches {
                        let is_dropped = Family::of(&name).is_some_and(|(_, file)| !self.lens.contains_key(&file));
                        if is_dropped || !examined.insert(name.clone()) {
                            lost.insert(name);
                        } else {
                            self.pack_store.examine_suspect(&name, Depth::Data)?;
                        }
                    }
                }
                None | Some(Err(Error::Full | Error::FileTooLarge)) => {
                    self.lacks_room = true;
                    return if had.iter().all(|member| self.is_valid(member)) { Ok(()) } else { self.dissolve(group) };
                }
                Some(Err(error)) => return Err(error),
            }
            members = list.members;
        }
    }

    /// The sums that give a spare: of its members, or of the last spare and the members that come and go.
    fn ways_to(&self, list: &List, old: Option<&Spare>) -> Result<Vec<Vec<Term>>> {
        let term = |part: &Member| Term { name: self.family.name(part.file), part: *part };
        let mut ways = vec![list.members.iter().map(term).collect()];
        if let Some(old) = old
            && let Some(header) = self.pack_store.parity_header(&old.id.name())?
        {
            let (was, is) = (&old.list.members, &list.members);
            let changes = was.iter().filter(|it| !is.contains(it)).chain(is.iter().filter(|it| !was.contains(it)));
            let part = Member { file: 0, start: old.offset, len: old.len(), hash: header.hash, percent: 0 };
            ways.push(changes.map(term).chain([Term { name: old.id.name(), part }]).collect());
        }
        Ok(ways)
    }

    /// Gives up what is new of the lost files. If that is nothing, it gives up what the group `had` of them too.
    fn without_the_lost(&mut self, members: Vec<Member>, had: &[Member], lost: &BTreeSet<String>) -> Vec<Member> {
        let family = self.family;
        let (lost, mut kept): (Vec<Member>, Vec<Member>) =
            members.into_iter().partition(|member| lost.contains(&family.name(member.file)));
        self.state.passed_over.extend(lost.iter().map(|member| ((family, member.file), Instant::now())));
        if !lost.iter().all(|member| had.contains(member)) {
            let is_lost = |old: &&Member| self.is_valid(old) && lost.iter().any(|member| member.file == old.file);
            kept.extend(had.iter().filter(is_lost));
            kept.sort_by_key(|member| member.file);
        }
        kept
    }

    fn has_room_for(&self, list: &List) -> Result<bool> {
        let len = list.xor_bytes() as usize + PAGE_BYTES;
        let bytes = (len + parity::encoded_len(len, list.percent())) as u64;
        let is_local = self.pack_store.remote_for_spares().is_none();
        Ok(if is_local { self.covering.reserve.has_room(bytes) } else { self.covering.reserve.space()?.free > bytes })
    }

    fn replace(&mut self, group: u32, new: Option<Spare>) -> Result<()> {
        let old = self.spares.remove(&group);
        if let Some(new) = new.map(Arc::new) {
            self.pack_store.spares.lists.lock().insert(new.id, Arc::clone(&new));
            self.spares.insert(group, new);
        }
        self.pack_store.remove_spares(old.map(|old| old.id).as_slice())
    }

    fn dissolve(&mut self, group: u32) -> Result<()> {
        let spare = Arc::clone(&self.spares[&group]);
        if self.pack_store.dissolve(&spare, |file| self.lens.get(&file).copied())? {
            self.spares.remove(&group);
        }
        Ok(())
    }
}
