//! What the scrubs of an encrypted store tell each other in the clear, as one without the key cannot use the journal.
//!
//! It is advice: nothing is deleted or trusted because of it.

use serde::{Deserialize, Serialize};

use crate::pack::{PackId, PackStore, StoreId, note};

const FILE: &str = "last-scrub";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubNote {
    /// An unfinished scrub without the key has checked the packs up to this one, and has left damage or none.
    pub unfinished: Option<(PackId, bool)>,
    pub last_scrub: Option<jiff::Timestamp>,
    /// Whether the last scrub was one without the key, of which the journal knows nothing.
    pub is_keyless: bool,
    pub last_repair: Option<jiff::Timestamp>,
    pub has_left_damage: bool,
}

impl ScrubNote {
    pub fn read(pack_store: &PackStore, store: StoreId) -> Self {
        let found: Option<(StoreId, Self)> = note::read(&**pack_store.disk(), FILE);
        found.filter(|(of, _)| *of == store).map(|(_, note)| note).unwrap_or_default()
    }

    /// A failure is only logged, as the scrub's work is done all the same.
    pub(super) fn write(self, pack_store: &PackStore, store: StoreId) {
        if let Err(error) = note::write(&**pack_store.disk(), FILE, &(store, self)) {
            log::warn!("the store cannot remember how far this scrub has got: {error}");
        }
    }
}
