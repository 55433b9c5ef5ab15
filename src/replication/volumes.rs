//! Looking after a store's volumes: their state, their part of a scrub, and replacing one.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use crossbeam::channel;
use serde::{Deserialize, Serialize};

use super::Replication;
use crate::error::{Doing, Error, Result};
use crate::pack::{FileId, KeyFiles, PackId, PackStore, Remote, SegmentId};
use crate::progress::{GoOn, Progress, Watch};
use crate::size;
use crate::volume::stripe::label::Label;
use crate::volume::stripe::{self, Replaced, State, VolumeStatus};
use crate::volume::{Address, Connector, Expect, Stripe, VolumeError};

/// After this long a report goes by the last listing, and leaves the new one to finish by itself.
const LISTING_PATIENCE: Duration = Duration::from_secs(5);

/// How a stripe is made.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Description {
    pub code: crate::codes::erasure::Code,
    pub count: usize,
    pub tolerate: usize,
    /// Parity bytes for each byte of data.
    pub overhead: f64,
}

impl Description {
    pub fn of(stripe: &Stripe) -> Self {
        let layout = stripe.layout();
        Self { code: layout.code(), count: layout.volumes, tolerate: layout.tolerate, overhead: stripe.overhead() }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    #[serde(flatten)]
    pub description: Description,
    pub volumes: Vec<VolumeLine>,
    /// Files of which a volume that is online lacks its part.
    pub lagging_files: usize,
    /// The volumes that are known to lack those parts.
    #[serde(default)]
    pub lagging_volumes: Vec<String>,
    /// The bytes that only the store's folder has so far.
    pub unsent_bytes: u64,
    /// Why changes are not reaching the volumes, if they are not.
    pub trouble: Option<String>,
    /// Only there while the volumes are being changed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub moving: Option<Moving>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct VolumeLine {
    #[serde(flatten)]
    pub status: VolumeStatus,
    /// Of its filesystem. `None` for a bucket, and for a volume that is not online.
    pub size_bytes: Option<u64>,
    pub free_bytes: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Moving {
    /// What is still in the store's folder, or on the earlier volumes.
    pub unmoved_bytes: u64,
    /// The earlier volumes, and how many of those may be lost.
    pub from: Vec<VolumeLine>,
    pub tolerate: usize,
}

fn lines(stripe: &Stripe) -> Vec<VolumeLine> {
    let spaces = BTreeMap::from_iter(stripe.spaces());
    let line = |status: VolumeStatus| {
        let space = status.address.as_ref().and_then(|address| spaces.get(address));
        VolumeLine { size_bytes: space.map(|it| it.total), free_bytes: space.map(|it| it.free), status }
    };
    stripe.status().into_iter().map(line).collect()
}

impl Report {
    /// The volumes as they were last seen. `None` for a plain store.
    pub fn of(pack_store: &PackStore, trouble: Option<String>) -> Result<Option<Self>> {
        let Some(remote) = pack_store.remote() else { return Ok(None) };
        let unsent_bytes = pack_store.unsent_bytes()?;
        let former = remote.former_stripe();
        let is_converting = !remote.has_journal();
        let moving = remote.is_moving().then(|| Moving {
            unmoved_bytes: if is_converting { unsent_bytes } else { remote.unmoved_bytes() },
            from: former.as_deref().map(lines).unwrap_or_default(),
            tolerate: former.map_or(0, |former| former.layout().tolerate),
        });
        let is_stranded = !pack_store.is_writable() && unsent_bytes > 0 && !is_converting;
        let stranded = || is_stranded.then(|| "they wait in the store's folder; run `mendfs sync`".to_owned());
        let volumes = lines(&remote.stripe);
        let lagging = remote.lagging();
        let lacking = remote.lacking(&lagging);
        let lags = |line: &&VolumeLine| line.status.position.is_some_and(|position| lacking >> position & 1 == 1);
        Ok(Some(Self {
            description: Description::of(&remote.stripe),
            lagging_volumes: volumes.iter().filter(lags).map(|line| line.status.name()).collect(),
            volumes,
            lagging_files: lagging.len(),
            unsent_bytes,
            trouble: trouble.or_else(stranded),
            moving,
        }))
    }

    /// Whether more volumes are out than may be, so that what they hold cannot be read.
    pub fn are_too_few(&self) -> bool {
        let out = |volumes: &[VolumeLine]| volumes.iter().filter(|it| it.status.state != State::Online).count();
        out(&self.volumes) > self.description.tolerate
            || self.moving.as_ref().is_some_and(|moving| out(&moving.from) > moving.tolerate)
    }

    /// What a person should look at, and what to do.
    pub fn concerns(&self) -> Vec<String> {
        let mut concerns: Vec<String> = self.volumes.iter().filter_map(|it| absence(&it.status)).collect();
        if !concerns.is_empty() {
            let away = concerns.len();
            let tolerate = self.description.tolerate;
            concerns.push(format!("degraded: {away} of the {} volumes are out, and {tolerate} may be (bring them back, or run `mendfs volume replace`)", self.description.count));
        }
        if let Some(Moving { unmoved_bytes, .. }) = self.moving {
            concerns.push(format!(
                "the volumes are being changed, with {} to move (a mount goes on with that, and so does the same command)",
                size::bytes(unmoved_bytes)
            ));
        }
        if self.lagging_files > 0 {
            let which = match &self.lagging_volumes[..] {
                [] => "a volume is".to_owned(),
                [name] => format!("the volume {name} is"),
                names => format!("the volumes {} are", names.join(", ")),
            };
            concerns.push(format!("{which} lagging by {} files (run `mendfs scrub`)", self.lagging_files));
        }
        concerns.extend(self.trouble.iter().map(|why| {
            format!("changes are not reaching the volumes: {why}; {} wait", size::bytes(self.unsent_bytes))
        }));
        concerns
    }
}

/// An outcome, and what is to be said of the store's volumes beside it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Warned<T> {
    #[serde(flatten)]
    pub outcome: T,
    #[serde(default)]
    pub warnings: Vec<String>,
}

/// What is said when a volume has been adopted, and too few are found yet to use the store.
pub const MORE_HAVE_MOVED: &str = "the store needs more of its volumes; replace the others that have moved";

pub fn no_volumes() -> Error {
    Error::Failed("this store has no volumes; `mendfs volume add` moves it onto some".to_owned())
}

fn absence(volume: &VolumeStatus) -> Option<String> {
    Some(format!("{} is {}: {}", volume.name(), volume.state, volume.reason.as_ref()?))
}

/// The start of a scrub: the labels, the manifest, the key files, and the files that a volume missed while it was away.
pub fn check_volumes(
    pack_store: &PackStore,
    key_files: Option<&KeyFiles>,
    repair: bool,
    go_on: GoOn<'_>,
) -> Result<()> {
    let Some(remote) = pack_store.remote() else { return Ok(()) };
    let labels = remote.stripe.check_labels(repair);
    pack_store.findings.note_checked("label", &labels);
    remote.relist()?;
    for name in remote.lagging().into_iter().chain([remote.manifest_name()]) {
        go_on()?;
        pack_store.check_fragments(&name, repair)?;
    }
    key_files.map_or(Ok(()), |key_files| key_files.check_on_volumes(repair))
}

/// The end of a scrub: a volume that is out counts as damage that remains.
pub fn absent_volumes(pack_store: &PackStore) -> impl Iterator<Item = String> {
    pack_store.remote().into_iter().flat_map(|remote| remote.stripe.absent()).map(|volume| volume.name())
}

impl Replication {
    /// Adds a warning for each volume on which deleting frees nothing.
    pub fn warn_of_versions<T>(&self, outcome: Result<T>) -> Result<Warned<T>> {
        let outcome = outcome?;
        let warnings = self.pack_store().remote().into_iter().flat_map(|remote| remote.stripe.versioning_warnings());
        Ok(Warned { outcome, warnings: warnings.map(|warning| format!("warning: {warning}")).collect() })
    }

