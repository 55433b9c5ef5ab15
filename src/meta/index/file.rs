//! The index as a file: opening, saving, and replacing it with a draft once that is whole.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags, ffi};

use super::vfs::{self, INDEX_FILE, Storage, Vfs};
use super::{Index, PackInfo, Summary, from_blob, sealed, to_blob};
use crate::crypto::Keys;
use crate::error::{Doing, Error, Result};
use crate::meta::snapshot::Snapshot;
use crate::pack::{PackId, StoreId};
use crate::volume::local::{self, Disk, DiskFile, Open, PAGE_BYTES, ShadowDisk};

/// The index's write-ahead log. It exists from when a writer opens the store until that writer has closed it, so
/// finding it at opening means that there was a crash.
pub const WAL_FILE: &str = "index.db-wal";
const DRAFT_FILE: &str = "index.db.draft";

/// An index with another number is rebuilt, so its layout is free to change between versions. That of the first
/// release is upgraded instead.
const LAYOUT: u32 = 2;
const FIRST_LAYOUT: u32 = 1;

/// The key of the row of the table `summary` that lists the unread packs. An index from the first release lacks this
/// row and is still accepted: a rebuild would forget what only the index knows of a lost pack.
const UNREAD_PACKS_ROW: u32 = 0;

const SCHEMA: &str = "
    CREATE TABLE summary (layout INTEGER PRIMARY KEY, summary BLOB);
    CREATE TABLE packs (id INTEGER PRIMARY KEY, pack BLOB);
    CREATE TABLE snapshots (epoch INTEGER PRIMARY KEY, snapshot BLOB);
    CREATE TABLE items (ino INTEGER, slot INTEGER, born INTEGER, name INTEGER, item BLOB,
        PRIMARY KEY (ino, slot)) WITHOUT ROWID;
    CREATE INDEX items_by_name ON items (ino, name) WHERE name NOT NULL;
    CREATE TABLE past (ino INTEGER, slot INTEGER, died INTEGER, born INTEGER, name INTEGER, item BLOB,
        PRIMARY KEY (ino, slot, died)) WITHOUT ROWID;
    CREATE INDEX past_by_name ON past (ino, name) WHERE name NOT NULL;
    CREATE TABLE chunks (id INTEGER PRIMARY KEY, hash BLOB, pack INTEGER, facts BLOB);
";

/// The ways to find chunks, in which the layouts differ.
const LOOKUP_SCHEMA: &str = "
    CREATE INDEX homeless_chunks ON chunks (id) WHERE pack IS NULL;
    CREATE TABLE stretches (pack INTEGER, first INTEGER, PRIMARY KEY (pack, first)) WITHOUT ROWID;
    CREATE TABLE hints (first INTEGER PRIMARY KEY, block BLOB);
";

/// The key of the row of the table `summary` that lists the runs of hints.
const RUNS_ROW: i32 = -1;

/// Packing the database tight stops every other call, so a large one is packed only if it is
/// mostly empty.
const QUICK_TO_PACK_BYTES: u64 = 128 << 20;

/// SQLite reserves the page at this offset for its file locks and never writes it, so that page has no stamp.
const LOCK_PAGE_OFFSET: u64 = 1 << 30;

pub(super) struct Sqlite {
    pub sql: Connection,
    /// Declared after `sql`, so that the VFS is dropped after the connection that uses it.
    _vfs: Vfs,
    disk: Arc<dyn Disk>,
    keys: Option<Keys>,
    file: Arc<dyn DiskFile>,
    cache_bytes: usize,
    may_spill: bool,
    /// While a `Frozen` holds a clone of this, saves stay in the log and the main file does not change.
    freeze: Arc<()>,
}

impl Sqlite {
    fn open(disk: &Arc<dyn Disk>, keys: Option<&Keys>, name: &str, cache_bytes: usize) -> Result<Self> {
        Self::open_in(Storage { disk: Arc::clone(disk), keys: keys.cloned(), is_index_plain: false }, name, cache_bytes)
    }

