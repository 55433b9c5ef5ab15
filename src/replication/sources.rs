//! The mirrors that a store is healed from. They are only read, and none is touched before something is lacking.

use std::collections::{BTreeMap, BTreeSet};

use xxhash_rust::xxh3::xxh3_128;

use crate::error::{Error, Result};
use crate::meta::Settings;
use crate::pack::{Depth, Examined, FileId, PackId, PackStore, Remote, Replica, SegmentId, StoreId};
use crate::volume::{Address, Connector, Mirror};

#[derive(Default)]
pub struct Sources {
    unopened: Option<(StoreId, Vec<Mirror>, Connector)>,
    open: Vec<Remote>,
}

/// A file that is wanted whole.
pub struct Wanted<'a> {
    pub name: &'a str,
    pub len: u64,
    pub percent: u8,
    /// Judges the first `len` bytes of a copy.
    pub is_sound: &'a dyn Fn(&[u8]) -> Result<bool>,
}

fn open(store: StoreId, volumes: &[Address], connector: &Connector) -> Result<Remote> {
    Remote::open_bare(connector.open(volumes, Some(store.0))?, 0)
}

fn name_of(mirror: &Remote) -> String {
    Address::list(&mirror.stripe.addresses())
}

impl Sources {
    /// The mirror on `from`, which must be there now. With no volumes, those that the store remembers.
    pub fn new(pack_store: &PackStore, store: StoreId, from: &[Address], connector: &Connector) -> Result<Self> {
        if from.is_empty() {
            let mut mirrors = connector.places.mirrors.clone();
            mirrors.sort_by_key(|mirror| std::cmp::Reverse(mirror.updated));
            return Ok(Self { unopened: Some((store, mirrors, connector.clone())), open: Vec::new() });
        }
        let mirror = open(store, from, connector)?;
        if pack_store.remote().is_some_and(|own| own.stripe.set_id() == mirror.stripe.set_id()) {
            return Err(Error::Usage("these are the store's own volumes; give those of a mirror".to_owned()));
        }
        Ok(Self { unopened: None, open: vec![mirror] })
    }

    /// Opens the mirrors if that is not done, and returns how many can be read.
    pub fn count(&mut self) -> usize {
        if let Some((store, mirrors, connector)) = self.unopened.take() {
            for mirror in mirrors {
                match open(store, &mirror.volumes, &connector.for_mirror(&mirror)) {
                    Ok(remote) => self.open.push(remote),
                    Err(error) => log::warn!("the mirror on {} cannot help: {error}", Address::list(&mirror.volumes)),
                }
            }
        }
        self.open.len()
    }

    /// Every pack of which a mirror has anything, whether or not it is still part of that.
    pub fn packs(&self, mirror: usize) -> BTreeSet<PackId> {
        self.open[mirror].all_names().iter().filter_map(|name| PackId::in_path(name)).collect()
    }

    /// A mirror's copy of a file, as well as its parity can give it. A mirror that fails only has none.
    pub fn fetch(&self, mirror: usize, name: &str) -> Option<Examined> {
        let mirror = &self.open[mirror];
        let fetched = mirror.judged(name).inspect_err(|why| log::warn!("the mirror on {}: {why}", name_of(mirror)));
        fetched.ok().filter(|copy| !copy.bytes.is_empty())
    }

    /// Fetches the lost segments of a journal that is broken, and returns whether it got any. A copy may be short, and
    /// must not pass for the journal's end: so the store's parity or manifest has to give its length, or a later
    /// segment follow.
    pub fn mend_journal(&mut self, pack_store: &PackStore) -> Result<bool> {
        let published = BTreeMap::from_iter(pack_store.published_segments());
        let last = pack_store.list::<SegmentId>()?.pop_last();
        let mut has_fetched = false;
        for (segment, len) in Vec::from_iter((0..self.count()).flat_map(|at| self.open[at].manifest().segments)) {
            let name = segment.name();
            let header = pack_store.parity_header(&name)?;
            let own_len = header.map(|header| header.data_len as u64).or(published.get(&segment).copied());
            let is_due = own_len.map_or(Some(segment) < last && pack_store.is_local(&name), |own| own == len);
            if is_due && pack_store.examine(&name, Depth::Data)?.data.lacks_bytes() {
                let is_sound = |bytes: &[u8]| Ok(header.is_none_or(|header| header.hash == xxh3_128(bytes)));
                let percent = header.map_or(Settings::default().journal_parity(), |header| header.percent);
                has_fetched |= self.mend(pack_store, &Wanted { name: &name, len, percent, is_sound: &is_sound })?;
            }
        }
        Ok(has_fetched)
    }

    /// Replaces a file by the first sound copy of it. Returns whether there was one.
    pub fn mend(&mut self, pack_store: &PackStore, wanted: &Wanted<'_>) -> Result<bool> {
        for mirror in 0..self.count() {
            let copy = self.fetch(mirror, wanted.name).filter(|copy| !copy.data.lacks_bytes());
            let Some(Examined { mut bytes, .. }) = copy else { continue };
            bytes.truncate(wanted.len as usize);
            if bytes.len() as u64 == wanted.len && (wanted.is_sound)(&bytes)? {
                log::warn!("fetched {} from the mirror on {}", wanted.name, name_of(&self.open[mirror]));
                let store = StoreId(self.open[mirror].stripe.store_id());
                pack_store.mend_from(wanted.name, Replica { store, bytes, percent: wanted.percent }, Depth::Data)?;
                return Ok(true);
            }
        }
        Ok(false)
    }
}
