//! Every way in which programs get at a file's bytes.

use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::time::{Duration, SystemTime};

use rustix::fs::{FallocateFlags, SeekFrom};

use crate::calls::{Mapping, errno, open};
use crate::rig::{KIB, MIB, Rig, noise};

#[test]
fn an_mtime_set_while_the_file_is_open_outlives_every_late_flush() {
    let rig = Rig::mounted();
    let (old, bytes) = (SystemTime::UNIX_EPOCH + Duration::new(1_000_000_000, 123_456_789), noise(1, 3 * MIB));
    let (mut written, mapped) = (open(rig.mnt.join("written")), open(rig.mnt.join("mapped")));
    written.write_all(&bytes).unwrap();
    mapped.set_len(bytes.len() as u64).unwrap();
    let mut mapping = Mapping::new(&mapped);
    mapping.bytes().copy_from_slice(&bytes);
    [written, mapped].into_iter().for_each(|file| file.set_modified(old).unwrap());
    drop(mapping);
    rig.remount();
    for name in ["written", "mapped"] {
        assert_eq!(fs::metadata(rig.mnt.join(name)).unwrap().modified().unwrap(), old, "{name}");
        assert!(rig.read(name) == bytes);
    }
}

#[test]
fn a_mapping_and_plain_calls_see_each_other() {
    let rig = Rig::mounted();
    let mut bytes = noise(1, MIB + 100);
    rig.write("file", &bytes);
    let file = open(rig.mnt.join("file"));
    let mut mapping = Mapping::new(&file);
    mapping.bytes()[MIB - 5..][..100].fill(7);
    file.write_all_at(&[8; 100], MIB as u64 - 50).unwrap();
    bytes[MIB - 5..][..100].fill(7);
    bytes[MIB - 50..][..100].fill(8);
    assert!(mapping.bytes() == bytes && rig.read("file") == bytes);
    drop((mapping, file));
    rig.remount();
    assert!(rig.read("file") == bytes);
}

#[test]
fn seeking_finds_data_that_is_not_flushed_yet() {
    let rig = Rig::mounted();
    let file = open(rig.mnt.join("file"));
    let at = |mib: usize| (mib * MIB) as u64;
    let seek = |to| rustix::fs::seek(&file, to);
    file.set_len(at(8)).unwrap();
    assert_eq!(errno(seek(SeekFrom::Data(0))), libc::ENXIO);
    file.write_all_at(&noise(1, MIB), at(2)).unwrap();
    assert_eq!(
        [SeekFrom::Hole(0), SeekFrom::Data(0), SeekFrom::Hole(at(2))].map(seek),
        [0, 2, 3].map(|mib| Ok(at(mib)))
    );

    let mut mapping = Mapping::new(&file);
    mapping.bytes()[MIB..2 * MIB].fill(1);
    assert_eq!(seek(SeekFrom::Data(0)), Ok(at(1)));
    mapping.bytes()[3 * MIB..4 * MIB].fill(2);
    assert_eq!(seek(SeekFrom::Hole(at(1))), Ok(at(4)));
    mapping.bytes()[7 * MIB..].fill(3);
    assert_eq!([SeekFrom::Data(at(4)), SeekFrom::Hole(at(7))].map(seek), [Ok(at(7)), Ok(at(8))]);
    assert_eq!(errno(seek(SeekFrom::Hole(at(8)))), libc::ENXIO);
}

