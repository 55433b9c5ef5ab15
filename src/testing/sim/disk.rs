//! A local disk in memory that fails on demand. It keeps the promises of [`Disk`], and no more.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::media::{Contents, Names, Shared};
use crate::testing::seeded::Rng;
use crate::volume::local::{Disk, DiskFile, Open, PAGE_BYTES, Room, Space, Status, folder_of};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    /// Opening, listing, measuring or reading.
    Look,
    Write,
    Sync,
    /// Creating, renaming or removing.
    Name,
    SyncFolder,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Crash {
    /// The process dies, and the kernel keeps what it wrote.
    Kill,
    PowerCut,
}

/// Is asked about each call and the name of its file, and fails it by giving an errno.
type Saboteur = Box<dyn FnMut(Call, &str) -> Option<i32> + Send>;

/// Clones are the same disk.
#[derive(Clone)]
pub struct SimDisk(Arc<Mutex<State>>);

struct State {
    rng: Rng,
    names: Names,
    total: u64,
    /// Taken by other programs, and by `hold`.
    foreign: u64,
    reserved: u64,
    /// Whether another program takes every byte as soon as it is free.
    stays_full: bool,
    /// How many more changes are made before the crash. At zero every call fails.
    fuse: Option<u64>,
    saboteur: Option<Saboteur>,
    failures: u64,
    changes: u64,
}

impl State {
    fn free(&self) -> u64 {
        if self.stays_full {
            return 0;
        }
        let used: u64 = self.names.cached.values().map(|file| file.lock().used()).sum();
        self.total.saturating_sub(used + self.foreign + self.reserved)
    }

    fn fail<T>(&mut self, errno: i32) -> io::Result<T> {
        self.failures += 1;
        Err(io::Error::from_raw_os_error(errno))
    }

    fn file(&self, name: &str) -> io::Result<Shared> {
        self.names.cached.get(name).cloned().ok_or_else(|| io::ErrorKind::NotFound.into())
    }
}

impl SimDisk {
    pub fn new(seed: u64, total: u64) -> Self {
        Self::holding(Names::default(), seed, total)
    }

    fn holding(names: Names, seed: u64, total: u64) -> Self {
        Self(Arc::new(Mutex::new(State {
            rng: Rng::new(!seed),
            names,
            total,
            foreign: 0,
            reserved: 0,
            stays_full: false,
            fuse: None,
            saboteur: None,
            failures: 0,
            changes: 0,
        })))
    }

    /// Another disk with the same files, and no faults.
    pub fn copy(&self, seed: u64) -> Self {
        let state = self.0.lock();
        Self::holding(state.names.copy(), seed, state.total)
    }

    /// Lets so many more changes through, and then fails every call until [`SimDisk::restart`].
    pub fn crash_after(&self, changes: u64) {
        self.0.lock().fuse = Some(changes);
    }

    pub fn has_crashed(&self) -> bool {
        self.0.lock().fuse == Some(0)
    }

    /// Brings the machine up again. The store that used the disk must have been dropped.
    pub fn restart(&self, crash: Crash) {
        let state: &mut State = &mut self.0.lock();
        state.fuse = None;
        if crash == Crash::PowerCut {
            state.names.cut_power(&mut state.rng);
        }
    }

    pub fn sabotage(&self, saboteur: impl FnMut(Call, &str) -> Option<i32> + Send + 'static) {
        self.0.lock().saboteur = Some(Box::new(saboteur));
    }

    /// Another program takes all the space but `bytes`.
    pub fn fill_up_to(&self, bytes: u64) {
        let mut state = self.0.lock();
        state.foreign += state.free().saturating_sub(bytes);
    }

    /// Another program takes all the space, and then whatever becomes free.
    pub fn keep_full(&self) {
        self.0.lock().stays_full = true;
    }

    /// Ends sabotage, and gives back the space that other programs took.
    pub fn relent(&self) {
        let mut state = self.0.lock();
        state.saboteur = None;
        state.foreign = 0;
        state.stays_full = false;
    }

