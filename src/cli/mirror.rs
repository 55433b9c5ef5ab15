//! `mendfs mirror`.

use std::path::PathBuf;

use super::handover::{Handover, Purpose};
use super::output::Format;
use super::target::Target;
use super::units::bytes;
use super::volume::{SchemeFlags, describe};
use super::{progress, unlock};
use crate::crypto::KeyFile;
use crate::daemon::Request;
use crate::error::{Error, Result};
use crate::pack::Access;
use crate::replication::{IfAbsent, Mirrored};

#[derive(Debug, clap::Args)]
#[command(override_usage = "mendfs mirror [OPTIONS] --volume <V>... <TARGET>")]
#[command(mut_arg("volume", |volume| volume.required(true)))]
pub struct Args {
    /// The store, or any path inside its mount
    target: Option<PathBuf>,
    #[command(flatten)]
    scheme: SchemeFlags,
    /// Fail unless the volumes hold a mirror already
    #[arg(long)]
    no_create: bool,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &Args) -> Result<u8> {
    let (target, volumes) = args.scheme.volume.split(args.target.as_deref(), "TARGET")?;
    let target = Target::find(&target)?;
    if unlock::is_demanded() && target.ask::<Option<KeyFile>>(Request::KeyFile)?.is_none() {
        unlock::allow_plain(target.store())?;
    }
    let if_absent = if args.no_create { IfAbsent::Fail } else { IfAbsent::Create };
    let scheme = args.scheme.for_store(&volumes, target.store())?;
    let _handover = (!args.no_create).then(|| Handover::begin(target.store(), &scheme.volumes, Purpose::Volume));
    let caller = args.scheme.disk.caller(&scheme.volumes);
    let watch = &mut progress::bar("mirroring");
    let mirrored: Mirrored =
        match target.ask_and_watch(Request::Mirror(scheme.clone(), if_absent, caller.clone()), watch) {
            Err(Error::Locked) => target.without_key(Access::ReadWrite, |store| {
                store.mirror(&scheme, if_absent, &store.connector(caller), watch)
            })?,
            outcome => outcome?,
        };
    mirrored.warnings.iter().for_each(|warning| log::warn!("warning: {warning}"));
    args.format.print(&mirrored, || {
        format!(
            "sent {} of {} to {}\n",
            bytes(mirrored.sent_bytes),
            bytes(mirrored.total_bytes),
            describe(mirrored.description)
        )
    })?;
    Ok(0)
}
