//! Keeps a store's filter current in its catalogs.
//!
//! A catalog may hang, so each call on one has a thread of its own, which holds nothing of the
//! store and can be left behind. Calls on one catalog take turns, and one that has been overtaken
//! by newer names or settings does nothing.

use std::collections::HashMap;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use crossbeam::channel::{self, Receiver, RecvTimeoutError};
use jiff::Timestamp;
use parking_lot::Mutex;

use super::GoOn;
use super::configure::configure;
use crate::catalog::{Catalog, Descriptor, Names, Published};
use crate::error::{Doing, Error, Result};
use crate::meta::{Publication, Settings};
use crate::store::Store;
use crate::volume::{Address, Caller, Connector, Expect, Site};

/// How long a sync or an unmount waits for the catalogs, and a call for its turn.
const PATIENCE: Duration = Duration::from_secs(10);
const LOOK_EVERY: Duration = Duration::from_millis(100);

/// What a catalog was last told, and the number of the journal's record as of which it was true.
#[derive(Default)]
struct Told {
    publication: Option<Publication>,
    record: u64,
}

/// Why a catalog is called.
#[derive(Clone)]
enum Occasion {
    /// A command has named it, and so says where it is and how it is written.
    Named(Caller),
    /// The `sync` command, which brings every catalog up to date.
    Sync(Caller),
    Unasked,
}

pub struct Publisher {
    /// The store's folder.
    location: PathBuf,
    /// What each catalog was last told. An entry is locked for the length of a call on its catalog.
    told: Mutex<HashMap<Address, Arc<Mutex<Told>>>>,
    /// For each catalog, two sets of credentials: those of the last command that reached it, and those of whoever
    /// opened the store. A call that no command asked for uses the first, and swaps them if it fails, as either may
    /// lack keys or have keys that have expired.
    callers: Mutex<HashMap<Address, [Caller; 2]>>,
}

impl Publisher {
    pub fn new(location: &Path) -> Self {
        Self { location: location.to_owned(), told: Mutex::default(), callers: Mutex::default() }
    }

    /// Publishes now, and from now on. With no label or group, the last one stays; an empty group is none.
    pub fn publish(
        &self,
        store: &Store,
        catalog: Address,
        (label, group): (Option<String>, Option<String>),
        caller: Caller,
        go_on: GoOn<'_>,
    ) -> Result<(Publication, Published)> {
        store.fs.commit()?;
        let (publications, record) = current(store);
        let old = publications.into_iter().find(|old| old.catalog == catalog);
        let (old_label, old_group) =
            old.map_or_else(|| (self.location.display().to_string(), None), |old| (old.label, old.group));
        let group = group.or(old_group).filter(|group| !group.is_empty());
        let new = Publication { catalog, label: label.unwrap_or(old_label), group };
        let member = self.member(store, &new);
        let names = names(store, go_on)?;
        let umask = caller.variables.umask;
        let news = Told { publication: Some(new.clone()), record };
        let call = self.call(store, &new.catalog, Occasion::Named(caller), news, move |catalog| {
            catalog.create()?;
            Ok(catalog.publish(&member, Timestamp::now(), names)?)
        })?;
        let mut published = self.wait(store, call, go_on)?.ok_or_else(overtaken)?;
        if store.is_writable() {
            remember(store, &new.catalog, Some(new.clone()))?;
            if let Address::Folder(_) = new.catalog {
                store.control.remember(|places| places.umasks.extend([(new.catalog.clone(), umask)]));
            }
        } else {
            published.warnings.push("the store is read-only, so its later changes will not be published".to_owned());
        }
        Ok((new, published))
    }

    /// Stops publishing, even if the catalog is away, and takes the store out of it.
    pub fn withdraw(&self, store: &Store, catalog: &Address, caller: Caller, go_on: GoOn<'_>) -> Result<()> {
        if publishes_in(store, catalog) {
            remember(store, catalog, None)?;
            store.control.remember(|places| places.umasks.retain(|known, _| known != catalog));
        }
        let id = store.meta().store_id().0;
        let told = Told { publication: None, record: current(store).1 };
        self.call(store, catalog, Occasion::Named(caller), told, move |catalog| {
            Ok(catalog.withdraw(id, Timestamp::now())?)
        })
        .and_then(|call| self.wait(store, call, go_on)?.ok_or_else(overtaken))
        .map_err(|error| {
            Error::Failed(format!("the store has stopped publishing there, but may still be listed: {error}"))
        })
    }

