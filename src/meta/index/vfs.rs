//! SQLite's way to the disk, with a checksum on every page, as SQLite does not notice flipped bytes.
//!
//! A page of the database ends with a stamp of its content and its offset. Pages in the write-ahead
//! log cannot carry one, since SQLite checksums their frames before we see them; their hashes are
//! kept in memory. There is no locking: the store's lock admits one process, and it opens one
//! connection.
//!
//! The pages of an older copy that is written over the file pass their stamps. Every save changes
//! the page of the summary, so that page's stamp is compared before the file is used.
//!
//! A file into which half of the log has been folded passes its stamps too, and would be believed
//! if the log were then damaged. So the summary's stamp is spoilt before the first page of a fold
//! is written, and its page is written last.
//!
//! In an encrypted store the stamps are over sealed pages, and no file is opened that `sealed.rs` does not cover.

use std::collections::HashMap;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use rusqlite::ffi::{self, sqlite3_file, sqlite3_io_methods, sqlite3_vfs};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::sealed::{self, LOG_FRAME_HEADER_BYTES, NullFile, STAMP_BYTES, SealedLog};
use crate::crypto::Keys;
use crate::error::{Error, Result};
use crate::volume::local::{Disk, DiskFile, Open, PAGE_BYTES};

pub const INDEX_FILE: &str = "index.db";
const SUMMARY_PAGE_AT: u64 = PAGE_BYTES as u64;
const SUMMARY_STAMP_AT: u64 = SUMMARY_PAGE_AT + (PAGE_BYTES - STAMP_BYTES) as u64;

fn stamp(page: &[u8], offset: u64) -> [u8; STAMP_BYTES] {
    xxh3_64_with_seed(&page[..PAGE_BYTES - STAMP_BYTES], offset).to_le_bytes()
}

pub fn is_stamped(page: &[u8], offset: u64) -> bool {
    page.len() == PAGE_BYTES && page.ends_with(&stamp(page, offset))
}

/// Where a connection's files are, and how they are sealed.
#[derive(Clone)]
pub struct Storage {
    pub disk: Arc<dyn Disk>,
    pub keys: Option<Keys>,
    /// Set to read the plain index that is being encrypted. Only its copy is sealed then.
    pub is_index_plain: bool,
}

impl Storage {
    fn keys_for(&self, name: &str) -> Option<&Keys> {
        let is_index = name.strip_suffix("-wal").unwrap_or(name) == INDEX_FILE;
        self.keys.as_ref().filter(|_| !(is_index && self.is_index_plain))
    }
}

/// A file system registered with SQLite. It must outlive the connections that use it.
pub struct Vfs {
    raw: *mut sqlite3_vfs,
    name: CString,
}

// SAFETY: `raw` is owned, and is touched only by `drop` and by SQLite, which may do so from any
// thread; the storage behind it is `Send + Sync`.
unsafe impl Send for Vfs {}

impl Vfs {
    pub fn register(storage: Storage) -> Result<Self> {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        let name = CString::new(format!("mendfs-{}", COUNT.fetch_add(1, Ordering::Relaxed))).unwrap_or_default();
        // SAFETY: a null name asks for the default VFS, which is static. Only its functions for time
        // and randomness are kept, and they ignore the VFS that they are given.
        let default = unsafe { ffi::sqlite3_vfs_find(std::ptr::null()).as_ref() }
            .ok_or_else(|| Error::Index("SQLite did not start".to_owned()))?;
        let raw = Box::into_raw(Box::new(sqlite3_vfs {
            iVersion: 2,
            szOsFile: size_of::<RawFile>() as c_int,
            mxPathname: 255,
            pNext: std::ptr::null_mut(),
            zName: name.as_ptr(),
            pAppData: Box::into_raw(Box::new(storage)).cast(),
            xOpen: Some(open),
            xDelete: Some(delete),
            xAccess: Some(access),
            xFullPathname: Some(full_pathname),
            xDlOpen: None,
            xDlError: None,
            xDlSym: None,
            xDlClose: None,
            xRandomness: default.xRandomness,
            xSleep: default.xSleep,
            xCurrentTime: default.xCurrentTime,
            xGetLastError: None,
            xCurrentTimeInt64: default.xCurrentTimeInt64,
            xSetSystemCall: None,
            xGetSystemCall: None,
            xNextSystemCall: None,
        }));
        // SAFETY: `raw` and the name that it points to live until `drop` has unregistered them.
        unsafe { ffi::sqlite3_vfs_register(raw, 0) };
        Ok(Self { raw, name })
    }

