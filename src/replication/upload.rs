//! Sends a store's files to volumes, several at once: its own volumes, or those of a mirror.
//!
//! Each is checked and repaired as it is read, and gets parity that is made from the result.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use crossbeam::channel::{self, RecvTimeoutError, Sender};
use xxhash_rust::xxh3::xxh3_128;

use crate::codes::parity;
use crate::crypto::Keys;
use crate::error::{Damage, Doing, Error, Result};
use crate::meta::record::Record;
use crate::pack::{
    Condition, Depth, Examined, FileId, Framing, PackId, PackStore, Remote, SegmentId, StoreId, WriterId, parity_name,
};
use crate::volume::VolumeError;

/// How many files are sent at once. Each sender holds a pack and its fragments in memory.
const SENDERS: usize = 3;
const REPORT_EVERY: Duration = Duration::from_millis(100);

/// The first `len` bytes of a file, to be sent with `percent` of parity.
#[derive(Clone, Debug)]
pub(super) struct Upload {
    pub name: String,
    pub len: u64,
    pub percent: u8,
    /// Whether to send what is left of it if it is beyond repair, rather than fail with [`Error::Damaged`].
    pub even_if_damaged: bool,
    /// Who sealed it, if it is a sealed pack.
    pub writer: Option<WriterId>,
    /// With these it is refused unless it is authentic, whatever its parity says.
    pub keys: Option<Keys>,
}

/// What a run has put on the volumes.
#[derive(Debug, Default)]
pub(super) struct Sent {
    /// Without parity and erasure coding.
    pub bytes: u64,
    /// The uploads that are beyond repair here.
    pub damaged: Vec<Upload>,
}

impl Upload {
    /// Whether `to` has a copy of this pack that is whole.
    pub(super) fn is_sound_on(&self, to: &Remote, store: StoreId) -> Result<bool> {
        let Some(pack) = PackId::in_path(&self.name) else { return Ok(false) };
        let bytes = to.judged(&self.name)?.bytes;
        Ok(Framing::Keyless(store).is_whole(&bytes, self.len, pack)
            && self.keys.as_ref().is_none_or(|keys| self.is_authentic(&bytes, keys)))
    }

    fn is_authentic(&self, bytes: &[u8], keys: &Keys) -> bool {
        if let Some((pack, writer)) = PackId::in_path(&self.name).zip(self.writer) {
            return Framing::Sealed(keys.clone(), writer).is_whole(bytes, self.len, pack);
        }
        let end_of_record =
            |&at: &u64| Some(Record::parse(bytes, SegmentId::in_path(&self.name)?, at)?.open(keys)?.position.end);
        std::iter::successors(Some(0), end_of_record).last() == Some(self.len)
    }
}

/// Whether `to` has an upload already. It reads no more than the header of a parity file.
pub(super) fn is_delivered(from: &PackStore, upload: &Upload, to: &Remote) -> Result<bool> {
    let parity_file = parity_name(&upload.name);
    let parity_bytes = parity::encoded_len(upload.len as usize, upload.percent) as u64;
    let Some(there) =
        to.trusted(&upload.name).filter(|_| to.trusted(&parity_file).is_some_and(|(size, _)| size == parity_bytes))
    else {
        return Ok(false);
    };
    let here = match from.remote_for(&upload.name) {
        Some(remote) => remote.whole(&upload.name),
        None => from.first_parity_header(&upload.name)?.map(|header| (header.data_len as u64, header.hash)),
    };
    Ok(here == Some(there) && there.0 == upload.len)
}

