//! A pack or journal segment that is still growing.
//!
//! Its bytes are also kept in memory. So parity is never computed from a disk that may have rotted,
//! and a failed write or sync is retried by writing again. Each sync ends on a page boundary, so
//! that a torn append cannot harm what is already durable.

use std::sync::Arc;

use parking_lot::Mutex;

use super::shelf::Salvaged;
use super::{Condition, Depth, Examined, Shelf};
use crate::error::{Doing, Result};
use crate::volume::local::{Disk, DiskFile, Open, PAGE_BYTES, folder_of};

/// Syncing bytes over zeros that are already on disk spares the filesystem a commit of its own.
/// This much is zeroed ahead once small syncs come one after another.
const ROOM_BYTES: usize = 512 << 10;
const SMALL_SYNC_BYTES: usize = 64 << 10;
const SMALL_SYNCS_BEFORE_ROOM: u32 = 8;

const WRITEBACK_STEP_BYTES: usize = 2 << 20;

/// Room for a full pack, so that the image is not copied as it grows. Untouched pages cost nothing.
const IMAGE_BYTES: usize = 17 << 20;

pub struct Appender {
    shelf: Arc<Shelf>,
    file: Arc<Mutex<OpenFile>>,
}

pub(super) struct OpenFile {
    name: String,
    disk: Arc<dyn Disk>,
    /// `None` after a repair, when the name may mean another file.
    file: Option<Arc<dyn DiskFile>>,
    image: Vec<u8>,
    /// How much of the image the file holds, and how much of that is durable.
    written: usize,
    synced: usize,
    /// No byte of the file lies beyond this.
    file_len: usize,
    is_name_synced: bool,
    small_syncs: u32,
    /// What the parity covers, and its percentage.
    guarded: Option<(usize, u8)>,
}

impl Appender {
    pub fn create(shelf: &Arc<Shelf>, name: String) -> Result<Self> {
        shelf.require_writable()?;
        Self::start(shelf, name, Open::Create, Vec::with_capacity(IMAGE_BYTES), None)
    }

    /// Goes on with a file if it is sound, exactly `len` long and all under parity.
    pub fn resume(shelf: &Arc<Shelf>, name: String, len: u64) -> Result<Option<Self>> {
        let examined: Examined = shelf.examine(&name, Depth::Data)?;
        let is_whole: bool =
            examined.bytes.len() as u64 == len && examined.covered.is_some_and(|(covered, _)| covered as u64 == len);
        if !is_whole || !matches!(examined.data, Condition::Sound | Condition::Repaired) {
            return Ok(None);
        }
        Self::start(shelf, name, Open::Write, examined.bytes, examined.covered).map(Some)
    }

    fn start(
        shelf: &Arc<Shelf>,
        name: String,
        how: Open,
        image: Vec<u8>,
        guarded: Option<(usize, u8)>,
    ) -> Result<Self> {
        let _mending = shelf.mending.lock();
        let len: usize = image.len();
        let file: Arc<Mutex<OpenFile>> = Arc::new(Mutex::new(OpenFile {
            file: Some(shelf.disk.open(&name, how).doing("open", &name)?),
            disk: Arc::clone(&shelf.disk),
            name: name.clone(),
            image,
            written: len,
            synced: len,
            file_len: len,
            is_name_synced: false,
            small_syncs: 0,
            guarded,
        }));
        shelf.forget(&name);
        let mut growing = shelf.growing.lock();
        growing.retain(|_, file| file.strong_count() > 0);
        growing.insert(name, Arc::downgrade(&file));
        Ok(Self { shelf: Arc::clone(shelf), file })
    }

    pub fn len(&self) -> u64 {
        self.file.lock().image.len() as u64
    }

    /// Adds `bytes`, or fails and adds nothing.
    pub fn append(&self, bytes: &[u8]) -> Result<()> {
        let mut open = self.file.lock();
        let start: usize = open.image.len();
        open.image.extend_from_slice(bytes);
        open.write().inspect_err(|_| open.image.truncate(start))?;
        self.shelf.remote().inspect(|remote| remote.backlog.add(bytes.len() as u64));
        let step: usize = open.written / WRITEBACK_STEP_BYTES;
        if let Some(file) = open.file.as_ref().filter(|_| step > start / WRITEBACK_STEP_BYTES) {
            file.start_writeback(0, (step * WRITEBACK_STEP_BYTES) as u64);
        }
        Ok(())
    }

