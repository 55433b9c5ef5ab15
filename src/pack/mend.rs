//! Checks a whole file against its parity, and repairs either from the other.
//!
//! What the parity cannot repair comes from a spare, or from a mirror. A repair counts only if the hash of the whole
//! file agrees, and it replaces the file atomically.

use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::folder::Salvaged;
use super::replica::Replica;
use super::{FileId, PackId, PackStore, Remote, SegmentId, Tail, parity_name};
use crate::codes::parity::{self, Header, Verdict};
use crate::error::{Doing, Error, Result};
use crate::locks;
use crate::volume::local::{Open, PAGE_BYTES};

/// How long reads are served from a failed or unwritten repair before it is tried again.
const IMAGE_LIFE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Sound,
    Repaired,
    /// Damaged, and repaired only in memory.
    Repairable,
    /// Damaged by more than its parity covers.
    Beyond,
    /// Not there, and too large for its parity to bring back.
    Missing,
    /// Some of it cannot be read now, and has no parity.
    Unreadable,
    /// There is no parity to judge by.
    NoParity,
}

impl Condition {
    /// Whether some of the file's bytes can be neither read nor repaired. Nothing is then written over the file, as
    /// they may become readable later.
    pub fn lacks_bytes(self) -> bool {
        matches!(self, Self::Beyond | Self::Missing | Self::Unreadable)
    }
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
    /// The stretch of `bytes` in which some could be neither read nor repaired.
    pub unread: Option<Range<usize>>,
    /// Whether it is still being appended to, and so may be ahead of its parity.
    pub is_growing: bool,
    /// Whether `bytes` have a start that the disk lacks, although the rest is beyond repair.
    is_partly_mended: bool,
}

/// Is given a file as its parity leaves it, and returns a better start for it if there is one.
type Supply<'a> = &'a mut dyn FnMut(&Examined) -> Result<Option<Replica>>;

impl PackStore {
    pub fn examine(&self, name: &str, depth: Depth) -> Result<Examined> {
        self.examine_with_spares(name, depth, |found| !matches!(found, Condition::Sound | Condition::Repairable))
    }

    /// As [`PackStore::examine`], for a file that is known to lack something. A pack that agrees with its parity may
    /// still be an older copy, or another pack.
    pub fn examine_suspect(&self, name: &str, depth: Depth) -> Result<Examined> {
        if PackId::in_path(name).is_some() {
            self.examine_with_spares(name, depth, |_| true)
        } else {
            self.examine(name, depth)
        }
    }

    fn examine_with_spares(&self, name: &str, depth: Depth, is_due: impl Fn(Condition) -> bool) -> Result<Examined> {
        let mut hurt = Vec::new();
        let examined = self.examine_with(name, depth, &mut |found| match is_due(found.data) {
            true => locks::while_recovering(|| self.rebuild(name, &found.bytes, &mut hurt)),
            false => Ok(None),
        })?;
        let repair = |name: &String| self.examine_with(name, Depth::Scrub, &mut |_| Ok(None)).map(drop);
        if examined.data == Condition::Repaired {
            locks::while_recovering(|| hurt.iter().try_for_each(repair))?;
        }
        Ok(examined)
    }

    /// Repairs a file from bytes that the caller has checked.
    pub fn mend_from(&self, name: &str, replica: Replica, depth: Depth) -> Result<Examined> {
        let mut replica = Some(replica);
        self.examine_with(name, depth, &mut |found| Ok(replica.take().filter(|it| !found.bytes.starts_with(&it.bytes))))
    }

