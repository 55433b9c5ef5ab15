//! File data between `write` and the extents: first in a buffer, then in the pipeline.
//!
//! A read sees the buffer over the runs in flight over the extents.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use parking_lot::Mutex;

use super::buffer::{Buffer, Stream, clip};
use super::extents::{self, Span};
use super::node::{self, Node};
use crate::chunks::{Chunks, MatchCursor, Run, Sink};
use crate::error::Result;
use crate::locks::{Guard, Lock, Rank};
use crate::meta::{Generation, InodeId, Meta, Tree};
use crate::pack::ChunkId;
use crate::reduce::chunker::Chunker;

#[derive(Default)]
pub struct Unsaved {
    files: Mutex<Files>,
    totals: Arc<Sizes>,
    /// The unstored bytes of the files that were closed since the last flush.
    closed_bytes: AtomicUsize,
}

#[derive(Default)]
struct Files {
    /// The files that have a buffer or runs in flight, or may be about to.
    all: BTreeMap<InodeId, Arc<File>>,
    /// The files that a commit has to look at. The others are open, and only keep a stream's last bytes.
    active: BTreeSet<InodeId>,
}

/// The sizes of one buffer as of when its lock was last released, or their sums over all buffers.
#[derive(Default)]
struct Sizes {
    weight: AtomicUsize,
    unstored: AtomicUsize,
}

pub struct File {
    pub ino: InodeId,
    meta: Arc<Meta>,
    buffer: Lock<Buffer>,
    in_flight: Mutex<InFlight>,
    cursor: Mutex<MatchCursor>,
    /// Set from its last close until it is changed again.
    is_closed: AtomicBool,
    sizes: Sizes,
    totals: Arc<Sizes>,
}

#[derive(Default)]
struct InFlight {
    /// The runs in the pipeline, with their offsets, the oldest first. A run is removed under the same lock on the tree
    /// that adds its extents, so a read sees one or the other.
    runs: VecDeque<(u64, Arc<Run>)>,
    /// How many of them belong to the frozen generation.
    frozen: usize,
}

/// A file whose unsaved data nobody else can change or hand on.
pub struct Locked<'a> {
    file: &'a Arc<File>,
    pub buffer: Guard<'a, Buffer>,
}

impl Unsaved {
    /// Roughly the memory that all buffers take.
    pub fn weight(&self) -> usize {
        self.totals.weight.load(Ordering::Relaxed)
    }

    /// The bytes in all buffers that have never been handed on.
    pub fn unstored_bytes(&self) -> usize {
        self.totals.unstored.load(Ordering::Relaxed)
    }

    pub fn closed_bytes(&self) -> usize {
        self.closed_bytes.load(Ordering::Relaxed)
    }

    /// A file's unsaved data, if it has any. To change it, use [`Unsaved::activate`].
    pub fn get(&self, node: Node) -> Option<Arc<File>> {
        self.files.lock().all.get(&node.changeable().ok()?).cloned()
    }

    /// A file's unsaved data, made if need be, for changing it. The next commit will look at the file. The caller is
    /// inside the gate.
    pub fn activate(&self, meta: &Arc<Meta>, ino: InodeId) -> Arc<File> {
        let new = || File {
            ino,
            meta: Arc::clone(meta),
            buffer: Lock::new(Rank::File, Buffer::default()),
            in_flight: Mutex::default(),
            cursor: Mutex::default(),
            is_closed: AtomicBool::new(false),
            sizes: Sizes::default(),
            totals: Arc::clone(&self.totals),
        };
        let mut files = self.files.lock();
        files.active.insert(ino);
        let file = files.all.entry(ino).or_insert_with(|| Arc::new(new()));
        file.is_closed.store(false, Ordering::Relaxed);
        Arc::clone(file)
    }

    pub fn activate_all(&self) {
        let Files { all, active } = &mut *self.files.lock();
        active.extend(all.keys());
    }

    /// Says that nothing has a file open any more, so that its stream has ended.
    pub fn close(&self, node: Node) {
        let Files { all, active } = &mut *self.files.lock();
        if let Some(file) = node.changeable().ok().and_then(|ino| all.get(&ino)) {
            file.is_closed.store(true, Ordering::Relaxed);
            active.insert(file.ino);
            self.closed_bytes.fetch_add(file.sizes.unstored.load(Ordering::Relaxed), Ordering::Relaxed);
        }
    }

    #[cfg(test)]
    pub fn active_count(&self) -> usize {
        self.active().len()
    }

    /// The active files, in the order in which their inodes were made.
    fn active(&self) -> Vec<Arc<File>> {
        let files = self.files.lock();
        files.active.iter().map(|ino| Arc::clone(&files.all[ino])).collect()
    }

    /// Hands on the buffer of each file for which `stream_of` says how.
    pub fn flush(&self, chunks: &Chunks, chunker: Chunker<'_>, stream_of: impl Fn(InodeId) -> Option<Stream>) {
        self.closed_bytes.store(0, Ordering::Relaxed);
        for file in self.active() {
            if let Some(stream) = stream_of(file.ino) {
                file.lock().flush(chunks, chunker, stream);
            }
        }
        self.prune();
    }

