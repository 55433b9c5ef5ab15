//! How long the pipeline waits for old data that is on a volume.
//!
//! New data can always be stored without the old, at a cost in space. So old data is fetched on another thread, which
//! is abandoned if it takes too long or a commit cannot wait any more.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use crossbeam::channel::{self, RecvTimeoutError};
use parking_lot::Mutex;

use super::reader::Reader;
use crate::error::{Doing, Error, Result};
use crate::pack::Wait;

const LOOK_EVERY: Duration = Duration::from_millis(10);

pub struct Patience {
    /// The time allowed for one fetch, and also for all the fetches together that a commit is waiting behind.
    pub limit: Duration,
    /// For each thread that waits for the reducer, the time at which the reducer must stop waiting for volumes.
    deadlines: Mutex<Vec<Instant>>,
    /// Held by the thread that waits for a fetch, so that the workers take turns.
    turn: Mutex<()>,
    /// Set while a fetch is running, even an abandoned one. No other is begun meanwhile.
    is_fetching: Arc<AtomicBool>,
}

impl Patience {
    pub fn new(limit: Duration) -> Self {
        Self { limit, deadlines: Mutex::default(), turn: Mutex::default(), is_fetching: Arc::default() }
    }

    /// Runs `wait`, which waits for the reducer, and makes the reducer give up on volumes once `limit` has passed.
    pub fn within<T>(&self, limit: Duration, wait: impl FnOnce() -> T) -> T {
        let deadline = Instant::now() + limit;
        self.deadlines.lock().push(deadline);
        let outcome = wait();
        let mut deadlines = self.deadlines.lock();
        let ours = deadlines.iter().position(|&other| other == deadline).expect("only its owner removes a deadline");
        deadlines.swap_remove(ours);
        outcome
    }

    /// What `look` finds, or `None` if its pack cannot be opened, or the volumes are away or do not answer in time.
    pub fn get<T: Send + 'static>(
        &self,
        reader: &Arc<Reader>,
        look: impl Fn(&Reader, Wait) -> Result<T> + Send + 'static,
    ) -> Result<Option<T>> {
        let outcome = match look(reader, Wait::Never) {
            Err(Error::WouldWait) => self.fetch(reader, look),
            outcome => outcome,
        };
        match outcome {
            Err(Error::WouldWait | Error::Volumes(_)) => Ok(None),
            // The read that needs this pack, or a scrub, reports it.
            Err(Error::Io { .. }) => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    fn fetch<T: Send + 'static>(
        &self,
        reader: &Arc<Reader>,
        look: impl Fn(&Reader, Wait) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let _turn = self.turn.lock();
        let own_deadline = Instant::now() + self.limit;
        let is_late =
            || self.deadlines.lock().iter().chain([&own_deadline]).any(|&deadline| deadline <= Instant::now());
        if is_late() || self.is_fetching.swap(true, Ordering::AcqRel) {
            return Err(Error::WouldWait);
        }
        let (done, outcome) = channel::bounded(1);
        let reader = Arc::clone(reader);
        let is_fetching = Arc::clone(&self.is_fetching);
        let fetch = move || {
            let found = look(&reader, Wait::ForVolumes);
            drop(reader);
            is_fetching.store(false, Ordering::Release);
            drop(done.send(found));
        };
        let started = thread::Builder::new().name("base".to_owned()).spawn(fetch).doing("start", "a thread");
        started.inspect_err(|_| self.is_fetching.store(false, Ordering::Release))?;
        loop {
            match outcome.recv_timeout(LOOK_EVERY) {
                Ok(found) => return found,
                Err(RecvTimeoutError::Timeout) if !is_late() => {}
                Err(_) => return Err(Error::WouldWait),
            }
        }
    }
}
