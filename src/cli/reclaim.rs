//! `mendfs reclaim`.

use std::path::PathBuf;

use serde::Serialize;

use super::listing::{JsonList, Listing};
use super::output::{self, Format, escaped};
use super::progress;
use super::target::Target;
use super::units::bytes;
use crate::daemon::{List, Request};
use crate::error::Result;
use crate::replication::Warned;
use crate::upkeep::reclaim::Reclaimed;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The store, or any path inside its mount
    target: PathBuf,
    /// Give up on packs that are missing, and free what was kept in case they return
    #[arg(long)]
    accept_loss: bool,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Json<'a> {
    freed_bytes: u64,
    stored_bytes: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    lost_files: Option<JsonList<'a>>,
}

fn doomed_files(target: &Target) -> Result<Listing> {
    let (rest, ahead) = target.ask_for_paths(Request::Doomed, &mut |_| Ok(()))?;
    Ok(ahead.complete([(List::Lost, rest)]))
}

pub fn run(args: &Args) -> Result<u8> {
    let target = if args.accept_loss { Target::whole(&args.target)? } else { Target::find(&args.target)? };
    let doomed = args.accept_loss.then(|| doomed_files(&target)).transpose()?;
    match doomed.as_ref().filter(|_| !args.format.json) {
        Some(doomed) if doomed.is_empty() => output::print(b"no file needs a missing pack\n")?,
        Some(doomed) => {
            output::print_lines(doomed.paths(List::Lost).map(|path| format!("giving up  {}\n", escaped(path))))?
        }
        None => {}
    }
    let request = if args.accept_loss { Request::AcceptLoss } else { Request::Reclaim };
    let Warned { outcome, warnings } = target.ask_and_watch(request, &mut progress::bar("reclaiming"))?;
    let Reclaimed { freed_bytes, stored_bytes, held_bytes, stuck_bytes } = outcome;
    output::warn(&warnings);
    if held_bytes > 0 {
        log::warn!(
            "{} are kept because packs are missing or damaged; put those back, or give them up with --accept-loss",
            bytes(held_bytes)
        );
    }
    if stuck_bytes > 0 {
        log::warn!("{} stay until the disk has room to copy the data beside them", bytes(stuck_bytes));
    }
    let json = Json { freed_bytes, stored_bytes, lost_files: doomed.as_ref().map(|doomed| doomed.json(List::Lost)) };
    args.format.report(&json, || format!("freed {}; the store takes {}\n", bytes(freed_bytes), bytes(stored_bytes)))?;
    Ok(0)
}
