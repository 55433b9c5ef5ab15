//! What a command can ask of a store. The daemon carries it out, or with no daemon the command does.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::reply::{List, PageSink, Pager, Reply};
use crate::crypto::{KeyFile, Unlocked};
use crate::error::{Error, Result};
use crate::fs::Stale;
use crate::meta::{Keep, Loss, Snapshot, Time};
use crate::pack::Access;
use crate::replication::{Beginning, IfAbsent, MirrorPlan, Sources, VolumeChange};
use crate::store::{Options, Store};
use crate::upkeep::configure::{self, Adjustment};
use crate::upkeep::diff::{self, Diff, Difference};
use crate::upkeep::paths::TreePath;
use crate::upkeep::prune::{self, Scope};
use crate::upkeep::publish::{self, Publisher};
use crate::upkeep::reclaim::{self, Effort};
use crate::upkeep::zone::Zone;
use crate::upkeep::{
    self, GoOn, Progress, Watch, compact, du, encrypt, find, lost, mirror, restore, scrub, stats, versions,
};
use crate::volume::local::Disk;
use crate::volume::{Address, Caller, Connector, Scheme, VolumeError};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    /// The reply is a list of warnings.
    Sync,
    /// As `Sync`, with the keys for the catalogs.
    SyncFor(Caller),
    Stats,
    /// As `Stats`, once the repairs so far are marked as seen.
    Acknowledge,
    Scrub(scrub::Plan),
    /// As `Scrub`, healing from the mirror on these volumes. With none, from those that the store remembers.
    ScrubFrom(scrub::Plan, Vec<Address>, Caller),
    Reclaim,
    Compact(compact::Plan),
    /// The files that `AcceptLoss` would give up.
    Doomed,
    AcceptLoss,
    /// What deleting would free, with one answer for each group of paths.
    Usage(Vec<Vec<TreePath>>),
    Settings,
    Configure(Adjustment),
    /// As `Configure`, for a change of `lock_for`, which an older daemon would pass over.
    ConfigureLocks(Adjustment),
    /// The same for `compact_after`.
    ConfigureCompacting(Adjustment),
    Snapshots,
    SnapshotSizes,
    CreateSnapshot(Option<String>),
    CreateDatedSnapshot(Option<String>, Time),
    /// For so many seconds.
    LockSnapshots(Vec<String>, u64),
    /// A daemon refuses this.
    UnlockSnapshots(Vec<String>),
    /// The reply is the outcome, and for a dry run the differences.
    Restore(restore::Plan),
    Versions(TreePath),
    DeleteSnapshots(Vec<String>),
    Diff {
        old: String,
        new: Option<String>,
    },
    DiffUnder(TreePath, String, Option<String>),
    PlanPruning(Keep, Scope, Zone),
    Prune(Keep, Scope, Zone),
    Volumes,
    Replace {
        old: Address,
        new: Address,
        caller: Caller,
    },
    /// The reply is `None` if the store is to be closed for the change, which [`Request::conclude`] then begins. A
    /// daemon does all of that.
    ChangeVolumes(VolumeChange, Caller),
    /// Moves the files to the current volumes. The reply is a list of warnings.
    FinishMove,
    /// The form of `MirrorBy` that every version knows.
    Mirror(Scheme, IfAbsent, Caller),
    MirrorBy(MirrorPlan, Caller),
    Mirrors,
    ForgetMirror(Vec<Address>),
    Publish {
        catalog: Address,
        label: Option<String>,
        group: Option<String>,
        caller: Caller,
        /// Whether the user agrees to give away the names in an encrypted store.
        #[serde(default)]
        reveals_names: bool,
    },
    Withdraw(Address, Caller),
    Find(find::Query),
    /// The reply is `None` for a plain store.
    KeyFile,
    /// The reply lists the places that may keep the old file.
    ReplaceKeyFile(KeyFile),
    /// Gives a plain store these keys. A daemon then opens the store again with them.
    BeginEncrypting(Unlocked),
    Encrypt,
}

/// What a request is carried out with.
pub struct Context<'a> {
    pub publisher: &'a Publisher,
    /// Gets the full pages of paths. The lists in the reply hold only the rest.
    pub pages: PageSink<'a>,
    /// Gets what a request that [`Request::changes_tree`] has changed.
    pub stale: &'a dyn Fn(Stale),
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

impl Request {
    pub fn mirror(plan: MirrorPlan, caller: Caller) -> Self {
        match plan {
            MirrorPlan { scheme, if_absent, verifies: false, is_remembered: false } => {
                Self::Mirror(scheme, if_absent, caller)
            }
            plan => Self::MirrorBy(plan, caller),
        }
    }

