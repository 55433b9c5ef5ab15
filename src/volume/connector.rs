//! How volumes are reached: with whose variables, for which store, or in tests through fakes.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::capacity::{self, Capacity};
use super::folder::Folder;
use super::ownership::Privacy;
use super::s3::{Memory, S3};
use super::stripe::label::Label;
use super::stripe::{Connected, Timing, Warning, lease, sets};
use super::{Address, Expect, Mirror, Places, Site, Slot, Stripe, Variables, Volume, VolumeError, VolumeSet, mounts};
use crate::codes::erasure::{Code, Codec, Layout};

/// Where and how a new stripe is made.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Scheme {
    pub volumes: Vec<Address>,
    /// By default 1, or 0 for one volume.
    pub tolerate: Option<usize>,
    pub code: Option<Code>,
}

impl Scheme {
    pub fn tolerance(&self) -> usize {
        self.tolerate.unwrap_or(usize::from(self.volumes.len() > 1))
    }

    pub fn layout(&self) -> Result<Layout, VolumeError> {
        Ok(Layout::choose(self.volumes.len(), self.tolerance(), self.code.unwrap_or_default())?)
    }

    /// The parity that its code adds for each byte. This touches no volume.
    pub fn overhead(&self) -> Result<f64, VolumeError> {
        Ok(Codec::new(self.layout()?)?.overhead())
    }
}

/// A command's part in how volumes are reached.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Caller {
    pub variables: Variables,
    /// Whether a folder may be written to although a disk is missing from above it.
    pub ignores_unmounted: bool,
    /// What the command sees of the folders that it names: each, or the nearest above it that exists, with its id.
    seen: Vec<(PathBuf, (u64, u64))>,
}

impl Caller {
    pub fn this_process() -> Self {
        Self { variables: Variables::of_this_process(), ignores_unmounted: false, seen: Vec::new() }
    }

    /// For work on `addresses`. A daemon may be another user's, so it is lent the keys only if one needs them.
    pub fn naming(addresses: &[Address], ignores_unmounted: bool) -> Self {
        let folders = Vec::from_iter(addresses.iter().filter_map(Address::folder));
        let with_id = |path: &Path| Some((path.to_owned(), mounts::id(path)?));
        let seen = folders.iter().filter_map(|path| path.ancestors().find_map(with_id)).collect();
        let mut variables = Variables::of_this_process();
        if folders.len() == addresses.len() {
            variables.clear();
        }
        Self { variables, ignores_unmounted, seen }
    }

    /// For work in the caller's own process, which needs to lend nothing.
    pub fn with_own_variables(self) -> Self {
        Self { variables: Variables::of_this_process(), ..self }
    }

    /// The same caller at a later time, when it names nothing.
    pub fn later(self) -> Self {
        Self { ignores_unmounted: false, seen: Vec::new(), ..self }
    }

    /// A path that leads this process to another folder, as in another mount namespace.
    pub fn folder_out_of_sight(&self) -> Option<&Path> {
        self.seen.iter().find(|(path, id)| mounts::id(path) != Some(*id)).map(|(path, _)| path.as_path())
    }
}

pub type Connect = dyn Fn(&Address) -> Arc<dyn Volume> + Send + Sync;

#[derive(Clone)]
pub struct Connector {
    pub caller: Caller,
    pub places: Places,
    /// The user and the group of the store.
    pub owner: Option<(u32, u32)>,
    /// The buckets that stay at their remembered server, whichever the variables name.
    pub bound: Vec<Address>,
    /// The buckets for which the variables give other keys or settings than the remembered ones, which work too.
    pub borrowed: Vec<Address>,
    /// Is asked in place of making a new connection: for fakes, and for connections that are open already.
    pub substitute: Option<Arc<Connect>>,
    pub timing: Timing,
    /// Which of a volume's two sets is meant.
    pub slot: Slot,
}

impl Default for Connector {
    fn default() -> Self {
        Caller::this_process().into()
    }
}

