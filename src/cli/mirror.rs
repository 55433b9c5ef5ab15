//! `mendfs mirror`.

use std::path::PathBuf;

use serde::Serialize;

use super::handover::{Handover, Purpose};
use super::output::{Format, escaped, is_quiet, quoted};
use super::progress;
use super::scheme::{SchemeFlags, describe};
use super::target::Target;
use super::units::{age, bytes, instant};
use crate::daemon::Request;
use crate::error::{Error, Result};
use crate::pack::Access;
use crate::replication::{IfAbsent, MirrorPlan, Mirrored};
use crate::volume::{Address, Mirror, Scheme};

#[derive(Debug, clap::Args)]
#[command(override_usage = "mendfs mirror [OPTIONS] <TARGET>")]
#[command(mut_arg("volume", |volume| volume.help(
    "A folder or s3://BUCKET/PREFIX; give one for each volume, or none for every mirror that the store remembers"
)))]
pub struct Args {
    /// The store, or any path inside its mount
    target: Option<PathBuf>,
    #[command(flatten)]
    scheme: SchemeFlags,
    /// Fail unless the volumes hold a mirror already
    #[arg(long)]
    no_create: bool,
    /// Read the whole mirror, and send again what is damaged
    #[arg(long)]
    verify: bool,
    /// Show the mirrors that the store remembers, each with its age
    #[arg(long, conflicts_with_all = ["volume", "verify", "no_create", "forget"])]
    list: bool,
    /// Forget the mirror that --volume names, and leave its files as they are
    #[arg(long, requires = "volume", conflicts_with_all = ["verify", "no_create", "tolerate", "code"])]
    forget: bool,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Json<T> {
    mirrors: Vec<T>,
}

/// How the run went for one of the mirrors that the store remembers.
#[derive(Serialize)]
struct Outcome<'a> {
    volumes: &'a [Address],
    #[serde(flatten)]
    mirrored: Option<Mirrored>,
    error: Option<String>,
}

pub fn run(args: &Args) -> Result<u8> {
    let (target, volumes) = args.scheme.volume.split(args.target.as_deref(), "TARGET")?;
    let target = Target::find(&target)?;
    if args.list {
        return list(args.format, target.mirrors()?);
    }
    let scheme = args.scheme.for_store(&volumes, target.store())?;
    if args.forget {
        return forget(args.format, &target, scheme.volumes);
    }
    target.refuse_needless_password()?;
    if volumes.is_empty() {
        return update_all(args, &target);
    }
    let if_absent = if args.no_create { IfAbsent::Fail } else { IfAbsent::Create };
    let _handover = (!args.no_create).then(|| Handover::begin(target.store(), &scheme.volumes, Purpose::Volume));
    let mirrored =
        update(args, &target, MirrorPlan { scheme, if_absent, verifies: args.verify, is_remembered: false })?;
    args.format.report(&mirrored, || sent(&mirrored))?;
    require_whole(&mirrored, &target).map(|()| 0)
}

fn update(args: &Args, target: &Target, plan: MirrorPlan) -> Result<Mirrored> {
    let caller = args.scheme.disk.caller(&plan.scheme.volumes);
    let watch = &mut progress::bar("mirroring");
    let mirrored: Mirrored = match target.ask_and_watch(Request::mirror(plan.clone(), caller.clone()), watch) {
        Err(Error::Locked) => {
            target.without_key(Access::ReadWrite, |store| store.mirror(&plan, &store.connector(caller), watch))?
        }
        outcome => outcome?,
    };
    mirrored.warnings.iter().for_each(|warning| log::warn!("warning: {warning}"));
    Ok(mirrored)
}

/// A mirror that fails does not keep the others from being updated.
fn update_all(args: &Args, target: &Target) -> Result<u8> {
    let mirrors = target.mirrors()?;
    if mirrors.is_empty() {
        return Err(Error::Usage("the store remembers no mirror; name the volumes of one with --volume".to_owned()));
    }
    let mut outcomes = Vec::new();
    let mut failure = None;
    for Mirror { volumes, .. } in &mirrors {
        let scheme = Scheme { volumes: volumes.clone(), tolerate: None, code: None };
        let plan = MirrorPlan { scheme, if_absent: IfAbsent::Fail, verifies: args.verify, is_remembered: true };
        let (mirrored, error) = match update(args, target, plan) {
            Ok(mirrored) => {
                let error = require_whole(&mirrored, target).err();
                (Some(mirrored), error)
            }
            Err(error) => (None, Some(error)),
        };
        outcomes.push(Outcome { volumes, mirrored, error: error.as_ref().map(Error::to_string) });
        failure = failure.or(error);
    }
    let line = |outcome: &Outcome<'_>| match (&outcome.mirrored, &outcome.error) {
        (Some(mirrored), _) => format!("{}: {}", names(outcome.volumes), sent(mirrored)),
        (None, error) => format!("{}: failed: {}\n", names(outcome.volumes), error.as_deref().unwrap_or_default()),
    };
    let json = Json { mirrors: outcomes };
    let is_told = |outcome: &&Outcome<'_>| outcome.error.is_some() || !is_quiet();
    args.format.print(&json, || json.mirrors.iter().filter(is_told).map(line).collect())?;
    failure.map_or(Ok(0), Err)
}

fn sent(mirrored: &Mirrored) -> String {
    let Mirrored { sent_bytes, total_bytes, description, mended_files, .. } = *mirrored;
    let mended =
        if mended_files > 0 { format!("; damaged files that were found there: {mended_files}") } else { String::new() };
    format!("sent {} of {} to {}{mended}\n", bytes(sent_bytes), bytes(total_bytes), describe(description))
}

fn require_whole(mirrored: &Mirrored, target: &Target) -> Result<()> {
    let Some((first, rest)) = mirrored.lost_packs.split_first() else { return Ok(()) };
    let more = if rest.is_empty() { String::new() } else { format!(" and {} more", rest.len()) };
    Err(Error::Failed(format!(
        "all else is mirrored, but the store and the mirror both have {first}{more} damaged beyond repair; \
         `mendfs scrub {}` names the files to restore",
        quoted(target.store())
    )))
}

fn list(format: Format, mirrors: Vec<Mirror>) -> Result<u8> {
    let line = |mirror: &Mirror| {
        let when = mirror.updated.map(|time| format!("  {}", instant(time))).unwrap_or_default();
        format!("{}{when}\n", describe_mirror(mirror))
    };
    let json = Json { mirrors };
    format.print(&json, || json.mirrors.iter().map(line).collect()).map(|()| 0)
}

fn forget(format: Format, target: &Target, volumes: Vec<Address>) -> Result<u8> {
    let mirrors: Vec<Mirror> = match target.ask(Request::ForgetMirror(volumes.clone())) {
        Err(Error::Locked) => target.without_key(Access::ReadWrite, |store| store.control.forget_mirrors(&volumes))?,
        outcome => outcome?,
    };
    let line =
        |mirror: &Mirror| format!("forgot the mirror on {}; its files are still there\n", names(&mirror.volumes));
    let json = Json { mirrors };
    format.report(&json, || json.mirrors.iter().map(line).collect()).map(|()| 0)
}

fn names(volumes: &[Address]) -> String {
    escaped(Address::list(volumes).as_bytes())
}

/// Where a mirror is, and its age.
pub fn describe_mirror(mirror: &Mirror) -> String {
    let age =
        mirror.updated.map_or("unfinished".to_owned(), |time| format!("{} old", age(time, jiff::Timestamp::now())));
    format!("{} ({age})", names(&mirror.volumes))
}
