//! Where a store's bytes went. It reads running totals, and the lengths of files, but no data.
//!
//! Each saving is what one step took off the step before it, and the overheads are the rest of what
//! is on the disk. So logical - saved + overhead = stored, exactly.

use serde::{Deserialize, Serialize};

use super::acknowledge::Acknowledged;
use super::scrub::ScrubNote;
use super::{incompressible, lost, presence};
use crate::codes::parity;
use crate::error::{Doing, Result};
use crate::meta::{Health, Mark, Snapshot, Summary, Totals};
use crate::pack::identity::Feature;
use crate::pack::{ASIDE_FOLDER, Coverage, Depth, FileId, FileSet, PackStore, SegmentId, StoreId, parity_name};
use crate::replication;
use crate::store::{Keyless, Store};
use crate::volume::Mirror;
use crate::volume::local::PAGE_BYTES;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Stats {
    pub store_id: String,
    pub files: u64,
    pub logical_bytes: u128,
    pub stored_bytes: u64,
    pub saved: Saved,
    pub overhead: Overhead,
    pub repairs: u64,
    pub last_repair: Option<jiff::Timestamp>,
    pub lost_file_count: u64,
    /// Packs that files need, and that are gone or far too short.
    pub missing_packs: Vec<String>,
    /// Other files of the store that are missing, short, or known to be damaged.
    pub damaged_store_files: Vec<String>,
    /// Whether a scrub has left damage that loses no file.
    pub scrub_left_damage: bool,
    pub last_scrub: Option<jiff::Timestamp>,
    pub created: jiff::Timestamp,
    pub snapshot_count: usize,
    /// What new data may still take of the store's disk, and that disk's size.
    pub free_bytes: u64,
    pub disk_bytes: u64,
    /// Why recent changes are not saved.
    pub trouble: Option<String>,
    pub volumes: Option<replication::Report>,
    #[serde(default)]
    pub encryption: Encryption,
    #[serde(default)]
    pub spares: Coverage,
    #[serde(default)]
    pub mirrors: Vec<Mirror>,
    /// Roughly the stored data that did not shrink, as it arrived compressed or encrypted.
    #[serde(default)]
    pub incompressible_bytes: u64,
    #[serde(default)]
    pub newest_snapshot: Option<jiff::Timestamp>,
    /// Whether a person has seen to all the repairs so far.
    #[serde(default)]
    pub repairs_acknowledged: bool,
    /// The snapshot whose restore was cut short, and the one that undoes it.
    #[serde(default)]
    pub unfinished_restore: Option<[String; 2]>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Encryption {
    #[default]
    Off,
    /// `encrypt` has begun, and some files are still plain.
    Unfinished,
    On,
}

impl Encryption {
    pub fn of(store: &Store) -> Self {
        match &store.key_files {
            None => Self::Off,
            // The settings are not authenticated while the key file admits a plain journal.
            Some(key_files) if key_files.admits_plain(&store.files().listing()) => Self::Unfinished,
            Some(_) if store.meta().settings().is_all_sealed() => Self::On,
            Some(_) => Self::Unfinished,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Saved {
    pub holes: u128,
    pub duplicates: u64,
    pub deltas: u64,
    pub compression: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Overhead {
    pub parity: u64,
    pub metadata: u64,
    pub snapshots: u64,
    pub reclaimable: u64,
}

/// What the files of a store take on its disk.
#[derive(Clone, Copy, Debug, Default)]
struct Usage {
    packs: u64,
    parity: u64,
    rest: u64,
}

pub fn stats(store: &Store) -> Result<Stats> {
    // A failure shows as `trouble`, and the figures are then those of the last commit.
    if !store.fs.is_restoring() {
        drop(store.fs.commit());
    }
    let usage = usage(store)?;
    let space = store.meta().reserve().space()?;
    let Summary { totals, health, .. } = store.meta().summary();
    let snapshots = store.meta().snapshots();
    let Totals { logical_bytes, live_cost, past_cost, .. } = totals;
    // A step can also add bytes: slices keep whole chunks alive, and frames have tables. Cap each size at the one
    // before, so that no saving is negative.
    let mapped = logical_bytes.min(totals.mapped_bytes.into()) as u64;
    let unique = mapped.min(totals.unique_bytes);
    let payload = unique.min(totals.payload_bytes);
    let data = payload.min(live_cost);
    let overhead = Overhead {
        parity: usage.parity,
        metadata: usage.rest + live_cost - data,
        snapshots: past_cost,
        reclaimable: usage.packs.saturating_sub(live_cost + past_cost),
    };
    let Health { repairs, last_repair, last_scrub, created, damage_left_at, .. } = health;
    let volumes = store.replication.report()?;
    let absent = presence::absent(store)?;
    let keyless = store.key_files.as_ref().map(|_| ScrubNote::read(store.pack_store(), store.meta().store_id()));
    let keyless = keyless.unwrap_or_default();
    let last_scrub = last_scrub.map(|time| time.timestamp());
    let last_repair = last_repair.map(|time| time.timestamp()).max(keyless.last_repair);
    let is_closed = !store.is_writable() && !store.meta().is_unrecovered();
    let should_be_covered = is_closed && store.meta().settings().version.has(Feature::Spares);
    let is_keyless_later = keyless.last_scrub.is_some_and(|time| keyless.is_keyless && Some(time) > last_scrub);
    Ok(Stats {
        store_id: store.meta().store_id().to_string(),
        files: totals.files,
        logical_bytes,
        stored_bytes: data + overhead.parity + overhead.metadata + overhead.snapshots + overhead.reclaimable,
        saved: Saved {
            holes: logical_bytes - u128::from(mapped),
            duplicates: mapped - unique,
            deltas: unique - payload,
            compression: payload - data,
        },
        overhead,
        repairs,
        last_repair,
        lost_file_count: lost::marked(store.meta(), Mark::LostFile)?.len() as u64,
        missing_packs: absent.packs,
        damaged_store_files: absent.others,
        scrub_left_damage: damage_left_at.is_some() || (is_keyless_later && keyless.has_left_damage),
        last_scrub: if is_keyless_later { keyless.last_scrub } else { last_scrub },
        created: created.timestamp(),
        snapshot_count: snapshots.len(),
        free_bytes: space.free,
        disk_bytes: space.total,
        trouble: trouble(store),
        volumes,
        encryption: Encryption::of(store),
        spares: explained(store.files().coverage(store.spare_every())?, should_be_covered),
        mirrors: store.control.identity().places.mirrors,
        incompressible_bytes: incompressible::bytes(store.meta())?.min(data + past_cost),
        newest_snapshot: Snapshot::newest(snapshots.values()).map(|snapshot| snapshot.created.timestamp()),
        repairs_acknowledged: Acknowledged::read(store.pack_store(), store.meta().store_id())
            .covers(repairs, last_repair),
        unfinished_restore: unfinished_restore(store),
    })
}

/// Ends the warning about the repairs that `stats` tell of, and returns them as they are then.
pub fn acknowledge(pack_store: &PackStore, store: StoreId, stats: Stats) -> Result<Stats> {
    Acknowledged::extend(pack_store, store, stats.repairs, stats.last_repair)?;
    Ok(Stats { repairs_acknowledged: true, ..stats })
}

/// The snapshot whose restore was cut short, and the one that undoes it.
pub fn unfinished_restore(store: &Store) -> Option<[String; 2]> {
    store.fs.unfinished_restore().filter(|_| !store.fs.is_restoring()).map(|(_, names)| names)
}

/// What `health` can know of an encrypted store without its key. The counts and sizes are left at zero.
pub fn without_key(store: &Keyless) -> Result<Stats> {
    let outline = store.outline(Depth::DryScrub)?;
    if outline.as_ref().is_none_or(|outline| outline.is_cut_short) {
        store.pack_store.findings.note_damage(SegmentId::FOLDER);
    }
    let listing = outline.unwrap_or_default().listing;
    let absent = presence::absent_without_key(store, &listing)?;
    let ScrubNote { last_scrub, last_repair, has_left_damage, .. } = ScrubNote::read(&store.pack_store, store.id);
    let oldest_slot = store.key_files.current().and_then(|file| file.slots.iter().map(|slot| slot.created).min());
    let space = store.reserve.space()?;
    let spares = FileSet::new(&store.pack_store, listing.clone()).coverage(store.pack_store.spares_every()?)?;
    Ok(Stats {
        store_id: store.id.to_string(),
        last_repair,
        repairs_acknowledged: Acknowledged::read(&store.pack_store, store.id).covers(0, last_repair),
        missing_packs: absent.packs,
        damaged_store_files: absent.others,
        scrub_left_damage: has_left_damage,
        last_scrub,
        created: oldest_slot
            .and_then(|time| jiff::Timestamp::from_second(time).ok())
            .unwrap_or_else(jiff::Timestamp::now),
        free_bytes: space.free,
        disk_bytes: space.total,
        volumes: replication::Report::of(&store.pack_store, None)?,
        encryption: if store.key_files.admits_plain(&listing) { Encryption::Unfinished } else { Encryption::On },
        spares: explained(spares, !store.was_left_open()?),
        mirrors: store.control.identity().places.mirrors,
        ..Stats::default()
    })
}

/// A writer knows why a spare is lacking. Of a store that was closed in good order, a reader knows only that it is.
fn explained(spares: Coverage, should_be_covered: bool) -> Coverage {
    let unknown = || should_be_covered.then(|| "see that the disk has room, and run `mendfs reclaim`".to_owned());
    let is_lacking = spares.every.is_some() && spares.covered_bytes < spares.total_bytes;
    Coverage { trouble: spares.trouble.or_else(unknown).filter(|_| is_lacking), ..spares }
}

fn trouble(store: &Store) -> Option<String> {
    let has_turned = store.is_writable() && !store.pack_store().disk().is_writable();
    (store.fs.trouble())
        .or_else(|| store.meta().require_latest().err().map(|why| why.to_string()))
        .or_else(|| has_turned.then(|| "the store's disk has turned read-only; see `dmesg`".to_owned()))
}

pub(super) fn stored_bytes(store: &Store) -> Result<u64> {
    usage(store).map(|usage| usage.packs + usage.parity + usage.rest)
}

fn usage(store: &Store) -> Result<Usage> {
    let disk = store.pack_store().disk().as_ref();
    let mut packs = Vec::from_iter(store.files().listing().packs);
    let mut usage = Usage { rest: disk.used(""), ..Usage::default() };
    // Measure the newest pack on the disk, as it may be ahead of its parity or of the journal. The sizes of the others
    // follow from the listing.
    if let Some((newest, _)) = packs.pop_if(|(newest, _)| store.pack_store().is_local(&newest.name())) {
        (usage.packs, usage.parity) = (disk.used(&newest.name()), disk.used(&parity_name(&newest.name())));
    }
    for (_, info) in packs {
        usage.packs += info.len;
        usage.parity += parity::encoded_len(info.len as usize, info.parity).next_multiple_of(PAGE_BYTES) as u64;
    }
    for folder in ["", SegmentId::FOLDER, ASIDE_FOLDER] {
        let names = disk.list(folder).doing("list", folder)?;
        usage.rest +=
            names.iter().map(|name| disk.used(format!("{folder}/{name}").trim_start_matches('/'))).sum::<u64>();
    }
    let elsewhere = store.pack_store().bytes_elsewhere();
    usage.rest += elsewhere.metadata;
    usage.parity += elsewhere.erasure_coding + store.pack_store().spares_bytes()?;
    Ok(usage)
}
