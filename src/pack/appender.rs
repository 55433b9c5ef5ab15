//! A pack or journal segment that is still growing.
//!
//! Its bytes are also kept in memory. So parity is never computed from a disk that may have rotted,
//! and a failed write or sync is retried by writing again. Each sync ends on a page boundary, so
//! that a torn append cannot harm what is already durable.
//!
//! Another program may replace the file, write over it or link to it. That is looked for before
//! each write and after each sync, and the file is then written anew from memory.

use std::sync::Arc;

use parking_lot::Mutex;

use super::store::Salvaged;
use super::{Condition, Depth, Examined, PackStore};
use crate::codes::parity::MAX_DATA_LEN;
use crate::error::{Doing, Error, Result};
use crate::volume::local::{DiskFile, Open, PAGE_BYTES, folder_of};

/// Syncing bytes over zeros that are already on disk spares the filesystem a commit of its own.
/// This much is zeroed ahead once small syncs come one after another.
const ROOM_BYTES: usize = 512 << 10;
const SMALL_SYNC_BYTES: usize = 64 << 10;
const SMALL_SYNCS_BEFORE_ROOM: u32 = 8;

const WRITEBACK_STEP_BYTES: usize = 2 << 20;

/// Room for a full pack, so that the image is not copied as it grows. Untouched pages cost nothing.
const IMAGE_BYTES: usize = 17 << 20;

/// This much of the last append is read back, to see that the file is still ours.
const PROBE_BYTES: usize = 32;

/// What becomes of a file's bytes beyond the length that counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tail {
    Cut,
    Keep,
}

pub struct Appender {
    pack_store: Arc<PackStore>,
    file: Arc<Mutex<OpenFile>>,
}

pub(super) struct OpenFile {
    name: String,
    /// With its id. `None` after a repair, when the name may mean another file.
    file: Option<(Arc<dyn DiskFile>, u64)>,
    image: Vec<u8>,
    /// How much of the image the file holds, and how much of that is durable.
    written: usize,
    synced: usize,
    last_append: usize,
    /// No byte of the file lies beyond this.
    file_len: usize,
    is_name_synced: bool,
    small_syncs: u32,
    /// What the parity covers, and its percentage.
    covered: Option<(usize, u8)>,
    /// On btrfs, room that was set aside takes each page only once. So there every append is padded.
    is_on_room: bool,
    /// Set when the store has deleted it.
    is_disowned: bool,
}

/// Finished files for whose parity the disk had no room, with its percentage.
#[derive(Default)]
pub struct NoParity(Vec<(Appender, u8)>);

impl NoParity {
    /// Puts a file that is finished under parity, now or at a later [`NoParity::write_parity`]. An empty one is removed.
    pub fn finish(&mut self, file: &Appender, percent: u8, tail: Tail) -> Result<()> {
        file.seal(tail)?;
        if file.len() == 0 {
            let name = file.file.lock().name.clone();
            return file.pack_store.remove_local(&name);
        }
        match file.write_parity(percent, tail) {
            Err(Error::Full) => {
                self.0.push((
                    Appender { pack_store: Arc::clone(&file.pack_store), file: Arc::clone(&file.file) },
                    percent,
                ));
                Ok(())
            }
            covered => covered,
        }
    }

    pub fn write_parity(&mut self) -> Result<()> {
        while let Some((file, percent)) = self.0.last() {
            file.write_parity(*percent, Tail::Keep)?;
            self.0.pop();
        }
        Ok(())
    }
}

impl PackStore {
    /// Makes sure that a new file takes no other's place.
    pub(super) fn clear_the_way(&self, name: &str) -> Result<()> {
        self.require_writable()?;
        self.move_aside(name)
    }
}

impl Appender {
    pub fn create(pack_store: &Arc<PackStore>, name: String) -> Result<Self> {
        pack_store.clear_the_way(&name)?;
        Self::start(pack_store, name, Open::Create, Vec::with_capacity(IMAGE_BYTES), None)
    }

    /// Starts on a file that the reserve has provided, and writes over what it holds.
    pub fn on_room(pack_store: &Arc<PackStore>, name: String) -> Result<Self> {
        let appender = Self::start(pack_store, name, Open::Write, Vec::new(), None)?;
        appender.file.lock().is_on_room = true;
        Ok(appender)
    }

