//! The store's lock: one writer, or any number of readers.
//!
//! It is taken twice. The lock on the folder needs no file, and is all that the first release
//! knows. The lock on a file reaches other machines, as NFS and SMB share no locks on folders.

use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind};

use rustix::fs::OFlags;

use super::{DRAFT_SUFFIX, Disk, DiskFile, LocalDisk};

pub const LOCK_FILE: &str = "lock";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sharing {
    Alone,
    WithReaders,
}

fn try_lock(file: &File, sharing: Sharing) -> io::Result<bool> {
    match if sharing == Sharing::Alone { file.try_lock() } else { file.try_lock_shared() } {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

impl LocalDisk {
    /// Takes the lock, which lasts as long as `self`. False if another process has it.
    pub fn try_lock(&self, sharing: Sharing) -> io::Result<bool> {
        if !try_lock(&self.root, sharing)? {
            return Ok(false);
        }
        let locked = self.try_lock_file(sharing);
        if !matches!(locked, Ok(true)) {
            self.root.unlock()?;
        }
        locked
    }

    /// Takes the lock on the file anew, and keeps that on the folder. A reader has the file open only
    /// for reading, so that the disk can be remounted read-only.
    pub fn try_relock(&self, sharing: Sharing) -> io::Result<bool> {
        *self.lock.lock() = None;
        self.try_lock_file(sharing)
    }

    pub fn unlock(&self) -> io::Result<()> {
        *self.lock.lock() = None;
        self.root.unlock()
    }

    fn try_lock_file(&self, sharing: Sharing) -> io::Result<bool> {
        let is_writer = sharing == Sharing::Alone && self.is_writable();
        // NFS gives a lock for one alone only on a file that is open for writing.
        let (flags, sharing) = match is_writer {
            true => (OFlags::RDWR | OFlags::CREATE | OFlags::NOFOLLOW, Sharing::Alone),
            false => (OFlags::RDONLY, Sharing::WithReaders),
        };
        let file = match self.open_at(LOCK_FILE, flags) {
            // A reader makes no file, and a disk with no room for one must still be opened to be emptied.
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::StorageFull | ErrorKind::QuotaExceeded) =>
            {
                return Ok(true);
            }
            opened => opened?,
        };
        let status = file.status()?;
        // Readers of a hard-linked copy of the store hold this file too, and must not keep us out.
        let is_shared = is_writer && status.links > 1;
        if !try_lock(&file, if is_shared { Sharing::WithReaders } else { sharing })?
            || self.status(LOCK_FILE)?.is_none_or(|named| named.id != status.id)
        {
            return Ok(false);
        }
        if is_shared {
            let draft = format!("{LOCK_FILE}{DRAFT_SUFFIX}");
            self.create(&draft).and_then(|_| self.rename(&draft, LOCK_FILE))?;
            return self.try_lock_file(sharing);
        }
        if is_writer {
            self.hand_to_owner(&file)?;
        }
        *self.lock.lock() = Some(file);
        Ok(true)
    }
}
