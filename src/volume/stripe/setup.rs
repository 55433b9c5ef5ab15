//! Makes a stripe on empty volumes, or finds one by its labels. A refusal changes nothing.

use std::fmt;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::RwLock;
use rustix::rand::{GetRandomFlags, getrandom};

use super::Stripe;
use super::label::{COPIES, Label};
use super::member::{Connected, Member, OnlineMember, Timing};
use super::members::{Members, read_labels};
use crate::codes::erasure::{Code, Layout};
use crate::size;
use crate::volume::{Address, VolumeError, follow_links};

/// What whoever makes a stripe should be told.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Warning {
    SharedDevice(Vec<Address>),
    Unencrypted(Address),
    KeepsDeleted(Address),
    /// No volume can hold more than `each`, which leaves `unused` bytes of the others.
    Uneven {
        smallest: Address,
        each: u64,
        unused: u64,
    },
}

impl Warning {
    pub fn holds_if_encrypted(&self) -> bool {
        !matches!(self, Self::Unencrypted(_))
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::SharedDevice(addresses) => {
                write!(
                    out,
                    "{} are on the same device, and will be lost together if it fails",
                    Address::list(addresses)
                )
            }
            Self::Uneven { smallest, each, unused } => write!(
                out,
                "each volume gets an equal share, and the smallest, {smallest}, holds {}; that wastes {} of the others",
                size::bytes(*each),
                size::bytes(*unused)
            ),
            Self::Unencrypted(address) => write!(out, "data goes to {address} unencrypted"),
            Self::KeepsDeleted(address) => write!(
                out,
                "the bucket of {address} keeps versions, so reclaiming frees nothing there and it only grows; give it \
                 a lifecycle rule that expires noncurrent versions, or turn versioning off"
            ),
        }
    }
}

impl Stripe {
    #[cfg(any(test, feature = "lab"))]
    pub fn create(
        volumes: Vec<Connected>,
        store: [u8; 16],
        tolerate: usize,
        code: Code,
        timing: Timing,
    ) -> Result<(Self, Vec<Warning>), VolumeError> {
        Self::create_beside(volumes, &[], store, tolerate, code, timing)
    }

    /// Labels `volumes` in the order given. They must be empty, but for those that are `shared` with a set in their
    /// other slot. A missing folder is made if the one above it exists.
    pub fn create_beside(
        volumes: Vec<Connected>,
        shared: &[Address],
        store: [u8; 16],
        tolerate: usize,
        code: Code,
        timing: Timing,
    ) -> Result<(Self, Vec<Warning>), VolumeError> {
        let layout = Layout::choose(volumes.len(), tolerate, code)?;
        refuse_overlap(&volumes)?;
        for connected @ (address, volume) in &volumes {
            if !shared.contains(address) {
                refuse_unless_empty(connected)?;
            } else if Label::read(&**volume)?.is_some() {
                return Err(VolumeError::NotEmpty(address.to_string()));
            }
        }
        let mut set = [0; 16];
        getrandom(&mut set, GetRandomFlags::empty()).map_err(|errno| VolumeError::System(errno.into()))?;
        let label = |position: usize| Label { store, set, position, rebuilding: false, layout };

        let absent: Vec<&Path> =
            volumes.iter().filter_map(|(address, _)| address.folder()).filter(|root| !root.exists()).collect();
        for (position, (_, volume)) in volumes.iter().enumerate() {
            if let Err(error) = volume.prepare().and_then(|()| label(position).write(&**volume)) {
                // Undo the labels and folders made so far. Errors in that are dropped, as the first one is the one to
                // report.
                for (_, volume) in &volumes[..=position] {
                    drop(COPIES.iter().try_for_each(|name| volume.delete(name)));
                }
                absent.iter().for_each(|root| drop(fs::remove_dir(root)));
                return Err(error);
            }
        }
        let mut warnings = warnings(&volumes);
        let members: Vec<Arc<Member>> = volumes
            .into_iter()
            .enumerate()
            .map(|(position, connected)| Member::new(connected, Some(label(position))))
            .collect();
        let stripe = Self::new(Members { label: label(0), timing, list: RwLock::new(members) })?;
        warnings.extend(stripe.versioning_warnings());
        Ok((stripe, warnings))
    }

    /// One for each volume that is online and keeps what is deleted.
    pub fn versioning_warnings(&self) -> Vec<Warning> {
        let answers = self.ask_online(|volume| volume.keeps_deleted());
        answers.into_iter().filter_map(|(address, keeps)| keeps.then_some(Warning::KeepsDeleted(address))).collect()
    }

    /// Removes what earlier writers have left unfinished in a folder of each volume. It fails unless all take part.
    pub fn remove_others_drafts(&self, folder: &'static str) -> Result<(), VolumeError> {
        let remove = move |member: &OnlineMember| member.confirmed()?.remove_others_drafts(folder);
        self.members.quorum(self.layout().volumes, 0, remove).map(drop)
    }

