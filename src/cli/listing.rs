//! The paths that a request lists, gathered to be printed in order.
//!
//! A command takes them all before it prints any, so a slow reader of its output holds up neither a daemon nor
//! the lock of a store.

use serde::{Serialize, Serializer};

use super::output::{JsonName, escaped};
use crate::daemon::List;
use crate::upkeep::diff::{Diff, Difference};
use crate::upkeep::paths::TreePath;

const ADDED: List = List::Diff(Difference::Added);
const REMOVED: List = List::Diff(Difference::Removed);
const CHANGED: List = List::Diff(Difference::Changed);

/// The paths of a request's lists. They lie end to end in one buffer, as there may be millions.
#[derive(Debug, Default)]
pub struct Listing {
    bytes: Vec<u8>,
    spans: Vec<Span>,
}

#[derive(Debug)]
struct Span {
    start: usize,
    len: u32,
    list: List,
}

impl Span {
    fn read<'a>(&self, bytes: &'a [u8]) -> (&'a [u8], List) {
        (&bytes[self.start..][..self.len as usize], self.list)
    }
}

impl Listing {
    pub fn add(&mut self, paths: impl IntoIterator<Item = (List, TreePath)>) {
        for (list, path) in paths {
            self.spans.push(Span { start: self.bytes.len(), len: path.len() as u32, list });
            self.bytes.extend(path);
        }
    }

    /// Adds what the reply itself holds of each list, and sorts by path. A walk may meet a path twice if the
    /// store changes meanwhile, so repeats are dropped.
    pub fn complete(mut self, rests: impl IntoIterator<Item = (List, Vec<TreePath>)>) -> Self {
        self.add(rests.into_iter().flat_map(|(list, paths)| paths.into_iter().map(move |path| (list, path))));
        self.spans.sort_unstable_by_key(|span| span.read(&self.bytes));
        self.spans.dedup_by_key(|span| span.read(&self.bytes));
        self
    }

    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    pub fn paths(&self, list: List) -> impl Iterator<Item = &[u8]> {
        self.all().filter(move |(_, of)| *of == list).map(|(path, _)| path)
    }

    pub fn all(&self) -> impl Iterator<Item = (&[u8], List)> {
        self.spans.iter().map(|span| span.read(&self.bytes))
    }

    /// A list as a JSON array of names.
    pub fn json(&self, list: List) -> JsonList<'_> {
        JsonList(self, list)
    }

    pub fn complete_diff(self, Diff { added, removed, changed }: Diff) -> Self {
        self.complete([(ADDED, added), (REMOVED, removed), (CHANGED, changed)])
    }

    pub fn json_diff(&self) -> JsonDiff<'_> {
        JsonDiff { added: self.json(ADDED), removed: self.json(REMOVED), changed: self.json(CHANGED) }
    }

    pub fn diff_lines(&self) -> impl Iterator<Item = String> {
        let sign = |list| match list {
            ADDED => '+',
            REMOVED => '-',
            _ => 'M',
        };
        self.all().map(move |(path, list)| format!("{} {}\n", sign(list), escaped(path)))
    }
}

#[derive(Serialize)]
pub struct JsonDiff<'a> {
    added: JsonList<'a>,
    removed: JsonList<'a>,
    changed: JsonList<'a>,
}

pub struct JsonList<'a>(&'a Listing, List);

impl Serialize for JsonList<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_seq(self.0.paths(self.1).map(JsonName))
    }
}
