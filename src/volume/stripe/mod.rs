//! Files spread over N volumes, of which any M may be lost. `docs/format-volumes.md` has the bytes
//! and the arguments.
//!
//! A read returns checked bytes of one version, or says which are in doubt. A put that succeeded is
//! on at least N - M volumes. Nothing is written where the right label is not.

mod check;
pub mod fragment;
pub mod label;
pub mod lease;
mod list;
mod member;
mod members;
mod read;
pub mod record;
mod replace;
pub mod sets;
mod setup;
#[cfg(test)]
mod tests;
pub mod version;
mod write;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use hashlink::LruCache;
use parking_lot::{Mutex, RwLock};

use self::fragment::Cut;
use self::lease::Tenure;
pub use self::member::{Connected, State, Timing, VolumeStatus};
use self::member::{Member, OnlineMember, run_all};
use self::members::Members;
pub use self::version::Presence;
use self::version::Version;
pub use self::{
    check::Checked,
    lease::Claimant,
    list::ListedFile,
    replace::{Progress, Replaced},
    setup::{Warning, refuse_overlap, refuse_unless_empty},
};
use super::local::Space;
use super::object::check_name;
use super::{Address, Site, Slot, Volume, VolumeError, VolumeSet};
use crate::codes::erasure::{Codec, Layout};

const CACHED_VERSIONS: usize = 1 << 16;
const NAME_LOCKS: usize = 64;
/// Leaves room for the version in the 255 bytes that a folder allows a name.
const MAX_NAME_BYTES: usize = 180;

pub struct Stripe {
    members: Arc<Members>,
    codec: Codec,
    /// Spares a read the listing that finds a file's version.
    current: Mutex<LruCache<String, Version>>,
    damaged: Mutex<BTreeSet<String>>,
    /// Writers share this lock, and swapping a volume takes it alone.
    gate: RwLock<()>,
    /// Writers of one name take turns.
    name_locks: [Mutex<()>; NAME_LOCKS],
    tenure: Mutex<Tenure>,
    replacing: Mutex<()>,
}

impl Stripe {
    fn new(members: Members) -> Result<Self, VolumeError> {
        Ok(Self {
            codec: Codec::new(members.label.layout)?,
            members: Arc::new(members),
            current: Mutex::new(LruCache::new(CACHED_VERSIONS)),
            damaged: Mutex::default(),
            gate: RwLock::default(),
            name_locks: std::array::from_fn(|_| Mutex::default()),
            tenure: Mutex::default(),
            replacing: Mutex::default(),
        })
    }

    pub fn store_id(&self) -> [u8; 16] {
        self.members.label.store
    }

    /// Differs between a store's volumes and those of each mirror.
    pub fn set_id(&self) -> [u8; 16] {
        self.members.label.set
    }

    /// What it takes to find these volumes again, if they were opened in `slot`.
    pub fn as_set(&self, slot: Slot) -> VolumeSet {
        VolumeSet { addresses: self.addresses(), set: format!("{:032x}", u128::from_be_bytes(self.set_id())), slot }
    }

    pub fn layout(&self) -> Layout {
        self.codec.layout
    }

    /// Parity bytes for each byte of data.
    pub fn overhead(&self) -> f64 {
        self.codec.overhead()
    }

    /// The volumes that were given, with replacements in the place of what they replaced.
    pub fn addresses(&self) -> Vec<Address> {
        self.members.all().iter().map(|member| member.address.clone()).collect()
    }

    /// As [`Stripe::addresses`], each with its connection.
    pub fn volumes(&self) -> Vec<Connected> {
        self.members.all().iter().map(|member| (member.address.clone(), Arc::clone(&member.volume))).collect()
    }

    /// One line for each of the N volumes, as last seen. It touches none of them.
    pub fn status(&self) -> Vec<VolumeStatus> {
        self.members.status()
    }

    /// The volumes that were online when last seen.
    pub fn online(&self) -> Vec<Address> {
        let online = self.status().into_iter().filter(|volume| volume.state == State::Online);
        online.filter_map(|volume| volume.address).collect()
    }

    /// The volumes that were not online when last seen, with any that were not given.
    pub fn absent(&self) -> Vec<VolumeStatus> {
        self.status().into_iter().filter(|volume| volume.state != State::Online).collect()
    }

    /// Where the volumes that are online are.
    pub fn sites(&self) -> Vec<(Address, Site)> {
        self.ask_online(|volume| volume.site())
    }

    /// The size and the free space of each volume that is online and has a limit.
    pub fn spaces(&self) -> Vec<(Address, Space)> {
        self.ask_online(|volume| volume.space()).into_iter().filter_map(|(at, space)| Some((at, space?))).collect()
    }

    pub fn timing(&self) -> &Timing {
        &self.members.timing
    }

    /// Asks for something that the stripe can do without, so a volume that is slow to say is only left out.
    fn ask_online<T: Send + 'static>(
        &self,
        ask: impl Fn(&dyn Volume) -> T + Copy + Send + 'static,
    ) -> Vec<(Address, T)> {
        let mut members = self.members.all();
        members.retain(|member| member.online().is_some());
        let job = |member: &Arc<Member>| {
            let volume = Arc::clone(&member.volume);
            (Arc::clone(member), move || Ok(ask(&*volume)))
        };
        let answers = run_all(members.iter().map(job).collect(), 0, 0, &self.members.timing);
        members
            .iter()
            .zip(answers)
            .filter_map(|(member, answer)| Some((member.address.clone(), answer.ok()?)))
            .collect()
    }

    /// Looks at every volume now, so that those that have gone or come back are known.
    pub fn probe(&self) {
        self.members.probe(&self.members.all(), 0);
    }

    /// The size of the files that fit, and that still fit, before the first volume is full.
    pub fn space(&self) -> Option<Space> {
        let measured = self.members.run(&self.members.online(0), 0, 0, |member| Ok(member.volume.space()));
        let least = |a: Space, b: Space| Space { total: a.total.min(b.total), free: a.free.min(b.free) };
        let each = measured.into_iter().filter_map(|(_, space)| space).reduce(least)?;
        let of_files = |bytes: u64| (bytes as f64 * self.layout().volumes as f64 / (1.0 + self.overhead())) as u64;
        Some(Space { total: of_files(each.total), free: of_files(each.free) })
    }

    /// The error for a file that only volumes which are away can complete.
    pub fn out_of_reach(&self, name: &str) -> VolumeError {
        VolumeError::OutOfReach { name: name.to_owned(), gone: self.members.name_the_absent() }
    }

    fn now(&self) -> Duration {
        (self.members.timing.clock)()
    }

    fn cut(&self, name: &str, version: Version) -> Cut<'_> {
        Cut::new(&self.codec, &self.members.label, name, version)
    }
}

fn check_file_name(name: &str) -> Result<(), VolumeError> {
    check_name(name)?;
    if name.len() > MAX_NAME_BYTES || name.contains('@') { Err(VolumeError::BadName(name.to_owned())) } else { Ok(()) }
}

fn mask(online: &[OnlineMember]) -> u64 {
    online.iter().fold(0, |mask, member| mask | 1 << member.position())
}
