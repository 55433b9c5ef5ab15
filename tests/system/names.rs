//! Names, times and attributes, as programs expect them.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirEntryExt, FileTypeExt, MetadataExt, symlink};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;

use rustix::fs::{AtFlags, CWD, FileType, Mode, OFlags, RenameFlags, Timespec, Timestamps, XattrFlags};

use crate::calls::errno;
use crate::rig::{KIB, Rig, noise, wait_until};

fn names(folder: &Path) -> Vec<OsString> {
    let mut names: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().file_name()).collect();
    names.sort();
    names
}

#[test]
fn names_that_are_not_utf8_stay_distinct() {
    let rig = Rig::mounted();
    let [first, second, third] = [b"a\xfe", b"a\xff", b"\x80\n"].map(|name| OsStr::from_bytes(name));
    rig.write(first, b"first");
    rig.write(second, b"second");
    rig.remount();
    assert_eq!(names(&rig.mnt), [first, second]);
    fs::rename(rig.mnt.join(first), rig.mnt.join(third)).unwrap();
    rig.remount();
    assert_eq!(names(&rig.mnt), [second, third]);
    assert_eq!([rig.read(third), rig.read(second)], [&b"first"[..], b"second"]);
}

#[test]
fn times_far_from_now_read_back_unchanged() {
    let rig = Rig::mounted();
    // 1901, just before 1970, 2400, and both ends of the range.
    let times = [(-2_150_000_000, 1), (-1, 999_999_999), (13_569_465_600, 5), (i64::MAX, 0), (i64::MIN, 0)];
    let path = |seconds: i64| rig.mnt.join(format!("at{seconds}"));
    for (tv_sec, tv_nsec) in times {
        let time = Timespec { tv_sec, tv_nsec };
        fs::write(path(tv_sec), "").unwrap();
        let both = Timestamps { last_access: time, last_modification: time };
        rustix::fs::utimensat(CWD, path(tv_sec), &both, AtFlags::empty()).unwrap();
    }
    rig.remount();
    for (seconds, nanos) in times {
        let (stat, clamped) = (fs::metadata(path(seconds)).unwrap(), (seconds.max(i64::MIN + 1), nanos));
        assert_eq!([(stat.mtime(), stat.mtime_nsec()), (stat.atime(), stat.atime_nsec())], [clamped; 2]);
    }
}

