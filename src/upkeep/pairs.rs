//! The entries of a folder in two views, side by side, and whether two inodes hold the same. No file data is read.
//!
//! It goes through both sides in the order of their slots, and keeps only a page of each. An entry that has stayed is
//! in the same slot on both sides; any other is looked up by name.

use std::ops::RangeInclusive;

use itertools::Itertools;

use super::walk::{self, unless_gone};
use crate::error::Result;
use crate::fs::{Fs, Node};
use crate::meta::{Entry, Key};

/// What one name stands for on each side.
pub type Pair = [Option<Entry>; 2];

pub type Pairs<'a> = Box<dyn Iterator<Item = Result<Pair>> + 'a>;

/// Each name that either side has, once. The caller may change the second side's entry of a name that it has been
/// given.
pub fn of_folder(fs: &Fs, sides: [Option<Node>; 2]) -> Pairs<'_> {
    let [first, second] = sides.map(|side| side.into_iter().flat_map(move |node| entries_of(fs, node)));
    // An error has no slot, and so comes out first.
    let slot_of = |entry: &Result<(i64, Entry)>| entry.as_ref().ok().map(|(slot, _)| *slot);
    let slots = first.merge_join_by(second, move |first, second| slot_of(first).cmp(&slot_of(second)));
    let pairs = slots.map(move |both| {
        let (first, second) = both.left_and_right();
        by_name(fs, sides, [first.transpose()?, second.transpose()?].map(|side| side.map(|(_, entry)| entry)))
    });
    Box::new(pairs.flatten_ok())
}

pub fn look_up(fs: &Fs, folder: Option<Node>, name: &[u8]) -> Result<Option<Entry>> {
    let Some(folder) = folder else { return Ok(None) };
    Ok(fs.meta.lock_tree().entry_named(folder.view, folder.ino, name)?.map(|(_, entry)| entry))
}

pub fn look_up_both(fs: &Fs, [first, second]: [Option<Node>; 2], name: &[u8]) -> Result<Pair> {
    Ok([look_up(fs, first, name)?, look_up(fs, second, name)?])
}

/// The names to give at a slot with these entries. One that both sides have is given at its slot on the first.
fn by_name(fs: &Fs, sides: [Option<Node>; 2], [first, second]: [Option<Entry>; 2]) -> Result<Vec<Pair>> {
    if first.as_ref().map(|entry| &entry.name) == second.as_ref().map(|entry| &entry.name) {
        return Ok(vec![[first, second]]);
    }
    let mut pairs = Vec::new();
    if let Some(first) = first {
        let namesake = look_up(fs, sides[1], &first.name)?;
        pairs.push([Some(first), namesake]);
    }
    if let Some(second) = second
        && look_up(fs, sides[0], &second.name)?.is_none()
    {
        pairs.push([None, Some(second)]);
    }
    Ok(pairs)
}

/// A folder's entries, and then those that were made while the first were read: a file that is saved anew moves to
/// a later slot. It looks for those only once, so that it ends even while the folder grows.
fn entries_of(fs: &Fs, folder: Node) -> impl Iterator<Item = Result<(i64, Entry)>> {
    let mut last_read = 0_i64;
    let round = move |_| -> Result<_> {
        let last = unless_gone(walk::slots_of(fs, folder))?.map_or(0, |slots| *slots.end());
        let first = std::mem::replace(&mut last_read, last).saturating_add(1);
        Ok((first <= last).then(|| walk::entries(&fs.meta, folder, first..=last)).into_iter().flatten())
    };
    (0..2).map(round).flatten_ok().map(|entry| entry?)
}

/// Whether two inodes have the same extended attributes, and the same text if they are links.
pub fn have_same_extras(fs: &Fs, nodes: [Node; 2]) -> Result<bool> {
    have_same_items(fs, nodes, i64::MIN..=-1)
}

/// Whether two files have the same chunks in the same places.
pub fn have_same_extents(fs: &Fs, nodes: [Node; 2]) -> Result<bool> {
    have_same_items(fs, nodes, Key::CONTENTS)
}

fn have_same_items(fs: &Fs, nodes: [Node; 2], slots: RangeInclusive<i64>) -> Result<bool> {
    let [first, second] = nodes.map(|node| walk::items(&fs.meta, node, slots.clone()));
    for both in first.zip_longest(second) {
        let (first, second) = both.left_and_right();
        if first.transpose()? != second.transpose()? {
            return Ok(false);
        }
    }
    Ok(true)
}
