//! The FUSE adapter. Each handler translates, calls the filesystem, and replies.
//!
//! Locks are left to the kernel, and `flush` is switched off, as close has nothing to wait for.

use std::borrow::Borrow;
use std::ffi::OsStr;
use std::io::{self, IoSlice};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request,
    TimeOrNow, WriteFlags,
};

use super::listings::Listings;
use super::mappings::Mappings;
use super::parked::{self, CallingThread};
use super::preload::{self, Preloader};
use super::served::Served;
use super::translate::{self, BLOCK_BYTES, FOREVER, attr_life, entry_life, file_attr, is_ordinary, node, refuse};
use crate::error::{Error, Result};
use crate::fs::{
    Attr, AttrChange, Fs, Intent, Listed, MAX_NAME_BYTES, New, Node, Presence, Privileges, Removal, SETGID, Seek,
};
use crate::meta::{Kind, View};
use crate::volume::local::Space;

/// The generation is always 0, as inode ids are never reused.
const GENERATION: Generation = Generation(0);
const NO_HANDLE: FileHandle = FileHandle(0);
const OPENED: FopenFlags = FopenFlags::FOPEN_KEEP_CACHE.union(FopenFlags::FOPEN_NOFLUSH);

const MAX_REQUEST_BYTES: u32 = 1 << 20;
/// The kernel's reads ahead count as background requests. The limit is high, so that those which wait for a hung volume
/// leave room for the others.
const MAX_BACKGROUND_REQUESTS: u16 = 512;
const MAX_COPY_BYTES: u64 = (u32::MAX - BLOCK_BYTES + 1) as u64;
const MAX_REPLY_SLICES: usize = 256;

pub struct Adapter {
    served: Arc<Served>,
    mappings: Arc<Mappings>,
    listings: Listings,
    preloader: Preloader,
}

fn new<'a>(kind: Kind, mode: u32, umask: u32, owner: Owner) -> New<'a> {
    New { kind, permissions: mode as u16, umask: umask as u16, uid: owner.uid, gid: owner.gid, device: 0, target: &[] }
}

fn reply_empty(call: &str, outcome: Result<()>, reply: ReplyEmpty) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(refuse(call, &error)),
    }
}

fn reply_attr(call: &str, outcome: Result<Attr>, reply: ReplyAttr) {
    match outcome {
        Ok(attr) => reply.attr(&attr_life(&attr), &file_attr(&attr)),
        Err(error) => reply.error(refuse(call, &error)),
    }
}

/// Replies with an attribute's value or a list of names. A `room` of 0 means that the caller asks only for the size.
fn reply_xattr(call: &str, outcome: Result<Vec<u8>>, room: u32, reply: ReplyXattr) {
    match outcome {
        Ok(bytes) if room == 0 => reply.size(bytes.len() as u32),
        Ok(bytes) if bytes.len() > room as usize => reply.error(Errno::ERANGE),
        Ok(bytes) => reply.data(&bytes),
        Err(error) => reply.error(refuse(call, &error)),
    }
}

impl Adapter {
    pub fn new(served: Arc<Served>, mappings: Arc<Mappings>) -> Self {
        Self { served, mappings, listings: Listings::default(), preloader: Preloader::default() }
    }

    fn call<T>(&self, work: impl FnOnce(&Fs) -> Result<T>) -> Result<T> {
        self.served.call(work)
    }

    fn change_names<T>(&self, work: impl FnOnce(&Fs) -> Result<T>) -> Result<T> {
        let syncs = self.served.syncs_folders.load(Ordering::Relaxed);
        self.call(|fs| work(fs).and_then(|done| if syncs { fs.make_durable().map(|()| done) } else { Ok(done) }))
    }

    fn reply_entry(&self, call: &str, folder: INodeNo, outcome: Result<Attr>, reply: ReplyEntry) {
        match outcome.inspect(|attr| self.served.lookups.count(attr.node)) {
            Ok(attr) => reply.entry(&entry_life(node(folder), &attr), &file_attr(&attr), GENERATION),
            Err(error) => reply.error(refuse(call, &error)),
        }
    }

    fn make(&self, call: &str, folder: INodeNo, name: &OsStr, new: &New<'_>, reply: ReplyEntry) {
        self.reply_entry(
            call,
            folder,
            self.change_names(|fs| fs.create(node(folder), Some(name.as_bytes()), new)),
            reply,
        );
    }

