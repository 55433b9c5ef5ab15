//! `mendfs snapshot lock` and `unlock`.

use std::path::PathBuf;

use serde_json::json;

use super::output::Format;
use super::snapshot_names;
use super::units::{instant, parse_span};
use crate::daemon::Request;
use crate::error::{Error, Result};
use crate::meta::Snapshot;

#[derive(Debug, clap::Args)]
#[command(after_help = "A lock stops whoever can only write through the mount. It does not stop root or the store's \
                        owner, who can unmount and unlock, or delete the store's files.")]
pub struct Lock {
    /// The store, or the root of its mount
    target: PathBuf,
    /// A snapshot, by its name or its path
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    /// How long from now; a lock that lasts longer stays as it is
    #[arg(long = "for", value_name = "TIME", value_parser = parse_span)]
    seconds: u64,
    #[command(flatten)]
    format: Format,
}

#[derive(Debug, clap::Args)]
pub struct Unlock {
    /// The store, which must not be mounted
    store: PathBuf,
    /// A snapshot
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    /// Required, as this ends a protection early
    #[arg(long, required = true)]
    force: bool,
}

pub fn lock(args: &Lock) -> Result<u8> {
    if args.seconds == 0 {
        return Err(Error::Usage(
            "a lock can only grow; `mendfs snapshot unlock` ends one that is a mistake".to_owned(),
        ));
    }
    let (target, names) = snapshot_names::with_target(&args.target, &args.names)?;
    let snapshots: Vec<Snapshot> = target.ask(Request::LockSnapshots(names, args.seconds))?;
    let until = |snapshot: &Snapshot| instant(snapshot.locked_until.unwrap_or_default().timestamp());
    let listed = Vec::from_iter(snapshots.iter().map(|it| json!({"name": it.name, "locked_until": until(it)})));
    let line = |snapshot: &Snapshot| format!("{} is locked until {}\n", snapshot.name, until(snapshot));
    args.format.report(&json!({"snapshots": listed}), || snapshots.iter().map(line).collect()).map(|()| 0)
}

pub fn unlock(args: &Unlock) -> Result<u8> {
    let (target, names) = snapshot_names::with_target(&args.store, &args.names)?;
    target.ask::<Vec<Snapshot>>(Request::UnlockSnapshots(names)).map(|_| 0)
}
