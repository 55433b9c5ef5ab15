//! Counts what waits in the store's folder for the volumes, and holds writers to the pace of the upload.
//!
//! They wait only while an upload is under way. While the volumes are away, the store's own disk
//! takes what is written.

use parking_lot::{Condvar, Mutex};

#[derive(Default)]
pub struct Backlog {
    state: Mutex<State>,
    eased: Condvar,
}

#[derive(Default)]
struct State {
    bytes: u64,
    /// While an upload is under way, the backlog at which writers wait.
    limit: Option<u64>,
}

impl Backlog {
    pub fn add(&self, bytes: u64) {
        self.state.lock().bytes += bytes;
    }

    pub fn bytes(&self) -> u64 {
        self.state.lock().bytes
    }

    /// Runs an upload that takes `bytes` off the backlog if it succeeds.
    pub fn drain<E>(&self, bytes: u64, limit: u64, upload: impl FnOnce() -> Result<(), E>) -> Result<(), E> {
        self.state.lock().limit = Some(limit);
        let outcome: Result<(), E> = upload();
        let mut state = self.state.lock();
        *state = State { bytes: state.bytes - if outcome.is_ok() { bytes } else { 0 }, limit: None };
        self.eased.notify_all();
        outcome
    }

    /// The caller holds no lock.
    pub fn await_room(&self) {
        self.eased.wait_while(&mut self.state.lock(), |state| state.limit.is_some_and(|limit| state.bytes > limit));
    }
}
