//! Random operations, each made on the store and on the model, which must answer alike.

use std::sync::Arc;

use super::model::{Answer, Facts, Model, Thing, split};
use super::trial::Trial;
use crate::error::{Damage, Error, Result};
use crate::fs::{
    Allocation, Attr, AttrChange, Fs, Intent, New, Node, Presence, Privileges, Removal, Rename, SNAPSHOTS_NAME, Seek,
};
use crate::meta::{InodeId, Kind, Time};
use crate::upkeep;

const MAX_NAMES: usize = 24;
const MAX_SNAPSHOTS: usize = 3;
const RECENT_WRITES: usize = 6;
/// How seldom a store that is to be converted takes a step of that.
const STEPS_PER_ENCRYPT: usize = 40;
const KEEP: Privileges = Privileges::Keep;

type Step = (&'static str, fn(&mut Trial));

/// Every kind of step, with how often it is chosen relative to the others.
const STEPS: [(usize, Step); 22] = [
    (12, ("create", Trial::create)),
    (2, ("link", Trial::link)),
    (6, ("remove", Trial::remove)),
    (7, ("rename", Trial::rename)),
    (26, ("write", Trial::write)),
    (3, ("truncate", Trial::truncate)),
    (3, ("allocate", Trial::allocate)),
    (4, ("copy", Trial::copy)),
    (6, ("read", Trial::read)),
    (2, ("seek", Trial::seek)),
    (2, ("xattr", Trial::set_xattr)),
    (2, ("attr", Trial::set_attr)),
    (4, ("open", Trial::open_or_release)),
    (3, ("snapshot", Trial::snapshot)),
    (12, ("commit", Trial::commit)),
    (2, ("trickle", Trial::trickle)),
    (2, ("sync", Trial::sync)),
    (3, ("reclaim", Trial::reclaim)),
    (3, ("checkpoint", Trial::checkpoint)),
    (1, ("scrub", Trial::scrub)),
    (1, ("set", Trial::configure)),
    (1, ("reopen", Trial::reopen)),
];

impl Trial {
    /// Takes one step on the open store, and returns its name. Only faults leave the store closed.
    pub fn step(&mut self) -> &'static str {
        // The command is refused while the volumes are being changed.
        if self.awaits_encrypting() && self.rng.one_in(STEPS_PER_ENCRYPT) && !self.store().replication.is_moving() {
            self.encrypt();
            return "encrypt";
        }
        if let Some(name) = self.compacting_step() {
            return name;
        }
        let mut all = STEPS.iter().flat_map(|&(weight, step)| std::iter::repeat_n(step, weight));
        let (name, step) = all.nth(self.rng.below(all.clone().count())).expect("it is below the count");
        step(self);
        name
    }

    /// Takes up to so many steps, with more writes than usual, so that there are several packs.
    pub(super) fn work(&mut self, max_steps: usize) {
        for _ in 0..max_steps / 2 + self.rng.below(max_steps / 2) {
            match self.store {
                Some(_) if self.rng.one_in(4) => self.write(),
                Some(_) => drop(self.step()),
                None => return,
            }
        }
    }

    pub(super) fn pick<T: Clone>(&mut self, choices: &[T]) -> Option<T> {
        choices.get(self.rng.below(choices.len())).cloned()
    }

    pub(super) fn pick_thing(&mut self, is_wanted: fn(Kind) -> bool) -> Option<InodeId> {
        let things = self.model.things.iter().filter(|(_, thing)| is_wanted(thing.facts.kind));
        self.pick(&things.map(|(&ino, _)| ino).collect::<Vec<InodeId>>())
    }

    /// A file, and an offset that is mostly in it or at its end.
    fn pick_place(&mut self) -> Option<(InodeId, usize)> {
        let ino = self.pick_thing(|kind| kind == Kind::File)?;
        let len = self.model.things[&ino].bytes.len();
        Some((ino, [0, len.min(300_000), self.rng.below(len), self.rng.below(len + 30_000)][self.rng.below(4)]))
    }

    fn pick_len(&mut self) -> usize {
        let bound = [100, 5_000, 40_000, 120_000][self.rng.below(4)];
        1 + self.rng.below(bound)
    }

    /// A path in a folder that exists.
    fn pick_path(&mut self, is_taken_in_four: usize) -> String {
        let taken: Vec<String> = self.model.names.keys().skip(1).cloned().collect();
        let mut folders = taken.clone();
        folders.retain(|path| self.model.things[&self.model.names[path]].facts.kind == Kind::Folder);
        folders.push(String::new());
        match self.pick(&taken).filter(|_| self.rng.below(4) < is_taken_in_four) {
            Some(path) => path,
            None => format!("{}/n{}", self.pick(&folders).unwrap_or_default(), self.rng.below(12)),
        }
    }

    fn locate<'a>(&self, path: &'a str) -> (Node, &'a [u8]) {
        (Node::live(self.model.names[split(path).0]), split(path).1.as_bytes())
    }

    fn pick_bytes(&mut self) -> Vec<u8> {
        let len = if self.rng.one_in(400) { 1_200_000 } else { self.pick_len() };
        let old = self.recent.get(self.rng.below(self.recent.len())).cloned().unwrap_or_default();
        let bytes = match self.rng.below(10) {
            0 => vec![0; len],
            1 | 2 if !old.is_empty() => old,
            3..=5 if !old.is_empty() => {
                let mut similar = old;
                similar
                    .iter_mut()
                    .skip(self.rng.below(999))
                    .step_by(1500)
                    .for_each(|byte| *byte = byte.wrapping_add(1));
                similar
            }
            6 | 7 => self.rng.bytes(len).iter().map(|byte| b'a' + byte % 4).collect(),
            _ => self.rng.bytes(len),
        };
        if (2_000..200_000).contains(&bytes.len()) {
            self.recent.insert(0, bytes.clone());
            self.recent.truncate(RECENT_WRITES);
        }
        bytes
    }

    /// Makes a call. If it fails through a fault, it must have changed nothing.
    fn change<T>(
        &mut self,
        event: String,
        real: impl FnOnce(&Fs) -> Result<T>,
        model: impl FnOnce(&mut Model, Option<T>) -> Answer,
    ) {
        self.tell(event);
        let (answer, value) = match real(&self.store().fs) {
            Err(Error::Refused(errno)) => (Err(errno), None),
            outcome => match self.excuse(outcome) {
                None => return,
                value => (Ok(()), value),
            },
        };
        let mut next = self.model.clone();
        match model(&mut next, value) {
            wanted if wanted != answer => self.fail(format!("the answer is {answer:?}, not {wanted:?}")),
            Ok(()) => self.advance(next),
            Err(_) => {}
        }
        self.forget_nameless();
    }

    /// As [`Trial::change`], for a call that is never refused.
    fn edit(&mut self, event: String, real: impl FnOnce(&Fs) -> Result<()>, model: impl FnOnce(&mut Model)) {
        self.change(event, real, |next, _| {
            model(next);
            Ok(())
        });
    }

    /// Does as the kernel does with what has no name and is not open.
    pub(super) fn forget_nameless(&mut self) {
        let Model { names, things, .. } = &mut self.model;
        let is_gone =
            |ino: &InodeId, _: &mut Thing| !self.open_files.contains(ino) && !names.values().any(|of| of == ino);
        for (ino, _) in things.extract_if(.., is_gone) {
            if let Some(store) = &self.store {
                store.fs.forget(Node::live(ino));
            }
        }
    }

    fn create(&mut self) {
        if self.model.names.len() > MAX_NAMES {
            return self.remove();
        }
        let kind =
            *[Kind::Folder, Kind::Folder, Kind::Symlink, Kind::Fifo].get(self.rng.below(10)).unwrap_or(&Kind::File);
        let path = self.pick_path(0);
        let is_named = kind != Kind::File || !self.rng.one_in(10);
        let (folder, name) = self.locate(&path);
        let target = if kind == Kind::Symlink { path.as_bytes() } else { b"" };
        let new = New { kind, permissions: 0o777, umask: 0, uid: 7, gid: 7, device: 0, target };
        let store = self.store();
        let known = self.model.clone();
        let made = store.fs.create(folder, is_named.then_some(name), &new);
        if let Some(Attr { node, .. }) = made.as_ref().ok().filter(|_| !is_named) {
            self.must(store.fs.open(*node, Intent::ReadWrite));
            self.open_files.insert(node.ino);
        }
        self.change(
            format!("create {path} {kind:?}, named {is_named}: {:?}", made.as_ref().ok().map(|attr| attr.node.ino)),
            |_| made,
            |next, attr| {
                let (ino, atime) = attr.map(|attr| (attr.node.ino, attr.inode.atime)).unwrap_or_default();
                assert!(!known.things.contains_key(&ino), "{ino:?} is given out twice");
                let facts = Facts { ino, kind, permissions: 0o777, uid: 7, atime, links: 0, xattrs: Vec::new() };
                next.things.insert(ino, Thing { facts, bytes: Arc::new(target.to_vec()), lost: Vec::new() });
                if is_named { next.link(&path, ino) } else { Ok(()) }
            },
        );
    }

    fn link(&mut self) {
        let thing = self.pick_thing(|kind| kind != Kind::Folder);
        let path = self.pick_path(0);
        let Some(ino) = thing else { return };
        let (folder, name) = self.locate(&path);
        self.change(
            format!("link {ino:?} {path}"),
            |fs| fs.link(Node::live(ino), folder, name),
            |next, _| next.link(&path, ino),
        );
    }

    fn remove(&mut self) {
        let path = self.pick_path(3);
        let how = if self.rng.one_in(4) { Removal::Rmdir } else { Removal::Unlink };
        self.remove_path(&path, how);
    }

    pub(super) fn remove_path(&mut self, path: &str, how: Removal) {
        let (folder, name) = self.locate(path);
        self.change(format!("{how:?} {path}"), |fs| fs.remove(folder, name, how), |next, _| next.remove(path, how));
    }

    fn rename(&mut self) {
        let from = self.pick_path(3);
        let to = self.pick_path(2);
        let how = *[Rename::NoReplace, Rename::Exchange].get(self.rng.below(5)).unwrap_or(&Rename::Replace);
        let source = self.locate(&from);
        let target = self.locate(&to);
        self.change(
            format!("rename {from} {to} {how:?}"),
            |fs| fs.rename(source, target, how),
            |next, _| next.rename(&from, &to, how),
        );
    }

    pub(super) fn write(&mut self) {
        let Some((ino, offset)) = self.pick_place() else { return self.create() };
        let bytes = self.pick_bytes();
        self.write_at(ino, offset, &bytes);
    }

    pub(super) fn write_at(&mut self, ino: InodeId, offset: usize, bytes: &[u8]) {
        self.edit(
            format!("write {ino:?} at {offset}, {} bytes", bytes.len()),
            |fs| fs.write(Node::live(ino), offset as u64, bytes, KEEP),
            |next| next.write(ino, offset, bytes),
        );
    }

    /// Writes a file over with a near copy of itself, each in a pack of its own, as a backup does from night to night.
    pub(super) fn write_versions(&mut self) {
        let Some(ino) = self.pick_thing(|kind| kind == Kind::File) else { return };
        let mut bytes = self.rng.bytes(40_000);
        for _ in 0..2 {
            self.save("finish the pack", |store| store.fs.commit().and_then(|()| store.packer().finish_open()));
            self.write_at(ino, 0, &bytes);
            bytes.iter_mut().step_by(4_000).for_each(|byte| *byte ^= 1);
        }
    }

    fn truncate(&mut self) {
        let Some((ino, size)) = self.pick_place() else { return };
        self.edit(
            format!("truncate {ino:?} to {size}"),
            |fs| fs.truncate(Node::live(ino), size as u64, KEEP),
            |next| next.bytes(ino).resize(size, 0),
        );
    }

    fn allocate(&mut self) {
        let place = self.pick_place();
        let len = self.pick_len();
        let Some((ino, offset)) = place else { return };
        let how = Allocation { zeroes: !self.rng.one_in(4), extends: self.rng.one_in(3) };
        self.edit(
            format!("allocate {ino:?} at {offset}, {len} bytes, {how:?}"),
            |fs| fs.allocate(Node::live(ino), offset as u64, len as u64, how, KEEP),
            |next| {
                let file = next.bytes(ino);
                file.resize(file.len().max(if how.extends { offset + len } else { 0 }), 0);
                file.iter_mut().skip(offset).take(if how.zeroes { len } else { 0 }).for_each(|byte| *byte = 0);
            },
        );
    }

    /// A file of the live tree or of a snapshot, its bytes, and an offset.
    fn pick_source(&mut self) -> Option<(Node, Arc<Vec<u8>>, usize)> {
        let (ino, offset) = self.pick_place()?;
        let snapshot = self.model.snapshots.iter().nth(self.rng.below(3 * MAX_SNAPSHOTS));
        let past = snapshot.and_then(|(name, listing)| {
            let (path, thing) = listing.iter().rfind(|(_, thing)| thing.facts.kind == Kind::File)?;
            Some((format!("/{SNAPSHOTS_NAME}/{name}{path}"), thing.clone()))
        });
        Some(match past {
            Some((path, thing)) => (self.excuse(self.store().fs.resolve(path.as_bytes()))?.node, thing.bytes, offset),
            None => (Node::live(ino), Arc::clone(&self.model.things[&ino].bytes), offset),
        })
    }

    fn copy(&mut self) {
        let (Some((from, bytes, offset)), Some((to, at))) = (self.pick_source(), self.pick_place()) else { return };
        // The kernel refuses ranges that overlap.
        let len = self.pick_len().min(if from == Node::live(to) { offset.abs_diff(at) } else { usize::MAX });
        let copied = part(&bytes, offset, len);
        self.edit(
            format!("copy {from:?} at {offset} to {to:?} at {at}, {len} bytes"),
            |fs| match fs.copy_range((from, offset as u64), (Node::live(to), at as u64), len as u64, KEEP) {
                Err(Error::Refused(libc::EOPNOTSUPP)) => Err(Error::Damaged(Damage::Extents)),
                count => count.map(|count| assert_eq!(count, copied.len() as u64)),
            },
            |next| next.write(to, at, copied),
        );
    }

    fn read(&mut self) {
        let source = self.pick_source();
        let len = self.pick_len();
        let Some((node, bytes, offset)) = source else { return };
        self.tell(format!("read {node:?} at {offset}, {len} bytes"));
        let read = self.excuse(self.store().fs.read(node, offset as u64, len).map(|all| all.concat()));
        if read.is_some_and(|read| read != part(&bytes, offset, len)) {
            self.fail("the read gave wrong bytes");
        }
    }

    fn seek(&mut self) {
        let Some((node, bytes, offset)) = self.pick_source() else { return };
        let target = if self.rng.one_in(2) { Seek::Data } else { Seek::Hole };
        self.tell(format!("seek {target:?} in {node:?} from {offset}"));
        let found = match self.store().fs.seek(node, offset as u64, target) {
            Err(Error::Refused(libc::ENXIO)) => None,
            outcome => match self.excuse(outcome) {
                Some(found) => Some(found as usize),
                None => return,
            },
        };
        // Zeros may count as data, but nothing else may count as a hole.
        let is_zero = |from: usize, len: usize| part(&bytes, from, len).iter().all(|&byte| byte == 0);
        let is_right = match (target, found) {
            (Seek::Data, Some(at)) => (offset..bytes.len()).contains(&at) && is_zero(offset, at - offset),
            (Seek::Data, None) => is_zero(offset, bytes.len()),
            (Seek::Hole, Some(at)) => (offset..=bytes.len()).contains(&at) && is_zero(at, 1),
            (Seek::Hole, None) => offset >= bytes.len(),
        };
        if !is_right {
            self.fail(format!("the seek gave {found:?}"));
        }
    }

    fn set_xattr(&mut self) {
        let Some(ino) = self.pick_thing(|kind| matches!(kind, Kind::File | Kind::Folder)) else { return };
        let name = format!("user.{}", self.rng.below(3)).into_bytes();
        let len = self.pick_len() % 6000;
        let (presence, value) = match self.rng.below(5) {
            0 => (Presence::MustExist, None),
            other => (
                *[Presence::MustExist, Presence::MustBeNew].get(other - 1).unwrap_or(&Presence::Any),
                Some(self.rng.bytes(len)),
            ),
        };
        self.change(
            format!("xattr of {ino:?} {presence:?}"),
            |fs| fs.set_xattr(Node::live(ino), &name, value.as_deref(), presence, KEEP),
            |next, _| {
                let xattrs = &mut next.thing(ino).facts.xattrs;
                let existed = xattrs.extract_if(.., |(known, _)| *known == name).count() > 0;
                xattrs.extend(value.clone().map(|value| (name.clone(), value)));
                xattrs.sort();
                match (presence, existed) {
                    (Presence::MustBeNew, true) => Err(libc::EEXIST),
                    (Presence::MustExist, false) => Err(libc::ENODATA),
                    _ => Ok(()),
                }
            },
        );
    }

    fn set_attr(&mut self) {
        let Some(ino) = self.pick_thing(|_| true) else { return };
        let permissions = self.rng.below(0o1000) as u16;
        let uid = self.rng.next() as u32;
        let atime = Time { seconds: i64::from(self.rng.next() as i32), nanos: uid % 1_000_000_000 };
        let change =
            AttrChange { permissions: Some(permissions), uid: Some(uid), atime: Some(atime), ..AttrChange::default() };
        self.edit(
            format!("attributes of {ino:?}"),
            |fs| fs.set_attr(Node::live(ino), change, KEEP).map(drop),
            |next| {
                let facts = &mut next.thing(ino).facts;
                facts.permissions = permissions;
                facts.uid = uid;
                facts.atime = atime;
            },
        );
    }

    fn open_or_release(&mut self) {
        let Some(ino) = self.pick_thing(|kind| kind == Kind::File) else { return };
        if self.open_files.remove(&ino) {
            self.tell(format!("release {ino:?}"));
            self.store().fs.release(Node::live(ino), Intent::ReadWrite);
            self.forget_nameless();
        } else {
            self.tell(format!("open {ino:?}"));
            self.must(self.store().fs.open(Node::live(ino), Intent::ReadWrite));
            self.open_files.insert(ino);
        }
    }

    /// Takes or deletes a snapshot. If that fails it may still have happened, now or after a crash.
    fn snapshot(&mut self) {
        let name = format!("s{}", self.rng.below(MAX_SNAPSHOTS));
        let store = self.store();
        let mut next = self.model.clone();
        let existed = next.snapshots.remove(&name).is_some();
        self.tell(format!("{} snapshot {name}", if existed { "delete" } else { "take" }));
        let outcome = if existed {
            store.fs.delete_snapshots(std::slice::from_ref(&name))
        } else {
            next.take_snapshot(&name);
            upkeep::take_snapshot(&store, Some(&name), None).map(drop)
        };
        if self.excuse(outcome).is_some() {
            self.advance(next);
            return self.committed();
        }
        self.history.push(next.clone());
        if !self.is_disturbed {
            self.disk.relent();
        }
        let exists = store.meta().query(|index| Ok(index.snapshots.values().any(|snapshot| snapshot.name == name)));
        if self.excuse(exists) == Some(!existed) {
            self.model = next;
        }
    }

    /// Small writes that are each synced, as a database makes them. The journal soon carries their bytes.
    pub(super) fn trickle(&mut self) {
        for _ in 0..self.rng.below(24) {
            let Some((ino, offset)) = self.pick_place() else { return };
            let len = 1 + self.rng.below(6000);
            let bytes = self.rng.bytes(len);
            self.write_at(ino, offset, &bytes);
            if !self.save("fsync", |store| store.fs.make_durable()) {
                return;
            }
        }
    }
}

fn part(bytes: &[u8], offset: usize, len: usize) -> &[u8] {
    &bytes[offset.min(bytes.len())..(offset + len).min(bytes.len())]
}