#[test]
fn cp_that_looks_for_holes_copies_a_file_that_was_just_written() {
    let rig = Rig::mounted();
    fs::write(rig.dir.join("model"), [noise(1, 70 * KIB), vec![0; MIB], noise(2, 5 * KIB)].concat()).unwrap();
    rig.sh(r#"
        copy() {
            for round in 1 2 3 4 5; do
                dd if=model of="mnt/$1-$round" bs=64K conv=sparse status=none
                cp --sparse=always --reflink=never "mnt/$1-$round" "mnt/$1-$round.read"
                cp "mnt/$1-$round.read" "mnt/$1-$round.shared"
            done
        }
        export -f copy
        seq 8 | xargs -P8 -I{} bash -ec 'copy {}'
    "#);
    rig.remount();
    let model = fs::read(rig.dir.join("model")).unwrap();
    let copies = fs::read_dir(&rig.mnt).unwrap().filter(|entry| rig.read(entry.as_ref().unwrap().path()) == model);
    assert_eq!(copies.count(), 120);
}

#[test]
fn blocks_count_what_is_not_a_hole_before_and_after_it_is_stored() {
    let rig = Rig::mounted();
    rig.write("tiny", b"1");
    rig.write("dense", &[b'a'; MIB]);
    let sparse = open(rig.mnt.join("sparse"));
    sparse.set_len(1 << 30).unwrap();
    assert_eq!(sparse.metadata().unwrap().blocks(), 0);
    sparse.write_all_at(&noise(1, 64 * KIB), 1 << 20).unwrap();
    drop(sparse);
    let used = || ["mnt/tiny", "mnt/dense", "mnt/sparse"].map(|path| rig.du(path) as usize / KIB);
    assert!(matches!(used(), [4, 1024, 64..=68]), "{:?}", used());
    rig.remount();
    assert_eq!(used(), [4, 1024, 64]);
}

#[test]
fn tar_that_looks_for_holes_archives_what_was_written_through_a_mapping() {
    let rig = Rig::mounted();
    // The kernel has seen each of them without blocks before it is opened.
    rig.sh(
        "cd mnt; truncate -s 1M cut; fallocate -l 1M allocated; yes | dd of=punched bs=1M count=1 iflag=fullblock || :",
    );
    rig.sh("cd mnt; fallocate -p -l 1M punched; test $(stat -c %b * | sort -u) = 0");
    for name in ["cut", "allocated", "punched"] {
        let file = open(rig.mnt.join(name));
        let mut mapping = Mapping::new(&file);
        assert_eq!(file.metadata().unwrap().blocks(), 0);
        mapping.bytes()[300 * KIB..400 * KIB].copy_from_slice(&noise(1, 100 * KIB));
        rig.sh(&format!("tar -C mnt -Sc {name} | tar -x"));
        assert!(fs::read(rig.dir.join(name)).unwrap() == mapping.bytes(), "{name}");
    }
}

#[test]
fn fallocate_extends_punches_and_zeroes() {
    let rig = Rig::mounted();
    let mut bytes = noise(1, 4 * MIB);
    rig.write("file", &bytes);
    let file = open(rig.mnt.join("file"));
    let allocate = |how, offset: usize, len: usize| rustix::fs::fallocate(&file, how, offset as u64, len as u64);
    allocate(FallocateFlags::empty(), MIB, 4 * MIB).unwrap();
    allocate(FallocateFlags::KEEP_SIZE, 0, 9 * MIB).unwrap();
    allocate(FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 100, MIB).unwrap();
    allocate(FallocateFlags::ZERO_RANGE | FallocateFlags::KEEP_SIZE, 4 * MIB - 100, 9 * MIB).unwrap();
    assert_eq!(file.metadata().unwrap().len(), 5 * MIB as u64);
    allocate(FallocateFlags::ZERO_RANGE, 5 * MIB, 1).unwrap();
    assert_eq!(errno(allocate(FallocateFlags::COLLAPSE_RANGE, 0, MIB)), libc::EOPNOTSUPP);
    bytes[100..][..MIB].fill(0);
    bytes.truncate(4 * MIB - 100);
    bytes.resize(5 * MIB + 1, 0);
    assert!(rig.read("file") == bytes);
    drop(file);
    rig.remount();
    assert!(rig.read("file") == bytes);
    assert_eq!(rig.du("mnt/file"), 3 * MIB as u64);
}

#[test]
fn copy_file_range_shares_the_data_without_reading_it() {
    let rig = Rig::mounted();
    let bytes = noise(1, 4 * MIB);
    rig.write("first", &bytes);
    rig.remount();
    // With its pack unreadable, only a copy that reads nothing can succeed.
    let (pack, aside) = (rig.packs().remove(0), rig.dir.join("aside"));
    fs::rename(&pack, &aside).unwrap();
    let (first, second) = (open(rig.mnt.join("first")), open(rig.mnt.join("second")));
    assert_eq!(rustix::fs::copy_file_range(&first, Some(&mut 5), &second, None, 8 * MIB), Ok(4 * MIB - 5));
    fs::rename(&aside, &pack).unwrap();
    first.write_all_at(b"changed", 5).unwrap();
    drop((first, second));
    rig.remount();
    assert!(rig.read("second") == bytes[5..]);
    assert_eq!(rig.stats()["repairs"], 0);
    assert!(rig.du("store/packs") < 5 * MIB as u64);
}

#[test]
fn appends_from_many_threads_never_overlap() {
    let rig = Rig::mounted();
    std::thread::scope(|scope| {
        for writer in 0..4 {
            let mut log = File::options().append(true).create(true).open(rig.mnt.join("log")).unwrap();
            scope.spawn(move || (0..200).for_each(|_| log.write_all(&[writer; 1000]).unwrap()));
        }
    });
    rig.remount();
    let log = rig.read("log");
    for writer in 0..4 {
        assert_eq!(log.chunks(1000).filter(|record| *record == [writer; 1000]).count(), 200);
    }
}

#[test]
fn direct_and_cached_handles_see_each_other() {
    let rig = Rig::mounted();
    let mut bytes = noise(1, 2 * MIB);
    rig.write("file", &bytes);
    let direct =
        File::options().read(true).write(true).custom_flags(libc::O_DIRECT).open(rig.mnt.join("file")).unwrap();
    let mut read = vec![0; 3 * MIB];
    assert_eq!(direct.read_at(&mut read, 0).unwrap(), 2 * MIB);
    assert!(read[..2 * MIB] == bytes && rig.read("file") == bytes);
    bytes.splice(MIB.., noise(2, 2 * MIB));
    direct.write_all_at(&bytes[MIB..], MIB as u64).unwrap();
    assert!(rig.read("file") == bytes);
    drop(direct);
    rig.remount();
    assert!(rig.read("file") == bytes);
}

#[test]
fn a_file_deleted_while_open_works_until_it_is_closed() {
    let rig = Rig::mounted();
    let bytes = noise(1, 2 * MIB);
    rig.write("file", &bytes[..MIB]);
    rig.remount();
    let file = open(rig.mnt.join("file"));
    fs::remove_file(rig.mnt.join("file")).unwrap();
    file.write_all_at(&bytes[MIB..], MIB as u64).unwrap();
    rig.mendfs(&["reclaim", "mnt"]).exits(0);
    let mut read = vec![0; 2 * MIB];
    file.read_exact_at(&mut read, 0).unwrap();
    assert!(read == bytes);
    assert_eq!((file.metadata().unwrap().nlink(), fs::read_dir(&rig.mnt).unwrap().count()), (0, 0));
    drop(file);
    rig.unmount();
    rig.mendfs(&["reclaim", "store"]).exits(0);
    assert!(rig.du("store") < MIB as u64);
}

#[test]
fn locks_exclude_through_every_name_of_a_file() {
    let rig = Rig::mounted();
    rig.sh("touch mnt/file; ln mnt/file mnt/link");
    let (first, second) = (open(rig.mnt.join("file")), open(rig.mnt.join("link")));
    first.lock().unwrap();
    assert!(matches!(second.try_lock_shared(), Err(TryLockError::WouldBlock)));
    first.unlock().unwrap();
    second.try_lock().unwrap();

    let locks_ten_bytes = |file: &File, l_start| {
        let lock = libc::flock { l_type: libc::F_WRLCK as _, l_whence: 0, l_start, l_len: 10, l_pid: 0 };
        // SAFETY: the descriptor is open, and the call only reads `lock`.
        unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_SETLK, &lock) == 0 }
    };
    assert!(locks_ten_bytes(&first, 0) && !locks_ten_bytes(&second, 9) && locks_ten_bytes(&second, 10));
}

