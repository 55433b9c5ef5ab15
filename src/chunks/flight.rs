//! How much is in the pipeline, and how much may be.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::rate::Rate;
use crate::meta::Meta;

/// Every commit waits for all that is in flight, so that is kept to about this much work before the framers, and as
/// much for them.
const FLIGHT_TIME: Duration = Duration::from_millis(50);

/// However slow the pipeline is, one run may be in flight, so that the next can be written while it is reduced.
const MIN_FLIGHT_BYTES: usize = 1 << 20;

/// Roughly what a frame holds on to until it is written.
const FRAME_BYTES: usize = 384 << 10;

/// The most that may wait for the framers.
pub const MAX_FRAMING_BYTES: usize = 24 * FRAME_BYTES;

pub struct Flight {
    meta: Arc<Meta>,
    cores: usize,
    load: Mutex<Load>,
    run_finished: Condvar,
    frame_written: Condvar,
}

struct Load {
    /// The bytes of the runs that have not landed.
    bytes: usize,
    frames: usize,
    rate: Rate,
    last_finished: Instant,
}

impl Flight {
    pub fn new(meta: &Arc<Meta>, cores: usize) -> Self {
        let load = Mutex::new(Load { bytes: 0, frames: 0, rate: Rate::new(), last_finished: Instant::now() });
        Self { meta: Arc::clone(meta), cores, load, run_finished: Condvar::new(), frame_written: Condvar::new() }
    }

    pub fn bytes(&self) -> usize {
        self.load.lock().bytes
    }

    /// How much new data can be stored in `time`, as things go now.
    pub fn bytes_within(&self, time: Duration) -> usize {
        self.load.lock().rate.bytes_within(time, self.meta.settings().compress, self.cores)
    }

    fn limit(&self, load: &Load) -> usize {
        let most = self.meta.budget().flight_bytes().min(self.meta.reserve().covers_bytes() as usize);
        load.rate.bytes_within(FLIGHT_TIME, self.meta.settings().compress, self.cores).max(MIN_FLIGHT_BYTES).min(most)
    }

    /// Whether what is in flight is less than `excess` over its limit.
    pub fn has_room(&self, excess: usize) -> bool {
        let load = self.load.lock();
        load.bytes < self.limit(&load) + excess
    }

    /// Waits until what is in flight is less than `excess` over its limit, and returns whether it is by `deadline`.
    pub fn await_room(&self, excess: usize, deadline: Instant) -> bool {
        let is_over = |load: &mut Load| load.bytes >= self.limit(load) + excess;
        let mut load = self.load.lock();
        self.run_finished.wait_while_until(&mut load, is_over, deadline);
        !is_over(&mut load)
    }

    pub fn begin_run(&self, bytes: usize) {
        self.load.lock().bytes += bytes;
    }

    /// `started` is when the reducer took the run up. Runs overlap, so each counts from the end of the one before.
    pub fn end_run(&self, bytes: usize, started: Instant) {
        let mut load = self.load.lock();
        let now = Instant::now();
        let since = std::mem::replace(&mut load.last_finished, now).max(started);
        load.bytes -= bytes;
        load.rate.note(bytes, now - since);
        self.run_finished.notify_all();
    }

    /// Waits here for a slow codec or disk, so that the rate of runs is that of the whole pipeline.
    pub fn begin_frame(&self) {
        let mut load = self.load.lock();
        let most = |load: &Load| (self.limit(load).min(MAX_FRAMING_BYTES) / FRAME_BYTES).max(2 * self.cores);
        self.frame_written.wait_while(&mut load, |load| load.frames >= most(load));
        load.frames += 1;
    }

    pub fn end_frame(&self) {
        self.load.lock().frames -= 1;
        self.frame_written.notify_one();
    }
}
