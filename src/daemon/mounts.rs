//! The mendfs mounts that the kernel has: finding them, ending them, and who is using one.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::wire::SocketName;
use crate::error::{Doing, Error, Result};
use crate::pack::Access;
use crate::volume::{follow_links, unescape};

pub(super) const TABLE_FILE: &str = "/proc/self/mountinfo";
const TYPE: &[u8] = b"fuse.mendfs";
const NOT_TEXT: &str = "\u{fffd}";
const MAX_NAMED_USERS: usize = 10;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    pub dir: PathBuf,
    /// The part of the tree that it shows, which is all of it unless it is a bind mount.
    pub root: PathBuf,
    /// The store's folder, unless `fsname` gave the mount another name. Then only its daemon knows the folder.
    pub store: PathBuf,
    /// As `major:minor`.
    pub device: String,
    /// The user who mounted it.
    pub owner: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Force {
    /// Fails while the mount is in use.
    IfIdle,
    /// Takes the mount out of sight at once, even while it is in use.
    Detach,
}

/// An absolute path with its links followed as far as can be. That stops short in a mount that is
/// dead, or another user's.
pub fn resolve(path: &Path) -> Result<PathBuf> {
    let path = std::path::absolute(path).doing("find", format!("{path:?}"))?;
    Ok(follow_links(&path).unwrap_or(path))
}

/// Whether a resolved path lies in a store's folder, or in a mount of it.
pub fn is_inside_store(path: &Path, store: &Path) -> Result<bool> {
    Ok(path.starts_with(store) || Mount::holding(path)?.is_some_and(|mount| mount.is_of(store)))
}

/// A store's path as the source of its mount, which has to be text. A byte that is not becomes
/// U+FFFD and two hex digits, and so does each byte of a U+FFFD.
pub fn source_of(store: &Path) -> String {
    let marked = |bytes: &[u8]| -> String { bytes.iter().map(|byte| format!("{NOT_TEXT}{byte:02x}")).collect() };
    let parts = store.as_os_str().as_encoded_bytes().utf8_chunks();
    parts.map(|part| part.valid().replace(NOT_TEXT, &marked(NOT_TEXT.as_bytes())) + &marked(part.invalid())).collect()
}

fn store_in(source: &str) -> PathBuf {
    let mut parts = source.split(NOT_TEXT);
    let mut path: Vec<u8> = parts.next().unwrap_or_default().into();
    for (digits, rest) in parts.filter_map(|part| part.split_at_checked(2)) {
        path.extend(u8::from_str_radix(digits, 16).into_iter().chain(rest.bytes()));
    }
    OsString::from_vec(path).into()
}

/// A line of the mount table.
struct Line {
    id: u64,
    parent: u64,
    dir: PathBuf,
    /// `None` if the filesystem is not mendfs.
    mount: Option<Mount>,
    /// The access of the filesystem itself. A bind mount of it may allow less.
    access: Access,
    syncs_folders: bool,
}

/// Every mount point, in the order of mounting.
fn table() -> Result<Vec<Line>> {
    let parse = |line: &[u8]| -> Option<Line> {
        let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
        let [id, parent, device, root, dir, .., kind, source, options] = fields[..] else { return None };
        let options = String::from_utf8_lossy(options).into_owned();
        let owner = options.split(',').find_map(|option| option.strip_prefix("user_id=")?.parse().ok());
        let mount = |owner: u32| Mount {
            dir: unescape(dir),
            root: unescape(root),
            store: store_in(&unescape(source).to_string_lossy()),
            device: String::from_utf8_lossy(device).into_owned(),
            owner,
        };
        let access = if options.starts_with("ro") { Access::ReadOnly } else { Access::ReadWrite };
        let syncs_folders = options.split(',').any(|option| matches!(option, "sync" | "dirsync"));
        let [id, parent] = [id, parent].map(|number| String::from_utf8_lossy(number).parse().ok());
        Some(Line {
            id: id?,
            parent: parent?,
            dir: unescape(dir),
            mount: owner.filter(|_| kind == TYPE).map(mount),
            access,
            syncs_folders,
        })
    };
    Ok(fs::read(TABLE_FILE).doing("read", TABLE_FILE)?.split(|&byte| byte == b'\n').filter_map(parse).collect())
}

/// The mount that `path` lies in. Of several on one folder, that is the one which is the parent of no other: the order
/// of the table does not tell, as an old mount may have been moved on top.
fn line_holding(path: &Path) -> Result<Option<Line>> {
    let above = Vec::from_iter(table()?.into_iter().filter(|line| path.starts_with(&line.dir)));
    let parents = Vec::from_iter(above.iter().map(|line| line.parent));
    Ok(above.into_iter().max_by_key(|line| (line.dir.as_os_str().len(), !parents.contains(&line.id))))
}

impl Mount {
    pub fn all() -> Result<Vec<Self>> {
        Ok(table()?.into_iter().filter_map(|line| line.mount).collect())
    }

    /// The mount that a resolved path lies in, if that is ours.
    pub fn holding(path: &Path) -> Result<Option<Self>> {
        Ok(line_holding(path)?.and_then(|line| line.mount))
    }

