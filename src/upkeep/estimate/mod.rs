//! What a new store would take for some files, found by writing them to one that is then thrown away.
//!
//! A delta needs its base read back, so that store has to be somewhere: in nameless temporary files. If those reach
//! their share of the disk, the store is measured and another takes the rest.

mod copy;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::Serialize;

use self::copy::Copier;
use super::stats::{self, Overhead, Saved, Stats};
use super::{Progress, Watch, summarise};
use crate::crypto::Unlocked;
use crate::error::{Doing, Error, Result};
use crate::meta::Settings;
use crate::pack::Access;
use crate::store::{Options, Store};
use crate::volume::Connector;
use crate::volume::local::NamelessDisk;

/// As often as a mount commits, since each commit takes some space.
const COMMIT_EVERY: Duration = Duration::from_secs(2);
/// The temporary files are measured after this much data.
const MEASURE_EVERY_BYTES: u64 = 64 << 20;

pub struct Plan {
    pub paths: Vec<PathBuf>,
    pub settings: Settings,
    /// For an encrypted store, keys that nobody keeps.
    pub keys: Option<Unlocked>,
    /// For a store on volumes, their code's parity for each byte.
    pub erasure_overhead: f64,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Estimate {
    pub files: u64,
    pub logical_bytes: u128,
    pub stored_bytes: u64,
    pub saved: Saved,
    pub overhead: Overhead,
    pub incompressible_bytes: u64,
    /// How many stores it took. They share no data, so with several one real store may be smaller.
    pub parts: u64,
    /// The files and folders that could not be read in full.
    pub unreadable: u64,
}

/// The store that is being written to.
struct Part {
    store: Store,
    disk: Arc<NamelessDisk>,
    committed: Instant,
    unmeasured_bytes: u64,
}

pub fn estimate(plan: &Plan, total_bytes: u64, watch: Watch<'_>) -> Result<Estimate> {
    let folder = NamelessDisk::folder();
    run(plan, &folder, total_bytes, watch).map_err(|error| match error {
        Error::Full => Error::Failed(format!(
            "{} has too little room for the temporary files; set TMPDIR to a folder on another disk",
            folder.display()
        )),
        error => error,
    })
}

fn run(plan: &Plan, folder: &Path, total: u64, watch: Watch<'_>) -> Result<Estimate> {
    let mut estimate = Estimate::default();
    let mut copier = Copier::new(&plan.paths);
    let mut progress = Progress { done: 0, total };
    let mut has_more = true;
    while has_more {
        let mut part = Part::new(plan, folder)?;
        has_more = loop {
            let Some(bytes) = copier.step(&part.store.fs)? else { break false };
            progress.done += bytes;
            watch(progress)?;
            if part.is_filled_after(bytes)? {
                break true;
            }
        };
        estimate.add(&part.close()?, plan.erasure_overhead);
        copier.begin_anew();
    }
    Ok(Estimate { files: copier.files, unreadable: copier.unreadable, ..estimate })
}

impl Part {
    fn new(plan: &Plan, folder: &Path) -> Result<Self> {
        let disk = NamelessDisk::new(folder.to_owned());
        let disk =
            Arc::new(disk.doing("make temporary files in", format!("{} (TMPDIR names another)", folder.display()))?);
        Store::create(disk.clone(), plan.settings.clone(), (0, 0), plan.keys.as_ref())?;
        let store =
            Store::open(disk.clone(), Options::new(Access::ReadWrite), plan.keys.as_ref(), &Connector::default())?;
        Ok(Self { store, disk, committed: Instant::now(), unmeasured_bytes: 0 })
    }

    fn is_filled_after(&mut self, bytes: u64) -> Result<bool> {
        self.unmeasured_bytes += bytes;
        if self.committed.elapsed() > COMMIT_EVERY {
            self.store.fs.make_durable()?;
            summarise::add_missing(&self.store, &mut || Ok(()))?;
            self.committed = Instant::now();
        } else if self.unmeasured_bytes < MEASURE_EVERY_BYTES {
            return Ok(false);
        }
        self.unmeasured_bytes = 0;
        Ok(self.disk.is_filled())
    }

    fn close(self) -> Result<Stats> {
        // Closing gives the spares only some time, as a mount makes them as it goes.
        self.store.fs.commit()?;
        self.store.update_spares(&mut || Ok(()))?;
        super::close(&self.store)?;
        stats::stats(&self.store)
    }
}

impl Estimate {
    fn add(&mut self, part: &Stats, erasure_overhead: f64) {
        // The index stays in the store's folder, and is about half of the metadata.
        let erasure = ((part.stored_bytes - part.overhead.metadata / 2) as f64 * erasure_overhead) as u64;
        self.parts += 1;
        self.logical_bytes += part.logical_bytes;
        self.stored_bytes += part.stored_bytes + erasure;
        self.incompressible_bytes += part.incompressible_bytes;
        self.saved.holes += part.saved.holes;
        self.saved.duplicates += part.saved.duplicates;
        self.saved.deltas += part.saved.deltas;
        self.saved.compression += part.saved.compression;
        self.overhead.parity += part.overhead.parity + erasure;
        self.overhead.metadata += part.overhead.metadata;
        self.overhead.reclaimable += part.overhead.reclaimable;
    }
}
