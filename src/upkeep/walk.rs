//! Goes through tables a page at a time, so that memory stays small and other calls get turns.

use std::ops::RangeInclusive;

use itertools::Itertools;

use crate::error::{Error, Result};
use crate::fs::{Fs, Node, Span};
use crate::meta::{ChunkRow, Entry, Epoch, InodeId, Item, Key, Mark, Meta, Order, Row};
use crate::pack::{ChunkId, PackId};

/// Many walks end after a few rows, so pages start small and double.
const FIRST_PAGE_ROWS: usize = 4;
const PAGE_ROWS: usize = 256;

/// Chains the pages that `fetch` gives, with no lock held between them. A page that is shorter than was asked for is
/// taken for the last.
fn paged<T, Cursor>(
    start: Cursor,
    fetch: impl Fn(Cursor, usize) -> Result<Vec<T>>,
    next: impl Fn(&T) -> Option<Cursor>,
) -> impl Iterator<Item = Result<T>> {
    let mut cursor = Some(start);
    let mut limit = FIRST_PAGE_ROWS;
    let pages = std::iter::from_fn(move || {
        let page = fetch(cursor.take()?, limit);
        cursor = page.as_ref().ok().and_then(|page| page.get(limit - 1)).and_then(&next);
        limit = PAGE_ROWS.min(2 * limit);
        Some(page)
    });
    pages.flatten_ok()
}

/// The tree changes under a walk. This gives `None` for what has been deleted since it was listed.
pub fn unless_gone<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(Error::Refused(_)) => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// The committed rows of the live tree after `after`.
pub fn live_rows(meta: &Meta, after: Key) -> impl Iterator<Item = Result<Row>> {
    paged(after, |after, limit| meta.query(|index| index.live_rows(after, limit)), |row| Some(row.key))
}

/// The rows of the past from `first` on.
pub fn past_rows(meta: &Meta, first: Key) -> impl Iterator<Item = Result<Row>> {
    paged(
        (first, Epoch(0)),
        |after, limit| meta.query(|index| index.past_rows(after, limit)),
        |row| Some((row.key, row.died.unwrap_or_default())),
    )
}

/// The rows of the live tree, and then those of the past. Rows only ever move from the first to the second, so in this
/// order none is missed.
pub fn all_rows(meta: &Meta) -> impl Iterator<Item = Result<Row>> {
    live_rows(meta, Key::MIN).chain(past_rows(meta, Key::MIN))
}

fn is_of(ino: InodeId) -> impl Fn(&Result<Row>) -> bool {
    move |row| !row.as_ref().is_ok_and(|row| row.key.ino != ino)
}

/// The committed rows that an inode has in the live tree.
pub fn live_rows_of(meta: &Meta, ino: InodeId) -> impl Iterator<Item = Result<Row>> {
    live_rows(meta, Key { ino, slot: i64::MIN }).take_while(is_of(ino))
}

/// The committed rows of an inode, in the order of [`all_rows`].
pub fn all_rows_of(meta: &Meta, ino: InodeId) -> impl Iterator<Item = Result<Row>> {
    live_rows_of(meta, ino).chain(past_rows(meta, Key { ino, slot: i64::MIN }).take_while(is_of(ino)))
}

/// The slots that a folder has given out so far. A walk that keeps to them ends even while the folder grows.
pub fn slots_of(fs: &Fs, folder: Node) -> Result<RangeInclusive<i64>> {
    Ok(1..=fs.attr(folder)?.inode.size.try_into().unwrap_or(i64::MAX))
}

/// The items that an inode has in `slots`, each with its slot. They end early if its snapshot is deleted.
pub fn items(meta: &Meta, node: Node, slots: RangeInclusive<i64>) -> impl Iterator<Item = Result<(i64, Item)>> {
    let (first, last) = slots.into_inner();
    let fetch = move |first, limit| {
        meta.lock_tree().scan(node.view, node.ino, first..=last, Order::Ascending, limit, |_, _| true)
    };
    paged(first, fetch, |(slot, _)| slot.checked_add(1))
}

/// The entries that a folder has in `slots`, each with its slot.
pub fn entries(meta: &Meta, folder: Node, slots: RangeInclusive<i64>) -> impl Iterator<Item = Result<(i64, Entry)>> {
    items(meta, folder, slots).filter_map_ok(|(slot, item)| match item {
        Item::Entry(entry) => Some((slot, entry)),
        _ => None,
    })
}

/// A file's extents, in order.
pub fn spans(meta: &Meta, file: Node) -> impl Iterator<Item = Result<Span>> {
    items(meta, file, Key::CONTENTS).filter_map_ok(|(slot, item)| Span::from_item(slot, &item))
}

/// The ids that bear a mark, in order.
pub fn marked(meta: &Meta, mark: Mark) -> impl Iterator<Item = Result<u64>> {
    let highest = Mark::id_in(*mark.slots().end());
    paged(
        0,
        move |first, limit| meta.lock_tree().marked(mark, first, limit),
        move |&id| (id < highest).then_some(id + 1),
    )
}

pub fn chunks(meta: &Meta) -> impl Iterator<Item = Result<(ChunkId, ChunkRow)>> {
    paged(ChunkId(0), |after, limit| meta.query(|index| index.chunks_after(after, limit)), |(id, _)| Some(*id))
}

pub fn chunks_in(meta: &Meta, pack: PackId) -> impl Iterator<Item = Result<(ChunkId, ChunkRow)>> {
    paged(ChunkId(0), move |after, limit| meta.query(|index| index.chunks_in(pack, after, limit)), |(id, _)| Some(*id))
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn each_row_comes_once_and_little_is_fetched_ahead() {
        for len in 0..1100 {
            let fetched = Cell::new(0);
            let fetch = |first: usize, limit: usize| {
                fetched.set(len.min(first + limit));
                Ok(Vec::from_iter(first..fetched.get()))
            };
            let rows = paged(0, fetch, |row| Some(row + 1)).map(Result::unwrap);
            assert!(
                rows.inspect(|row| assert!(fetched.get() - row <= PAGE_ROWS.min(row + FIRST_PAGE_ROWS))).eq(0..len)
            );
        }
    }
}
