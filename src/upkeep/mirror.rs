//! Mirrors a store that may have lost a pack. The mirror is first searched for what the store lacks, as its older packs
//! are about to go.

use super::{Watch, scrub};
use crate::error::Result;
use crate::replication::{IfLost, MirrorPlan, Mirrored, Sources};
use crate::store::Store;
use crate::volume::Connector;

pub fn run(store: &Store, plan: &MirrorPlan, connector: &Connector, watch: Watch<'_>) -> Result<Mirrored> {
    let if_lost = if store.is_writable() { IfLost::Stop } else { IfLost::Publish };
    let first = store.replication.mirror(plan, if_lost, connector, watch)?;
    if first.lost_packs.is_empty() || if_lost == IfLost::Publish {
        return Ok(first);
    }
    let from = plan.connector(connector);
    let mirror = Sources::new(store.pack_store(), store.meta().store_id(), &plan.scheme.volumes, &from)?;
    scrub::mend_packs(store, &first.lost_packs, mirror, watch)?;
    let plan = MirrorPlan { verifies: false, ..plan.clone() };
    let second = store.replication.mirror(&plan, IfLost::Publish, connector, watch)?;
    Ok(Mirrored {
        sent_bytes: first.sent_bytes + second.sent_bytes,
        mended_files: first.mended_files + second.mended_files,
        ..second
    })
}
