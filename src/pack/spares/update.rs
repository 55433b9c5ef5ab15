//! Brings the spares in line with the store's files, and then deletes the files that have left them.
//!
//! Groups that gain a member are written before those that only lose one. So a file that moves between groups is always
//! in one, and the copies that a reclaim has made have a spare before their originals go.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::Ordering;
use std::time::Duration;

use itertools::Itertools;
use xxhash_rust::xxh3::xxh3_128;

use super::deal::{Groups, deal};
use super::group::{Covering, Update};
use super::list::{Family, MAX_MEMBER_BYTES, Member, Spare, SpareId, TAIL};
use super::state::Updates;
use crate::error::{Error, Result};
use crate::pack::{FileSet, SPARES_FOLDER};
use crate::progress::GoOn;

/// New bytes stay in the tail while no file has more of them than one part in this many of a pack. A trickle of writes
/// then seldom rewrites a spare of full size.
const TAIL_SHARE: u64 = 16;
/// Each file that is not covered yet costs a read before any spare is written, so an old store is taken in steps.
const NEWS_AT_ONCE: usize = 1024;
const RETRY_AFTER: Duration = Duration::from_secs(600);

const NO_ROOM: &str = "there is no room for a spare; delete files or snapshots, and run `mendfs reclaim`";
const UNREADABLE: &str = "some files cannot be read; run `mendfs scrub`";

impl FileSet {
    /// Covers all that is committed and has parity. `go_on` is asked before each spare but the tail, and the next
    /// update goes on where this one was stopped. Returns whether a dropped file was let go.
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
        let mut outcome = Ok(());
        let mut is_complete = true;
        let mut lacks_room = false;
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
        let mut spares = self.pack_store().names_in(SPARES_FOLDER)?;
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
}

impl<'a> Update<'a> {
    fn new(files: &'a FileSet, covering: Covering<'a>, state: &'a mut Updates, family: Family) -> Result<Self> {
        let pack_store = files.pack_store();
        let mut lens = files.listing().lens_of(family);
        // A spare on the volumes must be of use without the store's folder.
        if let Some(remote) = pack_store.remote_for_spares() {
            lens.retain(|&file, _| remote.names(&family.name(file)));
        }
        let spares = pack_store.spares_of(family)?.into_iter().map(|spare| (spare.id.group, spare)).collect();
        Ok(Self { pack_store, covering, state, family, lens, spares, lacks_room: false })
    }

    /// Returns whether nothing is left to do.
    fn run(&mut self, go_on: GoOn<'_>) -> Result<bool> {
        self.remove_leftovers()?;
        let Some(every) = self.covering.every else {
            for group in Vec::from_iter(self.spares.keys().copied()) {
                go_on()?;
                self.dissolve(group)?;
            }
            return Ok(self.spares.is_empty());
        };
        loop {
            let news = self.news()?;
            let held = self.in_groups().len();
            let is_complete = self.take_in(&news, every, go_on)?;
            if news.len() < NEWS_AT_ONCE || self.in_groups().len() <= held {
                return Ok(is_complete);
            }
        }
    }

    /// Returns whether nothing is left to do.
    fn take_in(&mut self, news: &[Member], every: usize, go_on: GoOn<'_>) -> Result<bool> {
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
        self.rewrite(TAIL, rests.take(every).sorted_by_key(|member| member.file).collect(), every)?;
        regrouped?;
        let tail = self.spares.get(&TAIL);
        let is_covered = |(file, len): (&u64, &u64)| {
            let parts = [held.get(file), tail.and_then(|tail| tail.member(*file))];
            *len == 0 || parts.into_iter().flatten().any(|part| part.len == *len)
        };
        Ok(self.lens.iter().all(is_covered) && !self.lacks_room)
    }

    /// Deletes the spares that have a successor or no list, and those in the folder of a store that has moved to
    /// volumes.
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
        match self.pack_store.remote_for_spares().map(|_| self.pack_store.names_in(SPARES_FOLDER)).transpose()? {
            Some(names) if !names.is_empty() => self.pack_store.remove_local_spares(&names),
            _ => Ok(()),
        }
    }

    /// The most that the groups but the tail have of each file.
    fn in_groups(&self) -> BTreeMap<u64, Member> {
        let members = self.spares.range(TAIL + 1..).flat_map(|(_, spare)| &spare.list.members);
        let whole = members.filter(|member| member.start == 0 && member.is_within(&self.lens));
        whole.sorted_by_key(|member| member.len).map(|member| (member.file, *member)).collect()
    }

    /// The bytes of each file that have parity and are in no group but the tail, the newest file first.
    fn news(&self) -> Result<Vec<Member>> {
        let held = self.in_groups();
        let mut news = Vec::new();
        for (&file, &len) in self.lens.iter().rev() {
            if news.len() == NEWS_AT_ONCE {
                break;
            }
            let start = held.get(&file).map_or(0, |member| member.len);
            if start >= len || len > MAX_MEMBER_BYTES {
                continue;
            }
            let known = self
                .spares
                .get(&TAIL)
                .and_then(|tail| tail.member(file))
                .filter(|it| it.is_within(&self.lens))
                .copied();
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
                let home = homes.get(&member.file).filter(|home| **home != group && member.is_within(&self.lens));
                home.is_some_and(|home| self.spares.get(home).is_none_or(|spare| spare.member(member.file).is_none()))
            };
            let old = self.spares.get(&group).into_iter().flat_map(|spare| &spare.list.members);
            let members = planned(&group).chain(old.filter(stays).copied()).sorted_by_key(|member| member.file);
            self.rewrite(group, members.take(super::MAX_MEMBERS).collect(), every)?;
        }
        Ok(())
    }
}
