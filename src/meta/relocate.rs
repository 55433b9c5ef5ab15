//! Lets a reader go on while another machine writes to its volumes.
//!
//! The reader's tree stays as it was when the store was opened. Only the places of its chunks follow the writer.

use super::batch::Change;
use super::index::{ChunkRow, Index};
use super::parts::Meta;
use crate::error::Result;
use crate::pack::frame::Placed;
use crate::pack::{PackGrowth, Survey};

impl Meta {
    /// Looks for chunks in the packs that are new on the volumes, and returns whether there were any.
    pub fn relocate(&self) -> Result<bool> {
        if self.pack_store().is_writable() {
            return Ok(false);
        }
        let _alone = self.rewriting.lock();
        let (mut packs, is_same_writer) = self.pack_store().follow_writer()?;
        // Nothing authenticates a manifest, so an encrypted store goes by its chunks' hashes alone.
        let is_same_writer = is_same_writer && self.keys().is_none();
        packs.retain(|(pack, len)| self.files.pack(*pack).is_none_or(|known| known.len < *len));
        for &(pack, len) in &packs {
            let Survey { chunks, writer, .. } = self.db.source.survey(&self.framing_of(pack), pack, 0..len)?;
            if chunks.is_empty() && self.keys().is_some() {
                // Without a frame to name its writer, the pack would count as plain.
                continue;
            }
            let growth = PackGrowth { pack, len, parity: self.settings().parity, writer };
            self.files.follow(|files| files.grow(growth));
            self.edit_index(|index| {
                index.apply(&Change::Grow(growth))?;
                chunks.iter().try_for_each(|chunk| relocate_chunk(index, chunk, is_same_writer))
            })?;
        }
        Ok(!packs.is_empty())
    }
}

fn relocate_chunk(index: &mut Index, chunk: &Placed, is_same_writer: bool) -> Result<()> {
    let ChunkRow { location, refs } = index.chunk(chunk.entry.id)?;
    // A writer that took over may not have seen our journal's end, and so may have reused its ids.
    // A chunk that no extent names can do no harm, and may be the piece or the text that an inflated file now needs.
    let may_be_placed = location.map_or(is_same_writer || refs.extents() == 0, |it| it.hash == chunk.entry.hash);
    if may_be_placed { index.place_chunk(chunk) } else { Ok(()) }
}
