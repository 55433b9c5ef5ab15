//! Who a store is to the lease of its volumes.
//!
//! A clone of a machine cannot be told from the machine by anything on it. So each run has a holder
//! of its own, and with that a generation and file names of its own: of two clones that write, one
//! is fenced. The folder remembers its last runs, and takes over at once only from those.

use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use crate::error::{Doing, Error, Result};
use crate::meta::WAL_FILE;
use crate::pack::identity::Identity;
use crate::pack::{StoreId, note};
use crate::volume::Stripe;
use crate::volume::local::Disk;
use crate::volume::stripe::Claimant;

const RUNS_FILE: &str = "last-runs";
/// How many runs the folder remembers. A run is recorded before it claims the lease, so refused runs take up places
/// too.
const REMEMBERED_RUNS: usize = 64;

/// A holder's id is a hash of the folder, then a hash of its filesystem, then random bytes for the run.
const FOLDER_BYTES: usize = 8;
const PLACE_BYTES: usize = FOLDER_BYTES + 3;

/// A claimant that may take over the lease from any earlier run in this folder and role.
pub(super) fn claimant(disk: &dyn Disk, identity: &Identity, role: &str) -> Result<Claimant> {
    let place = disk.whereabouts();
    let owner = identity.volumes.as_ref().map_or(&identity.store_id, |volumes| &volumes.holder);
    // The first release used this whole hash as its holder, so it is listed as a predecessor too.
    let folder = xxh3_128(format!("{owner} {} {role}", place.fingerprint).as_bytes()).to_be_bytes();
    let mut holder = StoreId::random()?.0;
    holder[..FOLDER_BYTES].copy_from_slice(&folder[..FOLDER_BYTES]);
    let filesystem = xxh3_64(&place.filesystem.to_le_bytes()).to_le_bytes();
    holder[FOLDER_BYTES..PLACE_BYTES].copy_from_slice(&filesystem[..PLACE_BYTES - FOLDER_BYTES]);
    Ok(Claimant {
        holder,
        predecessors: vec![folder.to_vec(), holder[..PLACE_BYTES].to_vec()],
        description: format!("{role} of {}", place.description),
        ..Claimant::default()
    })
}

/// Takes the lease as the store's writer, and returns its generation. The writer succeeds only the
/// runs that this very folder made, if the folder knows those.
pub(super) fn take_lease(stripe: &Stripe, disk: &dyn Disk, identity: &Identity, degraded: bool) -> Result<u32> {
    let mut claimant = Claimant { degraded, ..claimant(disk, identity, "a mount")? };
    let exists = |name: &str| disk.status(name).map(|status| status.is_some()).doing("examine", name);
    // A folder that has never had the list, and was closed in good order, has no run that could be alive.
    let known: Option<Vec<[u8; 16]>> = match exists(RUNS_FILE)? || exists(WAL_FILE)? {
        true => note::read(disk, RUNS_FILE),
        false => Some(Vec::new()),
    };
    if let Some(mut runs) = known {
        // A copy of the folder remembers the original's runs, which are not its own.
        runs.retain(|run| run[..PLACE_BYTES] == claimant.holder[..PLACE_BYTES]);
        claimant.predecessors.pop();
        claimant.predecessors.extend(runs.iter().map(|run| run.to_vec()));
        // Remember the run before the claim, as a crash may follow that at once.
        runs.insert(0, claimant.holder);
        remember(disk, &runs[..runs.len().min(REMEMBERED_RUNS)])?;
    } else {
        // The list cannot be read now, so this run cannot be added. Erase it: if it became readable after a crash, it
        // would lack this run and keep the folder from its own lease.
        note::erase(disk, RUNS_FILE)?;
    }
    let generation = stripe.acquire(&claimant)?;
    // The lease is ours now, so the earlier runs can be forgotten.
    remember(disk, &[stripe.holder().unwrap_or(claimant.holder)])?;
    Ok(generation)
}

fn remember(disk: &dyn Disk, runs: &[[u8; 16]]) -> Result<()> {
    let saved = note::write(disk, RUNS_FILE, &runs);
    match saved.and_then(|file| file.sync().and_then(|()| disk.sync_folder("")).doing("sync", RUNS_FILE)) {
        // There is no room for the new list, so erase the old one: it lacks this run, and would keep the folder from
        // its own lease after a crash.
        Err(Error::Full) => note::erase(disk, RUNS_FILE),
        saved => saved,
    }
}