    /// Finds the stripe on `volumes`, which may be in any order, and up to M short. It writes nothing.
    pub fn open(volumes: Vec<Connected>, store: Option<[u8; 16]>, timing: Timing) -> Result<Self, VolumeError> {
        let members: Vec<Arc<Member>> = volumes.into_iter().map(|connected| Member::new(connected, None)).collect();
        let found = read_labels(&members, 1, &timing);
        let label = agree(&members, &found, store)?;
        let stripe = Self::new(Members { label, timing, list: RwLock::new(members.clone()) })?;
        if members.len() > label.layout.volumes {
            return Err(VolumeError::TooMany { given: members.len(), of: label.layout.volumes });
        }
        let some_lag = found.iter().any(|found| matches!(found, Err(VolumeError::TooSlow)));
        for (member, found) in members.iter().zip(found) {
            stripe.members.admit(member, found);
        }
        let needed = label.layout.needed();
        let online = members.iter().filter_map(Member::online).count();
        if online < needed && (!some_lag || stripe.members.online(needed).len() < needed) {
            return Err(stripe.members.too_few(needed));
        }
        Ok(stripe)
    }
}

/// The label that most volumes share, provided that none contradicts it.
fn agree(
    members: &[Arc<Member>],
    found: &[Result<Label, VolumeError>],
    store: Option<[u8; 16]>,
) -> Result<Label, VolumeError> {
    let mut labelled = Vec::new();
    let mut reasons = Vec::new();
    for (member, found) in members.iter().zip(found) {
        match found {
            Ok(label) if store.is_some_and(|store| store != label.store) => {
                return Err(foreign(&member.address));
            }
            Ok(label) => labelled.push((&member.address, *label)),
            Err(error @ VolumeError::UnknownFormat(_)) => {
                return Err(VolumeError::Refused { volume: member.address.to_string(), reason: error.to_string() });
            }
            Err(error) => reasons.push(format!("{} ({error})", member.address)),
        }
    }
    let votes = |label: &Label| labelled.iter().filter(|(_, other)| other.is_sibling_of(label)).count();
    let Some(common) = labelled.iter().rev().map(|&(_, label)| label).max_by_key(votes) else {
        let all_answered =
            found.iter().all(|found| matches!(found, Err(VolumeError::NoLabel | VolumeError::NoFolder(_))));
        let reasons = reasons.join(", ");
        return Err(if all_answered { VolumeError::NoStripe(reasons) } else { VolumeError::NoneAnswers(reasons) });
    };
    if let Some((address, _)) = labelled.iter().find(|(_, label)| !label.is_sibling_of(&common)) {
        return Err(foreign(address));
    }
    for (index, (address, label)) in labelled.iter().enumerate() {
        if let Some((earlier, _)) = labelled[..index].iter().find(|(_, other)| other == label) {
            return Err(VolumeError::Twice(earlier.to_string(), address.to_string()));
        }
    }
    Ok(Label { position: 0, rebuilding: false, ..common })
}

pub(super) fn foreign(address: &Address) -> VolumeError {
    VolumeError::Foreign(address.to_string())
}

/// A path that is the same for two spellings of one place.
fn resolve(address: &Address) -> PathBuf {
    address.folder().and_then(follow_links).unwrap_or_else(|| address.to_string().into())
}

/// Refuses a volume that is given twice, or lies inside another.
pub fn refuse_overlap(volumes: &[Connected]) -> Result<(), VolumeError> {
    let places: Vec<PathBuf> = volumes.iter().map(|(address, _)| resolve(address)).collect();
    for (later, place) in places.iter().enumerate() {
        if let Some(earlier) =
            places[..later].iter().position(|other| other.starts_with(place) || place.starts_with(other))
        {
            return Err(VolumeError::Twice(volumes[earlier].0.to_string(), volumes[later].0.to_string()));
        }
    }
    Ok(())
}

pub fn refuse_unless_empty((address, volume): &Connected) -> Result<(), VolumeError> {
    match volume.outer().as_ref().unwrap_or(volume).list("") {
        Ok(objects) if objects.is_empty() => Ok(()),
        Ok(_) => Err(VolumeError::NotEmpty(address.to_string())),
        // Only the last part of the path is made.
        Err(VolumeError::NoFolder(root)) => match root.parent() {
            Some(parent) if parent.is_dir() => Ok(()),
            parent => Err(VolumeError::NoFolder(parent.unwrap_or(&root).to_owned())),
        },
        Err(error) => Err(error),
    }
}

fn warnings(volumes: &[Connected]) -> Vec<Warning> {
    let device = |address: &Address| Some(fs::metadata(address.folder()?).ok()?.dev());
    let mut warnings = Vec::new();
    for (address, _) in volumes {
        let sharers: Vec<Address> =
            volumes.iter().map(|(other, _)| other.clone()).filter(|other| device(other) == device(address)).collect();
        if address.is_bucket() {
            warnings.push(Warning::Unencrypted(address.clone()));
        } else if device(address).is_some() && sharers.len() > 1 && sharers[0] == *address {
            warnings.push(Warning::SharedDevice(sharers));
        }
    }
    warnings
}
