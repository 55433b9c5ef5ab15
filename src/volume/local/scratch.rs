//! A nameless file that lives wherever there is room for it, and moves on when that runs out.

use std::fs::File;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::MemfdFlags;

use super::{DiskFile, Status};

/// What a disk must have to spare beyond the size that the file is expected to reach.
const MARGIN_BYTES: u64 = 256 << 20;

/// This folder is on a disk even on systems that keep /tmp in memory.
pub(super) const LARGE_FILES_FOLDER: &str = "/var/tmp";

pub(super) struct Scratch {
    expected_bytes: u64,
    /// The file, and the empty ones that it may yet move to, the best last.
    files: Mutex<(Arc<File>, Vec<File>)>,
}

impl Scratch {
    /// Memory comes last, as a rescue system may have no writable folder at all.
    pub fn new(preferred: Option<File>, expected_bytes: u64) -> io::Result<Self> {
        let memory = File::from(rustix::fs::memfd_create("mendfs", MemfdFlags::CLOEXEC)?);
        let on_disks = [tempfile::tempfile_in(LARGE_FILES_FOLDER).ok(), tempfile::tempfile().ok(), preferred];
        Ok(Self::among(memory, on_disks.into_iter().flatten().collect(), expected_bytes))
    }

    fn among(last_resort: File, mut others: Vec<File>, expected_bytes: u64) -> Self {
        others.retain(|file| has_room(file, expected_bytes));
        others.insert(0, last_resort);
        let best = others.remove(others.len() - 1);
        Self { expected_bytes, files: Mutex::new((Arc::new(best), others)) }
    }

    fn file(&self) -> Arc<File> {
        Arc::clone(&self.files.lock().0)
    }

    fn change(&self, change: impl Fn(&dyn DiskFile) -> io::Result<()>) -> io::Result<()> {
        let (file, others) = &mut *self.files.lock();
        let mut outcome = change(&**file);
        while outcome.is_err()
            && let Some(next) = others.pop()
        {
            let is_worth_a_try = others.is_empty() || has_room(&next, self.expected_bytes.max(file.len()?));
            if is_worth_a_try && super::copy(&**file, &next).is_ok() {
                *file = Arc::new(next);
                outcome = change(&**file);
            }
        }
        outcome
    }
}

/// A nameless file that is never in memory, and the bytes that its disk can spare: `offered`, or one with more room.
pub fn roomiest_file(offered: Option<File>) -> Option<(File, u64)> {
    let files = [tempfile::tempfile_in(LARGE_FILES_FOLDER).ok(), offered].into_iter().flatten();
    files.filter_map(|file| spare_bytes(&file).map(|bytes| (file, bytes))).max_by_key(|&(_, bytes)| bytes)
}

pub(super) fn spare_bytes(file: &File) -> Option<u64> {
    let disk = rustix::fs::fstatvfs(file).ok()?;
    disk.f_bavail.saturating_mul(disk.f_frsize).checked_sub(MARGIN_BYTES)
}

fn has_room(file: &File, bytes: u64) -> bool {
    spare_bytes(file).is_some_and(|spare| spare >= bytes)
}

impl DiskFile for Scratch {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.file().read_at(buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.change(|file| file.write_at(bytes, offset))
    }

    fn status(&self) -> io::Result<Status> {
        self.file().status()
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.change(|file| file.set_len(len))
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn a_file_that_cannot_grow_where_it_is_moves_with_all_its_bytes() {
        let mut first = tempfile::NamedTempFile::new().unwrap();
        first.write_all(b"so far").unwrap();
        let unwritable = File::open(first.path()).unwrap();
        let scratch = Scratch::among(tempfile::tempfile().unwrap(), vec![unwritable], 0);
        scratch.write_at(b", so good", 6).unwrap();
        let mut bytes = [0; 15];
        assert_eq!((scratch.read_at(&mut bytes, 0).unwrap(), &bytes), (15, b"so far, so good"));
    }

    #[test]
    fn a_disk_without_room_for_the_expected_size_is_passed_over() {
        let [small, last] = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
        Scratch::among(last.reopen().unwrap(), vec![small.reopen().unwrap()], 1 << 62).write_at(b"here", 0).unwrap();
        assert_eq!([small, last].map(|file| file.as_file().len().unwrap()), [0, 4]);
    }
}
