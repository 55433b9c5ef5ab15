//! What a scrub has found, as an exit code and as text.

use std::collections::BTreeMap;
use std::path::Path;

use super::listing::Listing;
use super::output::{Colour, escaped, paint, quoted};
use super::units;
use crate::daemon::List;
use crate::fs::SNAPSHOTS_NAME;
use crate::upkeep::scrub::Report;

const REPAIRED: u8 = 1;
const DAMAGE_REMAINS: u8 = 4;

/// Copies the paths that it reads. Those in snapshots cannot be written to, but any good copy of their data heals them.
const RSYNC: &str = "rsync -aI --from0 --files-from=- --ignore-missing-args BACKUP/";
const IN_SNAPSHOTS: &str = "'^/\\.snapshots/' lost";
const HEALING_FOLDER: &str = "MOUNT/.healing";

pub fn verdict(report: &Report, lost: &Listing) -> u8 {
    if !lost.is_empty() || report.damaged.values().any(|is_repaired| !is_repaired) {
        DAMAGE_REMAINS
    } else if report.damaged.is_empty() {
        0
    } else {
        REPAIRED
    }
}

/// Where a file is lost.
#[derive(Default)]
struct Views<'a> {
    is_live: bool,
    snapshots: Vec<&'a [u8]>,
}

impl std::fmt::Display for Views<'_> {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let names = itertools::join(self.snapshots.iter().map(|name| escaped(name)), ", ");
        let how = if self.is_live { "also" } else { "only" };
        match self.snapshots.len() {
            0 => Ok(()),
            1 => write!(out, " ({how} in the snapshot {names})"),
            _ => write!(out, " ({how} in the snapshots {names})"),
        }
    }
}

/// The lost files by their paths within a tree.
fn by_file(lost: &Listing) -> BTreeMap<&[u8], Views<'_>> {
    let prefix = format!("/{SNAPSHOTS_NAME}/");
    let mut files: BTreeMap<&[u8], Views<'_>> = BTreeMap::new();
    for path in lost.paths(List::Lost) {
        let rest = path.strip_prefix(prefix.as_bytes());
        match rest.and_then(|rest| Some(rest.split_at(rest.iter().position(|&byte| byte == b'/')?))) {
            Some((snapshot, path)) => files.entry(path).or_default().snapshots.push(snapshot),
            None => files.entry(path).or_default().is_live = true,
        }
    }
    files
}

pub fn text(
    report: &Report,
    lost: &Listing,
    target: &Path,
    is_dry: bool,
    has_key: bool,
) -> impl Iterator<Item = String> {
    let state = match verdict(report, lost) {
        0 => paint("clean", Colour::Green),
        REPAIRED => paint("damage found, and all of it repaired", Colour::Yellow),
        _ => paint("damage remains", Colour::Red),
    };
    let mut lines = vec![("state", state), ("checked", units::bytes(report.checked_bytes))];
    let label_of = |file: &String| match report.damaged[file] {
        true => "repaired",
        false if report.missing.contains(file) => "missing",
        false => "damaged",
    };
    for label in ["repaired", "damaged", "missing"] {
        lines.extend(report.damaged.keys().filter(|file| label_of(file) == label).map(|file| (label, file.clone())));
    }
    let files = by_file(lost);
    let mut advice = Vec::new();
    let target = quoted(target);
    if !has_key {
        let why = "the contents and the index; with the password, a scrub checks those and names lost files";
        advice.push(("unchecked", why.to_owned()));
    }
    if !report.is_complete {
        advice.push((
            "stopped",
            if is_dry {
                "before the end".to_owned()
            } else {
                format!("before the end; to go on: mendfs scrub {target}")
            },
        ));
    }
    if !lost.is_empty() {
        let mut restore = format!("mendfs scrub {target} --lost-list lost; grep -zv {IN_SNAPSHOTS} | {RSYNC} MOUNT/");
        if files.values().any(|views| !views.snapshots.is_empty()) {
            restore += &format!(
                "; grep -z {IN_SNAPSHOTS} | {RSYNC} {HEALING_FOLDER}/ && mendfs sync MOUNT && rm -rf {HEALING_FOLDER}"
            );
        }
        advice.push(match is_dry {
            true => ("to heal", format!("if the store remembers a mirror: mendfs scrub {target}")),
            false => ("to heal", format!("if there is another mirror: mendfs scrub {target} --from V...")),
        });
        advice.push(("to restore", restore));
    } else if is_dry && !report.damaged.is_empty() {
        advice.push(("to repair", format!("mendfs scrub {target}")));
    }
    let lost = files.into_iter().map(|(path, views)| ("lost", format!("{}{views}", escaped(path))));
    lines.into_iter().chain(lost).chain(advice).map(|(label, value)| format!("{label:<11} {value}\n"))
}
