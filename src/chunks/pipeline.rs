//! The write pipeline. Runs are hashed on any worker, then reduced and landed strictly in the order
//! of submission on one thread, and the frames that result are compressed on any framer.
//!
//! A run that fails stays at the head of the line, and nothing passes it until it succeeds.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crossbeam::channel::{self, Receiver};
use crossbeam::sync::WaitGroup;
use parking_lot::{Condvar, Mutex};

use super::bases::MatchCursor;
use super::packer::{Gathering, Packer};
use super::pool::{self, Pool};
use super::reader::Reader;
use super::reducer::{Digest, Reducer};
use crate::error::Result;
use crate::pack::ChunkId;
use crate::pack::frame::Stored;

const QUEUED_TASKS: usize = 24;
const QUEUED_RUNS: usize = 1024;

/// What may wait for the framers. The reserve of a small disk could not take that, so there frames
/// are written before their run counts as finished.
const QUEUED_FRAME_BYTES: usize = QUEUED_TASKS * (384 << 10);

/// Hashing a shorter run takes less time than handing it to a worker does.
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

/// Whoever submits a run.
pub trait Sink: Send + Sync {
    fn cursor(&self) -> &Mutex<MatchCursor>;
    /// Takes the ids of its oldest run that has not landed, with `None` for zeros. It is called
    /// again if it fails.
    fn land(&self, chunks: &[Option<ChunkId>]) -> Result<()>;
}

struct Job {
    run: Arc<Run>,
    digests: Vec<Option<Digest>>,
    sink: Arc<dyn Sink>,
}

pub struct Pipeline {
    /// First, so that its tasks end while the other threads are still there.
    reducer_thread: Pool,
    shared: Arc<Shared>,
}

struct Shared {
    reader: Arc<Reader>,
    packer: Arc<Packer>,
    workers: Pool,
    /// Apart from the workers, so that hashing goes on while frames wait for a pack's parity.
    framers: Pool,
    state: Mutex<ReducerState>,
    is_stalled: AtomicBool,
    flight: Mutex<Flight>,
    flight_limit: usize,
    progress: Condvar,
}

struct ReducerState {
    reducer: Reducer,
    jobs: VecDeque<Job>,
    frame: Gathering,
    /// Each frame that a framer has holds a clone.
    compressing: WaitGroup,
}

#[derive(Debug, Default)]
struct Flight {
    submitted: u64,
    finished: u64,
    bytes: usize,
}

impl Pipeline {
    pub fn new(reader: &Arc<Reader>, packer: &Arc<Packer>, next_id: ChunkId, flight_limit: usize) -> Result<Self> {
        let state = ReducerState {
            reducer: Reducer::new(Arc::clone(reader), next_id),
            jobs: VecDeque::new(),
            frame: Gathering::default(),
            compressing: WaitGroup::new(),
        };
        let shared = Shared {
            reader: Arc::clone(reader),
            packer: Arc::clone(packer),
            workers: Pool::new("worker", pool::cores(), QUEUED_TASKS)?,
            framers: Pool::new("framer", pool::cores(), QUEUED_TASKS)?,
            state: Mutex::new(state),
            is_stalled: AtomicBool::new(false),
            flight: Mutex::default(),
            flight_limit,
            progress: Condvar::new(),
        };
        Ok(Self { reducer_thread: Pool::new("reducer", 1, QUEUED_RUNS)?, shared: Arc::new(shared) })
    }

