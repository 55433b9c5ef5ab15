//! How volumes are reached: with whose variables, for which store, or in tests through twins.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::folder::Folder;
use super::ownership::Access;
use super::s3::{Memory, S3};
use super::stripe::label::Label;
use super::stripe::{Placed, Timing, Warning};
use super::{Address, Expect, Places, Site, Stripe, Variables, Volume, VolumeError};
use crate::codes::erasure::Code;

/// Where and how a new stripe is made.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Scheme {
    pub volumes: Vec<Address>,
    /// By default 1, or 0 for one volume.
    pub tolerate: Option<usize>,
    pub code: Option<Code>,
}

/// A command's part in how volumes are reached.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Caller {
    pub variables: Variables,
    /// Whether a folder may be written to although a disk is missing from above it.
    pub ignores_unmounted: bool,
}

impl Caller {
    pub fn this_process() -> Self {
        Self { variables: Variables::of_this_process(), ignores_unmounted: false }
    }
}

pub type Connect = dyn Fn(&Address) -> Arc<dyn Volume> + Send + Sync;

#[derive(Clone)]
pub struct Reach {
    pub caller: Caller,
    pub places: Places,
    /// The user and the group of the store.
    pub owner: Option<(u32, u32)>,
    /// The buckets that stay at their remembered server, whichever the variables name.
    pub bound: Vec<Address>,
    /// Stands in for the real volumes.
    pub twins: Option<Arc<Connect>>,
    pub timing: Timing,
}

impl Default for Reach {
    fn default() -> Self {
        Caller::this_process().into()
    }
}

impl From<Caller> for Reach {
    fn from(caller: Caller) -> Self {
        let places = Places::default();
        Self { caller, places, owner: None, bound: Vec::new(), twins: None, timing: Timing::default() }
    }
}

impl Address {
    /// The volume here, for this process and no store in particular.
    pub fn connect(&self) -> Arc<dyn Volume> {
        Reach::default().connect(self)
    }
}

impl Reach {
    /// The volume at `address`, with files that only their owner can read. Nothing is touched until
    /// the first call on it.
    pub fn connect(&self, address: &Address) -> Arc<dyn Volume> {
        self.connect_with(address, Access::Private)
    }

    /// As [`Reach::connect`], for a place that users share: files follow the umask.
    pub fn connect_shared(&self, address: &Address) -> Arc<dyn Volume> {
        let umask = self.places.umasks.get(address).copied().unwrap_or(self.caller.variables.umask);
        self.connect_with(address, Access::Shared { umask })
    }

    fn connect_with(&self, address: &Address, access: Access) -> Arc<dyn Volume> {
        match (&self.twins, address) {
            (Some(connect), _) => connect(address),
            (None, Address::Folder(root)) => Arc::new(Folder::new(root.clone(), access, self.owner)),
            (None, Address::S3 { bucket, prefix }) => {
                let remember = if self.bound.contains(address) { Memory::Binding } else { Memory::Default };
                let memory = self.places.server(address).cloned().map_or(Memory::None, remember);
                Arc::new(S3::new(bucket, prefix, self.caller.variables.clone(), memory))
            }
        }
    }

    pub fn place(&self, address: &Address) -> Placed {
        (address.clone(), self.connect(address))
    }

    /// Settles where the buckets among a store's own volumes are. The variables may name the server
    /// that one has moved to, or be meant for a mirror or for other work; its label tells which.
    pub fn find_servers(&mut self, volumes: &[Address], set: [u8; 16]) {
        for address in volumes {
            let Some(known) = self.places.server(address) else { continue };
            let named = self.connect(address);
            if named.site() == Site::Bucket(known.clone()) {
                continue;
            }
            let why_not = match Label::read(&*named) {
                Ok(Some(label)) if label.set == set => continue,
                Ok(Some(_)) => VolumeError::WrongLabel,
                Ok(None) => VolumeError::NotFound("its label".to_owned()),
                Err(error) => error,
            };
            self.bound.push(address.clone());
            if named.site() != Site::Unknown && Label::read(&*self.connect(address)).is_err() {
                log::warn!("{address} is not at the server that the AWS settings name either: {why_not}");
            }
        }
    }

    pub fn require_mounted(&self, address: &Address, expect: Expect) -> Result<(), VolumeError> {
        match self.caller.ignores_unmounted {
            true => Ok(()),
            false => self.places.require_mounted(address, &self.connect(address).site(), expect),
        }
    }

    pub fn create(&self, scheme: &Scheme, store: [u8; 16]) -> Result<(Stripe, Vec<Warning>), VolumeError> {
        scheme.volumes.iter().try_for_each(|address| self.require_mounted(address, Expect::KnownAndListed))?;
        let volumes: Vec<Placed> = scheme.volumes.iter().map(|address| self.place(address)).collect();
        let tolerate: usize = scheme.tolerate.unwrap_or(usize::from(volumes.len() > 1));
        Stripe::create(volumes, store, tolerate, scheme.code.unwrap_or_default(), self.timing.clone())
    }

    pub fn open(&self, volumes: &[Address], store: Option<[u8; 16]>) -> Result<Stripe, VolumeError> {
        Stripe::open(volumes.iter().map(|address| self.place(address)).collect(), store, self.timing.clone())
    }
}
