//! Reading files, and finding their holes.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::Fs;
use super::ahead::STEP_BYTES;
use super::buffer::{Buffer, Stream};
use super::extents::{self, MAX_FILE_BYTES, STEP, Span};
use super::node::Node;
use super::unsaved::Locked;
use crate::chunks::Bytes;
use crate::error::{Damage, Error, Result};
use crate::meta::{Inode, Mark, Order, Retry, Tree};
use crate::pack::Wait;

/// Part of what a read returns, shared with the cache.
#[derive(Clone, Debug)]
pub struct Slice {
    bytes: Bytes,
    range: Range<usize>,
}

impl From<Vec<u8>> for Slice {
    fn from(bytes: Vec<u8>) -> Self {
        Self { range: 0..bytes.len(), bytes: Arc::new(bytes) }
    }
}

impl std::borrow::Borrow<[u8]> for Slice {
    fn borrow(&self) -> &[u8] {
        &self.bytes[self.range.clone()]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

/// Where the bytes of part of a file are, as of one instant: its extents, and a copy of its unsaved data.
#[derive(PartialEq, Eq)]
pub(super) struct Plan {
    range: Range<u64>,
    spans: Vec<Span>,
    unsaved: Buffer,
}

impl Plan {
    pub(super) fn new(
        tree: &mut Tree<'_>,
        node: Node,
        locked: Option<&Locked<'_>>,
        wanted: &Range<u64>,
    ) -> Result<Self> {
        let size = node.file(tree)?.size;
        let range = wanted.start.min(size)..wanted.end.min(size);
        let spans = extents::overlapping(tree, node, &range, Order::Ascending, usize::MAX)?;
        Ok(Self { unsaved: locked.map(|locked| locked.copy(&range)).unwrap_or_default(), range, spans })
    }
}

fn wanted(offset: u64, len: usize) -> Range<u64> {
    offset.min(MAX_FILE_BYTES)..offset.saturating_add(len as u64).min(MAX_FILE_BYTES)
}

impl Fs {
    /// `len` bytes from `offset` on; fewer only where the file ends.
    pub fn read(&self, node: Node, offset: u64, len: usize) -> Result<Vec<Slice>> {
        let wanted = wanted(offset, len);
        let mut may_have_moved = true;
        let mut may_have_returned = true;
        loop {
            let pack_drops = self.pack_drops.load(Ordering::SeqCst);
            match self.carry_out(&self.plan(node, &wanted)?, Wait::ForVolumes) {
                // A reclaim may have moved a chunk from under the read.
                Err(_) if self.pack_drops.load(Ordering::SeqCst) != pack_drops => {}
                // A writer on another machine may have moved the chunk. Another read may have just found its new place,
                // so try again even if this search finds nothing new.
                Err(Error::Damaged(_)) if may_have_moved => may_have_moved = self.meta.relocate()?,
                // The chunk's pack may have been away when the index was made.
                Err(Error::Damaged(_)) if may_have_returned => may_have_returned = self.meta.reindex(Retry::Soon)?,
                Err(error @ Error::Damaged(_)) => return self.mark_lost(node, &wanted).and(Err(error)),
                outcome => return outcome,
            }
        }
    }

    /// As [`Fs::read`], and starts to decode what a stream will ask for next. It fails with [`Error::WouldWait`] if
    /// the bytes are on a volume, or have to be searched for.
    pub fn read_at_hand(&self, node: Node, offset: u64, len: usize) -> Result<Vec<Slice>> {
        let wanted = wanted(offset, len);
        let (is_alone, ahead) = self.ahead.lock().after(node, &wanted);
        self.read_ahead(node, ahead)?;
        let plan = self.plan(node, &wanted)?;
        if is_alone {
            plan.spans.iter().for_each(|span| self.chunks.reader().fetch_alone(span.extent.chunk));
        }
        // Whatever went wrong, the full read either gets round it or reports it.
        self.carry_out(&plan, Wait::Never).inspect(|_| self.chunks.fetch_next_frame()).map_err(|_| Error::WouldWait)
    }

    fn read_ahead(&self, node: Node, ahead: Range<u64>) -> Result<()> {
        for start in ahead.step_by(STEP_BYTES as usize) {
            let spans = extents::overlapping(
                &mut self.meta.lock_tree(),
                node,
                &(start..start + STEP_BYTES),
                Order::Ascending,
                STEP,
            )?;
            if !spans.is_empty() {
                self.chunks.fetch(spans.iter().map(|span| span.extent.chunk).collect());
            }
        }
        Ok(())
    }

    /// Records a loss that a read has met, so that `health` tells of it before any scrub. A read-only store keeps it
    /// in memory.
    fn mark_lost(&self, node: Node, range: &Range<u64>) -> Result<()> {
        for Span { extent, .. } in self.plan(node, range)?.spans {
            if self.chunks.reader().read_unless_lost(extent.chunk)?.is_none() {
                let mut tree = self.meta.lock_tree();
                tree.set_mark(Mark::LostChunk, extent.chunk.0, true)?;
                tree.set_mark(Mark::LostFile, node.ino.0, true)?;
            }
        }
        Ok(())
    }

    /// The first of the extents that a file has after `offset`.
    pub fn spans_after(&self, node: Node, offset: u64) -> Result<Vec<Span>> {
        extents::overlapping(&mut self.meta.lock_tree(), node, &(offset..MAX_FILE_BYTES), Order::Ascending, STEP)
    }

    pub(super) fn plan(&self, node: Node, wanted: &Range<u64>) -> Result<Plan> {
        let mut tree = self.meta.lock_tree();
        let Some(file) = self.unsaved.get(node) else {
            return Plan::new(&mut tree, node, None, wanted);
        };
        drop(tree);
        let locked = file.lock();
        Plan::new(&mut self.meta.lock_tree(), node, Some(&locked), wanted)
    }

    pub(super) fn carry_out(&self, Plan { range, spans, unsaved }: &Plan, wait: Wait) -> Result<Vec<Slice>> {
        let mut slices = Vec::new();
        let mut at = range.start;
        for (start, bytes) in unsaved.within(range.clone()) {
            self.read_stored(spans, at..start, wait, &mut slices)?;
            at = start + bytes.len() as u64;
            slices.push(bytes.to_vec().into());
        }
        self.read_stored(spans, at..range.end, wait, &mut slices)?;
        Ok(slices)
    }

    fn read_stored(&self, spans: &[Span], range: Range<u64>, wait: Wait, slices: &mut Vec<Slice>) -> Result<()> {
        let hole = |from: u64, to: u64| (from < to).then(|| Slice::from(vec![0; (to - from) as usize]));
        let mut at = range.start;
        for span in
            spans[spans.partition_point(|span| span.end() <= range.start)..].iter().map_while(|span| span.clip(&range))
        {
            let bytes = self.chunks.reader().read_or_refuse(span.extent.chunk, wait)?;
            let within = span.extent.skip as usize..span.extent.skip as usize + span.extent.len as usize;
            if within.end > bytes.len() || span.start < at {
                return Err(Error::Damaged(Damage::Extents));
            }
            slices.extend(hole(at, span.start).into_iter().chain([Slice { bytes, range: within }]));
            at = span.end();
        }
        slices.extend(hole(at, range.end));
        Ok(())
    }

    /// Brings a file's extents up to all that was written to it.
    pub(super) fn land(&self, node: Node) -> Result<()> {
        if self.unsaved.get(node).is_some() {
            let _gate = self.gate.enter();
            self.unsaved.activate(&self.meta, node.ino).lock().flush(&self.chunks, self.chunker(), Stream::Ends);
        }
        self.await_landing(node)
    }

    /// Where the next data or hole starts, at `offset` or later. The end of the file is a hole.
    pub fn seek(&self, node: Node, offset: u64, target: Seek) -> Result<u64> {
        self.land(node)?;
        let Inode { size, detail: mapped, .. } = node.file(&mut self.meta.lock_tree())?;
        let spans_from = |at: u64, limit: usize| {
            extents::overlapping(&mut self.meta.lock_tree(), node, &(at..size), Order::Ascending, limit)
        };
        match target {
            _ if offset >= size => Err(Error::Refused(libc::ENXIO)),
            Seek::Data => Ok(spans_from(offset, 1)?.first().ok_or(Error::Refused(libc::ENXIO))?.start.max(offset)),
            Seek::Hole if mapped == size => Ok(size),
            Seek::Hole => {
                let mut at = offset;
                let mut limit = 8;
                loop {
                    let spans = spans_from(at, limit)?;
                    at = spans.iter().fold(at, |at, span| if span.start <= at { span.end() } else { at });
                    if spans.last().is_none_or(|last| last.end() != at) {
                        return Ok(at.min(size));
                    }
                    limit = STEP.min(2 * limit);
                }
            }
        }
    }
}
