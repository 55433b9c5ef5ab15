//! The write pipeline. Runs are hashed on any worker, then reduced and landed strictly in the order
//! of submission on one thread, and the frames that result are compressed on any framer.
//!
//! A run that fails stays first in the queue, and nothing passes it until it succeeds. Submitting never waits, so that
//! it can be done inside the filesystem's gate. Writers wait for room before they enter the gate.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use crossbeam::channel::{self, Receiver};
use crossbeam::sync::WaitGroup;
use parking_lot::{Condvar, Mutex};

use super::bases::MatchCursor;
use super::packer::{Gathering, Packer};
use super::patience::Patience;
use super::pool::{self, Pool};
use super::rate::Rate;
use super::reader::Reader;
use super::reducer::{Digest, Reducer};
use crate::error::Result;
use crate::locks::{self, Rank};
use crate::pack::ChunkId;
use crate::pack::frame::Stored;

/// Every commit waits for all that is in flight, so that is kept to about this much work for the
/// reducer, and as much for the framers.
const FLIGHT_TIME: Duration = Duration::from_millis(50);
/// However slow the pipeline is, one run may be in flight, so that the next can be written while it is reduced.
const MIN_FLIGHT_BYTES: usize = 1 << 20;
/// Roughly what a frame holds on to until it is written.
const FRAME_BYTES: usize = 384 << 10;
/// The most that may wait for the framers. If the reserve covers less, as on a small disk, the reducer writes each
/// frame itself before its run counts as finished.
const MAX_FRAMING_BYTES: usize = 24 * FRAME_BYTES;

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
    /// Takes the chunk ids of the sink's oldest run that has not landed, with `None` for a chunk of zeros. If this
    /// fails, it is called again for the same run.
    fn land(&self, chunks: &[Option<ChunkId>]) -> Result<()>;
}

struct Job {
    run: Arc<Run>,
    digests: Vec<Option<Digest>>,
    sink: Arc<dyn Sink>,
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
    reducer_thread: Pool,
    shared: Arc<Shared>,
    next_id: Arc<AtomicU64>,
    id_at_instant: Arc<AtomicU64>,
    patience: Arc<Patience>,
}

struct Shared {
    reader: Arc<Reader>,
    packer: Arc<Packer>,
    workers: Pool,
    /// A pool apart from the workers, so that hashing goes on while frames wait for a pack's parity.
    framers: Pool,
    /// Only the reducer's thread takes this lock.
    state: Mutex<ReducerState>,
    is_stalled: AtomicBool,
    flight: Arc<Flight>,
    cores: usize,
}

struct ReducerState {
    reducer: Reducer,
    jobs: VecDeque<Job>,
    frame: Gathering,
    /// A framer holds a clone of this for each frame that it has yet to write, so that a flush can wait for them.
    compressing: WaitGroup,
}

struct Flight {
    load: Mutex<Load>,
    run_finished: Condvar,
    frame_written: Condvar,
}

struct Load {
    /// The bytes of the runs that the reducer has not finished with.
    bytes: usize,
    frames: usize,
    rate: Rate,
}

impl Pipeline {
    pub fn new(reader: &Arc<Reader>, packer: &Arc<Packer>, base_patience: Duration) -> Result<Self> {
        let next_id = Arc::new(AtomicU64::new(reader.meta.summary().next.chunk));
        let patience = Arc::new(Patience::new(base_patience));
        let state = ReducerState {
            reducer: Reducer::new(reader, &patience, &next_id),
            jobs: VecDeque::new(),
            frame: Gathering::default(),
            compressing: WaitGroup::new(),
        };
        let load = Mutex::new(Load { bytes: 0, frames: 0, rate: Rate::new() });
        let cores = pool::cores();
        let shared = Shared {
            reader: Arc::clone(reader),
            packer: Arc::clone(packer),
            workers: Pool::new("worker", cores)?,
            framers: Pool::new("framer", cores)?,
            state: Mutex::new(state),
            is_stalled: AtomicBool::new(false),
            flight: Arc::new(Flight { load, run_finished: Condvar::new(), frame_written: Condvar::new() }),
            cores,
        };
        let reducer_thread = Pool::new("reducer", 1)?;
        Ok(Self { reducer_thread, shared: Arc::new(shared), next_id, id_at_instant: Arc::default(), patience })
    }

    /// Waits until what is in flight is less than `excess` over its limit, and returns whether it is by `deadline`.
    pub fn await_room(&self, excess: usize, deadline: Instant) -> bool {
        let Flight { load, run_finished, .. } = &*self.shared.flight;
        let is_over = |load: &mut Load| load.bytes >= self.shared.flight_limit(load) + excess;
        let mut load = load.lock();
        run_finished.wait_while_until(&mut load, is_over, deadline);
        !is_over(&mut load)
    }

