//! Taking, locking and deleting snapshots. A snapshot is only the number of the epoch that it ends.

use std::time::Duration;

use super::Fs;
use super::node::{MAX_NAME_BYTES, Node};
use crate::clock;
use crate::error::{Error, Result};
use crate::meta::{Change, Epoch, Inode, InodeId, Kind, Meta, Snapshot, Time, Tree, View};
use crate::pack::identity::Feature;

/// Starts the name of a snapshot that nobody named.
pub const AUTO_PREFIX: &str = "auto-";
/// The link to the newest snapshot, unless one has this name. No listing shows it.
const LATEST_NAME: &str = "latest";

/// A lock ends with the year 9000 at the latest, so that its end can be written as a date.
const LAST_LOCK_END: Time = Time { seconds: 221_876_928_000, nanos: 0 };

/// The folder of the snapshots, which belongs to the owner of the root.
pub(super) fn folder(tree: &mut Tree<'_>) -> Result<Inode> {
    // The folder takes the time of the last commit, as the kernel may keep a listing until the folder's time changes.
    let time = tree.summary().time;
    let links = 2 + tree.snapshots().len() as u32;
    Ok(Inode { permissions: 0o755, links, atime: time, mtime: time, ctime: time, ..Node::ROOT.inode(tree)? })
}

/// The link to the newest snapshot. It is a node of that snapshot, as the kernel keeps a link's text for ever.
pub(super) fn link(tree: &mut Tree<'_>, node: Node) -> Result<Inode> {
    let size = of(tree, node)?.name.len() as u64;
    Ok(Inode { kind: Kind::Symlink, permissions: 0o777, links: 1, size, detail: 0, ..folder(tree)? })
}

/// The snapshot that a node is in.
pub(super) fn of(tree: &Tree<'_>, node: Node) -> Result<Snapshot> {
    let View::Snapshot(epoch) = node.view else { return Err(Error::Refused(libc::ESTALE)) };
    tree.snapshots().get(&epoch).cloned().ok_or(Error::Refused(libc::ESTALE))
}

/// What a name in the folder of the snapshots stands for.
pub(super) fn lookup(tree: &Tree<'_>, name: &[u8]) -> Option<Node> {
    let name = str::from_utf8(name).ok()?;
    named(tree, name).map(Node::root_of).or_else(|| Some(Node::root_of(latest(tree, name)?).with(InodeId::LATEST)))
}

fn named(tree: &Tree<'_>, name: &str) -> Option<Epoch> {
    tree.snapshots().values().find(|snapshot| snapshot.name == name).map(|snapshot| snapshot.epoch)
}

fn latest(tree: &Tree<'_>, name: &str) -> Option<Epoch> {
    (name == LATEST_NAME).then(|| Snapshot::newest(tree.snapshots().values()))?.map(|snapshot| snapshot.epoch)
}

fn snapshot_named(tree: &Tree<'_>, name: &str) -> Result<Epoch> {
    named(tree, name)
        .ok_or_else(|| Error::Failed(format!("there is no snapshot {name:?}; `mendfs snapshot list` shows them")))
}

/// As [`snapshot_named`], and follows the link to the newest. Deleting does not: a script that keeps a snapshot of that
/// name would delete another on the day that it is missing.
pub fn snapshot_or_latest(tree: &Tree<'_>, name: &str) -> Result<Epoch> {
    snapshot_named(tree, name).or_else(|error| latest(tree, name).ok_or(error))
}

fn check_name(name: &str) -> Result<()> {
    if matches!(name, "" | "." | "..")
        || name.len() > MAX_NAME_BYTES
        || name.contains(|c: char| c == '/' || c.is_control())
    {
        return Err(Error::Usage(format!(
            "{name:?} cannot name a snapshot; use 1 to {MAX_NAME_BYTES} bytes with no slash or control character, \
             other than . and .."
        )));
    }
    Ok(())
}

/// A name of `prefix` and the time that no snapshot has.
pub(super) fn free_name(meta: &Meta, prefix: &str, time: Time) -> String {
    let tree = &meta.lock_tree();
    let stem = format!("{prefix}{}", time.timestamp().strftime("%Y%m%d-%H%M%S"));
    let numbered = (2u32..).map(|number| format!("{stem}-{number}"));
    std::iter::once(stem.clone()).chain(numbered).find(|name| named(tree, name).is_none()).unwrap_or_default()
}

fn lock_end(seconds: u64) -> Time {
    let end = clock::latest().checked_add(Duration::from_secs(seconds));
    end.map_or(LAST_LOCK_END, |end| LAST_LOCK_END.min(end.into()))
}

