//! `mendfs set`.

use std::path::PathBuf;

use serde::Serialize;

use super::output::Format;
use super::settings::{KeepFlags, StorageFlags};
use super::target::Target;
use super::{prune, units};
use crate::daemon::Request;
use crate::error::Result;
use crate::meta::{Keep, Settings};
use crate::reduce::compress::Compression;
use crate::upkeep::configure::Adjustment;
use crate::upkeep::prune::Scope;
use crate::upkeep::zone::Zone;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The store, or the root of its mount
    target: PathBuf,
    /// Change nothing; show the settings that would hold, and what their keep rules would prune
    #[arg(short = 'n', long)]
    dry_run: bool,
    #[command(flatten)]
    storage: StorageFlags,
    /// While mounted, take a snapshot this often and prune by the keep rules; `off` ends that
    #[arg(long, value_name = "TIME", value_parser = units::parse_time)]
    snapshot_every: Option<u64>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    keep: KeepFlags,
}

#[derive(Serialize)]
struct Json<'a> {
    parity: u8,
    compress: Compression,
    chunk_size: usize,
    delta: bool,
    snapshot_every: Option<u64>,
    keep: Keep,
    #[serde(skip_serializing_if = "Option::is_none")]
    would_prune: Option<Vec<&'a str>>,
}

pub fn run(args: &Args) -> Result<u8> {
    let adjustment = Adjustment { snapshot_every: args.snapshot_every, keep: args.keep.into(), ..args.storage.into() };
    let is_change = adjustment != Adjustment::default();
    let target = if is_change { Target::whole(&args.target)? } else { Target::find(&args.target)? };
    let settings = adjustment.applied_to(target.ask(if is_change && !args.dry_run {
        Request::Configure(adjustment)
    } else {
        Request::Settings
    })?);
    let has_rules = settings.keep != Keep::default();
    let plan = if args.dry_run && has_rules {
        target.ask(Request::PlanPruning(settings.keep, Scope::Unnamed, Zone::local()))?
    } else {
        Vec::new()
    };
    if is_change && has_rules && settings.snapshot_every.is_none() {
        log::warn!("the daemon prunes by the keep rules only once --snapshot-every is set too");
    }
    let Settings { parity, compress, chunk_size, delta, snapshot_every, keep, .. } = settings;
    let json = Json {
        parity,
        compress,
        chunk_size,
        delta,
        snapshot_every,
        keep,
        would_prune: args.dry_run.then(|| prune::names(&plan, false)),
    };
    args.format.print(&json, || text(&json) + &prune::lines(&plan, true))?;
    Ok(0)
}

fn text(settings: &Json<'_>) -> String {
    let Keep { last, hourly, daily, weekly, monthly, yearly, within } = settings.keep;
    let counts = [
        ("last", last),
        ("hourly", hourly),
        ("daily", daily),
        ("weekly", weekly),
        ("monthly", monthly),
        ("yearly", yearly),
    ];
    let mut rules: Vec<String> =
        counts.iter().filter(|(_, count)| *count > 0).map(|(rule, count)| format!("{rule} {count}")).collect();
    rules.extend((within > 0).then(|| format!("within {}", units::time(within))));
    let lines = [
        ("parity", format!("{}%", settings.parity)),
        ("compress", settings.compress.to_string()),
        ("chunk-size", units::bytes(settings.chunk_size as u64)),
        ("delta", if settings.delta { "on" } else { "off" }.to_owned()),
        ("snapshot-every", settings.snapshot_every.map_or("off".to_owned(), units::time)),
        ("keep", if rules.is_empty() { "all".to_owned() } else { rules.join(", ") }),
    ];
    lines.map(|(name, value)| format!("{name:<15} {value}\n")).concat()
}
