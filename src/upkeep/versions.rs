//! The distinct versions that a path has had, in the snapshots and now. It reads no file data.
//!
//! Two are the same if they have the same chunks in the same places, whatever their times and permissions.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};

use itertools::Itertools;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

use super::paths::names_in;
use super::{GoOn, walk};
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::meta::{Epoch, Inode, InodeId, Item, Kind, Meta, Row, Snapshot, Time};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Version {
    pub size: u64,
    /// As the last of `snapshots` has it, or with none the live file.
    pub modified: Time,
    /// The oldest first.
    pub snapshots: Vec<String>,
    pub is_live: bool,
}

/// For each epoch at which an inode's contents changed, a hash of them from then on.
type History = BTreeMap<Epoch, u128>;

/// What shows two files of one kind and size to be the same.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Sign {
    /// The inode with its times. A reclaim may cut a file's bytes anew, but leaves those as they are.
    Untouched(InodeId, Time, Time),
    Contents(u128),
}

/// Follows one path through many snapshots, with one query for each inode on the way.
struct Tracer<'a> {
    meta: &'a Meta,
    /// The rows of a name in a folder, and with no name those of the inode itself.
    rows: HashMap<(InodeId, Option<&'a [u8]>), Vec<Row>>,
}

impl<'a> Tracer<'a> {
    fn item(&mut self, ino: InodeId, name: Option<&'a [u8]>, epoch: Epoch) -> Result<Option<&Item>> {
        let rows =
            match self.rows.entry((ino, name)) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => new.insert(self.meta.query(|index| {
                    name.map_or_else(|| index.rows_in(ino, 0..=0), |name| index.rows_named(ino, name))
                })?),
            };
        Ok(rows.iter().find(|row| row.born <= epoch && row.died.is_none_or(|died| epoch < died)).map(|row| &row.item))
    }

    fn inode(&mut self, path: &'a [u8], epoch: Epoch) -> Result<Option<(InodeId, Inode)>> {
        let mut ino = InodeId::ROOT;
        for name in names_in(path) {
            let Some(Item::Entry(entry)) = self.item(ino, Some(name), epoch)? else { return Ok(None) };
            ino = entry.ino;
        }
        let Some(Item::Inode(inode)) = self.item(ino, None, epoch)? else { return Ok(None) };
        Ok(Some((ino, *inode)))
    }
}

/// The oldest first.
pub fn versions(fs: &Fs, path: &[u8], go_on: GoOn<'_>) -> Result<Vec<Version>> {
    fs.commit()?;
    let snapshots = fs.meta.snapshots();
    let mut tracer = Tracer { meta: &fs.meta, rows: HashMap::new() };
    let mut found = Vec::new();
    let mut is_folder = false;
    for snapshot in Snapshot::by_age(snapshots.values()).into_iter().map(Some).chain([None]) {
        go_on()?;
        match tracer.inode(path, snapshot.map_or(Epoch::LIVE, |snapshot| snapshot.epoch))? {
            Some((_, Inode { kind: Kind::Folder, .. })) => is_folder = true,
            Some((ino, inode)) => found.push((snapshot, ino, inode)),
            None => {}
        }
    }
    if found.is_empty() && is_folder {
        return Err(Error::Usage("that is a folder; give a file, or see `mendfs snapshot diff --path`".to_owned()));
    }
    let states = found.iter().map(|(_, ino, inode)| (inode.size, *ino, inode.ctime, inode.mtime));
    let states_by_size = states.unique().counts_by(|(size, ..)| size);
    let mut histories = HashMap::new();
    let mut places = HashMap::new();
    let mut versions = Vec::new();
    for (snapshot, ino, inode) in found {
        let mut signs = vec![Sign::Untouched(ino, inode.ctime, inode.mtime)];
        // A file that has no other version of its size is not looked into.
        if states_by_size[&inode.size] > 1 {
            let history = match histories.entry(ino) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => new.insert(history(&fs.meta, ino, go_on)?),
            };
            let epoch = snapshot.map_or(Epoch::LIVE, |snapshot| snapshot.epoch);
            let hash = history.range(..=epoch).next_back().map_or(0, |(_, hash)| *hash);
            signs.push(Sign::Contents(if inode.kind == Kind::File { hash } else { hash ^ u128::from(inode.detail) }));
        }
        let signs = signs.into_iter().map(|sign| (inode.kind as u8, inode.size, sign));
        let at = signs.clone().find_map(|sign| places.get(&sign).copied()).unwrap_or(versions.len());
        places.extend(signs.map(|sign| (sign, at)));
        if at == versions.len() {
            versions.push(Version { size: inode.size, modified: inode.mtime, snapshots: Vec::new(), is_live: false });
        }
        match snapshot {
            Some(snapshot) => {
                versions[at].modified = inode.mtime;
                versions[at].snapshots.push(snapshot.name.clone());
            }
            None => versions[at].is_live = true,
        }
    }
    Ok(versions)
}

/// The hash is a sum over rows, so one pass gives it for every snapshot: a large file that changes a little each night
/// costs its changes, and not its size each time.
fn history(meta: &Meta, ino: InodeId, go_on: GoOn<'_>) -> Result<History> {
    let mut steps = History::new();
    for row in walk::all_rows_of(meta, ino) {
        go_on()?;
        let row = row?;
        if matches!(row.item, Item::Extent(_) | Item::Target(_)) {
            let hash = xxh3_128(&postcard::to_stdvec(&(row.key.slot, &row.item)).expect("an item always serialises"));
            for (epoch, step) in [(Some(row.born), hash), (row.died, hash.wrapping_neg())] {
                if let Some(sum) = epoch.map(|epoch| steps.entry(epoch).or_default()) {
                    *sum = sum.wrapping_add(step);
                }
            }
        }
    }
    let mut sum = 0_u128;
    for step in steps.values_mut() {
        sum = sum.wrapping_add(*step);
        *step = sum;
    }
    Ok(steps)
}
