//! Full disks, and the space of what was deleted.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use crate::rig::{KIB, MIB, Rig, noise, wait_until};
use crate::seeded::Rng;

#[test]
fn the_last_of_three_copies_is_intact_and_deleting_it_empties_the_store() {
    let (rig, bytes) = (Rig::mounted(), noise(1, 20 * MIB));
    ["one", "two", "three"].iter().for_each(|name| rig.write(name, &bytes));
    (0..3_000).for_each(|seed| rig.write(format!("small{seed}"), &noise(seed, 300)));
    rig.sh("$MENDFS sync mnt; rm mnt/one mnt/two; $MENDFS reclaim mnt");
    rig.remount();
    assert!(rig.read("three") == bytes);
    rig.sh("rm mnt/*; $MENDFS reclaim mnt");
    assert!(rig.du("store") < 400 * KIB as u64, "{}", rig.sh("du -a store").stdout);
}

#[test]
fn reclaiming_forgets_every_hint_to_a_deleted_chunk_and_no_other() {
    let rig = Rig::mounted();
    let hint_bytes = || {
        rig.unmount();
        rig.sh("cp store/index.db copy.db");
        rig.mount(&[]);
        let index = rusqlite::Connection::open(rig.dir.join("copy.db")).unwrap();
        index.query_row("SELECT sum(length(block)) FROM hints", [], |row| row.get::<_, u32>(0)).unwrap()
    };
    // Each file is one write, as a commit between two would leave a dead chunk.
    (0..128).for_each(|seed| rig.write(format!("kept{seed}"), &noise(100 + seed, 64 * KIB)));
    let kept = hint_bytes();
    assert!(kept > 5000, "they must take several blocks");
    rig.write("deleted", &noise(2, 8 * MIB));
    rig.sh("$MENDFS sync mnt; rm mnt/deleted; $MENDFS reclaim mnt");
    assert_eq!(hint_bytes(), kept);
}

#[test]
fn a_mount_gives_space_back_by_itself() {
    let rig = Rig::mounted();
    rig.write("file", &noise(1, 20 * MIB));
    rig.sh("$MENDFS sync mnt; rm mnt/file");
    wait_until("the store has shrunk", || rig.du("store") < 2 * MIB as u64);
}

#[test]
fn a_file_written_in_shuffled_pieces_ends_as_small_as_a_copied_one() {
    let mut rng = Rng::new(1);
    let words: Vec<_> = (0..500).map(|_| format!("{:x} ", rng.next() >> 30)).collect();
    let text: Vec<u8> = std::iter::repeat_with(|| words[rng.below(500)].bytes()).flatten().take(8 * MIB).collect();
    let (copied, shuffled) = (Rig::mounted(), Rig::mounted());
    copied.write("file", &text);
    let mut pieces: Vec<_> = text.chunks(4 * KIB).enumerate().collect();
    pieces.sort_by_cached_key(|_| rng.next());
    let file = File::create(shuffled.mnt.join("file")).unwrap();
    for some in pieces.chunks(50) {
        some.iter().for_each(|(at, piece)| file.write_all_at(piece, (at * 4 * KIB) as u64).unwrap());
        file.sync_data().unwrap();
    }
    drop(file);
    let sizes = [&copied, &shuffled].map(|rig| {
        rig.mendfs(&["reclaim", "mnt"]).exits(0);
        rig.remount();
        assert!(rig.read("file") == text);
        rig.du("store")
    });
    println!("copied in, and shuffled: {sizes:?}");
    assert!(sizes[1] * 10 < sizes[0] * 11, "{sizes:?}");
}

#[test]
fn deleting_old_versions_frees_the_bases_that_the_last_one_leaned_on() {
    let (all, last, mut rng) = (Rig::mounted(), Rig::mounted(), Rng::new(1));
    let mut night = noise(1, 3 * MIB);
    for number in 0..12 {
        for at in rng.distinct(300, night.len() - 300) {
            night[at..at + 300].copy_from_slice(&rng.bytes(300));
        }
        all.write(format!("night{number}"), &night);
    }
    last.write("night11", &night);
    let sizes = [&last, &all].map(|rig| {
        rig.sh("$MENDFS sync mnt; find mnt -type f ! -name night11 -delete; $MENDFS reclaim mnt");
        rig.remount();
        assert!(rig.read("night11") == night);
        rig.du("store")
    });
    assert!(sizes[1] * 10 < sizes[0] * 12, "{sizes:?}");
}

