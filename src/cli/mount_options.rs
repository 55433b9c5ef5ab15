//! The options after `-o`.

use std::path::PathBuf;

use fuser::SessionACL;
use rustix::mount::MountFlags;

use super::units;
use crate::daemon::KernelOptions;
use crate::error::{Error, Result};
use crate::pack::Access;
use crate::store::Options;

const MIN_CACHE_BYTES: usize = 1 << 20;

/// The option that sets a flag, and the one that clears it.
const FLAGS: [(&str, &str, MountFlags); 6] = [
    ("nodev", "dev", MountFlags::NODEV),
    ("nosuid", "suid", MountFlags::NOSUID),
    ("noexec", "exec", MountFlags::NOEXEC),
    ("nosymfollow", "symfollow", MountFlags::NOSYMFOLLOW),
    ("sync", "async", MountFlags::SYNCHRONOUS),
    ("dirsync", "nodirsync", MountFlags::DIRSYNC),
];

/// Options that are accepted and ignored: they are for mount(8), ask for what is always so, or make no difference here.
/// A remount also passes the options that the mount table shows.
const IGNORED: &str = "defaults auto noauto nofail _netdev user users nouser nousers owner noowner group nogroup \
    default_permissions nonempty acl user_xattr seclabel silent loud iversion noiversion mand nomand \
    atime noatime relatime norelatime diratime nodiratime lazytime nolazytime nostrictatime";
const IGNORED_WITH_A_VALUE: [&str; 7] = ["comment", "user", "helper", "uhelper", "subtype", "user_id", "group_id"];

#[derive(Clone, Debug)]
pub struct MountOptions {
    pub store: Options,
    pub kernel: KernelOptions,
    pub is_remount: bool,
    pub password_file: Option<PathBuf>,
}

/// A comma between double quotes is part of its option, as in an SELinux context.
fn split(list: &str) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    let ends_option = move |c: char| {
        is_quoted ^= c == '"';
        c == ',' && !is_quoted
    };
    list.split(ends_option).map(str::trim).filter(|option| !option.is_empty())
}

/// Parses the lists given with `-o`. Of two options that contradict each other, the later counts.
pub fn parse(lists: &[String]) -> Result<MountOptions> {
    let mut store = Options::new(Access::ReadWrite);
    let mut kernel = KernelOptions::default();
    let mut is_remount = false;
    let mut password_file = None;
    for option in lists.iter().flat_map(|list| split(list)) {
        if let Some(&(set, _, flag)) = FLAGS.iter().find(|(set, clear, _)| [*set, *clear].contains(&option)) {
            kernel.flags.set(flag, option == set);
            continue;
        }
        let bad = |why: &str| Error::Usage(format!("bad mount option {option:?}: {why}"));
        match option.split_once('=').unwrap_or((option, "")) {
            // The option is not quoted in this message, as it may hold the password.
            ("password" | "passwd" | "pass" | "passphrase", _) => {
                return Err(Error::Usage(
                    "no option takes a password, as `ps` would show it; use passfile=FILE".to_owned(),
                ));
            }
            _ if option.matches('"').count() % 2 == 1 => return Err(bad("a quote is not closed")),
            ("ro", "") => store.access = Access::ReadOnly,
            ("rw", "") => store.access = Access::ReadWrite,
            ("remount", "") => is_remount = true,
            ("degraded", "") => store.degraded = true,
            ("allow_other", "") => kernel.admitted = SessionACL::All,
            ("allow_root", "") => kernel.admitted = SessionACL::RootAndOwner,
            ("auto_unmount", "") => kernel.unmounts_itself = true,
            ("strictatime", "") => log::warn!("strictatime has no effect: reading never changes an access time"),
            ("cache", size) => {
                store.cache_bytes = units::parse_size_in(size, MIN_CACHE_BYTES..=1 << 40).map_err(|why| bad(&why))?
            }
            ("fsname" | "passfile", name) if name.trim_matches('"').is_empty() => {
                return Err(bad("give a name after the ="));
            }
            ("fsname", name) => kernel.name = Some(name.trim_matches('"').to_owned()),
            ("passfile", path) => password_file = Some(path.trim_matches('"').into()),
            ("context" | "fscontext" | "defcontext" | "rootcontext", _) => kernel.contexts.push(option.to_owned()),
            (name, _) if IGNORED_WITH_A_VALUE.contains(&name) || name.starts_with("x-") || name.starts_with("X-") => {}
            _ if IGNORED.split(' ').any(|ignored| ignored == option) => {}
            _ => {
                return Err(Error::Usage(format!(
                    "unknown mount option {option:?}; `mendfs mount --help` lists the options"
                )));
            }
        }
    }
    Ok(MountOptions { store, kernel, is_remount, password_file })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_context_keeps_the_commas_between_its_quotes() {
        let context = r#"context="system_u:object_r:samba_share_t:s0:c1,c2""#;
        let parsed = parse(&[format!("noexec,{context},ro")]).unwrap();
        assert_eq!((parsed.kernel.contexts, parsed.store.access), (vec![context.to_owned()], Access::ReadOnly));
        assert!(parse(&[r#"context="a,ro"#.to_owned()]).is_err());
    }
}
