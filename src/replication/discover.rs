//! Finds the set that counts among volumes which may hold two, as they do while a store's volumes are being changed.

use std::collections::BTreeMap;

use crate::error::{Error, Result};
use crate::pack::{FileId, Link, Remote, SegmentId};
use crate::volume::stripe::label::Label;
use crate::volume::{Address, Connector, Slot, Stripe, VolumeError, VolumeSet};

/// The set to attach to, and where the one before it is if that still has files.
pub struct Discovered {
    pub stripe: Stripe,
    pub set: VolumeSet,
    pub former: Option<VolumeSet>,
}

struct Candidate {
    stripe: Stripe,
    slot: Slot,
    manifest_number: Option<u64>,
    link: Option<Link>,
}

impl Candidate {
    fn open(volumes: &[Address], slot: Slot, connector: &Connector) -> Result<Self> {
        let stripe = connector.in_slot(slot).open(volumes, None)?;
        let (manifest_number, link) = Remote::peek(&stripe)?;
        Ok(Self { stripe, slot, manifest_number, link })
    }

    /// Whether it counts whatever else the volumes hold. One with no manifest may be the start of a change.
    fn is_settled(&self) -> bool {
        self.stripe.absent().is_empty() && self.manifest_number.is_some() && self.link.is_none()
    }

    fn is_prepared(&self) -> bool {
        matches!(self.link, Some(Link::Prepared(_)))
    }
}

pub fn discover(given: &[Address], connector: &Connector) -> Result<Discovered> {
    let first = Candidate::open(given, Slot::First, connector);
    let is_settled = first.as_ref().is_ok_and(Candidate::is_settled);
    let mut chosen = if is_settled { first? } else { choose(given, connector)?.map_or(first, Ok)? };
    match &chosen.link {
        Some(Link::Successor(next)) => chosen = Candidate::open(&connector.locate(next, given), next.slot, connector)?,
        Some(Link::Prepared(former)) => {
            return Err(Error::NoStore(format!(
                "the store has not moved to these volumes yet; attach the earlier ones: {}",
                Address::list(&former.addresses)
            )));
        }
        _ => {}
    }
    let Candidate { stripe, slot, link, .. } = chosen;
    let former = link.and_then(Link::into_former).map(|it| VolumeSet { addresses: connector.locate(&it, given), ..it });
    Ok(Discovered { set: stripe.as_set(slot), stripe, former })
}

/// The set with the newest manifest. `None` if the volumes show no sign of a change.
fn choose(given: &[Address], connector: &Connector) -> Result<Option<Candidate>> {
    let mut sets: BTreeMap<(Slot, [u8; 16]), (Label, Vec<Address>)> = BTreeMap::new();
    for slot in [Slot::First, Slot::Second] {
        for (address, label) in given.iter().zip(connector.in_slot(slot).labels(given)) {
            let Some(label) = label else { continue };
            sets.entry((slot, label.set)).or_insert((label, Vec::new())).1.push(address.clone());
        }
    }
    // More volumes than one set has may be those of a change that had only just begun, or that has ended.
    match Vec::from_iter(&sets)[..] {
        [] => return Ok(None),
        [((slot, _), (label, _))] if given.len() <= label.layout.volumes => {
            return (*slot == Slot::Second).then(|| Candidate::open(given, *slot, connector)).transpose();
        }
        _ => {}
    }
    // A volume with no label may be one of the set's that is away.
    let blank = Vec::from_iter(given.iter().filter(|it| !sets.values().any(|(_, members)| members.contains(it))));
    let mut candidates = Vec::new();
    let mut failure = None;
    for (&(slot, _), (label, members)) in &sets {
        let volumes =
            members.iter().chain(blank.iter().copied().take(label.layout.volumes.saturating_sub(members.len())));
        match Candidate::open(&Vec::from_iter(volumes.cloned()), slot, connector) {
            Ok(candidate) => candidates.push(candidate),
            Err(error) => failure = Some(error),
        }
    }
    let mut linked = Vec::from_iter(candidates.iter().filter_map(|it| Some(it.link.as_ref()?.set().id())));
    candidates.sort_by_key(|it| (!it.is_prepared(), it.manifest_number));
    let Some(best) = candidates.pop() else {
        return failure.filter(|_| sets.keys().any(|(slot, _)| *slot == Slot::Second)).map_or(Ok(None), Err);
    };
    // Each of the other sets must be explained by a manifest, lie on volumes of this one, or be a beginning with no
    // files.
    linked.push(best.stripe.set_id());
    let own = best.stripe.addresses();
    for ((slot, set), (label, members)) in &sets {
        let is_empty = |address: &Address| {
            connector.in_slot(*slot).connect(address).list(SegmentId::FOLDER).is_ok_and(|all| all.is_empty())
        };
        let is_explained =
            || linked.contains(set) || members.iter().any(|it| own.contains(it)) || members.iter().all(is_empty);
        if label.store != best.stripe.store_id() || !is_explained() {
            return Err(VolumeError::Foreign(members[0].to_string()).into());
        }
    }
    // The set before it knows all of its volumes, also those that were not given.
    let names_best =
        |it: &Candidate| matches!(&it.link, Some(Link::Successor(next)) if next.id() == best.stripe.set_id());
    if let Some(earlier) = candidates.into_iter().find(names_best) {
        return Ok(Some(earlier));
    }
    blank.iter().filter(|it| !own.contains(it)).for_each(|it| log::warn!("{it} has no label, and is left out"));
    Ok(Some(best))
}