#[test]
fn a_store_that_is_mounted_only_for_moments_stays_near_its_smallest() {
    let (rig, mut rng, mut image) = (Rig::new(), Rng::new(1), noise(1, 6 * MIB));
    for _ in 0..25 {
        for block in rng.distinct(200, image.len() / (4 * KIB)) {
            image[block * 4 * KIB..][..4 * KIB].copy_from_slice(&rng.bytes(4 * KIB));
        }
        rig.mount(&[]);
        rig.write("image", &image);
        rig.sh("$MENDFS snapshot create mnt; $MENDFS snapshot prune mnt --keep-last 2");
        rig.unmount();
    }
    let before = rig.du("store");
    rig.mendfs(&["reclaim", "store"]).exits(0);
    assert!(2 * before < 3 * rig.du("store"), "{before} against {}", rig.du("store"));
}

pub fn on_small_disk(make_disk: &str) -> Rig {
    let rig = Rig::new();
    rig.sh(&format!("mkdir disk; {make_disk}; mkdir disk/store; ln -s disk/store store"));
    rig.mount(&[]);
    rig.write("early", &noise(1, MIB));
    rig.write("large", &noise(2, 12 * MIB));
    rig.mendfs(&["sync", "mnt"]).exits(0);
    rig
}

/// Another program takes every block of the disk.
pub const FILL: &str = "for size in 1M 4k 4k; do dd if=/dev/zero bs=$size >>disk/other || sync -f disk; done";

pub const SMALL_DISKS: [&str; 2] = [
    "mount -t tmpfs -o size=32m tmpfs disk",
    "truncate -s 48M image; mkfs.ext4 -qm0 -b 4096 image; mount -o loop image disk",
];

#[test]
#[ignore = "needs root, loop devices and mkfs.ext4"]
fn a_write_that_does_not_fit_gets_enospc_and_what_was_accepted_is_kept() {
    for rig in SMALL_DISKS.map(on_small_disk) {
        let (mut file, bytes) = (File::create(rig.mnt.join("endless")).unwrap(), noise(3, 48 * MIB));
        assert_eq!(file.write_all(&bytes).unwrap_err().raw_os_error(), Some(libc::ENOSPC));
        file.sync_all().unwrap();
        let accepted = file.metadata().unwrap().len() as usize;
        drop(file);
        rig.remount();
        assert!(accepted > 8 * MIB && rig.read("endless") == bytes[..accepted] && rig.read("early") == noise(1, MIB));
        rig.sh("$MENDFS scrub mnt; rm mnt/large; $MENDFS reclaim mnt");
        rig.write("late", &noise(4, 8 * MIB));
    }
}

#[test]
#[ignore = "needs root, loop devices and mkfs.ext4"]
fn on_a_disk_that_others_filled_reading_deleting_and_reclaiming_work() {
    for (make_disk, is_mounted) in SMALL_DISKS.into_iter().flat_map(|disk| [(disk, true), (disk, false)]) {
        let rig = on_small_disk(make_disk);
        if !is_mounted {
            rig.unmount();
        }
        rig.sh(FILL);
        if !is_mounted {
            rig.mount(&[]);
        }
        assert_eq!(fs::write(rig.mnt.join("new"), noise(3, 8 * MIB)).unwrap_err().raw_os_error(), Some(libc::ENOSPC));
        assert!(rig.read("early") == noise(1, MIB) && rig.read("large") == noise(2, 12 * MIB));
        rig.sh("ls mnt; $MENDFS stats mnt; rm -f mnt/large mnt/new; $MENDFS reclaim mnt");
        rig.write("late", &noise(4, 4 * MIB));
        rig.remount();
        assert!(rig.read("early") == noise(1, MIB) && rig.read("late") == noise(4, 4 * MIB));
        rig.mendfs(&["scrub", "mnt"]).exits(0);
    }
}

#[test]
#[ignore = "needs root, loop devices and mkfs.ext4"]
fn when_the_disk_fails_a_sync_so_does_the_mount() {
    let rig = Rig::new();
    // The image is larger than what holds it, so writes succeed and syncs fail.
    rig.sh("mkdir under store; mount -t tmpfs -o size=24m tmpfs under; truncate -s 256M under/image");
    rig.sh("mkfs.ext4 -q under/image; mount -o loop under/image store");
    rig.mount(&[]);
    let save = |seed: &u64| {
        let mut file = File::create(rig.mnt.join(seed.to_string()))?;
        file.write_all(&noise(*seed, MIB)).and_then(|()| file.sync_all())
    };
    let saved: Vec<u64> = (0..32).filter(|seed| save(seed).is_ok()).collect();
    assert!((4..24).contains(&saved.len()), "{saved:?}");
    rig.signal("KILL");
    rig.wait_for_daemon();
    rig.sh("umount -l store; cp under/image image; mount -o loop image store");
    rig.mount(&[]);
    saved.iter().for_each(|&seed| assert!(rig.read(seed.to_string()) == noise(seed, MIB)));
}
