//! The map from a file's offsets to slices of chunks. What no extent covers is a hole.

use std::ops::Range;

use super::node::{self, Node};
use crate::error::Result;
use crate::meta::{Extent, Inode, InodeId, Item, Key, MAX_EXTENT_BYTES, Order, Tree};
use crate::pack::ChunkId;

pub const MAX_FILE_BYTES: u64 = 1 << 50;

/// What an extent may cost in the journal and the index.
pub const COST_BYTES: u64 = 64;

/// The extents that one step of a long operation handles before others get a turn.
pub const STEP: usize = 1024;

/// An extent, and where in its file it starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub start: u64,
    pub extent: Extent,
}

impl Span {
    pub fn from_item(slot: i64, item: &Item) -> Option<Self> {
        let &Item::Extent(extent) = item else { return None };
        Some(Self { start: (slot as u64).checked_sub(extent.len.into())?, extent })
    }

    /// The spans of a whole chunk of `len` bytes at `start`.
    pub fn of_chunk(start: u64, chunk: ChunkId, len: usize) -> impl Iterator<Item = Self> {
        let whole = Self { start, extent: Extent { chunk, skip: 0, len: len as u32 } };
        (start..whole.end())
            .step_by(MAX_EXTENT_BYTES as usize)
            .filter_map(move |at| whole.clip(&(at..at + MAX_EXTENT_BYTES)))
    }

    pub fn end(&self) -> u64 {
        self.start + u64::from(self.extent.len)
    }

    /// The part that lies in `range`.
    pub fn clip(&self, range: &Range<u64>) -> Option<Self> {
        let start = self.start.max(range.start);
        let end = self.end().min(range.end);
        let skip = self.extent.skip.wrapping_add((start - self.start) as u32);
        (start < end)
            .then(|| Self { start, extent: Extent { chunk: self.extent.chunk, skip, len: (end - start) as u32 } })
    }

    fn key(&self, ino: InodeId) -> Key {
        Key { ino, slot: self.end() as i64 }
    }
}

/// The first `limit` spans that overlap `range`, or with [`Order::Descending`] the last of those
/// that end in it.
pub fn overlapping(
    tree: &mut Tree<'_>,
    node: Node,
    range: &Range<u64>,
    order: Order,
    limit: usize,
) -> Result<Vec<Span>> {
    if range.is_empty() {
        return Ok(Vec::new());
    }
    let last = if order == Order::Ascending { range.end + MAX_EXTENT_BYTES } else { range.end };
    let overlaps = |slot: i64, item: &Item| Span::from_item(slot, item).is_some_and(|span| span.start < range.end);
    let items = tree.scan(node.view, node.ino, range.start as i64 + 1..=last as i64, order, limit, overlaps)?;
    Ok(items.iter().filter_map(|(slot, item)| Span::from_item(*slot, item)).collect())
}

/// The start of `range` that holds at most [`STEP`] spans.
pub fn first_step(tree: &mut Tree<'_>, node: Node, range: Range<u64>) -> Result<Range<u64>> {
    let spans = overlapping(tree, node, &range, Order::Ascending, STEP)?;
    Ok(range.start..spans.get(STEP - 1).map_or(range.end, |last| last.end().min(range.end)))
}

/// Makes `spans`, which lie in `range`, all that the range holds, and saves `inode` to match.
pub fn replace(
    tree: &mut Tree<'_>,
    ino: InodeId,
    mut inode: Inode,
    range: &Range<u64>,
    mut spans: Vec<Span>,
) -> Result<()> {
    for old in overlapping(tree, Node::live(ino), range, Order::Ascending, usize::MAX)? {
        tree.remove(old.key(ino));
        inode.detail = inode.detail.saturating_sub(old.extent.len.into());
        spans.extend([0..range.start, range.end..u64::MAX].iter().filter_map(|outside| old.clip(outside)));
    }
    for span in spans {
        tree.put(span.key(ino), Item::Extent(span.extent));
        inode.detail += u64::from(span.extent.len);
    }
    node::save(tree, ino, inode);
    Ok(())
}
