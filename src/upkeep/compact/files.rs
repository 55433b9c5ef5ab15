//! Finds the gzip files that have chunks which no earlier run has looked at, and cuts them into pieces.

use std::collections::VecDeque;
use std::ops::Range;

use itertools::Itertools;

use crate::chunks::Reader;
use crate::error::{Error, Result};
use crate::fs::{Node, Span};
use crate::meta::{Epoch, Extent, Inode, InodeId, Item, Kind, Meta, Row, View};
use crate::pack::frame::Coding;
use crate::pack::{ChunkHash, ChunkId, Wait};
use crate::reduce::gzip::{Cut, Cutter, MAGIC, Step};
use crate::store::Store;
use crate::upkeep::dense::IdSet;
use crate::upkeep::{GoOn, walk};

/// A shorter file or chunk saves less than the rows for its piece take.
const MIN_FILE_BYTES: u64 = 4 << 10;
const MIN_CHUNK_BYTES: usize = 256;

/// The rest of a file is left once it has inflated to this many times its size, and this much more.
const MAX_RATIO: u64 = 100;
const TEXT_ALLOWANCE: u64 = 16 << 20;

/// A chunk of a gzip file.
#[derive(Clone, Copy, Debug)]
pub struct Original {
    pub id: ChunkId,
    pub hash: ChunkHash,
    /// Where it ends in the file.
    pub end: u64,
}

/// The files with a chunk among `ids`, in any view, and the bytes of those chunks.
pub fn with_chunks(meta: &Meta, ids: &Range<u64>, go_on: GoOn<'_>) -> Result<(IdSet<InodeId>, u64)> {
    let mut inodes = IdSet::default();
    let mut bytes = 0;
    for row in walk::all_rows(meta) {
        let row = row?;
        go_on()?;
        if let Item::Extent(Extent { chunk, len, .. }) = row.item
            && ids.contains(&chunk.0)
        {
            inodes.insert(row.key.ino);
            bytes += u64::from(len);
        }
    }
    Ok((inodes, bytes))
}

/// A file as the live tree or some snapshots have it.
#[derive(Clone, Copy, Debug)]
pub struct Version {
    pub node: Node,
    pub inode: Inode,
    pub died: Epoch,
}

/// The versions of a file that are long enough, the newest first.
pub fn versions(meta: &Meta, ino: InodeId) -> Result<Vec<Version>> {
    meta.query(|index| {
        let version = |row: Row| {
            let view = if row.died.is_none() { View::Live } else { View::Snapshot(index.seen_by(&row).next()?) };
            let Item::Inode(inode @ Inode { kind: Kind::File, links: 1.., .. }) = row.item else { return None };
            (inode.size >= MIN_FILE_BYTES).then_some(Version {
                node: Node { view, ino },
                inode,
                died: row.died.unwrap_or(Epoch::LIVE),
            })
        };
        Ok(index.rows_in(ino, 0..=0)?.into_iter().filter_map(version).sorted_by_key(|it| it.died).rev().collect())
    })
}

pub fn is_gzip(meta: &Meta, reader: &Reader, node: Node) -> Result<bool> {
    let Some(first) = walk::spans(meta, node).next().transpose()?.filter(|span| span.start == 0) else {
        return Ok(false);
    };
    if reader.is_inflated(first.extent.chunk)? {
        return Ok(true);
    }
    let bytes = reader.read_unless_lost(first.extent.chunk)?;
    Ok(bytes.is_some_and(|bytes| bytes.get(first.extent.skip as usize..).is_some_and(|it| it.starts_with(&MAGIC))))
}

/// Where there is work in a file.
#[derive(Clone, Copy, Debug)]
pub struct Start {
    offset: u64,
    /// The lowest id among its chunks that are new.
    pub lowest_new: ChunkId,
    /// The last slice before the work. Its piece says how to inflate from there on.
    slice: Option<Span>,
}

/// `None` if, from `offset` on, the file has no chunk that `is_new` and is not a slice.
pub fn start(meta: &Meta, node: Node, offset: u64, is_new: impl Fn(ChunkId) -> bool) -> Result<Option<Start>> {
    let mut lowest_new: Option<ChunkId> = None;
    let mut slice = None;
    for span in walk::spans(meta, node) {
        let span = span?;
        let chunk = span.extent.chunk;
        if meta.chunks.row(chunk)?.coding() == Coding::Slice {
            if lowest_new.is_none() {
                slice = Some(span);
            }
        } else if span.start >= offset && is_new(chunk) {
            lowest_new = Some(lowest_new.map_or(chunk, |lowest| lowest.min(chunk)));
        }
    }
    Ok(lowest_new.map(|lowest_new| Start { offset, lowest_new, slice }))
}

