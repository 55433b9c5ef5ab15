//! Works out a file from its spares and the other members of their groups.

use xxhash_rust::xxh3::xxh3_128;

use super::list::{Family, Member, Spare};
use crate::codes::biff::xor;
use crate::codes::parity::{self, MAX_DATA_LEN, Verdict};
use crate::error::Result;
use crate::pack::replica::Replica;
use crate::pack::{PackStore, parity_name};

impl PackStore {
    /// As much of a file as its spares give, if `found` lacks some of that. It writes nothing, and adds to `hurt` the
    /// files that needed their parity on the way.
    pub(in crate::pack) fn rebuild(&self, name: &str, found: &[u8], hurt: &mut Vec<String>) -> Result<Option<Replica>> {
        let Some((family, file)) = Family::of(name) else { return Ok(None) };
        let spares = self.spares_of(family)?;
        let mut parts = Vec::from_iter(spares.iter().filter_map(|spare| Some((spare, *spare.member(file)?))));
        parts.sort_by_key(|(_, part)| (part.start, part.len));
        let mut best: Option<Replica> = None;
        for (spare, part) in parts {
            let so_far = best.as_ref().map_or(found, |best| &best.bytes);
            let before = [so_far, found].into_iter().find_map(|bytes| bytes.get(..part.start as usize));
            if let Some(before) = before.filter(|_| !part.is_in(found) && !part.is_in(so_far))
                && let Some(rest) = self.solve(spare, part, hurt)?
                && let bytes = [before, &rest].concat()
                && part.is_in(&bytes)
            {
                best = Some(Replica { store: spare.list.store, bytes, percent: part.percent });
            }
        }
        Ok(best)
    }

    /// What is left of a spare without its other members. `None` if one of those is lost too.
    fn solve(&self, spare: &Spare, wanted: Member, hurt: &mut Vec<String>) -> Result<Option<Vec<u8>>> {
        let others = spare.list.members.iter().filter(|member| member.file != wanted.file);
        let mut others = Vec::from_iter(others.map(|member| (spare.id.family.name(member.file), member)));
        let mut is_there = Vec::new();
        for (name, member) in &others {
            is_there.extend((self.len_of(name)? >= Some(member.len)).then_some(member.file));
        }
        // Begin with those that are most likely to fail, before the whole group is read.
        others.sort_by_key(|(_, member)| is_there.contains(&member.file));
        let mut sum = vec![0; wanted.bytes() as usize];
        for (name, member) in others {
            let Some(bytes) = self.read_member(&name, member, hurt)? else { return Ok(None) };
            xor(&mut sum, &bytes[member.start as usize..member.len as usize]);
        }
        xor(&mut sum, self.judged(&spare.id.name())?.bytes.get(spare.offset as usize..).unwrap_or_default());
        hurt.push(spare.id.name());
        Ok(Some(sum))
    }

    fn read_member(&self, name: &str, member: &Member, hurt: &mut Vec<String>) -> Result<Option<Vec<u8>>> {
        let bytes = self.salvage(name, MAX_DATA_LEN)?.bytes;
        if member.is_in(&bytes) {
            return Ok(Some(bytes));
        }
        let parity_file = self.salvage(&parity_name(name), parity::MAX_ENCODED_LEN)?;
        let Verdict::Repaired(bytes) = parity::mend(&bytes, &parity_file.bytes) else { return Ok(None) };
        hurt.push(name.to_owned());
        Ok(member.is_in(&bytes).then_some(bytes))
    }
}

impl Member {
    fn is_in(&self, file: &[u8]) -> bool {
        file.get(..self.len as usize).is_some_and(|start| xxh3_128(start) == self.hash)
    }
}