    /// Goes on with a file that is sound up to `len`. With [`Tail::Cut`] it must end there, and all
    /// be under parity. With [`Tail::Keep`] the caller vouches for it, and what follows is room.
    pub fn resume(pack_store: &Arc<PackStore>, name: String, len: u64, tail: Tail) -> Result<Option<Self>> {
        let Examined { mut bytes, data, covered, .. } = pack_store.examine(&name, Depth::Data)?;
        let len = len as usize;
        let covered_len = covered.map_or(0, |(covered, _)| covered);
        let fits = match tail {
            Tail::Cut => bytes.len() == len && covered_len == len,
            Tail::Keep => bytes.len() >= len && covered_len <= len,
        };
        if !fits || data.lacks_bytes() || data == Condition::Repairable {
            return Ok(None);
        }
        bytes.truncate(len);
        Self::start(pack_store, name, Open::Write, bytes, covered).map(Some)
    }

    fn start(
        pack_store: &Arc<PackStore>,
        name: String,
        how: Open,
        image: Vec<u8>,
        covered: Option<(usize, u8)>,
    ) -> Result<Self> {
        let _mending = pack_store.mending.lock();
        let opened = pack_store.disk.open(&name, how).doing("open", &name)?;
        let status = opened.status().doing("open", &name)?;
        let file = Arc::new(Mutex::new(OpenFile {
            file: Some((opened, status.id)),
            name: name.clone(),
            written: image.len(),
            synced: image.len(),
            last_append: 0,
            file_len: status.len as usize,
            image,
            is_name_synced: false,
            small_syncs: 0,
            covered,
            is_on_room: false,
            is_disowned: false,
        }));
        pack_store.forget(&name);
        let mut growing = pack_store.growing.lock();
        growing.retain(|_, file| file.strong_count() > 0);
        growing.insert(name, Arc::downgrade(&file));
        Ok(Self { pack_store: Arc::clone(pack_store), file })
    }

    pub fn len(&self) -> u64 {
        self.file.lock().image.len() as u64
    }

    /// Whether `bytes` more, and their padding, would pass a limit on the size of a file.
    pub fn would_outgrow(&self, bytes: usize) -> bool {
        let limit = self.pack_store.disk.max_file_bytes().min(MAX_DATA_LEN as u64);
        self.len() > 0 && self.len() + (bytes + PAGE_BYTES) as u64 > limit
    }

    /// Whether the file ends in room which is too small for `bytes` more, and the disk lacks the rest.
    pub fn would_overflow(&self, bytes: usize) -> bool {
        let open = self.file.lock();
        let room = open.file_len.saturating_sub(open.image.len());
        let bytes = bytes.next_multiple_of(PAGE_BYTES);
        0 < room && room < bytes && self.pack_store.disk.space().is_ok_and(|space| space.free < (bytes - room) as u64)
    }

    /// Adds `bytes`, or fails and adds nothing.
    pub fn append(&self, bytes: &[u8]) -> Result<()> {
        let mut open = self.file.lock();
        open.keep_in_place(&self.pack_store)?;
        let start = open.image.len();
        open.image.extend_from_slice(bytes);
        if open.is_on_room {
            open.pad();
        }
        open.write(&self.pack_store).inspect_err(|_| open.image.truncate(start))?;
        open.last_append = start;
        self.pack_store.remote().inspect(|remote| remote.backlog.add(bytes.len() as u64));
        let step = open.written / WRITEBACK_STEP_BYTES;
        if let Some((file, _)) = open.file.as_ref().filter(|_| step > start / WRITEBACK_STEP_BYTES) {
            file.start_writeback(0, (step * WRITEBACK_STEP_BYTES) as u64);
        }
        Ok(())
    }

    /// Adds `bytes` durably, or fails and leaves their place to the next append.
    pub fn append_durably(&self, bytes: &[u8]) -> Result<()> {
        let mut open = self.file.lock();
        open.keep_in_place(&self.pack_store)?;
        let start = open.image.len();
        open.image.extend_from_slice(bytes);
        open.sync(&self.pack_store).inspect_err(|_| {
            open.image.truncate(start);
            (open.written, open.synced) = (open.written.min(start), open.synced.min(start));
        })?;
        open.last_append = start;
        Ok(())
    }

    /// Makes everything durable, and returns the length, which is now a whole number of pages.
    pub fn sync(&self) -> Result<u64> {
        let mut open = self.file.lock();
        if open.synced < open.image.len() {
            open.keep_in_place(&self.pack_store)?;
        }
        open.sync(&self.pack_store)?;
        Ok(open.synced as u64)
    }

    /// Makes everything durable, and the cut of the tail too: a record that failed may lie there.
    fn seal(&self, tail: Tail) -> Result<()> {
        let len = self.sync()? as usize;
        let mut open = self.file.lock();
        if tail == Tail::Cut && open.file_len > len {
            open.keep_in_place(&self.pack_store)?;
            let file = open.file(&self.pack_store)?;
            file.set_len(len as u64).and_then(|()| file.sync()).doing("cut", &open.name)?;
            (open.file_len, open.small_syncs) = (len, 0);
        }
        Ok(())
    }

