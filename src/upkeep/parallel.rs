//! Spreads slow work over every core, behind the programs that use the machine.

use std::thread;

use crossbeam::channel;

use crate::error::{Doing, Result};

const NICENESS: i32 = 10;

pub fn cores() -> usize {
    thread::available_parallelism().map_or(1, usize::from)
}

/// The results of `work` for each of `jobs`, in order. A job is made, on the caller's thread, only when another thread
/// is about to need it, so few are in memory at once.
pub fn map<Job: Send, T: Send>(
    jobs: impl Iterator<Item = Result<Job>>,
    work: impl Fn(Job) -> T + Sync,
) -> Result<Vec<T>> {
    let mut results = thread::scope(|scope| {
        let (queue, queued) = channel::bounded(0);
        let mut threads = Vec::new();
        for (at, job) in jobs.enumerate() {
            if threads.len() < cores() {
                let (queued, work) = (queued.clone(), &work);
                let run = move || {
                    // On Linux this holds for one thread. If it is refused, the work is only less polite.
                    let _ = rustix::process::nice(NICENESS);
                    Vec::from_iter(queued.into_iter().map(|(at, job)| (at, work(job))))
                };
                let builder = thread::Builder::new().name("compactor".to_owned());
                threads.push(builder.spawn_scoped(scope, run).doing("start", "a thread")?);
            }
            queue.send((at, job?)).expect("the queue's other end is held here");
        }
        drop(queue);
        let joined = threads.into_iter().flat_map(|thread| thread.join().expect("the work does not panic"));
        Result::<Vec<(usize, T)>>::Ok(joined.collect())
    })?;
    results.sort_by_key(|(at, _)| *at);
    Ok(results.into_iter().map(|(_, result)| result).collect())
}
