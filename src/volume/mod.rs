//! All storage I/O, behind two seams: the local disk, and volumes of whole objects.

mod address;
pub mod capacity;
mod connector;
#[cfg(test)]
mod contract;
mod error;
#[cfg(any(test, feature = "lab"))]
#[cfg_attr(not(test), expect(dead_code, reason = "only the tests inject its faults"))]
pub mod fake;
mod folder;
pub mod local;
mod mounts;
mod object;
pub mod ownership;
mod places;
pub mod s3;
mod server;
mod slot;
pub mod stripe;
mod variables;

pub use address::Address;
pub use connector::{Caller, Connector, Scheme};
pub use error::VolumeError;
pub use mounts::{follow_links, unescape};
pub use object::{Object, Site, Volume};
pub use places::{Expect, Mirror, Places, missing_mount_point};
pub use slot::{SECOND_PREFIX, Slot, VolumeSet};
pub use stripe::Stripe;
pub use variables::Variables;
