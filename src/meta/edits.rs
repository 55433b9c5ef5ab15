//! Tells a change that a person has made from upkeep, which a mirror may have and stay a mirror.

use std::sync::atomic::Ordering;

use super::batch::Change;
use super::item::Mark;
use super::parts::Meta;
use super::record::Role;
use crate::error::Result;
use crate::pack::FileId;

impl Change {
    pub(super) fn is_upkeep(&self) -> bool {
        match self {
            Self::Grow(_) | Self::DropPack(_) | Self::Health(_) | Self::Summarise(_) | Self::Compacted(..) => true,
            Self::Put(key, _) | Self::Remove(key) => {
                [Mark::LostFile, Mark::LostChunk].iter().any(|mark| mark.key(Mark::id_in(key.slot)) == *key)
            }
            _ => false,
        }
    }
}

impl Meta {
    /// Whether the store is a mirror in which nobody has changed anything. Upkeep then leaves its tree as it is.
    pub fn is_unedited_mirror(&self) -> bool {
        self.pack_store().is_mirror() && !self.is_edited.load(Ordering::Relaxed)
    }

    /// Looks for edits in the records that a crash has kept from the volumes. A checkpoint among those counts as one,
    /// as it may have replaced some.
    pub(super) fn find_unsent_edits(&self) -> Result<()> {
        let pack_store = self.pack_store();
        let end = self.db.durable();
        if !pack_store.is_mirror() || !pack_store.is_local(&end.segment.name()) {
            return Ok(());
        }
        let mut reader = self.db.source.reader()?;
        let chain = reader.chain_to(end)?;
        let mut is_edited = chain.is_none();
        if let Some(chain) = chain {
            reader.follow(chain.start, end.number, |record| {
                if pack_store.is_local(&record.position.segment.name()) {
                    is_edited |= record.role != Role::Plain || !record.batch()?.changes.iter().all(Change::is_upkeep);
                }
                Ok(())
            })?;
        }
        self.is_edited.store(is_edited, Ordering::Relaxed);
        Ok(())
    }
}
