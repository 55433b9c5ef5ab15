//! A disk whose files are temporary and have no names, so that nothing is left of it however the process ends.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::scratch::{LARGE_FILES_FOLDER, spare_bytes};
use super::{Disk, DiskFile, Open, PAGE_BYTES, Room, Space, Status, folder_of};

/// It claims to be large, so that a store on it behaves as one on a disk of the usual size.
const SPACE: Space = Space { total: 1 << 44, free: 1 << 44 };

/// Descriptors that are left to the rest of the process, and to the files that closing a store makes.
const SPARE_DESCRIPTORS: u64 = 128;

pub struct NamelessDisk {
    pub folder: PathBuf,
    files: Mutex<BTreeMap<String, Arc<Unsynced>>>,
    max_bytes: u64,
    max_files: u64,
}

struct Unsynced(File);

struct NoRoom;

impl NamelessDisk {
    /// In `TMPDIR`, or else in a folder that is not kept in memory.
    pub fn folder() -> PathBuf {
        std::env::var_os("TMPDIR").filter(|named| !named.is_empty()).map_or(LARGE_FILES_FOLDER.into(), PathBuf::from)
    }

    pub fn new(folder: PathBuf) -> io::Result<Self> {
        let spare = spare_bytes(&tempfile::tempfile_in(&folder)?).ok_or(io::ErrorKind::StorageFull)?;
        // Each file is a descriptor. If the limit cannot be raised, the disk is only smaller.
        let limit = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let max_files = descriptors.saturating_sub(SPARE_DESCRIPTORS).max(descriptors / 2);
        Ok(Self { folder, files: Mutex::default(), max_bytes: spare / 2, max_files })
    }

    /// Whether it has taken its share of the disk beneath: half of what was free there.
    pub fn is_filled(&self) -> bool {
        let files = self.files.lock();
        files.len() as u64 >= self.max_files || files.values().map(|file| file.used()).sum::<u64>() >= self.max_bytes
    }
}

impl Unsynced {
    fn used(&self) -> u64 {
        self.0.metadata().map_or(0, |file| file.size().next_multiple_of(PAGE_BYTES as u64))
    }
}

impl Disk for NamelessDisk {
    fn open(&self, name: &str, how: Open) -> io::Result<Arc<dyn DiskFile>> {
        let mut files = self.files.lock();
        if how == Open::Create {
            files.insert(name.to_owned(), Arc::new(Unsynced(tempfile::tempfile_in(&self.folder)?)));
        }
        Ok(Arc::clone(files.get(name).ok_or(io::ErrorKind::NotFound)?) as Arc<dyn DiskFile>)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut files = self.files.lock();
        let file = files.remove(from).ok_or(io::ErrorKind::NotFound)?;
        files.insert(to.to_owned(), file);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.files.lock().remove(name);
        Ok(())
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let files = self.files.lock();
        let inside = files.keys().filter_map(|name| match name.split_once('/') {
            Some((of, name)) if of == folder => Some(name),
            Some((of, _)) => folder.is_empty().then_some(of),
            None => folder.is_empty().then_some(name.as_str()),
        });
        Ok(BTreeSet::from_iter(inside).into_iter().map(str::to_owned).collect())
    }

    fn used(&self, name: &str) -> u64 {
        let files = self.files.lock();
        let is_folder = || files.keys().any(|file| folder_of(file) == name);
        files.get(name).map_or_else(|| if is_folder() { PAGE_BYTES as u64 } else { 0 }, |file| file.used())
    }

    fn sync_folder(&self, _folder: &str) -> io::Result<()> {
        Ok(())
    }

    fn space(&self) -> io::Result<Space> {
        Ok(SPACE)
    }

    fn status(&self, name: &str) -> io::Result<Option<Status>> {
        self.files.lock().get(name).map(|file| file.status()).transpose()
    }

    fn hold(&self, _bytes: u64) -> io::Result<Box<dyn Room>> {
        Ok(Box::new(NoRoom))
    }
}

impl Room for NoRoom {
    fn name(&self, _name: &str) -> io::Result<()> {
        Err(io::ErrorKind::StorageFull.into())
    }
}

impl DiskFile for Unsynced {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        DiskFile::read_at(&self.0, buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        DiskFile::write_at(&self.0, bytes, offset)
    }

    fn status(&self) -> io::Result<Status> {
        Ok(Status { links: 1, ..self.0.status()? })
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.0.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn allocate(&self, len: u64) -> io::Result<()> {
        self.0.set_len(len.max(self.len()?))
    }
}
