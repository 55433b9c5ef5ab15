//! The reference filesystem, and how a store is compared with it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::fs::{Fs, Listed, Node, Removal, Rename, SNAPSHOTS_NAME};
use crate::meta::{Inode, InodeId, Kind, Time, Xattrs};
use crate::volume::local::PAGE_BYTES;

/// The errno with which a call is refused.
pub type Answer = std::result::Result<(), i32>;

/// Everything that has a name, by its path. That of the root is empty.
pub type Listing = BTreeMap<String, Thing>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Facts {
    pub ino: InodeId,
    pub kind: Kind,
    pub permissions: u16,
    pub uid: u32,
    /// The one time that changes only when it is set.
    pub atime: Time,
    pub links: u32,
    pub xattrs: Xattrs,
}

#[derive(Clone)]
pub struct Thing {
    pub facts: Facts,
    /// The contents of a file, or the target of a symbolic link.
    pub bytes: Arc<Vec<u8>>,
    /// The parts that a store could not read.
    pub lost: Vec<Range<usize>>,
}

#[derive(Clone, Default)]
pub struct Model {
    pub names: BTreeMap<String, InodeId>,
    /// Every inode, also those that have no name. Their `links` are not kept up.
    pub things: BTreeMap<InodeId, Thing>,
    pub snapshots: BTreeMap<String, Arc<Listing>>,
}

pub fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or_default()
}

