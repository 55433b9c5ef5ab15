//! Volumes that may not make a whole stripe: which sets they belong to, and erasing one of those.

use std::sync::Arc;

use super::label::{COPIES, Label};
use super::list::LISTING_BYTES;
use super::member::{Connected, Member, Timing, run_all};
use super::members::read_labels;
use super::version::Version;
use crate::volume::{Address, Volume, VolumeError};

fn members(volumes: &[Connected]) -> Vec<Arc<Member>> {
    volumes.iter().map(|connected| Member::new(connected.clone(), None)).collect()
}

/// The label of each volume that has one and answers in time.
pub fn labels(volumes: &[Connected], timing: &Timing) -> Vec<Option<Label>> {
    read_labels(&members(volumes), 0, timing).into_iter().map(Result::ok).collect()
}

/// Deletes all that `set` has on each of `volumes`, and returns those on which some of it may be left.
pub fn erase(volumes: &[Connected], set: [u8; 16], timing: &Timing) -> Vec<Address> {
    let job = |member: Arc<Member>| (Arc::clone(&member), move || erase_from(&*member.volume, set));
    let outcomes = run_all(members(volumes).into_iter().map(job).collect(), 0, LISTING_BYTES, timing);
    volumes.iter().zip(outcomes).filter(|(_, outcome)| outcome.is_err()).map(|(it, _)| it.0.clone()).collect()
}

/// A store's files lie one folder deep. Anything deeper is the other slot's, or a store's whose volume lies in this
/// one.
pub fn is_in_own_folder(name: &str) -> bool {
    name.matches('/').count() == 1
}

/// The label goes last, as it is the proof that the rest may. What mendfs has not written stays.
pub fn erase_from(volume: &dyn Volume, set: [u8; 16]) -> Result<(), VolumeError> {
    if Label::read(volume)?.is_none_or(|label| label.set != set) {
        return Ok(());
    }
    let is_ours = |name: &str| {
        is_in_own_folder(name) && (Version::parse(name).is_some() || name.starts_with(super::lease::PREFIX))
    };
    volume.list("")?.iter().filter(|object| is_ours(&object.name)).try_for_each(|it| volume.delete(&it.name))?;
    // Once before the label goes, as nothing brings a later run back here after that.
    volume.clear_up("");
    COPIES.iter().try_for_each(|name| volume.delete(name))?;
    volume.clear_up("");
    Ok(())
}
