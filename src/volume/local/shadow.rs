//! A writable view of a disk that must not be written to.
//!
//! A file is copied to a nameless temporary file when it is first changed. This lets the index of
//! a read-only or full store catch up with its journal, or be rebuilt, by the code that always does so.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::scratch::Scratch;
use super::{Disk, DiskFile, Open, Room, Space, Status};

pub struct ShadowDisk {
    base: Arc<dyn Disk>,
    /// `None` hides a file of the base.
    files: Mutex<HashMap<String, Option<Arc<dyn DiskFile>>>>,
    needs: Needs,
    /// Whether a file that is only read is left to the base, and so is not kept open.
    passes_reads: bool,
}

/// What is known of the temporary files beforehand.
#[derive(Clone, Default)]
struct Needs {
    expected_bytes: u64,
    /// A disk that may lend them its room.
    lender: Option<Arc<dyn Disk>>,
}

impl ShadowDisk {
    pub fn new(base: Arc<dyn Disk>) -> Self {
        Self { base, files: Mutex::default(), needs: Needs::default(), passes_reads: false }
    }

    /// For a whole store, of which a few files are changed before any is read.
    pub fn passing_reads(self) -> Self {
        Self { passes_reads: true, ..self }
    }

    /// For a new file of about this size. With `may_borrow`, it goes on the base's own disk if that has room.
    pub fn expecting(self, expected_bytes: u64, may_borrow: bool) -> Self {
        Self { needs: Needs { expected_bytes, lender: may_borrow.then(|| Arc::clone(&self.base)) }, ..self }
    }
}

impl Disk for ShadowDisk {
    fn open(&self, name: &str, how: Open) -> io::Result<Arc<dyn DiskFile>> {
        let mut files = self.files.lock();
        let original = match (how, files.get(name)) {
            (Open::Create, _) => None,
            (_, Some(known)) => return known.clone().ok_or_else(|| io::ErrorKind::NotFound.into()),
            (Open::Read, None) if self.passes_reads => return self.base.open(name, how),
            (_, None) => Some(self.base.open(name, Open::Read)?),
        };
        let file: Arc<dyn DiskFile> =
            Arc::new(ShadowFile { original, copy: Mutex::new(None), needs: self.needs.clone() });
        files.insert(name.to_owned(), Some(Arc::clone(&file)));
        Ok(file)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let file = self.open(from, Open::Read)?;
        self.files.lock().insert(to.to_owned(), Some(file));
        self.remove(from)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.files.lock().insert(name.to_owned(), None);
        Ok(())
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.base.list(folder)
    }

    fn used(&self, name: &str) -> u64 {
        self.base.used(name)
    }

    fn sync_folder(&self, _folder: &str) -> io::Result<()> {
        Ok(())
    }

    fn space(&self) -> io::Result<Space> {
        self.base.space()
    }

    fn status(&self, name: &str) -> io::Result<Option<Status>> {
        match self.open(name, Open::Read) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            opened => opened?.status().map(Some),
        }
    }

    fn owner(&self) -> Option<(u32, u32)> {
        self.base.owner()
    }

    fn hold(&self, _bytes: u64) -> io::Result<Box<dyn Room>> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

struct ShadowFile {
    original: Option<Arc<dyn DiskFile>>,
    copy: Mutex<Option<Arc<dyn DiskFile>>>,
    needs: Needs,
}

impl ShadowFile {
    fn current(&self) -> Option<Arc<dyn DiskFile>> {
        self.copy.lock().clone().or_else(|| self.original.clone())
    }

    fn writable(&self) -> io::Result<Arc<dyn DiskFile>> {
        let mut copy = self.copy.lock();
        if let Some(file) = &*copy {
            return Ok(Arc::clone(file));
        }
        let Needs { expected_bytes, lender } = &self.needs;
        let len = self.original.as_ref().map_or(Ok(*expected_bytes), |original| original.len())?;
        let file = Scratch::new(lender.as_ref().and_then(|disk| disk.nameless_file()), len)?;
        if let Some(original) = &self.original {
            super::copy(&**original, &file)?;
        }
        Ok(Arc::clone(copy.insert(Arc::new(file))))
    }
}

impl DiskFile for ShadowFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.current().map_or(Ok(0), |file| file.read_at(buffer, offset))
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.writable()?.write_at(bytes, offset)
    }

    fn status(&self) -> io::Result<Status> {
        Ok(Status { id: 0, links: 1, len: self.current().map_or(Ok(0), |file| file.len())? })
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.writable()?.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
