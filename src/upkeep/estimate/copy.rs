//! Copies trees into a store with no kernel between, as `cp -a` would, a step at a time.

use std::collections::HashMap;
use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::SeekFrom;
use rustix::io::Errno;
use walkdir::{DirEntry, WalkDir};

use crate::error::{Error, Result};
use crate::fs::{AttrChange, Fs, Intent, New, Node, Presence, Privileges};
use crate::meta::{Kind, Time};

const READ_BYTES: usize = 1 << 20;
/// The most that Linux gives as an extended attribute, or as the list of their names.
const XATTR_BYTES: usize = 64 << 10;

pub struct Copier<'a> {
    entries: Box<dyn Iterator<Item = walkdir::Result<DirEntry>> + 'a>,
    /// The copy of each folder above the next entry.
    folders: Vec<Node>,
    /// The copy of each file with several names, by its device and inode, and how many of those are still to come.
    linked: HashMap<(u64, u64), (Option<Node>, u64)>,
    open: Option<Source>,
    buffer: Vec<u8>,
    /// Numbers the names that have to be made up.
    made_up: u64,
    pub files: u64,
    pub unreadable: u64,
}

/// A file that is being copied.
struct Source {
    file: File,
    path: PathBuf,
    metadata: Metadata,
    /// `None` until the present store has a copy, which then holds the file from `start` on.
    copy: Option<Node>,
    start: u64,
    offset: u64,
}

/// Why a step failed: only the store's failure ends the work.
enum Failure {
    Source(io::Error),
    Store(Error),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Source(error)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Refused(errno) => Self::Source(io::Error::from_raw_os_error(errno)),
            error => Self::Store(error),
        }
    }
}

impl<'a> Copier<'a> {
    pub fn new(paths: &'a [PathBuf]) -> Self {
        Self {
            entries: Box::new(paths.iter().flat_map(|path| WalkDir::new(path).sort_by_file_name())),
            folders: Vec::new(),
            linked: HashMap::new(),
            open: None,
            buffer: vec![0; READ_BYTES],
            made_up: 0,
            files: 0,
            unreadable: 0,
        }
    }

    /// Says that the next step goes to another store.
    pub fn begin_anew(&mut self) {
        self.folders.fill(Node::ROOT);
        self.linked.values_mut().for_each(|(copy, _)| *copy = None);
        self.open.iter_mut().for_each(|source| (source.copy, source.start) = (None, source.offset));
    }

    /// Copies an entry or some more of a file, and returns how far that has got in the files' bytes. `None` at the end.
    pub fn step(&mut self, fs: &Fs) -> Result<Option<u64>> {
        let (path, outcome) = match self.open.take() {
            Some(source) => (source.path.clone(), self.copy_more(fs, source)),
            None => match self.entries.next() {
                None => return Ok(None),
                Some(Ok(entry)) => (entry.path().to_owned(), self.copy_entry(fs, &entry).map(|()| 0)),
                Some(Err(error)) => {
                    let path = error.path().map(Path::to_owned).unwrap_or_default();
                    (path, Err(Failure::Source(error.into_io_error().unwrap_or_else(|| Errno::LOOP.into()))))
                }
            },
        };
        match outcome {
            Ok(bytes) => Ok(Some(bytes)),
            Err(Failure::Store(error)) => Err(error),
            Err(Failure::Source(error)) => {
                log::warn!("{} is left out: {error}", path.display());
                self.unreadable += 1;
                Ok(Some(0))
            }
        }
    }

    fn copy_entry(&mut self, fs: &Fs, entry: &DirEntry) -> Result<(), Failure> {
        self.folders.resize(entry.depth(), Node::ROOT);
        let folder = self.folders.last().copied().unwrap_or(Node::ROOT);
        // A path that was typed is followed if it is a link.
        let metadata = if entry.depth() == 0 { entry.path().metadata() } else { entry.path().symlink_metadata() }?;
        let name = if folder == Node::ROOT { self.make_up_name() } else { entry.file_name().as_bytes().to_vec() };
        let id = (metadata.dev(), metadata.ino());
        if let Some((copy, left)) = self.linked.remove(&id) {
            self.linked.extend((left > 1).then_some((id, (copy, left - 1))));
            return copy.map_or(Ok(()), |copy| Ok(fs.link(copy, folder, &name).map(drop)?));
        }
        // A disk or a pipe that was typed stands for its contents.
        let is_file = metadata.is_file() || (entry.depth() == 0 && !metadata.is_dir());
        let file = is_file.then(|| File::open(entry.path())).transpose()?;
        let target = if metadata.is_symlink() { entry.path().read_link()? } else { PathBuf::new() };
        let copy = create(
            fs,
            folder,
            &name,
            if is_file { Kind::File } else { kind_of(&metadata) },
            &metadata,
            &target.into_os_string().into_vec(),
        )?;
        self.copy_xattrs(fs, entry.path(), copy)?;
        if metadata.is_dir() {
            self.folders.push(copy);
        } else if metadata.nlink() > 1 {
            self.linked.insert(id, (Some(copy), metadata.nlink() - 1));
        }
        match file {
            Some(file) => {
                fs.open(copy, Intent::Write)?;
                self.files += 1;
                let path = entry.path().to_owned();
                self.open = Some(Source { file, path, metadata, copy: Some(copy), start: 0, offset: 0 });
            }
            None => drop(fs.set_attr(copy, times_of(&metadata), Privileges::Keep)?),
        }
        Ok(())
    }

