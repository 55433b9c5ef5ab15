//! `mendfs snapshot prune`.

use std::path::PathBuf;

use super::output::Format;
use super::settings::KeepFlags;
use super::target::Target;
use crate::daemon::Request;
use crate::error::Result;
use crate::meta::Keep;
use crate::upkeep::configure::KeepAdjustment;
use crate::upkeep::prune::{IN_THE_FUTURE, Scope, Verdict, pruned};
use crate::upkeep::zone::Zone;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The store, or the root of its mount
    target: PathBuf,
    /// Show the plan and delete nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Prune the snapshots whose names match, in place of auto-*
    #[arg(long = "match", value_name = "GLOB")]
    glob: Option<String>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    keep: KeepFlags,
}

pub fn run(args: &Args) -> Result<u8> {
    let keep = KeepAdjustment::from(args.keep).applied_to(Keep::default());
    let scope = args.glob.clone().map_or(Scope::Auto, Scope::Matching);
    let request = if args.dry_run { Request::PlanPruning } else { Request::Prune }(keep, scope, Zone::local());
    let verdicts: Vec<Verdict> = Target::whole(&args.target)?.ask(request)?;
    if verdicts.is_empty() {
        log::warn!("no snapshot is named {}; --match chooses others", args.glob.as_deref().unwrap_or("auto-*"));
    }
    for Verdict { snapshot, .. } in verdicts.iter().filter(|verdict| verdict.kept_by == [IN_THE_FUTURE]) {
        log::warn!("{} is {IN_THE_FUTURE}, so no rule counts or prunes it; check the clock", snapshot.name);
    }
    let kept =
        Vec::from_iter(verdicts.iter().filter(|verdict| verdict.is_kept()).map(|verdict| &verdict.snapshot.name));
    let json = serde_json::json!({"dry_run": args.dry_run, "kept": kept, "pruned": pruned(&verdicts)});
    let print = if args.dry_run { Format::print } else { Format::report };
    print(args.format, &json, || lines(&verdicts, args.dry_run))?;
    Ok(0)
}

pub fn lines(verdicts: &[Verdict], is_plan: bool) -> String {
    let line = |Verdict { snapshot, kept_by }: &Verdict| match (kept_by.is_empty(), is_plan) {
        (true, true) => format!("would prune  {}\n", snapshot.name),
        (true, false) => format!("pruned       {}\n", snapshot.name),
        (false, _) => format!("keep         {}  ({})\n", snapshot.name, kept_by.join(", ")),
    };
    verdicts.iter().map(line).collect()
}
