//! `mendfs reclaim`.

use std::path::PathBuf;

use super::output::Format;
use super::progress;
use super::target::Target;
use super::units::bytes;
use crate::daemon::Request;
use crate::error::Result;
use crate::upkeep::reclaim::Reclaimed;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The store, or any path inside its mount
    target: PathBuf,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &Args) -> Result<u8> {
    let reclaimed: Reclaimed =
        Target::find(&args.target)?.ask_and_watch(Request::Reclaim, &mut progress::bar("reclaiming"))?;
    args.format.print(&reclaimed, || {
        format!("freed {}; the store takes {}\n", bytes(reclaimed.freed_bytes), bytes(reclaimed.stored_bytes))
    })?;
    Ok(0)
}