    /// Sees what the volumes hold now, unless a round or a scrub is changing that. A reader keeps to the
    /// files of its journal.
    fn look_at_volumes(&self) -> Result<()> {
        let remote = self.remote()?;
        match self.round.try_lock().zip(self.files().try_lock_moving()).filter(|_| self.is_writable()) {
            Some(_alone) => remote.relist(),
            None => remote.notice_volumes(),
        }
    }

    /// Probes every volume and reports on their state. `None` for a plain store.
    pub fn report(self: &Arc<Self>) -> Result<Option<Report>> {
        let Some(remote) = self.pack_store().remote() else { return Ok(None) };
        remote.stripe.probe();
        remote.former_stripe().inspect(|former| former.probe());
        // List the files only if enough volumes are online, as a listing waits long for those that it cannot do
        // without. If too few answer, their states tell the user so.
        if remote.stripe.online().len() >= remote.stripe.layout().needed() {
            let (done, looked) = channel::bounded(1);
            let replication = Arc::clone(self);
            let look = move || {
                let outcome = replication.look_at_volumes();
                drop(replication);
                drop(done.send(outcome));
            };
            thread::Builder::new().name("listing".to_owned()).spawn(look).doing("start", "a thread")?;
            drop(looked.recv_timeout(LISTING_PATIENCE));
        }
        let trouble = self.shipping.lock().trouble.clone();
        Report::of(self.pack_store(), trouble)
    }

