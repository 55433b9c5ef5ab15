//! POSIX access control lists, in the form that Linux passes them as extended attributes.
//!
//! The kernel enforces them. We keep the mode and the list in step, and pass on a folder's default.

use crate::error::{Error, Result};

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u8 = 0x01;
const GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

/// Each entry is a tag of 16 bits, rights of 16 and an id of 32.
#[derive(Clone, Debug)]
pub struct Acl {
    entries: Vec<[u8; 8]>,
    /// The entries that stand for the three classes of the mode, from "other" to "owner".
    classes: [usize; 3],
}

impl Acl {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let parsed = || -> Option<Self> {
            let (entries, []) = bytes.strip_prefix(&VERSION)?.as_chunks() else { return None };
            let find = |tag: u8| entries.iter().position(|entry| entry[0] == tag);
            Some(Self { entries: entries.to_vec(), classes: [find(OTHER)?, find(MASK).or(find(GROUP))?, find(OWNER)?] })
        };
        parsed().ok_or(Error::Refused(libc::EINVAL))
    }

    /// The low nine bits of the mode that goes with it.
    pub fn mode(&self) -> u16 {
        self.classes.iter().rev().fold(0, |mode, &class| mode << 3 | u16::from(self.entries[class][2] & 7))
    }

    pub fn with_mode(mut self, mode: u16) -> Self {
        for (at, class) in self.classes.into_iter().enumerate() {
            self.entries[class][2] = (mode >> (3 * at)) as u8 & 7;
        }
        self
    }

    /// The list as an attribute's value, or `None` if it says no more than the mode does.
    pub fn to_bytes(&self) -> Option<Vec<u8>> {
        (self.entries.len() > self.classes.len()).then(|| [&VERSION[..], self.entries.as_flattened()].concat())
    }
}
