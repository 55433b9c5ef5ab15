//! `mendfs set`.

use std::path::PathBuf;

use serde::Serialize;

use super::output::{Format, note};
use super::scheme::describe;
use super::settings::{KeepFlags, StorageFlags};
use super::target::Target;
use super::{change, prune, units};
use crate::daemon::Request;
use crate::error::{Error, Result};
use crate::meta::{Keep, Settings, SpareEvery};
use crate::reduce::compress::Compression;
use crate::replication::VolumeChange;
use crate::upkeep::configure::Adjustment;
use crate::upkeep::prune::{Scope, pruned};
use crate::upkeep::zone::Zone;
use crate::volume::Caller;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The store, or the root of its mount
    target: PathBuf,
    /// Change nothing; show the settings that would hold, and what their keep rules would prune
    #[arg(short = 'n', long)]
    dry_run: bool,
    #[command(flatten)]
    storage: StorageFlags,
    /// While mounted, take a snapshot this often, such as 1h or daily, and prune by the keep rules; `off` ends that
    #[arg(long, value_name = "TIME", value_parser = units::parse_period)]
    snapshot_every: Option<u64>,
    /// Lock each new snapshot for this long; `off` ends that, and the locks that there are stay
    #[arg(long, value_name = "TIME", value_parser = units::parse_span)]
    lock_for: Option<u64>,
    /// While mounted and idle, compact the data that is this old; `off` ends that
    #[arg(long, value_name = "TIME", value_parser = units::parse_span)]
    compact_after: Option<u64>,
    /// How many of the volumes may be lost; every file is written anew
    #[arg(long, value_name = "M", conflicts_with = "dry_run")]
    tolerate: Option<usize>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    keep: KeepFlags,
}

#[derive(Serialize)]
struct Json {
    parity: u8,
    compress: Compression,
    chunk_size: usize,
    delta: bool,
    spare_every: SpareEvery,
    snapshot_every: Option<u64>,
    lock_for: Option<u64>,
    compact_after: Option<u64>,
    keep: Keep,
    #[serde(skip_serializing_if = "Option::is_none")]
    would_prune: Option<Vec<String>>,
}

impl Args {
    fn adjustment(&self) -> Adjustment {
        Adjustment {
            snapshot_every: self.snapshot_every,
            lock_for: self.lock_for,
            compact_after: self.compact_after,
            keep: self.keep.into(),
            ..self.storage.into()
        }
    }

    /// Such a command needs no key.
    pub fn only_moves_files(&self) -> bool {
        self.tolerate.is_some() && self.adjustment() == Adjustment::default()
    }
}

pub fn run(args: &Args) -> Result<u8> {
    if let tolerate @ Some(_) = args.tolerate {
        let target = Target::whole(&args.target)?;
        change::carry_out(&target, VolumeChange { tolerate, ..VolumeChange::default() }, Caller::naming(&[], false))?;
        let report = target.volumes()?;
        let text = format!("the store is on {}", describe(report.description));
        // Without the key the settings cannot be shown.
        if args.only_moves_files() && matches!(target.ask::<Settings>(Request::Settings), Err(Error::Locked)) {
            return args.format.print(&report, || text + "\n").map(|()| 0);
        }
        note(text);
    }
    let adjustment = args.adjustment();
    let is_change = adjustment != Adjustment::default();
    let target = if is_change { Target::whole(&args.target)? } else { Target::find(&args.target)? };
    let request = if !is_change || args.dry_run {
        Request::Settings
    } else if args.compact_after.is_some() {
        Request::ConfigureCompacting(adjustment)
    } else if args.lock_for.is_some() {
        Request::ConfigureLocks(adjustment)
    } else {
        Request::Configure(adjustment)
    };
    let settings = adjustment.applied_to(target.ask(request)?);
    let has_rules = settings.keep != Keep::default();
    let plan = if args.dry_run && has_rules {
        target.ask(Request::PlanPruning(settings.keep, Scope::Unnamed, Zone::local()))?
    } else {
        Vec::new()
    };
    if is_change && has_rules && settings.snapshot_every.is_none() {
        log::warn!("the daemon prunes by the keep rules only once --snapshot-every is set too");
    }
    let Settings { parity, compress, chunk_size, delta, spare_every, snapshot_every, lock_for, keep, .. } = settings;
    let json = Json {
        parity,
        compress,
        chunk_size,
        delta,
        spare_every,
        snapshot_every,
        lock_for,
        compact_after: settings.compact_after,
        keep,
        would_prune: args.dry_run.then(|| pruned(&plan)),
    };
    let print = if is_change && !args.dry_run { Format::report } else { Format::print };
    print(args.format, &json, || text(&json) + &prune::lines(&plan, true))?;
    Ok(0)
}

fn text(settings: &Json) -> String {
    let Keep { last, hourly, daily, weekly, monthly, yearly, within } = settings.keep;
    let counts = [
        ("last", last),
        ("hourly", hourly),
        ("daily", daily),
        ("weekly", weekly),
        ("monthly", monthly),
        ("yearly", yearly),
    ];
    let mut rules: Vec<String> = counts
        .into_iter()
        .filter(|(_, count)| *count > 0)
        .map(|(rule, count)| match count {
            Keep::UNLIMITED => format!("{rule} unlimited"),
            count => format!("{rule} {count}"),
        })
        .collect();
    rules.extend((within > 0).then(|| format!("within {}", units::time(within))));
    let spare_every = match settings.spare_every {
        SpareEvery::Auto => "auto".to_owned(),
        SpareEvery::Off => "off".to_owned(),
        SpareEvery::Packs(count) => count.to_string(),
    };
    let lines = [
        ("parity", format!("{}%", settings.parity)),
        ("compress", settings.compress.to_string()),
        ("chunk-size", units::bytes(settings.chunk_size as u64)),
        ("delta", if settings.delta { "on" } else { "off" }.to_owned()),
        ("spare-every", spare_every),
        ("snapshot-every", settings.snapshot_every.map_or("off".to_owned(), units::time)),
        ("lock-for", settings.lock_for.map_or("off".to_owned(), units::time)),
        ("compact-after", settings.compact_after.map_or("off".to_owned(), units::time)),
        ("keep", if rules.is_empty() { "all".to_owned() } else { rules.join(", ") }),
    ];
    lines.map(|(name, value)| format!("{name:<15} {value}\n")).concat()
}
