//! Changing what files hold. Only `write` stores data; everything else edits extents.
//!
//! A long operation goes in steps, between which commits and other calls get their turn. Each step
//! leaves a valid file.

use std::ops::Range;
use std::time::Duration;

use super::Fs;
use super::attrs::note_new_contents;
use super::buffer::{PIECE_BYTES, Stream};
use super::extents::{self, MAX_FILE_BYTES, STEP, Span};
use super::node::{self, Node};
use super::privileges::Privileges;
use super::read::Plan;
use super::throttle::{Pace, Ticket};
use super::unsaved::Locked;
use crate::crypto::Keys;
use crate::error::{Error, Result};
use crate::meta::{Inode, InodeId, Mark, Order, Tree};
use crate::pack::Wait;
use crate::reduce::chunker::Chunker;

/// What `fallocate` is asked to do to a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allocation {
    pub zeroes: bool,
    pub extends: bool,
}

fn range_of(offset: u64, len: u64) -> Result<Range<u64>> {
    offset
        .checked_add(len)
        .filter(|&end| end <= MAX_FILE_BYTES)
        .map(|end| offset..end)
        .ok_or(Error::Refused(libc::EFBIG))
}

impl Fs {
    /// Writes `bytes` at `offset`. The caller has already waited in [`Fs::await_room`].
    pub fn write_admitted(&self, node: Node, offset: u64, bytes: &[u8], privileges: Privileges) -> Result<()> {
        let ino = node.changeable()?;
        let range = range_of(offset, bytes.len() as u64)?;
        if range.is_empty() {
            return Ok(());
        }
        self.with_file(ino, self.pace_of(node, bytes.len()), |locked| {
            self.chunks.admit((bytes.len() + PIECE_BYTES) as u64)?;
            let mut tree = self.meta.lock_tree();
            let mut inode = node.file(&mut tree)?;
            note_new_contents(&mut tree, ino, &mut inode, privileges)?;
            node::save(&mut tree, ino, Inode { size: inode.size.max(range.end), ..inode });
            drop(tree);
            locked.write(&self.chunks, self.chunker(), offset, bytes);
            Ok(())
        })
    }

    /// As [`Fs::write_admitted`], for a caller that can wait for as long as it takes.
    pub fn write(&self, node: Node, offset: u64, bytes: &[u8], privileges: Privileges) -> Result<()> {
        self.await_room_forever(node, bytes.len());
        self.write_admitted(node, offset, bytes, privileges)
    }

    pub(super) fn await_room_forever(&self, node: Node, len: usize) {
        let ticket = Ticket::new(node, len);
        while !self.await_room(ticket, Duration::from_secs(1)) {}
    }

    fn with_file<T>(&self, ino: InodeId, pace: Pace, work: impl FnOnce(&mut Locked<'_>) -> Result<T>) -> Result<T> {
        let gate = self.enter(pace)?;
        self.relieve_buffers(&gate);
        let done = work(&mut self.unsaved.activate(&self.meta, ino).lock());
        self.stay_within_reserve(gate);
        done
    }

    /// Hands on the buffers of closed files, and those of open files too unless `of_open_files` is `None`.
    pub(super) fn flush_buffers(&self, of_open_files: Option<Stream>) {
        let is_open = |ino| self.handles.lock().is_open(Node::live(ino));
        self.unsaved.flush(
            &self.chunks,
            self.chunker(),
            |ino| if is_open(ino) { of_open_files } else { Some(Stream::Ends) },
        );
    }

    pub fn chunker(&self) -> Chunker<'_> {
        Chunker::new(self.meta.settings().chunk_size).with_gear(self.meta.keys().map(Keys::gear))
    }