    fn open_in(storage: Storage, name: &str, cache_bytes: usize) -> Result<Self> {
        let vfs = Vfs::register(storage.clone())?;
        let Storage { disk, keys, .. } = storage;
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        // VACUUM INTO creates its file only if the connection may create.
        let file = match disk.open(name, Open::Write).doing("open", name) {
            Err(Error::Io { source, .. }) => return Err(Error::Index(format!("{name}: {source}"))),
            opened => opened?,
        };
        let sql = Connection::open_with_flags_and_vfs(name, flags | OpenFlags::SQLITE_OPEN_CREATE, vfs.name())?;
        // Closing must not write: by then the names may belong to this index's replacement.
        sql.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        sql.set_prepared_statement_cache_capacity(64);
        sql.execute_batch(&format!(
            "PRAGMA locking_mode = EXCLUSIVE; PRAGMA synchronous = NORMAL; PRAGMA temp_store = MEMORY;
             PRAGMA wal_autocheckpoint = 0; PRAGMA trusted_schema = OFF; PRAGMA cache_size = -{}",
            cache_bytes >> 10
        ))?;
        Ok(Self { sql, _vfs: vfs, disk, keys, file, cache_bytes, may_spill: true, freeze: Arc::new(()) })
    }

    /// Makes SQLite leave room at the end of each page, in a new database or in the next copy of this one.
    fn reserve_page_ends(&self) {
        let mut reserved = sealed::reserved_bytes(self.keys.as_ref()) as std::ffi::c_int;
        // SAFETY: the connection is open, and this operation takes a pointer to an int.
        unsafe {
            ffi::sqlite3_file_control(
                self.sql.handle(),
                c"main".as_ptr(),
                ffi::SQLITE_FCNTL_RESERVE_BYTES,
                (&raw mut reserved).cast(),
            )
        };
    }

    /// Writes a draft with the same rows and no slack.
    fn copy_to_draft(&self) -> Result<()> {
        self.disk.remove(DRAFT_FILE).doing("remove", DRAFT_FILE)?;
        self.sql.execute("VACUUM INTO ?", [DRAFT_FILE])?;
        Self::open(&self.disk, self.keys.as_ref(), DRAFT_FILE, self.cache_bytes)?.finish_draft()
    }

    /// Fails if a save would go to a file that has lost its name, or would change a copy of the store too.
    fn require_own_files(&self) -> Result<()> {
        let status = |name: &str| self.disk.status(name).doing("examine", name);
        let ours = self.file.status().doing("examine", INDEX_FILE)?;
        let is_own = status(INDEX_FILE)?.is_some_and(|named| named.id == ours.id && named.links <= 1)
            && status(WAL_FILE)?.is_none_or(|log| log.links <= 1);
        if is_own { Ok(()) } else { Err(Error::Index("another program has replaced or linked its file".to_owned())) }
    }

    fn pragma(&self, name: &str) -> Result<u64> {
        Ok(self.sql.pragma_query_value(None, name, |row| row.get(0))?)
    }

    /// The size of the pages that are in memory, changed or not.
    fn cached_bytes(&self) -> u64 {
        let mut now = 0;
        let mut peak = 0;
        // SAFETY: the connection is open, and both pointers are to writable integers.
        unsafe { ffi::sqlite3_db_status64(self.sql.handle(), ffi::SQLITE_DBSTATUS_CACHE_USED, &mut now, &mut peak, 0) };
        now as u64
    }

    /// Closes a draft so that it opens later without a write.
    fn finish_draft(self) -> Result<()> {
        self.sql.execute_batch("PRAGMA journal_mode = OFF; PRAGMA journal_mode = WAL")?;
        let disk = Arc::clone(&self.disk);
        drop(self);
        disk.remove(&format!("{DRAFT_FILE}-wal"))
            .and_then(|()| disk.open(DRAFT_FILE, Open::Write)?.sync())
            .doing("save", DRAFT_FILE)
    }
}

/// An index that another thread reads while its owner goes on.
pub struct Frozen {
    disk: Arc<dyn Disk>,
    keys: Option<Keys>,
    _hold: Arc<()>,
}

