//! Extended attributes. All those of an inode are one item.

use super::Fs;
use super::acl::{self, Acl};
use super::node::{self, MAX_NAME_BYTES, Node};
use super::privileges::{Privileges, SETGID};
use super::throttle::Pace;
use crate::error::{Error, Result};
use crate::meta::{Inode, InodeId, Item, Key, Time, Tree, Xattrs};

/// The most that Linux passes as one value, or as the list of names.
const MAX_VALUE_BYTES: usize = 64 << 10;
const MAX_BYTES_PER_INODE: usize = 128 << 10;

const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    Any,
    MustExist,
    MustBeNew,
}

pub(super) fn load(tree: &mut Tree<'_>, node: Node) -> Result<Xattrs> {
    match tree.get(node.view, Key::xattrs(node.ino))? {
        Some(Item::Xattrs(xattrs)) => Ok(xattrs),
        _ => Ok(Xattrs::new()),
    }
}

pub(super) fn save(tree: &mut Tree<'_>, ino: InodeId, xattrs: Xattrs) {
    if xattrs.is_empty() { tree.remove(Key::xattrs(ino)) } else { tree.put(Key::xattrs(ino), Item::Xattrs(xattrs)) }
}

pub(super) fn take(xattrs: &mut Xattrs, name: &[u8]) -> Option<Vec<u8>> {
    xattrs.iter().position(|(known, _)| known == name).map(|at| xattrs.remove(at).1)
}

fn check_name(name: &[u8]) -> Result<()> {
    match NAMESPACES.iter().find_map(|namespace| name.strip_prefix(*namespace)) {
        _ if name.len() > MAX_NAME_BYTES => Err(Error::Refused(libc::ERANGE)),
        Some([]) => Err(Error::Refused(libc::EINVAL)),
        None if name != acl::ACCESS && name != acl::DEFAULT => Err(Error::Refused(libc::EOPNOTSUPP)),
        _ => Ok(()),
    }
}

impl Fs {
    /// Sorted by name.
    pub fn xattrs(&self, node: Node) -> Result<Xattrs> {
        if node == Node::SNAPSHOTS { Ok(Xattrs::new()) } else { load(&mut self.meta.lock_tree(), node) }
    }

    pub fn xattr(&self, node: Node, name: &[u8]) -> Result<Vec<u8>> {
        check_name(name)?;
        take(&mut self.xattrs(node)?, name).ok_or(Error::Refused(libc::ENODATA))
    }

    /// Sets an attribute, or with no value removes it. An access list that is set with
    /// [`Privileges::DropAll`] clears the setgid bit, as `chmod` by an outsider to the group does.
    pub fn set_xattr(
        &self,
        node: Node,
        name: &[u8],
        value: Option<&[u8]>,
        presence: Presence,
        privileges: Privileges,
    ) -> Result<()> {
        let ino = node.changeable()?;
        check_name(name)?;
        let _gate = self.enter(Pace::Call)?;
        let mut tree = self.meta.lock_tree();
        let mut inode = node.inode(&mut tree)?;
        let mut xattrs = load(&mut tree, node)?;
        let is_acl = name == acl::ACCESS || name == acl::DEFAULT;
        match (take(&mut xattrs, name), presence) {
            (Some(_), Presence::MustBeNew) => return Err(Error::Refused(libc::EEXIST)),
            (None, Presence::MustExist) if !is_acl => return Err(Error::Refused(libc::ENODATA)),
            (None, _) if value.is_none() => return Ok(()),
            _ => {}
        }
        let mut value = value.map(<[u8]>::to_vec);
        if let Some(list) =
            value.as_deref().filter(|_| is_acl).map(Acl::parse).transpose()?.filter(|_| name == acl::ACCESS)
        {
            let cleared = if privileges == Privileges::DropAll { SETGID | 0o777 } else { 0o777 };
            (inode.permissions, value) = (inode.permissions & !cleared | list.mode(), list.to_bytes());
        }
        if let Some(value) = value {
            if value.len() > MAX_VALUE_BYTES {
                return Err(Error::Refused(libc::E2BIG));
            }
            xattrs.push((name.to_vec(), value));
            xattrs.sort();
            let name_bytes: usize = xattrs.iter().map(|(name, _)| name.len() + 1).sum();
            let bytes = name_bytes + xattrs.iter().map(|(_, value)| value.len()).sum::<usize>();
            if name_bytes > MAX_VALUE_BYTES || bytes > MAX_BYTES_PER_INODE {
                return Err(Error::Refused(libc::ENOSPC));
            }
            self.meta.reserve().admit(bytes as u64)?;
        } else {
            self.admit_change()?;
        }
        save(&mut tree, ino, xattrs);
        node::save(&mut tree, ino, Inode { ctime: Time::now(), ..inode });
        Ok(())
    }
}