pub fn is_within(path: &str, top: &str) -> bool {
    path.strip_prefix(top).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

impl Model {
    fn is_folder(&self, path: &str) -> bool {
        self.names.get(path).is_some_and(|ino| self.things[ino].facts.kind == Kind::Folder)
    }

    pub fn link(&mut self, path: &str, ino: InodeId) -> Answer {
        self.names.insert(path.to_owned(), ino).map_or(Ok(()), |_| Err(libc::EEXIST))
    }

    pub fn remove(&mut self, path: &str, how: Removal) -> Answer {
        match (self.is_folder(path), how) {
            (true, Removal::Unlink) => Err(libc::EISDIR),
            (true, _) if self.names.keys().any(|other| split(other).0 == path) => Err(libc::ENOTEMPTY),
            (false, Removal::Rmdir) if self.names.contains_key(path) => Err(libc::ENOTDIR),
            _ => self.names.remove(path).map(drop).ok_or(libc::ENOENT),
        }
    }

    pub fn rename(&mut self, from: &str, to: &str, how: Rename) -> Answer {
        match (self.names.get(from).ok_or(libc::ENOENT)?, self.names.get(to), how) {
            (_, Some(_), Rename::NoReplace) => return Err(libc::EEXIST),
            (_, None, Rename::Exchange) => return Err(libc::ENOENT),
            (moved, Some(other), _) if moved == other => return Ok(()),
            _ if is_within(to, from) || (how == Rename::Exchange && is_within(from, to)) => return Err(libc::EINVAL),
            (_, Some(_), Rename::Replace) => {
                self.remove(to, if self.is_folder(from) { Removal::Rmdir } else { Removal::Unlink })?
            }
            _ => {}
        }
        let moved = |path: &String| match [(from, to), (to, from)].iter().find(|(old, _)| is_within(path, old)) {
            Some((old, new)) => format!("{new}{}", &path[old.len()..]),
            None => path.clone(),
        };
        self.names = self.names.iter().map(|(path, &ino)| (moved(path), ino)).collect();
        Ok(())
    }

    pub fn thing(&mut self, ino: InodeId) -> &mut Thing {
        self.things.get_mut(&ino).expect("steps choose among what exists")
    }

    pub fn bytes(&mut self, ino: InodeId) -> &mut Vec<u8> {
        Arc::make_mut(&mut self.thing(ino).bytes)
    }

    pub fn write(&mut self, ino: InodeId, offset: usize, bytes: &[u8]) {
        if !bytes.is_empty() {
            let file = self.bytes(ino);
            file.resize(file.len().max(offset + bytes.len()), 0);
            file[offset..][..bytes.len()].copy_from_slice(bytes);
        }
    }

    pub fn take_snapshot(&mut self, name: &str) {
        self.snapshots.insert(name.to_owned(), Arc::new(self.live().collect()));
    }

    pub fn live(&self) -> impl Iterator<Item = (String, Thing)> {
        self.names.iter().map(|(path, ino)| {
            let mut thing = self.things[ino].clone();
            let is_subfolder = |other: &&String| !other.is_empty() && split(other).0 == path && self.is_folder(other);
            thing.facts.links = match thing.facts.kind {
                Kind::Folder => 2 + self.names.keys().filter(is_subfolder).count(),
                _ => self.names.values().filter(|other| *other == ino).count(),
            } as u32;
            (path.clone(), thing)
        })
    }

    pub fn listing(&self) -> Listing {
        let past = self.snapshots.iter().flat_map(|(name, listing)| {
            listing.iter().map(move |(path, thing)| (format!("/{SNAPSHOTS_NAME}/{name}{path}"), thing.clone()))
        });
        self.live().chain(past).collect()
    }

    /// The first way in which a store differs. Bytes that it could not read do not count.
    pub fn difference(&self, seen: &Listing) -> Option<String> {
        let wanted = self.listing();
        if let Some(path) = seen.keys().find(|path| !wanted.contains_key(*path)) {
            return Some(format!("{path} should not exist"));
        }
        wanted.iter().find_map(|(path, wanted)| {
            let why = seen.get(path).map_or(Some("is missing".to_owned()), |seen| wanted.difference(seen))?;
            Some(format!("{path} {why}"))
        })
    }
}

impl Thing {
    pub fn read(fs: &Fs, node: Node) -> Result<Self> {
        let Inode { kind, permissions, uid, atime, links, size, .. } = fs.attr(node)?.inode;
        let mut lost = Vec::new();
        let bytes = match kind {
            Kind::Symlink => fs.read_link(node)?,
            Kind::File => read_around_losses(fs, node, 0..size as usize, &mut lost)?,
            _ => Vec::new(),
        };
        let facts = Facts { ino: node.ino, kind, permissions, uid, atime, links, xattrs: fs.xattrs(node)? };
        Ok(Self { facts, bytes: Arc::new(bytes), lost })
    }

    fn difference(&self, seen: &Self) -> Option<String> {
        let is_wrong =
            |at: &usize| seen.bytes[*at] != self.bytes[*at] && !seen.lost.iter().any(|lost| lost.contains(at));
        if seen.facts != self.facts {
            Some(format!("is {:?}, not {:?}", seen.facts, self.facts))
        } else if seen.bytes.len() != self.bytes.len() {
            Some(format!("has {} bytes, not {}", seen.bytes.len(), self.bytes.len()))
        } else if seen.bytes != self.bytes {
            (0..self.bytes.len()).find(is_wrong).map(|at| format!("has a wrong byte at {at}"))
        } else {
            None
        }
    }
}

fn read_around_losses(fs: &Fs, node: Node, range: Range<usize>, lost: &mut Vec<Range<usize>>) -> Result<Vec<u8>> {
    match fs.read(node, range.start as u64, range.len()) {
        Err(Error::Damaged(_)) if range.len() > 4 * PAGE_BYTES => {
            let middle = range.start.midpoint(range.end);
            let front = read_around_losses(fs, node, range.start..middle, lost)?;
            Ok([front, read_around_losses(fs, node, middle..range.end, lost)?].concat())
        }
        Err(Error::Damaged(_)) => {
            lost.push(range.clone());
            Ok(vec![0; range.len()])
        }
        slices => Ok(slices?.concat()),
    }
}

/// Reads all of a store, its snapshots too, finding each name both by listing and by looking up.
pub fn observe(fs: &Fs) -> Result<Listing> {
    let mut seen = Listing::from([(String::new(), Thing::read(fs, Node::ROOT)?)]);
    let mut folders = vec![(String::new(), Node::ROOT), (format!("/{SNAPSHOTS_NAME}"), Node::SNAPSHOTS)];
    while let Some((above, folder)) = folders.pop() {
        for entry in fs.entries(folder) {
            let Listed { name, node, kind, .. } = entry?;
            let path = format!("{above}/{}", String::from_utf8_lossy(&name));
            let thing = Thing::read(fs, node)?;
            assert_eq!((fs.lookup(folder, &name)?.node, thing.facts.kind), (node, kind), "{path}");
            if kind == Kind::Folder {
                assert_eq!(fs.list(node, fs.positions(node)?, 1)?[1].node, folder, "the parent of {path}");
                folders.push((path.clone(), node));
            }
            assert!(seen.insert(path, thing).is_none(), "{above} lists a name twice");
        }
    }
    Ok(seen)
}

/// The paths of the files that could not be read in full, sorted.
pub fn lost_files(seen: &Listing) -> Vec<String> {
    seen.iter().filter(|(_, thing)| !thing.lost.is_empty()).map(|(path, _)| path.clone()).collect()
}
