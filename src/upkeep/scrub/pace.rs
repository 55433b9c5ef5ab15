//! Keeps a scrub to its rate and its time.

use std::time::{Duration, Instant};

use super::Plan;
use crate::error::Result;
use crate::meta::INDEX_FILE;
use crate::pack::{FileId, parity_name};
use crate::store::Store;
use crate::upkeep::GoOn;
use crate::volume::local::Open;

const NAP: Duration = Duration::from_millis(20);

const PARTS_A_SECOND: u64 = 4;
const MIN_PART_BYTES: u64 = 64 << 10;
const MAX_PART_BYTES: u64 = 16 << 20;

pub(super) struct Pace {
    started: Instant,
    bytes_per_second: Option<u64>,
    time_limit: Option<Duration>,
}

impl Pace {
    pub fn new(Plan { bytes_per_second, time_limit, .. }: Plan) -> Self {
        Self { started: Instant::now(), bytes_per_second, time_limit }
    }

    pub fn is_over(&self) -> bool {
        self.time_limit.is_some_and(|limit| self.started.elapsed() >= limit)
    }

    pub fn has_time_limit(&self) -> bool {
        self.time_limit.is_some()
    }

    fn seconds_for(&self, bytes: u64) -> f64 {
        self.bytes_per_second.map_or(0.0, |rate| bytes as f64 / rate.max(1) as f64)
    }

    /// Whether the rate allows for `bytes` in the whole run.
    pub fn has_time_for(&self, bytes: u64) -> bool {
        self.time_limit.is_none_or(|limit| self.seconds_for(bytes) <= limit.as_secs_f64())
    }

    /// The size of the parts for a file that is too long to be read at once.
    pub fn part_bytes(&self, len: u64) -> Option<usize> {
        self.part().filter(|&part| len > PARTS_A_SECOND * part).map(|part| part as usize)
    }

    fn part(&self) -> Option<u64> {
        self.bytes_per_second.map(|rate| (rate / PARTS_A_SECOND).clamp(MIN_PART_BYTES, MAX_PART_BYTES))
    }

    /// Returns when the rate allows for `bytes` in all, or the time is up.
    pub fn wait_for(&self, bytes: u64, go_on: GoOn<'_>) -> Result<()> {
        while self.started.elapsed().as_secs_f64() < self.seconds_for(bytes) && !self.is_over() {
            go_on()?;
            std::thread::sleep(NAP);
        }
        Ok(())
    }

    /// The journal and the index are compared in one go. This brings them into the page cache first, at the rate.
    pub fn read_metadata_ahead(&self, store: &Store, go_on: GoOn<'_>) -> Result<()> {
        let Some(part) = self.part() else { return Ok(()) };
        let segments = store.meta().summary().segments.clone();
        let names = segments.iter().flat_map(|(segment, _)| [segment.name(), parity_name(&segment.name())]);
        let names = Vec::from_iter(names.chain([INDEX_FILE.to_owned()]));
        let disk = store.pack_store().disk();
        let total = names.iter().map(|name| disk.used(name)).sum();
        if !self.has_time_for(total) {
            let needed = self.seconds_for(total).ceil();
            log::warn!(
                "the journal and the index are checked in one go, and so over --limit; --for {needed}s would keep it"
            );
            return Ok(());
        }
        let mut buffer = vec![0; part as usize];
        let mut bytes = 0;
        // Read errors are ignored here: the comparison that follows reports them.
        for file in names.iter().filter_map(|name| disk.open(name, Open::Read).ok()) {
            for offset in (0..file.len().unwrap_or(0)).step_by(buffer.len()) {
                self.wait_for(bytes, go_on)?;
                bytes += file.read_at(&mut buffer, offset).unwrap_or(0) as u64;
            }
        }
        Ok(())
    }
}
