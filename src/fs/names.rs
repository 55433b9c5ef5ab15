//! Making, linking, removing and renaming. Each is one step of the tree: all its reads come first,
//! so it happens in full or not at all.

use super::acl::{self, Acl};
use super::edit::{Edit, Removal, refuse};
use super::node::{Attr, Node};
use super::privileges::SETGID;
use super::throttle::Pace;
use super::{Fs, xattrs};
use crate::error::{Error, Result};
use crate::meta::{Entry, Inode, Item, Key, Kind, Time, Xattrs};

const MAX_LINKS: u32 = 65_000;
const MAX_TARGET_BYTES: usize = 4095;

/// What a new name may cost in the journal and the index.
const NAME_BYTES: u64 = 1024;

#[derive(Clone, Copy, Debug)]
pub struct New<'a> {
    pub kind: Kind,
    pub permissions: u16,
    pub umask: u16,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
    /// The target, if it is a symbolic link.
    pub target: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rename {
    Replace,
    NoReplace,
    Exchange,
}

/// The inode and the attributes of something new in a folder.
fn inherit(new: &New<'_>, folder: &Inode, default_acl: Option<Vec<u8>>, now: Time) -> Result<(Inode, Xattrs)> {
    let mut permissions = new.permissions & 0o7777;
    let mut xattrs = Xattrs::new();
    match default_acl {
        _ if new.kind == Kind::Symlink => permissions = 0o777,
        Some(default) => {
            let list = Acl::parse(&default)?;
            permissions &= list.mode() | 0o7000;
            xattrs.extend(list.with_mode(permissions).to_bytes().map(|list| (acl::ACCESS.to_vec(), list)));
            xattrs.extend((new.kind == Kind::Folder).then(|| (acl::DEFAULT.to_vec(), default)));
        }
        None => permissions &= !new.umask,
    }
    let passes_group_on = folder.permissions & SETGID != 0;
    let inode = Inode {
        kind: new.kind,
        permissions: if passes_group_on && new.kind == Kind::Folder { permissions | SETGID } else { permissions },
        uid: new.uid,
        gid: if passes_group_on { folder.gid } else { new.gid },
        links: 0,
        size: new.target.len() as u64,
        detail: if matches!(new.kind, Kind::CharDevice | Kind::BlockDevice) { new.device.into() } else { 0 },
        atime: now,
        mtime: now,
        ctime: now,
    };
    Ok((inode, xattrs))
}

impl Fs {
    /// Makes something new in a folder. With no name it is an orphan until it is linked.
    pub fn create(&self, folder: Node, name: Option<&[u8]>, new: &New<'_>) -> Result<Attr> {
        folder.changeable()?;
        if new.target.len() > MAX_TARGET_BYTES {
            return refuse(libc::ENAMETOOLONG);
        }
        let _gate = self.enter(Pace::Call)?;
        self.chunks.admit(NAME_BYTES + new.target.len() as u64)?;
        let mut edit = Edit::new(self);
        if name.map(|name| edit.find(folder, name)).transpose()?.flatten().is_some() {
            return refuse(libc::EEXIST);
        }
        let default_acl = xattrs::take(&mut xattrs::load(&mut edit.tree, folder)?, acl::DEFAULT);
        let (inode, xattrs) = inherit(new, &folder.folder(&mut edit.tree)?, default_acl, edit.now)?;
        let ino = edit.tree.new_inode_id()?;
        edit.inodes.insert(ino, inode);
        if let Some(name) = name {
            let key = edit.new_slot(folder.ino)?;
            edit.attach(key, Entry { name: name.to_vec(), ino, kind: new.kind })?;
        }
        let mut tree = edit.finish();
        if new.kind == Kind::Symlink {
            tree.put(Key::target(ino), Item::Target(new.target.to_vec()));
        }
        if !xattrs.is_empty() {
            xattrs::save(&mut tree, ino, xattrs);
        }
        self.attr_in(&mut tree, Node::live(ino))
    }

    pub fn link(&self, node: Node, folder: Node, name: &[u8]) -> Result<Attr> {
        folder.changeable()?;
        // A link from a snapshot fails as one from another filesystem does, so that programs fall back on copying.
        let ino = node.changeable().or(refuse(libc::EXDEV))?;
        let _gate = self.enter(Pace::Call)?;
        self.chunks.admit(NAME_BYTES)?;
        let mut edit = Edit::new(self);
        let Inode { kind, links, .. } = node.inode(&mut edit.tree)?;
        match edit.find(folder, name)? {
            Some(_) => return refuse(libc::EEXIST),
            None if kind == Kind::Folder => return refuse(libc::EPERM),
            None if links >= MAX_LINKS => return refuse(libc::EMLINK),
            None => {}
        }
        let key = edit.new_slot(folder.ino)?;
        edit.attach(key, Entry { name: name.to_vec(), ino, kind })?;
        let mut tree = edit.finish();
        if links == 0 {
            self.adopt(&mut tree, ino);
        }
        self.attr_in(&mut tree, node)
    }

    pub fn remove(&self, folder: Node, name: &[u8], how: Removal) -> Result<()> {
        let _gate = self.enter_to_free(Pace::Call)?;
        let mut edit = Edit::new(self);
        let (key, entry) = edit.find(folder, name)?.ok_or(Error::Refused(libc::ENOENT))?;
        edit.require_removable(&entry, how)?;
        edit.detach(key, &entry)?;
        edit.finish();
        Ok(())
    }

    pub fn rename(&self, (from, name): (Node, &[u8]), (to, new_name): (Node, &[u8]), how: Rename) -> Result<()> {
        let _gate = self.enter(Pace::Call)?;
        let admitted = self.admit_change();
        let mut edit = Edit::new(self);
        let source = edit.find(from, name)?;
        let target = edit.find(to, new_name)?;
        match admitted {
            // Replacing a file deletes it, which frees space, so that is allowed on a full disk.
            Err(Error::Full) if target.is_some() && how != Rename::Exchange => {}
            admitted => admitted?,
        }
        let (old_key, moved) = source.ok_or(Error::Refused(libc::ENOENT))?;
        match (&target, how) {
            (Some(_), Rename::NoReplace) => return refuse(libc::EEXIST),
            (None, Rename::Exchange) => return refuse(libc::ENOENT),
            (Some((_, same)), _) if same.ino == moved.ino => return Ok(()),
            _ => edit.require_outside(&moved, to.ino)?,
        }
        edit.detach(old_key, &moved)?;
        let new_key = match target {
            Some((key, other)) => {
                edit.detach(key, &other)?;
                if how == Rename::Exchange {
                    edit.require_outside(&other, from.ino)?;
                    edit.attach(old_key, Entry { name: name.to_vec(), ..other })?;
                } else {
                    edit.require_removable(
                        &other,
                        if moved.kind == Kind::Folder { Removal::Rmdir } else { Removal::Unlink },
                    )?;
                }
                key
            }
            None if from == to => old_key,
            None => edit.new_slot(to.ino)?,
        };
        edit.attach(new_key, Entry { name: new_name.to_vec(), ..moved })?;
        edit.finish();
        Ok(())
    }
}
