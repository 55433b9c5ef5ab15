//! The local seam on a real folder.
//!
//! Every name is resolved from one open descriptor, so the store may be renamed while it is in
//! use. What root creates in a user's store belongs to that user.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{AtFlags, Dir, FallocateFlags, Mode, OFlags, StatxFlags};
use rustix::io::Errno;
use rustix::process::Resource;

use super::{DRAFT_SUFFIX, Disk, DiskFile, Open, PAGE_BYTES, Room, Sharing, Space, Status, Whereabouts, folder_of};

#[derive(Debug)]
pub struct LocalDisk {
    pub(super) root: File,
    /// The lock file, while it is locked.
    pub(super) lock: Mutex<Option<(File, Sharing)>>,
}

impl LocalDisk {
    pub fn new(path: &Path) -> io::Result<Self> {
        let root = File::options().read(true).custom_flags(libc::O_DIRECTORY).open(path)?;
        Ok(Self { root, lock: Mutex::new(None) })
    }

    pub fn metadata(&self) -> io::Result<std::fs::Metadata> {
        self.root.metadata()
    }

    pub(super) fn open_at(&self, name: &str, flags: OFlags) -> io::Result<File> {
        // Without NONBLOCK, a FIFO in a file's place would hang the open.
        let flags = flags | OFlags::CLOEXEC | OFlags::NONBLOCK;
        Ok(rustix::fs::openat(&self.root, or_top(name), flags, Mode::RUSR | Mode::WUSR)?.into())
    }

    pub(super) fn create(&self, name: &str) -> io::Result<File> {
        self.make_folder(folder_of(name))?;
        // Emptying the old file would also empty it in a copy of the store that is made of hard links.
        self.remove(name)?;
        let file = self.open_at(name, OFlags::RDWR | OFlags::CREATE | OFlags::EXCL)?;
        self.hand_to_owner(&file)?;
        Ok(file)
    }

    fn open_unshared(&self, name: &str) -> io::Result<File> {
        let open = || self.open_at(name, OFlags::RDWR | OFlags::NOFOLLOW);
        let file = open()?;
        if file.status()?.links <= 1 {
            return Ok(file);
        }
        self.replace_with(name, &|own| super::copy(&file, own))?;
        open()
    }

    fn create_nameless(&self) -> io::Result<File> {
        self.open_at("", OFlags::RDWR | OFlags::TMPFILE)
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

    pub(super) fn hand_to_owner(&self, file: &File) -> io::Result<()> {
        let store = self.root.metadata()?;
        if store.uid() != 0 && file.metadata()?.uid() == 0 {
            std::os::unix::fs::fchown(file, Some(store.uid()), Some(store.gid()))?;
        }
        Ok(())
    }
}

fn or_top(name: &str) -> &str {
    if name.is_empty() { "." } else { name }
}

/// Asks for no times: once they have been read, Linux stamps the next write finely, which slows it.
fn status_at(base: impl AsFd, name: &str) -> rustix::io::Result<Status> {
    let wanted = StatxFlags::INO | StatxFlags::NLINK | StatxFlags::SIZE;
    let found = rustix::fs::statx(base, name, AtFlags::EMPTY_PATH, wanted)?;
    Ok(Status { id: found.stx_ino, links: found.stx_nlink, len: found.stx_size })
}

fn path_of(file: &File) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}

struct Nameless {
    file: File,
    disk: LocalDisk,
}

impl Room for Nameless {
    fn name(&self, name: &str) -> io::Result<()> {
        self.disk.make_folder(folder_of(name))?;
        self.disk.hand_to_owner(&self.file)?;
        Ok(rustix::fs::linkat(rustix::fs::CWD, path_of(&self.file), &self.disk.root, name, AtFlags::SYMLINK_FOLLOW)?)
    }
}

