//! Copies a store's files to volumes: its own, or those of a mirror. `protocol.rs` is the one way to do so.
//!
//! Every method may be called on a plain store, which has nothing to send.

mod attach;
mod change;
mod claimant;
mod discover;
mod evict;
mod mirror;
mod mover;
mod protocol;
mod report;
mod ship;
mod sources;
mod upload;
mod verify;
mod volumes;

use std::sync::Arc;

use parking_lot::Mutex;

pub use self::attach::{Approach, MARKER_FILE, adopt, end_lease, keep_lease, open_pack_store, release_lease};
pub use self::change::{Beginning, VolumeChange};
pub use self::discover::{Discovered, discover};
pub use self::mirror::{IfAbsent, IfLost, MirrorPlan, Mirrored, Mirroring};
pub use self::protocol::Sender;
pub use self::report::{Description, Report, VolumeLine};
#[cfg(test)]
pub use self::ship::ROUND_EVERY;
use self::ship::Shipping;
pub use self::sources::{Sources, Wanted};
pub use self::volumes::{MORE_HAVE_MOVED, Warned, absent_volumes, check_volumes, no_volumes};
use crate::error::Result;
use crate::fs::Fs;
use crate::locks::{Lock, Rank};
use crate::meta::Meta;
use crate::pack::{ControlFile, FileSet, KeyFiles, PackStore};
use crate::volume::{Connector, VolumeError};

pub struct Replication {
    fs: Arc<Fs>,
    control: Arc<ControlFile>,
    key_files: Option<Arc<KeyFiles>>,
    round: Lock<()>,
    shipping: Mutex<Shipping>,
    mirroring: Mutex<()>,
    /// What the last move has to warn of, for the command that began it.
    move_warnings: Mutex<Vec<String>>,
}

/// How the store's folder stood to its volumes when it was opened.
#[derive(Clone, Copy, Debug, Default)]
pub struct Found {
    /// Another writer has changed the volumes since this folder last did.
    is_overtaken: bool,
}

impl Replication {
    /// Starts replication for a store that was just opened, and finishes what the last writer has left undone.
    pub fn start(
        fs: &Arc<Fs>,
        control: &Arc<ControlFile>,
        key_files: Option<Arc<KeyFiles>>,
        found: Found,
        connector: &Connector,
    ) -> Result<Self> {
        let trouble = found.is_overtaken.then(|| VolumeError::Overtaken.to_string());
        let replication = Self {
            fs: Arc::clone(fs),
            control: Arc::clone(control),
            key_files,
            round: Lock::new(Rank::Round, ()),
            shipping: Mutex::new(Shipping { ran: None, trouble }),
            mirroring: Mutex::new(()),
            move_warnings: Mutex::default(),
        };
        if let Some(remote) = replication.pack_store().remote().filter(|_| replication.is_writable()) {
            replication.catch_up()?;
            control.remember_sites(&remote.stripe, |address| !connector.borrowed.contains(address));
        }
        Ok(replication)
    }

    /// `connector`, over the connections that the store has open.
    pub fn reconnector(&self, connector: &Connector) -> Connector {
        let open = self.pack_store().remote().map(|remote| [remote.former_volumes(), remote.stripe.volumes()].concat());
        open.map_or_else(|| connector.clone(), |volumes| connector.through(volumes))
    }

    fn meta(&self) -> &Meta {
        &self.fs.meta
    }

    fn files(&self) -> &FileSet {
        &self.fs.meta.files
    }

    fn pack_store(&self) -> &PackStore {
        self.fs.meta.pack_store()
    }

    fn is_writable(&self) -> bool {
        self.pack_store().is_writable()
    }
}
