//! Checks a whole file against its parity, and repairs either from the other.
//!
//! A repair counts only if the hash of the whole file agrees, and it replaces the file atomically.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::shelf::Salvaged;
use super::{Access, FileId, SegmentId, Shelf, parity_name};
use crate::codes::parity::{self, Header, Verdict};
use crate::error::{Doing, Error, Result};
use crate::volume::local::Open;

/// How long reads are served from a failed or unwritten repair before it is tried again.
const IMAGE_LIFE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Sound,
    Repaired,
    /// Damaged, and repaired only in memory.
    Repairable,
    Beyond,
    /// There is no parity to judge by.
    Unguarded,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Depth {
    /// Checks the data, and the parity only if the data was damaged.
    Data,
    /// Checks every byte of both.
    Scrub,
    /// As `Scrub`, but writes nothing.
    DryScrub,
}

#[derive(Debug)]
pub struct Examined {
    /// The file, as good as it can be had.
    pub bytes: Vec<u8>,
    pub data: Condition,
    pub parity: Condition,
    /// How many bytes the parity covers, and at what percentage.
    pub covered: Option<(usize, u8)>,
    /// Whether it is still being appended to, and so may be ahead of its parity.
    pub is_growing: bool,
}

impl Shelf {
    pub fn examine(&self, name: &str, depth: Depth) -> Result<Examined> {
        let may_write: bool = self.access == Access::ReadWrite && depth != Depth::DryScrub;
        // A slow volume must not hold up writers, and what a repair brings back there is swept again.
        let is_remote: bool = self.remote_for(name).is_some();
        let _mending = (!is_remote).then(|| self.mending.lock());
        if is_remote && depth != Depth::Data {
            [name, &parity_name(name)].into_iter().try_for_each(|name| self.check_fragments(name, may_write))?;
        }
        let growing = self.growing.lock().get(name).and_then(Weak::upgrade);
        let mut growing = growing.as_ref().map(|file| file.lock());

        let data: Salvaged = self.salvage(name, parity::MAX_DATA_LEN)?;
        let guard: Salvaged = self.salvage(&parity_name(name), parity::MAX_ENCODED_LEN)?;
        let mut examined: Examined = match &growing {
            Some(file) => file.compare(&data),
            None => judge(data, &guard.bytes),
        };
        let repair = |name: &str, write: &mut dyn FnMut() -> Result<()>| -> Condition {
            match may_write.then(write) {
                Some(Ok(())) => {
                    self.note_repair(name);
                    return Condition::Repaired;
                }
                Some(Err(error)) => log::error!("{name} is damaged, and its repair could not be saved: {error}"),
                None => log::info!("{name} is damaged, and is repaired in memory only"),
            }
            self.note_damage(name);
            Condition::Repairable
        };
        if examined.data == Condition::Repairable {
            examined.data = repair(name, &mut || match &mut growing {
                Some(file) => file.rewrite(self),
                None => self.replace(name, &examined.bytes),
            });
        }
        let is_due: bool = depth != Depth::Data || examined.data != Condition::Sound;
        if let Some((len, percent)) = examined.covered.filter(|_| is_due && examined.data != Condition::Beyond) {
            let right: Vec<u8> = parity::encode(&examined.bytes[..len], percent);
            if !guard.is_complete || guard.bytes != right {
                examined.parity = repair(&parity_name(name), &mut || self.replace(&parity_name(name), &right));
            }
        }
        self.descriptors.lock().remove(name);
        Ok(examined)
    }

    /// The best bytes of a file in which a read has just met damage.
    pub fn mended(&self, name: &str) -> Result<Arc<Vec<u8>>> {
        if let Some((_, image)) = self.images.lock().get(name).filter(|(made, _)| made.elapsed() < IMAGE_LIFE) {
            return Ok(Arc::clone(image));
        }
        let Examined { bytes, data, is_growing, .. }: Examined = self.examine(name, Depth::Data)?;
        let image: Arc<Vec<u8>> = Arc::new(bytes);
        if data == Condition::Beyond {
            log::error!("{name} is damaged beyond its parity; run `mendfs scrub` to list the files to restore");
        }
        if !is_growing && !matches!(data, Condition::Sound | Condition::Repaired) {
            self.images.lock().insert(name.to_owned(), (Instant::now(), Arc::clone(&image)));
        }
        Ok(image)
    }

    /// Brings a file that a crash may have interrupted to its committed length, under parity.
    pub fn settle(&self, name: &str, len: u64, percent: u8) -> Result<()> {
        let examined: Examined = self.examine(name, Depth::Data)?;
        let Some(committed) = examined.bytes.get(..len as usize).filter(|_| examined.data != Condition::Beyond) else {
            return Ok(());
        };
        if examined.covered.map(|(covered, _)| covered) == Some(committed.len())
            && examined.bytes.len() == committed.len()
        {
            return Ok(());
        }
        // A last record whose sync failed can be read from the cache, and no later sync writes it.
        match SegmentId::in_path(name).map(|_| self.replace(name, committed)) {
            None | Some(Ok(()) | Err(Error::Full)) => {}
            Some(Err(error)) => return Err(error),
        }
        let file = self.disk.open(name, Open::Write).doing("open", name)?;
        // A killed writer leaves bytes that can be read but are not durable.
        file.sync().doing("sync", name)?;
        self.guard(name, committed, percent)?;
        file.set_len(len).doing("cut", name)
    }
}

fn judge(data: Salvaged, guard: &[u8]) -> Examined {
    let header: Option<Header> = parity::header(guard);
    let (condition, bytes): (Condition, Vec<u8>) = match parity::mend(&data.bytes, guard) {
        Verdict::Intact if data.is_complete => (Condition::Sound, data.bytes),
        Verdict::Intact => (Condition::Repairable, data.bytes),
        Verdict::Repaired(mut bytes) => {
            bytes.extend_from_slice(data.bytes.get(bytes.len()..).unwrap_or_default());
            (Condition::Repairable, bytes)
        }
        Verdict::Beyond => (Condition::Beyond, data.bytes),
        Verdict::NoParity => (Condition::Unguarded, data.bytes),
    };
    Examined {
        bytes,
        data: condition,
        parity: if header.is_some() { Condition::Sound } else { Condition::Unguarded },
        covered: header.map(|header| (header.data_len, header.percent)),
        is_growing: false,
    }
}
