//! Finds the files of a mirror that have to be sent again, and mends those that its own volumes can.

use std::ops::ControlFlow;

use super::protocol::PinnedFiles;
use crate::error::Result;
use crate::pack::{Remote, parity_name};
use crate::progress::{Progress, Watch};
use crate::volume::stripe::{self, Checked, State};
use crate::volume::{Connector, Expect, Stripe};

/// Rebuilds in place each volume that has been emptied or swapped for a new disk. One for which that fails stays left
/// out.
pub(super) fn refill_blank_volumes(mirror: &Stripe, connector: &Connector, watch: Watch<'_>) {
    let blank = mirror.status().into_iter().filter(|it| matches!(it.state, State::Missing | State::Rebuilding));
    for address in blank.filter_map(|volume| volume.address) {
        let mut report = |stripe::Progress { done, total }| {
            let goes_on =
                watch(Progress { done, total }).is_ok() && (!mirror.is_renewal_due() || mirror.renew().is_ok());
            if goes_on { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        let refilled = (connector.require_mounted(&address, Expect::KnownAndListed))
            .and_then(|()| mirror.replace(&address, connector.place(&address), &mut report));
        match refilled {
            Ok(_) => log::warn!("rebuilt the mirror's volume {address}"),
            Err(error) => log::warn!("cannot rebuild the mirror's volume {address}: {error}"),
        }
    }
}

/// Checks the files that stay in the mirror: all of them, or those that a listing shows to be short. Returns how many
/// were damaged or missing.
pub(super) fn check(pinned: &PinnedFiles<'_>, mirror: &Remote, reads_all: bool, watch: Watch<'_>) -> Result<u64> {
    let names = pinned.uploads.iter().flat_map(|upload| [upload.name.clone(), parity_name(&upload.name)]);
    let missing = names.clone().filter(|name| mirror.names(name) && mirror.whole(name).is_none()).count();
    let names = names.chain(mirror.key_names()).filter(|name| reads_all || mirror.cut_to(name).is_some());
    let files = Vec::from_iter(names.filter_map(|name| Some((mirror.whole(&name)?.0, name))));
    let mut progress = Progress { done: 0, total: files.iter().map(|(len, _)| len).sum() };
    let mut damaged = missing as u64;
    if reads_all {
        damaged += u64::from(!mirror.stripe.check_labels(true).bad.is_empty());
    }
    for (len, name) in files {
        watch(progress)?;
        mirror.keep_lease()?;
        if let Some((Checked { beyond_repair: false, bad, missing, .. }, _)) = mirror.check(&name, true)? {
            damaged += u64::from(!bad.is_empty() || !missing.is_empty());
        } else {
            log::warn!("{name} is damaged in the mirror");
            mirror.distrust(&name);
            damaged += 1;
        }
        progress.done += len;
    }
    Ok(damaged)
}
