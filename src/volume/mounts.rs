//! Which filesystem a folder is on, and which ones fstab expects.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, StatxAttributes, StatxFlags};

use super::object::Site;

/// `path` with its links followed as far as it exists and can be looked at. `None` if no part of it can.
pub fn follow_links(path: &Path) -> Option<PathBuf> {
    path.ancestors().find_map(|above| {
        let resolved = above.canonicalize().ok()?;
        Some(resolved.components().chain(path.strip_prefix(above).ok()?.components()).collect())
    })
}

/// The site of a folder, which need not exist yet.
pub(super) fn site(folder: &Path) -> Site {
    let Some(path) = follow_links(folder) else { return Site::Unknown };
    let mount_point = path.ancestors().find(|above| is_mount_point(above)).unwrap_or(Path::new("/")).to_owned();
    Site::Folder { path, mount_point }
}

/// The device and the inode.
pub(super) fn id(folder: &Path) -> Option<(u64, u64)> {
    folder.metadata().ok().map(|about| (about.dev(), about.ino()))
}

fn is_mount_point(path: &Path) -> bool {
    match rustix::fs::statx(CWD, path, AtFlags::empty(), StatxFlags::empty()) {
        Ok(found) if found.stx_attributes_mask.contains(StatxAttributes::MOUNT_ROOT) => {
            found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT)
        }
        // Before 5.8, Linux does not mark a mount's root. A change of device shows any mount but a bind mount within
        // one filesystem.
        _ => {
            let device = |path: &Path| path.metadata().ok().map(|about| about.dev());
            device(path).zip(path.parent().and_then(device)).is_some_and(|(own, above)| own != above)
        }
    }
}

/// The mount points in fstab. Links are followed only in those above `folder`, as another may hang.
pub(super) fn listed_in_fstab(folder: &Path) -> Vec<PathBuf> {
    let table = std::fs::read("/etc/fstab").unwrap_or_default();
    let mount_point = |line: &[u8]| {
        let mut fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
        fields.next().filter(|source| !source.starts_with(b"#"))?;
        let point = unescape(fields.next()?);
        Some(folder.starts_with(&point).then(|| point.canonicalize().ok()).flatten().unwrap_or(point))
    };
    table.split(|&byte| byte == b'\n').filter_map(mount_point).collect()
}

/// A table of mounts writes a space, a tab, a newline and a backslash in octal.
pub fn unescape(field: &[u8]) -> PathBuf {
    let mut parts = field.split(|&byte| byte == b'\\');
    let mut path = parts.next().unwrap_or_default().to_vec();
    for (digits, rest) in parts.filter_map(|part| part.split_at_checked(3)) {
        path.extend(u8::from_str_radix(&String::from_utf8_lossy(digits), 8));
        path.extend(rest);
    }
    OsString::from_vec(path).into()
}
