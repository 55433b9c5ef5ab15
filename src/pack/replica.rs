//! The start of a file as a spare or a mirror has it, and whether that may replace what is left here.

use super::{FileId, Framing, PackId, StoreId};

pub struct Replica {
    pub store: StoreId,
    /// Checked bytes, from the start of the file.
    pub bytes: Vec<u8>,
    /// The percentage of parity that the file has.
    pub percent: u8,
}

impl Replica {
    /// Whether `found` is a sound pack with other frames, as in a copy of the store that went its own way.
    pub(super) fn is_contradicted_by(&self, name: &str, found: &[u8]) -> bool {
        let common = found.len().min(self.bytes.len());
        let is_sound = |pack| {
            let survey = Framing::Keyless(self.store).survey(found, 0..found.len() as u64, pack);
            !survey.has_gaps && survey.end > 0
        };
        found[..common] != self.bytes[..common] && PackId::in_path(name).is_some_and(is_sound)
    }
}
