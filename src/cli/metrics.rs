//! `mendfs stats --prometheus`: the text format of Prometheus. No metric or label names a file or a snapshot.

use std::path::Path;

use jiff::Timestamp;

use crate::upkeep::health;
use crate::upkeep::stats::{Encryption, Overhead, Saved, Stats};
use crate::volume::Address;
use crate::volume::stripe::State;

/// The metrics so far, each with the label of their store.
struct Metrics {
    store: String,
    text: String,
}

fn label(name: &str, value: &str) -> String {
    format!("{name}=\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
}

/// 0 for never, which makes an alert on the age go off.
fn seconds(time: Option<Timestamp>) -> u128 {
    time.map_or(0, |time| time.as_second().try_into().unwrap_or(0))
}

impl Metrics {
    /// A metric with a value for each value of the label `by`. One whose name ends in `_total` is a counter.
    fn family(&mut self, name: &str, help: &str, by: &str, samples: impl IntoIterator<Item = (impl AsRef<str>, u128)>) {
        let line = |(of, value): (String, u128)| format!("mendfs_{name}{{{}{of}}} {value}\n", self.store);
        let labelled = |of: &str| if by.is_empty() { String::new() } else { format!(",{}", label(by, of)) };
        let lines: String = samples.into_iter().map(|(of, value)| line((labelled(of.as_ref()), value))).collect();
        if !lines.is_empty() {
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            self.text += &format!("# HELP mendfs_{name} {help}\n# TYPE mendfs_{name} {kind}\n{lines}");
        }
    }

    fn one(&mut self, name: &str, help: &str, value: impl Into<u128>) {
        self.family(name, help, "", [("", value.into())]);
    }
}

pub fn text(stats: &Stats, store: &Path) -> String {
    let mut all = Metrics { store: label("store", &store.to_string_lossy()), text: String::new() };
    let level = health::assess(stats, Timestamp::now()).0 as u8;
    all.one("health_status", "The exit code of mendfs health: 0 well, 1 needs a look, 2 critical.", level);
    all.one("files", "Regular files in the live tree.", stats.files);
    all.one("logical_bytes", "The sum of the sizes of those files.", stats.logical_bytes);
    all.one("stored_bytes", "What the whole store takes.", stats.stored_bytes);
    let Saved { holes, duplicates, deltas, compression } = stats.saved;
    let saved = [
        ("holes", holes),
        ("duplicates", duplicates.into()),
        ("deltas", deltas.into()),
        ("compression", compression.into()),
    ];
    all.family("saved_bytes", "What each method saves.", "method", saved);
    let Overhead { parity, metadata, snapshots, reclaimable } = stats.overhead;
    let overhead = [("parity", parity), ("metadata", metadata), ("snapshots", snapshots), ("reclaimable", reclaimable)];
    all.family(
        "overhead_bytes",
        "What each overhead costs.",
        "kind",
        overhead.map(|(kind, count)| (kind, count.into())),
    );
    all.one("incompressible_bytes", "Roughly the data that did not shrink.", stats.incompressible_bytes);
    all.one("free_bytes", "What new data may still take.", stats.free_bytes);
    all.one("disk_bytes", "The size of the disk of the store.", stats.disk_bytes);
    all.one("snapshots", "Snapshots.", stats.snapshot_count as u64);
    all.one(
        "newest_snapshot_timestamp_seconds",
        "The date of the newest snapshot, or 0.",
        seconds(stats.newest_snapshot),
    );
    all.one("last_scrub_timestamp_seconds", "When a scrub last completed, or 0.", seconds(stats.last_scrub));
    all.one("last_repair_timestamp_seconds", "When damage was last repaired, or 0.", seconds(stats.last_repair));
    all.one("repairs_total", "Repairs since the store was made.", stats.repairs);
    all.one("lost_files", "Files that are known to be lost, live or in a snapshot.", stats.lost_file_count);
    all.one("missing_packs", "Packs that files need, and that are gone.", stats.missing_packs.len() as u64);
    all.one("damaged_store_files", "Other damaged files of the store.", stats.damaged_store_files.len() as u64);
    all.one("encrypted", "1 if all of the store is encrypted.", stats.encryption == Encryption::On);
    all.one("spare_covered_bytes", "The packs and journal that a spare can bring back.", stats.spares.covered_bytes);
    let mirrors = stats.mirrors.iter().map(|mirror| (Address::list(&mirror.volumes), seconds(mirror.updated)));
    all.family("mirror_timestamp_seconds", "The instant that a mirror holds, or 0.", "mirror", mirrors);
    if let Some(report) = &stats.volumes {
        let online = report.volumes.iter().map(|it| (it.status.name(), (it.status.state == State::Online).into()));
        all.family("volume_online", "1 if the volume is online.", "volume", online);
        let free = report.volumes.iter().filter_map(|it| Some((it.status.name(), it.free_bytes?.into())));
        all.family("volume_free_bytes", "The free space of the disk of the volume.", "volume", free);
        all.one("volumes_tolerated", "How many volumes may be lost.", report.description.tolerate as u64);
        all.one("lagging_files", "Files of the store that a volume lacks.", report.lagging_files as u64);
        all.one("unsent_bytes", "What has not reached the volumes yet.", report.unsent_bytes);
    }
    all.text
}