    pub fn name(&self) -> &CStr {
        &self.name
    }
}

impl Drop for Vfs {
    fn drop(&mut self) {
        // SAFETY: both boxes were made by `register`, and no connection uses them any more.
        unsafe {
            ffi::sqlite3_vfs_unregister(self.raw);
            drop(Box::from_raw(Box::from_raw(self.raw).pAppData.cast::<Storage>()));
        }
    }
}

enum Check {
    Stamps,
    Hashes(HashMap<u64, u64>),
    None,
}

struct CheckedFile {
    file: Arc<dyn DiskFile>,
    check: Check,
    /// What the pages of a sealed database are sealed with.
    keys: Option<Keys>,
    /// The stamp of the summary's page, as we last saw or wrote it.
    summary_stamp: Option<[u8; STAMP_BYTES]>,
    /// Whether pages have been written since the last sync.
    is_writing: bool,
    /// Whether the file is written only by folding the log into it. That is so for the index, and not for a draft.
    is_folded_into: bool,
    /// The summary's page, while a fold is under way.
    held_back: Option<[u8; PAGE_BYTES]>,
    /// Set while the file's name may not be durable.
    unsynced_on: Option<Arc<dyn Disk>>,
}

impl CheckedFile {
    fn require_untouched(&mut self) -> io::Result<()> {
        let mut found = [0; STAMP_BYTES];
        self.file.read_at(&mut found, SUMMARY_STAMP_AT)?;
        if *self.summary_stamp.get_or_insert(found) == found { Ok(()) } else { Err(io::ErrorKind::InvalidData.into()) }
    }

    fn begin_writing(&mut self) -> io::Result<()> {
        self.require_untouched()?;
        if self.is_folded_into {
            let mut page = [0; PAGE_BYTES];
            self.file.read_at(&mut page, SUMMARY_PAGE_AT)?;
            self.held_back.get_or_insert(page);
            page[PAGE_BYTES - STAMP_BYTES..].fill(0);
            self.write_summary(&page).and_then(|()| self.file.sync())?;
        }
        self.is_writing = true;
        Ok(())
    }

    fn write_summary(&mut self, page: &[u8; PAGE_BYTES]) -> io::Result<()> {
        self.summary_stamp = None;
        self.file.write_at(page, SUMMARY_PAGE_AT)?;
        self.summary_stamp = page.last_chunk().copied();
        Ok(())
    }

    fn read(&mut self, buffer: &mut [u8], offset: u64) -> io::Result<c_int> {
        if let Check::Stamps = self.check {
            self.require_untouched()?;
            let within = offset as usize % PAGE_BYTES;
            let mut page = [0; PAGE_BYTES];
            let start = offset - within as u64;
            let count = self.file.read_at(&mut page, start)?;
            let is_sound = is_stamped(&page[..count], start)
                && self.keys.as_ref().is_none_or(|keys| sealed::open_page(keys, &mut page, start));
            buffer.copy_from_slice(page.get(within..within + buffer.len()).ok_or(io::ErrorKind::InvalidInput)?);
            return Ok(match count {
                0 if start == 0 => ffi::SQLITE_IOERR_SHORT_READ,
                _ if is_sound => ffi::SQLITE_OK,
                // SQLite peeks at the header before it opens the log, which may hold the page that a crash tore.
                _ if start == 0 && buffer.len() < PAGE_BYTES => {
                    buffer.fill(0);
                    ffi::SQLITE_IOERR_SHORT_READ
                }
                _ => ffi::SQLITE_IOERR_DATA,
            });
        }
        let count = self.file.read_at(buffer, offset)?;
        buffer[count..].fill(0);
        // SQLite reads a page with its frame header at recovery, when it checks the frame itself.
        if let (Check::Hashes(hashes), Some(header @ (0 | LOG_FRAME_HEADER_BYTES))) =
            (&mut self.check, buffer.len().checked_sub(PAGE_BYTES))
        {
            let hash = xxh3_64_with_seed(&buffer[header..], 0);
            if *hashes.entry(offset + header as u64).or_insert(hash) != hash {
                return Ok(ffi::SQLITE_IOERR_DATA);
            }
        }
        Ok(if count == buffer.len() { ffi::SQLITE_OK } else { ffi::SQLITE_IOERR_SHORT_READ })
    }