    /// Waits while too much is in flight.
    pub fn submit(&self, run: Arc<Run>, sink: Arc<dyn Sink>) {
        let shared = Arc::clone(&self.shared);
        let bytes = run.bytes.len();
        let mut flight = self.shared.flight.lock();
        self.shared.progress.wait_while(&mut flight, |flight| flight.bytes >= self.shared.flight_limit);
        // Counted before it is in line, so the count never stops short of a run that is.
        (flight.submitted, flight.bytes) = (flight.submitted + 1, flight.bytes + bytes);
        drop(flight);
        let digested = (bytes >= MIN_SHARED_BYTES).then(|| self.digest_on_worker(&run));
        self.reducer_thread.run(move || {
            let digests = digested
                .and_then(|digests| digests.recv().ok())
                .unwrap_or_else(|| run.chunks().map(Digest::of).collect());
            let mut state = shared.state.lock();
            state.jobs.push_back(Job { run, digests, sink });
            if state.jobs.len() == 1
                && let Err(error) = shared.work_off(&mut state)
            {
                log::error!("new data waits in memory: {error}");
            }
            drop(state);
            let mut flight = shared.flight.lock();
            (flight.finished, flight.bytes) = (flight.finished + 1, flight.bytes - bytes);
            shared.progress.notify_all();
        });
    }

    fn digest_on_worker(&self, run: &Arc<Run>) -> Receiver<Vec<Option<Digest>>> {
        let (result, digested) = channel::bounded::<Vec<Option<Digest>>>(1);
        let run = Arc::clone(run);
        let reader = Arc::clone(&self.shared.reader);
        self.shared.workers.run(move || {
            let wants_delta = reader.meta.settings().delta;
            let digest = |chunk: &[u8]| -> Option<Digest> {
                let mut digest = Digest::of(chunk)?;
                if wants_delta {
                    digest.sketch_ahead(&reader, chunk);
                }
                Some(digest)
            };
            drop(result.send(run.chunks().map(digest).collect()));
        });
        digested
    }

    pub fn bytes_in_flight(&self) -> usize {
        self.shared.flight.lock().bytes
    }

    pub fn is_stalled(&self) -> bool {
        self.shared.is_stalled.load(Ordering::Relaxed)
    }

    /// Returns once every run that was submitted has landed.
    pub fn drain(&self) -> Result<()> {
        let mut flight = self.shared.flight.lock();
        let target = flight.submitted;
        self.shared.progress.wait_while(&mut flight, |flight| flight.finished < target);
        drop(flight);
        self.shared.work_off(&mut self.shared.state.lock())
    }

    /// Hands every chunk that has been reduced to the packer, in a short frame if need be.
    pub fn flush(&self) -> Result<()> {
        let mut state = self.shared.state.lock();
        let frame = state.frame.take();
        let compressing = std::mem::take(&mut state.compressing);
        drop(state);
        compressing.wait();
        self.shared.packer.add(&frame)
    }

    pub fn with_reducer<T>(&self, work: impl FnOnce(&mut Reducer) -> T) -> T {
        work(&mut self.shared.state.lock().reducer)
    }
}

impl Shared {
    fn work_off(&self, state: &mut ReducerState) -> Result<()> {
        let mut outcome = Ok(());
        while outcome.is_ok()
            && let Some(job) = state.jobs.pop_front()
        {
            outcome = self.reduce(state, &job).inspect_err(|_| state.jobs.push_front(job));
        }
        self.is_stalled.store(outcome.is_err(), Ordering::Relaxed);
        outcome
    }

    fn reduce(&self, ReducerState { reducer, frame, compressing, .. }: &mut ReducerState, job: &Job) -> Result<()> {
        let wants_delta = self.reader.meta.settings().delta;
        let mut store = |chunk: Arc<Stored>| {
            if let Some(chunks) = frame.add(chunk) {
                let packer = Arc::clone(&self.packer);
                let compressing = compressing.clone();
                let compress = move || {
                    // The frame waits in the packer, and the next write or sync reports why.
                    drop(packer.add(&chunks));
                    drop(compressing);
                };
                if self.flight_limit < QUEUED_FRAME_BYTES { compress() } else { self.framers.run(compress) }
            }
        };
        let cursor = &mut job.sink.cursor().lock();
        let reduce = |(chunk, digest): (&[u8], &Option<Digest>)| {
            digest.map(|digest| reducer.reduce(chunk, digest, wants_delta, cursor, &mut store)).transpose()
        };
        let ids: Vec<Option<ChunkId>> = job.run.chunks().zip(&job.digests).map(reduce).collect::<Result<_>>()?;
        job.sink.land(&ids)
    }
}
