//! Taking and deleting snapshots. A snapshot is only the number of the epoch that it ends.

use super::Fs;
use super::node::{MAX_NAME_BYTES, Node};
use crate::error::{Error, Result};
use crate::meta::{Change, Epoch, Inode, Snapshot, Time, Tree, View};

/// Starts the name of a snapshot that nobody named.
pub const AUTO_PREFIX: &str = "auto-";

/// The folder of the snapshots, which belongs to the owner of the root.
pub(super) fn folder(tree: &mut Tree<'_>) -> Result<Inode> {
    // The folder takes the time of the last commit, as the kernel may keep a listing until the folder's time changes.
    let time = tree.summary().time;
    let links = 2 + tree.snapshots().len() as u32;
    Ok(Inode { permissions: 0o755, links, atime: time, mtime: time, ctime: time, ..Node::ROOT.inode(tree)? })
}

fn named(tree: &Tree<'_>, name: &str) -> Option<Epoch> {
    tree.snapshots().values().find(|snapshot| snapshot.name == name).map(|snapshot| snapshot.epoch)
}

pub fn snapshot_named(tree: &Tree<'_>, name: &str) -> Result<Epoch> {
    named(tree, name)
        .ok_or_else(|| Error::Failed(format!("there is no snapshot {name:?}; `mendfs snapshot list` shows them")))
}

fn check_name(name: &str) -> Result<()> {
    if matches!(name, "" | "." | "..")
        || name.len() > MAX_NAME_BYTES
        || name.contains(|c: char| c == '/' || c.is_control())
    {
        return Err(Error::Usage(format!(
            "{name:?} cannot name a snapshot; use 1 to {MAX_NAME_BYTES} bytes with no slash or control character, other than . and .."
        )));
    }
    Ok(())
}

fn automatic_name(tree: &Tree<'_>, time: Time) -> String {
    let stem = format!("{AUTO_PREFIX}{}", time.timestamp().strftime("%Y%m%d-%H%M%S"));
    let numbered = (2u32..).map(|number| format!("{stem}-{number}"));
    std::iter::once(stem.clone()).chain(numbered).find(|name| named(tree, name).is_none()).unwrap_or_default()
}

impl Fs {
    /// Returns the snapshot's name, which without `name` is made from the time.
    pub fn create_snapshot(&self, name: Option<&str>) -> Result<String> {
        name.map_or(Ok(()), check_name)?;
        let mut chosen = String::new();
        self.commit_change(|meta| {
            let epoch = meta.summary().next.epoch;
            let tree = &meta.lock_tree();
            let created = Time::now();
            chosen = name.map_or_else(|| automatic_name(tree, created), str::to_owned);
            if named(tree, &chosen).is_some() {
                return Err(Error::Failed(format!(
                    "the snapshot {chosen:?} exists already; choose another name, or delete it first"
                )));
            } else if epoch > Node::MAX_EPOCH {
                return Err(Error::Failed(
                    "the store has had as many snapshots as it can number; copy the files to a new store".to_owned(),
                ));
            }
            Ok(vec![Change::AddSnapshot(Snapshot { epoch, name: chosen.clone(), created, is_named: name.is_some() })])
        })?;
        Ok(chosen)
    }

    /// Deletes all of these snapshots, or none.
    pub fn delete_snapshots(&self, names: &[String]) -> Result<()> {
        self.commit_with(|meta| {
            let tree = &meta.lock_tree();
            let drop_one = |name: &String| -> Result<Change> {
                let epoch = snapshot_named(tree, name)?;
                if self.has_open_files(epoch) {
                    return Err(Error::InUse(format!(
                        "the snapshot {name:?} has open files, so nothing was deleted; close them and try again"
                    )));
                }
                Ok(Change::DropSnapshot(epoch))
            };
            names.iter().map(drop_one).collect()
        })
    }

    pub fn has_open_files(&self, snapshot: Epoch) -> bool {
        self.handles.lock().any_open_in(View::Snapshot(snapshot))
    }
}
