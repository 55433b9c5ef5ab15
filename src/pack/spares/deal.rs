//! Decides which files share a spare, and changes as few groups as it can.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::list::TAIL;

/// Files that were written one after another lie side by side, and tend to be lost together. So in a large store up to
/// this many in a row go to different groups: one more for each `GROUPS_PER_WAY` groups, which pay for those that are
/// not full.
const MAX_WAYS: usize = 4;
const GROUPS_PER_WAY: usize = 8;

/// Groups that have shrunk are merged when there are more groups than needed by one part in this many.
const SLACK_SHARE: usize = 8;

pub type Groups = BTreeMap<u32, BTreeSet<u64>>;

/// Puts each of `files` into one group of at most `every`.
pub fn deal(old: &Groups, files: &BTreeSet<u64>, every: usize) -> Groups {
    let needed = files.len().div_ceil(every);
    let ways = (files.len() / every / GROUPS_PER_WAY).clamp(1, MAX_WAYS);
    let allowed = needed + needed / SLACK_SHARE + ways - 1;

    let mut unplaced = files.clone();
    let mut by_size = Vec::from_iter(old);
    by_size.sort_by_key(|(_, members)| Reverse(members.intersection(files).count()));
    let mut groups = Groups::new();
    for (&group, members) in by_size.into_iter().take(allowed) {
        let kept = BTreeSet::from_iter(members.iter().copied().filter(|file| unplaced.contains(file)).take(every));
        for file in &kept {
            unplaced.remove(file);
        }
        groups.extend((!kept.is_empty()).then_some((group, kept)));
    }

    let mut open = BTreeSet::from_iter(groups.iter().filter(|(_, it)| it.len() < every).map(|(group, _)| *group));
    let mut unused = (TAIL + 1..).filter(|group| !old.contains_key(group));
    for file in unplaced {
        let near = file.saturating_sub(ways as u64 - 1)..file + ways as u64;
        // A group that changes anyway costs no further write, and the emptiest will take the most.
        let rank = |group: &u32| (old.get(group) == groups.get(group), groups[group].len());
        let is_apart = |group: &u32| groups[group].range(near.clone()).next().is_none();
        let group = (open.iter().copied().filter(is_apart).min_by_key(rank))
            .or_else(|| open.iter().copied().filter(|_| groups.len() >= allowed).min_by_key(rank))
            .or_else(|| unused.next())
            .expect("there are fewer groups than numbers");
        let members = groups.entry(group).or_default();
        members.insert(file);
        if members.len() < every {
            open.insert(group);
        } else {
            open.remove(&group);
        }
    }
    groups
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::seeded::Rng;

    #[test]
    fn whatever_comes_and_goes_each_file_is_in_one_group_and_groups_are_few() {
        let mut rng = Rng::new(1);
        let (mut groups, mut files, mut every) = (Groups::new(), BTreeSet::new(), 8);
        for round in 0..400 {
            files.extend((0..rng.below(40) as u64).map(|at| round * 40 + at));
            let one_in = [2, 30, 1000][rng.below(3)];
            files.retain(|_| !rng.one_in(one_in));
            every = if rng.one_in(30) { 1 + rng.below(12) } else { every };
            groups = deal(&groups, &files, every);
            assert!(itertools::equal(itertools::sorted(groups.values().flatten()), &files));
            assert!(groups.values().all(|members| (1..=every).contains(&members.len())) && !groups.contains_key(&TAIL));
            assert!(groups.len() <= files.len().div_ceil(every) * 5 / 4, "{} for {}", groups.len(), files.len());
            assert_eq!(deal(&groups, &files, every), groups, "a second deal changes nothing");
        }
    }

    #[test]
    fn in_a_large_store_any_four_packs_in_a_row_have_four_spares() {
        let (mut groups, mut files) = (Groups::new(), BTreeSet::new());
        for file in 0..1500 {
            files.insert(file);
            let next = deal(&groups, &files, 32);
            assert_eq!(next.iter().filter(|(group, it)| groups.get(group) != Some(it)).count(), 1);
            groups = next;
        }
        for members in groups.values().map(|members| Vec::from_iter(members.range(1030..))) {
            assert!(members.windows(2).all(|pair| pair[1] - pair[0] >= 4), "{members:?}");
        }
        assert!(groups.len() <= 1500 / 32 + 4);
    }
}
