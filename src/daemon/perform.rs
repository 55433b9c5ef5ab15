//! Carries out a request. The daemon does that, or with no daemon the command, which first opens the store.

use std::sync::Arc;

use serde::Serialize;

use super::reply::{List, PageSink, Pager, Reply};
use super::request::Request;
use crate::crypto::Unlocked;
use crate::error::{Error, Result};
use crate::fs::Stale;
use crate::meta::{Loss, Snapshot, Time};
use crate::pack::Access;
use crate::replication::{Beginning, MirrorPlan, Sources};
use crate::store::{Options, Store};
use crate::upkeep::diff::{self, Diff, Difference};
use crate::upkeep::publish::{self, Publisher};
use crate::upkeep::reclaim::{self, Effort};
use crate::upkeep::{
    self, GoOn, Progress, Watch, compact, configure, du, encrypt, find, lost, mirror, prune, restore, scrub, stats,
    versions,
};
use crate::volume::local::Disk;
use crate::volume::{Connector, VolumeError};

/// What a request is carried out with.
pub struct Context<'a> {
    pub publisher: &'a Publisher,
    /// Gets the full pages of paths. The lists in the reply hold only the rest.
    pub pages: PageSink<'a>,
    /// Gets what a request that [`Request::changes_tree`] has changed.
    pub stale: &'a dyn Fn(Stale),
}

impl Request {
    /// Opens an unmounted store for this request.
    pub fn open_store(&self, disk: Arc<dyn Disk>, access: Access, unlocked: Option<&Unlocked>) -> Result<Store> {
        // A replacement may write without a majority of the volumes, as replacing or removing one disk of two is how a
        // store gets its majority back.
        let degraded = matches!(self, Self::Replace { .. })
            || matches!(self, Self::ChangeVolumes(change, _) if !change.remove.is_empty());
        let loss = if matches!(self, Self::AcceptLoss) { Loss::Accepted } else { Loss::Refused };
        let options = Options { degraded, loss, ..Options::new(access) };
        let open = |options| Store::open(Arc::clone(&disk), options, unlocked, &Connector::default());
        match (open(options), self) {
            (
                Err(why @ (Error::InUse(_) | Error::Volumes(VolumeError::NoMajority { .. }))),
                Self::Scrub(_) | Self::ScrubFrom(..) | Self::Mirror(..) | Self::MirrorBy(..),
            ) => {
                log::warn!("going on without changing the store: {why}");
                open(Options::new(Access::ReadOnly))
            }
            (Err(why @ (Error::Failed(_) | Error::JournalBehind(_))), Self::ScrubFrom(_, from, caller)) => {
                let has_fetched = access == Access::ReadWrite && Store::fetch_journal(&disk, from, caller.clone())?;
                if has_fetched { open(options) } else { Err(why) }
            }
            (opened, _) => opened,
        }
    }

    /// What is left to do of a request once its unmounted store is closed again.
    pub fn conclude(self, disk: Arc<dyn Disk>, reply: Reply) -> Result<Reply> {
        match self {
            Self::ChangeVolumes(change, caller) if reply.read::<Option<Beginning>>() == Some(None) => {
                answer(Store::change_volumes(disk, &change, &caller.into()))
            }
            _ => Ok(reply),
        }
    }