impl Frozen {
    /// Opens the frozen index, and checks every page and the structure that they form.
    pub fn open_checked(&self, cache_bytes: usize) -> Result<Index> {
        let unreadable = |error: std::io::Error| Error::Index(error.to_string());
        let file = self.disk.open(INDEX_FILE, Open::Read).map_err(unreadable)?;
        let mut page = [0; PAGE_BYTES];
        for offset in (0..file.len().map_err(unreadable)?).step_by(PAGE_BYTES).filter(|&at| at != LOCK_PAGE_OFFSET) {
            let count = file.read_at(&mut page, offset).map_err(unreadable)?;
            if !vfs::is_stamped(&page[..count], offset) {
                return Err(Error::Index(format!("the page at {offset} fails its checksum")));
            }
        }
        let index = Index::open(&self.disk, self.keys.as_ref(), cache_bytes)?;
        match index.db.sql.query_row("PRAGMA integrity_check(1)", [], |row| row.get::<_, String>(0))? {
            verdict if verdict == "ok" => Ok(index),
            verdict => Err(Error::Index(verdict)),
        }
    }
}

impl Index {
    pub fn open(disk: &Arc<dyn Disk>, keys: Option<&Keys>, cache_bytes: usize) -> Result<Self> {
        let db = Sqlite::open(disk, keys, INDEX_FILE, cache_bytes)?;
        let mut index = Self::around(db, StoreId([0; 16]))?;
        let sql = "SELECT layout, summary FROM summary WHERE layout IN (?, ?)";
        let layout: u32;
        (layout, index.summary) = index
            .one(sql, [FIRST_LAYOUT, LAYOUT], |row| Ok((row.get(0)?, from_blob(row, 1)?)))?
            .ok_or_else(|| Error::Index("it was made by another version".to_owned()))?;
        let pack_in = |row: &rusqlite::Row<'_>| Ok((PackId(row.get(0)?), PackInfo::from_row(row, 1)?));
        index.packs = index.all("SELECT id, pack FROM packs", [], pack_in)?.into_iter().collect();
        // A row of an earlier release ends before the snapshot's terms, and two zeros say that it has none.
        let sql = "SELECT CAST(snapshot || x'0000' AS BLOB) FROM snapshots";
        let snapshots: Vec<Snapshot> = index.all(sql, [], |row| from_blob(row, 0))?;
        let unread_packs =
            index.one("SELECT summary FROM summary WHERE layout = ?", [UNREAD_PACKS_ROW], |row| from_blob(row, 0))?;
        let lacks_locations = index.summary.totals.unlocated > 0;
        index.unread_packs =
            unread_packs.unwrap_or_else(|| index.packs.keys().copied().filter(|_| lacks_locations).collect());
        index.snapshots = snapshots.into_iter().map(|snapshot| (snapshot.epoch, snapshot)).collect();
        index.review_all_packs();
        if layout == FIRST_LAYOUT {
            index.upgrade(LOOKUP_SCHEMA)?;
        } else {
            let runs =
                index.one("SELECT summary FROM summary WHERE layout = ?", [RUNS_ROW], |row| from_blob(row, 0))?;
            index.hints = runs.ok_or_else(|| Error::Index("it has lost its list of runs".to_owned()))?;
        }
        Ok(index)
    }

    /// Replaces a plain index by a sealed copy, which spares a store that is being encrypted a rebuild.
    pub fn seal(disk: &Arc<dyn Disk>, keys: &Keys, cache_bytes: usize) -> Result<Self> {
        let storage = Storage { disk: Arc::clone(disk), keys: Some(keys.clone()), is_index_plain: true };
        let plain = Sqlite::open_in(storage, INDEX_FILE, cache_bytes)?;
        plain.reserve_page_ends();
        plain.copy_to_draft().inspect_err(|_| Self::discard_draft(&**disk))?;
        drop(plain);
        Self::replace_by_draft(disk, Some(keys), cache_bytes)
    }

    fn around(db: Sqlite, store: StoreId) -> Result<Self> {
        db.sql.execute_batch("BEGIN")?;
        Ok(Self {
            db,
            summary: Summary::new(store),
            packs: BTreeMap::new(),
            snapshots: BTreeMap::new(),
            unread_packs: BTreeSet::new(),
            is_shadow: false,
            changed_packs: BTreeSet::new(),
            lists: Default::default(),
            hints: Default::default(),
            last_stretch: None,
            unsaved_rows: 0,
        })
    }

