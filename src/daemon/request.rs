//! What a command can ask of a store. The daemon carries it out, or with no daemon the command does.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::reply::{List, PageSink, Pager, Reply};
use crate::crypto::{KeyFile, Unlocked};
use crate::error::{Error, Result};
use crate::meta::{Keep, Loss, Time};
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
use crate::upkeep::{self, Progress, Watch, du, encrypt, find, lost, mirror, scrub, stats};
use crate::volume::local::Disk;
use crate::volume::{Address, Caller, Connector, Scheme, VolumeError};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    /// The reply is a list of warnings.
    Sync,
    /// As `Sync`, with the keys for the catalogs.
    SyncFor(Caller),
    Stats,
    Scrub(scrub::Plan),
    /// As `Scrub`, healing from the mirror on these volumes. With none, from those that the store remembers.
    ScrubFrom(scrub::Plan, Vec<Address>, Caller),
    Reclaim,
    /// The files that `AcceptLoss` would give up.
    Doomed,
    AcceptLoss,
    /// What deleting would free, with one answer for each group of paths.
    Usage(Vec<Vec<TreePath>>),
    Settings,
    Configure(Adjustment),
    Snapshots,
    CreateSnapshot(Option<String>),
    DeleteSnapshots(Vec<String>),
    Diff {
        old: String,
        new: Option<String>,
    },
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
            | Self::Diff { .. }
            | Self::PlanPruning(..) => Access::ReadOnly,
            Self::Scrub(plan) if plan.is_dry => Access::ReadOnly,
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
            | Self::CreateSnapshot(_)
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
                | Self::Diff { new: None, .. }
        )
    }

    /// Carries the request out. Full pages of paths go to `pages`, and the lists in the reply hold only the rest.
    pub fn perform(self, store: &Store, publisher: &Publisher, pages: PageSink<'_>, watch: Watch<'_>) -> Result<Reply> {
        let mut pager = Pager::new(pages);
        let mut go_on = || watch(Progress::default());
        match self {
            Self::Sync => answer(upkeep::sync(store).map(|()| publisher.refresh(store, &mut go_on))),
            Self::SyncFor(caller) => {
                answer(upkeep::sync(store).map(|()| publisher.refresh_for(store, caller, &mut go_on)))
            }
            Self::Stats => answer(stats::stats(store)),
            Self::Scrub(plan) => run_scrub(store, plan, Sources::default(), pager, watch),
            Self::ScrubFrom(plan, from, caller) => {
                let mirrors =
                    Sources::new(store.pack_store(), store.meta().store_id(), &from, &store.connector(caller))?;
                run_scrub(store, plan, mirrors, pager, watch)
            }
            Self::Reclaim => answer(store.replication.warn_of_versions(reclaim::reclaim(store, Effort::Full, watch))),
            Self::Doomed => {
                lost::doomed_files(store, &mut |path| pager.push(List::Lost, path), &mut go_on)?;
                Reply::of(&pager.rest(List::Lost))
            }
            Self::AcceptLoss => answer(store.replication.warn_of_versions(reclaim::accept_loss(store, watch))),
            Self::Usage(groups) => {
                answer(groups.iter().map(|paths| du::usage(store, paths, &mut go_on)).collect::<Result<Vec<_>>>())
            }
            Self::Settings => Reply::of(&*store.meta().settings()),
            Self::Configure(adjustment) => answer(configure::configure(store, |old| adjustment.applied_to(old))),
            Self::Snapshots => Reply::of(&Vec::from_iter(store.meta().snapshots().values())),
            Self::CreateSnapshot(name) => answer(upkeep::take_snapshot(store, name.as_deref())),
            Self::DeleteSnapshots(names) => answer(store.fs.delete_snapshots(&names)),
            Self::Diff { old, new } => {
                let mut sink = |difference, path| pager.push(List::Diff(difference), path);
                diff::compare(&store.fs, &old, new.as_deref(), &mut sink, &mut go_on)?;
                let mut rest = |difference| pager.rest(List::Diff(difference));
                Reply::of(&Diff {
                    added: rest(Difference::Added),
                    removed: rest(Difference::Removed),
                    changed: rest(Difference::Changed),
                })
            }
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
