//! What a command can ask of a store, and what each request needs.

use serde::{Deserialize, Serialize};

use crate::crypto::{KeyFile, Unlocked};
use crate::error::{Error, Result};
use crate::meta::{Keep, Time};
use crate::pack::Access;
use crate::replication::{IfAbsent, MirrorPlan, VolumeChange};
use crate::upkeep::configure::Adjustment;
use crate::upkeep::paths::TreePath;
use crate::upkeep::prune::Scope;
use crate::upkeep::zone::Zone;
use crate::upkeep::{compact, find, restore, scrub};
use crate::volume::{Address, Caller, Scheme};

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
}
