//! The index of an open store, and the rule that a failing one is replaced, never trusted.
//!
//! The namespace and the chunk index both keep their rows here. Its lock is held for one query, or
//! for a few changes.

use std::mem::take;

use parking_lot::Mutex;

use super::index::Index;
use super::replay::{Site, Source};
use crate::error::{Error, Result};
use crate::locks::{self, Guard, Lock, Rank};
use crate::pack::Position;

pub(super) struct Database {
    pub source: Source,
    state: Lock<State>,
    /// The end of the journal, which a new index is brought up to.
    durable: Mutex<Position>,
}

struct State {
    index: Index,
    /// Set when the index has failed, until it is replaced.
    is_broken: bool,
}

/// The index, locked against all other users.
pub(super) struct Locked<'a> {
    db: &'a Database,
    state: Guard<'a, State>,
}

impl Database {
    pub fn new(source: Source, index: Index) -> Self {
        let durable = Mutex::new(index.summary.position);
        Self { source, durable, state: Lock::new(Rank::Database, State { index, is_broken: false }) }
    }

    pub fn durable(&self) -> Position {
        *self.durable.lock()
    }

    pub fn note_durable(&self, end: Position) {
        let before = std::mem::replace(&mut *self.durable.lock(), end);
        assert_eq!(end.number, before.number + 1, "records are numbered without a gap");
    }

    #[track_caller]
    pub fn lock(&self) -> Locked<'_> {
        Locked { db: self, state: self.state.lock() }
    }

    /// Looks at what the index keeps in memory, which cannot fail.
    #[track_caller]
    pub fn peek<T>(&self, look: impl FnOnce(&Index) -> T) -> T {
        look(&self.state.lock().index)
    }

    #[track_caller]
    pub fn run<T>(&self, work: impl FnMut(&mut Index) -> Result<T>) -> Result<T> {
        self.lock().run(work)
    }

    /// Applies part of the batch that ends at `end`, unless a new index has replayed all of it.
    pub fn apply(&self, end: Position, mut part: impl FnMut(&mut Index) -> Result<()>) -> Result<()> {
        let mut locked = self.lock();
        let applied =
            locked.run(|index| if index.summary.position.number >= end.number { Ok(()) } else { part(index) });
        locked.state.is_broken |= applied.is_err();
        locked.state.unlock_fair();
        applied
    }
}

impl Locked<'_> {
    pub fn is_shadow(&self) -> bool {
        self.state.index.is_shadow
    }

    /// Runs `work` on the index, and again on a new index if that one fails.
    pub fn run<T>(&mut self, mut work: impl FnMut(&mut Index) -> Result<T>) -> Result<T> {
        let source = &self.db.source;
        if self.state.is_broken {
            self.reload(Site::Disk)?;
        }
        // Each remedy is tried once.
        let mut may_reload = true;
        let mut may_move = true;
        let mut may_rebuild = true;
        loop {
            let error = match work(&mut self.state.index) {
                Err(error @ (Error::Full | Error::FileTooLarge | Error::Index(_) | Error::Io { .. })) => error,
                outcome => return outcome,
            };
            let wants_room = matches!(error, Error::Full | Error::FileTooLarge);
            let is_disk_at_fault = !self.is_shadow() && (wants_room || !source.pack_store.disk().is_writable());
            if wants_room && take(&mut may_reload) {
                source.reserve.release();
                self.reload(Site::Disk)?;
            } else if is_disk_at_fault && take(&mut may_move) {
                log::warn!("the index moves to temporary files until the store's disk takes it again: {error}");
                self.reload(Site::Shadow)?;
            } else if !wants_room && take(&mut may_rebuild) {
                self.rebuild(&error)?;
            } else {
                self.state.is_broken = true;
                return Err(error);
            }
        }
    }

    pub fn rebuild(&mut self, why: &Error) -> Result<()> {
        log::warn!("rebuilding the index from the journal: {why}");
        self.state.is_broken = true;
        let index = locks::while_recovering(|| self.db.source.rebuild_to(self.db.durable()))?;
        self.db.source.note_rebuilt(&index);
        *self.state = State { index, is_broken: false };
        Ok(())
    }

    /// Throws away what the index had not saved, and applies it again from the journal.
    pub fn reload(&mut self, site: Site) -> Result<()> {
        self.state.is_broken = true;
        match locks::while_recovering(|| self.db.source.reopen_at(self.db.durable(), site)) {
            Ok(index) => *self.state = State { index, is_broken: false },
            Err(error) => self.rebuild(&error)?,
        }
        Ok(())
    }
}