impl Disk for LocalDisk {
    fn open(&self, name: &str, how: Open) -> io::Result<Arc<dyn DiskFile>> {
        Ok(Arc::new(match how {
            Open::Read => self.open_at(name, OFlags::RDONLY)?,
            Open::Write => self.open_unshared(name)?,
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
        let entries = match self.open_at(folder, OFlags::DIRECTORY) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            opened => Dir::new(opened?)?,
        };
        let mut names = Vec::new();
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
        let disk = rustix::fs::fstatvfs(&self.root)?;
        if disk.f_blocks == 0 {
            // ramfs and some network filesystems report no size, so they count as having no limit.
            return Ok(Space { total: 1 << 50, free: 1 << 50 });
        }
        let has_inodes = disk.f_files == 0 || disk.f_favail > 0;
        let free = if has_inodes { disk.f_bavail.saturating_mul(disk.f_frsize) } else { 0 };
        Ok(Space { total: disk.f_blocks.saturating_mul(disk.f_frsize), free })
    }

    fn writes_in_place(&self) -> bool {
        !rustix::fs::fstatfs(&self.root).is_ok_and(|disk| disk.f_type == libc::BTRFS_SUPER_MAGIC)
    }

    fn refresh_space(&self) {
        if !self.writes_in_place()
            && let Err(error) = rustix::fs::syncfs(&self.root)
        {
            log::debug!("the store's disk cannot be synced as a whole: {error}");
        }
    }

    fn owner(&self) -> Option<(u32, u32)> {
        self.root.metadata().ok().map(|folder| (folder.uid(), folder.gid()))
    }

    fn whereabouts(&self) -> Whereabouts {
        let path = std::fs::read_link(path_of(&self.root)).unwrap_or_default();
        let machine = std::fs::read_to_string("/etc/machine-id").unwrap_or_default();
        let (inode, born) = self.root.metadata().map_or((0, None), |folder| (folder.ino(), folder.created().ok()));
        let born = born.and_then(|time| time.duration_since(std::time::UNIX_EPOCH).ok()).unwrap_or_default().as_nanos();
        // A filesystem id that is just the device's number, as on xfs, may change at a boot, and so is not used.
        let is_lasting = |id: &u64| self.root.metadata().is_ok_and(|folder| folder.dev() != *id);
        Whereabouts {
            description: format!("{}:{}", rustix::system::uname().nodename().to_string_lossy(), path.display()),
            fingerprint: format!("{} {inode} {born}", machine.trim()),
            filesystem: rustix::fs::fstatvfs(&self.root).map(|disk| disk.f_fsid).ok().filter(is_lasting).unwrap_or(0),
        }
    }

    fn status(&self, name: &str) -> io::Result<Option<Status>> {
        match status_at(&self.root, name) {
            Err(Errno::NOENT) => Ok(None),
            found => Ok(Some(found?)),
        }
    }

    fn hold(&self, bytes: u64) -> io::Result<Box<dyn Room>> {
        // Where a file cannot start without a name, as on NFS, the room can only be let go.
        let file = self.create_nameless().or_else(|_| {
            let name = format!("reserve{DRAFT_SUFFIX}");
            self.create(&name).and_then(|file| self.remove(&name).map(|()| file))
        })?;
        rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, bytes)?;
        Ok(Box::new(Nameless { file, disk: Self { root: self.root.try_clone()?, lock: Mutex::new(None) } }))
    }

    fn nameless_file(&self) -> Option<File> {
        self.create_nameless().ok()
    }

    fn is_writable(&self) -> bool {
        // An ext4 that has turned read-only after an error still passes the test of access.
        rustix::fs::accessat(&self.root, ".", rustix::fs::Access::WRITE_OK, AtFlags::EACCESS).is_ok()
            && !self.create_nameless().is_err_and(|error| error.kind() == io::ErrorKind::ReadOnlyFilesystem)
    }

    fn max_file_bytes(&self) -> u64 {
        rustix::process::getrlimit(Resource::Fsize).current.unwrap_or(u64::MAX)
    }
}

impl DiskFile for File {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let mut filled = 0;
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

    fn status(&self) -> io::Result<Status> {
        Ok(status_at(self, "")?)
    }

    fn allocate(&self, len: u64) -> io::Result<()> {
        match rustix::fs::fallocate(self, FallocateFlags::empty(), 0, len) {
            Err(Errno::OPNOTSUPP) => super::write_noise(len, |bytes, offset| self.write_all_at(bytes, offset)),
            allocated => Ok(allocated?),
        }
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        File::set_len(self, len)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn sync_with_metadata(&self) -> io::Result<()> {
        self.sync_all()
    }

    fn read_page(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        #[repr(align(4096))]
        struct Aligned([u8; PAGE_BYTES]);

        // Through the page cache, one bad sector fails everything that was read ahead with it.
        DiskFile::read_at(self, buffer, offset).or_else(|error| {
            let mut page = Aligned([0; PAGE_BYTES]);
            let direct = File::options().read(true).custom_flags(libc::O_DIRECT).open(path_of(self));
            // Not every filesystem has direct reads, so only the first error says what is wrong with the page.
            let count = direct.and_then(|direct| FileExt::read_at(&direct, &mut page.0, offset)).map_err(|_| error)?;
            let count = count.min(buffer.len());
            buffer[..count].copy_from_slice(&page.0[..count]);
            Ok(count)
        })
    }

    fn start_writeback(&self, offset: u64, len: u64) {
        // SAFETY: the call takes only integers, and the descriptor is open while `self` lives.
        unsafe { libc::sync_file_range(self.as_raw_fd(), offset as _, len as _, libc::SYNC_FILE_RANGE_WRITE) };
    }
}
