//! The store's lock: one writer, or any number of readers.
//!
//! A process locks both the folder and a file. The lock on the folder needs no file, and is all that the first release
//! knows. The lock on a file reaches other machines, as NFS and SMB share no locks on folders.

use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind};

use rustix::fs::OFlags;

use super::{DRAFT_SUFFIX, Disk, DiskFile, LocalDisk, Sharing};

pub const LOCK_FILE: &str = "lock";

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

    /// For the holder of the lock on the folder, whose disk was read-only when it took that, and who
    /// therefore shares the one on the file. False if another machine has that too.
    pub fn try_become_writer(&self) -> io::Result<bool> {
        if matches!(*self.lock.lock(), Some((_, Sharing::Alone))) {
            return Ok(true);
        }
        *self.lock.lock() = None;
        Ok(self.try_lock_file(Sharing::Alone)? || self.try_lock_file(Sharing::WithReaders).map(|_| false)?)
    }

    pub fn unlock(&self) -> io::Result<()> {
        *self.lock.lock() = None;
        self.root.unlock()
    }

    fn try_lock_file(&self, sharing: Sharing) -> io::Result<bool> {
        let is_writer = sharing == Sharing::Alone && self.is_writable();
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
        let wanted = if is_shared { Sharing::WithReaders } else { sharing };
        // A file that is open for writing keeps its disk from being remounted read-only. So the lock is taken
        // through a descriptor for reading, unless that is refused, as NFS does for an exclusive lock.
        let read_only = self.open_at(LOCK_FILE, OFlags::RDONLY).and_then(|file| Ok((try_lock(&file, wanted)?, file)));
        let (is_locked, held) =
            read_only.or_else(|_| Ok::<_, io::Error>((try_lock(&file, wanted)?, file.try_clone()?)))?;
        if !is_locked
            || held.status()?.id != status.id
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
        *self.lock.lock() = Some((held, sharing));
        Ok(true)
    }
}