    /// Adds `bytes` durably, or fails and leaves their place to the next append.
    pub fn append_durably(&self, bytes: &[u8]) -> Result<()> {
        let mut open = self.file.lock();
        let start: usize = open.image.len();
        open.image.extend_from_slice(bytes);
        open.sync().inspect_err(|_| {
            open.image.truncate(start);
            open.written = open.written.min(start);
        })
    }

    /// Makes everything durable, and returns the length, which is now a whole number of pages.
    pub fn sync(&self) -> Result<u64> {
        let mut open = self.file.lock();
        open.sync()?;
        Ok(open.synced as u64)
    }

    /// Makes everything durable and puts it under parity. More may be appended afterwards.
    pub fn guard(&self, percent: u8) -> Result<u64> {
        let mut open = self.file.lock();
        if open.disk.open(&open.name, Open::Read).is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound) {
            open.rewrite(&self.shelf)?;
            self.shelf.note_repair(&open.name);
        }
        open.sync()?;
        if open.guarded != Some((open.synced, percent)) {
            self.shelf.guard(&open.name, &open.image, percent)?;
            open.guarded = Some((open.synced, percent));
        }
        if open.file_len > open.synced {
            open.file()?.set_len(open.synced as u64).doing("cut", &open.name)?;
            (open.file_len, open.small_syncs) = (open.synced, 0);
        }
        Ok(open.synced as u64)
    }
}

impl OpenFile {
    fn file(&mut self) -> Result<Arc<dyn DiskFile>> {
        let file: Arc<dyn DiskFile> = match self.file.take() {
            Some(file) => file,
            None => self.disk.open(&self.name, Open::Write).doing("open", &self.name)?,
        };
        Ok(Arc::clone(self.file.insert(file)))
    }

    fn write(&mut self) -> Result<()> {
        self.file_len = self.file_len.max(self.image.len());
        self.file()?.write_at(&self.image[self.written..], self.written as u64).doing("write", &self.name)?;
        self.written = self.image.len();
        Ok(())
    }

    fn sync(&mut self) -> Result<()> {
        self.image.resize(self.image.len().next_multiple_of(PAGE_BYTES), 0);
        let len: usize = self.image.len();
        if !self.is_name_synced {
            self.disk.sync_folder(folder_of(&self.name)).doing("sync the folder of", &self.name)?;
            self.is_name_synced = true;
        }
        if self.synced < len {
            self.write()?;
            self.small_syncs =
                if len - self.synced <= SMALL_SYNC_BYTES { self.small_syncs.saturating_add(1) } else { 0 };
            if self.file_len == len && self.small_syncs > SMALL_SYNCS_BEFORE_ROOM {
                self.file_len += ROOM_BYTES;
                if self.file()?.write_at(&vec![0; ROOM_BYTES], len as u64).is_err() {
                    // Room is a luxury, and what was made of it is better given back.
                    let _ = self.file()?.set_len(len as u64);
                }
            }
            self.file()?.sync().doing("sync", &self.name).inspect_err(|_| self.written = self.synced)?;
            self.synced = len;
        }
        Ok(())
    }

    /// Judges what the disk holds by the image.
    pub(super) fn compare(&self, on_disk: &Salvaged) -> Examined {
        let is_sound: bool = on_disk.is_complete && on_disk.bytes.starts_with(&self.image[..self.written]);
        Examined {
            bytes: self.image.clone(),
            data: if is_sound { Condition::Sound } else { Condition::Repairable },
            parity: Condition::Sound,
            covered: self.guarded,
            is_growing: true,
        }
    }

    pub(super) fn rewrite(&mut self, shelf: &Shelf) -> Result<()> {
        (self.file, self.is_name_synced) = (None, false);
        shelf.replace(&self.name, &self.image)
    }
}
