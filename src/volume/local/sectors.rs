//! Reading a file so that a bad sector costs only its own page.

use std::io;
use std::ops::Range;

use super::{DiskFile, PAGE_BYTES};

/// Up to `len` bytes from `offset` on, with zeros for the pages that cannot be read, and the part of those bytes from
/// the first such page to the last. An error that is no sign of a bad sector is returned, as zeros would pass for
/// damage.
pub fn read_around_bad_sectors(
    file: &dyn DiskFile,
    offset: u64,
    len: usize,
) -> io::Result<(Vec<u8>, Option<Range<usize>>)> {
    let mut bytes = vec![0; len];
    match file.read_at(&mut bytes, offset) {
        Err(error) if is_bad_sector(&error) => bytes.clear(),
        count => {
            bytes.truncate(count?);
            return Ok((bytes, None));
        }
    }
    let mut unread: Option<Range<usize>> = None;
    let mut page = [0; PAGE_BYTES];
    while bytes.len() < len {
        let done = bytes.len();
        let at = offset + done as u64;
        let skip = (at % PAGE_BYTES as u64) as usize;
        let end = PAGE_BYTES.min(skip + len - done);
        let mut read = || file.read_page(&mut page[..end], at - skip as u64);
        // A weak sector may give its bytes on a second try.
        match read().or_else(|_| read()) {
            Err(error) if is_bad_sector(&error) => {
                bytes.resize(done + end - skip, 0);
                unread = Some(unread.map_or(done, |earlier| earlier.start)..bytes.len());
            }
            count => {
                let count = count?;
                bytes.extend_from_slice(&page[skip.min(count)..count]);
                if count < end {
                    break;
                }
            }
        }
    }
    Ok((bytes, unread))
}

/// Filesystems with checksums of their own say EBADMSG or EUCLEAN.
fn is_bad_sector(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EIO | libc::EBADMSG | libc::EUCLEAN))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::sim::disk::SimDisk;
    use crate::volume::local::{Disk, Open};

    #[test]
    fn a_bad_sector_costs_only_its_own_bytes() {
        let disk = SimDisk::new(0, 1 << 20);
        disk.plant("f", &[7; 10_100]);
        disk.make_unreadable("f", 1);
        let file = disk.open("f", Open::Read).unwrap();
        for len in [10_000, 20_000] {
            let (bytes, unread) = read_around_bad_sectors(&*file, 100, len).unwrap();
            assert_eq!(bytes, [vec![7; 3996], vec![0; 4096], vec![7; 1908]].concat());
            assert_eq!(unread, Some(3996..8092));
        }
        disk.sabotage(|_, _| Some(libc::ENOMEM));
        assert!(read_around_bad_sectors(&*file, 0, 1).is_err());
    }
}