    fn write(&mut self, bytes: &[u8], offset: u64) -> io::Result<()> {
        match &mut self.check {
            Check::Stamps => {
                if !self.is_writing {
                    self.begin_writing()?;
                }
                let mut page: [u8; PAGE_BYTES] = bytes.try_into().map_err(|_| io::ErrorKind::InvalidInput)?;
                self.keys.iter().try_for_each(|keys| sealed::seal_page(keys, &mut page, offset))?;
                let stamp = stamp(&page, offset);
                page[PAGE_BYTES - STAMP_BYTES..].copy_from_slice(&stamp);
                return match &mut self.held_back {
                    _ if offset != SUMMARY_PAGE_AT => self.file.write_at(&page, offset),
                    Some(held_back) => {
                        *held_back = page;
                        Ok(())
                    }
                    None => self.write_summary(&page),
                };
            }
            Check::Hashes(hashes) if bytes.len() == PAGE_BYTES => {
                hashes.insert(offset, xxh3_64_with_seed(bytes, 0));
            }
            Check::Hashes(_) | Check::None => {}
        }
        self.file.write_at(bytes, offset)
    }

    fn sync(&mut self) -> io::Result<()> {
        self.is_writing = false;
        self.file.sync()?;
        if let Some(page) = self.held_back {
            self.write_summary(&page).and_then(|()| self.file.sync())?;
            self.held_back = None;
        }
        self.unsynced_on.as_ref().map_or(Ok(()), |disk| disk.sync_folder(""))?;
        self.unsynced_on = None;
        Ok(())
    }
}

#[repr(C)]
struct RawFile {
    base: sqlite3_file,
    checked: *mut CheckedFile,
}

fn code(outcome: io::Result<()>, failure: c_int) -> c_int {
    match outcome.map_err(|error| error.kind()) {
        Ok(()) => ffi::SQLITE_OK,
        Err(io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded | io::ErrorKind::FileTooLarge) => {
            ffi::SQLITE_FULL
        }
        Err(_) => failure,
    }
}

/// # Safety
/// `vfs` is from `Vfs::register`, and `name` is a C string; both outlive `'a`.
unsafe fn storage_and_name<'a>(vfs: *mut sqlite3_vfs, name: *const c_char) -> (&'a Storage, &'a str) {
    // SAFETY: the caller promises it.
    unsafe { (&*(*vfs).pAppData.cast(), CStr::from_ptr(name).to_str().unwrap_or_default()) }
}

/// # Safety
/// `file` was filled in by `open` and is not closed. SQLite makes one call on it at a time.
unsafe fn checked<'a>(file: *mut sqlite3_file) -> &'a mut CheckedFile {
    // SAFETY: the caller promises it.
    unsafe { &mut *(*file.cast::<RawFile>()).checked }
}

