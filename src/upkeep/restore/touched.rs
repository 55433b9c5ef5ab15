//! The inodes that have changed since a snapshot, and the folders that lead to them. A restore passes all others by.

use crate::error::Result;
use crate::meta::{Epoch, InodeId, Key, Meta};
use crate::upkeep::GoOn;
use crate::upkeep::dense::IdSet;

/// Finding them takes a pass over the whole tree, which is many times quicker for each file than comparing it. A
/// restore of some paths makes that pass once it has compared this many.
const COMPARED_WITHOUT: usize = if cfg!(test) { 4 } else { 10_000 };

pub struct Touched {
    snapshot: Epoch,
    /// How many more inodes are taken for changed before the pass is made.
    patience: usize,
    found: Option<IdSet<InodeId>>,
}

impl Touched {
    pub fn since(snapshot: Epoch, is_for_whole_tree: bool) -> Self {
        Self { snapshot, patience: if is_for_whole_tree { 0 } else { COMPARED_WITHOUT }, found: None }
    }

    /// False only if the inode, and all under it, is as the snapshot has it. The index has every change from before
    /// the restore.
    pub fn may_hold_changes(&mut self, meta: &Meta, ino: InodeId, go_on: GoOn<'_>) -> Result<bool> {
        if self.patience > 0 {
            self.patience -= 1;
        } else if self.found.is_none() {
            self.found = Some(find(meta, self.snapshot, go_on)?);
        }
        Ok(self.found.as_ref().is_none_or(|found| found.contains(&ino)))
    }
}

fn find(meta: &Meta, snapshot: Epoch, go_on: GoOn<'_>) -> Result<IdSet<InodeId>> {
    let mut found = IdSet::default();
    // Most inodes are newer than their folder, and so are known by its turn. An older one may turn out to have changed.
    let mut visit = |ino: InodeId, named: Option<InodeId>| {
        if named.is_none_or(|named| named < ino || found.contains(&named)) {
            found.insert(ino);
        }
    };
    let mut next = Some(Key::inode(InodeId::LATEST));
    while let Some(before) = next {
        go_on()?;
        next = meta.query(|index| index.changes_and_names_before(before, snapshot, &mut visit))?;
    }
    Ok(found)
}