    /// Stores a run in the background. Runs land in the order in which they were submitted.
    pub fn submit(&self, run: Arc<Run>, sink: Arc<dyn Sink>) {
        let shared = Arc::clone(&self.shared);
        let bytes = run.bytes.len();
        shared.flight.load.lock().bytes += bytes;
        let digested = (bytes >= MIN_SHARED_BYTES).then(|| self.digest_on_worker(&run));
        self.reducer_thread.run(move || {
            let started = Instant::now();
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
            let mut load = shared.flight.load.lock();
            load.bytes -= bytes;
            load.rate.note(bytes, started.elapsed());
            shared.flight.run_finished.notify_all();
        });
    }

    fn digest_on_worker(&self, run: &Arc<Run>) -> Receiver<Vec<Option<Digest>>> {
        let (result, digested) = channel::bounded(1);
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

    /// The bytes of the runs that were submitted, and that the reducer has not finished with.
    pub fn bytes_in_flight(&self) -> usize {
        self.shared.flight.load.lock().bytes
    }

    /// How much new data can be stored in `time`, as things go now.
    pub fn bytes_within(&self, time: Duration) -> usize {
        self.shared.bytes_within(&self.shared.flight.load.lock(), time)
    }

    pub(super) fn is_stalled(&self) -> bool {
        self.shared.is_stalled.load(Ordering::Relaxed)
    }

    /// An id above that of every chunk that has reached a pack.
    pub(super) fn next_id(&self) -> ChunkId {
        ChunkId(self.next_id.load(Ordering::SeqCst))
    }

    /// Says that the runs so far are those of a commit.
    pub fn mark_instant(&self) {
        let next_id = Arc::clone(&self.next_id);
        let id_at_instant = Arc::clone(&self.id_at_instant);
        self.reducer_thread.run(move || id_at_instant.store(next_id.load(Ordering::SeqCst), Ordering::SeqCst));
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
        let (frame, compressing) = self.after_all_runs(haste, |state| {
            state.reducer.forget_verified();
            (state.frame.take(), std::mem::take(&mut state.compressing))
        })?;
        compressing.wait();
        self.shared.packer.add(&frame)
    }

    /// Runs `then` on the reducer's thread, behind the runs that were submitted so far and ahead of all later ones.
    #[track_caller]
    fn after_all_runs<T: Send + 'static>(
        &self,
        haste: Haste,
        then: impl FnOnce(&mut ReducerState) -> T + Send + 'static,
    ) -> Result<T> {
        locks::assert_none_from(
            if haste == Haste::Usual { Rank::Gate } else { Rank::Indexing },
            "waiting for the reducer",
        );
        let (done, outcome) = channel::bounded(1);
        let shared = Arc::clone(&self.shared);
        self.patience.within(if haste == Haste::Usual { self.patience.limit } else { Duration::ZERO }, || {
            self.reducer_thread.run(move || {
                let state = &mut shared.state.lock();
                drop(done.send(shared.work_off(state).map(|()| then(state))));
            });
            outcome.recv().expect("the reducer's thread runs every task")
        })
    }
}

impl Shared {
    fn bytes_within(&self, load: &Load, time: Duration) -> usize {
        load.rate.bytes_within(time, self.reader.meta.settings().compress, self.cores)
    }

    fn flight_limit(&self, load: &Load) -> usize {
        let meta = &self.reader.meta;
        let most = meta.budget().flight_bytes().min(meta.reserve().covers_bytes() as usize);
        self.bytes_within(load, FLIGHT_TIME).max(MIN_FLIGHT_BYTES).min(most)
    }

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
        let mut store = |chunk| {
            if let Some(chunks) = frame.add(chunk) {
                self.write_frame(chunks, compressing);
            }
        };
        let cursor = &mut job.sink.cursor().lock();
        let reduce = |(chunk, digest): (&[u8], &Option<Digest>)| {
            digest.map(|digest| reducer.reduce(chunk, digest, wants_delta, cursor, &mut store)).transpose()
        };
        let ids = job.run.chunks().zip(&job.digests).map(reduce).collect::<Result<Vec<_>>>()?;
        job.sink.land(&ids)
    }

    /// A frame that cannot be written waits in the packer, and the next write or sync reports why.
    fn write_frame(&self, chunks: Vec<Arc<Stored>>, compressing: &WaitGroup) {
        if self.reader.meta.reserve().covers_bytes() < MAX_FRAMING_BYTES as u64 {
            return drop(self.packer.add(&chunks));
        }
        let flight = Arc::clone(&self.flight);
        let mut load = flight.load.lock();
        // The reducer waits here for a slow codec or disk, so its rate is that of the whole pipeline.
        let most = |load: &Load| (self.flight_limit(load).min(MAX_FRAMING_BYTES) / FRAME_BYTES).max(2 * self.cores);
        flight.frame_written.wait_while(&mut load, |load| load.frames >= most(load));
        load.frames += 1;
        drop(load);
        let packer = Arc::clone(&self.packer);
        let compressing = compressing.clone();
        self.framers.run(move || {
            drop(packer.add(&chunks));
            drop(compressing);
            flight.load.lock().frames -= 1;
            flight.frame_written.notify_one();
        });
    }
}
