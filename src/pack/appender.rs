//! Appends to a pack or a journal segment, and keeps its parity.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::open_file::{OpenFile, Tail};
use super::{Condition, Depth, Examined, PackStore};
use crate::codes::parity::MAX_DATA_LEN;
use crate::error::{Error, Result};
use crate::volume::local::{Open, PAGE_BYTES};

/// Room for a full pack, so that the image is not copied as it grows. Untouched pages cost nothing.
const IMAGE_BYTES: usize = 17 << 20;

#[derive(Clone)]
pub struct Appender {
    pack_store: Arc<PackStore>,
    file: Arc<Mutex<OpenFile>>,
}

/// Finished files whose parity did not fit on the disk, each with the percentage of parity that it is to get.
#[derive(Default)]
pub struct NoParity(Vec<(Appender, u8)>);

impl NoParity {
    /// Puts a finished file under parity, now or at a later [`NoParity::write_parity`]. An empty file is removed.
    pub fn finish(&mut self, file: &Appender, percent: u8, tail: Tail) -> Result<()> {
        file.file.lock().sync_and_cut(tail)?;
        if file.len() == 0 {
            let name = file.file.lock().name.clone();
            return file.pack_store.discard_unwritten(&name);
        }
        match file.write_parity(percent, tail) {
            Err(Error::Full) => {
                self.0.push((file.clone(), percent));
                Ok(())
            }
            covered => covered,
        }
    }

    pub fn write_parity(&mut self) -> Result<()> {
        while let Some((file, percent)) = self.0.last() {
            file.write_parity(*percent, Tail::Keep)?;
            self.0.pop();
        }
        Ok(())
    }
}

impl PackStore {
    /// Makes durable in the packs all that the journal has carried for them.
    pub fn sync_carried(&self) -> Result<()> {
        let files = Vec::from_iter(self.growing.lock().values().filter_map(Weak::upgrade));
        files.iter().try_for_each(|file| file.lock().sync_carried())
    }
}

impl Appender {
    pub fn create(pack_store: &Arc<PackStore>, name: String) -> Result<Self> {
        pack_store.clear_the_way(&name)?;
        Self::start(pack_store, name, Open::Create, Vec::with_capacity(IMAGE_BYTES), None)
    }

    /// Starts on a file that the reserve has provided, and writes over what it holds.
    pub fn on_room(pack_store: &Arc<PackStore>, name: String) -> Result<Self> {
        let appender = Self::start(pack_store, name, Open::Write, Vec::new(), None)?;
        appender.file.lock().is_on_room = true;
        Ok(appender)
    }

    /// Resumes appending to a file that is sound up to `len`, or returns `None` if that is not safe. With [`Tail::Cut`]
    /// the file must end at `len`, and be under parity in full. With [`Tail::Keep`] the caller vouches for its bytes,
    /// and what follows `len` is room to write over.
    pub fn resume(pack_store: &Arc<PackStore>, name: String, len: u64, tail: Tail) -> Result<Option<Self>> {
        let Examined { mut bytes, data, covered, .. } = pack_store.examine(&name, Depth::Data)?;
        let len = len as usize;
        let covered_len = covered.map_or(0, |(covered, _)| covered);
        let fits = match tail {
            Tail::Cut => bytes.len() == len && covered_len == len,
            Tail::Keep => bytes.len() >= len && covered_len <= len,
        };
        if !fits || data.lacks_bytes() || data == Condition::Repairable {
            return Ok(None);
        }
        bytes.truncate(len);
        Self::start(pack_store, name, Open::Write, bytes, covered).map(Some)
    }

    fn start(
        pack_store: &Arc<PackStore>,
        name: String,
        how: Open,
        image: Vec<u8>,
        covered: Option<(usize, u8)>,
    ) -> Result<Self> {
        let _mending = pack_store.mending.lock();
        pack_store.disown_carried(&name)?;
        let mut open = OpenFile::new(&pack_store.folder, &pack_store.findings, &name, how, image)?;
        open.covered = covered;
        let file = Arc::new(Mutex::new(open));
        pack_store.forget(&name);
        let mut growing = pack_store.growing.lock();
        growing.retain(|_, file| file.strong_count() > 0);
        growing.insert(name, Arc::downgrade(&file));
        Ok(Self { pack_store: Arc::clone(pack_store), file })
    }

    pub fn len(&self) -> u64 {
        self.file.lock().image().len() as u64
    }

    /// Whether `bytes` more, and their padding, would pass a limit on the size of a file.
    pub fn would_outgrow(&self, bytes: usize) -> bool {
        let limit = self.pack_store.disk().max_file_bytes().min(MAX_DATA_LEN as u64);
        self.len() > 0 && self.len() + (bytes + PAGE_BYTES) as u64 > limit
    }

    /// Whether the file ends in room which is too small for `bytes` more, and the disk lacks the rest.
    pub fn would_overflow(&self, bytes: usize) -> bool {
        let room = self.file.lock().room();
        let bytes = bytes.next_multiple_of(PAGE_BYTES);
        0 < room && room < bytes && self.pack_store.disk().space().is_ok_and(|space| space.free < (bytes - room) as u64)
    }

    /// Adds `bytes`, or fails and adds nothing.
    pub fn append(&self, bytes: &[u8]) -> Result<()> {
        self.file.lock().append(bytes)?;
        self.pack_store.remote().inspect(|remote| remote.backlog.add(bytes.len() as u64));
        Ok(())
    }

    /// Adds `bytes` durably, or fails and leaves their place to the next append.
    pub fn append_durably(&self, bytes: &[u8]) -> Result<()> {
        self.file.lock().append_durably(bytes)
    }

    /// Makes everything durable, and returns the length, which is now a whole number of pages.
    pub fn sync(&self) -> Result<u64> {
        self.file.lock().sync().map(|len| len as u64)
    }

    /// The bytes from `start` on, if the journal may carry them in place of a sync. The length is then a whole number
    /// of pages.
    pub fn carry(&self, start: u64) -> Result<Option<Vec<u8>>> {
        self.file.lock().carry(start as usize)
    }

    /// Writes the file anew if another program has replaced it or written over it.
    pub fn keep_in_place(&self) -> Result<()> {
        self.file.lock().keep_in_place()
    }

    /// Makes everything durable and puts it under parity. More may be appended afterwards.
    pub fn write_parity(&self, percent: u8, tail: Tail) -> Result<()> {
        self.write_parity_up_to(u64::MAX, percent, tail)
    }

    /// As [`Appender::write_parity`], with parity for the first `len` bytes only.
    pub fn write_parity_up_to(&self, len: u64, percent: u8, tail: Tail) -> Result<()> {
        let mut open = self.file.lock();
        open.sync_and_cut(tail)?;
        if let Some(bytes) = open.uncovered(len, percent) {
            self.pack_store.write_parity(&open.name, bytes, percent)?;
            open.covered = Some((bytes.len(), percent));
        }
        Ok(())
    }
}
