mod bill;
mod compacting;
mod damage;
mod encryption;
mod moving;
mod proof;
mod random;
mod recovery;
mod restoring;
mod scale;
mod space;
mod stalls;

use std::sync::Arc;

use super::disk::{Crash, SimDisk};
use super::trial::{self, SMALL_DISK_BYTES, Trial};
use crate::error::Result;
use crate::fs::{Node, Privileges, Removal};
use crate::pack::Access;
use crate::replication::{IfAbsent, MirrorPlan, Mirrored};
use crate::store::{Options, Store};
use crate::testing::fixture::{self, FILE};
use crate::testing::seeded::Rng;
use crate::upkeep::reclaim::{self, Effort};
use crate::upkeep::{self, scrub::Report};
use crate::volume::{Connector, Scheme};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

fn noise(seed: u64, len: usize) -> Vec<u8> {
    Rng::new(seed).bytes(len)
}

/// The same bytes, with a bit flipped in one of `every`.
fn near_copy(bytes: &[u8], every: usize) -> Vec<u8> {
    let mut copy = bytes.to_vec();
    copy.iter_mut().step_by(every).for_each(|byte| *byte ^= 1);
    copy
}

/// A store on a simulated disk, with its files in the root.
struct Rig {
    disk: SimDisk,
    store: Store,
}

impl Rig {
    fn new() -> Self {
        Self::sized(SMALL_DISK_BYTES)
    }

    fn sized(bytes: u64) -> Self {
        let disk = SimDisk::new(0, bytes);
        fixture::create(&disk, None).unwrap();
        Self::on(disk)
    }

    fn on(disk: SimDisk) -> Self {
        Self { store: fixture::open(&disk, Access::ReadWrite, MIB).unwrap(), disk }
    }

    fn open(disk: &SimDisk, options: Options, connector: &Connector) -> Self {
        Self { store: Store::open(Arc::new(disk.clone()), options, None, connector).unwrap(), disk: disk.clone() }
    }

    /// Takes the open store of a trial.
    fn out_of(trial: &mut Trial) -> Self {
        Self { disk: trial.disk.clone(), store: Arc::into_inner(trial.store.take().unwrap()).unwrap() }
    }

    fn close(self) -> SimDisk {
        upkeep::close(&self.store).unwrap_or_else(|error| panic!("{error}: {:?}", self.disk.files()));
        self.disk
    }

    fn reopen(self) -> Self {
        Self::on(self.close())
    }

    fn crash(self, crash: Crash) -> SimDisk {
        let Self { disk, store } = self;
        disk.crash_after(0);
        drop(store);
        disk.restart(crash);
        disk
    }

    fn node(&self, name: &str) -> Result<Node> {
        self.store.fs.resolve(name.as_bytes()).map(|attr| attr.node)
    }

    /// Makes the file if it is missing, and writes from its start.
    fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let create = |_| self.store.fs.create(Node::ROOT, Some(name.as_bytes()), &FILE).map(|attr| attr.node);
        let node = self.node(name).or_else(create)?;
        let mut parts = bytes.chunks(128 * KIB).zip((0..).step_by(128 * KIB));
        parts.try_for_each(|(part, offset)| self.store.fs.write(node, offset, part, Privileges::Keep))
    }

    fn save(&self, name: &str, bytes: &[u8]) {
        self.write(name, bytes).and_then(|()| self.store.fs.commit()).unwrap();
    }

    /// Saves a file, and finishes its pack.
    fn save_apart(&self, name: &str, bytes: &[u8]) {
        self.save(name, bytes);
        self.store.packer().finish_open().unwrap();
    }

    fn read(&self, name: &str) -> Result<Vec<u8>> {
        Ok(self.store.fs.read(self.node(name)?, 0, usize::MAX)?.concat())
    }

    #[track_caller]
    fn assert_holds(&self, name: &str, bytes: &[u8]) {
        assert!(self.read(name).unwrap() == bytes, "{name} has wrong bytes");
    }

    fn remove(&self, name: &str) {
        let node = self.node(name).unwrap();
        self.store.fs.remove(Node::ROOT, name.as_bytes(), Removal::Unlink).unwrap();
        self.store.fs.forget(node);
    }

    fn reclaim(&self) -> Result<()> {
        reclaim::reclaim(&self.store, Effort::Full, &mut |_| Ok(())).map(drop)
    }

    fn mirror(&self, scheme: &Scheme, connector: &Connector) -> Result<Mirrored> {
        upkeep::mirror::run(&self.store, &MirrorPlan::new(scheme.clone(), IfAbsent::Create), connector, &mut |_| Ok(()))
    }

    fn scrub(&self) -> Report {
        trial::scrub(&self.store).unwrap_or_else(|error| panic!("{error}: {:?}", self.disk.files()))
    }

    #[track_caller]
    fn assert_clean(&self) {
        let report = self.scrub();
        assert!(report.damaged.is_empty() && report.lost_files.is_empty(), "{report:?}");
    }
}

/// Takes a file and its parity away, and returns what puts them back.
fn take_away(disk: &SimDisk, name: &str) -> impl Fn() + use<> {
    let mut files = disk.contents();
    files.retain(|other, _| other.split('.').next() == name.split('.').next());
    files.keys().for_each(|name| disk.lose(name));
    let disk = disk.clone();
    move || files.iter().for_each(|(name, bytes)| disk.plant(name, bytes))
}

/// The names that end so, in order.
fn files_ending(disk: &SimDisk, suffix: &str) -> Vec<String> {
    disk.files().into_iter().map(|(name, _)| name).filter(|name| name.ends_with(suffix)).collect()
}
