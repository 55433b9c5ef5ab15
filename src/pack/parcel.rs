//! Sends a shelf's files to volumes, several at once: its own volumes, or those of a mirror.
//!
//! Each is checked and repaired as it is read, and gets parity that is made from the result.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_128;

use super::{Depth, Examined, FileId, PackId, Remote, Shelf, StoreId, frame, parity_name};
use crate::codes::parity;
use crate::error::{Doing, Error, Result};
use crate::volume::VolumeError;
use crate::volume::local::PAGE_BYTES;

/// Each holds a pack and its fragments in memory.
const SENDERS: usize = 3;
const REPORT_EVERY: Duration = Duration::from_millis(100);

/// The first `len` bytes of a file, to be sent with `percent` of parity.
#[derive(Clone, Debug)]
pub struct Parcel {
    pub name: String,
    pub len: u64,
    pub percent: u8,
    /// Whether to send what is left of it if it is beyond repair, rather than fail with [`Error::Damaged`].
    pub even_if_damaged: bool,
}

impl Shelf {
    /// Whether `to` has a parcel already. It reads no more than the header of a parity file.
    pub fn is_delivered(&self, parcel: &Parcel, to: &Remote) -> Result<bool> {
        let guard = parity_name(&parcel.name);
        let guard_bytes = parity::encoded_len(parcel.len as usize, parcel.percent) as u64;
        let Some(there) =
            to.whole(&parcel.name).filter(|_| to.whole(&guard).is_some_and(|(size, _)| size == guard_bytes))
        else {
            return Ok(false);
        };
        let here = match self.remote_for(&parcel.name) {
            Some(remote) => remote.whole(&parcel.name),
            None => parity::header(&self.read_at(&guard, 0, PAGE_BYTES)?)
                .map(|header| (header.data_len as u64, header.hash)),
        };
        Ok(here == Some(there) && there.0 == parcel.len)
    }

    /// `report` is told the bytes sent so far, and can stop the work.
    pub fn send(
        &self,
        store: StoreId,
        parcels: &[Parcel],
        to: &Remote,
        report: &mut dyn FnMut(u64) -> Result<()>,
    ) -> Result<()> {
        let (next, is_stopped): (AtomicUsize, AtomicBool) = Default::default();
        let (sender, outcomes) = mpsc::channel::<Result<u64>>();
        let work = |sender: mpsc::Sender<Result<u64>>| {
            while !is_stopped.load(Ordering::Relaxed)
                && let Some(parcel) = parcels.get(next.fetch_add(1, Ordering::Relaxed))
            {
                drop(sender.send(self.deliver(store, parcel, to).map(|()| parcel.len)));
            }
        };
        std::thread::scope(|scope| {
            let supervise = || -> Result<()> {
                for sender in vec![sender; SENDERS.min(parcels.len())] {
                    let thread = std::thread::Builder::new().name("send".to_owned());
                    thread.spawn_scoped(scope, || work(sender)).doing("start", "a thread")?;
                }
                let mut done = 0;
                loop {
                    match outcomes.recv_timeout(REPORT_EVERY) {
                        Ok(bytes) => done += bytes?,
                        Err(RecvTimeoutError::Timeout) => {}
                        Err(RecvTimeoutError::Disconnected) => return Ok(()),
                    }
                    report(done)?;
                    to.keep_lease()?;
                }
            };
            supervise().inspect_err(|_| is_stopped.store(true, Ordering::Relaxed))
        })
    }

    fn deliver(&self, store: StoreId, parcel: &Parcel, to: &Remote) -> Result<()> {
        let Parcel { name, len, percent, even_if_damaged } = parcel;
        let Examined { mut bytes, data, covered, .. } = self.examine(name, Depth::Data)?;
        bytes.truncate(*len as usize);
        let is_vouched_for = !data.lacks_bytes() && covered.is_some_and(|(covered, _)| covered as u64 >= *len);
        let is_sound = bytes.len() as u64 == *len
            && match PackId::in_path(name) {
                Some(pack) => is_vouched_for || frame::is_whole(&bytes, *len, store, pack),
                None => !data.lacks_bytes(),
            };
        let guard = match (is_sound, even_if_damaged) {
            (true, _) => parity::encode(&bytes, *percent),
            (false, true) => self.salvage(&parity_name(name), parity::MAX_ENCODED_LEN)?.bytes,
            (false, false) => return Err(Error::Damaged(name.clone())),
        };
        // A file that is in use there may only grow.
        if let Some((size, hash)) = to.whole(name).filter(|_| to.names(name))
            && bytes.get(..size as usize).is_none_or(|start| xxh3_128(start) != hash)
        {
            return Err(VolumeError::Diverged.into());
        }
        for (name, bytes) in [(name, &bytes), (&parity_name(name), &guard)] {
            // An earlier try may have sent the file whole, before it went away or became unreadable.
            let is_due = is_sound || (!bytes.is_empty() && to.whole(name).is_none());
            if is_due && to.complete(name) != Some((bytes.len() as u64, xxh3_128(bytes))) {
                to.put(name, bytes)?;
            }
        }
        to.note_delivery(name, is_sound);
        Ok(())
    }
}
