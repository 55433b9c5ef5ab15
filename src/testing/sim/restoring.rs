//! Restores, whole or cut short at any moment.
//!
//! A restore gives out inode ids that the model cannot foretell. So its result is compared with what it should be in
//! all but those, and the model then takes them over.

use std::collections::BTreeMap;
use std::sync::Arc;

use itertools::Itertools;

use super::model::{Facts, Listing, Thing, is_within, split};
use super::trial::{Trial, stop_after};
use crate::error::Result;
use crate::fs::SNAPSHOTS_NAME;
use crate::meta::{InodeId, Kind};
use crate::pack::Access;
use crate::store::Store;
use crate::upkeep::restore::{self, Plan, Restored};
use crate::upkeep::{self, stats};

/// A restore, and the live tree before and after it.
#[derive(Clone)]
struct Case {
    snapshot: String,
    /// The whole tree is the one empty path.
    paths: Vec<String>,
    before: Listing,
    after: Listing,
}

impl Case {
    /// `None` if it is to be refused.
    fn new(snapshot: &str, source: &Listing, paths: Vec<String>, before: Listing) -> Option<Self> {
        let is_inner = |path: &String| paths.iter().any(|top| top != path && is_within(path, top));
        let mut after = before.clone();
        for top in paths.iter().filter(|path| !is_inner(path)) {
            let above = source.iter().filter(|(path, _)| *path != top && is_within(top, path));
            if !source.contains_key(top) {
                before.get(top)?;
            } else if above.clone().any(|(path, _)| before.get(path).is_some_and(|it| it.facts.kind != Kind::Folder)) {
                return None;
            } else {
                after.extend(
                    above.filter(|(path, _)| !before.contains_key(*path)).map(|(path, it)| (path.clone(), it.clone())),
                );
            }
            after.retain(|path, _| !is_within(path, top));
            after.extend(source.clone().into_iter().filter(|(path, _)| is_within(path, top)));
        }
        Some(Self { snapshot: snapshot.to_owned(), paths, before, after })
    }

    fn is_restored(&self, path: &str) -> bool {
        self.paths.iter().any(|top| is_within(path, top))
    }

    /// The first way in which a tree is not the result.
    fn fault(&self, seen: &Listing) -> Option<String> {
        let groups = |listing: &Listing| {
            let restored = listing.iter().filter(|(path, _)| self.is_restored(path));
            restored
                .map(|(path, it)| (it.facts.ino, path.clone()))
                .into_group_map()
                .into_values()
                .sorted()
                .collect_vec()
        };
        let is_replaced = |path: &&String| {
            !self.is_restored(path) && self.before.get(*path).is_some_and(|old| old.facts.ino != seen[*path].facts.ino)
        };
        if let Some(path) = seen.keys().chain(self.after.keys()).find(|path| !is_like(seen, &self.after, path)) {
            Some(format!("{path} is not as it should be"))
        } else if groups(seen) != groups(&self.after) {
            Some(format!("the hard links are {:?}, not {:?}", groups(seen), groups(&self.after)))
        } else {
            seen.keys().find(is_replaced).map(|path| format!("{path} was replaced, and not named"))
        }
    }
}

/// Whether two trees have the same at a path, or both nothing, but for the inode's id and its count of links.
fn is_like(first: &Listing, second: &Listing, path: &str) -> bool {
    let face = |it: &Thing| (Facts { ino: InodeId(0), links: 0, ..it.facts.clone() }, Arc::clone(&it.bytes));
    first.get(path).map(face) == second.get(path).map(face)
}