    /// Repeats a step that edits a file's extents until it returns true. The step is given the
    /// inode with its times brought up to date, and returns the range whose contents it replaced.
    fn edit(
        &self,
        node: Node,
        privileges: Privileges,
        mut step: impl FnMut(&mut Tree<'_>, Inode) -> Result<(Range<u64>, bool)>,
    ) -> Result<()> {
        let ino = node.changeable()?;
        let mut pace = Pace::Call;
        loop {
            self.await_landing(node)?;
            let is_done = self.with_file(ino, pace, |locked| {
                if locked.is_in_flight() {
                    return Ok(false);
                }
                let mut tree = self.meta.lock_tree();
                let mut inode = node.file(&mut tree)?;
                note_new_contents(&mut tree, ino, &mut inode, privileges)?;
                let (replaced, is_done) = step(&mut tree, inode)?;
                locked.buffer.discard(replaced);
                pace = Pace::Bulk;
                Ok(is_done)
            })?;
            if is_done {
                return Ok(());
            }
        }
    }

    pub fn truncate(&self, node: Node, size: u64, privileges: Privileges) -> Result<()> {
        range_of(size, 0)?;
        node.changeable()?;
        if size >= self.attr(node)?.inode.size {
            self.admit_change()?;
        }
        self.edit(node, privileges, |tree, inode| {
            let last = extents::overlapping(tree, node, &(size..inode.size), Order::Descending, STEP)?;
            let reached = last.get(STEP - 1).map_or(size, |lowest| lowest.start.max(size));
            let cut_off = reached..inode.size.max(reached);
            extents::replace(tree, node.ino, Inode { size: reached, ..inode }, &cut_off, Vec::new())?;
            Ok((cut_off, reached == size))
        })
    }

    /// Extends a file or zeroes a range, for `fallocate`. No space is set aside: what a write will need depends on its
    /// bytes.
    pub fn allocate(&self, node: Node, offset: u64, len: u64, how: Allocation, privileges: Privileges) -> Result<()> {
        // A hole may reach past the largest file, as nothing is there anyway.
        let mut left = if how.zeroes && !how.extends {
            offset.min(MAX_FILE_BYTES)..offset.saturating_add(len).min(MAX_FILE_BYTES)
        } else {
            node.changeable()?;
            self.admit_change()?;
            range_of(offset, len)?
        };
        self.edit(node, privileges, |tree, inode| {
            let size = if how.extends { inode.size.max(left.end) } else { inode.size };
            let zeroed = if how.zeroes { extents::first_step(tree, node, left.clone())? } else { left.end..left.end };
            extents::replace(tree, node.ino, Inode { size, ..inode }, &zeroed, Vec::new())?;
            left.start = zeroed.end;
            Ok((zeroed, left.is_empty()))
        })
    }

    /// Makes part of one file share the chunks of another, and returns how many bytes that was.
    pub fn copy_range(
        &self,
        (from, offset): (Node, u64),
        (to, to_offset): (Node, u64),
        len: u64,
        privileges: Privileges,
    ) -> Result<u64> {
        to.changeable()?;
        self.land(from)?;
        let mut tree = self.meta.lock_tree();
        if tree.is_marked(Mark::LostFile, from.ino.0)? {
            // Sharing a lost file's chunks would hide the loss from the caller. Refuse, so that the kernel copies by
            // reading, which fails where the data is lost.
            return Err(Error::Refused(libc::EOPNOTSUPP));
        }
        let len = len.min(from.file(&mut tree)?.size.saturating_sub(offset));
        drop(tree);
        if len == 0 {
            return Ok(0);
        }
        range_of(to_offset, len)?;
        let moved = |at: u64| at - offset + to_offset;
        let mut left = offset..offset + len;
        self.edit(to, privileges, |tree, inode| {
            let source = extents::first_step(tree, from, left.clone())?;
            let end = extents::first_step(tree, to, moved(source.start)..moved(source.end))?.end;
            let target = moved(source.start)..end;
            let source = source.start..end - to_offset + offset;
            let spans = extents::overlapping(tree, from, &source, Order::Ascending, STEP)?;
            let spans: Vec<Span> = spans
                .iter()
                .filter_map(|span| span.clip(&source))
                .map(|span| Span { start: moved(span.start), ..span })
                .collect();
            self.meta.reserve().admit(extents::COST_BYTES * spans.len() as u64)?;
            extents::replace(tree, to.ino, Inode { size: inode.size.max(end), ..inode }, &target, spans)?;
            left.start = source.end;
            Ok((target, left.is_empty()))
        })?;
        Ok(len)
    }

    /// Writes part of a file over itself, so that it is cut by content. No reader can tell.
    pub fn rewrite(&self, ino: InodeId, range: Range<u64>) -> Result<()> {
        let node = Node::live(ino);
        // The bytes may be on a slow volume, so they are read with no lock, and written back only if the range has not
        // changed meanwhile.
        let plan = self.plan(node, &range)?;
        let bytes = self.carry_out(&plan, Wait::ForVolumes)?.concat();
        self.await_room_forever(node, bytes.len());
        self.with_file(ino, Pace::Bulk, |locked| {
            self.chunks.admit(range.end - range.start)?;
            let mut tree = self.meta.lock_tree();
            let is_same = node.file(&mut tree)?.links > 0 && Plan::new(&mut tree, node, Some(locked), &range)? == plan;
            drop(tree);
            if is_same {
                locked.write(&self.chunks, self.chunker(), range.start, &bytes);
            }
            Ok(())
        })
    }
}
