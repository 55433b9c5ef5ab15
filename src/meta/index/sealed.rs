//! How the index of an encrypted store and its log are sealed.
//!
//! A page of the index keeps its place and its size: SQLite leaves room at its end for a box's trailer. The log has no
//! such room, and its headers hold sums of the pages that would give those away. So each piece of the log is a box of
//! its own, and lies further back in the file than SQLite thinks.

use std::io;
use std::sync::Arc;

use crate::crypto::{Keys, Kind, Spot, TRAILER_BYTES};
use crate::volume::local::{DiskFile, PAGE_BYTES, Status};

pub const STAMP_BYTES: usize = 8;
pub const LOG_FRAME_HEADER_BYTES: usize = 24;
/// Where the header of a database says how much of each page is reserved.
const RESERVED_BYTES_AT: usize = 20;
const LOG_HEADER_BYTES: u64 = 32;
const LOG_FRAME_BYTES: u64 = (LOG_FRAME_HEADER_BYTES + PAGE_BYTES) as u64;
const TRAILER: u64 = TRAILER_BYTES as u64;

/// What SQLite must leave unused at the end of each page.
pub fn reserved_bytes(keys: Option<&Keys>) -> usize {
    STAMP_BYTES + keys.map_or(0, |_| TRAILER_BYTES)
}

/// Seals all of a page but its stamp. It fails if SQLite has used the room of the trailer.
pub fn seal_page(keys: &Keys, page: &mut [u8; PAGE_BYTES], offset: u64) -> io::Result<()> {
    if offset == 0 && usize::from(page[RESERVED_BYTES_AT]) != reserved_bytes(Some(keys)) {
        return Err(io::ErrorKind::InvalidInput.into());
    }
    keys.seal(Spot { kind: Kind::IndexPage, file: 0, offset }, &[], &mut page[..PAGE_BYTES - STAMP_BYTES]);
    Ok(())
}

/// Opens a page, and returns whether it is authentic.
pub fn open_page(keys: &Keys, page: &mut [u8; PAGE_BYTES], offset: u64) -> bool {
    let spot = Spot { kind: Kind::IndexPage, file: 0, offset };
    let is_authentic = keys.open(spot, &[], &mut page[..PAGE_BYTES - STAMP_BYTES]).is_some();
    page[PAGE_BYTES - reserved_bytes(Some(keys))..].fill(0);
    is_authentic
}

/// What SQLite always writes in one call: the log's header, a frame's header, or a frame's page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Piece {
    /// Where SQLite takes it to start.
    start: u64,
    len: usize,
    /// How many pieces come before it.
    number: u64,
}

impl Piece {
    fn holding(offset: u64) -> Self {
        let Some(in_frames) = offset.checked_sub(LOG_HEADER_BYTES) else {
            return Self { start: 0, len: LOG_HEADER_BYTES as usize, number: 0 };
        };
        let frame = in_frames / LOG_FRAME_BYTES;
        let start = LOG_HEADER_BYTES + frame * LOG_FRAME_BYTES;
        match in_frames % LOG_FRAME_BYTES < LOG_FRAME_HEADER_BYTES as u64 {
            true => Self { start, len: LOG_FRAME_HEADER_BYTES, number: 1 + 2 * frame },
            false => Self { start: start + LOG_FRAME_HEADER_BYTES as u64, len: PAGE_BYTES, number: 2 + 2 * frame },
        }
    }

    /// Where its box starts in the file.
    fn offset(self) -> u64 {
        self.start + self.number * TRAILER
    }

    fn spot(self) -> Spot {
        Spot { kind: Kind::IndexLog, file: 0, offset: self.offset() }
    }
}

/// The log as SQLite sees it. A piece that does not open reads as zeros, which SQLite takes for a torn end.
pub struct SealedLog {
    pub file: Arc<dyn DiskFile>,
    pub keys: Keys,
}

impl DiskFile for SealedLog {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let mut count = 0;
        while count < buffer.len() {
            let at = offset + count as u64;
            let piece = Piece::holding(at);
            let mut boxed = vec![0; piece.len + TRAILER_BYTES];
            if self.file.read_at(&mut boxed, piece.offset())? < boxed.len() {
                break;
            }
            if self.keys.open(piece.spot(), &[], &mut boxed).is_none() {
                boxed.fill(0);
            }
            let rest = &boxed[(at - piece.start) as usize..piece.len];
            let len = rest.len().min(buffer.len() - count);
            buffer[count..count + len].copy_from_slice(&rest[..len]);
            count += len;
        }
        Ok(count)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let piece = Piece::holding(offset);
        if (piece.start, piece.len) != (offset, bytes.len()) {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        let mut boxed = [bytes, &[0; TRAILER_BYTES]].concat();
        self.keys.seal(piece.spot(), &[], &mut boxed);
        self.file.write_at(&boxed, piece.offset())
    }

    /// The length is that of the header and the whole frames.
    fn status(&self) -> io::Result<Status> {
        let status = self.file.status()?;
        let frames =
            status.len.checked_sub(LOG_HEADER_BYTES + TRAILER).map(|len| len / (LOG_FRAME_BYTES + 2 * TRAILER));
        Ok(Status { len: frames.map_or(0, |frames| LOG_HEADER_BYTES + frames * LOG_FRAME_BYTES), ..status })
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.file.set_len(Piece::holding(len).offset())
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync()
    }
}

/// Stands in for a rollback journal, which would hold plain pages. Only a draft has one, and a draft that fails is
/// thrown away, never rolled back.
pub struct NullFile;

impl DiskFile for NullFile {
    fn read_at(&self, _buffer: &mut [u8], _offset: u64) -> io::Result<usize> {
        Ok(0)
    }

    fn write_at(&self, _bytes: &[u8], _offset: u64) -> io::Result<()> {
        Ok(())
    }

    fn status(&self) -> io::Result<Status> {
        Ok(Status::default())
    }

    fn set_len(&self, _len: u64) -> io::Result<()> {
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