    /// Whether any catalog may lack committed names. That is assumed of each until it has been updated once.
    pub fn is_due(&self, store: &Store) -> bool {
        store.is_writable() && current(store).0.iter().any(|publication| self.is_behind(store, publication))
    }

    /// Tells each catalog that is behind of the committed names. Returns a warning for each that stays so.
    pub fn refresh(&self, store: &Store, go_on: GoOn<'_>) -> Vec<String> {
        self.try_refresh(store, &Occasion::Unasked, go_on).unwrap_or_else(none_updated)
    }

    /// As [`Publisher::refresh`], with the keys of a command.
    pub fn refresh_for(&self, store: &Store, caller: Caller, go_on: GoOn<'_>) -> Vec<String> {
        self.try_refresh(store, &Occasion::Sync(caller), go_on).unwrap_or_else(none_updated)
    }

    fn try_refresh(&self, store: &Store, occasion: &Occasion, go_on: GoOn<'_>) -> Result<Vec<String>> {
        let (mut behind, record) = current(store);
        behind.retain(|publication| store.is_writable() && self.is_behind(store, publication));
        if behind.is_empty() {
            return Ok(Vec::new());
        }
        let copies = std::iter::repeat_n(names(store, go_on)?, behind.len());
        let send = |(publication, names): (&Publication, Names)| {
            let member = self.member(store, publication);
            let told = Told { publication: Some(publication.clone()), record };
            self.call(store, &publication.catalog, occasion.clone(), told, move |catalog| {
                Ok(catalog.publish(&member, Timestamp::now(), names)?)
            })
        };
        let calls: Vec<Call<Published>> = behind.iter().zip(copies).map(send).collect::<Result<_>>()?;
        let deadline = Instant::now() + PATIENCE;
        let mut in_time = || if Instant::now() < deadline { go_on() } else { Err(too_slow()) };
        let warning = |(Publication { catalog, .. }, call): (&Publication, Call<Published>)| {
            let error = self.wait(store, call, &mut in_time).err()?;
            Some(format!("the catalog {catalog} may lack new names until the next mount or `mendfs sync`: {error}"))
        };
        Ok(behind.iter().zip(calls).filter_map(warning).collect())
    }

    fn is_behind(&self, store: &Store, publication: &Publication) -> bool {
        self.told_to(&publication.catalog).try_lock().is_none_or(|told| {
            told.publication.as_ref() != Some(publication) || store.meta().have_names_changed_after(told.record)
        })
    }

    fn told_to(&self, catalog: &Address) -> Arc<Mutex<Told>> {
        Arc::clone(self.told.lock().entry(catalog.clone()).or_default())
    }

    fn member(&self, store: &Store, publication: &Publication) -> Descriptor {
        let Publication { label, group, .. } = publication.clone();
        Descriptor {
            id: store.meta().store_id().0,
            label,
            group,
            location: self.location.as_os_str().as_bytes().to_vec(),
        }
    }

    /// How to reach a catalog, and which disks must be there for it.
    fn connector(&self, store: &Store, catalog: &Address, occasion: Occasion) -> (Connector, Expect) {
        let caller = match occasion {
            Occasion::Named(caller) => {
                let mut connector = store.connector(caller);
                connector.places.umasks.remove(catalog);
                return (connector, if publishes_in(store, catalog) { Expect::Known } else { Expect::KnownAndListed });
            }
            Occasion::Sync(caller) => caller,
            Occasion::Unasked => {
                self.callers.lock().get(catalog).map_or_else(|| store.opener(), |[first, _]| first.clone())
            }
        };
        let connector = store.connector(caller.later());
        (Connector { bound: vec![catalog.clone()], ..connector }, Expect::Known)
    }

