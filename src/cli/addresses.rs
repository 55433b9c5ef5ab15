//! Volumes and catalogs as they are typed.
//!
//! Addresses are parsed here and not by clap, whose errors would quote keys that were put in a URL.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};

use super::output::quoted;
use crate::daemon::mounts;
use crate::error::{Error, Result};
use crate::volume::{Address, Caller, VolumeError};

/// `--volume`, which takes every word up to the next flag. The words stay in their groups, as the
/// last of them may be the store.
#[derive(Clone, Debug)]
pub struct VolumeFlag(Vec<Vec<OsString>>);

impl clap::Args for VolumeFlag {
    fn augment_args(command: Command) -> Command {
        let flag = Arg::new("volume").long("volume").value_name("V").num_args(1..).action(ArgAction::Append);
        command.arg(
            flag.value_parser(value_parser!(OsString)).help("A folder or s3://BUCKET/PREFIX; give one for each volume"),
        )
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for VolumeFlag {
    fn from_arg_matches(matches: &ArgMatches) -> std::result::Result<Self, clap::Error> {
        let groups = matches.get_occurrences::<OsString>("volume").into_iter().flatten();
        Ok(Self(groups.map(|words| words.cloned().collect()).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> std::result::Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|flag| *self = flag)
    }
}

impl VolumeFlag {
    pub fn all(&self) -> Vec<OsString> {
        self.0.concat()
    }

    /// The command's argument, which the usage line calls `name`, and the words that are volumes.
    pub fn split(&self, argument: Option<&Path>, name: &str) -> Result<(PathBuf, Vec<OsString>)> {
        let mut groups = self.0.clone();
        let is_folder = |word: &OsString| !word.to_string_lossy().contains("://");
        let swallowed = || groups.last_mut().filter(|words| words.len() > 1)?.pop().filter(is_folder);
        match argument.map(OsString::from).or_else(swallowed) {
            Some(argument) => Ok((argument.into(), groups.concat())),
            None => Err(Error::Usage(format!("{name} is missing; give its folder before --volume, or last"))),
        }
    }
}

#[derive(Clone, Copy, Debug, clap::Args)]
pub struct DiskFlag {
    /// Write to a folder although the disk that it belongs on is not mounted
    #[arg(long)]
    ignore_unmounted: bool,
}

impl DiskFlag {
    pub fn caller(self, addresses: &[Address]) -> Caller {
        Caller::naming(addresses, self.ignore_unmounted)
    }
}

/// Refuses what would become a local folder although it was meant as something else.
pub fn address(text: &str) -> Result<Address> {
    let address: Address = text.parse()?;
    let Address::Folder(folder) = &address else { return Ok(address) };
    let why = match text.split('/').next().unwrap_or(text) {
        first if first.starts_with('~') => "the shell has not expanded the `~`; write $HOME in its place",
        first if first.starts_with('\\') => "mendfs does not speak to a Windows share; mount it, and give the folder",
        first if first.contains(':') => {
            "an address with a colon is one of ssh, rsync or rclone, which mendfs does not speak; mount that place \
             and give the folder, or give s3://BUCKET/PREFIX"
        }
        _ => return Ok(address),
    };
    if folder.read_dir().is_ok_and(|mut entries| entries.next().is_some()) {
        log::warn!("warning: {} is a folder on this machine; if that is meant, put ./ before its name", quoted(folder));
        return Ok(address);
    }
    Err(Error::Usage(format!("{why}; for a local folder of that name, put ./ before it")))
}

/// Volumes for `store`, which lie outside it.
pub fn volumes(typed: &[OsString], store: &Path) -> Result<Vec<Address>> {
    let store = mounts::resolve(store)?;
    let parse = |text: &OsString| {
        let address = address(text.to_str().ok_or(VolumeError::BadAddress("the address is not UTF-8".to_owned()))?)?;
        if let Address::Folder(root) = &address {
            let root = mounts::resolve(root)?;
            if mounts::is_inside_store(&root, &store)? || store.starts_with(&root) {
                return Err(Error::Usage(format!(
                    "the volume {} overlaps the store or its mount; choose a separate folder",
                    quoted(&root)
                )));
            }
        }
        Ok(address)
    };
    typed.iter().map(parse).collect()
}
