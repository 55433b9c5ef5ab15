//! `mendfs mirror`.

use std::path::PathBuf;

use super::output::Format;
use super::progress;
use super::target::Target;
use super::units::bytes;
use super::volume::{SchemeFlags, describe};
use crate::daemon::Request;
use crate::error::Result;
use crate::upkeep::mirror::Mirrored;
use crate::volume::Variables;

#[derive(Debug, clap::Args)]
#[command(mut_arg("volume", |volume| volume.required(true)))]
pub struct Args {
    /// The store, or any path inside its mount
    target: PathBuf,
    #[command(flatten)]
    scheme: SchemeFlags,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &Args) -> Result<u8> {
    let target: Target = Target::find(&args.target)?;
    let request: Request = Request::Mirror(args.scheme.for_store(target.store())?, Variables::of_this_process());
    let mirrored: Mirrored = target.ask_and_watch(request, &mut progress::bar("mirroring"))?;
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
