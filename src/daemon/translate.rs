//! Between the kernel's forms and the filesystem's.

use std::time::{Duration, SystemTime};

use fuser::{Errno, FileAttr, FileType, INodeNo, Request, TimeOrNow};

use crate::error::{Error, Result};
use crate::fs::{Allocation, Attr, Intent, Node, Presence, Rename, SETGID, SETUID};
use crate::meta::{Inode, Kind, Time, View};

/// How long the kernel may cache most answers. A change goes through the kernel, or `stale.rs` tells it.
pub const FOREVER: Duration = Duration::from_secs(365 * 24 * 3600);

pub const BLOCK_BYTES: u32 = 4096;

/// What programs are told to read and write at a time.
const PREFERRED_IO_BYTES: u32 = 128 << 10;

/// Roughly what an empty file takes, for the count of free inodes.
const INODE_BYTES: u64 = 256;

pub fn node(number: INodeNo) -> Node {
    Node::from_number(number.0)
}

/// The errno for an error. An unexpected error is logged, as an errno cannot carry its cause.
pub fn refuse(call: &str, error: &Error) -> Errno {
    if !matches!(error, Error::Refused(_) | Error::Full | Error::ReadOnly) {
        log::error!("{call}: {error}");
    }
    Errno::from_i32(error.errno())
}

/// Whether a file is one hole. `tar -S` reads nothing of a file that has no blocks.
pub fn seems_blank(attr: &Attr) -> bool {
    attr.inode.kind == Kind::File && attr.inode.size > 0 && attr.used_bytes == 0
}

/// How long the kernel may keep attributes. Snapshots come and go unseen by it, a write may clear
/// a setuid bit, and a mapping may fill a hole.
pub fn attr_life(attr: &Attr) -> Duration {
    let is_privileged = attr.inode.kind == Kind::File && attr.inode.permissions & (SETUID | SETGID) != 0;
    let may_fill = attr.node.view == View::Live && seems_blank(attr);
    if attr.node == Node::SNAPSHOTS || is_privileged || may_fill { Duration::ZERO } else { FOREVER }
}

/// How long the kernel may keep what a name in `folder` means.
pub fn entry_life(folder: Node, attr: &Attr) -> Duration {
    if folder == Node::SNAPSHOTS { Duration::ZERO } else { attr_life(attr) }
}

pub fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Folder => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

pub fn kind_in(mode: u32) -> Kind {
    match mode & libc::S_IFMT {
        libc::S_IFIFO => Kind::Fifo,
        libc::S_IFSOCK => Kind::Socket,
        libc::S_IFCHR => Kind::CharDevice,
        libc::S_IFBLK => Kind::BlockDevice,
        _ => Kind::File,
    }
}

pub fn file_attr(&Attr { node, inode, used_bytes }: &Attr) -> FileAttr {
    let Inode { kind, uid, gid, .. } = inode;
    let is_folder = kind == Kind::Folder;
    let used_bytes = if is_folder { BLOCK_BYTES.into() } else { used_bytes };
    FileAttr {
        ino: INodeNo(node.number()),
        size: if is_folder { used_bytes } else { inode.size },
        blocks: used_bytes.div_ceil(BLOCK_BYTES.into()) * u64::from(BLOCK_BYTES / 512),
        atime: inode.atime.into(),
        mtime: inode.mtime.into(),
        ctime: inode.ctime.into(),
        crtime: SystemTime::UNIX_EPOCH,
        kind: file_type(kind),
        perm: inode.permissions,
        nlink: inode.links,
        uid,
        gid,
        rdev: if matches!(kind, Kind::CharDevice | Kind::BlockDevice) { inode.detail as u32 } else { 0 },
        blksize: PREFERRED_IO_BYTES,
        flags: 0,
    }
}

/// With inode number 0, the reply that lets the kernel remember that a name is not there.
pub fn absent() -> FileAttr {
    let time = Time::default();
    let inode = Inode {
        kind: Kind::File,
        permissions: 0,
        uid: 0,
        gid: 0,
        links: 0,
        size: 0,
        detail: 0,
        atime: time,
        mtime: time,
        ctime: time,
    };
    file_attr(&Attr { node: Node::from_number(0), inode, used_bytes: 0 })
}

/// The free inodes to report. They are capped, as a 32-bit program gets EOVERFLOW from `statfs` if the used and the
/// free together are more than it can count.
pub fn free_inodes(used: u64, free_bytes: u64) -> u64 {
    (free_bytes / INODE_BYTES).min((i32::MAX as u64).max(u64::from(u32::MAX).saturating_sub(used)))
}

pub fn time(time: TimeOrNow) -> Time {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => Time::now(),
    }
}

/// Whether the caller is not root. This stands in for lacking `CAP_FSETID` on the calls where the kernel does not say.
pub fn is_ordinary(caller: &Request) -> bool {
    caller.uid() != Some(0)
}

/// Whether the caller is root or in the group `gid`. The request names only its main group, so the others are read from
/// `/proc`.
pub fn is_in_group(caller: &Request, gid: u32) -> bool {
    let is_listed = || -> Option<bool> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", caller.pid())).ok()?;
        Some(
            status
                .lines()
                .find_map(|line| line.strip_prefix("Groups:"))?
                .split_whitespace()
                .any(|group| group.parse() == Ok(gid)),
        )
    };
    !is_ordinary(caller) || caller.gid() == Some(gid) || is_listed() == Some(true)
}

pub fn intent(flags: i32) -> Intent {
    match flags & libc::O_ACCMODE {
        libc::O_RDONLY => Intent::Read,
        libc::O_RDWR => Intent::ReadWrite,
        _ => Intent::Write,
    }
}

pub fn rename(flags: u32) -> Result<Rename> {
    match flags {
        0 => Ok(Rename::Replace),
        libc::RENAME_NOREPLACE => Ok(Rename::NoReplace),
        libc::RENAME_EXCHANGE => Ok(Rename::Exchange),
        _ => Err(Error::Refused(libc::EINVAL)),
    }
}

pub fn allocation(mode: i32) -> Result<Allocation> {
    let extends = mode & libc::FALLOC_FL_KEEP_SIZE == 0;
    match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => Ok(Allocation { zeroes: false, extends }),
        libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => Ok(Allocation { zeroes: true, extends }),
        _ => Err(Error::Refused(libc::EOPNOTSUPP)),
    }
}

pub fn presence(flags: i32) -> Presence {
    match flags {
        libc::XATTR_CREATE => Presence::MustBeNew,
        libc::XATTR_REPLACE => Presence::MustExist,
        _ => Presence::Any,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_inodes_of_a_large_disk_fit_in_32_bits() {
        assert_eq!(1000 + free_inodes(1000, 8 << 40), u64::from(u32::MAX));
        assert_eq!(free_inodes(1000, 1 << 20), 4096);
    }
}
