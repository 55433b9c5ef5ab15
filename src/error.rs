//! What can go wrong above the storage seams. Each message names the cause and the way out.

use std::io;

use crate::volume::VolumeError;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The ordinary answer of a filesystem to a call that it will not do, such as ENOENT.
    #[error("{}", io::Error::from_raw_os_error(*.0))]
    Refused(i32),
    #[error("the store's disk is full; free space on it, or delete files and run `mendfs reclaim`")]
    Full,
    #[error(
        "the store's disk is full, and {0} bytes are kept because packs are missing; put those back, or give them up \
         with `mendfs reclaim --accept-loss`"
    )]
    FullOfDoubt(u64),
    #[error("a file of the store would pass the limit on a file's size; raise `ulimit -f`, and mount again")]
    FileTooLarge,
    #[error(
        "the store has gone further than its journal shows ({0}), and writing would destroy the rest; nothing was \
         changed; put the newer journal back, or mount with `-o ro`, or go on without the later changes with \
         `mendfs reclaim --accept-loss`"
    )]
    JournalBehind(String),
    #[error(
        "the journal and the packs are older than the index, as if they came from a backup; nothing was changed; put \
         the newer ones back, or to use these delete index.db and index.db-wal"
    )]
    IndexAhead,
    #[error("the journal changed while it was read; check the store's disk")]
    JournalChanged,
    /// The control file tells of a format that this version does not know, and has no parity to judge it by.
    #[error("{why}, or delete {file} if it is only damaged")]
    NewerOrDamaged { why: String, file: &'static str },
    #[error("the store is open read-only; mount it without `ro` to change it")]
    ReadOnly,
    #[error("{0} is damaged beyond repair; run `mendfs scrub` to list the files to restore")]
    Damaged(Damage),
    /// Never reaches a user: whoever asks not to wait does the waiting elsewhere.
    #[error("the call would have to wait")]
    WouldWait,
    #[error("{0} is kept, as the store may need it after all; this is a bug in mendfs, so please report it")]
    Unproved(String),
    #[error("cannot {action}: {source}")]
    Io { action: String, source: io::Error },
    /// Never reaches a user unless rebuilding the index failed as well.
    #[error("the index cannot be used ({0}); check the store's disk")]
    Index(String),
    /// Says nothing of the data: it may all be there once the volumes are.
    #[error(transparent)]
    Volumes(VolumeError),
    #[error("stopped before the end; run the command again to go on")]
    Stopped,
    #[error(
        "the store is encrypted, and no password was given; use --password-file FILE (in fstab, passfile=FILE), \
         --password-command CMD or a terminal"
    )]
    Locked,
    /// A password is wrong or cannot be had, or is given for a store that has none.
    #[error("{0}")]
    Password(String),
    #[error("{0}")]
    NoStore(String),
    #[error("{0}")]
    InUse(String),
    #[error("{0}")]
    Usage(String),
    #[error("{0}")]
    Failed(String),
}

/// What is beyond repair.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Damage {
    #[error("chunk {0}")]
    Chunk(u64),
    /// A pack or a segment, by its name.
    #[error("{0}")]
    File(String),
    #[error("a file's map of chunks")]
    Extents,
}

impl Error {
    pub fn errno(&self) -> i32 {
        match self {
            Self::Refused(errno) => *errno,
            Self::Full | Self::FullOfDoubt(_) => libc::ENOSPC,
            Self::FileTooLarge => libc::EFBIG,
            Self::Io { source, .. } if source.kind() == io::ErrorKind::ReadOnlyFilesystem => libc::EROFS,
            Self::ReadOnly => libc::EROFS,
            Self::Stopped => libc::EINTR,
            Self::WouldWait => libc::EAGAIN,
            Self::InUse(_) => libc::EBUSY,
            Self::Usage(_) => libc::EINVAL,
            Self::Damaged(_)
            | Self::Unproved(_)
            | Self::Io { .. }
            | Self::Index(_)
            | Self::JournalBehind(_)
            | Self::IndexAhead
            | Self::NewerOrDamaged { .. }
            | Self::JournalChanged
            | Self::Volumes(_)
            | Self::Locked
            | Self::Password(_)
            | Self::NoStore(_)
            | Self::Failed(_) => libc::EIO,
        }
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(rusqlite::ErrorCode::DiskFull) => Self::Full,
            _ => Self::Index(error.to_string()),
        }
    }
}

impl From<VolumeError> for Error {
    fn from(error: VolumeError) -> Self {
        match error {
            VolumeError::LeaseHeld { .. } => Self::InUse(error.to_string()),
            VolumeError::NoStripe(_) | VolumeError::NoMirror(_) | VolumeError::Unfinished => {
                Self::NoStore(error.to_string())
            }
            VolumeError::Layout(_) | VolumeError::BadAddress(_) => Self::Usage(error.to_string()),
            other => Self::Volumes(other),
        }
    }
}

/// Says what was being done when an I/O call failed.
pub trait Doing<T> {
    /// `action` and `subject` complete "cannot ...".
    fn doing(self, action: &str, subject: impl std::fmt::Display) -> Result<T>;
}

impl<T, E: Into<io::Error>> Doing<T> for std::result::Result<T, E> {
    fn doing(self, action: &str, subject: impl std::fmt::Display) -> Result<T> {
        self.map_err(|source| {
            let source: io::Error = source.into();
            match source.kind() {
                io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Error::Full,
                io::ErrorKind::FileTooLarge => Error::FileTooLarge,
                _ => Error::Io { action: format!("{action} {subject}"), source },
            }
        })
    }
}
