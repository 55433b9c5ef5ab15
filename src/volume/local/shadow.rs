//! A writable view of a disk that must not be written to.
//!
//! A file is copied to a nameless temporary file when it is first changed. This lets the index of
//! a read-only store catch up with its journal, or be rebuilt, by the code that always does so.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::MemfdFlags;

use super::{Disk, DiskFile, Open, Space};

pub struct ShadowDisk {
    base: Arc<dyn Disk>,
    /// `None` hides a file of the base.
    files: Mutex<HashMap<String, Option<Arc<dyn DiskFile>>>>,
}

impl ShadowDisk {
    pub fn new(base: Arc<dyn Disk>) -> Self {
        Self { base, files: Mutex::default() }
    }
}

impl Disk for ShadowDisk {
    fn open(&self, name: &str, how: Open) -> io::Result<Arc<dyn DiskFile>> {
        let mut files = self.files.lock();
        let original: Option<Arc<dyn DiskFile>> = match (how, files.get(name)) {
            (Open::Create, _) => None,
            (_, Some(known)) => return known.clone().ok_or_else(|| io::ErrorKind::NotFound.into()),
            (_, None) => Some(self.base.open(name, Open::Read)?),
        };
        let file: Arc<dyn DiskFile> = Arc::new(ShadowFile { original, copy: Mutex::new(None) });
        files.insert(name.to_owned(), Some(Arc::clone(&file)));
        Ok(file)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let file: Arc<dyn DiskFile> = self.open(from, Open::Read)?;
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

    fn reserve(&self, _bytes: u64) -> io::Result<()> {
        Ok(())
    }
}

struct ShadowFile {
    original: Option<Arc<dyn DiskFile>>,
    copy: Mutex<Option<Arc<dyn DiskFile>>>,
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
        // A rescue system may have no writable folder at all.
        let file: File = tempfile::tempfile()
            .or_else(|_| rustix::fs::memfd_create("mendfs", MemfdFlags::CLOEXEC).map(File::from))?;
        if let Some(original) = &self.original {
            let mut buffer: Vec<u8> = vec![0; 1 << 20];
            for offset in (0..original.len()?).step_by(buffer.len()) {
                let count: usize = original.read_at(&mut buffer, offset)?;
                file.write_at(&buffer[..count], offset)?;
            }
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

    fn len(&self) -> io::Result<u64> {
        self.current().map_or(Ok(0), |file| file.len())
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.writable()?.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
