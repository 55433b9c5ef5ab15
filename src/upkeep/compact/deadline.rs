//! The time limit of a run. It holds only once the run has got somewhere, so that short runs add up to a whole one.

use std::cell::Cell;
use std::time::{Duration, Instant};

use crate::error::{Error, Result};

pub struct Deadline {
    started: Instant,
    limit: Option<Duration>,
    has_got_on: Cell<bool>,
}

impl Deadline {
    pub fn new(limit: Option<Duration>) -> Self {
        Self { started: Instant::now(), limit, has_got_on: Cell::new(false) }
    }

    /// Says that the next run would have less to do if this one stopped now.
    pub fn note_progress(&self) {
        self.has_got_on.set(true);
    }

    /// Lets the next kind of work get somewhere too.
    pub fn begin_stage(&self) {
        self.has_got_on.set(false);
    }

    pub fn has_passed(&self) -> bool {
        self.has_got_on.get() && self.limit.is_some_and(|limit| self.started.elapsed() > limit)
    }

    pub fn go_on(&self) -> Result<()> {
        if self.has_passed() { Err(Error::Stopped) } else { Ok(()) }
    }
}
