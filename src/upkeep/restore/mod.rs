//! Makes the tree, or some paths, as they are in a snapshot. It reads no file data.
//!
//! It walks the snapshot beside the live tree, depth first, and changes what differs. So a restore that was cut short
//! is finished by the same restore, and undone by one of the snapshot that it took first.

mod links;
mod touched;

use itertools::Itertools;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use self::links::Links;
use self::touched::Touched;
use super::diff::{self, DiffSink, Difference};
use super::pairs::{self, Pair, Pairs};
use super::paths::{TreePath, names_in, outermost};
use super::{GoOn, lost};
use crate::error::{Error, Result};
use crate::fs::{Fs, Node, Restorer, Stale, snapshot_or_latest};
use crate::meta::{Entry, InodeId, Kind};
use crate::store::Store;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Plan {
    pub snapshot: String,
    /// The root stands for the whole tree.
    pub paths: Vec<TreePath>,
    pub is_dry: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Restored {
    /// The snapshot that was restored, and unless the run was dry the one that undoes it.
    pub source: String,
    pub undo: Option<String>,
    /// If this finishes a restore that was cut short, the snapshot that undoes all of that.
    pub first_undo: Option<String>,
    pub added: u64,
    pub removed: u64,
    pub changed: u64,
}

/// A path that is a folder on either side, and whose entries have not all been restored yet.
struct Folder<'a> {
    path_len: usize,
    pairs: Pairs<'a>,
    /// The folder that gets the entries. A dry run has none for one that it would make.
    live: Option<InodeId>,
    end: End,
}

/// What is left to do when a folder's entries are restored.
enum End {
    /// It gets the attributes of this folder of the snapshot, as its entries no longer change its times.
    Attributes(InodeId),
    /// It is empty, and gives its name in this folder to what the snapshot has there.
    GiveWay(Option<InodeId>, Vec<u8>, Option<Entry>),
}

struct Walk<'a> {
    fs: &'a Fs,
    source: Node,
    /// `None` for a dry run.
    restorer: Option<Restorer<'a>>,
    touched: Touched,
    links: Links,
    /// The path of what is being restored. It is empty for the root.
    path: TreePath,
    restored: Restored,
    sink: DiffSink<'a>,
    go_on: GoOn<'a>,
}

/// Carries out a plan. A dry one passes `sink` what would change; any other tells `stale` what has.
pub fn restore(
    store: &Store,
    plan: &Plan,
    sink: DiffSink<'_>,
    stale: &dyn Fn(Stale),
    go_on: GoOn<'_>,
) -> Result<Restored> {
    let fs = &*store.fs;
    let epoch = snapshot_or_latest(&fs.meta.lock_tree(), &plan.snapshot)?;
    let source = Node::root_of(epoch);
    let gone = || Error::Failed("the snapshot was deleted meanwhile; choose another".to_owned());
    let name = fs.meta.snapshots().get(&epoch).ok_or_else(gone)?.name.clone();
    let mut paths = outermost(&plan.paths);
    let is_whole = paths == [b""];
    let hash = (!is_whole).then(|| xxh3_64(&paths.iter().copied().sorted().collect_vec().join(&0)));
    let earlier = match fs.unfinished_restore() {
        // The link has moved on to a snapshot of the tree that is half restored.
        Some((earlier, [source, undo])) if name != plan.snapshot && epoch > earlier.undo => {
            return Err(Error::Failed(format!("{}; give a snapshot by its name", unfinished(&source, &undo))));
        }
        earlier => earlier.map(|(earlier, [_, undo])| (earlier, undo)),
    };
    if earlier.as_ref().is_some_and(|(earlier, _)| [earlier.source, earlier.undo].contains(&epoch)) {
        // The run that was cut short may have removed a path, which is then on neither side.
        let lacks = |root, path| matches!(fs.resolve_from(root, path), Err(Error::Refused(_)));
        paths.retain(|path| !(lacks(source, path) && lacks(Node::ROOT, path)));
    }
    let check = || {
        fs.attr(source).map_err(|_| gone())?;
        paths.iter().try_for_each(|path| check_path(fs, source, path))
    };
    let (restorer, undo) = if plan.is_dry {
        fs.commit().and_then(|()| check()).map(|()| (None, None))?
    } else {
        super::delete_orphans_briefly(store)?;
        fs.begin_restore((epoch, hash), check, stale).map(|(restorer, undo)| (Some(restorer), Some(undo.name)))?
    };
    let first_undo = earlier.filter(|(it, _)| (it.source, it.paths) == (epoch, hash)).map(|(_, undo)| undo);
    let mut walk = Walk {
        fs,
        source,
        restorer,
        touched: Touched::since(epoch, is_whole),
        links: Links::new(source, is_whole),
        path: TreePath::new(),
        restored: Restored { source: name, undo, first_undo, ..Restored::default() },
        sink,
        go_on,
    };
    let outcome = walk.restore_all(&paths);
    let Walk { restorer, restored, .. } = walk;
    match (outcome.and_then(|()| restorer.map_or(Ok(()), Restorer::finish)), &restored.undo) {
        (Ok(()), None) => Ok(restored),
        // A copy has taken over the mark of a lost file, whose loss may lie in another version.
        (Ok(()), Some(_)) => lost::recheck(store).map(|()| restored),
        (Err(Error::Refused(_)), None) => Err(Error::Failed("the files changed meanwhile; try again".to_owned())),
        (Err(error), None) => Err(error),
        (Err(error), Some(undo)) => {
            let cause = if matches!(error, Error::Stopped) { "stopped".to_owned() } else { error.to_string() };
            let undo = restored.first_undo.as_ref().unwrap_or(undo);
            Err(Error::Failed(format!("{cause}; {}", unfinished(&restored.source, undo))))
        }
    }
}

