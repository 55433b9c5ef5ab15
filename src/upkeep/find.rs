//! The paths of the entries that a pattern matches, from the index alone.

use serde::{Deserialize, Serialize};

use super::GoOn;
use super::paths::{Paths, TreePath, views_of};
use crate::catalog::name::Pattern;
use crate::error::Result;
use crate::meta::NameCursor;
use crate::store::Store;

/// A page ends with the entry that brings it to this many paths.
const PAGE_PATHS: usize = 4096;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Query {
    pub name: Vec<u8>,
    pub ignore_case: bool,
    pub from: NameCursor,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Page {
    pub store: [u8; 16],
    /// What the store is called in the first of its catalogs.
    pub label: Option<String>,
    /// The paths that match, in no order, and with repeats if the store changes meanwhile.
    pub paths: Vec<TreePath>,
    pub next: Option<NameCursor>,
}

pub fn find(store: &Store, query: &Query, go_on: GoOn<'_>) -> Result<Page> {
    let pattern = Pattern::new(&query.name, query.ignore_case)?;
    store.fs.commit()?;
    let label = store.meta().settings().publish.first().map(|first| first.label.clone());
    let mut page = Page { store: store.meta().store_id().0, label, paths: Vec::new(), next: Some(query.from) };
    let mut paths = Paths::new(&store.fs);
    while let Some(after) = page.next {
        go_on()?;
        let (rows, next) = store.meta().query(|index| index.names_after(after, |name| pattern.matches(name)))?;
        page.next = next;
        for row in rows {
            for view in views_of(store.meta(), &row)? {
                page.paths.extend(paths.of_entry(view, &row)?);
            }
            if page.paths.len() >= PAGE_PATHS {
                return Ok(Page { next: Some(NameCursor::after(&row)), ..page });
            }
        }
    }
    Ok(page)
}
