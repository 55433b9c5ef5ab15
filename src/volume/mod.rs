//! All storage I/O, behind two seams: the local disk, and volumes of whole objects.

mod address;
#[cfg(test)]
mod contract;
mod error;
mod folder;
pub mod local;
mod object;
mod reach;
pub mod s3;
pub mod stripe;
#[cfg(any(test, feature = "lab"))]
#[cfg_attr(not(test), expect(dead_code, reason = "only the tests inject its faults"))]
pub mod twin;

pub use address::Address;
pub use error::VolumeError;
pub use object::{Object, Volume};
pub use reach::{Reach, Scheme, Variables};
pub use stripe::Stripe;
