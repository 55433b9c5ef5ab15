//! The time by which snapshots are locked, which a jump of the system's clock does not move.
//!
//! The process notes the date when it starts, and counts on from there by the time since boot. Of that and the system's
//! clock it cannot tell which is right, so a lock begins by the later one and ends by the earlier.

use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use rustix::time::{ClockId, clock_gettime};

static START: LazyLock<(SystemTime, Duration)> = LazyLock::new(|| (SystemTime::now(), since_boot()));

/// Unlike an `Instant`, this goes on while the machine is suspended.
fn since_boot() -> Duration {
    clock_gettime(ClockId::Boottime).try_into().unwrap_or_default()
}

/// Notes the date. Call it as the process starts.
pub fn start() {
    LazyLock::force(&START);
}

fn steady() -> SystemTime {
    let (date, uptime) = *START;
    date + since_boot().saturating_sub(uptime)
}

/// It is this late at least.
pub fn earliest() -> SystemTime {
    steady().min(SystemTime::now())
}

/// It is no later than this.
pub fn latest() -> SystemTime {
    steady().max(SystemTime::now())
}