    fn examine_with(&self, name: &str, depth: Depth, supply: Supply<'_>) -> Result<Examined> {
        let may_write = self.is_writable() && depth != Depth::DryScrub;
        if may_write {
            self.give_back_carried(name)?;
        }
        // Take no lock for a file on the volumes, as a slow volume must not hold up writers. If a repair there brings
        // back a deleted file, a later sweep deletes it again.
        let is_remote = self.remote_for(name).is_some();
        let _mending = (!is_remote).then(|| self.mending.lock());
        let read = |name: &str, max_bytes: usize| -> Result<Salvaged> {
            let is_checked = is_remote && depth != Depth::Data;
            let checked = if is_checked { self.check_fragments_once(name, may_write)? } else { None };
            match checked.filter(|bytes| bytes.len() <= max_bytes) {
                Some(bytes) => Ok(Salvaged { bytes, exists: true, unread: None }),
                None => self.salvage(name, max_bytes),
            }
        };
        let growing = self.growing.lock().get(name).and_then(Weak::upgrade);
        let mut growing = growing.as_ref().map(|file| file.lock());

        let data = read(name, parity::MAX_DATA_LEN)?;
        let parity_file = read(&parity_name(name), parity::MAX_ENCODED_LEN)?;
        let mut examined = match &growing {
            Some(file) => Examined {
                bytes: file.image().to_vec(),
                data: if file.agrees_with(&data) { Condition::Sound } else { Condition::Repairable },
                parity: Condition::Sound,
                covered: file.covered,
                unread: None,
                is_growing: true,
                is_partly_mended: false,
            },
            None => judge(data, &parity_file.bytes),
        };
        let mut is_stranger = false;
        if !examined.is_growing
            && let Some(replica) = supply(&examined)?.filter(|it| !it.is_contradicted_by(name, &examined.bytes))
        {
            // A segment's records cannot be judged here, so one that may be another than the replica's is kept.
            is_stranger = !is_remote
                && examined.data == Condition::NoParity
                && SegmentId::in_path(name).is_some()
                && !replica.bytes.starts_with(&examined.bytes);
            examined = overlay(replica, examined, &parity_file.bytes);
        }
        let repair = |name: &str, write: &mut dyn FnMut() -> Result<()>| -> Condition {
            match may_write.then(write) {
                Some(Ok(())) => {
                    self.findings.note_repair(name);
                    return Condition::Repaired;
                }
                Some(Err(error)) => log::error!("{name} is damaged, and its repair could not be saved: {error}"),
                None => log::info!("{name} is damaged, and is repaired in memory only"),
            }
            self.findings.note_damage(name);
            Condition::Repairable
        };
        if examined.data == Condition::Repairable {
            examined.data = repair(name, &mut || match &mut growing {
                Some(file) => file.rewrite(),
                None if is_stranger => self.folder.move_aside(name).and_then(|()| self.replace(name, &examined.bytes)),
                None => self.replace(name, &examined.bytes),
            });
        }
        // A segment's start is of no use without the rest, which may only be away.
        if examined.is_partly_mended && may_write && PackId::in_path(name).is_some() {
            repair(name, &mut || self.replace(name, &examined.bytes));
            self.findings.note_damage(name);
        }
        let is_due = depth != Depth::Data || examined.data != Condition::Sound;
        if let Some((len, percent)) = examined.covered.filter(|_| is_due && !examined.data.lacks_bytes()) {
            let right = parity::encode(&examined.bytes[..len], percent);
            if !parity_file.is_complete() || parity_file.bytes != right {
                examined.parity = repair(&parity_name(name), &mut || self.replace(&parity_name(name), &right));
            }
        }
        self.folder.forget(name);
        Ok(examined)
    }

    /// What the store's folder has under a name, even if the volumes have taken that over. It writes nothing.
    pub fn examine_local(&self, name: &str) -> Result<Examined> {
        let parity_file = self.folder.salvage(&parity_name(name), parity::MAX_ENCODED_LEN)?;
        Ok(judge(self.folder.salvage(name, parity::MAX_DATA_LEN)?, &parity_file.bytes))
    }

