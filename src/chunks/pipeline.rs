//! The write pipeline. Runs are hashed on any worker, reduced in the order of submission, encoded on any worker, and
//! landed in that order again. The frames that result are compressed on any framer.
//!
//! Submitting never waits, so that it can be done inside the filesystem's gate. Writers wait for room before they enter
//! the gate.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use crossbeam::channel::{self, Receiver};
use parking_lot::Mutex;

use super::bases::BaseFinder;
use super::flight::Flight;
use super::landing::{Lander, Sink};
use super::lane::Lane;
use super::packer::Packer;
use super::patience::Patience;
use super::pool::{self, Pool};
use super::reader::Reader;
use super::reducer::{Digest, Reducer};
use crate::error::Result;
use crate::locks::{self, Rank};
use crate::pack::ChunkId;

/// Hashing or encoding a shorter run takes little more time than handing it to a worker does.
const MIN_SHARED_BYTES: usize = 128 << 10;

/// Bytes that are cut into chunks.
#[derive(Debug)]
pub struct Run {
    pub bytes: Vec<u8>,
    /// Where each chunk ends. The last is the length.
    pub ends: Vec<usize>,
}

impl Run {
    pub fn chunks(&self) -> impl Iterator<Item = &[u8]> {
        std::iter::once(&0).chain(&self.ends).zip(&self.ends).map(|(&start, &end)| &self.bytes[start..end])
    }
}

/// Whether the runs that a caller waits for may wait for volumes, to save space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Haste {
    Usual,
    /// Wait for no volume. This is for a caller that holds the gate, and so holds up every writer.
    Utmost,
}

pub struct Pipeline {
    /// Declared first, so that it is dropped first and its tasks end while the other threads are still there.
    reducing: Lane,
    stages: Arc<Stages>,
    next_id: Arc<AtomicU64>,
    id_at_instant: Arc<AtomicU64>,
    patience: Arc<Patience>,
}

/// What the reducer's lane works with. The other threads hold only `shared`, so that none has to join itself.
struct Stages {
    reducer: Mutex<Reducer>,
    lander_thread: Pool,
    workers: Pool,
    shared: Arc<Shared>,
}

struct Shared {
    reader: Arc<Reader>,
    bases: Arc<BaseFinder>,
    flight: Arc<Flight>,
    lander: Mutex<Lander>,
    /// The tasks that the lander's thread has not finished.
    landing: AtomicUsize,
    is_stalled: AtomicBool,
}

impl Pipeline {
    pub fn new(reader: &Arc<Reader>, packer: &Arc<Packer>, base_patience: Duration) -> Result<Self> {
        let next_id = Arc::new(AtomicU64::new(reader.meta.summary().next.chunk));
        let patience = Arc::new(Patience::new(base_patience));
        let cores = pool::cores();
        let bases = Arc::new(BaseFinder::new(reader, &patience));
        let flight = Arc::new(Flight::new(&reader.meta, cores));
        let stages = Stages {
            reducer: Mutex::new(Reducer::new(reader, &bases, &next_id)),
            lander_thread: Pool::new("lander", 1)?,
            workers: Pool::new("worker", cores)?,
            shared: Arc::new(Shared {
                reader: Arc::clone(reader),
                bases,
                lander: Mutex::new(Lander::new(&reader.meta, packer, &flight, Pool::new("framer", cores)?)),
                flight,
                landing: AtomicUsize::new(0),
                is_stalled: AtomicBool::new(false),
            }),
        };
        Ok(Self {
            reducing: Lane::new("reducer")?,
            stages: Arc::new(stages),
            next_id,
            id_at_instant: Arc::default(),
            patience,
        })
    }

    fn flight(&self) -> &Flight {
        &self.stages.shared.flight
    }

    /// Waits until what is in flight is less than `excess` over its limit, and returns whether it is by `deadline`.
    pub fn await_room(&self, excess: usize, deadline: Instant) -> bool {
        self.flight().has_room(excess) || {
            self.reducing.wake();
            self.flight().await_room(excess, deadline)
        }
    }

    /// Stores a run in the background. Runs land in the order in which they were submitted.
    pub fn submit(&self, run: Arc<Run>, sink: Arc<dyn Sink>) {
        let stages = Arc::clone(&self.stages);
        self.flight().begin_run(run.bytes.len());
        let digested = (run.bytes.len() >= MIN_SHARED_BYTES).then(|| stages.digest_on_worker(&run));
        self.reducing.push(move || stages.reduce(run, digested, sink));
        // A little data most likely comes from a commit, which does the work itself.
        if self.flight().bytes() >= MIN_SHARED_BYTES {
            self.reducing.wake();
        }
    }

    /// The bytes of the runs that were submitted, and have not landed.
    pub fn bytes_in_flight(&self) -> usize {
        self.flight().bytes()
    }

    /// How much new data can be stored in `time`, as things go now.
    pub fn bytes_within(&self, time: Duration) -> usize {
        self.flight().bytes_within(time)
    }

    pub(super) fn is_stalled(&self) -> bool {
        self.stages.shared.is_stalled.load(Ordering::Relaxed)
    }

    /// An id above that of every chunk that has reached a pack.
    pub(super) fn next_id(&self) -> ChunkId {
        ChunkId(self.next_id.load(Ordering::SeqCst))
    }