impl From<Caller> for Connector {
    fn from(caller: Caller) -> Self {
        Self {
            caller,
            places: Places::default(),
            owner: None,
            bound: Vec::new(),
            borrowed: Vec::new(),
            substitute: None,
            timing: Timing::default(),
            slot: Slot::First,
        }
    }
}

impl Address {
    /// The volume here, for this process and no store in particular.
    pub fn connect(&self) -> Arc<dyn Volume> {
        Connector::default().connect(self)
    }
}

impl Connector {
    /// The volume at `address`, with files that only their owner can read. Nothing is touched until
    /// the first call on it.
    pub fn connect(&self, address: &Address) -> Arc<dyn Volume> {
        self.slot.of(self.connect_with(address, Privacy::Private))
    }

    pub fn in_slot(&self, slot: Slot) -> Self {
        Self { slot, ..self.clone() }
    }

    /// As [`Connector::connect`], for a place that users share: files follow the umask.
    pub fn connect_shared(&self, address: &Address) -> Arc<dyn Volume> {
        let umask = self.places.umasks.get(address).copied().unwrap_or(self.caller.variables.umask);
        self.connect_with(address, Privacy::Shared { umask })
    }

    fn connect_with(&self, address: &Address, privacy: Privacy) -> Arc<dyn Volume> {
        match (&self.substitute, address) {
            (Some(connect), _) => connect(address),
            (None, Address::Folder(root)) => Arc::new(Folder::new(root.clone(), privacy, self.owner)),
            (None, Address::S3 { bucket, prefix }) => {
                let remember = if self.bound.contains(address) { Memory::Binding } else { Memory::Default };
                let memory = self.places.server(address).cloned().map_or(Memory::None, remember);
                Arc::new(S3::new(bucket, prefix, self.caller.variables.clone(), memory))
            }
        }
    }

    pub fn place(&self, address: &Address) -> Connected {
        (address.clone(), self.connect(address))
    }

    /// Decides where the buckets among a store's own volumes are. The variables may name the server
    /// that one has moved to, or the one that it has left, or be meant for other work.
    fn find_servers(&mut self, volumes: &[Address], set: [u8; 16]) {
        for address in volumes {
            let Some(known) = self.places.server(address).cloned() else { continue };
            let named = self.connect(address);
            let site = named.site();
            if site == Site::Bucket(known.clone()) {
                continue;
            }
            let remembered = Self { bound: vec![address.clone()], ..self.clone() }.connect(address);
            let label = |volume: &dyn Volume| match Label::read(volume)? {
                Some(label) if label.set == set => Ok(label),
                Some(_) => Err(VolumeError::WrongLabel),
                None => Err(VolumeError::NotFound("its label".to_owned())),
            };
            let last_use = |volume: &Arc<_>, label| lease::last_use((address.clone(), Arc::clone(volume)), label).ok();
            match (site, label(&*named), label(&*remembered)) {
                (Site::Bucket(server), Ok(_), Ok(_)) if server.place() == known.place() => {
                    self.borrowed.push(address.clone());
                }
                // The two may be one server under two names. The remembered one is asked first, so that a write between
                // the two looks cannot make the named one seem outdated.
                (Site::Bucket(server), Ok(there), Ok(here))
                    if last_use(&remembered, here) > last_use(&named, there) =>
                {
                    log::warn!(
                        "{address} stays at {}, as its copy at {} is outdated; `mendfs volume replace` would move it",
                        known.place(),
                        server.place()
                    );
                    self.bound.push(address.clone());
                }
                (Site::Bucket(server), Ok(_), _) if server.place() != known.place() => {
                    log::warn!("{address} is now at {}, and no longer at {}", server.place(), known.place());
                }
                (_, Ok(_), _) => {}
                (site, Err(why_not), here) => {
                    if site != Site::Unknown && here.is_err() {
                        log::warn!("{address} is not at the server that the AWS settings name either: {why_not}");
                    }
                    self.bound.push(address.clone());
                }
            }
        }
    }

