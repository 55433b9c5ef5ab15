//! One volume of a stripe and its health, and calls on several at once.
//!
//! Each call runs on a thread of its own, so a volume that hangs can be left behind. One that
//! fails or lags is marked away, is skipped while others suffice, and is probed again later.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use crossbeam::channel;
use parking_lot::Mutex;

use super::label::Label;
use crate::volume::{Address, Volume, VolumeError};

/// A volume that the stripe cannot do without is given this many times the usual patience.
const LAST_RESORT_PATIENCE: u32 = 24;
/// A volume with this many calls hanging is given no more.
const MAX_HUNG_CALLS: usize = 8;
const MAX_REST_DOUBLINGS: u32 = 5;
/// For how long one look at a bucket's label covers writes to it.
const LABEL_LIFE: Duration = Duration::from_secs(10);

/// A volume, and where it is.
pub type Connected = (Address, Arc<dyn Volume>);

#[derive(Clone)]
pub struct Timing {
    /// The time since 1970.
    pub clock: Arc<dyn Fn() -> Duration + Send + Sync>,
    pub lease_term: Duration,
    /// How long a call may take, and again for each MiB, before its volume is left behind.
    pub patience: Duration,
    /// How long a volume stays away before it is probed. Doubles while it keeps failing.
    pub rest: Duration,
}

impl Default for Timing {
    fn default() -> Self {
        Self {
            clock: Arc::new(|| SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()),
            lease_term: Duration::from_secs(120),
            patience: Duration::from_secs(5),
            rest: Duration::from_secs(10),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Online,
    /// Calls to the volume fail, or are too slow.
    Away,
    /// The volume was not given, or has no label.
    Missing,
    /// Its label is another volume's.
    Foreign,
    /// A replacement that is not yet whole.
    Rebuilding,
}

#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct VolumeStatus {
    /// `None` if the volume was not given.
    pub address: Option<Address>,
    /// From 0. `None` until its label has been seen.
    pub position: Option<usize>,
    pub state: State,
    /// Why the volume is not online.
    pub reason: Option<String>,
}

impl std::fmt::Display for State {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.pad(&format!("{self:?}").to_lowercase())
    }
}

impl VolumeStatus {
    pub fn name(&self) -> String {
        match (&self.address, self.position) {
            (Some(address), _) => address.to_string(),
            (None, Some(position)) => format!("the volume at position {position}"),
            (None, None) => "another volume".to_owned(),
        }
    }
}

pub(super) struct Health {
    /// Never changes once it is known.
    pub label: Option<Label>,
    pub trouble: Option<(State, String)>,
    /// Failures since the last write that succeeded.
    strikes: u32,
    probe_at: Duration,
    /// When a write last found the label in place.
    confirmed_at: Option<Duration>,
}

pub(super) struct Member {
    pub address: Address,
    pub volume: Arc<dyn Volume>,
    pub health: Mutex<Health>,
    /// Calls that were left behind and still run.
    hung: AtomicUsize,
}

impl Member {
    pub(super) fn new((address, volume): Connected, label: Option<Label>) -> Arc<Self> {
        let trouble = label.is_none().then(|| (State::Missing, "not seen yet".to_owned()));
        let health = Health { label, trouble, strikes: 0, probe_at: Duration::ZERO, confirmed_at: None };
        Arc::new(Self { address, volume, health: Mutex::new(health), hung: AtomicUsize::new(0) })
    }

    pub(super) fn position(&self) -> Option<usize> {
        self.health.lock().label.map(|label| label.position)
    }

    pub(super) fn online(self: &Arc<Self>) -> Option<OnlineMember> {
        let health = self.health.lock();
        let label = health.label.filter(|_| health.trouble.is_none())?;
        Some(OnlineMember { inner: Arc::clone(self), label })
    }

    pub(super) fn status(&self) -> VolumeStatus {
        let (state, reason) = self.health.lock().trouble.clone().unzip();
        VolumeStatus {
            address: Some(self.address.clone()),
            position: self.position(),
            state: state.unwrap_or(State::Online),
            reason,
        }
    }

    pub(super) fn mark(&self, error: &VolumeError, timing: &Timing) {
        let state = match error {
            VolumeError::NoLabel | VolumeError::NoFolder(_) => State::Missing,
            VolumeError::WrongLabel | VolumeError::UnknownFormat(_) => State::Foreign,
            VolumeError::Rebuilding => State::Rebuilding,
            _ => State::Away,
        };
        let mut health = self.health.lock();
        if health.trouble.replace((state, error.to_string())).is_none() {
            log::warn!("going on without the volume {}: {error}", self.address);
        }
        health.probe_at = (timing.clock)() + timing.rest * (1 << health.strikes.min(MAX_REST_DOUBLINGS));
        health.strikes = health.strikes.saturating_add(1);
        health.confirmed_at = None;
    }

    pub(super) fn forgive(&self) {
        self.health.lock().strikes = 0;
    }

