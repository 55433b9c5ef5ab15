//! Empties a pack into newer ones, and deletes it.
//!
//! Invariant: every chunk that something needs is in a durable pack. So we copy, commit the new
//! places, and drop the pack only in a pause in which nothing needs it. A crash in between wastes
//! space and loses nothing.

use std::sync::Arc;

use super::{GoOn, walk};
use crate::chunks::{Gathering, Packer, Reader};
use crate::error::Result;
use crate::fs::Pause;
use crate::meta::{Change, Mark, Meta, Need};
use crate::pack::frame::{self, Stored};
use crate::pack::{Depth, FileId, PackId};
use crate::store::Store;

/// Whether the pack is gone. It stays if it holds a needed chunk that is lost, so that a good copy
/// of the data, or of the pack, can still heal it. The caller holds `Store::moving`.
pub fn empty_pack(store: &Store, reader: &Reader, pack: PackId, go_on: GoOn<'_>) -> Result<bool> {
    let (meta, packer): (&Meta, &Packer) = (store.meta(), store.fs.chunks.packer());
    packer.finish(pack)?;
    store.fs.commit()?;
    if !copy_needed(store, reader, pack, go_on)? || may_hide_chunks(meta, pack)? {
        return store.fs.commit().map(|()| false);
    }
    store.fs.commit()?;
    // The copies get their parity before the originals lose theirs.
    packer.guard()?;

    let mut pause: Pause<'_> = store.fs.pause()?;
    pause.commit(Vec::new())?;
    // Each round moves the chunks that a writer has come to need meanwhile.
    while let Some(needed @ 1..) = needed_bytes(meta, pack) {
        copy_needed(store, reader, pack, &mut || Ok(()))?;
        pause.commit(Vec::new())?;
        if needed_bytes(meta, pack) == Some(needed) {
            return Ok(false);
        }
    }
    pause.commit(vec![Change::DropPack(pack)])?;
    drop(pause);
    // Or an index that is behind would name a pack that is gone, if the journal were lost.
    meta.committer().save_index()?;
    meta.shelf().remove(&pack.name())?;
    Ok(true)
}

fn needed_bytes(meta: &Meta, pack: PackId) -> Option<u64> {
    meta.tree().packs().get(&pack).map(|info| info.needed)
}

/// False if some could not be read.
fn copy_needed(store: &Store, reader: &Reader, pack: PackId, go_on: GoOn<'_>) -> Result<bool> {
    let (mut frame, mut is_complete): (Gathering, bool) = (Gathering::default(), true);
    for chunk in walk::chunks_in(store.meta(), pack) {
        let (id, row) = chunk?;
        if row.refs.need() == Need::None {
            continue;
        }
        go_on()?;
        let is_lost: bool = store.meta().tree().is_marked(Mark::LostChunk, id.0)?;
        let stored: Option<Stored> = if is_lost { None } else { reader.stored(id)? };
        match stored {
            Some(stored) => frame.add(Arc::new(stored)).map_or(Ok(()), |full| store.fs.chunks.packer().add(&full))?,
            None => {
                store.meta().tree().set_mark(Mark::LostChunk, id.0, true)?;
                is_complete = false;
            }
        }
    }
    store.fs.chunks.packer().add(&frame.take())?;
    Ok(is_complete)
}

/// Whether the index was rebuilt without chunks that may be in a damaged part of this pack.
fn may_hide_chunks(meta: &Meta, pack: PackId) -> Result<bool> {
    let tree = meta.tree();
    let Some(len) = tree.packs().get(&pack).map(|info| info.len).filter(|_| tree.summary().totals.homeless > 0) else {
        return Ok(false);
    };
    drop(tree);
    Ok(frame::survey(&meta.shelf().examine(&pack.name(), Depth::Data)?.bytes, 0..len, meta.store_id(), pack).has_gaps)
}
