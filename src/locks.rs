//! The locks that are held while others are taken, and their order, which debug builds check.
//!
//! Every other mutex is private to one part. `docs/architecture.md` lists the few that are held over these.

use std::cell::{Cell, RefCell};
use std::ops::{Deref, DerefMut};

use parking_lot::{Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};

/// A thread may wait for a lock only if it holds none of the same rank or a later one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    /// Sending files to the store's volumes.
    Round,
    /// Moving chunks out of a pack.
    Moving,
    /// Reading packs that the index lacks.
    Reindexing,
    /// Writing a checkpoint, or reading the segments that one would delete.
    Rewriting,
    /// Appending to the journal. From here on the locks are shared with ordinary calls.
    Journal,
    /// Shared by every change, and closed for a moment by a commit.
    Gate,
    /// One file's buffer.
    File,
    /// Changing or saving the index.
    Indexing,
    /// The pending changes of the namespace.
    Tree,
    /// The connection to SQLite.
    Database,
    /// The open pack.
    Packer,
}

thread_local! {
    static HELD: RefCell<Vec<Rank>> = const { RefCell::new(Vec::new()) };
    static IS_RECOVERING: Cell<bool> = const { Cell::new(false) };
}

/// Asserts, in debug builds, that this thread holds no lock of `rank` or a later one.
#[track_caller]
pub fn assert_none_from(rank: Rank, doing: &str) {
    if cfg!(debug_assertions) {
        let held = HELD.with_borrow(Vec::clone);
        assert!(
            held.iter().all(|&other| other < rank),
            "{doing} needs no lock from {rank:?} on, and {held:?} are held"
        );
    }
}

/// Comes before each wait for a volume, which must not hold up the calls that need nothing from it.
#[track_caller]
pub fn assert_may_wait_for_volumes() {
    if !IS_RECOVERING.get() {
        assert_none_from(Rank::Journal, "waiting for a volume");
    }
}

/// Runs work that may wait for volumes under shared locks. It is for a store that cannot go on
/// without it: one whose index has failed, whose packs are lost, or whose disk is full.
pub fn while_recovering<T>(work: impl FnOnce() -> T) -> T {
    let before = IS_RECOVERING.replace(true);
    let outcome = work();
    IS_RECOVERING.set(before);
    outcome
}

/// A lock's guard, which counts as held by this thread while it lives.
pub struct Held<G> {
    guard: G,
    _rank: HeldRank,
}

struct HeldRank(Rank);

pub type Guard<'a, T> = Held<MutexGuard<'a, T>>;
pub type Inside<'a> = Held<RwLockReadGuard<'a, ()>>;
pub type Closed<'a> = Held<RwLockWriteGuard<'a, ()>>;

impl<G> Held<G> {
    #[track_caller]
    fn wait_for(rank: Rank, lock: impl FnOnce() -> G) -> Self {
        assert_none_from(rank, "taking a lock");
        Self::new(rank, lock())
    }

    fn new(rank: Rank, guard: G) -> Self {
        if cfg!(debug_assertions) {
            HELD.with_borrow_mut(|held| held.push(rank));
        }
        Self { guard, _rank: HeldRank(rank) }
    }
}

impl<T> Guard<'_, T> {
    /// Hands the lock to a thread that waits for it, so that a loop cannot keep it to itself.
    pub fn unlock_fair(self) {
        MutexGuard::unlock_fair(self.guard);
    }
}

impl Drop for HeldRank {
    fn drop(&mut self) {
        if cfg!(debug_assertions) {
            HELD.with_borrow_mut(|held| held.iter().rposition(|&rank| rank == self.0).map(|at| held.remove(at)));
        }
    }
}

impl<G: Deref> Deref for Held<G> {
    type Target = G::Target;

    fn deref(&self) -> &G::Target {
        &self.guard
    }
}

impl<G: DerefMut> DerefMut for Held<G> {
    fn deref_mut(&mut self) -> &mut G::Target {
        &mut self.guard
    }
}

pub struct Lock<T> {
    rank: Rank,
    mutex: Mutex<T>,
}

impl<T> Lock<T> {
    pub fn new(rank: Rank, value: T) -> Self {
        Self { rank, mutex: Mutex::new(value) }
    }

    #[track_caller]
    pub fn lock(&self) -> Guard<'_, T> {
        Held::wait_for(self.rank, || self.mutex.lock())
    }

    /// It never waits, and so may be called out of order.
    pub fn try_lock(&self) -> Option<Guard<'_, T>> {
        Some(Held::new(self.rank, self.mutex.try_lock()?))
    }
}

/// The lock of [`Rank::Gate`].
#[derive(Default)]
pub struct Gate(RwLock<()>);

impl Gate {
    #[track_caller]
    pub fn enter(&self) -> Inside<'_> {
        Held::wait_for(Rank::Gate, || self.0.read())
    }

    /// Waits for those who are inside, and keeps the others out.
    #[track_caller]
    pub fn close(&self) -> Closed<'_> {
        Held::wait_for(Rank::Gate, || self.0.write())
    }
}

#[cfg(all(test, debug_assertions))]
mod tests {
    use super::*;

    #[test]
    #[should_panic(expected = "no lock from Journal on, and [Tree] are held")]
    fn a_lock_that_is_taken_out_of_order_is_caught() {
        let [journal, tree] = [Rank::Journal, Rank::Tree].map(|rank| Lock::new(rank, ()));
        drop((journal.lock(), tree.lock()));
        let _tree = tree.lock();
        let _journal = journal.lock();
    }

    #[test]
    #[should_panic(expected = "waiting for a volume")]
    fn a_wait_for_a_volume_inside_the_gate_is_caught() {
        let gate = Gate::default();
        let _inside = gate.enter();
        assert_may_wait_for_volumes();
    }
}
