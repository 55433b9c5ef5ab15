//! Reads the files on the volumes. Short reads go through a bounded cache of blocks.

use std::sync::{Arc, OnceLock};

use hashlink::LruCache;
use parking_lot::Mutex;

use super::{Remote, newest_manifest};
use crate::error::{Error, Result};
use crate::locks;
use crate::pack::folder::Salvaged;
use crate::pack::{FileId, SPARES_FOLDER, SegmentId};
use crate::volume::{Address, Stripe, VolumeError};

/// A block holds several frames, as a request to a bucket costs far more than its bytes.
const BLOCK_BYTES: usize = 1 << 20;
const MIN_BLOCKS: usize = 4;

/// Whether a read may wait for a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// A read that would have to wait fails with [`Error::WouldWait`] instead.
    Never,
    /// The caller holds no lock that another call may need.
    ForVolumes,
}

#[derive(Default)]
struct Block {
    bytes: OnceLock<Vec<u8>>,
    /// Keeps two threads from fetching it. Only those who need these bytes wait here.
    fetching: Mutex<()>,
}

pub(super) struct Blocks(Mutex<LruCache<(String, u64), Arc<Block>>>);

impl Blocks {
    pub(super) fn new(cache_bytes: usize) -> Self {
        Self(Mutex::new(LruCache::new((cache_bytes / BLOCK_BYTES).max(MIN_BLOCKS))))
    }

    fn get(&self, name: &str, start: u64) -> Option<Arc<Block>> {
        self.0.lock().get(&(name.to_owned(), start)).cloned()
    }

    fn get_or_add(&self, name: &str, start: u64) -> Arc<Block> {
        let mut cache = self.0.lock();
        let key = (name.to_owned(), start);
        cache.get(&key).cloned().unwrap_or_else(|| {
            let block = Arc::<Block>::default();
            cache.insert(key, Arc::clone(&block));
            block
        })
    }

    fn put(&self, name: &str, start: u64, bytes: Vec<u8>) {
        self.0.lock().insert((name.to_owned(), start), Arc::new(Block { bytes: bytes.into(), ..Block::default() }));
    }

    pub(super) fn clear(&self) {
        self.0.lock().clear();
    }
}

impl Remote {
    /// Up to `len` bytes: fewer if the file ends, is missing, or is more damaged than the stripe can mend.
    pub(in crate::pack) fn read_at(&self, name: &str, offset: u64, len: usize, wait: Wait) -> Result<Vec<u8>> {
        if let Some(bytes) = self.with_spool(|spool| spool.read_at(name, offset, len)).flatten() {
            return Ok(bytes);
        }
        if len > 2 * BLOCK_BYTES && wait == Wait::ForVolumes {
            return Ok(self.fetch_range(name, offset, len)?.unwrap_or_default());
        }
        let mut bytes = Vec::with_capacity(len);
        while bytes.len() < len {
            let at = offset + bytes.len() as u64;
            let skip = (at % BLOCK_BYTES as u64) as usize;
            let block = self.block(name, at - skip as u64, wait)?;
            match block.bytes.get().and_then(|block| block.get(skip..)).unwrap_or_default() {
                [] => break,
                rest => bytes.extend_from_slice(&rest[..rest.len().min(len - bytes.len())]),
            }
        }
        Ok(bytes)
    }

    /// The block of a file at `start`, from the cache or the volumes. It has no bytes if the file is missing or damaged
    /// there.
    fn block(&self, name: &str, start: u64, wait: Wait) -> Result<Arc<Block>> {
        if wait == Wait::Never {
            return self.blocks.get(name, start).filter(|block| block.bytes.get().is_some()).ok_or(Error::WouldWait);
        }
        let block = self.blocks.get_or_add(name, start);
        let fetching = block.fetching.lock();
        if block.bytes.get().is_none()
            && let Some(bytes) = self.fetch_range(name, start, BLOCK_BYTES)?
        {
            block.bytes.get_or_init(|| bytes);
        }
        drop(fetching);
        Ok(block)
    }

    fn fetch_range(&self, name: &str, offset: u64, len: usize) -> Result<Option<Vec<u8>>> {
        self.if_there(name, |stripe| stripe.read_at(name, offset, len))
    }

    /// A whole file, as well as the stripe can give it. Reads of its parts tend to follow.
    pub(in crate::pack) fn salvage(&self, name: &str, max_bytes: usize) -> Result<Salvaged> {
        if self.whole(name).is_some_and(|(size, _)| size > max_bytes as u64) {
            return Ok(Salvaged::default());
        }
        let Some(fetched) = self.if_there(name, |stripe| stripe.get(name))? else { return Ok(Salvaged::default()) };
        if fetched.doubtful.is_empty() && fetched.bytes.len() > BLOCK_BYTES {
            for (at, bytes) in fetched.bytes.chunks(BLOCK_BYTES).enumerate() {
                self.blocks.put(name, (at * BLOCK_BYTES) as u64, bytes.to_vec());
            }
        }
        let unread = fetched.doubtful.first().zip(fetched.doubtful.last()).map(|(first, last)| first.start..last.end);
        Ok(Salvaged { bytes: fetched.bytes, exists: true, unread })
    }

    /// Empties the cache of blocks, for when a file has been replaced by one with other bytes.
    pub fn forget_blocks(&self) {
        self.blocks.clear();
    }

    pub(super) fn if_there<T>(
        &self,
        name: &str,
        read: impl Fn(&Stripe) -> Result<T, VolumeError>,
    ) -> Result<Option<T>> {
        let is_spare = name.starts_with(SPARES_FOLDER) && self.size_of(name).is_some();
        if !self.names(name) && name != self.manifest_name() && self.whole(name).is_none() && !is_spare {
            return Ok(None);
        }
        locks::assert_may_wait_for_volumes();
        match self.read_either(name, read) {
            Ok(value) => return Ok(Some(value)),
            Err(VolumeError::Damaged(_)) => return Ok(None),
            Err(VolumeError::NotFound(_)) => self.require_overview(name)?,
            Err(VolumeError::Partial(_)) => {}
            Err(error) => return Err(error.into()),
        }
        // The file may be gone because a writer on another machine deleted it. A pack's chunks can then be found in
        // newer packs, but a journal with a gap is of no use, so for a segment that is an error.
        if SegmentId::in_path(name).is_some() {
            self.require_same_manifest()?;
        }
        Ok(None)
    }

    /// Fails if a file may be missing only because another machine has deleted it.
    pub(super) fn require_same_manifest(&self) -> Result<()> {
        let newest = newest_manifest(&self.stripe)?.map(|(id, _)| id);
        let is_reader = self.generation == 0;
        let view = self.view.read();
        let known = if is_reader { view.manifest_id } else { view.last_manifest_id };
        if newest > Some(known) { Err(VolumeError::MovedOn.into()) } else { Ok(()) }
    }

    /// Whether a pack can be relied on, if that is better told without reading it.
    pub(in crate::pack) fn vouches_for(&self, name: &str) -> Option<bool> {
        let former = self.former_for(name);
        let stripe = former.as_deref().unwrap_or(&self.stripe);
        let online = stripe.online();
        if online.len() < stripe.layout().needed() {
            return Some(false);
        }
        // A bucket checks its own bytes, so trust its listing. Otherwise writing a duplicate of a large file would
        // fetch all of the original.
        online.iter().any(Address::is_bucket).then(|| self.names(name) && self.whole(name).is_some())
    }
}
