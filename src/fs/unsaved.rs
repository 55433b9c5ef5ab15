//! File data between `write` and the extents: first in a buffer, then in the pipeline.
//!
//! A read sees the buffer over the runs in flight over the extents.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::{Mutex, MutexGuard};

use super::buffer::{Buffer, Stream, clip};
use super::extents::{self, Span};
use super::node::Node;
use crate::chunks::{Chunks, MatchCursor, Run, Sink};
use crate::error::Result;
use crate::meta::{InodeId, Meta};
use crate::pack::ChunkId;
use crate::reduce::chunker::Chunker;

/// The files that have unsaved data, or may be about to.
#[derive(Default)]
pub struct Unsaved {
    files: Mutex<BTreeMap<InodeId, Arc<File>>>,
    /// Of all buffers.
    weight: Arc<AtomicUsize>,
}

pub struct File {
    pub ino: InodeId,
    meta: Arc<Meta>,
    buffer: Mutex<Buffer>,
    /// With their offsets, the oldest first. One leaves under the lock that adds its extents.
    in_flight: Mutex<VecDeque<(u64, Arc<Run>)>>,
    cursor: Mutex<MatchCursor>,
    /// What its buffer weighed when it was last let go, and the sum of that over all files.
    weight: AtomicUsize,
    total_weight: Arc<AtomicUsize>,
}

/// A file whose unsaved data nobody else can change or hand on.
pub struct Locked<'a> {
    file: &'a Arc<File>,
    pub buffer: MutexGuard<'a, Buffer>,
}

impl Unsaved {
    pub fn weight(&self) -> usize {
        self.weight.load(Ordering::Relaxed)
    }

    pub fn get(&self, node: Node) -> Option<Arc<File>> {
        self.files.lock().get(&node.changeable().ok()?).cloned()
    }

    pub fn get_or_add(&self, meta: &Arc<Meta>, ino: InodeId) -> Arc<File> {
        let new = || File {
            ino,
            meta: Arc::clone(meta),
            buffer: Mutex::default(),
            in_flight: Mutex::default(),
            cursor: Mutex::default(),
            weight: AtomicUsize::new(0),
            total_weight: Arc::clone(&self.weight),
        };
        Arc::clone(self.files.lock().entry(ino).or_insert_with(|| Arc::new(new())))
    }

    /// In the order in which they were made.
    pub fn all(&self) -> Vec<Arc<File>> {
        self.files.lock().values().cloned().collect()
    }

    /// Forgets the files that have nothing unsaved and that no call is using.
    pub fn prune(&self) {
        self.files.lock().retain(|_, file| Arc::strong_count(file) > 1 || file.bytes() > 0);
    }
}

impl File {
    pub fn lock<'a>(self: &'a Arc<Self>) -> Locked<'a> {
        Locked { file: self, buffer: self.buffer.lock() }
    }

    /// At least the bytes that its extents do not have yet.
    pub fn bytes(&self) -> usize {
        self.weight.load(Ordering::Relaxed)
            + self.in_flight.lock().iter().map(|(_, run)| run.bytes.len()).sum::<usize>()
    }
}

impl Sink for File {
    fn cursor(&self) -> &Mutex<MatchCursor> {
        &self.cursor
    }

    fn land(&self, chunks: &[Option<ChunkId>]) -> Result<()> {
        let (start, run) = self.in_flight.lock().front().cloned().expect("only what was submitted lands");
        let mut spans = Vec::new();
        let mut at = start;
        for (bytes, chunk) in run.chunks().zip(chunks) {
            spans.extend(chunk.iter().flat_map(|&chunk| Span::of_chunk(at, chunk, bytes.len())));
            at += bytes.len() as u64;
        }
        let mut tree = self.meta.lock_tree();
        let inode = Node::live(self.ino).inode(&mut tree)?;
        extents::replace(&mut tree, self.ino, inode, &(start..at), spans)?;
        self.in_flight.lock().pop_front();
        Ok(())
    }
}

impl Locked<'_> {
    /// Adds bytes, and hands on what has become long enough.
    pub fn write(&mut self, chunks: &Chunks, chunker: Chunker, offset: u64, bytes: &[u8]) {
        self.buffer.write(offset, bytes);
        if let Some(ripe) = self.buffer.take_ripe(chunker) {
            self.submit(chunks, ripe);
        }
    }

    pub fn flush(&mut self, chunks: &Chunks, chunker: Chunker, stream: Stream) {
        self.buffer.take_all(chunker, stream).into_iter().for_each(|run| self.submit(chunks, run));
    }

    fn submit(&self, chunks: &Chunks, (start, run): (u64, Run)) {
        let run = Arc::new(run);
        self.file.in_flight.lock().push_back((start, Arc::clone(&run)));
        chunks.submit(run, Arc::clone(self.file) as Arc<dyn Sink>);
    }

    /// Returns once nothing of this file is in flight, so that its extents can be edited.
    pub fn await_landing(&self, chunks: &Chunks) -> Result<()> {
        let is_landed = self.file.in_flight.lock().is_empty();
        if is_landed { Ok(()) } else { chunks.drain() }
    }

    /// A copy of the unsaved bytes in `range`.
    pub fn copy(&self, range: &Range<u64>) -> Buffer {
        let mut copy = Buffer::default();
        let in_flight = self.file.in_flight.lock();
        let older = in_flight.iter().filter_map(|(start, run)| clip(*start, &run.bytes, range));
        older.chain(self.buffer.within(range.clone())).for_each(|(start, bytes)| copy.write(start, bytes));
        copy
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        let weight = self.buffer.weight();
        let before = self.file.weight.swap(weight, Ordering::Relaxed);
        self.file.total_weight.fetch_add(weight.wrapping_sub(before), Ordering::Relaxed);
    }
}
