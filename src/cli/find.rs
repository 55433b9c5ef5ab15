//! `mendfs find`: the catalog says which stores to ask, and each store within reach answers for itself.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use serde::Serialize;

use super::addresses;
use super::output::{Format, JsonName, escaped, json_names, warn};
use super::target::{Place, Target};
use super::units::{age, instant};
use crate::catalog::name::Tail;
use crate::catalog::{Candidate, Catalog};
use crate::daemon::Request;
use crate::error::{Error, Result};
use crate::fs::SNAPSHOTS_NAME;
use crate::meta::NameCursor;
use crate::pack::StoreId;
use crate::upkeep::find::{Page, Query};
use crate::upkeep::paths::TreePath;
use crate::volume::Address;

const NOT_FOUND: u8 = 1;

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("where").required(true))]
pub struct Args {
    /// A file's or folder's name, a glob such as '*.pdf', or the last parts of a path
    name: OsString,
    /// Match upper and lower case alike
    #[arg(short, long)]
    ignore_case: bool,
    /// Search the stores that have published in this folder or s3://BUCKET/PREFIX
    #[arg(long, group = "where")]
    catalog: Option<String>,
    /// Search one whole store, given by its folder or any path inside its mount
    #[arg(long = "in", value_name = "TARGET", group = "where")]
    target: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
}

#[derive(Default)]
struct Outcome {
    /// Each store that matches, with its paths. One with no paths is out of reach, and may match by its filter.
    matches: Vec<(Candidate, Vec<TreePath>)>,
    /// The labels of the stores that a glob could not be tried on.
    unsearched: Vec<String>,
    filters_read: usize,
}

#[derive(Serialize)]
struct Json<'a> {
    matches: Vec<JsonMatch<'a>>,
    unsearched: &'a [String],
    filters_read: usize,
}

#[derive(Serialize)]
struct JsonMatch<'a> {
    store: &'a str,
    store_id: String,
    location: JsonName<'a>,
    published: Option<String>,
    certain: bool,
    paths: Vec<JsonName<'a>>,
}

pub fn run(args: &Args) -> Result<u8> {
    let tail = |typed: &Path| Tail::new(typed.as_os_str().as_bytes(), args.ignore_case);
    let typed = Path::new(&args.name);
    let outcome = match (&args.catalog, &args.target) {
        (Some(catalog), _) => search_catalog(&tail(typed)?, &addresses::address(catalog)?)?,
        (None, Some(target)) => {
            let target = Target::find(target)?;
            let within = target.mount_point()?.and_then(|dir| typed.strip_prefix(dir).ok());
            search_store(&tail(within.unwrap_or(typed))?, &target)?
        }
        (None, None) => unreachable!("clap requires one of them"),
    };
    let matches = outcome.matches.iter().map(|(store, paths)| JsonMatch {
        store: &store.label,
        store_id: StoreId(store.id).to_string(),
        location: JsonName(&store.location),
        published: store.published.map(instant),
        certain: !paths.is_empty(),
        paths: json_names(paths),
    });
    let json = Json { matches: matches.collect(), unsearched: &outcome.unsearched, filters_read: outcome.filters_read };
    args.format.print(&json, || outcome.matches.iter().map(|(store, paths)| lines(args, store, paths)).collect())?;
    Ok(if outcome.matches.is_empty() { NOT_FOUND } else { 0 })
}

fn search_store(tail: &Tail, target: &Target) -> Result<Outcome> {
    let Page { store: id, label, paths, .. } = ask(tail, target)?;
    let folder = target.store();
    let label = label.unwrap_or_else(|| folder.display().to_string());
    let store =
        Candidate { id, label, location: folder.as_os_str().as_bytes().to_vec(), published: None, damaged: false };
    Ok(Outcome { matches: Vec::from_iter((!paths.is_empty()).then_some((store, paths))), ..Outcome::default() })
}

fn search_catalog(tail: &Tail, catalog: &Address) -> Result<Outcome> {
    let pattern = &tail.last;
    let found = Catalog::open(catalog, cache_folder().as_deref()).search(pattern)?;
    warn(&found.warnings);
    if found.stores == 0 {
        log::warn!("no store has published in {catalog}; check the address, or run `mendfs publish`");
    }
    let mut outcome = Outcome { filters_read: found.filters_read, ..Outcome::default() };
    for store in found.candidates {
        match verify(tail, &store) {
            Some(paths) if paths.is_empty() => {}
            None if pattern.is_glob() => {
                log::warn!("{:?} is out of reach and was not searched: filters answer for exact names", store.label);
                outcome.unsearched.push(store.label);
            }
            paths => outcome.matches.push((store, paths.unwrap_or_default())),
        }
    }
    Ok(outcome)
}

/// The matching paths in a store that the catalog names. `None` if it cannot be searched, or if another store or none
/// is at its location now.
fn verify(tail: &Tail, store: &Candidate) -> Option<Vec<TreePath>> {
    let location = Some(Path::new(OsStr::from_bytes(&store.location))).filter(|path| path.is_absolute())?;
    match ask(tail, &Target { place: Place::Folder(location.to_owned()), inner: Vec::new() }) {
        Ok(page) => (page.store == store.id).then_some(page.paths),
        Err(Error::NoStore(_)) => None,
        Err(error) => {
            log::warn!("{:?} cannot be searched: {error}", store.label);
            None
        }
    }
}

/// All the pages in one, with the live tree ahead of the snapshots.
fn ask(tail: &Tail, target: &Target) -> Result<Page> {
    let page = |from: NameCursor| -> Result<Page> {
        let mut page: Page = target.ask(Request::Find(Query {
            name: tail.typed_name.clone(),
            ignore_case: tail.last.ignores_case(),
            from,
        }))?;
        page.paths.retain(|path| tail.matches_folders_of(path));
        Ok(page)
    };
    let mut all = page(NameCursor::START)?;
    while let Some(from) = all.next {
        let Page { paths, next, .. } = page(from)?;
        all.paths.extend(paths);
        all.next = next;
    }
    let snapshots = format!("/{SNAPSHOTS_NAME}/");
    let is_past = |path: &TreePath| path.starts_with(snapshots.as_bytes());
    all.paths.sort_unstable_by(|left, right| (is_past(left), left).cmp(&(is_past(right), right)));
    all.paths.dedup();
    Ok(all)
}

fn cache_folder() -> Option<PathBuf> {
    let named = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from);
    let cache = named.filter(|path| path.is_absolute()).or_else(|| Some(std::env::home_dir()?.join(".cache")))?;
    Some(cache.join("mendfs/catalogs"))
}

fn lines(args: &Args, store: &Candidate, paths: &[TreePath]) -> String {
    let label = args.catalog.as_ref().map_or(String::new(), |_| escaped(store.label.as_bytes()) + ": ");
    if !paths.is_empty() {
        return paths.iter().map(|path| format!("{label}{}\n", escaped(path))).collect();
    }
    let verdict = match store.published {
        Some(time) if !store.damaged => format!("probable, by a filter {} old", age(time, Timestamp::now())),
        _ => "possible, as its filter is damaged".to_owned(),
    };
    let place = if store.location.is_empty() { String::new() } else { format!(" at {}", escaped(&store.location)) };
    format!("{label}{verdict}; out of reach{place}\n")
}