    /// An id for a chunk that does not pass through the pipeline. The store is quiesced.
    pub fn take_id(&self) -> ChunkId {
        ChunkId(self.next_id.fetch_add(1, Ordering::SeqCst))
    }

    /// Says that the runs so far are those of a commit.
    pub fn mark_instant(&self) {
        let next_id = Arc::clone(&self.next_id);
        let id_at_instant = Arc::clone(&self.id_at_instant);
        self.reducing.push(move || id_at_instant.store(next_id.load(Ordering::SeqCst), Ordering::SeqCst));
    }

    /// After a flush: an id that no chunk of a run which came after [`Pipeline::mark_instant`] is below.
    pub(super) fn id_at_instant(&self) -> ChunkId {
        ChunkId(self.id_at_instant.load(Ordering::SeqCst))
    }

    /// Returns once every run that was submitted has landed.
    pub fn drain(&self, haste: Haste) -> Result<()> {
        self.after_all_runs(haste, |_| ())
    }

    /// As [`Pipeline::drain`], and hands their chunks to the packer, in a short frame if need be.
    pub(super) fn flush(&self, haste: Haste) -> Result<()> {
        let flushed = self.after_all_runs(haste, Lander::flush)?;
        self.stages.shared.bases.verified.forget();
        flushed
    }

    /// Runs `then` when the runs that were submitted so far have landed, and before any later one does.
    #[track_caller]
    fn after_all_runs<T: Send + 'static>(
        &self,
        haste: Haste,
        then: impl FnOnce(&mut Lander) -> T + Send + 'static,
    ) -> Result<T> {
        locks::assert_none_from(
            if haste == Haste::Usual { Rank::Gate } else { Rank::Indexing },
            "waiting for the pipeline",
        );
        let (done, outcome) = channel::bounded(1);
        let stages = Arc::clone(&self.stages);
        self.patience.within(if haste == Haste::Usual { self.patience.limit } else { Duration::ZERO }, || {
            self.reducing.push(move || {
                stages.in_turn(move |shared, lander| {
                    let landed = lander.work_off();
                    shared.is_stalled.store(landed.is_err(), Ordering::Relaxed);
                    drop(done.send(landed.map(|()| then(lander))));
                })
            });
            self.reducing.help();
            outcome.recv().expect("the pipeline's threads run every task")
        })
    }
}

impl Stages {
    fn on_worker<T: Send + 'static>(&self, work: impl FnOnce(&Shared) -> T + Send + 'static) -> Receiver<T> {
        let (result, outcome) = channel::bounded(1);
        let shared = Arc::clone(&self.shared);
        self.workers.run(move || drop(result.send(work(&shared))));
        outcome
    }

    fn digest_on_worker(&self, run: &Arc<Run>) -> Receiver<Vec<Option<Digest>>> {
        let run = Arc::clone(run);
        self.on_worker(move |Shared { reader, bases, .. }| {
            let wants_delta = reader.meta.settings().delta;
            let digest = |chunk: &[u8]| -> Option<Digest> {
                let mut digest = Digest::of(chunk)?;
                digest.prepare(reader, bases, chunk, wants_delta);
                Some(digest)
            };
            run.chunks().map(digest).collect()
        })
    }

    fn reduce(&self, run: Arc<Run>, digested: Option<Receiver<Vec<Option<Digest>>>>, sink: Arc<dyn Sink>) {
        let bytes = run.bytes.len();
        let started = Instant::now();
        let digests =
            digested.and_then(|digests| digests.recv().ok()).unwrap_or_else(|| run.chunks().map(Digest::of).collect());
        let decisions = self.reducer.lock().reduce(run.chunks().zip(digests), &mut sink.cursor().lock());
        let is_shared = bytes >= MIN_SHARED_BYTES && decisions.has_work();
        let encode = move |shared: &Shared| decisions.encode(&shared.reader, &shared.bases, run.chunks());
        let land = move |shared: &Shared, lander: &mut Lander, reduced| {
            lander.take(sink, reduced);
            shared.is_stalled.store(lander.is_stalled(), Ordering::Relaxed);
            shared.flight.end_run(bytes, started);
        };
        if is_shared {
            let encoded = self.on_worker(encode);
            self.on_lander_thread(move |shared, lander| {
                land(shared, lander, encoded.recv().expect("the workers run every task"));
            });
        } else {
            let reduced = encode(&self.shared);
            self.in_turn(move |shared, lander| land(shared, lander, reduced));
        }
    }

    /// Runs `task` after all that were given before. If those are done, it saves the change of thread.
    fn in_turn(&self, task: impl FnOnce(&Shared, &mut Lander) + Send + 'static) {
        if self.shared.landing.load(Ordering::Acquire) == 0 {
            task(&self.shared, &mut self.shared.lander.lock());
        } else {
            self.on_lander_thread(task);
        }
    }

    /// As [`Stages::in_turn`], for a task that waits for a worker, and so must not hold the reducer up.
    fn on_lander_thread(&self, task: impl FnOnce(&Shared, &mut Lander) + Send + 'static) {
        let shared = Arc::clone(&self.shared);
        shared.landing.fetch_add(1, Ordering::AcqRel);
        self.lander_thread.run(move || {
            task(&shared, &mut shared.lander.lock());
            shared.landing.fetch_sub(1, Ordering::AcqRel);
        });
    }
}