#[test]
fn symlinks_keep_their_text_and_changing_one_leaves_its_target_alone() {
    let rig = Rig::mounted();
    rig.sh(r#"
        mkdir tree; echo outside >outside; echo inside >tree/inside
        ln -s "$PWD/outside" tree/absolute; ln -s ../..//./outside tree/relative
        ln -s inside tree/near; ln -s $'no\xffwhere/' tree/dangling
        cp -a tree mnt
        stat -c '%n %u %g %y %z' outside mnt/tree/inside >targets
        owner=$(id -u | sed 's/^0$/1234/'); echo "$owner" >owner
        find mnt/tree -type l -exec chown -h "$owner" {} + -exec touch -hd @1000.000000001 {} +
    "#);
    rig.remount();
    rig.sh(r#"
        stat -c '%n %u %g %y %z' outside mnt/tree/inside | cmp - targets
        diff -r --no-dereference tree mnt/tree
        cmp outside mnt/tree/relative
        test "$(find mnt/tree -type l -printf '%U %T@\n' | uniq)" = "$(cat owner) 1000.0000000010"
    "#);
}

#[test]
fn rename_can_refuse_to_replace_and_can_exchange() {
    let rig = Rig::mounted();
    rig.sh("cd mnt; mkdir -p a/folder/below b; echo file >b/file; echo other >b/other");
    let rename = |from, to, flags| rustix::fs::renameat_with(CWD, rig.mnt.join(from), CWD, rig.mnt.join(to), flags);
    assert_eq!(errno(rename("b/file", "b/other", RenameFlags::NOREPLACE)), libc::EEXIST);
    assert_eq!(errno(rename("b/file", "b/absent", RenameFlags::EXCHANGE)), libc::ENOENT);
    assert_eq!(errno(rename("a/folder/below", "a", RenameFlags::EXCHANGE)), libc::EINVAL);
    rename("b/other", "a/new", RenameFlags::NOREPLACE).unwrap();
    rename("a/folder", "b/file", RenameFlags::EXCHANGE).unwrap();
    let tree = || rig.sh("cd mnt; find a b -printf '%p %y %n, ' -type f -exec cat {} \\; | tr , '\\n' | sort").stdout;
    let before = tree();
    rig.remount();
    assert_eq!(tree(), before);
    assert_eq!([rig.read("a/folder"), rig.read("a/new")], [&b"file\n"[..], b"other\n"]);
    let links = ["a", "b", "b/file", "b/file/below"].map(|name| fs::metadata(rig.mnt.join(name)).unwrap().nlink());
    assert_eq!(links, [2, 3, 3, 2]);
}

#[test]
fn inode_numbers_outlive_renames_and_remounts_and_are_not_reused() {
    let rig = Rig::mounted();
    let number = |name: &str| fs::metadata(rig.mnt.join(name)).unwrap().ino();
    rig.sh("cd mnt; mkdir folder; touch file gone; ln file folder/link");
    let before = ["folder", "file", "gone"].map(number);
    rig.sh("cd mnt; mv folder moved; mv file moved; rm gone");
    rig.remount();
    rig.write("new", b"");
    assert_eq!(["moved", "moved/file", "moved/link"].map(number), [before[0], before[1], before[1]]);
    assert!(fs::read_dir(rig.mnt.join("moved")).unwrap().all(|entry| entry.unwrap().ino() == before[1]));
    assert!(!before.contains(&number("new")));
}

#[test]
fn a_tmpfile_has_no_name_until_it_is_linked() {
    let rig = Rig::mounted();
    let [kept, dropped] = [1, 2].map(|seed| {
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
        let mut file = File::from(rustix::fs::open(&rig.mnt, flags, Mode::RUSR).unwrap());
        file.write_all(&noise(seed, 300 * KIB)).unwrap();
        file
    });
    rig.mendfs(&["reclaim", "mnt"]).exits(0);
    assert_eq!((names(&rig.mnt).len(), kept.metadata().unwrap().nlink()), (0, 0));
    let handle = format!("/proc/self/fd/{}", kept.as_raw_fd());
    rustix::fs::linkat(CWD, handle, CWD, rig.mnt.join("kept"), AtFlags::SYMLINK_FOLLOW).unwrap();
    drop((kept, dropped));
    rig.remount();
    assert!(names(&rig.mnt) == ["kept"] && rig.read("kept") == noise(1, 300 * KIB));
    assert_eq!(rig.stats()["logical_bytes"], 300 * KIB);
}

#[test]
fn a_deleted_file_lives_until_the_kernel_has_forgotten_each_way_that_it_learnt_of_it() {
    let rig = Rig::mounted();
    rig.write("file", &noise(1, 1024 * KIB));
    rig.sh("ln mnt/file mnt/link; ls -l mnt mnt; mv mnt/link mnt/moved; ls mnt");
    let handle = rustix::fs::open(rig.mnt.join("file"), OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).unwrap();
    rig.sh("rm mnt/file mnt/moved; $MENDFS reclaim mnt");
    assert!(fs::read(format!("/proc/self/fd/{}", handle.as_raw_fd())).unwrap() == noise(1, 1024 * KIB));
    drop(handle);
    wait_until("its space is free", || rig.mendfs(&["reclaim", "mnt"]).code == 0 && rig.packs().is_empty());
}

#[test]
fn fifos_and_sockets_carry_data_and_stay_what_they_are() {
    let rig = Rig::mounted();
    rustix::fs::mknodat(CWD, rig.mnt.join("fifo"), FileType::Fifo, Mode::RWXU, 0).unwrap();
    let listener = UnixListener::bind(rig.mnt.join("socket")).unwrap();
    UnixStream::connect(rig.mnt.join("socket")).unwrap().write_all(b"hello").unwrap();
    let mut heard = [0; 5];
    listener.accept().unwrap().0.read_exact(&mut heard).unwrap();
    assert_eq!(&heard, b"hello");
    drop(listener);
    rig.remount();
    assert_eq!(rig.sh("echo through >mnt/fifo & cat mnt/fifo; wait").stdout, "through\n");
    assert!(fs::metadata(rig.mnt.join("socket")).unwrap().file_type().is_socket());
    assert!(fs::metadata(rig.mnt.join("fifo")).unwrap().file_type().is_fifo());
}

#[test]
fn extended_attributes_are_kept_up_to_their_limits() {
    let rig = Rig::mounted();
    rig.write("file", b"");
    let (path, large, any) = (rig.mnt.join("file"), noise(1, 64 * KIB), XattrFlags::empty());
    let set = |name: &str, value: &[u8], flags| rustix::fs::setxattr(&path, name, value, flags);
    let get = |name: &str, room: usize| {
        let mut value = vec![0; room];
        rustix::fs::getxattr(&path, name, &mut value[..]).map(|len| value[..len].to_vec())
    };
    set("user.large", &large, XattrFlags::CREATE).unwrap();
    set("user.empty", b"", any).unwrap();
    set("user.gone", b"1", any).unwrap();
    rustix::fs::removexattr(&path, "user.gone").unwrap();
    assert_eq!(errno(rustix::fs::removexattr(&path, "user.gone")), libc::ENODATA);
    assert_eq!(errno(set("user.large", b"", XattrFlags::CREATE)), libc::EEXIST);
    assert_eq!(errno(set("user.gone", b"", XattrFlags::REPLACE)), libc::ENODATA);
    assert_eq!(errno(set("user.larger", &noise(1, 64 * KIB + 1), any)), libc::E2BIG);
    assert_eq!(errno(set("user.second", &large, any)), libc::ENOSPC);
    assert_eq!(errno(set(&format!("user.{:251}", ""), b"", any)), libc::ERANGE);
    assert_eq!(errno(set("other.name", b"", any)), libc::EOPNOTSUPP);
    rig.remount();
    assert!(get("user.large", 64 * KIB) == Ok(large) && get("user.empty", 1) == Ok(Vec::new()));
    assert_eq!(errno(get("user.large", KIB)), libc::ERANGE);
    let mut list = [0; 100];
    let len = rustix::fs::listxattr(&path, &mut list).unwrap();
    assert_eq!(&list[..len], b"user.empty\0user.large\0");
}

#[test]
fn names_targets_and_sizes_past_their_limits_are_refused_at_once() {
    let rig = Rig::mounted();
    let (name, target) = ("n".repeat(255), "t".repeat(4095));
    symlink(&target, rig.mnt.join(&name)).unwrap();
    assert_eq!(errno(fs::write(rig.mnt.join(name.clone() + "n"), "")), libc::ENAMETOOLONG);
    assert_eq!(errno(symlink(target.clone() + "t", rig.mnt.join("link"))), libc::ENAMETOOLONG);
    let mut file = File::options().append(true).create(true).open(rig.mnt.join("file")).unwrap();
    file.set_len((1 << 50) - 1).unwrap();
    file.write_all(b"!").unwrap();
    assert_eq!(errno(file.write_all(b"!")), libc::EFBIG);
    assert_eq!(errno(file.set_len((1 << 50) + 1)), libc::EFBIG);
    drop(file);
    rig.remount();
    assert_eq!(fs::read_link(rig.mnt.join(name)).unwrap(), Path::new(&target));
    assert_eq!(rig.sh("stat -c %s mnt/file; tail -c 2 mnt/file").stdout, format!("{}\n\0!", 1u64 << 50));
}

#[test]
#[ignore = "needs several seconds"]
fn a_file_takes_65000_links_and_no_more() {
    let rig = Rig::mounted();
    rig.write("0", b"");
    let link = |n: u32| fs::hard_link(rig.mnt.join("0"), rig.mnt.join(n.to_string()));
    (1..65_000).for_each(|n| link(n).unwrap());
    assert_eq!(errno(link(65_000)), libc::EMLINK);
}
