//! The setuid and setgid bits, and when a change takes them away.

use crate::meta::{Inode, Kind};

pub const SETUID: u16 = 0o4000;
pub const SETGID: u16 = 0o2000;
const GROUP_EXECUTE: u16 = 0o010;

/// Whether a change takes a file's setuid and setgid bits away, as one by an ordinary user does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Privileges {
    Keep,
    Drop,
    /// For a caller outside the file's group: setgid goes even where it grants nothing.
    DropAll,
}

pub(super) fn drop_privileges(inode: &mut Inode, privileges: Privileges) {
    inode.permissions &= !match privileges {
        _ if inode.kind == Kind::Folder => 0,
        Privileges::Keep => 0,
        Privileges::Drop if inode.permissions & GROUP_EXECUTE == 0 => SETUID,
        Privileges::Drop | Privileges::DropAll => SETUID | SETGID,
    };
}
