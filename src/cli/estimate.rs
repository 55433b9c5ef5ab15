//! `mendfs estimate`.

use std::io::IsTerminal;
use std::os::unix::fs::FileTypeExt;
use std::path::PathBuf;

use walkdir::WalkDir;

use super::output::{Format, is_quiet, quoted};
use super::savings::Savings;
use super::scheme::SchemeFlags;
use super::settings::StorageFlags;
use super::{init, progress};
use crate::crypto::Unlocked;
use crate::error::{Doing, Error, Result};
use crate::meta::{Settings, SpareEvery};
use crate::upkeep::configure::Adjustment;
use crate::upkeep::estimate::{self, Estimate, Plan};
use crate::volume::Address;

#[derive(Debug, clap::Args)]
#[command(mut_arg("volume", |volume| volume.help("A volume that the store would have; it is only counted")))]
pub struct Args {
    /// Files and folders, the oldest version first; or a disk or a pipe, which is read
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    /// For an encrypted store; this takes no password
    #[arg(long)]
    encrypt: bool,
    #[command(flatten)]
    storage: StorageFlags,
    #[command(flatten)]
    scheme: SchemeFlags,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &Args) -> Result<u8> {
    for path in &args.paths {
        if path.metadata().doing("read", path.display())?.file_type().is_char_device() {
            return Err(Error::Usage(format!("{} has no end; give a file, a folder, a disk or a pipe", quoted(path))));
        }
    }
    let scheme = args.scheme.unchecked()?;
    let has_volumes = !scheme.volumes.is_empty();
    let mut settings = Adjustment::from(args.storage).applied_to(Settings::default());
    let is_redundant = scheme.tolerance() > 0 || scheme.volumes.iter().all(Address::is_bucket);
    if has_volumes && is_redundant && settings.spare_every == SpareEvery::Auto {
        settings.spare_every = SpareEvery::Off;
    }
    let plan = Plan {
        paths: args.paths.clone(),
        settings,
        keys: args.encrypt.then(throwaway_keys).transpose()?,
        erasure_overhead: if has_volumes { scheme.overhead()? } else { 0.0 },
    };
    let total_bytes = if std::io::stderr().is_terminal() && !is_quiet() { total_bytes(&args.paths) } else { 0 };
    let estimate = estimate::estimate(&plan, total_bytes, &mut progress::bar("estimating"))?;
    let Estimate { files, logical_bytes, stored_bytes, saved, overhead, incompressible_bytes, parts, unreadable } =
        estimate;
    if parts > 1 {
        log::warn!(
            "for lack of temporary room, the files were measured in {parts} parts that share nothing, so a real store \
             may be smaller; set TMPDIR to a folder with more room"
        );
    }
    let savings = Savings { logical_bytes, stored_bytes, saved, overhead, incompressible_bytes };
    args.format.print(&estimate, || format!("{:<14} {files}\n\n{}", "files", savings.text()))?;
    match unreadable {
        0 => Ok(0),
        count => Err(Error::Failed(format!("the estimate lacks what could not be read: {count} of the paths"))),
    }
}

/// A key file needs a slot, and that of a recovery key takes no time to make.
fn throwaway_keys() -> Result<Unlocked> {
    let mut keys = init::bare_keys()?;
    keys.set_recovery_key(0);
    Ok(keys)
}

/// For the progress bar.
fn total_bytes(paths: &[PathBuf]) -> u64 {
    let files = paths.iter().flat_map(WalkDir::new).filter_map(|entry| entry.ok()?.metadata().ok());
    files.filter(|file| file.is_file()).map(|file| file.len()).fold(0, u64::saturating_add)
}