    /// What goes into the root may have any name twice.
    fn make_up_name(&mut self) -> Vec<u8> {
        self.made_up += 1;
        self.made_up.to_string().into_bytes()
    }

    /// Those that cannot be read or stored are left out, as `cp -a` leaves them out.
    fn copy_xattrs(&mut self, fs: &Fs, path: &Path, copy: Node) -> Result<()> {
        let (names, value) = self.buffer[..2 * XATTR_BYTES].split_at_mut(XATTR_BYTES);
        let len = rustix::fs::llistxattr(path, &mut *names).unwrap_or(0);
        for name in names[..len].split(|&byte| byte == 0).filter(|name| !name.is_empty()) {
            let Ok(len) = rustix::fs::lgetxattr(path, name, &mut *value) else { continue };
            match fs.set_xattr(copy, name, Some(&value[..len]), Presence::Any, Privileges::Keep) {
                Err(Error::Refused(_)) => {}
                set => set?,
            }
        }
        Ok(())
    }

    fn copy_more(&mut self, fs: &Fs, mut source: Source) -> Result<u64, Failure> {
        let copy = match source.copy {
            Some(copy) => copy,
            None => {
                let copy = create(fs, Node::ROOT, &self.make_up_name(), Kind::File, &source.metadata, b"")?;
                fs.open(copy, Intent::Write).map(|()| copy)?
            }
        };
        let size = if source.metadata.is_file() { source.metadata.size() } else { u64::MAX };
        let before = source.offset;
        if source.metadata.blocks() * 512 < source.metadata.size() {
            source.offset = match rustix::fs::seek(&source.file, SeekFrom::Data(before)) {
                Err(Errno::NXIO) => size,
                found => found.unwrap_or(before).min(size),
            };
        }
        let wanted = (size - source.offset).min(READ_BYTES as u64) as usize;
        let count = source.file.read(&mut self.buffer[..wanted]);
        let count = count.inspect_err(|_| fs.release(copy, Intent::Write))?;
        fs.write(copy, source.offset - source.start, &self.buffer[..count], Privileges::Keep)?;
        source.offset += count as u64;
        let done = source.offset - before;
        if count > 0 && source.offset < size {
            self.open = Some(Source { copy: Some(copy), ..source });
            return Ok(done);
        } else if count == 0 && done > 0 {
            fs.truncate(copy, source.offset - source.start, Privileges::Keep)?;
        }
        fs.set_attr(copy, times_of(&source.metadata), Privileges::Keep)?;
        fs.release(copy, Intent::Write);
        Ok(done)
    }
}

fn kind_of(metadata: &Metadata) -> Kind {
    match metadata.file_type() {
        kind if kind.is_dir() => Kind::Folder,
        kind if kind.is_symlink() => Kind::Symlink,
        kind if kind.is_fifo() => Kind::Fifo,
        kind if kind.is_socket() => Kind::Socket,
        kind if kind.is_char_device() => Kind::CharDevice,
        kind if kind.is_block_device() => Kind::BlockDevice,
        _ => Kind::File,
    }
}

fn create(fs: &Fs, folder: Node, name: &[u8], kind: Kind, metadata: &Metadata, target: &[u8]) -> Result<Node> {
    let (permissions, device) = (metadata.mode() as u16, metadata.rdev() as u32);
    let new = New { kind, permissions, umask: 0, uid: metadata.uid(), gid: metadata.gid(), device, target };
    fs.create(folder, Some(name), &new).map(|attr| attr.node)
}

fn times_of(metadata: &Metadata) -> AttrChange {
    let time = |seconds: i64, nanos: i64| Some(Time { seconds, nanos: nanos as u32 });
    AttrChange {
        atime: time(metadata.atime(), metadata.atime_nsec()),
        mtime: time(metadata.mtime(), metadata.mtime_nsec()),
        ..AttrChange::default()
    }
}
