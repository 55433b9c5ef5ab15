//! The files in the store's own folder, as bytes. It knows nothing of parity or of volumes.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use hashlink::LruCache;
use parking_lot::Mutex;

use super::parity_name;
use crate::error::{Doing, Result};
use crate::volume::local::{Disk, DiskFile, Open, read_around_bad_sectors};

const OPEN_DESCRIPTORS: usize = 128;
/// Where files go that nothing explains. No command reads or deletes them, but for those of `carried.rs`.
pub const ASIDE_FOLDER: &str = "aside";
pub const SPARES_FOLDER: &str = "spares";

/// A unique name under which to set a file aside. It has a random part, as many files may be set aside in one second,
/// and the clock may repeat itself.
pub(super) fn name_aside(name: &str) -> Result<String> {
    let now = jiff::Timestamp::now().as_second();
    let nonce = super::StoreId::random()?.to_string();
    Ok(format!("{ASIDE_FOLDER}/{now}-{nonce:.8}-{}", name.replace('/', "-")))
}

/// The bytes of a file, with zeros for what could not be read.
#[derive(Debug, Default)]
pub struct Salvaged {
    pub bytes: Vec<u8>,
    pub exists: bool,
    /// The range from the first byte that could not be read to the last. A later read may yet succeed there.
    pub unread: Option<Range<usize>>,
}

impl Salvaged {
    pub fn is_complete(&self) -> bool {
        self.exists && self.unread.is_none()
    }
}

pub(super) struct Folder {
    pub disk: Arc<dyn Disk>,
    descriptors: Mutex<LruCache<String, Arc<dyn DiskFile>>>,
}

impl Folder {
    pub fn new(disk: Arc<dyn Disk>) -> Self {
        Self { disk, descriptors: Mutex::new(LruCache::new(OPEN_DESCRIPTORS)) }
    }

    pub fn len_of(&self, name: &str) -> Result<Option<u64>> {
        Ok(self.disk.status(name).doing("examine", name)?.map(|status| status.len))
    }

    /// Up to `len` bytes; none if the file is missing or cannot be read there.
    pub fn read_at(&self, name: &str, offset: u64, len: usize) -> Result<Vec<u8>> {
        let cached = self.descriptors.lock().get(name).cloned();
        let Some(file) = cached.map_or_else(|| self.open_and_keep(name), |file| Ok(Some(file)))? else {
            return Ok(Vec::new());
        };
        let mut bytes = vec![0; len];
        let count = file.read_at(&mut bytes, offset).unwrap_or(0);
        bytes.truncate(count);
        Ok(bytes)
    }

    fn open_and_keep(&self, name: &str) -> Result<Option<Arc<dyn DiskFile>>> {
        // Opened under the lock, so that `forget` cannot slip in before the insert.
        let mut descriptors = self.descriptors.lock();
        let file = self.open(name)?;
        if let Some(file) = &file {
            descriptors.insert(name.to_owned(), Arc::clone(file));
        }
        Ok(file)
    }

    fn open(&self, name: &str) -> Result<Option<Arc<dyn DiskFile>>> {
        match self.disk.open(name, Open::Read) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            opened => opened.map(Some).doing("open", name),
        }
    }

    pub fn salvage(&self, name: &str, max_bytes: usize) -> Result<Salvaged> {
        let Some(file) = self.open(name)? else {
            return Ok(Salvaged::default());
        };
        let len = file.len().doing("read", name)?.min(max_bytes as u64) as usize;
        let (bytes, unread) = read_around_bad_sectors(&*file, 0, len).doing("read", name)?;
        Ok(Salvaged { bytes, exists: true, unread })
    }

    /// Replaces a file in one step.
    pub fn replace(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let replaced = self.disk.replace(name, bytes).doing("write", name);
        self.forget(name);
        replaced
    }

    /// Moves a file and its parity into [`ASIDE_FOLDER`]. This takes no lock, so the caller must be the only user of
    /// the name.
    pub fn move_aside(&self, name: &str) -> Result<()> {
        let aside = name_aside(name)?;
        for (from, to) in [(name, &aside), (&parity_name(name), &parity_name(&aside))] {
            match self.len_of(from)?.map(|_| self.disk.rename(from, to)) {
                Some(Ok(())) => {
                    log::warn!("moved {from} to {to} in the store; delete it there when nothing is missing")
                }
                Some(Err(error)) if error.kind() != io::ErrorKind::NotFound => Err(error).doing("set aside", from)?,
                _ => {}
            }
        }
        Ok(())
    }

    /// Closes a file's cached descriptor, for when its name may now refer to another file.
    pub fn forget(&self, name: &str) {
        self.descriptors.lock().remove(name);
    }

    pub fn forget_all(&self) {
        self.descriptors.lock().clear();
    }
}
