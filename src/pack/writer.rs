//! Appends frames to the open pack, and starts another when it is full.
//!
//! A full pack is synced and gets its parity on another thread, while the next one fills. No commit names the next one
//! before that has ended, so after a crash only the newest of the store's packs can lack parity, unless the disk is full.

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use super::{
    Appender, Carried, Encoded, FileId, NoParity, PackGrowth, PackId, PackStore, Place, Purpose, Reserve, Tail,
    WriterId,
};
use crate::budget::Budget;
use crate::error::{Error, Result};
use crate::volume::local::PAGE_BYTES;

/// How a commit makes new frames durable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Durability {
    Synced,
    /// In the commit's own record if they are few, which spares a sync.
    MayBeCarried,
}

#[derive(Clone)]
struct OpenPack {
    id: PackId,
    /// The percentage of parity that it gets.
    parity: u8,
    file: Appender,
}

/// A full pack that is not known to be durable and under parity yet.
struct Sealing {
    open: OpenPack,
    thread: Option<JoinHandle<()>>,
}

pub struct PackWriter {
    pack_store: Arc<PackStore>,
    writer: Option<WriterId>,
    full_bytes: u64,
    /// Whether there is memory to seal one pack while the next fills.
    may_overlap: bool,
    /// The highest id in use.
    newest: PackId,
    /// The last writer's pack, to go on with when there is something to add.
    resumable: Option<PackGrowth>,
    open: Option<OpenPack>,
    sealing: Option<Sealing>,
    /// Packs that were closed since the last `committed`.
    closed: Vec<PackGrowth>,
    without_parity: NoParity,
    /// How far the journal says that the newest pack reaches.
    committed: Option<PackGrowth>,
}

impl PackWriter {
    pub fn new(
        pack_store: Arc<PackStore>,
        writer: Option<WriterId>,
        newest: PackId,
        last: Option<PackGrowth>,
        full_bytes: u64,
        budget: Budget,
    ) -> Self {
        // A sealed pack has one writer, so it is never resumed, and a plain one gets no sealed frames.
        let resumable = last.filter(|last| last.len < full_bytes && writer.is_none());
        Self {
            pack_store,
            writer,
            full_bytes,
            may_overlap: budget.affords_second_pack(full_bytes),
            newest,
            resumable,
            open: None,
            sealing: None,
            closed: Vec::new(),
            without_parity: NoParity::default(),
            committed: resumable,
        }
    }

    /// The pack that the next frame would be added to, if that exists already.
    pub fn open_pack(&self) -> Option<PackId> {
        self.open.as_ref().map(|open| open.id).or(self.resumable.map(|last| last.pack))
    }

    /// Adds a frame, or fails and may be tried again.
    pub fn append(&mut self, frame: &mut Encoded, parity: u8, reserve: &Reserve) -> Result<Place> {
        loop {
            match reserve.spend(|| self.try_append(frame, parity, reserve)) {
                Err(Error::Full) => {}
                outcome => return outcome,
            }
            self.close()?;
            let pack = self.newest.next(self.pack_store.generation());
            self.newest = pack;
            if !reserve.provide(&pack.name(), Purpose::Pack, (frame.len() + PAGE_BYTES) as u64)? {
                return Err(Error::Full);
            }
            self.open = Some(OpenPack { id: pack, parity, file: Appender::on_room(&self.pack_store, pack.name())? });
        }
    }

    fn try_append(&mut self, frame: &mut Encoded, parity: u8, reserve: &Reserve) -> Result<Place> {
        let is_over = |open: &OpenPack| {
            open.file.len() >= self.full_bytes || open.parity != parity || open.file.would_outgrow(frame.len())
        };
        if self.open.as_ref().is_some_and(is_over) {
            self.begin_sealing(reserve)?;
        }
        let OpenPack { id, file, .. } = match self.open {
            Some(ref open) => open,
            None => {
                let open = self.begin(parity, frame.len())?;
                self.open.insert(open)
            }
        };
        let place = Place { pack: *id, offset: file.len() };
        file.append(frame.bytes_for(place))?;
        Ok(place)
    }

    fn begin(&mut self, parity: u8, frame_bytes: usize) -> Result<OpenPack> {
        if let Some(last) = self.resumable.take().filter(|last| last.parity == parity)
            && let Some(file) = Appender::resume(&self.pack_store, last.pack.name(), last.len, Tail::Cut)?
            && !file.would_outgrow(frame_bytes)
        {
            return Ok(OpenPack { id: last.pack, parity, file });
        }
        self.newest = self.newest.next(self.pack_store.generation());
        Ok(OpenPack { id: self.newest, parity, file: Appender::create(&self.pack_store, self.newest.name())? })
    }

