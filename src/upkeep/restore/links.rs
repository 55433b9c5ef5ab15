//! Which live inode is to stand for one of the snapshot, so that restored names share a file exactly if they did then.
//!
//! A name outside the restored paths never changes. A restored name shares its file only if that is unchanged, and is
//! still at one of the paths that it had.

use crate::error::Result;
use crate::fs::{Fs, Node};
use crate::meta::{InodeId, Kind};
use crate::upkeep::dense::{IdMap, IdSet};
use crate::upkeep::walk::unless_gone;
use crate::upkeep::{GoOn, diff, pairs};

/// Stands for the copy that a dry run does not make.
const UNMADE: InodeId = InodeId::LATEST;

pub struct Links {
    source: Node,
    is_whole: bool,
    /// What stands for each file of the snapshot that has several names, and has been met.
    chosen: IdMap<InodeId>,
    /// The live inodes that stand for another inode than themselves.
    taken: IdSet<InodeId>,
    /// The files that are at a path which they had in the snapshot. Few restores need to know.
    unmoved: Option<IdSet<InodeId>>,
}

/// Whether a live inode is like one of the snapshot in all that a restore brings back, but for a folder's entries.
pub fn is_as_it_was(fs: &Fs, old: Node, live: InodeId) -> Result<bool> {
    let times = |node: Node| fs.attr(node).map(|attr| (attr.inode.atime, attr.inode.mtime));
    Ok(times(old)? == times(Node::live(live))? && diff::is_same(fs, [old, Node::live(live)])?)
}

fn link_count(fs: &Fs, node: Node) -> Result<u32> {
    Ok(unless_gone(fs.attr(node))?.map_or(0, |attr| attr.inode.links))
}

impl Links {
    pub fn new(source: Node, is_whole: bool) -> Self {
        Self { source, is_whole, chosen: IdMap::default(), taken: IdSet::default(), unmoved: None }
    }

    /// A live inode that can stand for `old` at a name that now has `present`. `None` if it takes a copy.
    pub fn find(
        &mut self,
        fs: &Fs,
        old: InodeId,
        present: Option<InodeId>,
        go_on: GoOn<'_>,
    ) -> Result<Option<InodeId>> {
        match InodeId(self.chosen.get(old)) {
            InodeId(0) => {}
            chosen => return Ok(Some(chosen)),
        }
        let source = self.source.with(old);
        // The file itself goes first, as the names of it that the walk passes by must stay linked to the others.
        if link_count(fs, Node::live(old))? > 0
            && is_as_it_was(fs, source, old)?
            && (present == Some(old) || self.is_whole || self.is_linked_as_it_was(fs, old, go_on)?)
        {
            return Ok(Some(old));
        }
        // An equal file serves, such as the copy that an earlier restore made, unless another one has a claim to it.
        match present {
            Some(present) if !self.taken.contains(&present) && link_count(fs, self.source.with(present))? == 0 => {
                Ok(is_as_it_was(fs, source, present)?.then_some(present))
            }
            _ => Ok(None),
        }
    }

    /// Says what stands for `old`: `None` for a copy that a dry run does not make.
    pub fn remember(&mut self, fs: &Fs, old: InodeId, live: Option<InodeId>) -> Result<()> {
        if link_count(fs, self.source.with(old))? > 1 {
            self.chosen.update(old, |_| live.unwrap_or(UNMADE).0);
        }
        self.taken.extend(live.filter(|&live| live != old));
        Ok(())
    }

    fn is_linked_as_it_was(&mut self, fs: &Fs, file: InodeId, go_on: GoOn<'_>) -> Result<bool> {
        if link_count(fs, self.source.with(file))? < 2 {
            return Ok(false);
        } else if self.unmoved.is_none() {
            self.unmoved = Some(unmoved_files(fs, self.source, go_on)?);
        }
        Ok(self.unmoved.as_ref().is_some_and(|unmoved| unmoved.contains(&file)))
    }
}

fn unmoved_files(fs: &Fs, source: Node, go_on: GoOn<'_>) -> Result<IdSet<InodeId>> {
    let mut unmoved = IdSet::default();
    let mut folders = vec![pairs::of_folder(fs, [Some(source), Some(Node::ROOT)])];
    while let Some(folder) = folders.last_mut() {
        go_on()?;
        match folder.next().transpose()? {
            Some([Some(old), Some(live)]) if (old.kind, live.kind) == (Kind::Folder, Kind::Folder) => {
                folders.push(pairs::of_folder(fs, [Some(source.with(old.ino)), Some(Node::live(live.ino))]));
            }
            Some([Some(old), Some(live)]) if old.ino == live.ino => drop(unmoved.insert(old.ino)),
            Some(_) => {}
            None => drop(folders.pop()),
        }
    }
    Ok(unmoved)
}
