//! Killed daemons and real power cuts, while programs write and the store reclaims, scrubs and repairs.
//!
//! `TRIALS=500` sets the number of crashes.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use crate::damage::flip_bits;
use crate::rig::{KIB, MIB, Rig, binary, noise, trials, wait_until};
use crate::seeded::Rng;

const CRASHES_PER_STORE: u64 = 10;
const FILES: usize = 12;
const BLOCK: usize = 4 * KIB;
const BLOCKS: usize = 256;
/// A file that was closed this long ago is durable without a sync.
const CLOSED_LONG_AGO: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Crash {
    Kill,
    PowerCut,
}

/// For each file, and each block of the image, the versions that it may have after a crash, the
/// newest last. `None` is a file that does not exist.
struct Ledger {
    files: BTreeMap<usize, Vec<Option<u64>>>,
    blocks: Vec<Vec<u64>>,
}

/// Versions are often copies or near-copies of each other.
fn contents(version: u64) -> Vec<u8> {
    let family = version % 16;
    let mut bytes = noise(family, [300, 20 * KIB, 300 * KIB, 2 * MIB][family as usize % 4]);
    match version / 16 % 3 {
        0 => {}
        1 => bytes.iter_mut().skip(version as usize % 3000).step_by(3000).for_each(|byte| *byte ^= 1),
        _ => bytes = noise(version, bytes.len()),
    }
    bytes
}

impl Ledger {
    fn new(mnt: &Path) -> Self {
        fs::write(mnt.join("image"), noise(0, BLOCK).repeat(BLOCKS)).unwrap();
        File::open(mnt.join("image")).unwrap().sync_all().unwrap();
        Self { files: (0..FILES).map(|file| (file, vec![None])).collect(), blocks: vec![vec![0]; BLOCKS] }
    }

    fn replace(&mut self, mnt: &Path, file: usize, version: u64, is_synced: bool) -> io::Result<()> {
        let (mut draft, versions) = (File::create(mnt.join("draft"))?, self.files.get_mut(&file).unwrap());
        contents(version).chunks(100_000).try_for_each(|part| draft.write_all(part))?;
        if is_synced {
            draft.sync_all()?;
        }
        drop(draft);
        versions.push(Some(version));
        fs::rename(mnt.join("draft"), mnt.join(file.to_string()))?;
        if is_synced {
            File::open(mnt)?.sync_all()?;
            *versions = vec![Some(version)];
        }
        Ok(())
    }

    fn step(&mut self, mnt: &Path, rng: &mut Rng) -> io::Result<()> {
        let (file, block, version, is_synced) = (rng.below(FILES), rng.below(BLOCKS), rng.next(), rng.one_in(4));
        match rng.below(8) {
            0 if self.files[&file].last() != Some(&None) => {
                self.files.get_mut(&file).unwrap().push(None);
                fs::remove_file(mnt.join(file.to_string()))
            }
            0..4 => self.replace(mnt, file, version, is_synced),
            _ => {
                let image = File::options().write(true).open(mnt.join("image"))?;
                self.blocks[block].push(version);
                image.write_all_at(&noise(version, BLOCK), (block * BLOCK) as u64)?;
                if is_synced {
                    image.sync_data()?;
                    self.blocks.iter_mut().for_each(|versions| drop(versions.drain(..versions.len() - 1)));
                }
                Ok(())
            }
        }
    }

    /// Requires a version that is allowed, which is then the only one.
    fn check(&mut self, rig: &Rig) {
        for (file, versions) in &mut self.files {
            let path = rig.mnt.join(file.to_string());
            let bytes = path.try_exists().unwrap().then(|| fs::read(path).unwrap());
            let found = versions.iter().rfind(|version| version.map(contents) == bytes);
            *versions = vec![*found.unwrap_or_else(|| panic!("{file} is none of {versions:?}\n{}", rig.log()))];
        }
        let image = rig.read("image");
        assert_eq!(image.len(), BLOCKS * BLOCK);
        for (versions, bytes) in self.blocks.iter_mut().zip(image.chunks(BLOCK)) {
            let found = versions.iter().rfind(|&&version| noise(version, BLOCK) == bytes);
            *versions = vec![*found.unwrap_or_else(|| panic!("a block is none of {versions:?}\n{}", rig.log()))];
        }
    }
}

impl Crash {
    fn prepare(self, rig: &Rig) {
        if self == Self::PowerCut {
            rig.sh("truncate -s 256M disk; mkfs.ext4 -q disk; mkdir store; mount -o loop disk store");
        }
    }

    /// The guard matters: the call stops whichever filesystem holds the path.
    fn stop_disk(self, rig: &Rig) {
        if self == Self::PowerCut {
            rig.sh("mountpoint -q store && xfs_io -x -c shutdown store");
        }
    }

    fn restart(self, rig: &Rig) {
        rig.run("fusermount3", &["-uz", "mnt"]);
        if self == Self::PowerCut {
            // A copy, as another mount namespace may keep the stopped filesystem alive.
            rig.sh("umount -l store; cp --sparse=always disk new; mv new disk; mount -o loop disk store");
        }
    }

    fn strike(self, rig: &Rig) {
        self.stop_disk(rig);
        rig.signal("KILL");
        rig.wait_for_daemon();
    }