    /// An empty index beside the real one, to be filled and then installed.
    pub fn draft(disk: &Arc<dyn Disk>, store: StoreId, keys: Option<&Keys>, cache_bytes: usize) -> Result<Self> {
        disk.open(DRAFT_FILE, Open::Create).doing("create", DRAFT_FILE)?;
        let db = Sqlite::open(disk, keys, DRAFT_FILE, cache_bytes)?;
        db.reserve_page_ends();
        // Without secure_delete, a page freed before it was ever written would have no stamp.
        db.sql.execute_batch(&format!(
            "PRAGMA journal_mode = OFF; PRAGMA secure_delete = ON; {SCHEMA} {LOOKUP_SCHEMA}"
        ))?;
        Self::around(db, store)
    }

    /// Makes this draft the real index.
    pub fn install(mut self) -> Result<Self> {
        self.commit()?;
        let disk = Arc::clone(&self.db.disk);
        let keys = self.db.keys.clone();
        let cache_bytes = self.db.cache_bytes;
        self.db.finish_draft()?;
        Self::replace_by_draft(&disk, keys.as_ref(), cache_bytes)
    }

    /// Installs a copy of this index, as it was last saved, on another disk.
    pub fn copy_to(&self, disk: &Arc<dyn Disk>) -> Result<Self> {
        let copy = |draft: Arc<dyn DiskFile>| local::copy(&*self.db.file, &*draft).and_then(|()| draft.sync());
        disk.open(DRAFT_FILE, Open::Create).and_then(copy).doing("write", DRAFT_FILE)?;
        Self::replace_by_draft(disk, self.db.keys.as_ref(), self.db.cache_bytes)
    }

    /// Deletes a draft that could not be finished. A failure is ignored, as leftover drafts are deleted later.
    pub fn discard_draft(disk: &dyn Disk) {
        drop(disk.remove(DRAFT_FILE));
    }

    fn replace_by_draft(disk: &Arc<dyn Disk>, keys: Option<&Keys>, cache_bytes: usize) -> Result<Self> {
        // Remove the old file durably before its log is emptied: after a crash it must not be found without the changes
        // that the log held.
        disk.remove(INDEX_FILE).and_then(|()| disk.sync_folder("")).doing("remove", INDEX_FILE)?;
        Self::adopt_draft(disk, keys, cache_bytes)
    }

    /// Makes an index in the shadow copy all of the real file, so that the real file can be put to another use.
    pub fn detach(&mut self) -> Result<()> {
        self.fold_all()?;
        self.db.file.len().and_then(|len| self.db.file.set_len(len)).doing("copy", INDEX_FILE)
    }

    /// Opens the finished draft as the index, with an empty log.
    fn adopt_draft(disk: &Arc<dyn Disk>, keys: Option<&Keys>, cache_bytes: usize) -> Result<Self> {
        disk.replace(WAL_FILE, &[]).doing("empty", WAL_FILE)?;
        disk.rename(DRAFT_FILE, INDEX_FILE).and_then(|()| disk.sync_folder("")).doing("install", INDEX_FILE)?;
        Self::open(disk, keys, cache_bytes)
    }

    fn commit(&mut self) -> Result<()> {
        self.hints.flush(&self.db.sql)?;
        self.change("REPLACE INTO summary VALUES (?, ?)", (RUNS_ROW, to_blob(&self.hints)))?;
        self.review_changed_packs();
        for pack in std::mem::take(&mut self.changed_packs) {
            match self.packs.get(&pack).map(|info| info.to_row()) {
                Some(info) => self.change("REPLACE INTO packs VALUES (?, ?)", (pack.0, info))?,
                None => self.change("DELETE FROM packs WHERE id = ?", [pack.0])?,
            };
        }
        self.change("REPLACE INTO summary VALUES (?, ?)", (LAYOUT, to_blob(&self.summary)))?;
        self.change("REPLACE INTO summary VALUES (?, ?)", (UNREAD_PACKS_ROW, to_blob(&self.unread_packs)))?;
        self.unsaved_rows = 0;
        Ok(self.db.sql.execute_batch("COMMIT")?)
    }

    /// Whether unsaved changes that outgrow the cache go to the log. If not, they stay in memory.
    pub fn set_spilling(&mut self, may_spill: bool) -> Result<()> {
        if std::mem::replace(&mut self.db.may_spill, may_spill) != may_spill {
            self.db.sql.pragma_update(None, "cache_spill", if may_spill { 1 } else { i32::MAX })?;
        }
        Ok(())
    }