    /// Whether it is time for a probe, which the caller then owes.
    pub(super) fn take_probe(&self, timing: &Timing) -> bool {
        let now = (timing.clock)();
        let mut health = self.health.lock();
        let due = health.trouble.is_some() && now >= health.probe_at && self.hung.load(Ordering::SeqCst) == 0;
        if due {
            health.probe_at = now + timing.rest + timing.patience * LAST_RESORT_PATIENCE;
        }
        due
    }
}

/// A member that was online a moment ago.
#[derive(Clone)]
pub(super) struct OnlineMember {
    pub inner: Arc<Member>,
    pub label: Label,
}

impl Deref for OnlineMember {
    type Target = Member;

    fn deref(&self) -> &Member {
        &self.inner
    }
}

impl OnlineMember {
    pub(super) fn position(&self) -> usize {
        self.label.position
    }

    /// The volume, once its label shows that it is still the same one.
    pub(super) fn confirmed(&self) -> Result<&dyn Volume, VolumeError> {
        self.label.confirm(&*self.volume)?;
        Ok(&*self.volume)
    }

    /// As [`OnlineMember::confirmed`], and notes the time for [`OnlineMember::lately_confirmed`].
    pub(super) fn confirmed_at(&self, now: Duration) -> Result<&dyn Volume, VolumeError> {
        self.confirmed().inspect(|_| self.health.lock().confirmed_at = Some(now))
    }

    /// As [`OnlineMember::confirmed`], but a burst of writes to a bucket shares one look at its label: a bucket
    /// charges for each call, and cannot be unmounted between two of them.
    pub(super) fn lately_confirmed(&self, now: Duration) -> Result<&dyn Volume, VolumeError> {
        let is_recent = self.health.lock().confirmed_at.is_some_and(|then| now.abs_diff(then) < LABEL_LIFE);
        if is_recent && self.address.is_bucket() { Ok(&*self.volume) } else { self.confirmed_at(now) }
    }

    /// `None` if the volume is there but the object is not, or cannot be opened.
    pub(super) fn read(&self, name: &str, offset: u64, len: usize) -> Result<Option<Vec<u8>>, VolumeError> {
        match self.volume.read_at(name, offset, len) {
            Err(VolumeError::NotFound(_) | VolumeError::Io { .. }) => self.confirmed().map(|_| None),
            other => other.map(Some),
        }
    }
}

type Outcome<T> = Result<T, VolumeError>;

/// Runs the jobs at once, each of which moves about `bytes`. Stragglers are left behind, soon if
/// `need` others have succeeded, and else only when all hope is gone.
pub(super) fn run_all<T, Job>(
    jobs: Vec<(Arc<Member>, Job)>,
    need: usize,
    bytes: usize,
    timing: &Timing,
) -> Vec<Outcome<T>>
where
    T: Send + 'static,
    Job: FnOnce() -> Outcome<T> + Send + 'static,
{
    let (sender, receiver) = channel::unbounded();
    let mut outcomes: Vec<Outcome<T>> = jobs.iter().map(|_| Err(VolumeError::TooSlow)).collect();
    // True while a job runs and is waited for.
    let mut awaited = Vec::new();
    for (index, (member, job)) in jobs.into_iter().enumerate() {
        if member.hung.load(Ordering::SeqCst) >= MAX_HUNG_CALLS {
            continue;
        }
        let flag = Arc::new(Mutex::new(true));
        let watch = (Arc::clone(&member), Arc::clone(&flag));
        let sender = sender.clone();
        let work = move || {
            let outcome = job();
            if !std::mem::take(&mut *flag.lock()) {
                member.hung.fetch_sub(1, Ordering::SeqCst);
            }
            drop(sender.send((index, outcome)));
        };
        match std::thread::Builder::new().name("volume".to_owned()).spawn(work) {
            Ok(_) => awaited.push(watch),
            Err(cause) => outcomes[index] = Err(VolumeError::System(cause)),
        }
    }
    drop(sender);

    let patience = timing.patience * (1 + (bytes >> 20) as u32);
    let started = Instant::now();
    let mut deadline = started + patience * if need == 0 { 1 } else { LAST_RESORT_PATIENCE };
    let mut succeeded = 0;
    for _ in 0..awaited.len() {
        let Ok((index, outcome)) = receiver.recv_deadline(deadline) else {
            break;
        };
        succeeded += usize::from(outcome.is_ok());
        if outcome.is_ok() && succeeded == need {
            // The stragglers' time starts once enough have answered, so that none is left behind when all are slow.
            deadline = Instant::now() + patience.max(started.elapsed());
        }
        outcomes[index] = outcome;
    }
    for (member, flag) in awaited {
        let mut is_running = flag.lock();
        if std::mem::take(&mut *is_running) {
            member.hung.fetch_add(1, Ordering::SeqCst);
        }
    }
    outcomes
}
