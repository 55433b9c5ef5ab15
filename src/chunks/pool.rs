//! Threads that work through a queue, and are joined when it is dropped.

use std::thread::{self, JoinHandle};

use crossbeam::channel::{self, Receiver, Sender};

use crate::error::{Doing, Result};

pub type Task = Box<dyn FnOnce() + Send>;

/// How many threads a pool can keep busy. At least two, as one may be waiting for the disk.
pub fn cores() -> usize {
    thread::available_parallelism().map_or(2, usize::from).clamp(2, 8)
}

pub struct Pool {
    /// `None` only while the pool is being dropped.
    queue: Option<Sender<Task>>,
    threads: Vec<JoinHandle<()>>,
}

impl Pool {
    /// With one thread, tasks run in the order given. The queue has no bound, so the caller must keep it short.
    pub fn new(name: &str, threads: usize) -> Result<Self> {
        let (queue, tasks) = channel::unbounded();
        let spawn = |tasks: Receiver<Task>| {
            thread::Builder::new().name(name.to_owned()).spawn(move || tasks.iter().for_each(|task| task()))
        };
        let threads = std::iter::repeat_n(tasks, threads)
            .map(spawn)
            .collect::<std::io::Result<_>>()
            .doing("start", "a thread")?;
        Ok(Self { queue: Some(queue), threads })
    }

    /// The tasks that no thread has begun.
    pub fn queued(&self) -> usize {
        self.queue.as_ref().map_or(0, Sender::len)
    }

    /// Queues a task, and never waits.
    pub fn run(&self, task: impl FnOnce() + Send + 'static) {
        self.queue.as_ref().and_then(|queue| queue.send(Box::new(task)).ok()).expect("the threads outlive the queue");
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.queue = None;
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}
