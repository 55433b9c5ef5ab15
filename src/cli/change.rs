//! `mendfs volume add`, `volume remove` and `set --tolerate`.

use std::ffi::OsString;
use std::path::PathBuf;

use super::addresses::{self, DiskFlag};
use super::handover::{Handover, Purpose};
use super::output::{Format, warn};
use super::progress;
use super::scheme::describe;
use super::target::Target;
use crate::daemon::Request;
use crate::error::{Error, Result};
use crate::pack::Access;
use crate::replication::{Beginning, VolumeChange};
use crate::store::Store;
use crate::volume::{Address, Caller};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The store, or the root of its mount
    target: PathBuf,
    /// A folder or s3://BUCKET/PREFIX
    #[arg(value_name = "V", required = true)]
    volumes: Vec<OsString>,
    /// How many of the volumes may be lost afterwards [default: as now, or 1 for a store that had no second volume]
    #[arg(long, value_name = "M")]
    tolerate: Option<usize>,
    #[command(flatten)]
    disk: DiskFlag,
    #[command(flatten)]
    format: Format,
}

pub fn add(args: &Args) -> Result<u8> {
    let target = Target::whole(&args.target)?;
    let add = addresses::volumes(&args.volumes, target.store())?;
    let _handover = Handover::begin(target.store(), &add, Purpose::Volume);
    let caller = args.disk.caller(&add);
    run(args, &target, VolumeChange { add, ..VolumeChange::default() }, caller)
}

pub fn remove(args: &Args) -> Result<u8> {
    let target = Target::whole(&args.target)?;
    let remove = args.volumes.iter().map(|volume| volume.to_string_lossy().parse()).collect::<Result<_, _>>()?;
    run(args, &target, VolumeChange { remove, ..VolumeChange::default() }, args.disk.caller(&[]))
}

fn run(args: &Args, target: &Target, change: VolumeChange, caller: Caller) -> Result<u8> {
    carry_out(target, VolumeChange { tolerate: args.tolerate, ..change }, caller)?;
    let report = target.volumes()?;
    args.format.report(&report, || format!("the store is on {}\n", describe(report.description))).map(|()| 0)
}

/// Returns when every file has moved. Run again after it was cut short, it goes on.
pub fn carry_out(target: &Target, change: VolumeChange, caller: Caller) -> Result<()> {
    let change = VolumeChange { folder: Some(Address::Folder(target.store().to_owned())), ..change };
    // With no daemon this process reaches the old volumes too, and those may be buckets.
    let caller = if target.has_daemon()? { caller } else { caller.with_own_variables() };
    loop {
        let beginning = match target.ask(Request::ChangeVolumes(change.clone(), caller.clone())) {
            Err(Error::Locked) => {
                let (folder, _) = target.lock(Access::ReadWrite)?;
                Store::change_volumes(folder.disk.clone(), &change, &caller.clone().into())?
            }
            outcome => outcome?,
        };
        if let Beginning::Begun(warnings) = &beginning {
            warn(warnings);
        }
        let watch = &mut progress::bar("moving");
        let warnings: Vec<String> = match target.ask_and_watch(Request::FinishMove, watch) {
            Err(Error::Locked) => target.without_key(Access::ReadWrite, |store| store.finish_move(watch))?,
            outcome => outcome?,
        };
        warn(&warnings);
        if beginning != Beginning::Waiting {
            return Ok(());
        }
    }
}
