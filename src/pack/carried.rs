//! Puts into a pack the bytes that the journal has carried for it, or keeps them while that pack is away.
//!
//! The journal holds them only until its next checkpoint, and a pack may come back much later.

use std::sync::Arc;

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::{ASIDE_FOLDER, FileId, PackId, PackStore, checksum};
use crate::codes::parity::MAX_DATA_LEN;
use crate::error::{Doing, Result};
use crate::volume::local::{Disk, DiskFile, Open, PAGE_BYTES};

const KEPT_SUFFIX: &str = ".carried";

/// Bytes of a pack that a record of the journal holds too. Zeros follow them to the end of their page.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Carried {
    pub pack: PackId,
    pub offset: u64,
    pub bytes: Vec<u8>,
}

impl Carried {
    /// What the pack must have from the offset on.
    pub fn padded(&self) -> Vec<u8> {
        let mut bytes = self.bytes.clone();
        bytes.resize(bytes.len().next_multiple_of(PAGE_BYTES), 0);
        bytes
    }
}

/// Carried bytes that their packs may lack.
#[derive(Default)]
pub struct Owed {
    /// Those that can be written now.
    pub due: Vec<Carried>,
    /// Those whose pack is missing, or is an older and shorter copy.
    pub waiting: Vec<Carried>,
}

/// Writes `pieces` durably into `pack`.
pub fn write_carried<'a>(disk: &dyn Disk, pack: PackId, pieces: impl IntoIterator<Item = &'a Carried>) -> Result<()> {
    let write = |file: Arc<dyn DiskFile>| {
        for piece in pieces {
            file.write_at(&piece.padded(), piece.offset)?;
        }
        file.sync()
    };
    disk.open(&pack.name(), Open::Write).and_then(write).doing("write", pack.name())
}

fn kept_name(pack: PackId) -> String {
    format!("{ASIDE_FOLDER}/{:016x}{KEPT_SUFFIX}", pack.number())
}

impl PackStore {
    pub fn owed(&self, pieces: Vec<Carried>) -> Result<Owed> {
        let mut owed = Owed::default();
        for (pack, pieces) in &pieces.into_iter().chunk_by(|piece| piece.pack) {
            let covered = self.covered_len(&pack.name())?;
            let len = self.local_len(&pack.name())?;
            for piece in pieces {
                let end = piece.offset.saturating_add(piece.bytes.len() as u64);
                // A pack is synced before it gets parity, so one with parity over the bytes has them.
                if end > MAX_DATA_LEN as u64 || covered > Some(piece.offset) {
                    continue;
                }
                // Bytes are carried only into room that the file has durably, so a shorter file is another one.
                if len >= Some(end) { &mut owed.due } else { &mut owed.waiting }.push(piece);
            }
        }
        Ok(owed)
    }

    /// Keeps `pieces` durably until `pack` is back.
    pub fn keep_carried(&self, pack: PackId, pieces: &[&Carried]) -> Result<()> {
        if !self.kept_for(pack)?.is_empty() {
            return Ok(());
        }
        let bytes = checksum::append(postcard::to_stdvec(pieces).expect("bytes always serialise"));
        self.require_writable()?;
        self.folder.replace(&kept_name(pack), &bytes)?;
        log::warn!("{} is missing or short; its last bytes wait in {} until it is back", pack.name(), kept_name(pack));
        Ok(())
    }

    /// All that [`PackStore::keep_carried`] has kept.
    pub fn kept_carried(&self) -> Result<Vec<Carried>> {
        let names = self.disk().list(ASIDE_FOLDER).doing("list", ASIDE_FOLDER)?;
        let numbers = names.iter().filter_map(|name| u64::from_str_radix(name.strip_suffix(KEPT_SUFFIX)?, 16).ok());
        Ok(numbers.map(|number| self.kept_for(PackId::from_number(number))).collect::<Result<Vec<_>>>()?.concat())
    }

    /// Nothing if the file is missing or damaged.
    fn kept_for(&self, pack: PackId) -> Result<Vec<Carried>> {
        let bytes = self.folder.salvage(&kept_name(pack), 2 * MAX_DATA_LEN)?.bytes;
        let pieces = checksum::strip(&bytes).and_then(|body| postcard::from_bytes::<Vec<Carried>>(body).ok());
        Ok(pieces.into_iter().flatten().filter(|piece| piece.pack == pack).collect())
    }

    /// If `name` is a pack that has come back, gives it what was kept for it.
    pub(super) fn give_back_carried(&self, name: &str) -> Result<()> {
        let Some(pack) = PackId::in_path(name).filter(|_| self.is_writable() && self.remote_for(name).is_none()) else {
            return Ok(());
        };
        let _mending = self.mending.lock();
        let kept = self.kept_for(pack)?;
        if kept.is_empty() || self.local_len(name)?.is_none() {
            return Ok(());
        }
        self.folder.forget(&super::parity_name(name));
        let Owed { due, waiting } = self.owed(kept)?;
        if !due.is_empty() {
            write_carried(&**self.disk(), pack, &due)?;
            self.forget(name);
        }
        if !waiting.is_empty() {
            return Ok(());
        }
        let kept = kept_name(pack);
        self.disk().remove(&kept).and_then(|()| self.disk().sync_folder(ASIDE_FOLDER)).doing("remove", &kept)
    }

    /// Sees to it that what was kept for an earlier pack of this name is never written into a new one.
    pub(super) fn disown_carried(&self, name: &str) -> Result<()> {
        let Some(kept) = PackId::in_path(name).map(kept_name) else { return Ok(()) };
        if self.local_len(&kept)?.is_none() {
            return Ok(());
        }
        self.folder.move_aside(&kept)?;
        self.disk().sync_folder(ASIDE_FOLDER).doing("set aside", &kept)
    }
}
