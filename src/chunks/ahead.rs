//! Decodes ahead of a reader, on every core, what takes long: compacted frames, and the pieces of gzip files.

use std::collections::HashSet;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::pool::{self, Pool};
use super::reader::Reader;
use crate::pack::{ChunkId, Place, Wait};

const MAX_WANTED: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Job {
    Frame(Place),
    Piece(ChunkId),
}

#[derive(Default)]
pub struct Decoders {
    /// What is queued or being decoded.
    wanted: Arc<Mutex<HashSet<Job>>>,
    /// Started at the first job, as most stores have none. Without them, each read decodes for itself.
    threads: OnceLock<Option<Pool>>,
}

impl Decoders {
    pub fn want_piece(&self, reader: &Arc<Reader>, piece: ChunkId) {
        self.want(reader, Job::Piece(piece));
    }

    pub fn want_next_frame(&self, reader: &Arc<Reader>) {
        if let Some(place) = reader.take_wanted_frame() {
            self.want(reader, Job::Frame(place));
        }
    }

    fn want(&self, reader: &Arc<Reader>, job: Job) {
        let Some(threads) = self.threads.get_or_init(|| Pool::new("decoder", pool::cores()).ok()) else { return };
        let mut wanted = self.wanted.lock();
        if wanted.len() < MAX_WANTED && wanted.insert(job) {
            let (reader, wanted) = (Arc::clone(reader), Arc::clone(&self.wanted));
            threads.run(move || {
                let is_wanted = wanted.lock().contains(&job);
                // An error is ignored here: the read that needs the bytes reports it.
                match job {
                    Job::Frame(place) if is_wanted => drop(reader.frames.decoded(place, Wait::Never)),
                    Job::Piece(piece) if is_wanted => drop(reader.read(piece)),
                    _ => {}
                }
                wanted.lock().remove(&job);
            });
        }
    }
}

impl Drop for Decoders {
    /// Spares an unmount the jobs that are still queued.
    fn drop(&mut self) {
        self.wanted.lock().clear();
    }
}
