//! What the daemon is doing and has lately done, for `status`. Nothing here waits for the store's work.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use jiff::Timestamp;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::fs::Backlog;
use crate::store::Store;
use crate::upkeep::Progress;

/// A rate is that since the oldest of so many samples.
const SAMPLES: usize = 4;
const REMEMBERED_EVENTS: usize = 16;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Status {
    pub mounted: bool,
    pub tasks: Vec<Task>,
    pub rates: Rates,
    pub waiting: Waiting,
    pub cache: CacheUse,
    /// The oldest first.
    pub recent: Vec<Event>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Task {
    pub name: String,
    #[serde(flatten)]
    pub progress: Progress,
    pub started: Timestamp,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Rates {
    pub read_bytes_per_second: u64,
    pub written_bytes_per_second: u64,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Waiting {
    pub unstored_bytes: u64,
    pub unindexed_bytes: u64,
    pub unsent_bytes: u64,
    /// The kernel's calls that are parked.
    pub reads: u64,
    pub writes: u64,
    pub fsyncs: u64,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct CacheUse {
    pub hits: u64,
    pub misses: u64,
    /// From 0 to 1, or `None` before the first read.
    pub hit_rate: Option<f64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Event {
    pub time: Timestamp,
    pub text: String,
}

#[derive(Clone, Copy, Debug)]
pub enum KernelCall {
    Read,
    Write,
    Fsync,
}

#[derive(Default)]
pub struct Activity {
    read_bytes: AtomicU64,
    written_bytes: AtomicU64,
    samples: Mutex<VecDeque<(Instant, [u64; 2])>>,
    /// By [`KernelCall`].
    waiting: [AtomicU64; 3],
    tasks: Mutex<BTreeMap<u64, Task>>,
    last_task: AtomicU64,
    events: Mutex<VecDeque<Event>>,
}

/// A task is shown until this is dropped.
pub struct Running<'a>(&'a Activity, u64);

/// A call counts as waiting until this is dropped.
pub struct Parked<'a>(&'a AtomicU64);

impl Activity {
    pub fn count_read(&self, bytes: usize) {
        self.read_bytes.fetch_add(bytes as u64, Ordering::Relaxed);
    }

    pub fn count_written(&self, bytes: usize) {
        self.written_bytes.fetch_add(bytes as u64, Ordering::Relaxed);
    }

    /// The bytes that programs have read and written.
    pub fn totals(&self) -> [u64; 2] {
        [&self.read_bytes, &self.written_bytes].map(|total| total.load(Ordering::Relaxed))
    }

    pub fn sample(&self) {
        push_within(&mut self.samples.lock(), SAMPLES, (Instant::now(), self.totals()));
    }

    pub fn wait(&self, call: KernelCall) -> Parked<'_> {
        let count = &self.waiting[call as usize];
        count.fetch_add(1, Ordering::Relaxed);
        Parked(count)
    }

    pub fn begin(&self, name: &str) -> Running<'_> {
        let id = self.last_task.fetch_add(1, Ordering::Relaxed);
        self.tasks.lock().insert(id, Task { name: name.to_owned(), progress: Progress::default(), started: now() });
        Running(self, id)
    }

    /// Logs what has been done, and keeps it for `status`.
    pub fn remember(&self, text: String) {
        log::info!("{text}");
        push_within(&mut self.events.lock(), REMEMBERED_EVENTS, Event { time: now(), text });
    }

    pub fn status(&self, store: &Store) -> Status {
        let (since, before) = self.samples.lock().front().copied().unwrap_or((Instant::now(), [0; 2]));
        let totals = self.totals();
        let rate = |at: usize| ((totals[at] - before[at]) as f64 / since.elapsed().as_secs_f64().max(0.001)) as u64;
        let Backlog { unstored_bytes, unindexed_bytes } = store.fs.backlog();
        let unsent_bytes = store.pack_store().upload_backlog().unwrap_or(0);
        let [reads, writes, fsyncs] = self.waiting.each_ref().map(|count| count.load(Ordering::Relaxed));
        let [hits, misses] = store.fs.chunks.reader().hits_and_misses();
        Status {
            mounted: true,
            tasks: self.tasks.lock().values().cloned().collect(),
            rates: Rates { read_bytes_per_second: rate(0), written_bytes_per_second: rate(1) },
            waiting: Waiting { unstored_bytes, unindexed_bytes, unsent_bytes, reads, writes, fsyncs },
            cache: CacheUse {
                hits,
                misses,
                hit_rate: (hits + misses > 0).then(|| hits as f64 / (hits + misses) as f64),
            },
            recent: self.events.lock().iter().cloned().collect(),
        }
    }
}

fn now() -> Timestamp {
    Timestamp::from_second(Timestamp::now().as_second()).unwrap_or_default()
}

fn push_within<T>(queue: &mut VecDeque<T>, limit: usize, newest: T) {
    queue.drain(..(queue.len() + 1).saturating_sub(limit));
    queue.push_back(newest);
}

impl Running<'_> {
    /// A report with no total only asks whether to go on, and leaves the last figures standing.
    pub fn note(&self, progress: Progress) {
        if progress.total > 0 {
            self.0.tasks.lock().entry(self.1).and_modify(|task| task.progress = progress);
        }
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.tasks.lock().remove(&self.1);
    }
}

impl Drop for Parked<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}