    /// Makes every frame durable or returns it to be carried, and says how far the packs now reach.
    pub fn sync(&mut self, durability: Durability) -> Result<(Vec<PackGrowth>, Option<Carried>)> {
        self.end_sealing()?;
        let mut growth = self.closed.clone();
        let mut carried = None;
        if let Some(&OpenPack { id: pack, parity, ref file }) = self.open.as_ref().filter(|open| open.file.len() > 0) {
            // Volumes get only finished packs, so there the journal's copy would be sent for nothing.
            let may_carry = durability == Durability::MayBeCarried && self.pack_store.may_resume_files();
            let committed = self.committed.filter(|it| may_carry && it.pack == pack).map(|it| it.len);
            if let Some(offset) = committed {
                carried = file.carry(offset)?.map(|bytes| Carried { pack, offset, bytes });
            }
            let len = match committed {
                _ if carried.is_some() => file.len(),
                // Nothing is new, but the commit may lean on what the file has.
                Some(len) if len == file.len() => file.keep_in_place().map(|()| len)?,
                _ => file.sync()?,
            };
            growth.push(PackGrowth { pack, len, parity, writer: self.writer });
        }
        Ok((growth, carried))
    }

    /// Says that the journal holds what `sync` returned.
    pub fn committed(&mut self, growth: &[PackGrowth]) {
        self.closed.retain(|closed| !growth.contains(closed));
        self.committed = growth.last().copied().or(self.committed);
    }

    /// Puts every committed frame under parity. Recovery takes parity over more of the open pack as proof of a
    /// commit that the journal has lost.
    pub fn write_parity(&mut self) -> Result<()> {
        self.end_sealing()?;
        if let Some(OpenPack { id, parity, file }) = &self.open
            && let Some(committed) = self.committed.filter(|committed| committed.pack == *id)
        {
            file.write_parity_up_to(committed.len, *parity, Tail::Cut)?;
        }
        self.without_parity.write_parity()
    }

    /// Finishes `pack` if it is not finished yet.
    pub fn finish(&mut self, pack: PackId) -> Result<()> {
        if self.open_pack() == Some(pack) { self.close() } else { self.end_sealing() }
    }

    /// Finishes the open pack: nothing more is ever added to it.
    pub fn close(&mut self) -> Result<()> {
        self.end_sealing()?;
        if let Some(open) = self.open.clone() {
            self.seal(&open)?;
        }
        (self.open, self.resumable) = (None, None);
        Ok(())
    }

    fn seal(&mut self, OpenPack { id, parity, file }: &OpenPack) -> Result<()> {
        self.without_parity.finish(file, *parity, Tail::Cut)?;
        let growth = PackGrowth { pack: *id, len: file.len(), parity: *parity, writer: self.writer };
        self.closed.extend((growth.len > 0).then_some(growth));
        Ok(())
    }

    /// As [`PackWriter::close`], in the background. On a disk that is nearly full, the parity must have its room first.
    fn begin_sealing(&mut self, reserve: &Reserve) -> Result<()> {
        self.end_sealing()?;
        let is_roomy = self.may_overlap && reserve.has_room(2 * self.full_bytes);
        let Some(open) = self.open.take_if(|open| is_roomy && open.file.len() > 0) else { return self.close() };
        let OpenPack { parity, file, .. } = open.clone();
        let seal = move || drop(file.write_parity(parity, Tail::Cut));
        self.sealing =
            Some(Sealing { open, thread: thread::Builder::new().name("sealer".to_owned()).spawn(seal).ok() });
        Ok(())
    }

    /// Waits for the pack that is being sealed. What its thread has failed to do is done here, and may fail again.
    fn end_sealing(&mut self) -> Result<()> {
        let Some(Sealing { open, thread }) = self.sealing.take() else { return Ok(()) };
        drop(thread.map(JoinHandle::join));
        self.seal(&open).inspect_err(|_| self.sealing = Some(Sealing { open, thread: None }))
    }
}

impl Drop for PackWriter {
    fn drop(&mut self) {
        // The thread must not write to a store that is closed.
        drop(self.sealing.take().and_then(|sealing| sealing.thread).map(JoinHandle::join));
    }
}
