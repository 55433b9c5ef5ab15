//! Whom a new file or folder on a volume belongs to, and who may read it.
//!
//! Neither depends on the process that writes it, which may be a daemon with another umask, or root
//! at work on a user's store.

use std::fs::{File, Metadata, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::Path;

pub const ROOT: u32 = 0;
const SPECIAL_BITS: u32 = 0o7000;

#[derive(Clone, Copy, Debug)]
pub(super) enum Privacy {
    Private,
    Shared { umask: u32 },
}

impl Privacy {
    /// What to create a folder with. A file gets it without the search bits.
    pub(super) fn widest_mode(self) -> u32 {
        match self {
            Self::Private => 0o700,
            Self::Shared { .. } => 0o777,
        }
    }

    /// Gives what has just been created in `parent` its mode, and `heir` as its owner if root has made it.
    pub(super) fn apply(self, new: &File, parent: &Path, heir: Option<(u32, u32)>) -> io::Result<()> {
        let about = new.metadata()?;
        let mode = match self {
            Self::Private => 0o700,
            // A default ACL takes the place of the umask.
            Self::Shared { .. } if has_default_acl(parent) => about.mode(),
            Self::Shared { umask } => !umask,
        };
        let mode = mode & if about.is_dir() { 0o777 } else { 0o666 };
        if about.mode() & 0o777 != mode {
            if_supported(new.set_permissions(Permissions::from_mode(mode | about.mode() & SPECIAL_BITS)))?;
        }
        match heir {
            Some(heir) if heir.0 != ROOT => if_supported(take_from_root(new, heir).map(drop)),
            _ => Ok(()),
        }
    }
}

/// Gives a file or folder of root's to a user and a group, and returns the group that it had. `None` if it is not
/// root's.
pub fn take_from_root(file: &File, (user, group): (u32, u32)) -> io::Result<Option<u32>> {
    let about = file.metadata()?;
    if about.uid() != ROOT {
        return Ok(None);
    }
    // A group other than root's stays: the parent folder passed it on, for those who share that folder.
    fchown(file, Some(user), (about.gid() == ROOT).then_some(group))?;
    Ok(Some(about.gid()))
}

/// Opens a folder to change its owner or mode. A link is refused, as it could lead root to another user's folder.
pub fn open_folder(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags(libc::O_DIRECTORY | libc::O_NOFOLLOW).open(path)
}

/// Who gets what root makes inside a volume with this top folder, for a store of this owner.
pub(super) fn heir(top: &Metadata, store: Option<(u32, u32)>) -> (u32, u32) {
    // A folder that is open to others may have many owners. A private one must not get a second owner, so there the
    // folder's own inherits.
    store.filter(|&(user, _)| user != ROOT && top.mode() & 0o022 != 0).unwrap_or((top.uid(), top.gid()))
}

fn has_default_acl(folder: &Path) -> bool {
    rustix::fs::getxattr(folder, "system.posix_acl_default", &mut [0u8; 0]).is_ok_and(|len| len > 0)
}

/// FAT and some network filesystems have one owner and mode for all, and refuse any other.
fn if_supported(outcome: io::Result<()>) -> io::Result<()> {
    match outcome.as_ref().map_err(io::Error::kind) {
        Err(ErrorKind::PermissionDenied | ErrorKind::Unsupported | ErrorKind::InvalidInput) => Ok(()),
        _ => outcome,
    }
}
