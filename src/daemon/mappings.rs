//! Collects what programs have written to mapped files, which is the only data that the kernel holds back.
//!
//! The kernel hands those pages over when it is told to drop them, and waits for the writes. So
//! whoever tells it holds no lock, and is not one of the threads that serve writes.

use std::sync::{Arc, OnceLock};

use fuser::{INodeNo, Notifier};

use super::served::Served;
use super::spawn;
use crate::error::Result;
use crate::fs::{Node, Seek};

/// As the length of a range to invalidate, this means all the rest of the file.
const TO_THE_END: u64 = 0;

pub struct Mappings {
    served: Arc<Served>,
    kernel: OnceLock<Notifier>,
}

impl Mappings {
    pub fn new(served: Arc<Served>) -> Self {
        Self { served, kernel: OnceLock::new() }
    }

    pub fn connect(&self, kernel: Notifier) {
        self.kernel.get_or_init(|| kernel);
    }

    pub fn kernel(&self) -> &Notifier {
        self.kernel.wait()
    }

    /// Puts all of a file into the kernel's cache. If that fails, the kernel reads the file as usual.
    pub fn preload(&self, node: Node, contents: &[u8]) {
        drop(self.kernel().store(INodeNo(node.number()), 0, contents));
    }

    pub fn collect_all(&self) {
        let files = self.served.call(|fs| Ok(fs.mappable_files())).unwrap_or_default();
        files.into_iter().for_each(|node| self.collect(node, 0, TO_THE_END));
    }

    fn collect(&self, node: Node, offset: u64, len: u64) {
        // Invalidating fails only if the kernel has just let go of the file, and then there is nothing to collect.
        drop(self.kernel().inval_inode(INodeNo(node.number()), offset as i64, len as i64));
    }

    /// Runs `work`, and tells it whether the file may have mapped pages to collect. If so, it runs on a thread of its
    /// own, as a FUSE thread must not wait for the writes.
    fn aside(self: &Arc<Self>, node: Node, work: impl FnOnce(&Self, bool) + Send + 'static) {
        if !self.served.call(|fs| Ok(fs.is_mappable(node))).unwrap_or(false) {
            return work(self, false);
        }
        let mappings = Arc::clone(self);
        // If no thread starts, the reply in `work` is dropped, which sends EIO.
        drop(spawn("mappings", move || work(&mappings, true)));
    }

    /// Runs `work` once the file's mapped pages are collected. Do not use this for a call that truncates: the kernel
    /// sends no writes during one, so collecting would hang.
    pub fn after_collecting(self: &Arc<Self>, node: Node, work: impl FnOnce(&Served) + Send + 'static) {
        self.aside(node, move |mappings, is_mappable| {
            if is_mappable {
                mappings.collect(node, 0, TO_THE_END);
            }
            work(&mappings.served);
        });
    }

    /// Finds data or a hole, and never takes a page that was written through a mapping for a hole.
    pub fn seek(
        self: &Arc<Self>,
        node: Node,
        offset: u64,
        target: Seek,
        reply: impl FnOnce(Result<u64>) + Send + 'static,
    ) {
        self.aside(node, move |mappings, is_mappable| {
            reply(if is_mappable {
                mappings.seek_mapped(node, offset, target)
            } else {
                mappings.served.call(|fs| fs.seek(node, offset, target))
            })
        });
    }

    /// Collects only the holes that the answer rests on, so that the rest of the file stays cached.
    fn seek_mapped(&self, node: Node, offset: u64, target: Seek) -> Result<u64> {
        let seek = |from: u64, target: Seek| self.served.call(|fs| fs.seek(node, from, target));
        let mut hole = if target == Seek::Hole { seek(offset, target)? } else { offset };
        loop {
            match seek(hole, Seek::Data) {
                Ok(data) if data == hole => {}
                next => self.collect(node, hole, next.map_or(TO_THE_END, |data| data - hole)),
            }
            let found = seek(offset, target)?;
            if target == Seek::Data || found <= hole {
                return Ok(found);
            }
            hole = found;
        }
    }
}