    /// Starts `tell`, after which the catalog knows `news`.
    fn call<T: Send + 'static>(
        &self,
        store: &Store,
        catalog: &Address,
        occasion: Occasion,
        news: Told,
        tell: impl FnOnce(&Catalog) -> Result<T> + Send + 'static,
    ) -> Result<Call<T>> {
        let (connector, expect) = self.connector(store, catalog, occasion.clone());
        let (done, outcome) = channel::bounded(1);
        let call = Call { catalog: catalog.clone(), occasion, outcome };
        let told = self.told_to(catalog);
        let catalog = catalog.clone();
        let take_turn = move || {
            let mut told = told.try_lock_for(PATIENCE).ok_or_else(too_slow)?;
            if told.record > news.record {
                return Ok(None);
            }
            // A call that fails may still have changed the catalog, so count that as out of date until this one
            // succeeds.
            told.publication = None;
            connector.require_mounted(&catalog, expect)?;
            let volume = connector.connect_shared(&catalog);
            let outcome = tell(&Catalog::new(Arc::clone(&volume), None))?;
            *told = news;
            Ok(Some((outcome, volume.site())))
        };
        let run = move || drop(done.send(take_turn()));
        thread::Builder::new().name("catalog".to_owned()).spawn(run).doing("start", "a thread")?;
        Ok(call)
    }

    /// Waits for a call to end, and returns its result, or `None` if a newer call overtook it.
    fn wait<T>(&self, store: &Store, call: Call<T>, go_on: GoOn<'_>) -> Result<Option<T>> {
        let ended = loop {
            match call.outcome.recv_timeout(LOOK_EVERY) {
                Ok(ended) => break ended,
                Err(RecvTimeoutError::Timeout) => go_on()?,
                Err(RecvTimeoutError::Disconnected) => return Err(Error::Stopped),
            }
        };
        let Call { catalog, occasion, .. } = call;
        if ended.is_err() && matches!(occasion, Occasion::Unasked) {
            self.callers.lock().entry(catalog.clone()).and_modify(|callers| callers.reverse());
        }
        let Some((outcome, site)) = ended? else { return Ok(None) };
        store.control.remember(|places| {
            // Only a command that names the catalog moves it, and one may have done so since this call began.
            if matches!(occasion, Occasion::Named(_)) || places.server(&catalog).is_none() {
                places.learn(&catalog, &site);
            }
        });
        if let Occasion::Named(caller) | Occasion::Sync(caller) = occasion {
            self.callers.lock().insert(catalog, [caller, store.opener()]);
        }
        Ok(Some(outcome))
    }
}

struct Call<T> {
    catalog: Address,
    occasion: Occasion,
    /// The call's result and where the catalog was found, or `None` if a newer call overtook it.
    outcome: Receiver<Result<Option<(T, Site)>>>,
}

/// Fails if the store is encrypted, and its user has not agreed that this catalog may give its names away.
pub fn require_consent(store: &Store, catalog: &Address, is_given: bool) -> Result<()> {
    if is_given || store.key_files.is_none() || publishes_in(store, catalog) {
        return Ok(());
    }
    Err(Error::Failed(
        "the store is encrypted, and whoever can read a catalog can test which names it holds; to publish all the \
         same, add --reveal-names"
            .to_owned(),
    ))
}

fn none_updated(error: Error) -> Vec<String> {
    vec![format!("no catalog was updated: {error}")]
}

fn too_slow() -> Error {
    Error::Failed(format!("the catalog has not answered in {} s; check that it can be reached", PATIENCE.as_secs()))
}

fn overtaken() -> Error {
    Error::InUse("the store published there at the same moment; run the command again".to_owned())
}

/// The store's publications, and the number of its last record.
fn current(store: &Store) -> (Vec<Publication>, u64) {
    // The record is read first, so that the settings are at least as new.
    let record = store.meta().summary().position.number;
    (store.meta().settings().publish.clone(), record)
}

fn publishes_in(store: &Store, catalog: &Address) -> bool {
    store.meta().settings().publish.iter().any(|publication| publication.catalog == *catalog)
}

fn names(store: &Store, go_on: GoOn<'_>) -> Result<Names> {
    let mut names = Names::default();
    store.meta().each_name(|name| names.add(name), go_on)?;
    Ok(names)
}

fn remember(store: &Store, catalog: &Address, publication: Option<Publication>) -> Result<()> {
    let change = |mut settings: Settings| {
        settings.publish.retain(|old| old.catalog != *catalog);
        settings.publish.extend(publication.clone());
        settings
    };
    configure(store, change).map(drop)
}