    pub fn perform(self, store: &Store, context: Context<'_>, watch: Watch<'_>) -> Result<Reply> {
        let Context { publisher, pages, stale } = context;
        let mut pager = Pager::new(pages);
        let mut go_on = || watch(Progress::default());
        match self {
            Self::Sync => answer(upkeep::sync(store).map(|()| publisher.refresh(store, &mut go_on))),
            Self::SyncFor(caller) => {
                answer(upkeep::sync(store).map(|()| publisher.refresh_for(store, caller, &mut go_on)))
            }
            Self::Stats => answer(stats::stats(store)),
            Self::Acknowledge => {
                answer(stats::acknowledge(store.pack_store(), store.meta().store_id(), stats::stats(store)?))
            }
            Self::Scrub(plan) => run_scrub(store, plan, Sources::default(), pager, watch),
            Self::ScrubFrom(plan, from, caller) => {
                let mirrors =
                    Sources::new(store.pack_store(), store.meta().store_id(), &from, &store.connector(caller))?;
                run_scrub(store, plan, mirrors, pager, watch)
            }
            Self::Reclaim => answer(store.replication.warn_of_versions(reclaim::reclaim(store, Effort::Full, watch))),
            Self::Compact(plan) => answer(store.replication.warn_of_versions(compact::run(store, plan, watch))),
            Self::Doomed => {
                lost::doomed_files(store, &mut |path| pager.push(List::Lost, path), &mut go_on)?;
                Reply::of(&pager.rest(List::Lost))
            }
            Self::AcceptLoss => answer(store.replication.warn_of_versions(reclaim::accept_loss(store, watch))),
            Self::Usage(groups) => {
                answer(groups.iter().map(|paths| du::usage(store, paths, &mut go_on)).collect::<Result<Vec<_>>>())
            }
            Self::Settings => Reply::of(&*store.meta().settings()),
            Self::Configure(adjustment) | Self::ConfigureLocks(adjustment) | Self::ConfigureCompacting(adjustment) => {
                answer(configure::configure(store, |old| adjustment.applied_to(old)))
            }
            Self::Snapshots => {
                let snapshots = store.meta().snapshots();
                let as_of_now =
                    |snapshot: &Snapshot| Snapshot { locked_until: snapshot.lock_end(), ..snapshot.clone() };
                Reply::of(&Vec::from_iter(Snapshot::by_age(snapshots.values()).into_iter().map(as_of_now)))
            }
            Self::SnapshotSizes => answer(du::of_each_snapshot(store, &mut go_on)),
            Self::CreateSnapshot(name) => answer(upkeep::take_snapshot(store, name.as_deref(), None)),
            Self::CreateDatedSnapshot(name, date) => answer(upkeep::take_snapshot(store, name.as_deref(), Some(date))),
            Self::LockSnapshots(names, seconds) => answer(store.fs.lock_snapshots(&names, seconds)),
            Self::UnlockSnapshots(names) => answer(store.fs.unlock_snapshots(&names)),
            Self::Restore(plan) => {
                let mut sink = |difference, path| pager.push(List::Diff(difference), path);
                let restored = restore::restore(store, &plan, &mut sink, stale, &mut go_on)?;
                Reply::of(&(restored, rest_of_diff(&mut pager)))
            }
            Self::Versions(path) => answer(versions::versions(&store.fs, &path, &mut go_on)),
            Self::DeleteSnapshots(names) => answer(store.fs.delete_snapshots(&names)),
            Self::Diff { old, new } => run_diff(store, (&old, new.as_deref()), b"/", pager, &mut go_on),
            Self::DiffUnder(top, old, new) => run_diff(store, (&old, new.as_deref()), &top, pager, &mut go_on),
            Self::Volumes => answer(store.replication.list_volumes()),
            Self::Replace { old, new, caller } => {
                answer(store.replication.replace_volume(&old, &new, &store.connector(caller), watch))
            }
            Self::Mirror(scheme, if_absent, caller) => {
                answer(mirror::run(store, &MirrorPlan::new(scheme, if_absent), &store.connector(caller), watch))
            }
            Self::MirrorBy(plan, caller) => answer(mirror::run(store, &plan, &store.connector(caller), watch)),
            Self::ChangeVolumes(change, caller) => answer(store.prepare_change(&change, &store.connector(caller))),
            Self::FinishMove => answer(upkeep::finish_move(store, watch)),
            Self::Mirrors => Reply::of(&store.control.identity().places.mirrors),
            Self::ForgetMirror(volumes) => answer(store.control.forget_mirrors(&volumes)),
            Self::PlanPruning(keep, scope, zone) => answer(prune::plan(&store.fs, keep, &scope, Time::now(), &zone)),
            Self::Prune(keep, scope, zone) => answer(prune::prune(&store.fs, keep, &scope, Time::now(), &zone)),
            Self::Publish { catalog, label, group, caller, reveals_names } => {
                publish::require_consent(store, &catalog, reveals_names)?;
                answer(publisher.publish(store, catalog, (label, group), caller, &mut go_on))
            }
            Self::Withdraw(catalog, caller) => answer(publisher.withdraw(store, &catalog, caller, &mut go_on)),
            Self::Find(query) => answer(find::find(store, &query, &mut go_on)),
            Self::KeyFile => Reply::of(&store.key_files.as_ref().and_then(|key_files| key_files.current())),
            Self::ReplaceKeyFile(next) => answer(store.replace_key_file(next)),
            Self::BeginEncrypting(unlocked) => answer(store.begin_encrypting(&unlocked.file)),
            Self::Encrypt => answer(store.replication.warn_of_versions(encrypt::finish(store, watch))),
        }
    }
}

fn rest_of_diff(pager: &mut Pager<'_>) -> Diff {
    let mut rest = |difference| pager.rest(List::Diff(difference));
    Diff { added: rest(Difference::Added), removed: rest(Difference::Removed), changed: rest(Difference::Changed) }
}

fn run_diff(
    store: &Store,
    names: (&str, Option<&str>),
    top: &[u8],
    mut pager: Pager<'_>,
    go_on: GoOn<'_>,
) -> Result<Reply> {
    diff::compare(&store.fs, names, top, &mut |difference, path| pager.push(List::Diff(difference), path), go_on)?;
    Reply::of(&rest_of_diff(&mut pager))
}

fn answer(outcome: Result<impl Serialize>) -> Result<Reply> {
    Reply::of(&outcome?)
}

fn run_scrub(
    store: &Store,
    plan: scrub::Plan,
    mirrors: Sources,
    mut pager: Pager<'_>,
    watch: Watch<'_>,
) -> Result<Reply> {
    let report = scrub::run(store, plan, mirrors, &mut |path| pager.push(List::Lost, path), watch)?;
    Reply::of(&scrub::Report { lost_files: pager.rest(List::Lost), ..report })
}