#[test]
#[ignore = "needs sqlite3"]
fn two_processes_share_an_sqlite_database_in_wal_mode() {
    let rig = Rig::mounted();
    rig.sh("sqlite3 mnt/db 'pragma journal_mode = wal; create table t (id integer primary key, b)'").says("wal");
    rig.sh(r#"
        insert() {
            seq 150 | sed 's/.*/insert into t (b) values (randomblob(20000));/' | sqlite3 -bail -cmd '.timeout 100000' mnt/db
        }
        insert & insert; wait $!
    "#);
    rig.remount();
    assert_eq!(rig.sh("sqlite3 mnt/db 'pragma integrity_check; select count(*) from t'").stdout, "ok\n300\n");
}

#[test]
#[ignore = "needs rsync"]
fn rsync_updates_files_that_grow_and_shrink() {
    let rig = Rig::mounted();
    fs::create_dir(rig.dir.join("tree")).unwrap();
    for round in 0..3 {
        for (seed, name, mib) in [(1, "grows", 2 + round), (2, "shrinks", 5 - round), (3, "stays", 3)] {
            let mut bytes = noise(seed, mib * MIB + round);
            bytes.splice(MIB..MIB + round, noise(round as u64, 10 * KIB));
            fs::write(rig.dir.join("tree").join(name), bytes).unwrap();
        }
        let update = "rsync -aI --no-whole-file tree/ mnt/anew; rsync -aI --no-whole-file --inplace tree/ mnt/inplace";
        assert_eq!(rig.sh(update).stderr, "");
        rig.remount();
        assert_eq!(rig.sh("rsync -aci tree/ mnt/anew; rsync -aci tree/ mnt/inplace").stdout, "");
    }
}

#[test]
fn a_first_open_that_races_with_a_change_leaves_no_old_bytes_in_the_kernel() {
    let rig = Rig::mounted();
    let names = Vec::from_iter((0..300).map(|number| number.to_string()));
    names.iter().for_each(|name| rig.write(name, &[1; 10_000]));
    rig.remount();
    let turn = std::sync::Barrier::new(2);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for name in &names {
                turn.wait();
                drop(std::fs::File::open(rig.mnt.join(name)).unwrap());
            }
        });
        for (at, name) in names.iter().enumerate() {
            let path = std::ffi::CString::new(rig.mnt.join(name).to_str().unwrap()).unwrap();
            turn.wait();
            if at % 2 == 0 {
                // SAFETY: the path is a string that ends with a zero.
                assert_eq!(unsafe { libc::truncate(path.as_ptr(), 5) }, 0);
            } else {
                rig.write(name, &[2; 5]);
            }
        }
    });
    for (at, name) in names.iter().enumerate() {
        assert_eq!(rig.read(name), [1 + at as u8 % 2; 5]);
    }
}