    /// For a mirror that the store remembers, whose buckets stay at their servers as the store's own do.
    pub fn for_mirror(&self, mirror: &Mirror) -> Self {
        self.for_set(&VolumeSet { addresses: mirror.volumes.clone(), set: mirror.set.clone(), slot: Slot::First })
    }

    pub fn for_set(&self, set: &VolumeSet) -> Self {
        let mut connector = self.in_slot(set.slot);
        connector.find_servers(&set.addresses, set.id());
        connector
    }

    pub fn labels(&self, volumes: &[Address]) -> Vec<Option<Label>> {
        sets::labels(&Vec::from_iter(volumes.iter().map(|address| self.place(address))), &self.timing)
    }

    /// Where the volumes of a set are on this machine: among `hints`, or else where the set says.
    pub fn locate(&self, set: &VolumeSet, hints: &[Address]) -> Vec<Address> {
        let places = Vec::from_iter(hints.iter().chain(&set.addresses).unique().cloned());
        let labels = self.in_slot(set.slot).labels(&places);
        let members = places.iter().zip(&labels).filter_map(|(address, label)| Some((address, (*label)?)));
        let mut found = BTreeMap::new();
        for (address, label) in members.filter(|(_, label)| label.set == set.id()) {
            found.entry(label.position).or_insert(address);
        }
        // The others may only be away. One that has been given to another set is left out.
        let is_blank =
            |address: &Address| places.iter().zip(&labels).any(|(it, label)| it == address && label.is_none());
        for (position, address) in set.addresses.iter().enumerate().filter(|(_, address)| is_blank(address)) {
            found.entry(position).or_insert(address);
        }
        found.into_values().cloned().collect()
    }

    /// Goes on with these connections, whatever has become of the settings that made them.
    pub fn through(&self, volumes: impl IntoIterator<Item = Connected>) -> Self {
        let open = BTreeMap::from_iter(volumes.into_iter().map(|(address, it)| (address, it.outer().unwrap_or(it))));
        let usual = self.in_slot(Slot::First);
        let connect = move |address: &Address| open.get(address).cloned().unwrap_or_else(|| usual.connect(address));
        Self { substitute: Some(Arc::new(connect)), ..self.clone() }
    }

    pub fn require_mounted(&self, address: &Address, expect: Expect) -> Result<(), VolumeError> {
        match self.caller.ignores_unmounted {
            true => Ok(()),
            false => self.places.require_mounted(address, &self.connect(address).site(), expect),
        }
    }

    pub fn create(&self, scheme: &Scheme, store: [u8; 16]) -> Result<(Stripe, Vec<Warning>), VolumeError> {
        self.create_beside(scheme, store, &[])
    }

    /// As [`Connector::create`], where the `shared` volumes have a set in their other slot.
    pub fn create_beside(
        &self,
        scheme: &Scheme,
        store: [u8; 16],
        shared: &[Address],
    ) -> Result<(Stripe, Vec<Warning>), VolumeError> {
        let mut added = scheme.volumes.iter().filter(|address| !shared.contains(address));
        added.try_for_each(|address| self.require_mounted(address, Expect::KnownAndListed))?;
        let volumes: Vec<Connected> = scheme.volumes.iter().map(|address| self.place(address)).collect();
        let tolerate = scheme.tolerance();
        let capacities =
            Vec::from_iter(volumes.iter().filter_map(|(address, volume)| Capacity::of(address, &**volume)));
        let code = scheme.code.unwrap_or_default();
        let (stripe, mut warnings) =
            Stripe::create_beside(volumes, shared, store, tolerate, code, self.timing.clone())?;
        warnings.extend(capacity::waste(&capacities));
        Ok((stripe, warnings))
    }

    pub fn open(&self, volumes: &[Address], store: Option<[u8; 16]>) -> Result<Stripe, VolumeError> {
        Stripe::open(volumes.iter().map(|address| self.place(address)).collect(), store, self.timing.clone())
    }
}
