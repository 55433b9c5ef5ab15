//! A store on a simulated disk beside its model, and the states that a crash may leave it in.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::num::NonZeroU16;
use std::sync::Arc;

use super::disk::SimDisk;
use super::encryption::{self, Secrecy, new_keys};
use super::model::{Listing, Model, Thing, lost_files, observe};
use super::volumes::Volumes;
use crate::crypto::{KeyFile, Unlocked};
use crate::error::{Error, Result};
use crate::fs::Node;
use crate::meta::{InodeId, Settings, SpareEvery};
use crate::pack::{Access, StoreId};
use crate::reduce::compress::Compression;
use crate::store::{Attaching, Options, Store};
use crate::testing::seeded::Rng;
use crate::upkeep::scrub::{self, Plan, Report};
use crate::volume::local::Disk;
use crate::volume::{Address, Connector};

/// Makes packs as small as they get, so that a little data fills several.
pub const SMALL_DISK_BYTES: u64 = 16 << 20;

/// A busy machine must not make a volume look slow, or a seed would not repeat itself.
const PATIENCE: std::time::Duration = std::time::Duration::from_secs(600);

/// How much of the story a failure tells.
const TOLD_EVENTS: usize = 60;

pub struct Trial {
    pub rng: Rng,
    pub disk: SimDisk,
    /// `None` while it is closed.
    pub store: Option<Arc<Store>>,
    pub model: Model,
    /// Every state since the last commit that succeeded.
    pub history: Vec<Model>,
    pub(super) volumes: Option<Volumes>,
    pub(super) secrecy: Secrecy,
    /// The keys that the store has, or is going to get.
    pub keys: Option<Unlocked>,
    /// With volumes, the states from the last sync up to the history.
    pub(super) unsent: Vec<Model>,
    /// Whether a volume may have missed writes since the last scrub, because a call failed.
    pub(super) may_lag: bool,
    pub(super) open_files: BTreeSet<InodeId>,
    /// What was written lately, to be written again whole or changed.
    pub(super) recent: Vec<Vec<u8>>,
    /// The disk's count of failures when it was last known to be well.
    pub(super) old_failures: u64,
    /// Set while the operator has taken something away, so that any call may fail.
    pub(super) is_disturbed: bool,
    cache_bytes: usize,
    pub(super) seed: u64,
    story: Vec<String>,
}

pub fn scrub(store: &Store) -> Result<Report> {
    scrub::scrub(store, Plan::default(), &mut |_| Ok(()))
}

pub fn dry_scrub(store: &Store) -> Result<Report> {
    scrub::scrub(store, Plan { is_dry: true, ..Plan::default() }, &mut |_| Ok(()))
}

/// Lets so many steps go on, and stops the work at the next.
pub fn stop_after(steps: usize) -> impl FnMut() -> Result<()> {
    let mut left = 0..steps;
    move || left.next().map(drop).ok_or(Error::Stopped)
}

/// Three seeds in seven have spares from their first pack on, and one has none.
fn spare_every(seed: u64) -> SpareEvery {
    match [0, 0, 2, 0, 4, 32, 1][seed as usize % 7] {
        1 => SpareEvery::Off,
        count => NonZeroU16::new(count).map_or(SpareEvery::Auto, SpareEvery::Packs),
    }
}

impl Trial {
    /// An empty store, open, with settings chosen by the seed.
    pub fn in_folder(seed: u64, secrecy: Secrecy) -> Self {
        Self::new(seed, None, secrecy)
    }

    /// As [`Trial::in_folder`], on volumes that the seed chooses.
    pub fn on_volumes(seed: u64, secrecy: Secrecy) -> Self {
        Self::new(seed, Some(Volumes::choose(&mut Rng::new(!seed))), secrecy)
    }

    /// A store of any kind. Every fourth seed's is on volumes.
    pub fn of(seed: u64) -> Self {
        let start = if seed % 4 == 3 { Self::on_volumes } else { Self::in_folder };
        start(seed, Secrecy::of(seed))
    }

