//! Modes, owners and times. The kernel has checked that the caller may change them.

use super::acl::{self, Acl};
use super::node::{self, Attr, Node};
use super::privileges::{Privileges, drop_privileges};
use super::throttle::Pace;
use super::{Fs, snapshots, xattrs};
use crate::error::{Error, Result};
use crate::meta::{Inode, InodeId, Item, Key, Kind, Time, Tree};

const CAPABILITY: &[u8] = b"security.capability";

/// What is `None` stays as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct AttrChange {
    pub permissions: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub atime: Option<Time>,
    pub mtime: Option<Time>,
}

/// Does what any change to a file's bytes entails: drops its privileges and updates its times. The caller saves
/// `inode`.
pub(super) fn note_new_contents(
    tree: &mut Tree<'_>,
    ino: InodeId,
    inode: &mut Inode,
    privileges: Privileges,
) -> Result<()> {
    let mut xattrs = xattrs::load(tree, Node::live(ino))?;
    if xattrs::take(&mut xattrs, CAPABILITY).is_some() {
        xattrs::save(tree, ino, xattrs);
    }
    drop_privileges(inode, privileges);
    inode.mtime = Time::now();
    inode.ctime = inode.mtime;
    Ok(())
}

impl Fs {
    pub fn attr(&self, node: Node) -> Result<Attr> {
        self.attr_in(&mut self.meta.lock_tree(), node)
    }

    pub(super) fn attr_in(&self, tree: &mut Tree<'_>, node: Node) -> Result<Attr> {
        let inode = match node {
            Node::SNAPSHOTS => snapshots::folder(tree)?,
            Node { ino: InodeId::LATEST, .. } => snapshots::link(tree, node)?,
            _ => node.inode(tree)?,
        };
        let unsaved = || self.unsaved.get(node).map_or(0, |file| file.bytes() as u64);
        let used_bytes =
            if inode.kind == Kind::File { inode.size.min(inode.detail.saturating_add(unsaved())) } else { 0 };
        Ok(Attr { node, inode, used_bytes })
    }

    pub fn set_attr(&self, node: Node, change: AttrChange, privileges: Privileges) -> Result<Attr> {
        node.changeable()?;
        let _gate = self.enter(Pace::Call)?;
        // On a full disk, still let a folder gain its owner's permissions: they may be needed to delete what is in it.
        let opens_folder = |inode: Inode| {
            inode.kind == Kind::Folder && change.permissions.is_some_and(|new| new & !inode.permissions & 0o700 != 0)
        };
        match self.admit_change() {
            Err(Error::Full) if opens_folder(self.attr(node)?.inode) => {}
            admitted => admitted?,
        }
        self.apply_attr(node, change, privileges)
    }

    /// Truncates a file and sets its times, as the kernel asks for both at once. Shrinking works on a full disk.
    pub fn resize(&self, node: Node, size: u64, change: AttrChange, privileges: Privileges) -> Result<Attr> {
        self.truncate(node, size, privileges)?;
        let _gate = self.enter(Pace::Call)?;
        self.apply_attr(node, change, privileges)
    }

    fn apply_attr(&self, node: Node, change: AttrChange, privileges: Privileges) -> Result<Attr> {
        let ino = node.changeable()?;
        let mut tree = self.meta.lock_tree();
        let mut inode = node.inode(&mut tree)?;
        let old_xattrs = xattrs::load(&mut tree, node)?;
        let mut xattrs = old_xattrs.clone();
        drop_privileges(&mut inode, privileges);
        if inode.kind != Kind::Folder && change.uid.or(change.gid).is_some() {
            xattrs::take(&mut xattrs, CAPABILITY);
        }
        if let Some(mode) = change.permissions
            && let Some((_, list)) = xattrs.iter_mut().find(|(name, _)| name == acl::ACCESS)
        {
            *list = Acl::parse(list)?.with_mode(mode).to_bytes().unwrap_or_default();
        }
        if xattrs != old_xattrs {
            xattrs::save(&mut tree, ino, xattrs);
        }
        let changed = Inode {
            permissions: change.permissions.unwrap_or(inode.permissions) & 0o7777,
            uid: change.uid.unwrap_or(inode.uid),
            gid: change.gid.unwrap_or(inode.gid),
            atime: change.atime.unwrap_or(inode.atime),
            mtime: change.mtime.unwrap_or(inode.mtime),
            ctime: Time::now(),
            ..inode
        };
        node::save(&mut tree, ino, changed);
        self.attr_in(&mut tree, node)
    }

    pub fn read_link(&self, node: Node) -> Result<Vec<u8>> {
        if node.ino == InodeId::LATEST {
            return Ok(snapshots::of(&self.meta.lock_tree(), node)?.name.into_bytes());
        }
        match self.meta.lock_tree().get(node.view, Key::target(node.ino))? {
            Some(Item::Target(target)) => Ok(target),
            _ => Err(Error::Refused(libc::EINVAL)),
        }
    }
}