unsafe extern "C" fn open(
    vfs: *mut sqlite3_vfs,
    name: *const c_char,
    raw: *mut sqlite3_file,
    flags: c_int,
    out_flags: *mut c_int,
) -> c_int {
    // SAFETY: SQLite gives `szOsFile` writable bytes at `raw`, and null methods mean "not open".
    unsafe { (*raw).pMethods = std::ptr::null() };
    if name.is_null() {
        // A temporary file; `temp_store` keeps those in memory.
        return ffi::SQLITE_CANTOPEN;
    }
    // SAFETY: SQLite passes the VFS that it found by our name, and a C string.
    let (storage @ Storage { disk, .. }, name) = unsafe { storage_and_name(vfs, name) };
    let keys = storage.keys_for(name).cloned();
    let check = match flags & (ffi::SQLITE_OPEN_MAIN_DB | ffi::SQLITE_OPEN_WAL) {
        ffi::SQLITE_OPEN_MAIN_DB => Check::Stamps,
        ffi::SQLITE_OPEN_WAL => Check::Hashes(HashMap::new()),
        _ => Check::None,
    };
    let open_on_disk = || match disk.open(name, Open::Write) {
        Err(error) if error.kind() == io::ErrorKind::NotFound && flags & ffi::SQLITE_OPEN_CREATE != 0 => {
            disk.open(name, Open::Create)
        }
        opened => opened,
    };
    let opened = match (&check, keys.clone()) {
        (Check::None, Some(_)) => Ok(Arc::new(NullFile) as Arc<dyn DiskFile>),
        (Check::Hashes(_), Some(keys)) => {
            open_on_disk().map(|file| Arc::new(SealedLog { file, keys }) as Arc<dyn DiskFile>)
        }
        (Check::Stamps, _) | (_, None) => open_on_disk(),
    };
    let install = |file: Arc<dyn DiskFile>| {
        let checked = Box::into_raw(Box::new(CheckedFile {
            file,
            check,
            keys,
            summary_stamp: None,
            is_writing: false,
            is_folded_into: name == INDEX_FILE,
            held_back: None,
            unsynced_on: Some(Arc::clone(disk)),
        }));
        // SAFETY: `raw` has room for a `RawFile`, and `out_flags` is null or writable.
        unsafe {
            raw.cast::<RawFile>().write(RawFile { base: sqlite3_file { pMethods: &METHODS }, checked });
            if let Some(out_flags) = out_flags.as_mut() {
                *out_flags = flags;
            }
        }
    };
    code(opened.map(install), ffi::SQLITE_CANTOPEN)
}

unsafe extern "C" fn delete(vfs: *mut sqlite3_vfs, name: *const c_char, _sync: c_int) -> c_int {
    // SAFETY: SQLite passes our VFS and a C string.
    let (Storage { disk, .. }, name) = unsafe { storage_and_name(vfs, name) };
    code(disk.remove(name), ffi::SQLITE_IOERR_DELETE)
}

unsafe extern "C" fn access(vfs: *mut sqlite3_vfs, name: *const c_char, _flags: c_int, exists: *mut c_int) -> c_int {
    // SAFETY: SQLite passes our VFS and a C string.
    let (Storage { disk, .. }, name) = unsafe { storage_and_name(vfs, name) };
    let len = match disk.open(name, Open::Read) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(0),
        opened => opened.and_then(|file| file.len()),
    };
    // SAFETY: `exists` is writable.
    code(len.map(|len| unsafe { *exists = (len > 0).into() }), ffi::SQLITE_IOERR_ACCESS)
}

unsafe extern "C" fn full_pathname(
    _vfs: *mut sqlite3_vfs,
    name: *const c_char,
    room: c_int,
    out: *mut c_char,
) -> c_int {
    // SAFETY: `name` is a C string, and `out` has `room` bytes, which is checked to be enough.
    unsafe {
        let len = CStr::from_ptr(name).count_bytes() + 1;
        if len > room as usize {
            return ffi::SQLITE_CANTOPEN;
        }
        out.copy_from_nonoverlapping(name, len);
    }
    ffi::SQLITE_OK
}

