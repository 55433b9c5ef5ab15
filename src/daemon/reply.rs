//! The result of a request, and the lists of paths that are too long to be part of it.
//!
//! A daemon holds one page of paths at a time. It sends each page that fills up ahead of the reply, and the command
//! puts them in order. Lists that never fill a page go in the reply itself, sorted, which is where a command of a
//! version without pages expects them. Such a command therefore gets a whole list, or fails on a page that it cannot
//! parse, and never shows a short list.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::error::{Error, Result};
use crate::upkeep::diff::Difference;
use crate::upkeep::paths::TreePath;

/// A page is full at this many bytes, with `ENTRY_BYTES` counted for each path besides its own.
const PAGE_BYTES: usize = 256 << 10;
const ENTRY_BYTES: usize = 32;

/// A result as JSON text, which unlike a `serde_json::Value` holds numbers of any size.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Reply(Box<RawValue>);

impl Reply {
    pub fn of(result: &impl Serialize) -> Result<Self> {
        let text = serde_json::value::to_raw_value(result);
        text.map(Self).map_err(|error| Error::Failed(format!("cannot put the answer in words: {error}")))
    }

    /// Parses the result. `None` if it is not a `T`.
    pub fn read<T: DeserializeOwned>(&self) -> Option<T> {
        serde_json::from_str(self.0.get()).ok()
    }
}

/// Which of a result's lists a path is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum List {
    Diff(Difference),
    Lost,
}

pub type Page = Vec<(List, TreePath)>;

/// Takes the pages that go ahead of a reply. An error fails the request, as its lists would be short.
pub type PageSink<'a> = &'a mut dyn FnMut(Page) -> Result<()>;

/// Gathers a request's paths into pages.
pub(super) struct Pager<'a> {
    sink: PageSink<'a>,
    page: Page,
    bytes: usize,
}

impl<'a> Pager<'a> {
    pub fn new(sink: PageSink<'a>) -> Self {
        Self { sink, page: Page::new(), bytes: 0 }
    }

    pub fn push(&mut self, list: List, path: TreePath) -> Result<()> {
        self.bytes += ENTRY_BYTES + path.len();
        self.page.push((list, path));
        if self.bytes < PAGE_BYTES {
            return Ok(());
        }
        self.bytes = 0;
        (self.sink)(std::mem::take(&mut self.page))
    }

    /// The paths of a list that no page has taken, sorted, for the reply.
    pub fn rest(&mut self, list: List) -> Vec<TreePath> {
        let mut paths = Vec::from_iter(self.page.extract_if(.., |(of, _)| *of == list).map(|(_, path)| path));
        paths.sort();
        paths.dedup();
        paths
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_leave_as_they_come_and_less_than_a_page_stays_for_the_reply() {
        let path = |number: usize| format!("/{number:095}").into_bytes();
        let per_page = PAGE_BYTES / (ENTRY_BYTES + path(0).len());
        let mut pages = Vec::new();
        let mut sink = |page: Page| {
            pages.push(page.len());
            Ok(())
        };
        let mut pager = Pager::new(&mut sink);
        (0..3 * per_page + 2).rev().for_each(|number| pager.push(List::Lost, path(number)).unwrap());
        assert!(pager.rest(List::Diff(Difference::Added)).is_empty());
        assert_eq!(pager.rest(List::Lost), [path(0), path(1)]);
        assert_eq!(pages, [per_page; 3]);
    }

    #[test]
    fn a_page_that_is_not_taken_is_an_error() {
        assert!(Pager::new(&mut |_| Err(Error::Stopped)).push(List::Lost, vec![b'/'; PAGE_BYTES]).is_err());
    }
}
