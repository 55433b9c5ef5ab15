//! The local seam on a real folder.
//!
//! Every name is resolved from one open descriptor, so the store may be renamed while it is in
//! use. What root creates in a user's store belongs to that user.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{AtFlags, Dir, FallocateFlags, Mode, OFlags, StatVfs};
use rustix::io::Errno;

use super::{DRAFT_SUFFIX, Disk, DiskFile, Open, PAGE_BYTES, Space, Whereabouts, folder_of};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sharing {
    Alone,
    WithReaders,
}

#[derive(Debug)]
pub struct LocalDisk {
    root: File,
    /// Has no name, so it vanishes with the process.
    ballast: Mutex<Option<File>>,
}

impl LocalDisk {
    pub fn new(path: &Path) -> io::Result<Self> {
        let root: File = File::options().read(true).custom_flags(libc::O_DIRECTORY).open(path)?;
        Ok(Self { root, ballast: Mutex::new(None) })
    }

    /// Takes the store's lock, which lasts as long as `self`. False if another process has it.
    pub fn try_lock(&self, sharing: Sharing) -> io::Result<bool> {
        match if sharing == Sharing::Alone { self.root.try_lock() } else { self.root.try_lock_shared() } {
            Ok(()) => Ok(true),
            Err(std::fs::TryLockError::WouldBlock) => Ok(false),
            Err(std::fs::TryLockError::Error(error)) => Err(error),
        }
    }

    pub fn unlock(&self) -> io::Result<()> {
        self.root.unlock()
    }

    pub fn metadata(&self) -> io::Result<std::fs::Metadata> {
        self.root.metadata()
    }

    pub fn is_writable(&self) -> bool {
        rustix::fs::accessat(&self.root, ".", rustix::fs::Access::WRITE_OK, AtFlags::EACCESS).is_ok()
    }

    fn open_at(&self, name: &str, flags: OFlags) -> io::Result<File> {
        // Without NONBLOCK, a FIFO in a file's place would hang the open.
        let flags: OFlags = flags | OFlags::CLOEXEC | OFlags::NONBLOCK;
        Ok(rustix::fs::openat(&self.root, or_top(name), flags, Mode::RUSR | Mode::WUSR)?.into())
    }

    fn create(&self, name: &str) -> io::Result<File> {
        self.make_folder(folder_of(name))?;
        let file: File = self.open_at(name, OFlags::RDWR | OFlags::CREATE | OFlags::TRUNC | OFlags::NOFOLLOW)?;
        self.hand_to_owner(&file)?;
        Ok(file)
    }

    fn make_folder(&self, folder: &str) -> io::Result<()> {
        match rustix::fs::mkdirat(&self.root, or_top(folder), Mode::RWXU) {
            Ok(()) => {
                self.hand_to_owner(&self.open_at(folder, OFlags::DIRECTORY)?)?;
                self.root.sync_all()
            }
            Err(Errno::EXIST) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }

    fn hand_to_owner(&self, file: &File) -> io::Result<()> {
        let store: std::fs::Metadata = self.root.metadata()?;
        if store.uid() != 0 && file.metadata()?.uid() == 0 {
            std::os::unix::fs::fchown(file, Some(store.uid()), Some(store.gid()))?;
        }
        Ok(())
    }
}

fn or_top(name: &str) -> &str {
    if name.is_empty() { "." } else { name }
}

impl Disk for LocalDisk {
    fn open(&self, name: &str, how: Open) -> io::Result<Arc<dyn DiskFile>> {
        Ok(Arc::new(match how {
            Open::Read => self.open_at(name, OFlags::RDONLY)?,
            Open::Write => self.open_at(name, OFlags::RDWR | OFlags::NOFOLLOW)?,
            Open::Create => self.create(name)?,
        }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.make_folder(folder_of(to))?;
        Ok(rustix::fs::renameat(&self.root, from, &self.root, to)?)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        match rustix::fs::unlinkat(&self.root, name, AtFlags::empty()) {
            Ok(()) | Err(Errno::NOENT) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let entries: Dir = match self.open_at(folder, OFlags::DIRECTORY) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            opened => Dir::new(opened?)?,
        };
        let mut names: Vec<String> = Vec::new();
        for entry in entries {
            names.push(entry?.file_name().to_string_lossy().into_owned());
        }
        names.retain(|name| name != "." && name != "..");
        Ok(names)
    }

    fn used(&self, name: &str) -> u64 {
        rustix::fs::statat(&self.root, or_top(name), AtFlags::empty()).map_or(0, |stat| stat.st_blocks as u64 * 512)
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        match self.open_at(folder, OFlags::DIRECTORY) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            opened => opened?.sync_all(),
        }
    }

    fn space(&self) -> io::Result<Space> {
        let disk: StatVfs = rustix::fs::fstatvfs(&self.root)?;
        if disk.f_blocks == 0 {
            // It does not say, as ramfs and some network filesystems do not.
            return Ok(Space { total: 1 << 50, free: 1 << 50 });
        }
        let has_inodes: bool = disk.f_files == 0 || disk.f_favail > 0;
        let free: u64 = if has_inodes { disk.f_bavail.saturating_mul(disk.f_frsize) } else { 0 };
        Ok(Space { total: disk.f_blocks.saturating_mul(disk.f_frsize), free })
    }

    fn whereabouts(&self) -> Whereabouts {
        let path = std::fs::read_link(format!("/proc/self/fd/{}", self.root.as_raw_fd())).unwrap_or_default();
        let machine: String = std::fs::read_to_string("/etc/machine-id").unwrap_or_default();
        let (inode, born) = self.root.metadata().map_or((0, None), |folder| (folder.ino(), folder.created().ok()));
        let born: u128 =
            born.and_then(|time| time.duration_since(std::time::UNIX_EPOCH).ok()).unwrap_or_default().as_nanos();
        Whereabouts {
            description: format!("{}:{}", rustix::system::uname().nodename().to_string_lossy(), path.display()),
            fingerprint: format!("{} {inode} {born}", machine.trim()),
        }
    }

    fn reserve(&self, bytes: u64) -> io::Result<()> {
        let mut ballast = self.ballast.lock();
        *ballast = None;
        if bytes > 0 {
            let name: String = format!("reserve{DRAFT_SUFFIX}");
            let file: File = self.create(&name)?;
            self.remove(&name)?;
            rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, bytes)?;
            *ballast = Some(file);
        }
        Ok(())
    }
}

impl DiskFile for File {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let mut filled: usize = 0;
        while filled < buffer.len() {
            match FileExt::read_at(self, &mut buffer[filled..], offset + filled as u64) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(filled)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn len(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        File::set_len(self, len)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn read_page(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        #[repr(align(4096))]
        struct Aligned([u8; PAGE_BYTES]);

        // Through the page cache, one bad sector fails everything that was read ahead with it.
        DiskFile::read_at(self, buffer, offset).or_else(|_| {
            let path: String = format!("/proc/self/fd/{}", self.as_raw_fd());
            let direct: File = File::options().read(true).custom_flags(libc::O_DIRECT).open(path)?;
            let mut page: Aligned = Aligned([0; PAGE_BYTES]);
            let count: usize = FileExt::read_at(&direct, &mut page.0, offset)?.min(buffer.len());
            buffer[..count].copy_from_slice(&page.0[..count]);
            Ok(count)
        })
    }

    fn start_writeback(&self, offset: u64, len: u64) {
        // SAFETY: the call takes only integers, and the descriptor is open while `self` lives.
        unsafe { libc::sync_file_range(self.as_raw_fd(), offset as _, len as _, libc::SYNC_FILE_RANGE_WRITE) };
    }
}