    /// How many calls have failed through sabotage or for want of space.
    pub fn failures(&self) -> u64 {
        self.0.lock().failures
    }

    /// How many calls were not just a look.
    pub fn changes(&self) -> u64 {
        self.0.lock().changes
    }

    /// Each file's name and length.
    pub fn files(&self) -> Vec<(String, usize)> {
        self.0.lock().names.cached.iter().map(|(name, file)| (name.clone(), file.lock().cached.len())).collect()
    }

    /// Changes the bytes of a file behind the store's back, also under open descriptors.
    pub fn rot<T>(&self, name: &str, edit: impl FnOnce(&mut Vec<u8>) -> T) -> T {
        self.with_contents(name, |contents| {
            let outcome = edit(&mut contents.cached);
            contents.sync();
            contents.durable.clone_from(&contents.cached);
            outcome
        })
    }

    pub fn make_unreadable(&self, name: &str, page: usize) {
        self.with_contents(name, |contents| contents.unreadable.insert(page));
    }

    /// Ends every read error.
    pub fn make_readable(&self) {
        self.0.lock().names.cached.values().for_each(|file| file.lock().unreadable.clear());
    }

    /// Every file's bytes, as a backup program would read them.
    pub fn contents(&self) -> BTreeMap<String, Vec<u8>> {
        self.0.lock().names.cached.iter().map(|(name, file)| (name.clone(), file.lock().cached.clone())).collect()
    }

    /// Puts a new file in a name's place behind the store's back.
    pub fn plant(&self, name: &str, bytes: &[u8]) {
        let mut state = self.0.lock();
        state.names.change(None, Some((name, Shared::default())));
        state.names.sync(folder_of(name));
        drop(state);
        self.rot(name, |file| *file = bytes.to_vec());
    }

    /// Deletes a file behind the store's back.
    pub fn lose(&self, name: &str) {
        let mut state = self.0.lock();
        state.names.change(Some(name), None);
        state.names.sync(folder_of(name));
    }

    fn with_contents<T>(&self, name: &str, work: impl FnOnce(&mut Contents) -> T) -> T {
        let state = self.0.lock();
        work(&mut state.file(name).unwrap_or_else(|_| panic!("{name} is not there to be damaged")).lock())
    }

    /// Fails if the machine is down, and else says whether the call is sabotaged.
    fn begin(&self, call: Call, name: &str) -> io::Result<(MutexGuard<'_, State>, io::Result<()>)> {
        let mut state = self.0.lock();
        if state.fuse == Some(0) {
            return Err(io::Error::other("the machine is down"));
        }
        if call != Call::Look {
            state.changes += 1;
            state.fuse = state.fuse.map(|left| left - 1);
        }
        let errno = state.saboteur.as_mut().and_then(|saboteur| saboteur(call, name));
        let verdict = errno.map_or(Ok(()), |errno| state.fail(errno));
        Ok((state, verdict))
    }

    /// Makes a call to something beyond this disk. One that is sabotaged may take effect all the same.
    pub fn pass<T>(&self, call: Call, name: &str, work: impl FnOnce() -> T) -> io::Result<T> {
        let (mut state, verdict) = self.begin(call, name)?;
        match verdict {
            Ok(()) => Ok(work()),
            Err(error) => {
                if state.rng.one_in(2) {
                    work();
                }
                Err(error)
            }
        }
    }

    fn admit(&self, call: Call, name: &str) -> io::Result<MutexGuard<'_, State>> {
        self.begin(call, name).and_then(|(state, verdict)| verdict.map(|()| state))
    }
}

