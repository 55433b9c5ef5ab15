//! Stores pieces, and in the same commit makes slices of the chunks that they stand for.
//!
//! Invariant: no text that is needed leans on a slice. So the store is quiesced, and each piece is judged once more:
//! its text must lean on no slice, and nothing may lean on its originals.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::pieces::Piece;
use crate::chunks::Gathering;
use crate::error::Result;
use crate::pack::frame::Stored;
use crate::pack::identity::Feature;
use crate::reduce::delta::Delta;
use crate::store::Store;
use crate::upkeep::configure;

/// Returns the bytes of the chunks that are slices now.
pub fn originals(store: &Store, pieces: Vec<Piece>) -> Result<u64> {
    if pieces.is_empty() {
        return Ok(0);
    }
    let meta = store.meta();
    configure::begin_using(store, Feature::Inflated)?;
    let _moving = store.files().lock_moving();
    let mut quiesced = store.fs.quiesce()?;
    quiesced.commit(Vec::new())?;
    let mut in_texts = BTreeSet::new();
    let mut sound = Vec::new();
    for piece in pieces {
        if let Some(rows) = piece.text_rows(meta)? {
            in_texts.extend(rows.into_keys());
            sound.push(piece);
        }
    }
    let mut frame = Gathering::default();
    let mut bytes = 0;
    let mut add = |chunk| frame.add(Arc::new(chunk)).map_or(Ok(()), |full| store.packer().add_copies(&full));
    let mut add_piece = |piece: &mut Piece| -> Result<()> {
        let judged = piece.originals.len();
        piece.keep_replaceable(meta, |id| in_texts.contains(&id))?;
        // With fewer slices than it was judged by, it may not save space.
        if piece.originals.len() == judged {
            let id = store.fs.chunks.pipeline.take_id();
            let recipe = Delta::whole(&piece.recipe.encode());
            meta.reserve().admit(piece.overhead())?;
            add(Stored::new(id, piece.hash, piece.len, piece.bases.clone(), recipe))?;
            for (original, range) in &piece.originals {
                add(Stored::new(original.id, original.hash, range.len(), vec![id], Delta::slice(range)))?;
                bytes += range.len() as u64;
            }
        }
        Ok(())
    };
    let added = sound.iter_mut().try_for_each(&mut add_piece).and_then(|()| store.packer().add_copies(&frame.take()));
    // Commit even after a failure, while the texts are still pinned and nothing has come to lean on an original.
    quiesced.commit(Vec::new()).and(added).map(|()| bytes)
}
