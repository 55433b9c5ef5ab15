//! Appends frames to the open pack, and starts another when it is full.
//!
//! A pack has its parity before the next one is begun, unless the disk is full. So after a crash only the newest packs
//! can lack parity.

use std::sync::Arc;

use super::{
    Appender, Encoded, FileId, NoParity, PackGrowth, PackId, PackStore, Place, Purpose, Reserve, Tail, WriterId,
};
use crate::error::{Error, Result};
use crate::volume::local::PAGE_BYTES;

pub struct PackWriter {
    pack_store: Arc<PackStore>,
    writer: Option<WriterId>,
    full_bytes: u64,
    /// The highest id in use.
    newest: PackId,
    /// The last writer's pack, to go on with when there is something to add.
    resumable: Option<PackGrowth>,
    open: Option<(PackId, u8, Appender)>,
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
    ) -> Self {
        // A sealed pack has one writer, so it is never resumed, and a plain one gets no sealed frames.
        let resumable = last.filter(|last| last.len < full_bytes && writer.is_none());
        Self {
            pack_store,
            writer,
            full_bytes,
            newest,
            resumable,
            open: None,
            closed: Vec::new(),
            without_parity: NoParity::default(),
            committed: resumable,
        }
    }

    /// The pack that the next frame would be added to, if that exists already.
    pub fn open_pack(&self) -> Option<PackId> {
        self.open.as_ref().map(|(pack, ..)| *pack).or(self.resumable.map(|last| last.pack))
    }

    /// Adds a frame, or fails and may be tried again.
    pub fn append(&mut self, frame: &mut Encoded, parity: u8, reserve: &Reserve) -> Result<Place> {
        loop {
            match reserve.spend(|| self.try_append(frame, parity)) {
                Err(Error::Full) => {}
                outcome => return outcome,
            }
            self.close()?;
            let pack = self.newest.next(self.pack_store.generation());
            self.newest = pack;
            if !reserve.provide(&pack.name(), Purpose::Pack, (frame.len() + PAGE_BYTES) as u64)? {
                return Err(Error::Full);
            }
            self.open = Some((pack, parity, Appender::on_room(&self.pack_store, pack.name())?));
        }
    }

    fn try_append(&mut self, frame: &mut Encoded, parity: u8) -> Result<Place> {
        let is_over = |(_, percent, file): &(PackId, u8, Appender)| {
            file.len() >= self.full_bytes || *percent != parity || file.would_outgrow(frame.len())
        };
        if self.open.as_ref().is_some_and(is_over) {
            self.close()?;
        }
        let (pack, _, file) = match self.open {
            Some(ref open) => open,
            None => {
                let (pack, file) = self.begin(parity, frame.len())?;
                self.open.insert((pack, parity, file))
            }
        };
        let place = Place { pack: *pack, offset: file.len() };
        file.append(frame.bytes_for(place))?;
        Ok(place)
    }

    fn begin(&mut self, parity: u8, frame_bytes: usize) -> Result<(PackId, Appender)> {
        if let Some(last) = self.resumable.take().filter(|last| last.parity == parity)
            && let Some(file) = Appender::resume(&self.pack_store, last.pack.name(), last.len, Tail::Cut)?
            && !file.would_outgrow(frame_bytes)
        {
            return Ok((last.pack, file));
        }
        self.newest = self.newest.next(self.pack_store.generation());
        Ok((self.newest, Appender::create(&self.pack_store, self.newest.name())?))
    }

    /// Makes every frame durable, and says how far the packs now reach.
    pub fn sync(&mut self) -> Result<Vec<PackGrowth>> {
        let mut growth = self.closed.clone();
        if let Some((pack, parity, file)) = self.open.as_ref().filter(|(.., file)| file.len() > 0) {
            growth.push(PackGrowth { pack: *pack, len: file.sync()?, parity: *parity, writer: self.writer });
        }
        Ok(growth)
    }

    /// Says that the journal holds what `sync` returned.
    pub fn committed(&mut self, growth: &[PackGrowth]) {
        self.closed.retain(|closed| !growth.contains(closed));
        self.committed = growth.last().copied().or(self.committed);
    }

    /// Puts every committed frame under parity. Recovery takes parity over more of the open pack as proof of a
    /// commit that the journal has lost.
    pub fn write_parity(&mut self) -> Result<()> {
        if let Some((pack, parity, file)) = &self.open
            && let Some(committed) = self.committed.filter(|committed| committed.pack == *pack)
        {
            file.write_parity_up_to(committed.len, *parity, Tail::Cut)?;
        }
        self.without_parity.write_parity()
    }

    /// Finishes the open pack: nothing more is ever added to it.
    pub fn close(&mut self) -> Result<()> {
        if let Some((pack, parity, file)) = &self.open {
            self.without_parity.finish(file, *parity, Tail::Cut)?;
            let growth = PackGrowth { pack: *pack, len: file.len(), parity: *parity, writer: self.writer };
            self.closed.extend((growth.len > 0).then_some(growth));
        }
        (self.open, self.resumable) = (None, None);
        Ok(())
    }
}
