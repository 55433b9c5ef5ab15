//! Gives a pack back the bytes that only the journal had durably at a crash.
//!
//! A small fsync syncs the journal alone, with a copy of the pack's new bytes in its record. Only the newest segment
//! can hold such bytes that are still needed, and only while it is ahead of its parity.

use std::sync::Arc;

use itertools::Itertools;

use super::index::WAL_FILE;
use super::record::{FileChange, Record};
use crate::error::{Doing, Error, Result};
use crate::pack::{Access, Carried, FileId, Owed, PackId, PackStore, SegmentId, StoreId, write_carried};
use crate::volume::local::{Disk, Open, PAGE_BYTES, ShadowDisk};

/// The disk to open the store on. For a reader that may be a shadow of `disk`, which has the packs as they should be.
/// This comes before anything else looks at a pack, and takes neither the index nor the key.
pub fn redo_carried(disk: Arc<dyn Disk>, access: Access, store: StoreId) -> Result<Arc<dyn Disk>> {
    let folder = PackStore::new(Arc::clone(&disk), access);
    let Owed { mut due, waiting } = folder.owed(carried_pieces(&folder, store)?)?;
    match access {
        Access::ReadWrite => {
            for (pack, pieces) in waiting.iter().into_group_map_by(|piece| piece.pack) {
                folder.keep_carried(pack, &pieces).map_err(|error| explained(error, pack))?;
            }
        }
        // A writer gives a pack what was kept for it when it examines that pack.
        Access::ReadOnly => due.extend(folder.owed(folder.kept_carried()?)?.due),
    }
    let mut is_on_disk = true;
    for piece in &due {
        let wanted = piece.padded();
        is_on_disk &= folder.read_at(&piece.pack.name(), piece.offset, wanted.len())? == wanted;
    }
    // A writer writes even bytes that it can read: after a failed sync they may be in the page cache alone.
    let disk: Arc<dyn Disk> = match access {
        Access::ReadWrite => disk,
        Access::ReadOnly if is_on_disk => return Ok(disk),
        Access::ReadOnly => Arc::new(ShadowDisk::new(disk).passing_reads()),
    };
    for (pack, pieces) in &due.iter().chunk_by(|piece| piece.pack) {
        let name = pack.name();
        // Writing over old bytes takes room on btrfs, and in a pack that has another name too.
        match write_carried(&*disk, pack, pieces) {
            Err(Error::Full) if is_on_disk => {
                disk.open(&name, Open::Read).and_then(|file| file.sync()).doing("sync", &name)?
            }
            written => written.map_err(|error| explained(error, pack))?,
        }
    }
    Ok(disk)
}

fn explained(error: Error, pack: PackId) -> Error {
    match error {
        Error::Full => Error::Failed(format!(
            "the store's disk is too full to finish {} after a crash; free 18 MiB on it, or mount with -o ro",
            pack.name()
        )),
        other => other,
    }
}

/// What the newest segment carries for packs that it does not drop.
fn carried_pieces(folder: &PackStore, store: StoreId) -> Result<Vec<Carried>> {
    let Some(segment) = folder.list::<SegmentId>()?.pop_last() else { return Ok(Vec::new()) };
    let name = segment.name();
    if folder.local_len(WAL_FILE)?.is_none() && folder.covered_len(&name)? == folder.local_len(&name)? {
        return Ok(Vec::new());
    }
    let bytes = folder.examine_local(&name)?.bytes;
    let records = (0..bytes.len() as u64).step_by(PAGE_BYTES).filter_map(|at| Record::parse(&bytes, segment, at));
    let mut pieces = Vec::new();
    for change in records.filter(|record| record.store == store).flat_map(|record| record.file_changes()) {
        match change {
            FileChange::Carry(piece) => pieces.push(piece),
            FileChange::Drop(pack) => pieces.retain(|piece| piece.pack != pack),
            FileChange::Grow(..) => {}
        }
    }
    Ok(pieces)
}
