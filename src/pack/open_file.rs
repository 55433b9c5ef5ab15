//! The bytes of a pack or a segment that is still growing, on the disk and in memory.
//!
//! With the copy in memory, parity is never computed from a disk that may have rotted, and a failed
//! write or sync is retried by writing again. Each sync ends on a page boundary, so that a torn
//! append cannot harm what is already durable.
//!
//! Another program may replace the file, write over it or link to it. That is looked for before
//! each write and after each sync, and the file is then written anew from memory.

use std::sync::Arc;

use super::findings::Findings;
use super::folder::{Folder, Salvaged};
use crate::codes::parity::MAX_DATA_LEN;
use crate::error::{Doing, Result};
use crate::volume::local::{DiskFile, Open, PAGE_BYTES, folder_of};

/// Syncing bytes over zeros that are already on disk spares the filesystem a commit of its own.
/// This much is zeroed ahead once small syncs come one after another.
const ROOM_BYTES: usize = 512 << 10;
const SMALL_SYNC_BYTES: usize = 64 << 10;
const SMALL_SYNCS_BEFORE_ROOM: u32 = 8;

/// Beyond this, writing bytes twice costs about as much as a second sync.
const MAX_CARRIED_BYTES: usize = 32 << 10;
const WRITEBACK_STEP_BYTES: usize = 2 << 20;
/// This much of the last append is read back, to see that the file is still ours.
const PROBE_BYTES: usize = 32;

/// What becomes of a file's bytes beyond the length that counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tail {
    Cut,
    Keep,
}

pub(super) struct OpenFile {
    folder: Arc<Folder>,
    findings: Arc<Findings>,
    pub name: String,
    /// The open file and its id on the disk. `None` after a rewrite, when the name refers to a new file.
    file: Option<(Arc<dyn DiskFile>, u64)>,
    image: Vec<u8>,
    /// How much of the image the file holds, and how much of that is durable.
    written: usize,
    synced: usize,
    /// Up to here, what is not durable in the file has been handed to the journal.
    carried: usize,
    last_append: usize,
    /// No byte of the file lies beyond this.
    file_len: usize,
    /// The file is durably as long as this.
    synced_file_len: usize,
    is_name_synced: bool,
    small_syncs: u32,
    /// What the parity covers, and its percentage.
    pub covered: Option<(usize, u8)>,
    /// Whether the file is written over preallocated room. On btrfs each page of such room can be written only once
    /// without free space, so every append is padded to a whole page.
    pub is_on_room: bool,
    /// Set when the store has deleted the file, which must then never be written anew.
    is_disowned: bool,
}

impl OpenFile {
    /// `image` is what the file holds durably already.
    pub fn new(folder: &Arc<Folder>, findings: &Arc<Findings>, name: &str, how: Open, image: Vec<u8>) -> Result<Self> {
        let opened = folder.disk.open(name, how).doing("open", name)?;
        let status = opened.status().doing("open", name)?;
        Ok(Self {
            folder: Arc::clone(folder),
            findings: Arc::clone(findings),
            name: name.to_owned(),
            file: Some((opened, status.id)),
            written: image.len(),
            synced: image.len(),
            carried: 0,
            last_append: 0,
            file_len: status.len as usize,
            image,
            synced_file_len: 0,
            is_name_synced: false,
            small_syncs: 0,
            covered: None,
            is_on_room: false,
            is_disowned: false,
        })
    }

    pub fn image(&self) -> &[u8] {
        &self.image
    }

    /// What the file has beyond the image.
    pub fn room(&self) -> usize {
        self.file_len.saturating_sub(self.image.len())
    }

    /// The durable bytes up to `limit`, unless they have parity of this percentage or the file has been deleted.
    pub fn uncovered(&self, limit: u64, percent: u8) -> Option<&[u8]> {
        let len = limit.min(self.synced as u64) as usize;
        (!self.is_disowned && self.covered != Some((len, percent))).then(|| &self.image[..len])
    }

    /// Whether the disk holds what was written.
    pub fn agrees_with(&self, on_disk: &Salvaged) -> bool {
        on_disk.is_complete() && on_disk.bytes.starts_with(&self.image[..self.written])
    }

