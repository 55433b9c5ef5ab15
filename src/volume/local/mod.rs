//! The local seam: the files of the STORE folder, which are written in place and synced.
//!
//! Nothing is durable until it is synced: a file's bytes by [`DiskFile::sync`], and its name by
//! [`Disk::sync_folder`]. Names are relative to the store, with at most one folder in them.

mod folder;
mod lock;
mod nameless;
mod scratch;
mod sectors;
mod shadow;

use std::io;
use std::sync::Arc;

pub use folder::LocalDisk;
pub use lock::LOCK_FILE;
pub use nameless::NamelessDisk;
pub use scratch::roomiest_file;
pub use sectors::read_around_bad_sectors;
pub use shadow::ShadowDisk;

/// The unit in which a disk tears writes and loses sectors.
pub const PAGE_BYTES: usize = 4096;

const COPY_BYTES: usize = 1 << 20;

/// How the store's lock is held.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sharing {
    Alone,
    WithReaders,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Open {
    Read,
    /// A file with several links is copied first, so that its other names keep their bytes.
    Write,
    /// Makes a new, empty file in the place of any other, and its folder if that is missing.
    Create,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Space {
    pub total: u64,
    pub free: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Status {
    /// Differs between any two files that exist at once.
    pub id: u64,
    pub links: u32,
    pub len: u64,
}

/// Space that no other program can take. It has no name, and is let go when this is dropped.
pub trait Room: Send {
    /// Makes it a file of zeros, which can be written over on a full disk.
    fn name(&self, name: &str) -> io::Result<()>;
}

/// Which folder on which machine a disk is.
#[derive(Clone, Debug, Default)]
pub struct Whereabouts {
    /// The host and the path, for messages.
    pub description: String,
    /// Stays when the folder is renamed or the machine restarts, and differs for a copy.
    pub fingerprint: String,
    /// Differs for a snapshot of the filesystem, in which the folder has the same fingerprint.
    pub filesystem: u64,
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
    /// `None` if the file is missing.
    fn status(&self, name: &str) -> io::Result<Option<Status>>;
    fn hold(&self, bytes: u64) -> io::Result<Box<dyn Room>>;

    /// An empty file on this disk that is no part of the store, if it can make one.
    fn nameless_file(&self) -> Option<std::fs::File> {
        None
    }

    /// False if the disk refuses every write, as it may after an error of its own.
    fn is_writable(&self) -> bool {
        true
    }

    /// Whether a block can be written over without taking free space, which is not so on btrfs.
    fn writes_in_place(&self) -> bool {
        true
    }

    /// Makes the space of deleted files free now. btrfs would take up to half a minute.
    fn refresh_space(&self) {}

    /// The limit that `ulimit -f` sets.
    fn max_file_bytes(&self) -> u64 {
        u64::MAX
    }

    /// The user and the group of the folder.
    fn owner(&self) -> Option<(u32, u32)> {
        None
    }

    fn whereabouts(&self) -> Whereabouts {
        Whereabouts::default()
    }

    /// Puts `bytes` in place of `name`, atomically and durably.
    fn replace(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.replace_with(name, &|file| file.write_at(bytes, 0))
    }

    /// As [`Disk::replace`], with what `fill` writes.
    fn replace_with(&self, name: &str, fill: &dyn Fn(&dyn DiskFile) -> io::Result<()>) -> io::Result<()> {
        let draft = format!("{name}{DRAFT_SUFFIX}");
        self.replace_by_draft(name, &draft, self.open(&draft, Open::Create), fill)
    }

    /// Fills `file`, which was just created as `draft`, and renames it to `name` once it is durable. If creating it or
    /// any later step failed, the draft is removed.
    fn replace_by_draft(
        &self,
        name: &str,
        draft: &str,
        file: io::Result<Arc<dyn DiskFile>>,
        fill: &dyn Fn(&dyn DiskFile) -> io::Result<()>,
    ) -> io::Result<()> {
        let written = file.and_then(|file| {
            fill(&*file)?;
            file.sync_with_metadata()?;
            self.rename(draft, name)
        });
        if written.is_err() {
            // The first error is the one to report. `remove_drafts` gets a draft that cannot be removed now.
            let _ = self.remove(draft);
        }
        written.and_then(|()| self.sync_folder(folder_of(name)))
    }

    /// Removes the files in `folder` that `is_abandoned` takes for drafts of a writer that crashed. One that cannot be
    /// removed does not keep the others: the first error is returned at the end.
    fn remove_drafts(&self, folder: &str, is_abandoned: &dyn Fn(&str) -> bool) -> io::Result<()> {
        let mut outcome = Ok(());
        for name in self.list(folder)?.iter().filter(|name| is_abandoned(name)) {
            let removed = self.remove(format!("{folder}/{name}").trim_start_matches('/'));
            outcome = outcome.and(removed);
        }
        outcome
    }
}

/// Ends the name of a file that is not yet whole. A crash may leave one behind.
pub const DRAFT_SUFFIX: &str = ".draft";

pub trait DiskFile: Send + Sync {
    /// Fills `buffer` unless the file ends first, and returns the count.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    fn status(&self) -> io::Result<Status>;
    fn set_len(&self, len: u64) -> io::Result<()>;
    /// After a failure, what was written since the last success may be lost and must be written
    /// again, even if a later sync succeeds.
    fn sync(&self) -> io::Result<()>;

    /// As [`DiskFile::sync`], and makes the file's owner and mode durable too.
    fn sync_with_metadata(&self) -> io::Result<()> {
        self.sync()
    }

    fn len(&self) -> io::Result<u64> {
        Ok(self.status()?.len)
    }

    /// Takes disk space for the first `len` bytes. What they held may be lost.
    fn allocate(&self, len: u64) -> io::Result<()> {
        write_noise(len, |bytes, offset| self.write_at(bytes, offset))
    }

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

pub fn copy(from: &dyn DiskFile, to: &dyn DiskFile) -> io::Result<()> {
    let mut buffer = vec![0; COPY_BYTES];
    for offset in (0..from.len()?).step_by(COPY_BYTES) {
        let count = from.read_at(&mut buffer, offset)?;
        to.write_at(&buffer[..count], offset)?;
    }
    Ok(())
}

/// Takes up `len` bytes by writing noise: a filesystem that compresses would keep no room for zeros.
pub fn write_noise(len: u64, write_at: impl Fn(&[u8], u64) -> io::Result<()>) -> io::Result<()> {
    let mut noise = vec![0; len.min(COPY_BYTES as u64) as usize];
    blake3::Hasher::new().update(b"noise").finalize_xof().fill(&mut noise);
    (0..len).step_by(COPY_BYTES).try_for_each(|at| write_at(&noise[..noise.len().min((len - at) as usize)], at))
}