/// What to say of a restore that was cut short.
pub fn unfinished(source: &str, undo: &str) -> String {
    format!(
        "the restore of {source:?} is unfinished (restore the same paths again from that, or from {undo:?} to undo it)"
    )
}

/// Refuses a path that neither side has, and one that cannot be restored without changing a folder above it.
fn check_path(fs: &Fs, source: Node, path: &[u8]) -> Result<()> {
    let mut sides = [Some(source), Some(Node::ROOT)];
    let mut above = TreePath::new();
    let mut obstacle = None;
    for name in names_in(path) {
        for (side, is_live) in sides.iter_mut().zip([false, true]) {
            let kind = side.map(|node| fs.attr(node)).transpose()?.map(|attr| attr.inode.kind);
            if is_live && kind.is_some_and(|kind| kind != Kind::Folder) {
                obstacle = Some(String::from_utf8_lossy(&above).into_owned());
            }
            let folder = side.filter(|_| kind == Some(Kind::Folder));
            *side = pairs::look_up(fs, folder, name)?.zip(folder).map(|(entry, folder)| folder.with(entry.ino));
        }
        above.extend(b"/".iter().chain(name));
    }
    let path = String::from_utf8_lossy(path);
    match (sides, obstacle) {
        ([None, None], _) => Err(Error::Failed(format!(
            "neither the snapshot nor the present tree has {path}, so nothing was restored; give paths from the root \
             of the mount"
        ))),
        (_, Some(obstacle)) => Err(Error::Failed(format!(
            "{obstacle} is no longer a folder, so nothing was restored; restore that in place of {path}, or move it \
             away"
        ))),
        _ => Ok(()),
    }
}

impl<'a> Walk<'a> {
    fn restore_all(&mut self, paths: &[&[u8]]) -> Result<()> {
        let mut made = Vec::new();
        for path in paths {
            let mut folders = Vec::from_iter(self.begin(path, &mut made)?);
            while let Some(mut folder) = folders.pop() {
                (self.go_on)()?;
                self.path.truncate(folder.path_len);
                match folder.pairs.next() {
                    Some(pair) => {
                        let subfolder = self.restore_pair(folder.live, pair?)?;
                        folders.extend(std::iter::once(folder).chain(subfolder));
                    }
                    None => self.end(folder)?,
                }
            }
        }
        made.into_iter().try_for_each(|folder| self.end(folder))
    }