/// A gzip file that is being cut. It may change meanwhile: a piece only says what its chunks hold, wherever they are.
pub struct Cutting<'a> {
    store: &'a Store,
    reader: &'a Reader,
    node: Node,
    cutter: Cutter<'a, Original>,
    spans: VecDeque<Span>,
    /// How far the file has been fed to the cutter.
    pub at: u64,
    /// An earlier run has dealt with the chunks before this offset.
    wanted_from: u64,
    max_text_bytes: u64,
}

impl<'a> Cutting<'a> {
    pub fn new(
        store: &'a Store,
        reader: &'a Reader,
        Version { node, inode, .. }: Version,
        start: Start,
    ) -> Result<Self> {
        let restarted = match start.slice.map(|slice| restart(store, reader, node, slice)) {
            None | Some(Err(Error::Damaged(_))) => None,
            Some(restarted) => restarted?,
        };
        let (cutter, at) = restarted.unwrap_or_else(|| (Cutter::new(store.fs.chunker()), 0));
        let max_text_bytes = inode.detail.saturating_mul(MAX_RATIO).saturating_add(TEXT_ALLOWANCE);
        Ok(Self { store, reader, node, cutter, spans: VecDeque::new(), at, wanted_from: start.offset, max_text_bytes })
    }

    /// The next piece. It takes the chunks that are not in `taken`, and adds them to that.
    pub fn next(&mut self, taken: &mut IdSet<ChunkId>, go_on: GoOn<'_>) -> Result<Option<Cut<Original>>> {
        loop {
            go_on()?;
            match self.cutter.advance() {
                Step::Cut(cut) => return Ok(Some(cut)),
                Step::Done => return Ok(None),
                _ if self.cutter.text_bytes() > self.max_text_bytes => self.cutter.end(),
                Step::NeedsInput if !self.feed(taken)? => self.cutter.end(),
                Step::NeedsInput | Step::Busy => {}
            }
        }
    }

    fn next_span(&mut self) -> Result<Option<Span>> {
        if self.spans.is_empty() {
            self.spans = self.store.fs.spans_after(self.node, self.at)?.into();
        }
        Ok(self.spans.front().and_then(|span| span.clip(&(self.at..u64::MAX))))
    }

    /// Feeds the extents that follow each other in one chunk. Returns false at the end, or where the data is lost.
    fn feed(&mut self, taken: &mut IdSet<ChunkId>) -> Result<bool> {
        let Some(Span { start, mut extent }) = self.next_span()? else { return Ok(false) };
        if start > self.at {
            let zeros = (start - self.at).min(MIN_FILE_BYTES);
            self.cutter.feed(&vec![0; zeros as usize], None);
            self.at += zeros;
            return Ok(true);
        }
        extent.len = 0;
        while let Some(next) = self.next_span()?
            && (next.start, next.extent.chunk) == (self.at, extent.chunk)
            && next.extent.skip.checked_sub(extent.skip) == Some(extent.len)
        {
            extent.len = extent.len.saturating_add(next.extent.len);
            self.at = next.end();
            self.spans.pop_front();
        }
        let id = extent.chunk;
        let chunk = self.reader.read_unless_lost(id)?.unwrap_or_default();
        let Some(bytes) = chunk.get(extent.skip as usize..).and_then(|rest| rest.get(..extent.len as usize)) else {
            return Ok(false);
        };
        let is_whole = bytes.len() == chunk.len() && bytes.len() >= MIN_CHUNK_BYTES;
        let is_wanted = is_whole && start >= self.wanted_from && !self.reader.is_inflated(id)? && taken.insert(id);
        self.cutter.feed(bytes, is_wanted.then(|| Original { id, hash: ChunkHash::of(bytes), end: self.at }));
        Ok(!bytes.is_empty())
    }
}

/// A cutter that starts with the piece of `slice`, and the offset from which it is to be fed.
fn restart<'a>(
    store: &'a Store,
    reader: &Reader,
    node: Node,
    slice: Span,
) -> Result<Option<(Cutter<'a, Original>, u64)>> {
    let Some(stored) = reader.stored_as_is(slice.extent.chunk, Wait::ForVolumes)? else { return Ok(None) };
    let (Some(&piece), Some(within)) = (stored.entry.bases.first(), stored.delta.start_of_slice()) else {
        return Ok(None);
    };
    let (recipe, text) = reader.recipe_and_text(piece)?;
    let offset = slice.start.checked_sub(within + u64::from(slice.extent.skip));
    let Some(restart) = offset.and_then(|offset| recipe.restart(&text, offset)) else { return Ok(None) };
    let at = restart.bit / 8;
    let first = walk::unless_gone(store.fs.read(node, at, 1))?.unwrap_or_default().concat();
    Ok(first.first().map(|&first| (Cutter::restarting(store.fs.chunker(), restart, first), at + 1)))
}
