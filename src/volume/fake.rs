//! A volume in memory that fails on demand, the same way for the same seed and order of calls.
//!
//! It keeps the contract of a real one: a write that fails has happened in full or not at all.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::error::VolumeError;
use super::object::{Object, Volume, check_name};
use crate::testing::seeded::Rng;

type Objects = BTreeMap<String, Vec<u8>>;

/// What is wrong with a fake. The default is nothing.
#[derive(Clone, Debug, Default)]
pub struct Faults {
    /// Every call fails and does nothing.
    pub away: bool,
    /// One call in this many fails, and half of those take effect all the same.
    pub fail_one_in: Option<usize>,
    pub crash: Option<Crash>,
    /// Puts fail as on a full disk.
    pub full: bool,
    /// Every call takes this long.
    pub delay: Duration,
    /// Calls wait until the faults are set anew.
    pub stalled: bool,
}

/// A countdown of calls after which all fail. Its clones count together, so one can stop many fakes.
#[derive(Clone, Debug)]
pub struct Crash(Arc<Mutex<usize>>);

impl Crash {
    pub fn after(calls: usize) -> Self {
        Self(Arc::new(Mutex::new(calls)))
    }

    fn strikes(&self) -> bool {
        let mut left = self.0.lock();
        left.checked_sub(1).map(|fewer| *left = fewer).is_none()
    }
}

/// What a fake has been asked to do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub calls: usize,
    pub failed: usize,
    /// Listings of anything but the lease.
    pub file_listings: usize,
    pub bytes_read: usize,
    pub bytes_written: usize,
}

struct State {
    objects: Objects,
    faults: Faults,
    counts: Counts,
    rng: Rng,
}

pub struct FakeVolume {
    state: Mutex<State>,
    changed: Condvar,
}

impl FakeVolume {
    pub fn new(seed: u64) -> Arc<Self> {
        let state = State {
            objects: Objects::new(),
            faults: Faults::default(),
            counts: Counts::default(),
            rng: Rng::new(seed),
        };
        Arc::new(Self { state: Mutex::new(state), changed: Condvar::new() })
    }

    pub fn set_faults(&self, faults: Faults) {
        self.state.lock().faults = faults;
        self.changed.notify_all();
    }

    /// Takes the fake away or brings it back, and ends every other fault.
    pub fn set_away(&self, away: bool) {
        self.set_faults(Faults { away, ..Faults::default() });
    }

    pub fn counts(&self) -> Counts {
        self.state.lock().counts
    }

    /// Reads or changes what is stored, past all faults and counts.
    pub fn with_objects<T>(&self, visit: impl FnOnce(&mut Objects) -> T) -> T {
        visit(&mut self.state.lock().objects)
    }

    /// Flips `each` random bits in every object under `prefix`, and returns how many in all.
    pub fn flip_bits(&self, prefix: &str, each: usize) -> usize {
        let State { objects, rng, .. } = &mut *self.state.lock();
        let mut flipped = 0;
        for (name, bytes) in objects {
            if name.starts_with(prefix) && !bytes.is_empty() {
                for _ in 0..each {
                    let at = rng.below(bytes.len());
                    bytes[at] ^= 1 << rng.below(8);
                }
                flipped += each;
            }
        }
        flipped
    }

    fn call<T>(&self, act: impl FnOnce(&mut State) -> Result<T, VolumeError>) -> Result<T, VolumeError> {
        let delay = self.state.lock().faults.delay;
        std::thread::sleep(delay);
        let mut state = self.state.lock();
        state.counts.calls += 1;
        while state.faults.stalled {
            self.changed.wait(&mut state);
        }
        let reason = if state.faults.crash.as_ref().is_some_and(Crash::strikes) {
            "crashed"
        } else if state.faults.away {
            "away"
        } else if state.faults.fail_one_in.is_some_and(|times| state.rng.one_in(times)) {
            if state.rng.one_in(2) {
                drop(act(&mut state));
            }
            "a call failed"
        } else {
            return act(&mut state);
        };
        state.counts.failed += 1;
        Err(VolumeError::Unreachable { volume: "the fake volume".to_owned(), reason: reason.to_owned() })
    }
}

impl Volume for FakeVolume {
    fn put(&self, name: &str, bytes: &[u8]) -> Result<(), VolumeError> {
        check_name(name)?;
        self.call(|state| {
            if state.faults.full {
                return Err(VolumeError::Io { path: name.into(), cause: std::io::ErrorKind::StorageFull.into() });
            }
            state.counts.bytes_written += bytes.len();
            state.objects.insert(name.to_owned(), bytes.to_vec());
            Ok(())
        })
    }

    fn read_at(&self, name: &str, offset: u64, len: usize) -> Result<Vec<u8>, VolumeError> {
        check_name(name)?;
        self.call(|state| {
            let whole = state.objects.get(name).ok_or_else(|| VolumeError::NotFound(name.to_owned()))?;
            let rest = whole.get(offset as usize..).unwrap_or_default();
            let bytes = rest[..len.min(rest.len())].to_vec();
            state.counts.bytes_read += bytes.len();
            Ok(bytes)
        })
    }

    fn list(&self, prefix: &str) -> Result<Vec<Object>, VolumeError> {
        self.call(|state| {
            state.counts.file_listings += usize::from(prefix != "lease/");
            Ok(state
                .objects
                .iter()
                .filter(|(name, _)| name.starts_with(prefix))
                .map(|(name, bytes)| Object { name: name.clone(), size: bytes.len() as u64 })
                .collect())
        })
    }

    fn delete(&self, name: &str) -> Result<(), VolumeError> {
        check_name(name)?;
        self.call(|state| {
            state.objects.remove(name);
            Ok(())
        })
    }
}
