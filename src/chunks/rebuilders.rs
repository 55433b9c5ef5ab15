//! Rebuilds the pieces of gzip files ahead of a reader, on every core.

use std::collections::HashSet;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::pool::{self, Pool};
use super::reader::Reader;
use crate::pack::ChunkId;

const MAX_WANTED: usize = 32;

#[derive(Default)]
pub struct Rebuilders {
    /// The pieces that are queued or being rebuilt.
    wanted: Arc<Mutex<HashSet<ChunkId>>>,
    /// Started at the first piece, as most stores have none. Without it, each read rebuilds its own.
    threads: OnceLock<Option<Pool>>,
}

impl Rebuilders {
    /// Brings a piece into the reader's cache in the background, if there is time.
    pub fn want(&self, reader: &Arc<Reader>, piece: ChunkId) {
        let Some(threads) = self.threads.get_or_init(|| Pool::new("rebuilder", pool::cores()).ok()) else { return };
        let mut wanted = self.wanted.lock();
        if wanted.len() < MAX_WANTED && wanted.insert(piece) {
            let (reader, wanted) = (Arc::clone(reader), Arc::clone(&self.wanted));
            threads.run(move || {
                // An error is ignored here: the read that needs the piece reports it.
                if wanted.lock().contains(&piece) {
                    drop(reader.read(piece));
                }
                wanted.lock().remove(&piece);
            });
        }
    }
}

impl Drop for Rebuilders {
    /// Spares an unmount the pieces that are still queued.
    fn drop(&mut self) {
        self.wanted.lock().clear();
    }
}