    fn privileges(&self, caller: &Request, ino: INodeNo, must_drop: bool) -> Privileges {
        let is_outsider =
            |Attr { inode, .. }| inode.permissions & SETGID != 0 && !translate::is_in_group(caller, inode.gid);
        match must_drop {
            false => Privileges::Keep,
            true if self.call(|fs| fs.attr(node(ino))).is_ok_and(is_outsider) => Privileges::DropAll,
            true => Privileges::Drop,
        }
    }

    fn create_and_open(&self, folder: INodeNo, name: Option<&[u8]>, new: &New<'_>, flags: i32, reply: ReplyCreate) {
        let created = self.change_names(|fs| fs.create(node(folder), name, new));
        let open = |attr: Attr| {
            self.preloader.note_open(attr.node);
            self.call(|fs| fs.open(attr.node, translate::intent(flags))).map(|()| attr)
        };
        match created.and_then(open).inspect(|attr| self.served.lookups.count(attr.node)) {
            Ok(attr) => reply.created(&attr_life(&attr), &file_attr(&attr), GENERATION, NO_HANDLE, OPENED),
            Err(error) => reply.error(refuse("create", &error)),
        }
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let wanted = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_EXPORT_SUPPORT
            | InitFlags::FUSE_ASYNC_DIO;
        // These fail only if the kernel lacks the feature or the size, and we can do without, so errors are ignored.
        let _ = config.add_capabilities(wanted & config.capabilities());
        let _ = config.set_max_write(MAX_REQUEST_BYTES);
        let _ = config.set_max_background(MAX_BACKGROUND_REQUESTS);
        Ok(())
    }

    fn lookup(&self, caller: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        // The kernel asks for the dots only to follow a file handle to an inode that it has forgotten.
        if name == "." {
            return self.reply_entry("lookup", parent, self.call(|fs| fs.reconnect(node(parent))), reply);
        } else if name == ".." {
            if node(parent) == Node::SNAPSHOTS {
                self.listings.expect_search_for_snapshots(caller.pid());
            }
            return self.reply_entry("lookup", parent, self.call(|fs| fs.parent(node(parent))), reply);
        }
        match self.call(|fs| fs.lookup(node(parent), name.as_bytes())) {
            Err(Error::Refused(libc::ENOENT)) if node(parent) != Node::SNAPSHOTS => {
                reply.entry(&FOREVER, &translate::absent(), GENERATION)
            }
            outcome => self.reply_entry("lookup", parent, outcome, reply),
        }
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        let forget = |fs: &Fs| {
            self.preloader.forget(node(ino));
            fs.forget(node(ino));
        };
        self.served.tell(|fs| self.served.lookups.forget(node(ino), count, || forget(fs)));
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        match self.call(|fs| fs.attr(node(ino))) {
            Ok(attr) if translate::seems_blank(&attr) => self.mappings.after_collecting(attr.node, move |served| {
                reply_attr("getattr", served.call(|fs| fs.attr(attr.node)), reply)
            }),
            outcome => reply_attr("getattr", outcome, reply),
        }
    }

    fn setattr(
        &self,
        caller: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        kills_privileges: bool,
        reply: ReplyAttr,
    ) {
        let change = AttrChange {
            permissions: mode.map(|mode| mode as u16),
            uid,
            gid,
            atime: atime.map(translate::time),
            mtime: mtime.map(translate::time),
        };
        let privileges = self.privileges(caller, ino, kills_privileges);
        let _turn = size.map(|_| self.preloader.turn(node(ino)));
        let set = move |served: &Served| {
            let changed = served.call(|fs| match size {
                Some(size) => fs.resize(node(ino), size, change, privileges),
                None => fs.set_attr(node(ino), change, privileges),
            });
            reply_attr("setattr", changed, reply);
        };
        match (size, mtime) {
            // Collect first: a mapped page that was written before would move the time again when it arrives.
            (None, Some(TimeOrNow::SpecificTime(_))) => self.mappings.after_collecting(node(ino), set),
            _ => set(&self.served),
        }
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        match self.call(|fs| fs.read_link(node(ino))) {
            Ok(target) => reply.data(&target),
            Err(error) => reply.error(refuse("readlink", &error)),
        }
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = New { device, ..new(translate::kind_in(mode), mode, umask, owner) };
        self.make("mknod", parent, name, &new, reply);
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make("mkdir", parent, name, &new(Kind::Folder, mode, umask, owner), reply);
    }

