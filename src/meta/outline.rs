//! What the journal of an encrypted store tells without the key: which files make up the store.
//!
//! Nothing here is authenticated, so it is no proof that a file can go.

use super::chain::{Reader, Trust};
use super::record::Record;
use crate::codes::parity::MAX_DATA_LEN;
use crate::error::{Error, Result};
use crate::pack::{Depth, Listing, PackStore, Position, SegmentId, StoreId};

/// As in a manifest, so that an id can be counted on from.
const MAX_ID: u64 = 1 << 62;

#[derive(Clone, Debug, Default)]
pub struct Outline {
    pub listing: Listing,
    pub journal_parity: u8,
    /// The position just before its checkpoint.
    pub start: Position,
    pub end: Position,
    /// Whether records were once durable beyond `end`.
    pub is_cut_short: bool,
}

impl Outline {
    /// Follows the journal from its newest whole checkpoint. `None` if there is none.
    pub fn read(pack_store: &PackStore, store: StoreId, depth: Depth) -> Result<Option<Self>> {
        let mut reader = Reader::new(pack_store, store, Trust::Keyless, depth)?;
        let Some(chain) = reader.newest_chain(u64::MAX)? else { return Ok(None) };
        let mut outline = Self::default();
        let mut begun = SegmentId::default();
        let end = reader.follow(chain.start, chain.end.number, |record| outline.add(record, &mut begun))?;
        let is_cut_short = reader.is_broken_at(end)? || reader.unreadable_after(end)?.is_some();
        let Listing { packs, last_pack, .. } = &outline.listing;
        let is_plausible = last_pack.0 < MAX_ID
            && packs.values().all(|pack| pack.pack <= *last_pack && pack.len <= MAX_DATA_LEN as u64);
        Ok(is_plausible.then_some(Self { start: chain.start, end, is_cut_short, ..outline }))
    }

    fn add(&mut self, record: &Record<'_>, begun: &mut SegmentId) -> Result<()> {
        let clear = record.clear_part().ok_or_else(|| {
            Error::Password(
                "the store's journal is not all encrypted, so this takes the password; to finish encrypting, run \
                 `mendfs encrypt` again"
                    .to_owned(),
            )
        })?;
        clear.apply_to(&mut self.listing);
        record.role.extend(&mut self.listing.segments, begun, record.position);
        self.journal_parity = clear.journal_parity;
        Ok(())
    }
}
