//! What a scrub has downloaded and will read again: the pack that it is at in memory, and the rest in a nameless file.
//!
//! It is only a cache. What does not fit, or does not read back as it was written, is downloaded again.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use xxhash_rust::xxh3::xxh3_64;

/// The size of a frame, as each read takes a whole piece to check it.
const PIECE_BYTES: usize = 256 << 10;

/// The spool takes at most one part in so many of what its disk can spare.
const DISK_SHARE: u64 = 4;

struct Piece {
    /// Where it is in the spool's file.
    at: u64,
    len: usize,
    checksum: u64,
}

#[derive(Default)]
struct Kept {
    /// By their offset in the file that they are from.
    pieces: BTreeMap<u64, Piece>,
    /// The file's length, if all of it is kept.
    whole_len: Option<usize>,
}

#[derive(Default)]
pub(super) struct Spool {
    file: Option<File>,
    /// The part of `file` that may still be written.
    room: Range<u64>,
    kept: HashMap<String, Kept>,
    held: Option<(String, Vec<u8>)>,
}

impl Spool {
    /// `file` comes with the bytes that its disk can spare.
    pub fn new(file: Option<(File, u64)>) -> Self {
        file.map_or_else(Self::default, |(file, spare)| Self {
            file: Some(file),
            room: 0..spare / DISK_SHARE,
            ..Self::default()
        })
    }

    pub fn has_room(&self, bytes: u64) -> bool {
        bytes <= self.room.end - self.room.start
    }

    /// Holds a file in memory, in the place of the last.
    pub fn hold(&mut self, name: &str, bytes: &[u8]) {
        self.held = Some((name.to_owned(), bytes.to_vec()));
    }

    /// Keeps these parts of the file that is held, if that is `name`.
    pub fn keep_parts(&mut self, name: &str, parts: &[Range<usize>]) {
        let Some((_, bytes)) = self.held.take_if(|(held, _)| held == name) else { return };
        if self.kept.get(name).is_none_or(|kept| kept.whole_len.is_none()) {
            for part in parts {
                self.append(name, part.start, bytes.get(part.clone()).unwrap_or_default());
            }
        }
    }

    pub fn keep_whole(&mut self, name: &str, bytes: &[u8]) {
        self.kept.insert(name.to_owned(), Kept { whole_len: Some(bytes.len()), ..Kept::default() });
        self.append(name, 0, bytes);
    }

    pub fn forget(&mut self, name: &str) {
        self.kept.remove(name);
        self.held.take_if(|(held, _)| held == name);
    }

    pub fn whole(&self, name: &str) -> Option<Vec<u8>> {
        self.read_at(name, 0, self.kept.get(name)?.whole_len?)
    }

    /// Exactly `len` bytes, if all of them are here.
    pub fn read_at(&self, name: &str, offset: u64, len: usize) -> Option<Vec<u8>> {
        if let Some((_, bytes)) = self.held.as_ref().filter(|(held, _)| held == name) {
            return Some(bytes.get(offset as usize..)?.get(..len)?.to_vec());
        }
        let pieces = &self.kept.get(name)?.pieces;
        let mut bytes = Vec::new();
        while bytes.len() < len {
            let at = offset + bytes.len() as u64;
            let (start, piece) = pieces.range(..=at).next_back().filter(|(start, it)| at - **start < it.len as u64)?;
            let read = self.read_piece(piece)?;
            let rest = &read[(at - start) as usize..];
            bytes.extend_from_slice(&rest[..rest.len().min(len - bytes.len())]);
        }
        Some(bytes)
    }

    fn read_piece(&self, piece: &Piece) -> Option<Vec<u8>> {
        let mut bytes = vec![0; piece.len];
        self.file.as_ref()?.read_exact_at(&mut bytes, piece.at).ok()?;
        (xxh3_64(&bytes) == piece.checksum).then_some(bytes)
    }

    fn append(&mut self, name: &str, offset: usize, bytes: &[u8]) {
        let Some(file) = self.file.as_ref().filter(|_| self.has_room(bytes.len() as u64)) else { return };
        if let Err(cause) = file.write_all_at(bytes, self.room.start) {
            log::debug!("cannot keep what the scrub has downloaded: {cause}");
            self.room.end = self.room.start;
            return;
        }
        let pieces = &mut self.kept.entry(name.to_owned()).or_default().pieces;
        for (piece, offset) in bytes.chunks(PIECE_BYTES).zip((offset as u64..).step_by(PIECE_BYTES)) {
            pieces.insert(offset, Piece { at: self.room.start, len: piece.len(), checksum: xxh3_64(piece) });
            self.room.start += piece.len() as u64;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::seeded::Rng;

    #[test]
    fn a_read_gives_the_bytes_that_were_kept_or_nothing() {
        let file = tempfile::tempfile().unwrap();
        let bytes = Rng::new(1).bytes(600_000);
        let mut spool = Spool::new(Some((file.try_clone().unwrap(), DISK_SHARE * 1_000_000)));
        spool.keep_whole("whole", &bytes);
        spool.hold("parts", &bytes);
        spool.keep_parts("parts", &[10..20, 20..30, 50..60]);
        spool.keep_whole("too large", &bytes);
        assert!(spool.whole("whole").unwrap() == bytes);
        assert_eq!(spool.read_at("parts", 15, 10).unwrap(), bytes[15..25]);
        assert_eq!(
            [spool.read_at("parts", 25, 30), spool.whole("parts"), spool.whole("too large")],
            [None, None, None]
        );

        file.write_all_at(&[!bytes[0]], 0).unwrap();
        spool.forget("parts");
        assert_eq!([spool.whole("whole"), spool.read_at("parts", 15, 10)], [None, None]);
    }
}
