//! Room that a store keeps on its disk, also while it is closed.
//!
//! This room is in files called standbys. It is never freed, as another program could take it. When the disk is full, a
//! standby is renamed and becomes the next segment or pack, which is written over it. A file that is being deleted then
//! becomes the next standby in the same way.

use std::io;
use std::sync::atomic::Ordering;

use super::PackStore;
use crate::codes::parity::MAX_DATA_LEN;
use crate::error::{Doing, Result};
use crate::volume::local::{Open, PAGE_BYTES, folder_of, write_noise};

/// The journal's standby, for the records that delete and reclaim.
pub(super) const FOR_JOURNAL: &str = "spare-space";
/// The standby pack, for the needed chunks of a pack that is being emptied.
pub(super) const FOR_PACK: &str = "spare-pack";

pub(super) const MIN_BYTES: u64 = 128 << 10;

impl PackStore {
    /// How much of a file can be written over. A sparse copy has no room, and a hard link none of its own.
    pub fn room_in(&self, name: &str) -> u64 {
        let status = self.disk().status(name).ok().flatten().filter(|status| status.links == 1);
        status.map_or(0, |status| status.len.min(self.disk().used(name)))
    }

    pub fn has_standby(&self) -> bool {
        self.room_in(FOR_JOURNAL) >= MIN_BYTES
    }

    /// Whether the disk could not even give a new standby.
    pub fn is_crammed(&self) -> bool {
        self.disk().space().is_ok_and(|space| space.free < MIN_BYTES)
    }

    /// Brings a standby to about this size.
    pub(super) fn size_standby(&self, name: &str, bytes: u64) -> io::Result<()> {
        let _mending = self.mending.lock();
        let room = self.room_in(name);
        match room {
            _ if bytes == 0 && self.disk().status(name)?.is_some() => self.disk().remove(name),
            _ if room > 2 * bytes => self.disk().open(name, Open::Write)?.set_len(bytes),
            _ if room >= bytes => Ok(()),
            _ => {
                let file = self.disk().open(name, if room == 0 { Open::Create } else { Open::Write })?;
                file.allocate(bytes).and_then(|()| file.sync())
            }
        }
    }

    /// Brings the journal's standby as near to its size as the disk allows.
    pub fn widen_standby(&self) {
        if let Err(error) = self.fill_standby(self.standby_bytes.load(Ordering::Relaxed)) {
            log::info!("{FOR_JOURNAL} is not at its size: {error}");
        }
    }

    /// Takes what is free for the journal's standby, up to `bytes` in all.
    fn fill_standby(&self, bytes: u64) -> io::Result<()> {
        if !self.disk().writes_in_place() {
            // On a copy-on-write filesystem, blocks that were written once cannot be written again without free space.
            // So free them and allocate anew. Truncate the file, as removing it frees nothing while it is open.
            if self.room_in(FOR_JOURNAL) > 0 {
                self.disk().open(FOR_JOURNAL, Open::Write)?.set_len(0)?;
            }
            self.disk().refresh_space();
        }
        let room = self.room_in(FOR_JOURNAL);
        let free = self.disk().space()?.free;
        let bytes = bytes.min(room + free - free % PAGE_BYTES as u64);
        if bytes > room { self.size_standby(FOR_JOURNAL, bytes) } else { Ok(()) }
    }

    /// Gives a standby another name, if it has room for `bytes`.
    pub(super) fn take_standby(&self, standby: &str, name: &str, bytes: u64) -> Result<bool> {
        let _mending = self.mending.lock();
        let fits = self.room_in(standby) >= bytes;
        if fits {
            self.mend_standby(standby).doing("mend", standby)?;
            self.disk().rename(standby, name).doing("make", name)?;
        }
        Ok(fits)
    }

    /// Writes over the unreadable pages of a standby, which makes the disk remap them. In a segment's room, a bad sector
    /// could be taken for records that cannot be read.
    fn mend_standby(&self, standby: &str) -> io::Result<()> {
        let file = self.disk().open(standby, Open::Write)?;
        let mut page = [0; PAGE_BYTES];
        for offset in (0..file.len()?.min(MAX_DATA_LEN as u64)).step_by(PAGE_BYTES) {
            if file.read_page(&mut page, offset).is_err() {
                file.write_at(&[0; PAGE_BYTES], offset).and_then(|()| file.sync())?;
            }
        }
        Ok(())
    }

    /// Makes a file that nothing needs the journal's standby, whatever its size.
    pub fn turn_into_standby(&self, name: &str) -> io::Result<bool> {
        let is_turned = self.turn_into(FOR_JOURNAL, name)?;
        if is_turned && !self.disk().writes_in_place() {
            self.fill_standby(self.room_in(FOR_JOURNAL))?;
        }
        Ok(is_turned)
    }

    fn turn_into(&self, standby: &str, name: &str) -> io::Result<bool> {
        if self.room_in(name) <= self.room_in(standby) {
            return Ok(false);
        }
        self.disk().rename(name, standby)?;
        // Sync the rename before the standby is overwritten: a power cut must not bring the old name back with other
        // bytes in it.
        [folder_of(name), ""].into_iter().try_for_each(|folder| self.disk().sync_folder(folder))?;
        Ok(true)
    }

    /// Writes over the standbys, which may hold what an index or a deleted file did.
    pub fn wipe_standbys(&self) -> Result<()> {
        let _mending = self.mending.lock();
        for standby in [FOR_JOURNAL, FOR_PACK] {
            let Some(len) = self.local_len(standby)? else { continue };
            // Where a block cannot be written in place, a new standby serves better than one that was written to.
            let wiped = match self.disk().writes_in_place() {
                true => self
                    .disk()
                    .open(standby, Open::Write)
                    .and_then(|file| write_noise(len, |bytes, at| file.write_at(bytes, at)).and_then(|()| file.sync())),
                false => self.disk().remove(standby),
            };
            wiped.doing("wipe", standby)?;
        }
        Ok(())
    }

    /// Keeps the space of a file that is about to be deleted, if a standby is lacking.
    pub(super) fn recycle(&self, name: &str) {
        let [for_journal, for_pack] =
            [&self.standby_bytes, &self.standby_pack_bytes].map(|it| it.load(Ordering::Relaxed));
        let (standby, bytes) = if !self.has_standby() || (self.is_crammed() && self.room_in(FOR_JOURNAL) < for_journal)
        {
            (FOR_JOURNAL, for_journal)
        } else if self.room_in(FOR_PACK) < for_pack / 2 && self.room_in(name) >= for_pack / 2 {
            (FOR_PACK, for_pack)
        } else {
            return;
        };
        let recycle = || -> io::Result<()> {
            if !self.turn_into(standby, name)? {
                return Ok(());
            }
            let file = self.disk().open(standby, Open::Write)?;
            let len = file.len()?.min(bytes);
            let wiped = file.set_len(len).and_then(|()| write_noise(len, |bytes, at| file.write_at(bytes, at)));
            // If the file cannot be overwritten, as on a full copy-on-write filesystem, it is of no use as a standby.
            wiped.or_else(|error| self.disk().remove(standby).and(Err(error)))
        };
        if let Err(error) = recycle() {
            log::info!("the space of {name} is not kept as a standby: {error}");
        }
    }
}
