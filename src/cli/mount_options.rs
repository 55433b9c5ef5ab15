//! The options after `-o`.

use fuser::{MountOption, SessionACL};

use super::units;
use crate::daemon::KernelOptions;
use crate::error::{Error, Result};
use crate::pack::Access;
use crate::store::Options;

const MIN_CACHE_BYTES: usize = 1 << 20;

/// They are for mount(8) or systemd, or ask for what is always so. Access times are never updated.
const IGNORED: [&str; 19] = [
    "",
    "defaults",
    "auto",
    "noauto",
    "nofail",
    "_netdev",
    "user",
    "users",
    "nouser",
    "owner",
    "group",
    "default_permissions",
    "acl",
    "user_xattr",
    "atime",
    "noatime",
    "relatime",
    "nodiratime",
    "lazytime",
];

/// The later of two that contradict each other counts.
pub fn parse(lists: &[String]) -> Result<(Options, KernelOptions)> {
    let (mut store, mut kernel): (Options, KernelOptions) = (Options::new(Access::ReadWrite), KernelOptions::default());
    let pairs: [[(&str, MountOption); 2]; 4] = [
        [("dev", MountOption::Dev), ("nodev", MountOption::NoDev)],
        [("suid", MountOption::Suid), ("nosuid", MountOption::NoSuid)],
        [("exec", MountOption::Exec), ("noexec", MountOption::NoExec)],
        [("sync", MountOption::Sync), ("async", MountOption::Async)],
    ];
    for option in lists.iter().flat_map(|list| list.split(',')).map(str::trim) {
        if let Some(pair) = pairs.iter().find(|pair| pair.iter().any(|(name, _)| *name == option)) {
            kernel.flags.retain(|flag| pair.iter().all(|(_, either)| either != flag));
            kernel.flags.extend(pair.iter().filter(|(name, _)| *name == option).map(|(_, flag)| flag.clone()));
            continue;
        }
        match option.split_once('=').unwrap_or((option, "")) {
            ("ro", "") => store.access = Access::ReadOnly,
            ("rw", "") => store.access = Access::ReadWrite,
            ("degraded", "") => store.degraded = true,
            ("allow_other", "") => kernel.admitted = SessionACL::All,
            ("allow_root", "") => kernel.admitted = SessionACL::RootAndOwner,
            ("auto_unmount", "") => kernel.flags.push(MountOption::AutoUnmount),
            ("cache", size) => {
                store.cache_bytes = units::parse_size_in(size, MIN_CACHE_BYTES..=1 << 40)
                    .map_err(|why| Error::Usage(format!("bad mount option {option:?}: {why}")))?;
            }
            (name, _) if IGNORED.contains(&option) || name.starts_with("x-") || ["comment", "user"].contains(&name) => {
            }
            _ => {
                return Err(Error::Usage(format!(
                    "unknown mount option {option:?}; `mendfs mount --help` lists the options"
                )));
            }
        }
    }
    Ok((store, kernel))
}
