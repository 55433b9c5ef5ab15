//! The state of a store's volumes, as commands show it. A volume that hangs delays a report only for a bounded time.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use crossbeam::channel;
use serde::{Deserialize, Serialize};

use super::Replication;
use crate::codes::erasure::Code;
use crate::error::{Doing, Result};
use crate::pack::PackStore;
use crate::size;
use crate::volume::Stripe;
use crate::volume::stripe::{State, VolumeStatus};

/// After this long a report goes by the last listing, and leaves the new one to finish by itself.
const LISTING_PATIENCE: Duration = Duration::from_secs(5);

/// How a stripe is made.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Description {
    pub code: Code,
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
            let Description { count, tolerate, .. } = self.description;
            concerns.push(format!(
                "degraded: {away} of the {count} volumes are out, and {tolerate} may be (bring them back, or run \
                 `mendfs volume replace`)"
            ));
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

fn absence(volume: &VolumeStatus) -> Option<String> {
    Some(format!("{} is {}: {}", volume.name(), volume.state, volume.reason.as_ref()?))
}

impl Replication {
    /// Sees what the volumes hold now, unless a round or a scrub is changing that. A reader keeps to the
    /// files of its journal.
    fn look_at_volumes(&self) -> Result<()> {
        let remote = self.require_remote()?;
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

    pub fn list_volumes(self: &Arc<Self>) -> Result<Option<Report>> {
        self.require_remote().and_then(|_| self.report())
    }
}
