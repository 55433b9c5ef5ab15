//! Goes through whole tables a page at a time, so that memory stays small and other calls get turns.

use itertools::Itertools;

use crate::error::Result;
use crate::meta::{ChunkRow, Epoch, Index, Key, Meta, Row};
use crate::pack::{ChunkId, PackId};

const PAGE_ROWS: usize = 256;

fn paged<'a, T: 'a, Cursor: Copy + 'a>(
    meta: &'a Meta,
    start: Cursor,
    fetch: impl Fn(&Index, Cursor) -> Result<Vec<T>> + 'a,
    after: impl Fn(&T) -> Cursor + 'a,
) -> impl Iterator<Item = Result<T>> + 'a {
    let mut cursor = Some(start);
    let pages = std::iter::from_fn(move || {
        let from = cursor?;
        let page = meta.query(|index| fetch(index, from));
        cursor = page.as_ref().ok().and_then(|page| page.last()).map(&after);
        Some(page)
    });
    pages.flatten_ok()
}

/// The committed rows of the live tree after `after`.
pub fn live_rows(meta: &Meta, after: Key) -> impl Iterator<Item = Result<Row>> {
    paged(meta, after, |index, after| index.live_rows(after, PAGE_ROWS), |row| row.key)
}

/// The rows of the past from `first` on.
pub fn past_rows(meta: &Meta, first: Key) -> impl Iterator<Item = Result<Row>> {
    paged(
        meta,
        (first, Epoch(0)),
        |index, after| index.past_rows(after, PAGE_ROWS),
        |row| (row.key, row.died.unwrap_or_default()),
    )
}

/// The past goes last, as rows only ever move from the live tree to it.
pub fn all_rows(meta: &Meta) -> impl Iterator<Item = Result<Row>> {
    live_rows(meta, Key::MIN).chain(past_rows(meta, Key::MIN))
}

pub fn chunks(meta: &Meta) -> impl Iterator<Item = Result<(ChunkId, ChunkRow)>> {
    paged(meta, ChunkId(0), |index, after| index.chunks_after(after, PAGE_ROWS), |(id, _)| *id)
}

pub fn chunks_in(meta: &Meta, pack: PackId) -> impl Iterator<Item = Result<(ChunkId, ChunkRow)>> {
    paged(meta, ChunkId(0), move |index, after| index.chunks_in(pack, after, PAGE_ROWS), |(id, _)| *id)
}