    /// Whether it shows the store at this resolved path, under whatever name.
    pub fn is_of(&self, store: &Path) -> bool {
        let is_served_from = |folder: fs::Metadata| {
            let newest = SocketName::all().unwrap_or_default().into_iter().find(|name| name.mount == self.device);
            newest.is_some_and(|name| name.store == (folder.dev(), folder.ino()))
        };
        self.store == store || store.metadata().is_ok_and(is_served_from)
    }

    /// What the kernel allows; `None` once it is unmounted.
    pub fn access(&self) -> Result<Option<Access>> {
        Ok(self.line()?.map(|line| line.access))
    }

    /// Whether it has `sync` or `dirsync`; `None` once it is unmounted.
    pub(super) fn syncs_folders(&self) -> Result<Option<bool>> {
        Ok(self.line()?.map(|line| line.syncs_folders))
    }

    fn line(&self) -> Result<Option<Line>> {
        Ok(table()?.into_iter().find(|line| self.is_shown_by(line)))
    }

    fn is_shown_by(&self, line: &Line) -> bool {
        line.mount.as_ref().is_some_and(|mount| mount.device == self.device)
    }

    /// Whether its daemon has died.
    pub fn is_stale(&self) -> bool {
        matches!(rustix::fs::statfs(&self.dir), Err(Errno::NOTCONN | Errno::CONNABORTED))
    }

    /// Whether it is still there, with a daemon.
    pub fn is_served(&self) -> Result<bool> {
        Ok(!self.is_stale() && Self::all()?.contains(self))
    }

    pub fn unmount(&self, force: Force) -> Result<()> {
        // Unmounting goes by path and ends whichever mount is on top there, so refuse if that is not ours.
        if line_holding(&self.dir)?.is_some_and(|top| top.dir == self.dir && !self.is_shown_by(&top)) {
            let dir = self.dir.display();
            return Err(Error::InUse(format!("another filesystem is mounted over {dir}; unmount that first")));
        }
        let (flags, helper_flags) =
            if force == Force::Detach { (UnmountFlags::DETACH, "-uz") } else { (UnmountFlags::empty(), "-u") };
        match rustix::mount::unmount(&self.dir, flags | UnmountFlags::NOFOLLOW) {
            Err(Errno::PERM) => {
                let helper = Command::new("fusermount3")
                    .args([helper_flags, "--"])
                    .arg(&self.dir)
                    .env("LC_ALL", "C")
                    .output()
                    .doing("run", "fusermount3, of the fuse3 package")?;
                match String::from_utf8_lossy(&helper.stderr).trim() {
                    _ if helper.status.success() => Ok(()),
                    why if why.ends_with("busy") => Err(self.busy()),
                    why => Err(Error::Failed(format!(
                        "cannot unmount {}: {why}; only root and the user who mounted it can",
                        self.dir.display()
                    ))),
                }
            }
            Err(Errno::BUSY) => Err(self.busy()),
            outcome => outcome.doing("unmount", self.dir.display()),
        }
    }

    fn busy(&self) -> Error {
        Error::InUse(format!("{} is in use by {}; end that use and unmount again", self.dir.display(), self.who_uses()))
    }

    pub(super) fn who_uses(&self) -> String {
        let mut users = self.users();
        users.truncate(MAX_NAMED_USERS);
        if users.is_empty() { "something that this user cannot see".to_owned() } else { users.join(", ") }
    }

    /// What keeps the mount busy. Nothing here touches the mount itself, which may be hung.
    fn users(&self) -> Vec<String> {
        let entries = |folder: &Path| fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
        let process = |folder: PathBuf| -> Option<String> {
            let pid: u32 = folder.file_name()?.to_str()?.parse().ok()?;
            let links = ["cwd", "root", "exe"]
                .iter()
                .map(|link| folder.join(link))
                .chain(entries(&folder.join("fd")))
                .chain(entries(&folder.join("map_files")));
            let used = links.filter_map(|link| fs::read_link(link).ok()).find(|path| path.starts_with(&self.dir))?;
            Some(format!(
                "{} (pid {pid}, {used:?})",
                fs::read_to_string(folder.join("comm")).ok()?.trim().escape_debug()
            ))
        };
        let loop_device = |device: PathBuf| -> Option<String> {
            let image: PathBuf = fs::read_to_string(device.join("loop/backing_file")).ok()?.trim_end().into();
            image
                .starts_with(&self.dir)
                .then(|| format!("/dev/{} ({image:?})", device.file_name().unwrap_or_default().display()))
        };
        let inner_mounts = table()
            .unwrap_or_default()
            .into_iter()
            .filter(|Line { dir, .. }| dir.starts_with(&self.dir) && *dir != self.dir)
            .map(|Line { dir, .. }| format!("the mount at {dir:?}"));
        entries(Path::new("/proc"))
            .filter_map(process)
            .chain(entries(Path::new("/sys/block")).filter_map(loop_device))
            .chain(inner_mounts)
            .collect()
    }
}
