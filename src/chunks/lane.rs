//! Tasks that run one at a time and in order: on a thread of their own, or on one that would only wait for them.
//!
//! Waking a thread and being woken by it can take longer than a small fsync's work does.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::pool::Task;
use crate::error::{Doing, Result};

pub struct Lane {
    shared: Arc<(Mutex<Queue>, Condvar)>,
    /// `None` only while the lane is being dropped.
    thread: Option<JoinHandle<()>>,
}

#[derive(Default)]
struct Queue {
    tasks: VecDeque<Task>,
    /// Whether some thread is working through the tasks.
    is_busy: bool,
    is_ending: bool,
}

/// Runs up to `limit` tasks, unless another thread is at it.
fn work(queue: &mut MutexGuard<'_, Queue>, limit: usize) {
    if std::mem::replace(&mut queue.is_busy, true) {
        return;
    }
    for _ in 0..limit {
        let Some(task) = queue.tasks.pop_front() else { break };
        MutexGuard::unlocked(queue, task);
    }
    queue.is_busy = false;
}

impl Lane {
    pub fn new(name: &str) -> Result<Self> {
        let shared: Arc<(Mutex<Queue>, Condvar)> = Arc::default();
        let own = Arc::clone(&shared);
        let serve = move || {
            let mut queue = own.0.lock();
            loop {
                work(&mut queue, usize::MAX);
                if queue.is_ending {
                    return;
                }
                own.1.wait(&mut queue);
            }
        };
        let thread = thread::Builder::new().name(name.to_owned()).spawn(serve).doing("start", "a thread")?;
        Ok(Self { shared, thread: Some(thread) })
    }

    /// Queues a task, which may stay there until the next [`Lane::wake`] or [`Lane::help`].
    pub fn push(&self, task: impl FnOnce() + Send + 'static) {
        self.shared.0.lock().tasks.push_back(Box::new(task));
    }

    pub fn wake(&self) {
        self.shared.1.notify_one();
    }

    /// Runs the tasks so far on this thread, or leaves them to the one that is running some.
    pub fn help(&self) {
        let mut queue = self.shared.0.lock();
        let count = queue.tasks.len();
        work(&mut queue, count);
        if !queue.tasks.is_empty() {
            self.wake();
        }
    }
}

impl Drop for Lane {
    fn drop(&mut self) {
        self.shared.0.lock().is_ending = true;
        self.wake();
        drop(self.thread.take().map(JoinHandle::join));
    }
}
