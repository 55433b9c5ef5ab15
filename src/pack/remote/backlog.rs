//! Counts what waits in the store's folder for the volumes, and holds writers to the pace of the upload.
//!
//! Writers wait only while an upload is under way. While the volumes are away, the store's own disk takes what is
//! written.

use std::time::Instant;

use parking_lot::{Condvar, Mutex};

#[derive(Default)]
pub struct UploadBacklog {
    state: Mutex<State>,
    eased: Condvar,
}

#[derive(Default)]
struct State {
    bytes: u64,
    /// While an upload is under way, the backlog at which writers wait.
    limit: Option<u64>,
}

impl UploadBacklog {
    pub fn add(&self, bytes: u64) {
        self.state.lock().bytes += bytes;
    }

    pub fn bytes(&self) -> u64 {
        self.state.lock().bytes
    }

    /// Runs an upload, which returns how much of the backlog no longer waits.
    pub fn drain<E>(&self, limit: u64, upload: impl FnOnce() -> Result<u64, E>) -> Result<(), E> {
        self.state.lock().limit = Some(limit);
        let outcome = upload();
        let mut state = self.state.lock();
        *state = State { bytes: state.bytes - outcome.as_ref().unwrap_or(&0), limit: None };
        self.eased.notify_all();
        outcome.map(drop)
    }

    /// Waits for the backlog to be within its limit, and returns whether it is by `deadline`.
    pub fn await_room(&self, deadline: Instant) -> bool {
        let is_over = |state: &mut State| state.limit.is_some_and(|limit| state.bytes > limit);
        let mut state = self.state.lock();
        self.eased.wait_while_until(&mut state, is_over, deadline);
        !is_over(&mut state)
    }
}
