//! What the spares cover, and their part of a scrub.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::list::{Family, Spare};
use crate::error::{Error, Result};
use crate::pack::{Condition, Depth, FileId, FileSet, PackId, PackStore, SPARES_FOLDER, SegmentId, parity_name};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Coverage {
    /// How many packs share a spare. `None` if the store is to have none.
    pub every: Option<usize>,
    /// The bytes of packs and journal that a spare can bring back, and all of them.
    pub covered_bytes: u64,
    pub total_bytes: u64,
    /// Why some are not covered, unless they are only new.
    pub trouble: Option<String>,
}

/// The spares that a scrub has yet to check. Each is due with its newest member, so that the members are repaired
/// first.
#[derive(Default)]
pub struct SpareCheck(BTreeMap<PackId, Vec<Arc<Spare>>>);

impl PackStore {
    /// The size of a group by the newest spare, for whoever cannot read the settings.
    pub fn spares_every(&self) -> Result<Option<usize>> {
        let spares: Vec<Arc<Spare>> = Family::ALL.iter().map(|&it| self.spares_of(it)).flatten_ok().try_collect()?;
        Ok(spares.iter().max_by_key(|spare| spare.id.serial).map(|spare| spare.list.every))
    }

    /// The packs and segments that a spare lists.
    pub fn in_spares<Id: FileId>(&self) -> Result<BTreeSet<Id>> {
        let family = if Id::FOLDER == SegmentId::FOLDER { Family::Journal } else { Family::Packs };
        let spares = self.spares_of(family)?;
        Ok(spares.iter().flat_map(|spare| &spare.list.members).map(|member| Id::from_number(member.file)).collect())
    }

    /// Those of the `short` packs that a spare can bring back up to their lengths, as far as the lengths of files tell.
    pub fn restorable(&self, short: &BTreeMap<PackId, u64>) -> Result<BTreeSet<PackId>> {
        let mut reached = BTreeMap::new();
        let spares = if short.is_empty() { Vec::new() } else { self.spares_of(Family::Packs)? };
        // The tail comes last, as it goes on from the other groups.
        for spare in spares.iter().rev() {
            let lost = spare.list.members.iter().filter(|member| short.contains_key(&PackId(member.file)));
            if let Ok(member) = lost.exactly_one() {
                let len: &mut u64 = reached.entry(PackId(member.file)).or_default();
                *len = if member.start <= *len { member.len.max(*len) } else { *len };
            }
        }
        Ok(reached.into_iter().filter(|(pack, len)| *len >= short[pack]).map(|(pack, _)| pack).collect())
    }

    /// What the spares take, before erasure coding.
    pub fn spares_bytes(&self) -> Result<u64> {
        let here: u64 = self.names_in(SPARES_FOLDER)?.iter().map(|name| self.disk().used(name)).sum();
        Ok(here + self.remote().map_or(0, |remote| remote.bytes_under(SPARES_FOLDER)))
    }
}

impl FileSet {
    /// Brings back the packs that are missing or short, and fails if that leaves one. It is for a plain store that is
    /// about to leave its folder, and with that its spares.
    pub fn require_all_packs(&self) -> Result<()> {
        for pack in self.listing().packs.into_values().filter(|pack| self.pack_store.is_local(&pack.pack.name())) {
            let name = pack.pack.name();
            let is_short = || self.pack_store.local_len(&name).map(|len| len < Some(pack.len) && self.names(&name));
            if is_short()? && self.pack_store.examine_suspect(&name, Depth::Data).and_then(|_| is_short())? {
                return Err(Error::Failed(format!(
                    "{name} is missing or short, so nothing was moved; put it back, or run `mendfs scrub` and restore or \
                     give up the files that it names"
                )));
            }
        }
        Ok(())
    }

    pub fn coverage(&self, every: Option<usize>) -> Result<Coverage> {
        let listing = self.listing();
        let trouble = self.pack_store().spares.trouble.lock().clone();
        let mut coverage = Coverage { every, trouble, ..Coverage::default() };
        for family in Family::ALL {
            let lens = listing.lens_of(family);
            let mut reached = BTreeMap::new();
            for member in self.pack_store().spares_of(family)?.iter().rev().flat_map(|spare| &spare.list.members) {
                let len: &mut u64 = reached.entry(member.file).or_default();
                if member.start <= *len && member.is_within(&lens) {
                    *len = member.len.max(*len);
                }
            }
            coverage.covered_bytes += reached.values().sum::<u64>();
            coverage.total_bytes += lens.values().sum::<u64>();
        }
        Ok(coverage)
    }
}

impl SpareCheck {
    /// The journal's spares are due with the first pack. A store that has none checks them at the end.
    pub fn new(pack_store: &PackStore) -> Result<Self> {
        let mut due: BTreeMap<PackId, Vec<Arc<Spare>>> = BTreeMap::new();
        due.insert(PackId(0), pack_store.spares_of(Family::Journal)?);
        for spare in pack_store.spares_of(Family::Packs)? {
            due.entry(PackId(spare.list.members.last().map_or(0, |member| member.file))).or_default().push(spare);
        }
        Ok(Self(due))
    }

    /// Leaves out the spares of packs that an earlier run has checked.
    pub fn resume_after(&mut self, through: PackId) {
        self.0.retain(|&pack, _| pack > through);
    }

    /// Checks the spares that are due once the packs up to `through` are checked, and returns the bytes read. One that
    /// is beyond repair is deleted, for the next update to make anew.
    pub fn check_through(&mut self, files: &FileSet, through: PackId, depth: Depth) -> Result<u64> {
        let pack_store = files.pack_store();
        let mut bytes = 0;
        for spare in self.0.extract_if(..=through, |_, _| true).flat_map(|(_, spares)| spares) {
            let _updating = pack_store.spares.updating.lock();
            // An update may have replaced it, or the store may have left its folder.
            let is_gone = || pack_store.spare_len(spare.id).map(|len| len.is_none());
            if is_gone()? {
                continue;
            }
            let name = spare.id.name();
            let found = pack_store.examine(&name, depth)?;
            bytes += found.bytes.len() as u64;
            let is_sound = !found.data.lacks_bytes() && found.data != Condition::NoParity;
            if (is_sound && is_current(pack_store, &spare)?) || is_gone()? {
                continue;
            }
            let lens = files.listing().lens_of(spare.id.family);
            let name = if found.data == Condition::NoParity { parity_name(&name) } else { name };
            match depth != Depth::DryScrub && pack_store.dissolve(&spare, &lens)? {
                true => pack_store.findings.note_repair(&name),
                false => pack_store.findings.note_damage(&name),
            }
        }
        Ok(bytes)
    }
}

/// False for a spare from another copy of the store, in which sound files of these names had other bytes.
fn is_current(pack_store: &PackStore, spare: &Spare) -> Result<bool> {
    for member in &spare.list.members {
        let name = spare.id.family.name(member.file);
        // A file on the volumes has a name that no other writer uses.
        let header = pack_store.is_local(&name).then(|| pack_store.parity_header(&name)).transpose()?.flatten();
        let is_other = header.is_some_and(|it| it.data_len as u64 == member.len && it.hash != member.hash);
        if is_other && !pack_store.findings.was_found_damaged(&name) {
            return Ok(false);
        }
    }
    Ok(true)
}
