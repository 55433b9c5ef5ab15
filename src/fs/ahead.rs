//! Notices a file that is read from start to end, and says what to decode before it is asked for.

use std::ops::Range;

use hashlink::LruCache;

use super::node::Node;

const STREAMS: usize = 64;

/// Reading ahead starts once this many bytes have been read in sequence.
const MIN_STREAK_BYTES: u64 = 192 << 10;
const MAX_LONE_BYTES: u64 = 64 << 10;

/// The least that is worth waking a thread for, and what one is given at a time.
pub const STEP_BYTES: u64 = 512 << 10;

#[derive(Clone, Copy, Debug, Default)]
struct Stream {
    /// Where the reads have got to, and for how long they have followed each other.
    end: u64,
    streak: u64,
    fetched_to: u64,
}

pub struct ReadAhead {
    streams: LruCache<Node, Stream>,
    window_bytes: u64,
}

impl ReadAhead {
    pub fn new(window_bytes: usize) -> Self {
        Self { streams: LruCache::new(STREAMS), window_bytes: window_bytes as u64 }
    }

    /// Notes a read. Returns whether it seems to be part of no stream, and what to fetch now, which is often nothing.
    pub fn after(&mut self, node: Node, read: &Range<u64>) -> (bool, Range<u64>) {
        let len = read.end - read.start;
        // The kernel's requests may arrive out of order, so a read near the stream's end still continues it.
        let mut stream = self
            .streams
            .get(&node)
            .copied()
            .filter(|stream| stream.end.abs_diff(read.start) <= 2 * len)
            .unwrap_or_default();
        (stream.end, stream.streak) = (stream.end.max(read.end), stream.streak + len);
        let start = stream.fetched_to.max(stream.end);
        let steps = (stream.end + self.window_bytes.min(4 * stream.streak)).saturating_sub(start) / STEP_BYTES;
        stream.fetched_to = start + if stream.streak >= MIN_STREAK_BYTES { steps * STEP_BYTES } else { 0 };
        self.streams.insert(node, stream);
        (read.start > 0 && stream.streak <= MAX_LONE_BYTES, start..stream.fetched_to)
    }
}
