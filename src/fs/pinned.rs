//! Stores bytes that no file has yet, and keeps their chunks from being reclaimed.
//!
//! They are the contents of a file with no name. So they are deduplicated like any others, and are deleted after a crash.

use super::Fs;
use super::extents;
use super::node::{self, Node};
use super::throttle::Pace;
use crate::chunks::Run;
use crate::error::Result;
use crate::meta::{Inode, InodeId, Kind, Order, Time};
use crate::pack::ChunkId;

/// The chunks are kept until this is dropped.
pub struct Pinned<'a> {
    fs: &'a Fs,
    ino: InodeId,
    ends: Vec<usize>,
}

impl Fs {
    /// Stores a run in the background.
    pub fn pin(&self, run: Run) -> Result<Pinned<'_>> {
        let bytes = run.bytes.len();
        self.admit_change()?;
        let gate = self.enter(Pace::Bulk)?;
        let mut tree = self.meta.lock_tree();
        let ino = tree.new_inode_id()?;
        let now = Time::now();
        let inode = Inode {
            kind: Kind::File,
            permissions: 0,
            uid: 0,
            gid: 0,
            links: 0,
            size: bytes as u64,
            detail: 0,
            atime: now,
            mtime: now,
            ctime: now,
        };
        node::save(&mut tree, ino, inode);
        self.orphan(&mut tree, ino);
        drop((tree, gate));
        let pinned = Pinned { fs: self, ino, ends: run.ends.clone() };
        self.await_room_forever(Node::live(ino), bytes);
        self.with_file(ino, Pace::Bulk, |locked| {
            self.chunks.admit(bytes as u64)?;
            locked.submit(&self.chunks, (0, run));
            Ok(pinned)
        })
    }
}

impl Pinned<'_> {
    /// The id and the length of each chunk of the run, with no id for zeros.
    pub fn chunks(&self) -> Result<Vec<(Option<ChunkId>, usize)>> {
        let node = Node::live(self.ino);
        self.fs.await_landing(node)?;
        let all = 0..self.ends.last().map_or(0, |&end| end as u64);
        let spans = extents::overlapping(&mut self.fs.meta.lock_tree(), node, &all, Order::Ascending, usize::MAX)?;
        let id_at = |start: usize| {
            spans.binary_search_by_key(&(start as u64), |span| span.start).ok().map(|at| spans[at].extent.chunk)
        };
        Ok(std::iter::once(&0)
            .chain(&self.ends)
            .zip(&self.ends)
            .map(|(&start, end)| (id_at(start), end - start))
            .collect())
    }
}

impl Drop for Pinned<'_> {
    fn drop(&mut self) {
        self.fs.forget(Node::live(self.ino));
    }
}