    /// Adds `bytes`, or fails and adds nothing.
    pub fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.keep_in_place()?;
        let start = self.image.len();
        self.image.extend_from_slice(bytes);
        if self.is_on_room {
            self.pad();
        }
        self.write().inspect_err(|_| self.image.truncate(start))?;
        self.last_append = start;
        let step = self.written / WRITEBACK_STEP_BYTES;
        if let Some((file, _)) = self.file.as_ref().filter(|_| step > start / WRITEBACK_STEP_BYTES) {
            file.start_writeback(0, (step * WRITEBACK_STEP_BYTES) as u64);
        }
        Ok(())
    }

    /// Adds `bytes` durably, or fails and leaves their place to the next append.
    pub fn append_durably(&mut self, bytes: &[u8]) -> Result<()> {
        self.keep_in_place()?;
        let start = self.image.len();
        self.image.extend_from_slice(bytes);
        self.write_and_sync().inspect_err(|_| {
            self.image.truncate(start);
            (self.written, self.synced) = (self.written.min(start), self.synced.min(start));
        })?;
        self.last_append = start;
        Ok(())
    }

    /// Makes everything durable, and returns the length, which is now a whole number of pages.
    pub fn sync(&mut self) -> Result<usize> {
        if self.synced < self.image.len() {
            self.keep_in_place()?;
        }
        self.write_and_sync().map(|()| self.synced)
    }

    /// In place of a sync, returns the bytes from `start` on for the journal to carry. All before `start` must be
    /// durable in one of the two. `None` unless they are few, and go over room that small syncs have zeroed: then
    /// writing them again after a crash takes no free space on most filesystems.
    pub fn carry(&mut self, start: usize) -> Result<Option<Vec<u8>>> {
        let len = self.image.len().next_multiple_of(PAGE_BYTES);
        let is_in_room = self.small_syncs > SMALL_SYNCS_BEFORE_ROOM && len < self.synced_file_len;
        if !is_in_room || len <= start || len - start > MAX_CARRIED_BYTES || start > self.synced.max(self.carried) {
            return Ok(None);
        }
        let bytes = self.image[start..].to_vec();
        self.pad();
        self.write()?;
        self.keep_in_place()?;
        self.carried = len;
        // A file that had to be written anew has no room, and its name is not durable yet.
        Ok(self.is_name_synced.then_some(bytes))
    }

    /// Makes what the journal carries durable in the file. It adds no padding, so an append may be under way.
    pub fn sync_carried(&mut self) -> Result<()> {
        if self.synced < self.carried && !self.is_disowned {
            self.keep_in_place()?;
            self.sync_name()?;
            self.write()?;
            self.file()?.sync().doing("sync", &self.name).inspect_err(|_| self.written = self.synced)?;
            self.synced = self.carried;
        }
        Ok(())
    }

    /// Makes everything durable, and with [`Tail::Cut`] cuts off what follows. The cut is synced too, as the tail may
    /// hold a record whose append failed.
    pub fn sync_and_cut(&mut self, tail: Tail) -> Result<()> {
        let len = self.sync()?;
        if tail == Tail::Cut && self.file_len > len {
            self.keep_in_place()?;
            let file = self.file()?;
            file.set_len(len as u64).and_then(|()| file.sync()).doing("cut", &self.name)?;
            (self.file_len, self.synced_file_len, self.small_syncs) = (len, len, 0);
        }
        Ok(())
    }

    fn file(&mut self) -> Result<Arc<dyn DiskFile>> {
        if let Some((file, _)) = &self.file {
            return Ok(Arc::clone(file));
        }
        let file = self.folder.disk.open(&self.name, Open::Write).doing("open", &self.name)?;
        self.file = Some((Arc::clone(&file), file.status().doing("open", &self.name)?.id));
        Ok(file)
    }

    /// Writes the file anew unless its name still means our file, with our bytes and no other name.
    pub fn keep_in_place(&mut self) -> Result<()> {
        if self.is_disowned {
            return Ok(());
        }
        if let Some(named) = self.folder.disk.status(&self.name).doing("examine", &self.name)? {
            let file = self.file()?;
            let is_ours = self.file.as_ref().is_some_and(|(_, id)| *id == named.id);
            let last = self.image.get(self.last_append..self.written.min(self.last_append + PROBE_BYTES));
            let last = last.unwrap_or_default();
            let mut found = [0; PROBE_BYTES];
            let has_last = file.read_at(&mut found, self.last_append as u64).is_ok() && found.starts_with(last);
            if is_ours && named.len >= self.written as u64 && has_last {
                return if named.links > 1 { self.rewrite() } else { Ok(()) };
            }
            if !is_ours
                && !self.image.starts_with(without_padding(&self.folder.salvage(&self.name, MAX_DATA_LEN)?.bytes))
            {
                self.folder.move_aside(&self.name)?;
            }
        }
        self.rewrite()?;
        // Whatever removed or replaced the file may have done the same to its parity, so that must be written again.
        self.covered = None;
        self.findings.note_repair(&self.name);
        Ok(())
    }

    fn write(&mut self) -> Result<()> {
        self.file_len = self.file_len.max(self.image.len());
        self.file()?.write_at(&self.image[self.written..], self.written as u64).doing("write", &self.name)?;
        self.written = self.image.len();
        Ok(())
    }

    fn pad(&mut self) {
        self.image.resize(self.image.len().next_multiple_of(PAGE_BYTES), 0);
    }

    fn sync_name(&mut self) -> Result<()> {
        if !self.is_name_synced {
            self.folder.disk.sync_folder(folder_of(&self.name)).doing("sync the folder of", &self.name)?;
            self.is_name_synced = true;
        }
        Ok(())
    }

    fn write_and_sync(&mut self) -> Result<()> {
        self.pad();
        let len = self.image.len();
        self.sync_name()?;
        if self.synced < len {
            self.write()?;
            let file = self.file()?;
            let mut file_len = self.file_len.min(self.synced_file_len).max(len);
            self.small_syncs = if len - self.synced.max(self.carried) <= SMALL_SYNC_BYTES {
                self.small_syncs.saturating_add(1)
            } else {
                0
            };
            if self.file_len == len && self.small_syncs > SMALL_SYNCS_BEFORE_ROOM {
                self.file_len += ROOM_BYTES;
                if file.write_at(&vec![0; ROOM_BYTES], len as u64).is_err() {
                    // The zeroed room only speeds up syncs. If it could not all be written, give back the part that
                    // was.
                    let _ = file.set_len(len as u64);
                } else {
                    file_len += ROOM_BYTES;
                }
            }
            file.sync().doing("sync", &self.name).inspect_err(|_| self.written = self.synced)?;
            (self.synced, self.synced_file_len) = (len, file_len);
        }
        self.keep_in_place()
    }

    pub fn rewrite(&mut self) -> Result<()> {
        (self.is_name_synced, self.synced_file_len) = (false, 0);
        self.file_len = self.file_len.max(self.image.len());
        self.folder.replace(&self.name, &self.image)?;
        (self.file, self.written, self.file_len) = (None, self.image.len(), self.image.len());
        Ok(())
    }

    pub fn disown(&mut self) {
        (self.is_disowned, self.file) = (true, None);
    }
}

fn without_padding(bytes: &[u8]) -> &[u8] {
    &bytes[..bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)]
}
