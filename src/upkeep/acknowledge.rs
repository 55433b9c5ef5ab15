//! Which repairs a person has seen to, so that `health` warns only of later ones.
//!
//! It is a note beside the store, so that writing it takes neither the key nor the right to change the store.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::pack::{PackStore, StoreId, note};

const FILE: &str = "last-acknowledged";

/// Both the count and the time, as a scrub without the key keeps no count, and a clock may have been wrong.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Acknowledged {
    repairs: u64,
    last_repair: Option<Timestamp>,
}

impl Acknowledged {
    pub fn read(pack_store: &PackStore, store: StoreId) -> Self {
        let found: Option<(StoreId, Self)> = note::read(&**pack_store.disk(), FILE);
        found.filter(|(of, _)| *of == store).map(|(_, note)| note).unwrap_or_default()
    }

    pub fn covers(self, repairs: u64, last_repair: Option<Timestamp>) -> bool {
        repairs <= self.repairs && last_repair <= self.last_repair
    }

    /// Adds the repairs up to these.
    pub fn extend(pack_store: &PackStore, store: StoreId, repairs: u64, last_repair: Option<Timestamp>) -> Result<()> {
        let old = Self::read(pack_store, store);
        if old.covers(repairs, last_repair) {
            return Ok(());
        }
        let new = Self { repairs: repairs.max(old.repairs), last_repair: last_repair.max(old.last_repair) };
        note::write(&**pack_store.disk(), FILE, &(store, new)).map(drop)
    }
}