    pub fn is_scrub(&self) -> bool {
        matches!(self, Self::Scrub(_) | Self::ScrubFrom(..))
    }

    /// The access with which an unmounted store is opened for this request.
    pub fn access(&self) -> Access {
        match self {
            Self::Stats
            | Self::Doomed
            | Self::Usage(_)
            | Self::Settings
            | Self::Volumes
            | Self::Mirrors
            | Self::Find(_)
            | Self::KeyFile
            | Self::Snapshots
            | Self::SnapshotSizes
            | Self::Versions(_)
            | Self::Diff { .. }
            | Self::DiffUnder(..)
            | Self::PlanPruning(..) => Access::ReadOnly,
            Self::Scrub(plan) if plan.is_dry => Access::ReadOnly,
            Self::Restore(plan) if plan.is_dry => Access::ReadOnly,
            // Its note is no part of the store.
            Self::Acknowledge => Access::ReadOnly,
            Self::Sync
            | Self::SyncFor(_)
            | Self::Scrub(_)
            | Self::ScrubFrom(..)
            | Self::Reclaim
            | Self::AcceptLoss
            | Self::Replace { .. }
            | Self::Mirror(..)
            | Self::MirrorBy(..)
            | Self::ForgetMirror(_)
            | Self::ChangeVolumes(..)
            | Self::FinishMove
            | Self::Publish { .. }
            | Self::Withdraw(..)
            | Self::Configure(_)
            | Self::ReplaceKeyFile(_)
            | Self::BeginEncrypting(_)
            | Self::Encrypt
            | Self::ConfigureLocks(_)
            | Self::ConfigureCompacting(_)
            | Self::Compact(_)
            | Self::CreateSnapshot(_)
            | Self::CreateDatedSnapshot(..)
            | Self::LockSnapshots(..)
            | Self::UnlockSnapshots(_)
            | Self::Restore(_)
            | Self::DeleteSnapshots(_)
            | Self::Prune(..) => Access::ReadWrite,
        }
    }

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

    /// Fails if this process would write to another folder than the one that the command means.
    pub(super) fn require_same_folders(&self) -> Result<()> {
        let (Self::Replace { caller, .. }
        | Self::Mirror(_, _, caller)
        | Self::MirrorBy(_, caller)
        | Self::ChangeVolumes(_, caller)
        | Self::ScrubFrom(_, _, caller)
        | Self::Publish { caller, .. }
        | Self::Withdraw(_, caller)) = self
        else {
            return Ok(());
        };
        let Some(folder) = caller.folder_out_of_sight() else { return Ok(()) };
        Err(Error::Failed(format!(
            "the store's daemon does not see {} as this command does; make that folder reachable for the \
             daemon's user and mount namespace too, or unmount the store first",
            folder.display()
        )))
    }

    /// Whether the request must see what programs have written to mapped files.
    pub(super) fn needs_mappings(&self) -> bool {
        matches!(
            self,
            Self::Sync
                | Self::SyncFor(_)
                | Self::Mirror(..)
                | Self::MirrorBy(..)
                | Self::CreateSnapshot(_)
                | Self::CreateDatedSnapshot(..)
                | Self::Restore(_)
                | Self::Versions(_)
                | Self::Diff { new: None, .. }
                | Self::DiffUnder(_, _, None)
        )
    }

    /// Whether it changes the live tree, unseen by the kernel.
    pub(super) fn changes_tree(&self) -> bool {
        matches!(self, Self::Restore(plan) if !plan.is_dry)
    }

    /// What `status` calls it. `None` for one that is soon over.
    pub(super) fn task_name(&self) -> Option<&'static str> {
        Some(match self {
            Self::Sync | Self::SyncFor(_) => "sync",
            Self::Scrub(_) | Self::ScrubFrom(..) => "scrub",
            Self::Reclaim | Self::AcceptLoss => "reclaim",
            Self::Mirror(..) | Self::MirrorBy(..) => "mirror",
            Self::CreateSnapshot(_) | Self::CreateDatedSnapshot(..) => "snapshot",
            Self::Prune(..) => "prune",
            Self::Restore(_) => "restore",
            Self::Diff { .. } | Self::DiffUnder(..) => "diff",
            Self::Usage(_) | Self::SnapshotSizes => "du",
            Self::Replace { .. } => "replace",
            Self::FinishMove => "move",
            Self::Encrypt => "encrypt",
            Self::Compact(_) => "compact",
            Self::Publish { .. } => "publish",
            _ => return None,
        })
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
                let as_of_now = |snapshot: &Snapshot| Snapshot { locked_until: snapshot.lock(), ..snapshot.clone() };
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