    /// A file as its parity alone leaves it. It writes nothing, and takes no lock.
    pub fn judged(&self, name: &str) -> Result<Examined> {
        self.remote_for(name).map_or_else(|| self.examine_local(name), |remote| remote.judged(name))
    }

    /// What a file's parity says of it, by any copy of its header.
    pub fn parity_header(&self, name: &str) -> Result<Option<Header>> {
        let name = parity_name(name);
        let first = parity::header(&self.read_at(&name, 0, PAGE_BYTES)?);
        self.folder.forget(&name);
        first
            .map_or_else(|| Ok(parity::header(&self.salvage(&name, parity::MAX_ENCODED_LEN)?.bytes)), |it| Ok(Some(it)))
    }

    /// A file that may be no part of the store, from the folder or else from the volumes. It repairs nothing.
    pub fn examine_stray(&self, name: &str) -> Result<Examined> {
        self.give_back_carried(name)?;
        let here = self.examine_local(name)?;
        self.remote().filter(|_| here.data == Condition::Missing).map_or(Ok(here), |remote| remote.judged(name))
    }

    /// How much of a file its parity covers, by the parity's header alone.
    pub fn covered_len(&self, name: &str) -> Result<Option<u64>> {
        Ok(parity::header(&self.read_at(&parity_name(name), 0, PAGE_BYTES)?).map(|header| header.data_len as u64))
    }

    /// The best bytes of a file in which a read has just met damage.
    pub fn mended(&self, name: &str) -> Result<Arc<Vec<u8>>> {
        let turn = {
            let mut turns = self.turns.lock();
            turns.retain(|_, turn| Arc::strong_count(turn) > 1);
            Arc::clone(turns.entry(name.to_owned()).or_default())
        };
        let _turn = turn.lock();
        if let Some((_, image)) = self.images.lock().get(name).filter(|(made, _)| made.elapsed() < IMAGE_LIFE) {
            return Ok(Arc::clone(image));
        }
        let Examined { bytes, data, is_growing, covered, .. } = self.examine_suspect(name, Depth::Data)?;
        let image = Arc::new(bytes);
        let trouble = match data {
            Condition::Beyond => Some("is damaged beyond its parity"),
            Condition::Unreadable => Some("cannot be read in full"),
            // A replay also looks for packs that were reclaimed, which is no damage. Those left no parity behind, so
            // report a missing file only if its parity is there.
            Condition::Missing => covered.map(|_| "is missing"),
            _ => None,
        };
        if let Some(trouble) = trouble {
            log::error!("{name} {trouble}; run `mendfs scrub` to list the files to restore");
        }
        if !is_growing && !matches!(data, Condition::Sound | Condition::Repaired) {
            self.images.lock().insert(name.to_owned(), (Instant::now(), Arc::clone(&image)));
        }
        Ok(image)
    }

    /// Puts a file that a crash may have interrupted under parity, up to its committed length.
    /// `is_sound` judges those bytes: parity over wrong ones would later "repair" the right ones.
    pub fn recover(
        &self,
        name: &str,
        len: u64,
        percent: u8,
        tail: Tail,
        is_sound: impl Fn(&[u8]) -> bool,
    ) -> Result<()> {
        if self.remote_for(name).is_some() {
            return Ok(());
        }
        let Some(found) = self.local_len(name)? else { return Ok(()) };
        if found == len && self.covered_len(name)? == Some(len) {
            return Ok(());
        }
        let examined = self.examine(name, Depth::Data)?;
        let is_read = examined.data != Condition::Beyond && examined.unread.is_none_or(|at| at.start as u64 >= len);
        let Some(committed) = examined.bytes.get(..len as usize).filter(|bytes| is_read && is_sound(bytes)) else {
            return Ok(());
        };
        let covered = examined.covered.map_or(0, |(covered, _)| covered);
        let is_recovered = match tail {
            Tail::Keep => covered >= committed.len(),
            Tail::Cut => covered == committed.len() && examined.bytes.len() == committed.len(),
        };
        if is_recovered {
            return Ok(());
        }
        // If the sync of a segment's last record failed, the record can still be read from the page cache, but no later
        // sync will write it. So write the segment anew.
        match SegmentId::in_path(name).filter(|_| tail == Tail::Cut).map(|_| self.replace(name, committed)) {
            None | Some(Ok(()) | Err(Error::Full)) => {}
            Some(Err(error)) => return Err(error),
        }
        let file = self.disk().open(name, Open::Write).doing("open", name)?;
        // A killed writer leaves bytes that can be read but are not durable.
        file.sync().doing("sync", name)?;
        let cut = || if tail == Tail::Cut { file.set_len(len).doing("cut", name) } else { Ok(()) };
        // Cut the tail first, to make room for the parity. But if the old parity covers the tail, cut last: after a
        // crash in between, a repair would bring the tail back.
        if covered <= committed.len() {
            cut()?;
        }
        self.write_parity(name, committed, percent)?;
        cut()
    }
}

