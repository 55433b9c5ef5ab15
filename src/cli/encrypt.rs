//! `mendfs encrypt`.

use std::path::PathBuf;

use super::output::{note, quoted, warn};
use super::target::Target;
use super::{progress, unlock};
use crate::crypto::{Cipher, KeyFile, Keys, Unlocked};
use crate::daemon::Request;
use crate::error::{Error, Result};
use crate::meta::{Publication, Settings};
use crate::pack::StoreId;
use crate::replication::Warned;
use crate::upkeep::encrypt::Encrypted;
use crate::upkeep::scrub::{Plan, Report};
use crate::upkeep::stats::Stats;
use crate::volume::Caller;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The store, or the root of its mount
    target: PathBuf,
}

pub fn run(args: &Args) -> Result<u8> {
    let target = Target::whole(&args.target)?;
    let settings: Settings = target.ask(Request::Settings)?;
    let file: Option<KeyFile> = target.ask(Request::KeyFile)?;
    let unlocked = match file {
        Some(file) if settings.is_all_sealed() && !file.admits_plain_journal => {
            log::warn!(
                "{} is encrypted already, so no recovery key was printed; `mendfs key add --recovery` makes a new one",
                quoted(target.store())
            );
            return Ok(0);
        }
        Some(file) => unlock::unlock(target.store(), &[file])?.0,
        None => begin(&target, &settings)?,
    };
    unlock::print_recovery_key(&unlocked)
        .inspect_err(|_| log::warn!("run `mendfs encrypt` again, which prints it and encrypts the files"))?;
    let Warned { outcome: Encrypted { set_aside }, warnings } =
        target.ask_and_watch(Request::Encrypt, &mut progress::bar("encrypting"))?;
    note(format_args!("encrypted {}", quoted(target.store())));
    log::warn!(
        "old plain blocks may remain on the disk until they are written over, and old mirrors, copies, snapshots of \
         the disk and other folders that were attached to the store stay plain; erase those, or mirror again"
    );
    set_aside
        .iter()
        .for_each(|name| log::warn!("{name} was set aside earlier, and stays as it was; delete it by hand"));
    warn(&warnings);
    Ok(0)
}

/// Makes the keys, and returns once they are durable.
fn begin(target: &Target, settings: &Settings) -> Result<Unlocked> {
    let stats: Stats = target.ask(Request::Stats)?;
    let store = StoreId::parse(&stats.store_id).ok_or_else(|| Error::Failed("the store has no id".to_owned()))?;
    let mut unlocked = Unlocked::new(Keys::generate(store.0, Cipher::fastest_here()), true);
    unlock::add_first_slots(&mut unlocked)?;
    require_clean(target)?;
    settings.publish.iter().for_each(|publication| withdraw(target, publication));
    target.ask::<()>(Request::BeginEncrypting(unlocked.clone()))?;
    Ok(unlocked)
}

/// A pack that is damaged or away could not be encrypted, and would stay behind in plain text.
fn require_clean(target: &Target) -> Result<()> {
    let (report, lost) =
        target.ask_for_paths::<Report>(Request::Scrub(Plan::default()), &mut progress::bar("scrubbing"))?;
    let fault = match report.damaged.iter().find(|(_, is_repaired)| !**is_repaired) {
        _ if !lost.is_empty() || !report.lost_files.is_empty() => "files are lost".to_owned(),
        Some((name, _)) => format!("{name} is damaged or away"),
        None if report.is_complete => return Ok(()),
        None => return Err(Error::Stopped),
    };
    Err(Error::Failed(format!(
        "nothing was encrypted, as {fault}; bring every volume online, and run `mendfs scrub {}` until it is clean",
        quoted(target.store())
    )))
}

fn withdraw(target: &Target, Publication { catalog, .. }: &Publication) {
    match target.ask(Request::Withdraw(catalog.clone(), Caller::this_process())) {
        Ok(()) => log::warn!("took the store out of the catalog {catalog}, which would give its names away"),
        Err(error) => log::warn!("warning: the catalog {catalog} may still give the store's names away: {error}"),
    }
}