    /// Freezes the pending changes, and with them the runs in flight. The caller has flushed every buffer.
    pub fn freeze(&self, tree: &mut Tree<'_>) -> Result<Generation> {
        debug_assert_eq!(self.unstored_bytes(), 0, "a commit would lack data that was written before it");
        let mut files = self.active();
        files.retain(|file| file.is_in_flight());
        for file in &files {
            // Landing changes the inode, so the frozen generation needs a version of its own.
            let inode = Node::live(file.ino).inode(tree)?;
            node::save(tree, file.ino, inode);
        }
        for file in files {
            let mut in_flight = file.in_flight.lock();
            in_flight.frozen = in_flight.runs.len();
        }
        Ok(tree.freeze())
    }

    /// Lets go of the files that have nothing unsaved and that no call is using.
    pub fn prune(&self) {
        let Files { all, active } = &mut *self.files.lock();
        active.retain(|ino| {
            let file = &all[ino];
            let is_busy =
                Arc::strong_count(file) > 1 || file.is_in_flight() || file.sizes.unstored.load(Ordering::Relaxed) > 0;
            if !is_busy && file.bytes() == 0 {
                all.remove(ino);
                return false;
            }
            is_busy || file.is_closed.load(Ordering::Relaxed)
        });
    }
}

impl File {
    #[track_caller]
    pub fn lock<'a>(self: &'a Arc<Self>) -> Locked<'a> {
        Locked { file: self, buffer: self.buffer.lock() }
    }

    /// An upper bound on the bytes that the file's extents do not have yet.
    pub fn bytes(&self) -> usize {
        self.sizes.weight.load(Ordering::Relaxed)
            + self.in_flight.lock().runs.iter().map(|(_, run)| run.bytes.len()).sum::<usize>()
    }

    pub fn is_in_flight(&self) -> bool {
        !self.in_flight.lock().runs.is_empty()
    }
}

impl Sink for File {
    fn cursor(&self) -> &Mutex<MatchCursor> {
        &self.cursor
    }

    fn land(&self, chunks: &[Option<ChunkId>]) -> Result<()> {
        let (start, run) = self.in_flight.lock().runs.front().cloned().expect("only what was submitted lands");
        let mut spans = Vec::new();
        let mut at = start;
        for (bytes, chunk) in run.chunks().zip(chunks) {
            spans.extend(chunk.iter().flat_map(|&chunk| Span::of_chunk(at, chunk, bytes.len())));
            at += bytes.len() as u64;
        }
        let mut tree = self.meta.lock_tree();
        if self.in_flight.lock().frozen > 0 {
            tree.amend_frozen();
        }
        let inode = Node::live(self.ino).inode(&mut tree)?;
        extents::replace(&mut tree, self.ino, inode, &(start..at), spans)?;
        let mut in_flight = self.in_flight.lock();
        in_flight.runs.pop_front();
        in_flight.frozen = in_flight.frozen.saturating_sub(1);
        Ok(())
    }
}

impl Locked<'_> {
    /// Adds bytes, and hands on what has become long enough.
    pub fn write(&mut self, chunks: &Chunks, chunker: Chunker<'_>, offset: u64, bytes: &[u8]) {
        self.buffer.write(offset, bytes);
        if let Some(ripe) = self.buffer.take_ripe(chunker) {
            self.submit(chunks, ripe);
        }
    }

    pub fn flush(&mut self, chunks: &Chunks, chunker: Chunker<'_>, stream: Stream) {
        if stream == Stream::Ends || self.buffer.unstored_bytes() > 0 {
            self.buffer.take_all(chunker, stream).into_iter().for_each(|run| self.submit(chunks, run));
        }
    }

    fn submit(&self, chunks: &Chunks, (start, run): (u64, Run)) {
        let run = Arc::new(run);
        self.file.in_flight.lock().runs.push_back((start, Arc::clone(&run)));
        chunks.pipeline.submit(run, Arc::clone(self.file) as Arc<dyn Sink>);
    }

    /// Whether runs of the file are in the pipeline. Its extents may be edited only while none is.
    pub fn is_in_flight(&self) -> bool {
        self.file.is_in_flight()
    }

    /// A copy of the unsaved bytes in `range`.
    pub fn copy(&self, range: &Range<u64>) -> Buffer {
        let mut copy = Buffer::default();
        let in_flight = self.file.in_flight.lock();
        let older = in_flight.runs.iter().filter_map(|(start, run)| clip(*start, &run.bytes, range));
        older.chain(self.buffer.within(range.clone())).for_each(|(start, bytes)| copy.write(start, bytes));
        copy
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        let File { sizes, totals, .. } = &**self.file;
        for (now, own, total) in [
            (self.buffer.weight(), &sizes.weight, &totals.weight),
            (self.buffer.unstored_bytes(), &sizes.unstored, &totals.unstored),
        ] {
            total.fetch_add(now.wrapping_sub(own.swap(now, Ordering::Relaxed)), Ordering::Relaxed);
        }
    }
}
