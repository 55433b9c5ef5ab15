//! Finishes a pack or a segment that was still growing at a crash. No byte that was committed is cut off.

use super::{Condition, Depth, FileId, PackStore, SegmentId, Tail};
use crate::error::{Doing, Error, Result};
use crate::volume::local::Open;

impl PackStore {
    /// Puts a file that a crash may have interrupted under parity, up to its committed length.
    /// `is_sound` judges those bytes: parity over wrong ones would later "repair" the right ones.
    pub fn recover(
        &self,
        name: &str,
        len: u64,
        percent: u8,
        tail: Tail,
        is_sound: impl Fn(&[u8]) -> bool,
    ) -> Result<()> {
        if self.remote_for(name).is_some() {
            return Ok(());
        }
        let Some(found) = self.local_len(name)? else { return Ok(()) };
        if found == len && self.covered_len(name)? == Some(len) {
            return Ok(());
        }
        let examined = self.examine(name, Depth::Data)?;
        let is_read = examined.data != Condition::Beyond && examined.unread.is_none_or(|at| at.start as u64 >= len);
        let Some(committed) = examined.bytes.get(..len as usize).filter(|bytes| is_read && is_sound(bytes)) else {
            return Ok(());
        };
        let covered = examined.covered.map_or(0, |(covered, _)| covered);
        let is_recovered = match tail {
            Tail::Keep => covered >= committed.len(),
            Tail::Cut => covered == committed.len() && examined.bytes.len() == committed.len(),
        };
        if is_recovered {
            return Ok(());
        }
        // If the sync of a segment's last record failed, the record can still be read from the page cache, but no later
        // sync will write it. So write the segment anew.
        if tail == Tail::Cut && SegmentId::in_path(name).is_some() {
            match self.replace(name, committed) {
                Ok(()) | Err(Error::Full) => {}
                Err(error) => return Err(error),
            }
        }
        let file = self.disk().open(name, Open::Write).doing("open", name)?;
        // A killed writer leaves bytes that can be read but are not durable.
        file.sync().doing("sync", name)?;
        let cut = || if tail == Tail::Cut { file.set_len(len).doing("cut", name) } else { Ok(()) };
        // Cut the tail first, to make room for the parity. But if the old parity covers the tail, cut last: after a
        // crash in between, a repair would bring the tail back.
        if covered <= committed.len() {
            cut()?;
        }
        self.write_parity(name, committed, percent)?;
        cut()
    }
}