/// The live tree, and each snapshot's.
fn views(seen: Listing) -> (Listing, BTreeMap<String, Listing>) {
    let mut live = Listing::new();
    let mut snapshots = BTreeMap::<String, Listing>::new();
    for (path, thing) in seen {
        match path.strip_prefix(&format!("/{SNAPSHOTS_NAME}/")) {
            Some(rest) => {
                let (name, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
                snapshots.entry(name.to_owned()).or_default().insert(path.to_owned(), thing)
            }
            None => live.insert(path, thing),
        };
    }
    (live, snapshots)
}

/// Restores, and is stopped after so many steps.
fn run(store: &Store, snapshot: &str, paths: &[String], steps: usize) -> Result<Restored> {
    let paths = paths.iter().map(|path| path.clone().into_bytes()).collect();
    let plan = Plan { snapshot: snapshot.to_owned(), paths, is_dry: false };
    restore::restore(store, &plan, &mut |_, _| Ok(()), &drop, &mut stop_after(steps))
}

impl Trial {
    /// `None` if there is no snapshot, or if the paths that were chosen are rightly refused.
    fn choose_restore(&mut self) -> Option<Case> {
        let (name, source) = self.pick(&Vec::from_iter(self.model.snapshots.clone()))?;
        let before: Listing = self.model.live().collect();
        let known = Vec::from_iter(source.keys().chain(before.keys()).cloned());
        let mut paths = Vec::from_iter((0..self.rng.below(4)).filter_map(|_| self.pick(&known)));
        paths.extend(paths.is_empty().then(String::new));
        self.tell(format!("restore {paths:?} of {name}"));
        let case = Case::new(&name, &source, paths.clone(), before);
        if case.is_none() && run(&self.store(), &name, &paths, usize::MAX).is_ok() {
            self.fail("the restore was not refused");
        }
        case
    }

    /// Restores with no fault, and at times undoes it.
    pub fn restore(&mut self) {
        let Some(case) = self.choose_restore() else { return };
        let undo = self.complete(&case);
        if self.rng.one_in(3) {
            self.undo(&undo, case.before);
        }
        self.delete_undo_snapshots();
    }

    /// Returns the name of the snapshot that undoes it.
    fn complete(&mut self, case: &Case) -> String {
        let restored = self.must(run(&self.store(), &case.snapshot, &case.paths, usize::MAX));
        let undo = restored.undo.unwrap_or_else(|| self.fail("no snapshot was taken first"));
        self.model.take_snapshot(&undo);
        let (live, _) = views(self.read_all(&self.store()));
        if let Some(why) = case.fault(&live) {
            self.fail(why);
        }
        self.take_over(live);
        if stats::unfinished_restore(&self.store()).is_some() {
            self.fail("the restore counts as unfinished");
        }
        undo
    }

    fn undo(&mut self, undo: &str, wanted: Listing) {
        self.tell(format!("undo it by {undo}"));
        let before = self.model.live().collect();
        self.complete(&Case { snapshot: undo.to_owned(), paths: vec![String::new()], before, after: wanted });
    }

    /// Makes the model's live tree this one. Files that are open keep what they held, and all else must agree.
    fn take_over(&mut self, live: Listing) {
        self.model.names = live.iter().map(|(path, thing)| (path.clone(), thing.facts.ino)).collect();
        for thing in live.into_values() {
            if thing.facts.kind == Kind::Folder || !self.model.things.contains_key(&thing.facts.ino) {
                self.model.things.insert(thing.facts.ino, thing);
            }
        }
        self.forget_nameless();
        self.check();
    }

    fn delete_undo_snapshots(&mut self) {
        let undoing = self.model.snapshots.extract_if(.., |name, _| name.starts_with("before-restore"));
        let names = Vec::from_iter(undoing.map(|(name, _)| name));
        self.must(self.store().fs.delete_snapshots(&names));
        self.must(upkeep::sync(&self.store()));
        self.committed();
        self.unsent.clear();
    }

    /// Crashes during a restore, or after one was stopped, and then finishes or undoes it. Returns what was found.
    pub fn crash_in_restore(&mut self) -> Option<&'static str> {
        let case = self.choose_restore()?;
        self.must(upkeep::sync(&self.store()));
        let steps = if self.rng.one_in(2) { self.rng.below(30) } else { usize::MAX };
        let fuse = self.rng.below(16);
        self.disk.crash_after(fuse as u64);
        self.maybe_sabotage(fuse);
        let store = self.store();
        let is_whole = run(&store, &case.snapshot, &case.paths, steps).is_ok();
        // This stands for one of the commits in the middle of a long restore.
        drop(store.fs.make_durable());
        drop(store);
        self.crash();
        self.old_failures = self.disk.failures();
        self.store = Some(self.must(self.open(Access::ReadWrite)).into());
        let (live, snapshots) = views(self.read_all(&self.store()));
        let undo = snapshots.into_keys().find(|name| !self.model.snapshots.contains_key(name));
        let is_unfinished = stats::unfinished_restore(&self.store()).is_some();
        let Some(undo) = undo else {
            if is_whole || is_unfinished {
                self.fail("the snapshot that undoes the restore is gone");
            }
            self.forget_nameless();
            self.check();
            return Some("a restore, before it began");
        };
        self.model.take_snapshot(&undo);
        let is_folder = |path: &String| live.get(path).is_some_and(|it| it.facts.kind == Kind::Folder);
        let is_mixed = |path: &&String| {
            let is_either = is_like(&live, &case.before, path) || is_like(&live, &case.after, path);
            // What is in a folder goes before the folder gives way to a file.
            !is_either && !is_folder(path) && (live.contains_key(*path) || is_folder(&split(path).0.to_owned()))
        };
        let fault = match is_unfinished {
            false => case.fault(&live),
            true if is_whole => Some("a restore that had ended counts as unfinished".to_owned()),
            true => live.keys().chain(case.before.keys()).find(is_mixed).map(|path| format!("{path} is half restored")),
        };
        if let Some(why) = fault {
            self.fail(why);
        }
        self.take_over(live);
        if self.rng.one_in(2) {
            self.undo(&undo, case.before);
        } else if is_unfinished {
            self.complete(&Case { before: self.model.live().collect(), ..case });
        }
        self.delete_undo_snapshots();
        Some(if is_unfinished { "a restore, midway" } else { "a restore, after its end" })
    }
}
