//! How much memory each part may take. All of it follows from the size of the cache.

const MIB: usize = 1 << 20;

#[derive(Clone, Copy, Debug, Default)]
pub struct Budget {
    /// For chunks, frames, the index with its filters, and blocks from volumes together.
    pub cache_bytes: usize,
}

impl Budget {
    pub fn index_bytes(self) -> usize {
        self.cache_bytes / 8
    }

    /// The filters over the newest hashes and super-fingerprints.
    pub fn filter_bytes(self) -> usize {
        self.cache_bytes / 7
    }

    pub fn block_bytes(self) -> usize {
        self.cache_bytes / 8
    }

    /// The reader of a store gets what is left of the cache. `block_bytes` is what its volumes take, if it has any.
    pub fn reader(self, block_bytes: usize) -> ReaderBudget {
        ReaderBudget { cache_bytes: self.cache_bytes - self.index_bytes() - self.filter_bytes() - block_bytes }
    }

    // What follows is on top of the cache. Each reaches its upper limit at the default size of that.

    /// What programs have written, before it is cut into chunks.
    pub fn buffer_bytes(self) -> usize {
        (self.cache_bytes / 5).clamp(8 * MIB, 32 * MIB)
    }

    /// What waits for the reducer, and as much again for the framers.
    pub fn flight_bytes(self) -> usize {
        (self.cache_bytes / 13).clamp(3 * MIB, 12 * MIB)
    }

    /// Changes to the tree that the index does not have yet.
    pub fn pending_bytes(self) -> usize {
        (self.cache_bytes / 6).clamp(4 * MIB, 24 * MIB)
    }

    /// Chunks that the index does not have yet, at about 500 bytes each.
    pub fn unindexed_chunks(self) -> usize {
        (self.cache_bytes / 4096).clamp(8192, 40_960)
    }

    /// Hashes and super-fingerprints that wait to be written as a run, at about 30 bytes each.
    pub fn fresh_hints(self) -> usize {
        (self.cache_bytes / 640).clamp(1 << 12, 1 << 18)
    }

    /// Chunks of which the reducer remembers what came next, at about 60 bytes each.
    pub fn followers(self) -> usize {
        (self.cache_bytes / 1024).clamp(1 << 15, 1 << 17)
    }

    /// Whether a full pack may stay in memory to be sealed while the next one fills.
    pub fn affords_second_pack(self, pack_bytes: u64) -> bool {
        self.cache_bytes as u64 > 4 * pack_bytes
    }

    /// The reader of a scrub or a reclaim, which goes through the store once.
    pub fn cold_reader(self) -> ReaderBudget {
        ReaderBudget { cache_bytes: (self.cache_bytes / 10 * 3).min(48 * MIB) }
    }

    /// Each of the two indexes that a scrub compares.
    pub fn audit_bytes(self) -> usize {
        (self.cache_bytes / 10).clamp(MIB, 16 * MIB)
    }
}

/// How much memory one reader of chunks may take.
#[derive(Clone, Copy, Debug)]
pub struct ReaderBudget {
    /// For chunks and frames together.
    cache_bytes: usize,
}

impl ReaderBudget {
    pub fn chunk_bytes(self) -> usize {
        self.cache_bytes / 4 * 3
    }

    pub fn frame_bytes(self) -> usize {
        self.cache_bytes / 4
    }

    /// How much of one file is decoded into the cache ahead of its reads.
    pub fn read_ahead_bytes(self) -> usize {
        (self.cache_bytes / 32).min(4 * MIB)
    }

    // What follows may go beyond the cache, and is taken only when there is such data.

    /// The frames' limit once a compacted one was read. A delta and its bases lie in several, and with less room each
    /// chunk would decode them all anew.
    pub fn compacted_frame_bytes(self) -> usize {
        self.frame_bytes().max(28 * MIB)
    }

    /// Rebuilt pieces of gzip files. The upper limit is far more than is read ahead for a few files.
    pub fn piece_bytes(self) -> usize {
        (self.cache_bytes / 4).min(48 * MIB)
    }

    /// Packs that were repaired in memory, by a reader that may not write them back.
    pub fn dry_repair_bytes(self) -> usize {
        40 * MIB
    }
}