    /// Restores what a path names, and returns the folder if it is one on either side. The folders above it that have
    /// to be made go to `made`.
    fn begin(&mut self, path: &[u8], made: &mut Vec<Folder<'a>>) -> Result<Option<Folder<'a>>> {
        self.path.clear();
        let (mut old, mut live) = (Some(InodeId::ROOT), Some(InodeId::ROOT));
        let mut names = names_in(path).peekable();
        while let Some(name) = names.next() {
            let pair = pairs::look_up_both(self.fs, self.sides(old, live), name)?;
            if names.peek().is_none() {
                return self.restore_pair(live, pair);
            }
            old = pair[0].as_ref().filter(|entry| entry.kind == Kind::Folder).map(|entry| entry.ino);
            if let Some(entry) = &pair[1] {
                live = Some(entry.ino);
                self.path.extend(b"/".iter().chain(name));
            } else {
                made.extend(self.restore_pair(live, pair)?);
                live = made.last().and_then(|folder| folder.live);
            }
        }
        self.open_both(InodeId::ROOT, InodeId::ROOT).map(Some)
    }

    fn sides(&self, old: Option<InodeId>, live: Option<InodeId>) -> [Option<Node>; 2] {
        [old.map(|ino| self.source.with(ino)), live.map(Node::live)]
    }

    /// Restores a name in `parent`, and returns the folder if it is one on either side and may differ within.
    fn restore_pair(&mut self, parent: Option<InodeId>, [old, live]: Pair) -> Result<Option<Folder<'a>>> {
        let Some(Entry { name, ino, .. }) = old.as_ref().or(live.as_ref()) else { return Ok(None) };
        if old == live && !self.touched.may_hold_changes(&self.fs.meta, *ino, self.go_on)? {
            return Ok(None);
        }
        let name = name.clone();
        self.path.extend(b"/".iter().chain(&name));
        let folder = |side: &Option<Entry>| side.as_ref().filter(|it| it.kind == Kind::Folder).map(|it| it.ino);
        match (folder(&old), folder(&live)) {
            (Some(old), Some(live)) => self.open_both(old, live).map(Some),
            (Some(old), None) => {
                self.note(if live.is_some() { Difference::Changed } else { Difference::Added })?;
                let made = self.copy(old)?;
                self.set_name(parent, &name, made.map(|ino| (ino, Kind::Folder)))?;
                Ok(Some(self.open(self.sides(Some(old), None), made, End::Attributes(old))))
            }
            (None, Some(live)) => {
                self.note(if old.is_some() { Difference::Changed } else { Difference::Removed })?;
                Ok(Some(self.open(self.sides(None, Some(live)), Some(live), End::GiveWay(parent, name, old))))
            }
            (None, None) => {
                let was = live.as_ref().map(|entry| entry.ino);
                let wanted = old.map(|old| self.stand_in(&old, was)).transpose()?;
                match (was, wanted) {
                    (Some(was), Some(Some((ino, _)))) if was == ino => return Ok(None),
                    (Some(_), Some(_)) => self.note(Difference::Changed)?,
                    (Some(_), None) => self.note(Difference::Removed)?,
                    (None, _) => self.note(Difference::Added)?,
                }
                self.set_name(parent, &name, wanted.flatten()).map(|()| None)
            }
        }
    }

    fn open_both(&mut self, old: InodeId, live: InodeId) -> Result<Folder<'a>> {
        if !diff::is_same(self.fs, [self.source.with(old), Node::live(live)])? {
            self.note(Difference::Changed)?;
        }
        Ok(self.open(self.sides(Some(old), Some(live)), Some(live), End::Attributes(old)))
    }

    fn open(&self, sides: [Option<Node>; 2], live: Option<InodeId>, end: End) -> Folder<'a> {
        Folder { path_len: self.path.len(), pairs: pairs::of_folder(self.fs, sides), live, end }
    }

    fn end(&mut self, folder: Folder<'a>) -> Result<()> {
        match (folder.end, folder.live.zip(self.restorer.as_mut())) {
            (End::Attributes(_), None) => Ok(()),
            (End::Attributes(old), Some((live, restorer))) => {
                let old = self.source.with(old);
                if links::is_as_it_was(self.fs, old, live)? { Ok(()) } else { restorer.copy_attributes(old, live) }
            }
            (End::GiveWay(parent, name, old), _) => {
                let wanted = old.map(|old| self.stand_in(&old, None)).transpose()?;
                self.set_name(parent, &name, wanted.flatten())
            }
        }
    }

    /// The live inode that is to stand for an entry of the snapshot other than a folder, in the place of `present`. A
    /// dry run has none for one that it would make.
    fn stand_in(&mut self, old: &Entry, present: Option<InodeId>) -> Result<Option<(InodeId, Kind)>> {
        let ino = match self.links.find(self.fs, old.ino, present, self.go_on)? {
            Some(found) => Some(found),
            None => self.copy(old.ino)?,
        };
        self.links.remember(self.fs, old.ino, ino)?;
        Ok(ino.map(|ino| (ino, old.kind)))
    }

    fn copy(&mut self, old: InodeId) -> Result<Option<InodeId>> {
        self.restorer.as_mut().map(|restorer| restorer.copy(self.source.with(old), self.go_on)).transpose()
    }

    fn set_name(&mut self, parent: Option<InodeId>, name: &[u8], new: Option<(InodeId, Kind)>) -> Result<()> {
        self.restorer.as_mut().zip(parent).map_or(Ok(()), |(restorer, parent)| restorer.set_name(parent, name, new))
    }

    fn note(&mut self, difference: Difference) -> Result<()> {
        *match difference {
            Difference::Added => &mut self.restored.added,
            Difference::Removed => &mut self.restored.removed,
            Difference::Changed => &mut self.restored.changed,
        } += 1;
        match self.restorer {
            None => (self.sink)(difference, if self.path.is_empty() { b"/".to_vec() } else { self.path.clone() }),
            Some(_) => Ok(()),
        }
    }
}