    fn new(seed: u64, volumes: Option<Volumes>, secrecy: Secrecy) -> Self {
        let mut rng = Rng::new(seed);
        let settings = Settings {
            compress: [Compression::DEFAULT, Compression::Lz4, Compression::None][rng.below(3)],
            chunk_size: 4 << (10 + rng.below(3)),
            delta: !rng.one_in(8),
            spare_every: spare_every(seed),
            ..Settings::default()
        };
        let disk = SimDisk::new(seed, SMALL_DISK_BYTES);
        let keys = (secrecy == Secrecy::Encrypted).then(|| new_keys(seed, StoreId::random().expect("it can"), false));
        Store::create(Arc::new(disk.clone()), settings, (0, 0), keys.as_ref()).expect("a disk without faults");
        if let Some(volumes) = &volumes {
            Store::spread(Arc::new(disk.clone()), &volumes.scheme, keys.as_ref(), &volumes.connector_from(&disk))
                .expect("no faults");
        }
        let mut trial = Self { volumes, secrecy, keys, ..Self::around(disk, seed) };
        let store = Arc::new(trial.must(trial.open(Access::ReadWrite)));
        trial.model.names.insert(String::new(), InodeId::ROOT);
        trial.model.things.insert(InodeId::ROOT, trial.must(Thing::read(&store.fs, Node::ROOT)));
        if secrecy == Secrecy::Converted {
            trial.keys = Some(new_keys(seed, store.meta().store_id(), true));
        }
        trial.store = Some(store);
        trial.committed();
        trial
    }

    fn around(disk: SimDisk, seed: u64) -> Self {
        let mut rng = Rng::new(seed.rotate_left(32));
        Self {
            // With next to no cache, every read goes to the disk and the index spills before it is saved.
            cache_bytes: if rng.one_in(2) { 128 << 10 } else { 32 << 20 },
            rng,
            disk,
            store: None,
            model: Model::default(),
            history: Vec::new(),
            volumes: None,
            secrecy: Secrecy::Plain,
            keys: None,
            unsent: Vec::new(),
            may_lag: false,
            open_files: BTreeSet::new(),
            recent: Vec::new(),
            old_failures: 0,
            is_disturbed: false,
            seed,
            story: Vec::new(),
        }
    }

    /// Another trial, closed, on a copy of the disk.
    pub fn fork(&self, seed: u64) -> Self {
        Self {
            model: self.model.clone(),
            history: self.history.clone(),
            volumes: self.volumes.clone(),
            secrecy: self.secrecy,
            keys: self.keys.clone(),
            ..Self::around(self.disk.copy(seed), seed)
        }
    }

    pub(super) fn connector(&self) -> Connector {
        self.volumes.as_ref().map(|volumes| volumes.connector_from(&self.disk)).unwrap_or_default()
    }

    pub fn open(&self, access: Access) -> Result<Store> {
        let options = Options { cache_bytes: self.cache_bytes, base_patience: PATIENCE, ..Options::new(access) };
        let summarised_from = if self.seed % 5 < 3 { 1 } else { options.summarised_from };
        encryption::open(&self.disk, Options { summarised_from, ..options }, self.keys.as_ref(), &self.connector())
    }

    pub fn store(&self) -> Arc<Store> {
        self.store.clone().expect("the store is open")
    }

    /// Lets go of the store, without closing it.
    pub fn abandon(&mut self) {
        self.store = None;
        self.open_files = BTreeSet::new();
    }

    pub fn tell(&mut self, event: String) {
        log::info!("{event}");
        self.story.push(event);
    }

    pub fn fail(&self, why: impl Display) -> ! {
        let told = &self.story[self.story.len().saturating_sub(TOLD_EVENTS)..];
        panic!("seed {}: {why}\nafter: {}\nfiles: {:?}", self.seed, told.join("\n  "), self.disk.files())
    }

    pub fn must<T>(&self, outcome: Result<T>) -> T {
        outcome.unwrap_or_else(|error| self.fail(error))
    }

    pub fn is_troubled(&self) -> bool {
        self.is_disturbed || self.disk.has_crashed() || self.disk.failures() > self.old_failures
    }

