//! Which packs are worth emptying.

use std::collections::HashMap;

use itertools::Itertools;

use super::squeeze::NOTICEABLE_SHARE;
use crate::meta::PackInfo;
use crate::pack::PackId;
use crate::store::Store;
use crate::volume::local::PAGE_BYTES;

/// A routine reclaim joins small packs once there are more than this. A store with volumes finishes a pack each time
/// that it sends, so a trickle of writes leaves many.
const MANY_SMALL_PACKS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effort {
    /// Next to no copying, as somebody waits for the unmount.
    Closing,
    /// Empties the packs that are mostly dead, and reads no others.
    Routine,
    /// Does everything that frees space, which takes a look at every row.
    Full,
}

/// Copying leaves up to a page of padding at each of its two commits, so it must free more than two pages.
pub fn has_much_dead(info: &PackInfo) -> bool {
    info.len.saturating_sub(info.needed) > (info.len / NOTICEABLE_SHARE).max(2 * PAGE_BYTES as u64)
}

pub fn small_pack_bytes(store: &Store) -> u64 {
    store.meta().reserve().pack_bytes() / 8
}

/// Which packs an effort empties.
pub struct Judge {
    pub effort: Effort,
    full_bytes: u64,
    small_bytes: u64,
    is_disk_full: bool,
    open: Option<PackId>,
    /// By their level of compacting, as only packs of one level are joined.
    small_packs: HashMap<Option<u8>, usize>,
}

impl Judge {
    /// `packs` include all the small ones.
    pub fn new(store: &Store, effort: Effort, packs: &[(PackId, PackInfo)]) -> Self {
        let reserve = store.meta().reserve();
        let mut judge = Self {
            effort,
            full_bytes: reserve.pack_bytes(),
            small_bytes: small_pack_bytes(store),
            is_disk_full: reserve.is_full(),
            open: store.packer().open_pack(),
            small_packs: HashMap::new(),
        };
        // Joining small packs frees next to nothing, and must not spend the last room.
        if !judge.is_disk_full {
            judge.small_packs = packs.iter().filter(|(_, info)| judge.is_small(info)).counts_by(|(_, info)| info.level);
        }
        judge
    }

    fn is_small(&self, info: &PackInfo) -> bool {
        info.len < self.small_bytes
    }

    pub fn is_worth_it(&self, pack: PackId, info: &PackInfo) -> bool {
        let dead = info.len.saturating_sub(info.needed);
        let is_open = self.open == Some(pack);
        let small_packs = self.small_packs.get(&info.level).copied().unwrap_or(0);
        let is_mostly_dead = dead > info.len / 2 && (dead > self.full_bytes / 16 || !is_open);
        match self.effort {
            Effort::Closing => {
                let is_cheap = info.needed < self.full_bytes / 16 && is_open && !self.is_disk_full;
                is_mostly_dead && (info.needed == 0 || is_cheap)
            }
            Effort::Routine => {
                (is_mostly_dead && (info.needed == 0 || dead > 4 * PAGE_BYTES as u64))
                    || (small_packs > MANY_SMALL_PACKS && self.is_small(info))
            }
            Effort::Full => info.needed == 0 || has_much_dead(info) || (small_packs > 1 && self.is_small(info)),
        }
    }
}
