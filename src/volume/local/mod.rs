//! The local seam: the files of the STORE folder, which are written in place and synced.
//!
//! Nothing is durable until it is synced: a file's bytes by [`DiskFile::sync`], and its name by
//! [`Disk::sync_folder`]. Names are relative to the store, with at most one folder in them.

mod folder;
mod shadow;

use std::io;
use std::sync::Arc;

pub use folder::{LocalDisk, Sharing};
pub use shadow::ShadowDisk;

/// The unit in which a disk tears writes and loses sectors.
pub const PAGE_BYTES: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Open {
    Read,
    Write,
    /// Makes the file and its folder if they are missing, and empties the file if not.
    Create,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Space {
    pub total: u64,
    pub free: u64,
}

/// Which folder on which machine a disk is.
#[derive(Clone, Debug, Default)]
pub struct Whereabouts {
    /// For people.
    pub description: String,
    /// Stays when the folder is renamed or the machine restarts, and differs for a copy.
    pub fingerprint: String,
}

pub trait Disk: Send + Sync {
    fn open(&self, name: &str, how: Open) -> io::Result<Arc<dyn DiskFile>>;
    /// Replaces `to` atomically, making its folder if that is missing.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Succeeds if the file is already gone.
    fn remove(&self, name: &str) -> io::Result<()>;
    /// The names of the files in `folder` (`""` for the top), without it. A missing one is empty.
    fn list(&self, folder: &str) -> io::Result<Vec<String>>;
    /// The space that a file or folder takes, as `du -s --separate-dirs` counts it; 0 if missing.
    fn used(&self, name: &str) -> u64;
    fn sync_folder(&self, folder: &str) -> io::Result<()>;
    fn space(&self) -> io::Result<Space>;
    /// Keeps `bytes` of the disk from other users until the next call or the end of the process.
    fn reserve(&self, bytes: u64) -> io::Result<()>;

    fn whereabouts(&self) -> Whereabouts {
        Whereabouts::default()
    }

    /// Puts `bytes` in place of `name`, atomically and durably.
    fn replace(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let draft: String = format!("{name}{DRAFT_SUFFIX}");
        let written: io::Result<()> = self.open(&draft, Open::Create).and_then(|file| {
            file.write_at(bytes, 0)?;
            file.sync()?;
            self.rename(&draft, name)
        });
        if written.is_err() {
            // The first error is the one to report, and a draft that stays is swept later.
            let _ = self.remove(&draft);
        }
        written.and_then(|()| self.sync_folder(folder_of(name)))
    }
}

/// Ends the name of a file that is not yet whole. A crash may leave one behind.
pub const DRAFT_SUFFIX: &str = ".draft";

pub trait DiskFile: Send + Sync {
    /// Fills `buffer` unless the file ends first, and returns the count.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    fn len(&self) -> io::Result<u64>;
    fn set_len(&self, len: u64) -> io::Result<()>;
    /// After a failure, what was written since the last success may be lost and must be written
    /// again, even if a later sync succeeds.
    fn sync(&self) -> io::Result<()>;

    /// Reads one page so that a bad sector nearby does not fail it.
    fn read_page(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.read_at(buffer, offset)
    }

    /// A hint that this range will be synced soon.
    fn start_writeback(&self, _offset: u64, _len: u64) {}
}

pub fn folder_of(name: &str) -> &str {
    name.rsplit_once('/').map_or("", |(folder, _)| folder)
}