    /// `None` for an error that the disk gave cause for. Any other ends the trial.
    pub fn excuse<T>(&mut self, outcome: Result<T>) -> Option<T> {
        let is_short = || self.disk.space().is_ok_and(|space| space.free < space.total / 2);
        match outcome {
            Ok(value) => return Some(value),
            Err(Error::Full) if is_short() => self.tell("  no space".to_owned()),
            Err(error) if self.is_troubled() => self.tell(format!("  failed: {error}")),
            Err(error) => self.fail(error),
        }
        None
    }

    /// Makes `next` the current state.
    pub(super) fn advance(&mut self, next: Model) {
        self.history.push(next.clone());
        self.model = next;
    }

    /// Says that the current state is durable.
    pub fn committed(&mut self) {
        let earlier = std::mem::replace(&mut self.history, vec![self.model.clone()]);
        self.unsent.extend(earlier.into_iter().filter(|_| self.volumes.is_some()));
    }

    /// The newest state of the history that a store is in.
    pub fn recognise(&self, seen: &Listing) -> Model {
        self.recognise_among(&self.history, seen)
    }

    pub(super) fn recognise_among(&self, states: &[Model], seen: &Listing) -> Model {
        let found = states.iter().rfind(|state| state.difference(seen).is_none());
        found.cloned().unwrap_or_else(|| {
            let all: BTreeSet<String> = states.iter().filter_map(|state| state.difference(seen)).collect();
            self.fail(format!("the store is in none of the {} states that it may be in: {all:#?}", states.len()))
        })
    }

    /// Reads everything, of which nothing may be lost.
    pub fn read_all(&self, store: &Store) -> Listing {
        let seen = self.must(observe(&store.fs));
        match lost_files(&seen)[..] {
            [] => seen,
            ref lost => self.fail(format!("{lost:?} cannot be read")),
        }
    }

    /// Requires the open store to be exactly the model.
    pub fn check(&self) {
        if let Some(why) = self.model.difference(&self.read_all(&self.store())) {
            self.fail(why);
        }
    }

    /// Requires that a scrub has found nothing wrong.
    pub fn require_clean(&self, scrubbed: Result<Report>) {
        let report = self.must(scrubbed);
        if !(report.is_complete && report.damaged.is_empty() && report.lost_files.is_empty()) {
            self.fail(format!("a scrub is not clean: {report:?}"));
        }
    }

    /// Requires the volumes alone to give another machine a state from the last sync on. Unless a
    /// volume has missed a write through a fault, that must hold without as many as may be lost.
    pub fn check_volumes_alone(&mut self) {
        let Some(volumes) = &self.volumes else { return };
        let mut given = volumes.scheme.volumes.clone();
        for _ in 0..volumes.scheme.tolerate.filter(|_| !self.may_lag).unwrap_or(0) {
            given.swap_remove(self.rng.below(given.len()));
        }
        let seen = self.read_attached(&given);
        self.recognise_among(&[&self.unsent[..], &self.history].concat(), &seen);
    }

    /// All that another machine reads from these volumes.
    pub(super) fn read_attached(&mut self, given: &[Address]) -> Listing {
        self.tell(format!("attach {given:?}"));
        let volumes = self.volumes.as_ref().expect("the store is on volumes");
        self.read_all(&self.attach(volumes, given, Access::ReadOnly).0)
    }

    /// Opens on another machine what `given` of these volumes hold. Also says whether that is a mirror.
    pub(super) fn attach(&self, volumes: &Volumes, given: &[Address], access: Access) -> (Store, bool) {
        let disk = SimDisk::new(0, SMALL_DISK_BYTES);
        let connector = volumes.connector_from(&disk);
        let keys = self.keys.as_ref();
        let unlock = |copies: Option<&[KeyFile]>| {
            copies.zip(keys).map(|(all, known)| encryption::unlock(all, known)).transpose()
        };
        let is_mirror =
            self.must(Store::attach(Arc::new(disk.clone()), given, Attaching::Plainly, &unlock, &connector));
        (self.must(encryption::open(&disk, Options::new(access), keys, &connector)), is_mirror)
    }
}