/// Version 1 of these methods has neither shared memory nor mmap, so every page comes through `read`.
static METHODS: sqlite3_io_methods = sqlite3_io_methods {
    iVersion: 1,
    xClose: Some(close),
    xRead: Some(read),
    xWrite: Some(write),
    xTruncate: Some(truncate),
    xSync: Some(sync),
    xFileSize: Some(file_size),
    xLock: Some(no_lock),
    xUnlock: Some(no_lock),
    xCheckReservedLock: Some(is_reserved),
    xFileControl: Some(no_control),
    xSectorSize: Some(sector_size),
    xDeviceCharacteristics: Some(no_characteristics),
    xShmMap: None,
    xShmLock: None,
    xShmBarrier: None,
    xShmUnmap: None,
    xFetch: None,
    xUnfetch: None,
};

unsafe extern "C" fn close(file: *mut sqlite3_file) -> c_int {
    // SAFETY: `open` made the box, and SQLite closes a file once.
    drop(unsafe { Box::from_raw((*file.cast::<RawFile>()).checked) });
    ffi::SQLITE_OK
}

unsafe extern "C" fn read(file: *mut sqlite3_file, buffer: *mut c_void, len: c_int, offset: i64) -> c_int {
    // SAFETY: the file is open, and `buffer` has `len` writable bytes, which are zeroed first as
    // they may be uninitialised.
    let (file, buffer) = unsafe {
        buffer.cast::<u8>().write_bytes(0, len as usize);
        (checked(file), std::slice::from_raw_parts_mut(buffer.cast(), len as usize))
    };
    file.read(buffer, offset as u64).unwrap_or(ffi::SQLITE_IOERR_READ)
}

unsafe extern "C" fn write(file: *mut sqlite3_file, bytes: *const c_void, len: c_int, offset: i64) -> c_int {
    // SAFETY: the file is open, and `bytes` has `len` readable bytes.
    let (file, bytes) = unsafe { (checked(file), std::slice::from_raw_parts(bytes.cast(), len as usize)) };
    code(file.write(bytes, offset as u64), ffi::SQLITE_IOERR_WRITE)
}

unsafe extern "C" fn truncate(file: *mut sqlite3_file, len: i64) -> c_int {
    // SAFETY: the file is open.
    let file = unsafe { checked(file) };
    if let Check::Hashes(hashes) = &mut file.check {
        hashes.retain(|&offset, _| offset < len as u64);
    }
    // Sync the truncation: otherwise a power cut could bring back part of an old log, which would be replayed over
    // newer pages.
    code(file.file.set_len(len as u64).and_then(|()| file.file.sync()), ffi::SQLITE_IOERR_TRUNCATE)
}

unsafe extern "C" fn sync(file: *mut sqlite3_file, _flags: c_int) -> c_int {
    // SAFETY: the file is open. Any failure counts as damage: what was written may be lost.
    unsafe { checked(file) }.sync().map_or(ffi::SQLITE_IOERR_FSYNC, |()| ffi::SQLITE_OK)
}

unsafe extern "C" fn file_size(file: *mut sqlite3_file, size: *mut i64) -> c_int {
    // SAFETY: the file is open, and `size` is writable.
    unsafe { code(checked(file).file.len().map(|len| *size = len as i64), ffi::SQLITE_IOERR_FSTAT) }
}

unsafe extern "C" fn is_reserved(_file: *mut sqlite3_file, is_reserved: *mut c_int) -> c_int {
    // SAFETY: `is_reserved` is writable.
    unsafe { *is_reserved = 0 };
    ffi::SQLITE_OK
}

extern "C" fn no_lock(_file: *mut sqlite3_file, _level: c_int) -> c_int {
    ffi::SQLITE_OK
}

extern "C" fn no_control(_file: *mut sqlite3_file, _operation: c_int, _argument: *mut c_void) -> c_int {
    ffi::SQLITE_NOTFOUND
}

extern "C" fn sector_size(_file: *mut sqlite3_file) -> c_int {
    PAGE_BYTES as c_int
}

extern "C" fn no_characteristics(_file: *mut sqlite3_file) -> c_int {
    0
}