    /// Makes everything durable and puts it under parity. More may be appended afterwards.
    pub fn write_parity(&self, percent: u8, tail: Tail) -> Result<()> {
        self.seal(tail)?;
        let mut open = self.file.lock();
        if !open.is_disowned && open.covered != Some((open.synced, percent)) {
            self.pack_store.write_parity(&open.name, &open.image[..open.synced], percent)?;
            open.covered = Some((open.synced, percent));
        }
        Ok(())
    }
}

impl OpenFile {
    fn file(&mut self, pack_store: &PackStore) -> Result<Arc<dyn DiskFile>> {
        if let Some((file, _)) = &self.file {
            return Ok(Arc::clone(file));
        }
        let file = pack_store.disk.open(&self.name, Open::Write).doing("open", &self.name)?;
        self.file = Some((Arc::clone(&file), file.status().doing("open", &self.name)?.id));
        Ok(file)
    }

    /// Writes the file anew unless its name still means our file, with our bytes and no other name.
    fn keep_in_place(&mut self, pack_store: &PackStore) -> Result<()> {
        if self.is_disowned {
            return Ok(());
        }
        if let Some(named) = pack_store.disk.status(&self.name).doing("examine", &self.name)? {
            let file = self.file(pack_store)?;
            let is_ours = self.file.as_ref().is_some_and(|(_, id)| *id == named.id);
            let last = self.image.get(self.last_append..self.written.min(self.last_append + PROBE_BYTES));
            let last = last.unwrap_or_default();
            let mut found = [0; PROBE_BYTES];
            let has_last = file.read_at(&mut found, self.last_append as u64).is_ok() && found.starts_with(last);
            if is_ours && named.len >= self.written as u64 && has_last {
                return if named.links > 1 { self.rewrite(pack_store) } else { Ok(()) };
            }
            if !is_ours
                && !self.image.starts_with(without_padding(&pack_store.salvage_local(&self.name, MAX_DATA_LEN)?.bytes))
            {
                pack_store.move_aside(&self.name)?;
            }
        }
        self.rewrite(pack_store)?;
        // The parity may have gone, or been replaced, with it.
        self.covered = None;
        pack_store.note_repair(&self.name);
        Ok(())
    }

    fn write(&mut self, pack_store: &PackStore) -> Result<()> {
        self.file_len = self.file_len.max(self.image.len());
        self.file(pack_store)?.write_at(&self.image[self.written..], self.written as u64).doing("write", &self.name)?;
        self.written = self.image.len();
        Ok(())
    }

    fn pad(&mut self) {
        self.image.resize(self.image.len().next_multiple_of(PAGE_BYTES), 0);
    }

    fn sync(&mut self, pack_store: &PackStore) -> Result<()> {
        self.pad();
        let len = self.image.len();
        if !self.is_name_synced {
            pack_store.disk.sync_folder(folder_of(&self.name)).doing("sync the folder of", &self.name)?;
            self.is_name_synced = true;
        }
        if self.synced < len {
            self.write(pack_store)?;
            let file = self.file(pack_store)?;
            self.small_syncs =
                if len - self.synced <= SMALL_SYNC_BYTES { self.small_syncs.saturating_add(1) } else { 0 };
            if self.file_len == len && self.small_syncs > SMALL_SYNCS_BEFORE_ROOM {
                self.file_len += ROOM_BYTES;
                if file.write_at(&vec![0; ROOM_BYTES], len as u64).is_err() {
                    // Room is a luxury, and what was made of it is better given back.
                    let _ = file.set_len(len as u64);
                }
            }
            file.sync().doing("sync", &self.name).inspect_err(|_| self.written = self.synced)?;
            self.synced = len;
        }
        self.keep_in_place(pack_store)
    }

    /// Judges what the disk holds by the image.
    pub(super) fn compare(&self, on_disk: &Salvaged) -> Examined {
        let is_sound = on_disk.is_complete() && on_disk.bytes.starts_with(&self.image[..self.written]);
        Examined {
            bytes: self.image.clone(),
            data: if is_sound { Condition::Sound } else { Condition::Repairable },
            parity: Condition::Sound,
            covered: self.covered,
            unread: None,
            is_growing: true,
        }
    }

    pub(super) fn rewrite(&mut self, pack_store: &PackStore) -> Result<()> {
        self.is_name_synced = false;
        self.file_len = self.file_len.max(self.image.len());
        pack_store.replace(&self.name, &self.image)?;
        (self.file, self.written, self.file_len) = (None, self.image.len(), self.image.len());
        Ok(())
    }

    pub(super) fn disown(&mut self) {
        (self.is_disowned, self.file) = (true, None);
    }
}

fn without_padding(bytes: &[u8]) -> &[u8] {
    &bytes[..bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)]
}
