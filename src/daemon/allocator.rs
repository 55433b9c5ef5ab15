//! Makes the allocators give freed memory back soon, and at once when the user has asked for a small cache.
//!
//! Left alone they keep it for seconds, in huge pages, and that can be as much again as all that is in use.
//! Giving it back at once costs a page fault for every 4 KiB that is used anew, so larger caches wait a moment.

use mimalloc::sys;

use crate::budget::Budget;

const SMALL_CACHE_BYTES: usize = 64 << 20;
/// Long enough for a busy writer to use its buffers again.
const KEPT_MILLISECONDS: libc::c_long = 100;
/// Most buffers are freed by another thread than the one that made them, and stay with that one until it collects. It
/// does so after this many slow allocations, a tenth of mimalloc's default.
const ALLOCATIONS_PER_COLLECTION: libc::c_long = 1000;

/// Comes before the store is opened, and before any thread is started.
pub fn fit_allocators_to(budget: Budget) {
    // SQLite and zstd use the C library's allocator, which would keep freed memory for each thread.
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes two integers, and no other thread is allocating yet.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
    mimalloc::option_set(sys::mi_option_generic_collect, ALLOCATIONS_PER_COLLECTION);
    if budget.cache_bytes > SMALL_CACHE_BYTES {
        mimalloc::option_set(sys::mi_option_purge_delay, KEPT_MILLISECONDS);
        return;
    }
    mimalloc::option_set(sys::mi_option_purge_delay, 0);
    mimalloc::option_set_enabled(sys::mi_option_allow_thp, false);
    // SAFETY: this operation takes only integers. If the kernel refuses it, the daemon only takes more memory.
    unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, 1_u64, 0_u64, 0_u64, 0_u64) };
}