    fn symlink(&self, _: &Request, parent: INodeNo, name: &OsStr, target: &Path, owner: Owner, reply: ReplyEntry) {
        let new = New { target: target.as_os_str().as_bytes(), ..new(Kind::Symlink, 0, 0, owner) };
        self.make("symlink", parent, name, &new, reply);
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.create_and_open(parent, Some(name.as_bytes()), &new(Kind::File, mode, umask, owner), flags, reply);
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.create_and_open(parent, None, &new(Kind::File, mode, umask, owner), flags, reply);
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.reply_entry(
            "link",
            parent,
            self.change_names(|fs| fs.link(node(ino), node(parent), name.as_bytes())),
            reply,
        );
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        reply_empty("unlink", self.change_names(|fs| fs.remove(node(parent), name.as_bytes(), Removal::Unlink)), reply);
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        reply_empty("rmdir", self.change_names(|fs| fs.remove(node(parent), name.as_bytes(), Removal::Rmdir)), reply);
    }

    fn rename(
        &self,
        _: &Request,
        from: INodeNo,
        name: &OsStr,
        to: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let [source, target] = [(node(from), name.as_bytes()), (node(to), new_name.as_bytes())];
        reply_empty(
            "rename",
            translate::rename(flags.bits()).and_then(|how| self.change_names(|fs| fs.rename(source, target, how))),
            reply,
        );
    }

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let intent = translate::intent(flags.0);
        let turn = self.preloader.turn(node(ino));
        if self.preloader.note_open(node(ino))
            && intent == Intent::Read
            && flags.0 & (libc::O_DIRECT | libc::O_TRUNC) == 0
            && let Ok(Some(contents)) = self.call(|fs| Ok(preload::small_contents(fs, node(ino))))
        {
            self.served.activity.count_read(contents.len());
            self.mappings.preload(node(ino), &contents);
        }
        drop(turn);
        match self.call(|fs| fs.open(node(ino), intent)) {
            Ok(()) => reply.opened(NO_HANDLE, OPENED),
            Err(error) => reply.error(refuse("open", &error)),
        }
    }

    fn release(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        flags: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.served.tell(|fs| fs.release(node(ino), translate::intent(flags.0)));
        reply.ok();
    }

    fn read(
        &self,
        caller: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        parked::read(&self.served, CallingThread(caller.pid()), (node(ino), offset, size as usize), |outcome| {
            match outcome {
                Ok(slices) if slices.len() > MAX_REPLY_SLICES => reply.data(&slices.concat()),
                Ok(slices) => {
                    reply.data_vectored(&Vec::from_iter(slices.iter().map(|slice| IoSlice::new(slice.borrow()))))
                }
                Err(error) => reply.error(refuse("read", &error)),
            }
        });
    }

    fn write(
        &self,
        caller: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let privileges = self.privileges(caller, ino, flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID));
        let len = bytes.len() as u32;
        parked::write(
            &self.served,
            CallingThread(caller.pid()),
            (node(ino), offset, bytes),
            privileges,
            move |outcome| match outcome {
                Ok(()) => reply.written(len),
                Err(error) => reply.error(refuse("write", &error)),
            },
        );
    }

    fn fallocate(
        &self,
        caller: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let privileges = self.privileges(caller, ino, is_ordinary(caller));
        let allocate = |how| self.call(|fs| fs.allocate(node(ino), offset, len, how, privileges));
        reply_empty("fallocate", translate::allocation(mode).and_then(allocate), reply);
    }

    fn copy_file_range(
        &self,
        caller: &Request,
        from: INodeNo,
        _: FileHandle,
        offset: u64,
        to: INodeNo,
        _: FileHandle,
        to_offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let privileges = self.privileges(caller, to, is_ordinary(caller));
        match self
            .call(|fs| fs.copy_range((node(from), offset), (node(to), to_offset), len.min(MAX_COPY_BYTES), privileges))
        {
            Ok(copied) => reply.written(copied as u32),
            Err(error) => reply.error(refuse("copy_file_range", &error)),
        }
    }

    fn lseek(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let target = if whence == libc::SEEK_DATA { Seek::Data } else { Seek::Hole };
        self.mappings.seek(node(ino), offset as u64, target, |outcome| match outcome {
            Ok(found) => reply.offset(found as i64),
            Err(error) => reply.error(refuse("lseek", &error)),
        });
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        parked::fsync(&self.served, |outcome| reply_empty("fsync", outcome, reply));
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        parked::fsync(&self.served, |outcome| reply_empty("fsync", outcome, reply));
    }

    fn opendir(&self, caller: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let (handle, flags) = self.listings.open(node(ino), caller.pid());
        reply.opened(handle, flags);
    }

    fn releasedir(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.listings.close(handle);
        reply.ok();
    }

    fn readdir(&self, _: &Request, ino: INodeNo, handle: FileHandle, position: u64, mut reply: ReplyDirectory) {
        let add = |entry: &Listed| {
            Ok(reply.add(
                INodeNo(entry.node.number()),
                entry.position,
                translate::file_type(entry.kind),
                OsStr::from_bytes(&entry.name),
            ))
        };
        match self.call(|fs| self.listings.list(fs, (node(ino), handle), position, add)) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(refuse("readdir", &error)),
        }
    }

    fn readdirplus(&self, _: &Request, ino: INodeNo, handle: FileHandle, position: u64, mut reply: ReplyDirectoryPlus) {
        let mut named = Vec::new();
        let mut add = |fs: &Fs, Listed { name, node: entry, position, .. }: &Listed| {
            let attr = match fs.attr(*entry) {
                // It was deleted during the listing, so skip it. The kernel holds off changes to a folder that
                // it lists, but neither deleting a snapshot nor restoring one goes through the kernel.
                Err(Error::Refused(libc::ESTALE)) if node(ino) == Node::SNAPSHOTS || entry.view == View::Live => {
                    return Ok(false);
                }
                attr => attr?,
            };
            let number = INodeNo(entry.number());
            let life = entry_life(node(ino), &attr);
            let is_full = reply.add(number, *position, OsStr::from_bytes(name), &life, &file_attr(&attr), GENERATION);
            named.extend((!is_full && name != b"." && name != b"..").then_some(*entry));
            Ok(is_full)
        };
        match self.call(|fs| self.listings.list(fs, (node(ino), handle), position, |entry| add(fs, entry))) {
            Ok(()) => {
                named.into_iter().for_each(|node| self.served.lookups.count(node));
                reply.ok();
            }
            Err(error) => reply.error(refuse("readdir", &error)),
        }
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        match self.call(|fs| Ok((fs.meta.reserve().space()?, fs.meta.summary().totals.inodes))) {
            Ok((Space { total, free }, inodes)) => {
                let blocks = total / u64::from(BLOCK_BYTES);
                let free_blocks = free / u64::from(BLOCK_BYTES);
                let free_inodes = translate::free_inodes(inodes, free);
                reply.statfs(
                    blocks,
                    free_blocks,
                    free_blocks,
                    inodes + free_inodes,
                    free_inodes,
                    BLOCK_BYTES,
                    MAX_NAME_BYTES as u32,
                    BLOCK_BYTES,
                );
            }
            Err(error) => reply.error(refuse("statfs", &error)),
        }
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        reply_xattr("getxattr", self.call(|fs| fs.xattr(node(ino), name.as_bytes())), room, reply);
    }

    fn listxattr(&self, caller: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let is_shown = |name: &Vec<u8>| !is_ordinary(caller) || !name.starts_with(b"trusted.");
        let names = self.call(|fs| fs.xattrs(node(ino))).map(|xattrs| {
            xattrs
                .into_iter()
                .map(|(name, _)| name)
                .filter(is_shown)
                .flat_map(|name| name.into_iter().chain([0]))
                .collect()
        });
        reply_xattr("listxattr", names, room, reply);
    }

    fn setxattr(
        &self,
        caller: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let presence = translate::presence(flags);
        let privileges = self.privileges(caller, ino, is_ordinary(caller));
        let set = self.call(|fs| fs.set_xattr(node(ino), name.as_bytes(), Some(value), presence, privileges));
        reply_empty("setxattr", set, reply);
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        reply_empty(
            "removexattr",
            self.call(|fs| fs.set_xattr(node(ino), name.as_bytes(), None, Presence::MustExist, Privileges::Keep)),
            reply,
        );
    }
}