/// Sends `uploads` from several threads. `report` is told the bytes sent so far, and can stop the work.
pub(super) fn send(
    from: &PackStore,
    store: StoreId,
    uploads: &[Upload],
    to: &Remote,
    report: &mut dyn FnMut(u64) -> Result<()>,
) -> Result<Sent> {
    let next = AtomicUsize::new(0);
    let is_stopped = AtomicBool::new(false);
    let (sender, outcomes) = channel::unbounded();
    let work = |sender: Sender<Result<(u64, Sent)>>| {
        while !is_stopped.load(Ordering::Relaxed)
            && let Some(upload) = uploads.get(next.fetch_add(1, Ordering::Relaxed))
        {
            drop(sender.send(deliver(from, store, upload, to).map(|sent| (upload.len, sent))));
        }
    };
    std::thread::scope(|scope| {
        let supervise = || -> Result<Sent> {
            for sender in vec![sender; SENDERS.min(uploads.len())] {
                let thread = std::thread::Builder::new().name("send".to_owned());
                thread.spawn_scoped(scope, || work(sender)).doing("start", "a thread")?;
            }
            let mut done = 0;
            let mut all = Sent::default();
            loop {
                match outcomes.recv_timeout(REPORT_EVERY) {
                    Ok(outcome) => {
                        let (len, sent) = outcome?;
                        done += len;
                        all.bytes += sent.bytes;
                        all.damaged.extend(sent.damaged);
                    }
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => return Ok(all),
                }
                report(done)?;
                to.keep_lease()?;
            }
        };
        supervise().inspect_err(|_| is_stopped.store(true, Ordering::Relaxed))
    })
}

fn deliver(from: &PackStore, store: StoreId, upload: &Upload, to: &Remote) -> Result<Sent> {
    let Upload { name, len, percent, even_if_damaged, keys, .. } = upload;
    let mut found = from.examine(name, Depth::Data)?;
    if (found.bytes.len() as u64) < *len && !found.data.lacks_bytes() {
        found = from.examine_suspect(name, Depth::Data)?;
    }
    // A pinned file that was dropped before it reached the store's volumes is still in its folder.
    if found.data == Condition::Missing && !from.is_local(name) {
        found = from.examine_local(name)?;
    }
    let Examined { mut bytes, data, covered, .. } = found;
    bytes.truncate(*len as usize);
    let is_vouched_for = !data.lacks_bytes() && covered.is_some_and(|(covered, _)| covered as u64 >= *len);
    let is_sound = bytes.len() as u64 == *len
        && match PackId::in_path(name) {
            Some(pack) => is_vouched_for || Framing::Keyless(store).is_whole(&bytes, *len, pack),
            None => !data.lacks_bytes(),
        };
    if is_sound && keys.as_ref().is_some_and(|keys| !upload.is_authentic(&bytes, keys)) {
        return Err(Error::Damaged(Damage::File(name.clone())));
    }
    let parity_file = match (is_sound, even_if_damaged) {
        (true, _) => parity::encode(&bytes, *percent),
        (false, true) => from.salvage(&parity_name(name), parity::MAX_ENCODED_LEN)?.bytes,
        (false, false) => return Err(Error::Damaged(Damage::File(name.clone()))),
    };
    // A file that the volumes' manifest names may only grow. If theirs is not a prefix of ours, the two stores have
    // diverged, unless theirs is what was left of a damaged pack.
    if let Some((size, hash)) = to.whole(name).filter(|_| is_sound && to.names(name))
        && bytes.get(..size as usize).is_none_or(|start| xxh3_128(start) != hash)
        && (SegmentId::in_path(name).is_some() || Upload { len: size, ..upload.clone() }.is_sound_on(to, store)?)
    {
        return Err(VolumeError::Diverged.into());
    }
    let mut sent = Sent { bytes: 0, damaged: Vec::from_iter((!is_sound).then(|| upload.clone())) };
    for (name, bytes) in [(name, &bytes), (&parity_name(name), &parity_file)] {
        // Never replace a whole copy by a damaged one: an earlier try may have sent the file before it went missing or
        // became unreadable here.
        let is_due = is_sound || (!bytes.is_empty() && to.whole(name).is_none());
        if is_due && to.put_unless_complete(name, bytes)? && *name == upload.name {
            sent.bytes += bytes.len() as u64;
        }
    }
    to.note_delivery(name, is_sound);
    Ok(sent)
}
