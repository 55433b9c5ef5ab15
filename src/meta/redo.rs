//! Gives a pack back the bytes that only the journal had durably at a crash.
//!
//! A small fsync syncs the journal alone, with a copy of the pack's new bytes in its record. Only the newest segment can
//! hold such bytes that are still needed, and only while it is ahead of its parity.

use std::sync::Arc;

use itertools::Itertools;

use super::index::WAL_FILE;
use super::record::Record;
use crate::codes::parity::MAX_DATA_LEN;
use crate::error::{Doing, Error, Result};
use crate::pack::{Access, Carried, FileId, PackStore, SegmentId, StoreId};
use crate::volume::local::{Disk, DiskFile, Open, PAGE_BYTES, ShadowDisk};

/// The disk to open the store on. For a reader that may be a shadow of `disk`, which has the packs as they should be.
/// This comes before anything else looks at a pack, and takes neither the index nor the key.
pub fn redo_carried(disk: Arc<dyn Disk>, access: Access, store: StoreId) -> Result<Arc<dyn Disk>> {
    let folder = PackStore::new(Arc::clone(&disk), Access::ReadOnly);
    let pieces = carried_pieces(&folder, store)?;
    let mut is_on_disk = true;
    for piece in &pieces {
        is_on_disk &= folder.read_at(&piece.pack.name(), piece.offset, piece.bytes.len())? == piece.bytes;
    }
    // A writer writes even bytes that it can read: after a failed sync they may be in the page cache alone.
    let disk: Arc<dyn Disk> = match access {
        Access::ReadWrite => disk,
        Access::ReadOnly if is_on_disk => return Ok(disk),
        Access::ReadOnly => Arc::new(ShadowDisk::new(disk).passing_reads()),
    };
    for (pack, pieces) in &pieces.iter().chunk_by(|piece| piece.pack) {
        let name = pack.name();
        let write = |file: Arc<dyn DiskFile>| {
            pieces.into_iter().try_for_each(|piece| file.write_at(&piece.bytes, piece.offset))?;
            file.sync()
        };
        // Writing over old bytes takes room on btrfs, and in a pack that has another name too.
        match disk.open(&name, Open::Write).and_then(write).doing("write", &name) {
            Err(Error::Full) if is_on_disk => {
                disk.open(&name, Open::Read).and_then(|file| file.sync()).doing("sync", &name)?
            }
            Err(Error::Full) => {
                return Err(Error::Failed(format!(
                    "the store's disk is too full to finish {name} after a crash; free 18 MiB on it, or mount with -o ro"
                )));
            }
            written => written?,
        }
    }
    Ok(disk)
}

/// What the newest segment carries, as far as its pack may lack it.
fn carried_pieces(folder: &PackStore, store: StoreId) -> Result<Vec<Carried>> {
    let Some(segment) = folder.list::<SegmentId>()?.pop_last() else { return Ok(Vec::new()) };
    let name = segment.name();
    if folder.local_len(WAL_FILE)?.is_none() && folder.covered_len(&name)? == folder.local_len(&name)? {
        return Ok(Vec::new());
    }
    let bytes = folder.examine_local(&name)?.bytes;
    let records = (0..bytes.len() as u64).step_by(PAGE_BYTES).filter_map(|at| Record::parse(&bytes, segment, at));
    let mut pieces = Vec::new();
    for mut piece in records.filter(|record| record.store == store).filter_map(|record| record.carried()) {
        let name = piece.pack.name();
        // Bytes are carried only into room that the file has durably, and a pack is synced before it gets parity. So a
        // file that is shorter is not the one that they were for, and one with parity over them has them.
        let end = piece.offset.saturating_add(piece.bytes.len() as u64);
        let has_room = end <= MAX_DATA_LEN as u64 && folder.local_len(&name)? >= Some(end);
        if has_room && folder.covered_len(&name)? <= Some(piece.offset) {
            piece.bytes.resize(piece.bytes.len().next_multiple_of(PAGE_BYTES), 0);
            pieces.push(piece);
        }
    }
    Ok(pieces)
}