    /// Readies a newly opened index for a full disk: folds in the log, which may be what filled the disk, and keeps
    /// unsaved changes in memory.
    pub fn for_a_full_disk(mut self) -> Result<Self> {
        self.db.sql.execute_batch("COMMIT")?;
        match self.fold_log() {
            Ok(()) | Err(Error::Full) => self.db.sql.execute_batch("BEGIN")?,
            Err(error) => return Err(error),
        }
        self.set_spilling(false).map(|()| self)
    }

    pub fn save(&mut self) -> Result<()> {
        if self.unsaved_rows > 0 {
            self.db.require_own_files()?;
            self.commit()?;
            if !self.is_frozen() {
                self.fold_log()?;
            }
            self.db.sql.execute_batch("BEGIN")?;
        }
        Ok(())
    }

    fn fold_log(&self) -> Result<()> {
        Ok(self.db.sql.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?)
    }

    /// Saves the index, and leaves all of it in the main file.
    pub fn fold_all(&mut self) -> Result<()> {
        self.save()?;
        self.db.sql.execute_batch("COMMIT")?;
        self.fold_log()?;
        Ok(self.db.sql.execute_batch("BEGIN")?)
    }

    pub fn is_frozen(&self) -> bool {
        Arc::strong_count(&self.db.freeze) > 1
    }

    /// The size of the main file once the index is saved.
    pub fn file_bytes(&self) -> Result<u64> {
        Ok(self.db.pragma("page_count")? * PAGE_BYTES as u64)
    }

    pub fn unsaved_rows(&self) -> u64 {
        self.unsaved_rows
    }

    /// The disk space that a save may need: for the log, and for the main file to grow.
    pub fn save_bytes(&self) -> Result<u64> {
        let bytes = self.file_bytes()?;
        let changed = self.db.cached_bytes().min((8 + self.unsaved_rows) * PAGE_BYTES as u64);
        Ok(changed + 2 * self.hints.unsaved_bytes() + bytes.saturating_sub(self.db.disk.used(INDEX_FILE)))
    }

    /// Saves the index. The main file then stays as it is until the result is dropped.
    pub fn freeze(&mut self) -> Result<Frozen> {
        self.fold_all()?;
        let disk = ShadowDisk::new(Arc::clone(&self.db.disk));
        disk.remove(WAL_FILE).doing("hide", WAL_FILE)?;
        disk.open(INDEX_FILE, Open::Read).map_err(|error| Error::Index(error.to_string()))?;
        Ok(Frozen { disk: Arc::new(disk), keys: self.db.keys.clone(), _hold: Arc::clone(&self.db.freeze) })
    }

    /// The space that packing needs, if it would free enough to be worth it.
    pub fn worth_packing(&self) -> Result<Option<u64>> {
        let pages = self.db.pragma("page_count")?;
        let used = pages - self.db.pragma("freelist_count")?;
        let bytes = used * PAGE_BYTES as u64;
        let is_loose = self.summary.churn > 100 + (self.summary.totals.rows + self.summary.totals.chunks) / 8;
        let is_worth_it = (is_loose && bytes < QUICK_TO_PACK_BYTES) || used < pages / 2;
        Ok((is_worth_it && !self.is_frozen() && !self.is_shadow).then_some(bytes))
    }

    /// Saves the index, and replaces its file with one that has no slack.
    pub fn pack_tight(&mut self) -> Result<()> {
        self.summary.churn = 0;
        self.db.require_own_files()?;
        self.commit()?;
        self.fold_log()?;
        self.db.copy_to_draft()?;
        let packed = Self::adopt_draft(&self.db.disk, self.db.keys.as_ref(), self.db.cache_bytes)?;
        *self = Self { hints: std::mem::take(&mut self.hints), ..packed };
        Ok(())
    }

    /// Removes the log if it is empty. Nothing may be saved afterwards.
    pub fn tidy(&self) -> Result<()> {
        let is_empty = self.db.disk.open(WAL_FILE, Open::Read).and_then(|file| file.len()).is_ok_and(|len| len == 0);
        if is_empty { self.db.disk.remove(WAL_FILE).doing("remove", WAL_FILE) } else { Ok(()) }
    }
}
