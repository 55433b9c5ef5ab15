//! A member's descriptor. It is kept apart from the filter, and twice over, so that a store
//! whose filter is damaged can still be named and reached.

use xxhash_rust::xxh3::xxh3_64;

use super::listing::Owner;
use super::objects::{Catalog, CatalogError, Loaded, Source};

const MAX_DESCRIPTOR_BYTES: usize = 16 << 10;

/// A store, as a catalog knows it.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Descriptor {
    pub id: [u8; 16],
    pub label: String,
    pub group: Option<String>,
    /// The absolute path of the store's folder, on the machine that published it.
    pub location: Vec<u8>,
}

impl Descriptor {
    pub(super) fn encode(&self) -> Result<Vec<u8>, CatalogError> {
        let mut half = postcard::to_stdvec(self).map_err(|_| CatalogError::DescriptorTooLong)?;
        half.extend(xxh3_64(&half).to_le_bytes());
        if 2 * half.len() > MAX_DESCRIPTOR_BYTES {
            return Err(CatalogError::DescriptorTooLong);
        }
        Ok(half.repeat(2))
    }

    /// Takes the first of the two copies whose checksum holds, even if the object was cut short or has grown.
    fn decode(bytes: &[u8]) -> Option<Self> {
        [bytes, &bytes[bytes.len() / 2..]].into_iter().find_map(|copy| {
            let (member, rest): (Self, &[u8]) = postcard::take_from_bytes(copy).ok()?;
            rest.starts_with(&xxh3_64(&copy[..copy.len() - rest.len()]).to_le_bytes()).then_some(member)
        })
    }
}

impl Catalog {
    pub(super) fn read_descriptor(&self, id: [u8; 16]) -> Loaded<Descriptor> {
        self.fetch(&Owner::Store(id).descriptor_name(), MAX_DESCRIPTOR_BYTES, Source::Catalog, |bytes| {
            Descriptor::decode(bytes).filter(|member| member.id == id)
        })
    }

    /// Writes the descriptor unless those very bytes are there. Returns the bytes sent.
    pub(super) fn write_descriptor(&self, id: [u8; 16], bytes: &[u8]) -> Result<u64, CatalogError> {
        let name = Owner::Store(id).descriptor_name();
        let same = |stored: &[u8]| (stored == bytes).then_some(());
        if self.fetch(&name, MAX_DESCRIPTOR_BYTES, Source::Catalog, same)?.is_ok() {
            return Ok(0);
        }
        self.volume.put(&name, bytes)?;
        Ok(bytes.len() as u64)
    }
}