/// The snapshot that would end the present epoch. The caller holds the journal.
pub(super) fn next(meta: &Meta, name: Option<&str>, date: Option<Time>) -> Result<Snapshot> {
    let epoch = meta.summary().next.epoch;
    let created = date.unwrap_or_else(Time::now);
    let chosen = name.map_or_else(|| free_name(meta, AUTO_PREFIX, created), str::to_owned);
    if named(&meta.lock_tree(), &chosen).is_some() {
        return Err(Error::Failed(format!(
            "the snapshot {chosen:?} exists already; choose another name, or delete it first"
        )));
    } else if epoch > Node::MAX_EPOCH {
        return Err(Error::Failed(
            "the store has had as many snapshots as it can number; copy the files to a new store".to_owned(),
        ));
    }
    let locked_until = meta.settings().lock_for.map(lock_end);
    Ok(Snapshot { epoch, name: chosen, created, is_named: name.is_some(), is_dated: date.is_some(), locked_until })
}

/// The changes that state these snapshots, after the one that lists the feature if their terms are the first.
pub(super) fn stating(meta: &Meta, snapshots: &[Snapshot]) -> Vec<Change> {
    let old = meta.summary().settings;
    let is_first = snapshots.iter().any(Snapshot::has_terms) && !old.version.has(Feature::Terms);
    let feature = is_first.then(|| Change::adding_feature(&old, Feature::Terms));
    feature.into_iter().chain(snapshots.iter().cloned().map(Change::snapshot)).collect()
}

impl Fs {
    /// Returns the snapshot's name, which without `name` is made from its date: `date`, or else the present.
    pub fn create_snapshot(&self, name: Option<&str>, date: Option<Time>) -> Result<String> {
        name.map_or(Ok(()), check_name)?;
        let mut chosen = String::new();
        self.commit_change(|meta| {
            let snapshot = next(meta, name, date)?;
            chosen.clone_from(&snapshot.name);
            Ok(stating(meta, &[snapshot]))
        })?;
        Ok(chosen)
    }

    /// Deletes all of these snapshots, or none.
    pub fn delete_snapshots(&self, names: &[String]) -> Result<()> {
        self.commit_with(|meta| {
            let tree = &meta.lock_tree();
            let drop_one = |name: &String| -> Result<Change> {
                let epoch = snapshot_named(tree, name).map_err(|error| match latest(tree, name) {
                    Some(newest) => Error::Failed(format!(
                        "{name} is only a link, so nothing was deleted; the newest snapshot is {:?}",
                        tree.snapshots()[&newest].name
                    )),
                    None => error,
                })?;
                if let Some(until) = tree.snapshots()[&epoch].lock_end() {
                    return Err(Error::Failed(format!(
                        "the snapshot {name:?} is locked until {:.0}, so nothing was deleted; wait, or unmount and run \
                         `mendfs snapshot unlock`",
                        until.timestamp()
                    )));
                } else if self.has_open_files(epoch) {
                    return Err(Error::InUse(format!(
                        "the snapshot {name:?} has open files, so nothing was deleted; close them and try again"
                    )));
                }
                Ok(Change::DropSnapshot(epoch))
            };
            names.iter().map(drop_one).collect()
        })
    }

    /// Locks all of these snapshots for at least so many seconds from now, or none of them, and returns them.
    pub fn lock_snapshots(&self, names: &[String], seconds: u64) -> Result<Vec<Snapshot>> {
        let end = lock_end(seconds);
        self.change_locks(names, |until| until.max(Some(end)))
    }

    pub fn unlock_snapshots(&self, names: &[String]) -> Result<Vec<Snapshot>> {
        self.change_locks(names, |_| None)
    }

    /// This works on a full disk too: else a writer could keep a snapshot from being locked, and a lock that was set by
    /// mistake could keep the disk full.
    fn change_locks(&self, names: &[String], change: impl Fn(Option<Time>) -> Option<Time>) -> Result<Vec<Snapshot>> {
        let mut changed = Vec::new();
        self.commit_with(|meta| {
            for name in names {
                let tree = meta.lock_tree();
                let old = &tree.snapshots()[&snapshot_or_latest(&tree, name)?];
                changed.push(Snapshot { locked_until: change(old.locked_until), ..old.clone() });
            }
            Ok(stating(meta, &changed))
        })?;
        Ok(changed)
    }

    pub fn has_open_files(&self, snapshot: Epoch) -> bool {
        self.handles.lock().any_open_in(View::Snapshot(snapshot))
    }
}
