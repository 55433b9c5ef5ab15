//! A member's description. It is kept apart from the filter, and twice over, so that a store
//! whose filter is damaged can still be named and reached.

use xxhash_rust::xxh3::xxh3_64;

use super::listing::Owner;
use super::objects::{Catalog, CatalogError, Fetched, Source};

const MAX_CARD_BYTES: usize = 16 << 10;

/// A store, as a catalog knows it.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Member {
    pub id: [u8; 16],
    pub label: String,
    pub group: Option<String>,
    /// The absolute path of the store's folder, on the machine that published it.
    pub location: Vec<u8>,
}

impl Member {
    pub(super) fn card(&self) -> Result<Vec<u8>, CatalogError> {
        let mut half = postcard::to_stdvec(self).map_err(|_| CatalogError::DescriptionTooLong)?;
        half.extend(xxh3_64(&half).to_le_bytes());
        if 2 * half.len() > MAX_CARD_BYTES {
            return Err(CatalogError::DescriptionTooLong);
        }
        Ok(half.repeat(2))
    }

    /// Either copy will do, wherever the object now ends.
    fn from_card(card: &[u8]) -> Option<Self> {
        [card, &card[card.len() / 2..]].into_iter().find_map(|copy: &[u8]| {
            let (member, rest): (Self, &[u8]) = postcard::take_from_bytes(copy).ok()?;
            rest.starts_with(&xxh3_64(&copy[..copy.len() - rest.len()]).to_le_bytes()).then_some(member)
        })
    }
}

impl Catalog {
    pub(super) fn read_card(&self, id: [u8; 16]) -> Fetched<Member> {
        self.fetch(&Owner::Store(id).card_name(), MAX_CARD_BYTES, Source::Catalog, |card: &[u8]| {
            Member::from_card(card).filter(|member: &Member| member.id == id)
        })
    }

    /// Writes the card unless those very bytes are there. Returns the bytes sent.
    pub(super) fn write_card(&self, id: [u8; 16], card: &[u8]) -> Result<u64, CatalogError> {
        let name = Owner::Store(id).card_name();
        let same = |stored: &[u8]| (stored == card).then_some(());
        if self.fetch(&name, MAX_CARD_BYTES, Source::Catalog, same)?.is_ok() {
            return Ok(0);
        }
        self.volume.put(&name, card)?;
        Ok(card.len() as u64)
    }
}