    fn strike_at_work(self, rig: &Rig, ledger: &mut Ledger, rng: &mut Rng) {
        let (pause, chore, is_over) = (rng.below(700) as u64, rng.below(4), AtomicBool::new(false));
        let script = [
            "sleep 0.1",
            "$MENDFS reclaim mnt",
            "$MENDFS scrub mnt",
            "$MENDFS snapshot delete mnt s; $MENDFS snapshot create mnt s; $MENDFS reclaim mnt",
        ][chore];
        thread::scope(|scope| {
            scope.spawn(|| {
                while !is_over.load(Ordering::SeqCst) {
                    ledger
                        .step(&rig.mnt, rng)
                        .unwrap_or_else(|error| assert!(is_over.load(Ordering::SeqCst), "{error}"));
                }
            });
            scope.spawn(|| {
                while !is_over.load(Ordering::SeqCst) {
                    rig.run("sh", &["-c", script]);
                }
            });
            thread::sleep(Duration::from_millis(pause));
            is_over.store(true, Ordering::SeqCst);
            self.strike(rig);
        });
    }

    fn strike_in_recovery(self, rig: &Rig, rng: &mut Rng) {
        let mut command = Command::new(binary());
        command.args(["mount", "-f", "store", "mnt"]).current_dir(&rig.dir).envs(rig.env.clone());
        let mut daemon = command.stderr(Stdio::null()).spawn().unwrap();
        // An encrypted store recovers only after the password's slow hash.
        thread::sleep(Duration::from_millis(rng.below(if rig.env.is_empty() { 40 } else { 250 }) as u64));
        self.stop_disk(rig);
        daemon.kill().and_then(|()| daemon.wait()).unwrap();
    }

    /// Every other store is encrypted, and even a short run has one of each kind.
    fn repeat(self, count: u64) {
        let per_store = CRASHES_PER_STORE.min(count.div_ceil(2));
        for first in (0..count).step_by(per_store as usize) {
            let (mut rig, mut rng) = (Rig::new(), Rng::new(first));
            self.prepare(&rig);
            if first / per_store % 2 == 1 {
                rig.init_encrypted(&[]);
            }
            rig.mount(&[]);
            let mut ledger = Ledger::new(&rig.mnt);
            for round in first..count.min(first + per_store) {
                let is_damaged = round % 4 == 2 && rig.mendfs(&["sync", "mnt"]).code == 0;
                if is_damaged {
                    rig.packs().iter().for_each(|pack| flip_bits(pack, 3, &mut rng));
                }
                if round % 25 == 24 {
                    ledger.replace(&rig.mnt, 0, round, false).unwrap();
                    thread::sleep(CLOSED_LONG_AGO);
                    ledger.files.insert(0, vec![Some(round)]);
                    self.strike(&rig);
                } else {
                    self.strike_at_work(&rig, &mut ledger, &mut rng);
                }
                self.restart(&rig);
                if round % 3 == 1 {
                    self.strike_in_recovery(&rig, &mut rng);
                    self.restart(&rig);
                }
                rig.mount(&[]);
                ledger.check(&rig);
                let scrub = rig.mendfs(&["scrub", "mnt"]);
                assert!(scrub.code <= is_damaged.into(), "crash {round}: {scrub:#?}\n{}", rig.log());
                rig.mendfs(&["scrub", "mnt"]).exits(0);
            }
        }
    }
}

#[test]
fn a_killed_daemon_loses_nothing_that_was_synced() {
    Crash::Kill.repeat(trials(8));
}

#[test]
#[ignore = "needs root, loop devices, mkfs.ext4 and xfs_io"]
fn a_power_cut_loses_nothing_that_was_synced() {
    Crash::PowerCut.repeat(trials(6));
}

#[test]
fn a_closed_file_is_saved_and_gets_parity_with_no_sync() {
    let rig = Rig::mounted();
    rig.write("file", &noise(1, MIB));
    wait_until("the pack has parity", || rig.packs().first().is_some_and(|pack| pack.with_extension("biff").exists()));
    Crash::Kill.strike(&rig);
    flip_bits(&rig.packs()[0], 20, &mut Rng::new(1));
    rig.mount(&[]);
    assert!(rig.read("file") == noise(1, MIB));
}

#[test]
fn a_crash_that_also_takes_the_index_is_mended_by_mounting() {
    for harm in ["rm store/index.db*", "head -c 40000 /dev/urandom | dd of=store/index.db conv=notrunc"] {
        let rig = Rig::mounted();
        rig.sh("mkdir mnt/folder; echo text >mnt/folder/file; ln -s file mnt/folder/link; chmod 640 mnt/folder/file");
        rig.sh("touch -d 2001-02-03T04:05:06.7Z mnt/folder/file; $MENDFS snapshot create mnt old");
        let mut ledger = Ledger::new(&rig.mnt);
        let describe = || rig.sh("find mnt/folder mnt/.snapshots/old -printf '%p %m %T@ %l\n'; cat mnt/folder/link");
        let before = describe().stdout;
        Crash::Kill.strike_at_work(&rig, &mut ledger, &mut Rng::new(3));
        rig.sh(harm);
        rig.mount(&[]);
        ledger.check(&rig);
        assert_eq!(describe().stdout, before);
        let log = rig.log();
        assert!(log.contains("rebuilding the index") && log.contains("as it was at its last commit, 20"), "{log}");
    }
}
