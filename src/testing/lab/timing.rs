//! The stopwatch of the benchmarks.

use std::time::{Duration, Instant};

pub fn timed<T>(work: impl FnOnce() -> T) -> (T, Duration) {
    let started = Instant::now();
    (work(), started.elapsed())
}

/// The median time of 21 runs.
pub fn median(mut work: impl FnMut()) -> Duration {
    let mut times: [Duration; 21] = std::array::from_fn(|_| timed(&mut work).1);
    times.sort_unstable();
    times[times.len() / 2]
}

/// The best of five runs, in MB/s.
pub fn speed(bytes: usize, mut work: impl FnMut()) -> f64 {
    let best = (0..5).map(|_| timed(&mut work).1).min().unwrap_or_default();
    bytes as f64 / 1e6 / best.as_secs_f64()
}
