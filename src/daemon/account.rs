//! The words in which the log and `status` tell of the daemon's work.
//!
//! The log is not encrypted, so it gets no snapshot's name from a store that is.

use super::reply::Reply;
use super::request::Request;
use crate::error::{Error, Result};
use crate::meta::Snapshot;
use crate::replication::{Mirrored, Warned};
use crate::size::bytes;
use crate::store::Store;
use crate::upkeep::compact::Compacted;
use crate::upkeep::diff::Diff;
use crate::upkeep::prune::{self, Verdict};
use crate::upkeep::reclaim::Reclaimed;
use crate::upkeep::restore::Restored;
use crate::upkeep::scrub::Report;
use crate::volume::Address;

/// A request that is worth telling of.
pub enum Account {
    Scrub,
    Reclaim,
    Compact,
    /// With the names of its volumes.
    Mirror(String),
    Restore,
    Snapshot,
    Prune,
    Delete(Vec<String>),
    Lock,
}

impl Account {
    /// Logs the beginning of long work.
    pub fn begin(request: &Request) -> Option<Self> {
        let account = match request {
            Request::Scrub(_) | Request::ScrubFrom(..) => Self::Scrub,
            Request::Reclaim | Request::AcceptLoss => Self::Reclaim,
            Request::Compact(_) => Self::Compact,
            Request::Mirror(scheme, ..) => Self::Mirror(Address::list(&scheme.volumes)),
            Request::MirrorBy(plan, _) => Self::Mirror(Address::list(&plan.scheme.volumes)),
            Request::Restore(plan) if !plan.is_dry => Self::Restore,
            Request::CreateSnapshot(_) | Request::CreateDatedSnapshot(..) => Self::Snapshot,
            Request::Prune(..) => Self::Prune,
            Request::DeleteSnapshots(names) => Self::Delete(names.clone()),
            Request::LockSnapshots(..) => Self::Lock,
            _ => return None,
        };
        if let Some(work) = account.long_work() {
            log::info!("began {work}");
        }
        Some(account)
    }

    fn long_work(&self) -> Option<String> {
        match self {
            Self::Scrub => Some("a scrub".to_owned()),
            Self::Reclaim => Some("a reclaim".to_owned()),
            Self::Compact => Some("compacting".to_owned()),
            Self::Mirror(volumes) => Some(format!("a mirror to {volumes}")),
            Self::Restore => Some("a restore".to_owned()),
            Self::Snapshot | Self::Prune | Self::Delete(_) | Self::Lock => None,
        }
    }

    pub fn end(&self, store: &Store, outcome: &Result<Reply>) -> Option<String> {
        let reply = match outcome {
            Ok(reply) => reply,
            Err(Error::Stopped) => return Some(format!("{} was stopped", self.long_work()?)),
            Err(_) if matches!(self, Self::Restore) && store.key_files.is_some() => {
                return Some("a restore failed; `mendfs health` says whether it is unfinished".to_owned());
            }
            Err(error) => return Some(format!("{} failed: {error}", self.long_work()?)),
        };
        Some(match self {
            Self::Scrub => {
                let Report { checked_bytes, is_complete, damaged, .. } = reply.read()?;
                let repaired = damaged.values().filter(|&&is_repaired| is_repaired).count();
                format!(
                    "a scrub checked {}{}; damaged files of the store: {}, repaired: {repaired}",
                    bytes(checked_bytes),
                    if is_complete { "" } else { ", and stopped before the end" },
                    damaged.len()
                )
            }
            Self::Reclaim => {
                let Reclaimed { freed_bytes, stored_bytes, .. } = reply.read::<Warned<Reclaimed>>()?.outcome;
                format!("a reclaim freed {}; the store takes {}", bytes(freed_bytes), bytes(stored_bytes))
            }
            Self::Compact => compacted(&reply.read::<Warned<Compacted>>()?.outcome),
            Self::Mirror(volumes) => {
                let Mirrored { sent_bytes, total_bytes, .. } = reply.read()?;
                format!("a mirror sent {} of {} to {volumes}", bytes(sent_bytes), bytes(total_bytes))
            }
            Self::Restore => {
                let (Restored { source, added, removed, changed, .. }, Diff { .. }) = reply.read()?;
                format!("restored {}: {added} added, {removed} removed, {changed} changed", snapshots(store, &[source]))
            }
            Self::Snapshot => took(store, reply.read::<String>()?),
            Self::Prune => pruned(store, &reply.read::<Vec<Verdict>>()?)?,
            Self::Delete(names) => format!("deleted {}", snapshots(store, names)),
            Self::Lock => {
                let locked = reply.read::<Vec<Snapshot>>()?;
                format!(
                    "locked {}",
                    snapshots(store, &Vec::from_iter(locked.into_iter().map(|snapshot| snapshot.name)))
                )
            }
        })
    }
}

pub fn compacted(Compacted { freed_bytes, stored_bytes, .. }: &Compacted) -> String {
    format!("compacting freed {}; the store takes {}", bytes(*freed_bytes), bytes(*stored_bytes))
}

pub fn took(store: &Store, name: String) -> String {
    let totals = store.meta().summary().totals;
    format!("took {}; files: {}, {}", snapshots(store, &[name]), totals.files, bytes(totals.logical_bytes))
}

/// `None` if none was pruned.
pub fn pruned(store: &Store, verdicts: &[Verdict]) -> Option<String> {
    let names = prune::pruned(verdicts);
    (!names.is_empty())
        .then(|| format!("pruned {}, and kept {}", snapshots(store, &names), verdicts.len() - names.len()))
}

fn snapshots(store: &Store, names: &[String]) -> String {
    match (names, store.key_files.is_some()) {
        ([_], true) => "a snapshot".to_owned(),
        (_, true) => format!("{} snapshots", names.len()),
        ([name], false) => format!("the snapshot {name}"),
        (_, false) => format!("{} snapshots: {}", names.len(), itertools::join(names, ", ")),
    }
}
