//! The name of a spare, and the list of members that it starts with.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::codes::parity::MAX_DATA_LEN;
use crate::pack::{FileId, PackId, SPARES_FOLDER, SegmentId, StoreId, checksum};
use crate::volume::local::PAGE_BYTES;

const SUFFIX: &str = ".spare";
const MAGIC: &[u8; 8] = b"mendfsSP";

pub const MAX_MEMBERS: usize = 1000;
pub(super) const MAX_LIST_BYTES: usize = 64 << 10;
/// A longer file would give a spare that is too long for parity.
pub(super) const MAX_MEMBER_BYTES: u64 = (MAX_DATA_LEN - MAX_LIST_BYTES) as u64;

/// The group of the few newest bytes, which is cheap to write again.
pub(super) const TAIL: u32 = 0;

/// Packs and segments have spares of their own, as a checkpoint deletes all segments at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Family {
    Packs,
    Journal,
}

impl Family {
    pub const ALL: [Self; 2] = [Self::Journal, Self::Packs];

    fn word(self) -> &'static str {
        match self {
            Self::Packs => PackId::FOLDER,
            Self::Journal => SegmentId::FOLDER,
        }
    }

    /// The family and the number of a pack or a segment, but not of its parity.
    pub fn of(name: &str) -> Option<(Self, u64)> {
        let pack = PackId::in_path(name).map(|pack| (Self::Packs, pack.0));
        let file = pack.or_else(|| SegmentId::in_path(name).map(|segment| (Self::Journal, segment.0)));
        file.filter(|(family, number)| family.name(*number) == name)
    }

    pub fn name(self, number: u64) -> String {
        match self {
            Self::Packs => PackId(number).name(),
            Self::Journal => SegmentId(number).name(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SpareId {
    pub family: Family,
    pub group: u32,
    /// Of a group's spares, the one with the highest serial counts.
    pub serial: u64,
}

impl SpareId {
    pub fn name(self) -> String {
        format!("{SPARES_FOLDER}/{}-{:08x}-{:016x}{SUFFIX}", self.family.word(), self.group, self.serial)
    }

    /// The id in the name of a spare or of its parity.
    pub(super) fn in_path(name: &str) -> Option<Self> {
        let stem = name.strip_prefix(SPARES_FOLDER)?.strip_prefix('/')?.split_once('.')?.0;
        let [word, group, serial] = Vec::from_iter(stem.split('-'))[..] else { return None };
        let id = Self {
            family: Family::ALL.into_iter().find(|family| family.word() == word)?,
            group: u32::from_str_radix(group, 16).ok()?,
            serial: u64::from_str_radix(serial, 16).ok().filter(|&serial| serial < 1 << 62)?,
        };
        [id.name(), crate::pack::parity_name(&id.name())].contains(&name.to_owned()).then_some(id)
    }
}

/// The bytes of a file from `start` to `len`. Files only grow, so these never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub file: u64,
    pub start: u64,
    pub len: u64,
    /// XXH3-128 of all of the file up to `len`.
    pub hash: u128,
    /// The percentage of parity that the file has.
    pub percent: u8,
}

impl Member {
    pub(super) fn bytes(&self) -> u64 {
        self.len - self.start
    }

    /// Whether it is still part of a store whose files have these lengths.
    pub(super) fn is_within(&self, lens: &BTreeMap<u64, u64>) -> bool {
        lens.get(&self.file) >= Some(&self.len)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct List {
    pub store: StoreId,
    /// The size of a full group, for whoever cannot read the settings.
    pub every: usize,
    /// In the order of their files.
    pub members: Vec<Member>,
}

#[derive(Clone, Debug)]
pub struct Spare {
    pub id: SpareId,
    pub list: List,
    /// Where the XOR starts.
    pub(super) offset: u64,
}

impl List {
    /// Fills whole pages.
    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let value = postcard::to_stdvec(self).expect("a list always serialises");
        let mut bytes = checksum::append([MAGIC, &(value.len() as u32).to_le_bytes()[..], &value].concat());
        bytes.resize(bytes.len().next_multiple_of(PAGE_BYTES), 0);
        bytes
    }

    pub(super) fn xor_bytes(&self) -> u64 {
        self.members.iter().map(Member::bytes).max().unwrap_or(0)
    }

    pub(super) fn percent(&self) -> u8 {
        self.members.iter().map(|member| member.percent).max().unwrap_or(0)
    }

    fn is_plausible(&self) -> bool {
        let fits =
            |member: &Member| member.start < member.len && member.len <= MAX_MEMBER_BYTES && member.file < 1 << 62;
        [self.every, self.members.len()].iter().all(|count| (1..=MAX_MEMBERS).contains(count))
            && self.members.iter().all(fits)
            && self.members.is_sorted_by(|a, b| a.file < b.file)
    }
}

impl Spare {
    /// `None` unless `bytes` start with a sound list.
    pub fn parse(id: SpareId, bytes: &[u8]) -> Option<Self> {
        let (len, _) = bytes.strip_prefix(MAGIC)?.split_first_chunk()?;
        let start = MAGIC.len() + len.len();
        let end = start + (u32::from_le_bytes(*len) as usize).min(MAX_LIST_BYTES) + checksum::BYTES;
        let list: List = postcard::from_bytes(&checksum::strip(bytes.get(..end)?)?[start..]).ok()?;
        list.is_plausible().then_some(Self { id, list, offset: end.next_multiple_of(PAGE_BYTES) as u64 })
    }

    pub fn member(&self, file: u64) -> Option<&Member> {
        self.list.members.iter().find(|member| member.file == file)
    }

    pub fn len(&self) -> u64 {
        self.offset + self.list.xor_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ID: SpareId = SpareId { family: Family::Packs, group: 3, serial: 17 };

    fn list(members: usize) -> List {
        let member = |at| Member { file: (1 << 61) + at, start: 1, len: MAX_MEMBER_BYTES, hash: u128::MAX, percent: 5 };
        List { store: StoreId([7; 16]), every: MAX_MEMBERS, members: (0..members as u64).map(member).collect() }
    }

    #[test]
    fn the_longest_list_fits_and_reads_back() {
        let bytes = list(MAX_MEMBERS).to_bytes();
        assert!(bytes.len() <= MAX_LIST_BYTES);
        let spare = Spare::parse(ID, &bytes).unwrap();
        assert_eq!((spare.list, spare.offset), (list(MAX_MEMBERS), bytes.len() as u64));
    }

    #[test]
    fn a_list_that_is_damaged_or_absurd_is_refused() {
        let bytes = list(2).to_bytes();
        for at in 0..100 {
            let mut flipped = bytes.clone();
            flipped[at] ^= 0x80;
            assert!(Spare::parse(ID, &flipped).is_none() && Spare::parse(ID, &bytes[..at]).is_none(), "{at}");
        }
        let forgeries: [fn(&mut List); 5] = [
            |list| list.members[0].start = u64::MAX,
            |list| list.members[0].len += 1,
            |list| list.members.reverse(),
            |list| list.members.clear(),
            |list| list.every = 0,
        ];
        for forge in forgeries {
            let mut forged = list(2);
            forge(&mut forged);
            assert!(Spare::parse(ID, &forged.to_bytes()).is_none(), "{forged:?}");
        }
    }

    #[test]
    fn only_a_spare_and_its_parity_have_its_id() {
        assert_eq!(ID.name(), "spares/packs-00000003-0000000000000011.spare");
        assert_eq!(SpareId::in_path("spares/packs-00000003-0000000000000011.biff"), Some(ID));
        assert_eq!(SpareId::in_path(&(ID.name() + ".draft")), None);
    }
}
