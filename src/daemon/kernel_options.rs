//! The mount options that are the kernel's business, and how each reaches it.

use std::path::Path;

use fuser::{Config, MountOption, SessionACL};
use rustix::io::Errno;
use rustix::mount::MountFlags;

use super::mounts::{self, Mount};
use crate::error::{Doing, Error, Result};
use crate::pack::Access;

/// This file exists while SELinux is on. When it is off, the kernel refuses a mount with a context.
const SELINUX_FILE: &str = "/sys/fs/selinux/enforce";

const READ_AHEAD_KIB: u32 = 1024;

#[derive(Clone, Debug)]
pub struct KernelOptions {
    pub flags: MountFlags,
    pub admitted: SessionACL,
    pub unmounts_itself: bool,
    /// What the mount table shows in the place of the store's path.
    pub name: Option<String>,
    /// SELinux's options, as they were typed.
    pub contexts: Vec<String>,
}

impl Default for KernelOptions {
    fn default() -> Self {
        Self {
            flags: MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOATIME,
            admitted: SessionACL::Owner,
            unmounts_itself: false,
            name: None,
            contexts: Vec::new(),
        }
    }
}

impl KernelOptions {
    pub(super) fn syncs_folders(&self) -> bool {
        self.flags.intersects(MountFlags::SYNCHRONOUS | MountFlags::DIRSYNC)
    }

    pub(super) fn config(&self, store: &Path, access: Access) -> Config {
        let either = |flag: MountFlags, set: MountOption, clear: MountOption| {
            if self.flags.contains(flag) { set } else { clear }
        };
        let mut options = vec![
            MountOption::FSName(self.name.clone().unwrap_or_else(|| mounts::source_of(store))),
            MountOption::CUSTOM("subtype=mendfs".to_owned()),
            MountOption::DefaultPermissions,
            MountOption::NoAtime,
            if access == Access::ReadWrite { MountOption::RW } else { MountOption::RO },
            either(MountFlags::NOSUID, MountOption::NoSuid, MountOption::Suid),
            either(MountFlags::NODEV, MountOption::NoDev, MountOption::Dev),
            either(MountFlags::NOEXEC, MountOption::NoExec, MountOption::Exec),
            either(MountFlags::SYNCHRONOUS, MountOption::Sync, MountOption::Async),
        ];
        options.extend(self.flags.contains(MountFlags::DIRSYNC).then_some(MountOption::DirSync));
        options.extend(self.unmounts_itself.then_some(MountOption::AutoUnmount));
        let is_left_to_helper = self.flags.contains(MountFlags::NOSYMFOLLOW) && !rustix::process::geteuid().is_root();
        options.extend(is_left_to_helper.then(|| MountOption::CUSTOM("nosymfollow".to_owned())));
        // fuser takes no comma within an option, but joins options with commas. So a context that has commas is passed
        // in parts.
        let contexts = self.contexts.iter().filter(|_| Path::new(SELINUX_FILE).exists());
        options.extend(contexts.flat_map(|option| option.split(',')).map(|part| MountOption::CUSTOM(part.to_owned())));
        let mut config = Config::default();
        (config.mount_options, config.acl) = (options, self.admitted);
        config
    }

    /// Gives a new mount of root's the flag `nosymfollow`, which fuser cannot pass to the kernel itself.
    pub(super) fn complete(&self, dir: &Path, access: Access) -> Result<()> {
        let is_due = self.flags.contains(MountFlags::NOSYMFOLLOW) && rustix::process::geteuid().is_root();
        if is_due { self.remount(dir, access) } else { Ok(()) }
    }

    /// Replaces the flags of a mount.
    pub fn remount(&self, dir: &Path, access: Access) -> Result<()> {
        let mut flags = self.flags;
        flags.set(MountFlags::RDONLY, access == Access::ReadOnly);
        match rustix::mount::mount_remount(dir, flags, "") {
            Err(Errno::PERM) => {
                Err(Error::Failed(format!("only root can remount {}; unmount it, and mount it again", dir.display())))
            }
            Err(Errno::BUSY) => Err(Error::InUse(format!(
                "{} has files that are open for writing, or open and deleted; close them and remount again",
                dir.display()
            ))),
            remounted => remounted.doing("remount", dir.display()),
        }
    }
}

/// Lets the kernel read a stream in requests as large as our writes. Only root may, and others do without.
pub(super) fn widen_read_ahead(mount: &Mount) {
    drop(std::fs::write(format!("/sys/class/bdi/{}/read_ahead_kb", mount.device), READ_AHEAD_KIB.to_string()));
}