impl Disk for SimDisk {
    fn open(&self, name: &str, how: Open) -> io::Result<Arc<dyn DiskFile>> {
        let mut state = self.admit(if how == Open::Create { Call::Name } else { Call::Look }, name)?;
        if how == Open::Create {
            state.names.change(None, Some((name, Shared::default())));
        }
        Ok(Arc::new(SimFile { disk: self.clone(), name: name.to_owned(), how, contents: state.file(name)? }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.admit(Call::Name, from)?;
        let file = state.file(from)?;
        state.names.change(Some(from), Some((to, file)));
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut state = self.admit(Call::Name, name)?;
        if state.file(name).is_ok() {
            state.names.change(Some(name), None);
        }
        Ok(())
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let state = self.admit(Call::Look, folder)?;
        let inside = state.names.cached.keys().filter(|name| folder_of(name) == folder);
        Ok(inside.map(|name| name[folder.len()..].trim_start_matches('/').to_owned()).collect())
    }

    fn used(&self, name: &str) -> u64 {
        self.0.lock().file(name).map_or(0, |file| file.lock().used())
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        self.admit(Call::SyncFolder, folder).map(|mut state| state.names.sync(folder))
    }

    fn space(&self) -> io::Result<Space> {
        let state = self.0.lock();
        Ok(Space { total: state.total, free: state.free() })
    }

    fn status(&self, name: &str) -> io::Result<Option<Status>> {
        Ok(self.admit(Call::Look, name)?.file(name).ok().map(|file| status(&file)))
    }

    fn hold(&self, bytes: u64) -> io::Result<Box<dyn Room>> {
        let mut state = self.0.lock();
        if bytes > state.free() {
            return state.fail(libc::ENOSPC);
        }
        state.reserved += bytes;
        Ok(Box::new(SimRoom { disk: self.clone(), bytes: bytes.into() }))
    }
}

fn status(file: &Shared) -> Status {
    Status { id: Arc::as_ptr(file) as u64, links: 1, len: file.lock().cached.len() as u64 }
}

struct SimRoom {
    disk: SimDisk,
    /// 0 once it has a name.
    bytes: Cell<u64>,
}

impl Room for SimRoom {
    fn name(&self, name: &str) -> io::Result<()> {
        let mut state = self.disk.admit(Call::Name, name)?;
        let file = Shared::default();
        file.lock().set_len(self.bytes.get() as usize);
        state.reserved -= self.bytes.take();
        state.names.change(None, Some((name, file)));
        Ok(())
    }
}

impl Drop for SimRoom {
    fn drop(&mut self) {
        self.disk.0.lock().reserved -= self.bytes.get();
    }
}

struct SimFile {
    disk: SimDisk,
    /// The name that it was opened by.
    name: String,
    how: Open,
    contents: Shared,
}

impl DiskFile for SimFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let _state = self.disk.admit(Call::Look, &self.name)?;
        let contents = self.contents.lock();
        let start = offset as usize;
        let rest = contents.cached.get(start..).unwrap_or_default();
        let count = buffer.len().min(rest.len());
        if count > 0 && contents.unreadable.range(start / PAGE_BYTES..(start + count).div_ceil(PAGE_BYTES)).count() > 0
        {
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        buffer[..count].copy_from_slice(&rest[..count]);
        Ok(count)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        assert_ne!(self.how, Open::Read, "{} is written through a descriptor for reading", self.name);
        let (mut state, verdict) = self.disk.begin(Call::Write, &self.name)?;
        let free = state.free();
        let mut contents = self.contents.lock();
        let room = (contents.used() + free - free % PAGE_BYTES as u64).saturating_sub(offset) as usize;
        // A write that fails may have been made in part.
        let count = room.min(if verdict.is_ok() { bytes.len() } else { state.rng.below(bytes.len() + 1) });
        contents.write(offset as usize, &bytes[..count]);
        verdict.and_then(|()| if count < bytes.len() { state.fail(libc::ENOSPC) } else { Ok(()) })
    }

    fn status(&self) -> io::Result<Status> {
        self.disk.admit(Call::Look, &self.name).map(|_state| status(&self.contents))
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.disk.admit(Call::Write, &self.name).map(|_state| self.contents.lock().set_len(len as usize))
    }

    fn sync(&self) -> io::Result<()> {
        let (mut state, verdict) = self.disk.begin(Call::Sync, &self.name)?;
        match verdict {
            Ok(()) => self.contents.lock().sync(),
            Err(_) => self.contents.lock().fail_sync(&mut state.rng),
        }
        verdict
    }
}
