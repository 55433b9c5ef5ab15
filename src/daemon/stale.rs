//! Tells the kernel what a restore has changed behind its back.
//!
//! To drop a name the kernel locks its folder, and a call that holds that lock may be waiting for the restore. So the
//! restore only queues its news, and a thread that holds no lock passes it on.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::thread;

use crossbeam::channel;
use fuser::INodeNo;

use super::state::Daemon;
use crate::error::{Doing, Result};
use crate::fs::{Fs, Node, Stale};

/// As the offset of a range to invalidate, this means the attributes alone.
const NO_PAGES: i64 = -1;

/// Runs `work`, and returns once the kernel has dropped all that it reported.
pub fn telling_the_kernel<T>(daemon: &Daemon, fs: &Fs, work: impl FnOnce(&dyn Fn(Stale)) -> Result<T>) -> Result<T> {
    let (queue, news) = channel::unbounded();
    thread::scope(|scope| {
        let pass_on = || news.into_iter().for_each(|stale| tell(daemon, fs, stale));
        thread::Builder::new().name("stale".to_owned()).spawn_scoped(scope, pass_on).doing("start", "a thread")?;
        work(&move |stale| drop(queue.send(stale)))
    })
}

/// The kernel's only errors here say that it has not cached the thing, or has ended the mount.
fn tell(daemon: &Daemon, fs: &Fs, stale: Stale) {
    let kernel = daemon.mappings.kernel();
    match stale {
        Stale::Name(folder, name) => drop(kernel.inval_entry(INodeNo(folder.0), OsStr::from_bytes(&name))),
        Stale::Attributes(ino) => drop(kernel.inval_inode(INodeNo(ino.0), NO_PAGES, 0)),
        Stale::Orphan(ino) => {
            drop(kernel.inval_inode(INodeNo(ino.0), NO_PAGES, 0));
            daemon.served.lookups.unless_known(ino, || fs.forget(Node::live(ino)));
        }
    }
}
