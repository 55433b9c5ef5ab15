//! How long work reports on itself, and learns that it is to stop.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};

/// In bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub done: u64,
    pub total: u64,
}

/// Is told how long work is getting on, and ends it by returning an error.
pub type Watch<'a> = &'a mut dyn FnMut(Progress) -> Result<()>;

/// Asked now and then during long work, which it ends by returning an error.
pub type GoOn<'a> = &'a mut dyn FnMut() -> Result<()>;

/// Lets work go on for this long.
pub fn until(time: Duration) -> impl FnMut() -> Result<()> {
    let deadline = Instant::now() + time;
    move || if Instant::now() < deadline { Ok(()) } else { Err(Error::Stopped) }
}

/// Tells the log how far long work has got that nothing else watches. Work that ends soon says nothing.
pub struct Meter {
    doing: &'static str,
    due: Instant,
}

impl Meter {
    const FIRST_AFTER: Duration = Duration::from_secs(1);
    const EVERY: Duration = Duration::from_secs(10);

    pub fn new(doing: &'static str) -> Self {
        Self { doing, due: Instant::now() + Self::FIRST_AFTER }
    }

    /// `share` is from 0 to 1.
    pub fn show(&mut self, share: f64) {
        if Instant::now() >= self.due {
            log::warn!("{}: {:.0}% done", self.doing, 100.0 * share.min(0.99));
            self.due = Instant::now() + Self::EVERY;
        }
    }
}