    fn remote(&self) -> Result<&Remote> {
        let remote = self.pack_store().remote().map(|remote| &**remote);
        remote.ok_or_else(no_volumes)
    }

    pub fn list_volumes(self: &Arc<Self>) -> Result<Option<Report>> {
        self.remote().and_then(|_| self.report())
    }

    /// Fails unless every volume answers now, and has all that it should.
    pub fn require_all_volumes(&self) -> Result<()> {
        if self.is_moving() {
            let why = "the store's volumes are being changed; let that end, and run the command again";
            return Err(Error::InUse(why.to_owned()));
        }
        self.pack_store().remote().inspect(|remote| remote.stripe.probe());
        absent_volumes(self.pack_store()).next().map_or(Ok(()), |volume| {
            Err(Error::Failed(format!("{volume} is away; bring it back or replace it, and run the command again")))
        })
    }

    /// Removes the parts of packs and segments that earlier writers were sending when they crashed.
    pub fn remove_old_drafts(&self) -> Result<()> {
        let Some(remote) = self.pack_store().remote() else { return Ok(()) };
        Ok([PackId::FOLDER, SegmentId::FOLDER]
            .iter()
            .try_for_each(|folder| remote.stripe.remove_others_drafts(folder))?)
    }

    pub fn replace_volume(
        &self,
        old: &Address,
        new: &Address,
        connector: &Connector,
        watch: Watch<'_>,
    ) -> Result<Warned<Replaced>> {
        let remote = self.remote()?;
        self.pack_store().require_writable()?;
        let connector =
            &connector.in_slot(self.control.identity().volumes.map(|it| it.current.slot).unwrap_or_default());
        if !matches!(Label::read(&*connector.connect(new)), Ok(Some(_))) {
            connector.require_mounted(new, Expect::KnownAndListed)?;
        }
        let mut failure = None;
        let replaced = remote.stripe.replace(old, connector.place(new), &mut |stripe::Progress { done, total }| {
            failure = watch(Progress { done, total }).and_then(|()| remote.keep_lease()).err();
            if failure.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
        let replaced = failure.map_or(replaced.map_err(Error::from), Err)?;
        self.control.note_volumes(&remote.stripe, new)?;
        match remote.relist() {
            Err(Error::Volumes(VolumeError::TooFew { .. })) if replaced.adopted => {
                Ok(Warned { outcome: replaced, warnings: vec![MORE_HAVE_MOVED.to_owned()] })
            }
            listed => self.warn_of_versions(listed.map(|()| replaced)),
        }
    }
}
