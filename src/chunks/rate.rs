//! How fast new data is being stored, so that queues can be bounded in time as well as in bytes.

use std::time::Duration;

use crate::reduce::compress::Compression;

/// Past measurements are halved in weight whenever they add up to more than this many bytes or seconds.
const MEMORY_BYTES: f64 = (32 << 20) as f64;
const MEMORY_SECONDS: f64 = 0.5;

#[derive(Debug)]
pub struct Rate {
    bytes: f64,
    seconds: f64,
}

/// The least that one core compresses in a second. Duplicates pass quickly whatever the codec, so
/// the measured rate does not tell how long the data that follows them will take.
fn codec_bytes_per_second(compression: Compression) -> f64 {
    match compression {
        Compression::Zstd(16..) => 1.5e6,
        Compression::Zstd(13..) => 6e6,
        Compression::Zstd(10..) => 15e6,
        Compression::Zstd(5..) => 40e6,
        _ => f64::INFINITY,
    }
}

impl Rate {
    /// Starts from a guess of 100 MB/s, which the first runs outweigh.
    pub fn new() -> Self {
        Self { bytes: 1e6, seconds: 0.01 }
    }

    pub fn note(&mut self, bytes: usize, took: Duration) {
        if self.bytes > MEMORY_BYTES || self.seconds > MEMORY_SECONDS {
            (self.bytes, self.seconds) = (self.bytes / 2.0, self.seconds / 2.0);
        }
        self.bytes += bytes as f64;
        self.seconds += took.as_secs_f64();
    }

    /// How much can be stored in `time`.
    pub fn bytes_within(&self, time: Duration, compression: Compression, cores: usize) -> usize {
        let per_second = (self.bytes / self.seconds).min(codec_bytes_per_second(compression) * cores as f64);
        (per_second * time.as_secs_f64()) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn it_follows_a_slowdown_and_never_trusts_a_slow_codec() {
        let mut rate = Rate::new();
        (0..1000).for_each(|_| rate.note(1_000_000, Duration::from_millis(1)));
        assert!(rate.bytes_within(SECOND, Compression::DEFAULT, 2) > 900_000_000);
        assert_eq!(rate.bytes_within(SECOND, Compression::Zstd(19), 2), 3_000_000);
        (0..20).for_each(|_| rate.note(1_000_000, Duration::from_millis(100)));
        assert!(rate.bytes_within(SECOND, Compression::DEFAULT, 2) < 12_000_000);
    }
}
