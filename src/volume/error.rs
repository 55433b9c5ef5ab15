//! What can go wrong with a volume. No message holds a key or a signed URL.

use std::io;
use std::path::PathBuf;

use crate::codes::erasure::LayoutError;
use crate::size;

#[derive(Debug, thiserror::Error)]
pub enum VolumeError {
    #[error("{0} is not on the volume")]
    NotFound(String),
    #[error("{name} is larger than the {limit} bytes that it may have")]
    TooLarge { name: String, limit: usize },
    #[error("{0:?} cannot be the name of an object")]
    BadName(String),
    #[error("{0}; give a folder or s3://BUCKET/PREFIX")]
    BadAddress(String),
    #[error("the folder {} does not exist; check the path, and that its disk is mounted", .0.display())]
    NoFolder(PathBuf),
    #[error("{}: {cause}", path.display())]
    Io { path: PathBuf, cause: io::Error },
    #[error("{}: permission denied; use it as its owner, or give it to the store's owner with `chown -R`", .0.display())]
    Denied(PathBuf),
    #[error(
        "{} belongs on a filesystem that is not mounted at {}; mount that, or if it is gone for good give \
         --ignore-unmounted to the command that names the folder",
        folder.display(),
        mount_point.display()
    )]
    NotMounted { folder: PathBuf, mount_point: PathBuf },
    #[error("{volume} does not answer: {reason}")]
    Unreachable { volume: String, reason: String },
    #[error("{volume}: {reason}")]
    Refused { volume: String, reason: String },
    #[error("{volume}: {reason}")]
    Full { volume: String, reason: String },
    #[error(transparent)]
    System(io::Error),

    // Why a stripe goes on without a volume.
    #[error("it has no label; is its disk mounted?")]
    NoLabel,
    #[error("it has the label of another volume")]
    WrongLabel,
    #[error("it is in volume format {0}, which this mendfs does not know; use a newer one")]
    UnknownFormat(u32),
    #[error("it is still being rebuilt; run `mendfs volume replace` again")]
    Rebuilding,
    #[error("it takes too long to answer")]
    TooSlow,

    // Making, opening and changing a stripe.
    #[error(transparent)]
    Layout(#[from] LayoutError),
    #[error("{0} is not empty; a new volume needs an empty folder or prefix")]
    NotEmpty(String),
    #[error("{0} and {1} are the same volume, or one is inside the other; give only one of them")]
    Twice(String, String),
    #[error("{0} belongs to another store, or to another copy of this one; leave it out")]
    Foreign(String),
    #[error("no store is on these volumes: {0}")]
    NoStripe(String),
    #[error("none of the volumes can be read: {0}")]
    NoneAnswers(String),
    #[error("{given} volumes were given, but the store has only {of}")]
    TooMany { given: usize, of: usize },
    #[error("{need} of the {of} volumes are needed; bring back some of: {gone}")]
    TooFew { need: usize, of: usize, gone: String },
    #[error("{0} is not one of the store's volumes; `mendfs volume list` names them")]
    NotAMember(String),
    #[error("{0} is one of the store's volumes, but not the one to be replaced")]
    OtherPosition(String),
    #[error(
        "{volume} needs {} more, and has {} free; nothing was changed; make room there, or choose other volumes",
        size::bytes(*needed),
        size::bytes(*free)
    )]
    NoRoom { volume: String, needed: u64, free: u64 },
    #[error("the rebuild was stopped; run `mendfs volume replace` again to go on")]
    Stopped,

    // Reading from a stripe.
    #[error("{0} is damaged on more volumes than may be lost")]
    Damaged(String),
    #[error("too few volumes have {0}: writing it was cut short, or it is lost")]
    Partial(String),
    #[error("too few of the volumes that are online have {name}; bring back some of: {gone}")]
    OutOfReach { name: String, gone: String },

    // The lease.
    #[error(
        "the volumes are being written by {holder}; unmount there, wait {seconds} s if it is dead, \
         or end its lease with `mendfs attach --take-over`"
    )]
    LeaseHeld { holder: String, seconds: u64 },
    #[error("{0} has taken over the volumes, so nothing more is written from here")]
    LeaseLost(String),
    #[error("the lease on the volumes is not held")]
    NoLease,
    #[error(
        "it takes {need} of the {of} volumes to rule out another writer; mount with `-o degraded` \
         if there is none, or bring back some of: {gone}"
    )]
    NoMajority { need: usize, of: usize, gone: String },
    #[error("the lease's generation cannot go higher; mirror the store to new volumes")]
    NoGenerationLeft,

    // The store on the volumes.
    #[error("another machine has changed the volumes while they were being read; try again")]
    MovedOn,
    #[error(
        "another writer has used the volumes since this folder last did, and this folder has changes that never \
         reached them; mount it with `-o ro` to copy those out, and `mendfs attach` a new folder"
    )]
    Overtaken,
    #[error(
        "the volumes are older than this folder, as if they came from a backup; nothing was changed; put the newer \
         ones back, or to use these `mendfs attach` a new folder"
    )]
    OlderThanFolder,
    #[error(
        "no whole store is on these volumes yet; run the `mendfs mirror` or `mendfs volume add` that began it again"
    )]
    Unfinished,
    #[error(
        "these volumes hold no mirror ({0}); check that their disks are mounted; a new one is begun only by --volume without --no-create"
    )]
    NoMirror(String),
    #[error("this mirror has changes that the store lacks, which mirroring would destroy; give empty volumes")]
    Diverged,
}

impl VolumeError {
    pub(super) fn is_full(&self) -> bool {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        match self {
            Self::Io { cause, .. } => matches!(cause.kind(), StorageFull | QuotaExceeded),
            other => matches!(other, Self::Full { .. }),
        }
    }
}
