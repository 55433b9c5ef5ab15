//! The kernel's calls that may wait long. Each is tried on its FUSE thread, and if it would wait there
//! it goes on a thread of its own, so that however many wait, the other calls are still served.
//!
//! A killed program cannot exit until its call is answered, so a waiting read or write checks whether its caller was
//! killed.

use std::borrow::Borrow;
use std::sync::Arc;
use std::time::Duration;

use crossbeam::channel::{self, RecvTimeoutError};

use super::activity::KernelCall;
use super::served::Served;
use super::spawn;
use crate::error::{Error, Result};
use crate::fs::{Node, Privileges, Slice, Ticket};

/// How long a write waits on its FUSE thread before it is parked. A writer at full speed waits briefly for the pipeline
/// at most calls, and should not need a thread for each.
const PATIENCE_OF_A_FUSE_THREAD: Duration = Duration::from_millis(20);
const LOOK_EVERY: Duration = Duration::from_millis(100);

/// The thread that has made a call, by its id; 0 if it is in a namespace that we do not see.
#[derive(Clone, Copy, Debug)]
pub struct CallingThread(pub u32);

impl CallingThread {
    /// Whether the caller is being killed. A signal that will end a program shows as a pending SIGKILL. One that the
    /// program handles does not, and must not fail a call: programs expect no EINTR from a disk.
    fn is_killed(self) -> bool {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0)).unwrap_or_default();
        let masks = status.lines().filter_map(|line| line.strip_prefix("SigPnd:").or(line.strip_prefix("ShdPnd:")));
        masks
            .filter_map(|mask| u64::from_str_radix(mask.trim(), 16).ok())
            .any(|mask| mask & 1 << (libc::SIGKILL - 1) != 0)
    }
}

/// Runs `work` on a new thread. If none starts, the reply in `work` is dropped, which sends EIO.
fn park(work: impl FnOnce() + Send + 'static) {
    drop(spawn("parked", work));
}

pub fn read(
    served: &Arc<Served>,
    caller: CallingThread,
    (node, offset, len): (Node, u64, usize),
    reply: impl FnOnce(Result<Vec<Slice>>) + Send + 'static,
) {
    let count = |served: &Served, outcome: Result<Vec<Slice>>| {
        outcome.inspect(|slices| {
            served.activity.count_read(slices.iter().map(|it| <Slice as Borrow<[u8]>>::borrow(it).len()).sum())
        })
    };
    match served.call(|fs| fs.read_at_hand(node, offset, len)) {
        Err(Error::WouldWait) => {}
        outcome => return reply(count(served, outcome)),
    }
    let served = Arc::clone(served);
    let (done, outcome) = channel::bounded(1);
    // A read from a volume cannot be interrupted, so one thread reads, and a second replies or sees that the caller was
    // killed.
    park(move || {
        let _waiting = served.activity.wait(KernelCall::Read);
        drop(done.send(count(&served, served.call_at_length(|fs| fs.read(node, offset, len)))));
    });
    park(move || {
        loop {
            match outcome.recv_timeout(LOOK_EVERY) {
                Ok(outcome) => return reply(outcome),
                Err(RecvTimeoutError::Timeout) if caller.is_killed() => return reply(Err(Error::Refused(libc::EINTR))),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    });
}

pub fn write(
    served: &Arc<Served>,
    caller: CallingThread,
    (node, offset, bytes): (Node, u64, &[u8]),
    privileges: Privileges,
    reply: impl FnOnce(Result<()>) + Send + 'static,
) {
    let ticket = Ticket::new(node, bytes.len());
    let has_room =
        move |served: &Served, patience| served.call(|fs| Ok(fs.await_room(ticket, patience))).unwrap_or(true);
    let write = move |served: &Served, bytes: &[u8]| {
        served
            .call(|fs| fs.write_admitted(node, offset, bytes, privileges))
            .inspect(|()| served.activity.count_written(bytes.len()))
    };
    if has_room(served, PATIENCE_OF_A_FUSE_THREAD) {
        return reply(write(served, bytes));
    }
    let served = Arc::clone(served);
    let bytes = bytes.to_vec();
    park(move || {
        let _waiting = served.activity.wait(KernelCall::Write);
        // If the caller is killed, stop waiting but still write: the bytes may be a mapping's pages, which nobody would
        // send again.
        while !has_room(&served, LOOK_EVERY) && !caller.is_killed() {}
        reply(write(&served, &bytes));
    });
}

pub fn fsync(served: &Arc<Served>, reply: impl FnOnce(Result<()>) + Send + 'static) {
    match served.call(|fs| fs.try_make_durable()) {
        Err(Error::WouldWait) => {
            let served = Arc::clone(served);
            park(move || {
                let _waiting = served.activity.wait(KernelCall::Fsync);
                reply(served.call(|fs| fs.make_durable()));
            });
        }
        outcome => reply(outcome),
    }
}