impl Remote {
    /// As [`PackStore::judged`], for whatever these volumes have under a name.
    pub fn judged(&self, name: &str) -> Result<Examined> {
        let parity_file = self.salvage(&parity_name(name), parity::MAX_ENCODED_LEN)?;
        Ok(judge(self.salvage(name, parity::MAX_DATA_LEN)?, &parity_file.bytes))
    }
}

/// `found` with the replica in place of its start.
fn overlay(Replica { mut bytes, percent, .. }: Replica, found: Examined, parity_file: &[u8]) -> Examined {
    let len = bytes.len();
    bytes.extend_from_slice(found.bytes.get(len..).unwrap_or_default());
    let unread = found.unread.map(|at| at.start.max(len)..at.end).filter(|at| !at.is_empty());
    if found.covered.is_none_or(|(covered, _)| covered <= len) {
        let data = if unread.is_some() { Condition::Unreadable } else { Condition::Repairable };
        return Examined { bytes, data, covered: Some((len, percent)), unread, ..found };
    }
    // The file had grown since. Its parity may be enough for the rest, and otherwise stays to tell of that.
    let is_read = unread.is_none();
    let whole = judge(Salvaged { bytes, exists: true, unread }, parity_file);
    match whole.data {
        Condition::Sound | Condition::Repairable => Examined { data: Condition::Repairable, ..whole },
        _ => Examined { is_partly_mended: is_read, ..whole },
    }
}

fn judge(data: Salvaged, parity_file: &[u8]) -> Examined {
    let header = parity::header(parity_file);
    let verdict = parity::mend(&data.bytes, parity_file);
    let is_vouched_for = matches!(verdict, Verdict::Intact | Verdict::Repaired(_));
    let vouched = header.filter(|_| is_vouched_for).map_or(0, |header| header.data_len);
    let unread = data.unread.as_ref().map(|at| at.start.max(vouched)..at.end).filter(|at| !at.is_empty());
    let condition = match verdict {
        Verdict::Beyond | Verdict::NoParity if !data.exists => Condition::Missing,
        Verdict::Beyond => Condition::Beyond,
        _ if unread.is_some() => Condition::Unreadable,
        Verdict::Intact if data.is_complete() => Condition::Sound,
        Verdict::Intact | Verdict::Repaired(_) => Condition::Repairable,
        Verdict::NoParity => Condition::NoParity,
    };
    let bytes = match verdict {
        Verdict::Repaired(mut bytes) => {
            bytes.extend_from_slice(data.bytes.get(bytes.len()..).unwrap_or_default());
            bytes
        }
        _ => data.bytes,
    };
    Examined {
        bytes,
        data: condition,
        parity: if header.is_some() { Condition::Sound } else { Condition::NoParity },
        covered: header.map(|header| (header.data_len, header.percent)),
        unread,
        is_growing: false,
        is_partly_mended: false,
    }
}
