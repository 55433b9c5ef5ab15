//! Compacted packs and inflated files, beside all that else moves, counts or loses chunks.

use std::time::Duration;

use super::{KIB, MIB, Rig, files_ending, noise, take_away};
use crate::chunks::{Repairs, Run};
use crate::error::Error;
use crate::fs::Attr;
use crate::meta::{INDEX_FILE, Inode, Item, Key, Settings, Time};
use crate::pack::frame::Coding;
use crate::pack::{ChunkId, FileId, PackId};
use crate::testing::gzip::{member, text};
use crate::testing::sim::disk::{Crash, SimDisk};
use crate::testing::sim::trial::stop_after;
use crate::upkeep::compact::{self, Compacted, Plan};
use crate::upkeep::configure::configure;
use crate::upkeep::du;

const PLAN: Plan = Plan { older_than: 0, level: 9, time_limit: None, inflates: true };
const ROOMY_BYTES: u64 = 1 << 30;

fn gz(version: u64) -> Vec<u8> {
    member(&text(1, version, 600 * KIB), 6, usize::MAX)
}

impl Rig {
    fn compact(&self) -> Compacted {
        compact::run(&self.store, PLAN, &mut |_| Ok(())).unwrap()
    }

    fn packs_bytes(&self) -> u64 {
        self.store.files().packs_bytes()
    }

    fn codings(&self, name: &str) -> Vec<Coding> {
        let spans = self.store.fs.spans_after(self.node(name).unwrap(), 0).unwrap();
        spans.iter().map(|span| self.store.meta().chunks.row(span.extent.chunk).unwrap().coding()).collect()
    }

    fn is_inflated(&self, name: &str) -> bool {
        self.codings(name).iter().all(|coding| *coding == Coding::Slice)
    }

    fn with_versions(count: u64) -> Self {
        let rig = Self::sized(ROOMY_BYTES);
        (0..count).for_each(|version| rig.save(&version.to_string(), &gz(version)));
        rig
    }
}

#[test]
fn what_is_done_is_remembered_through_a_checkpoint_and_a_rebuild() {
    let rig = Rig::with_versions(2);
    rig.save("noise", &noise(1, MIB));
    rig.save("no stream", &[&gz(0)[..10], &noise(2, 100 * KIB)].concat());
    assert!(rig.compact().freed_bytes > 0);
    rig.store.meta().compact_journal(3, &mut || Ok(())).unwrap();
    let disk = rig.close();
    disk.lose(INDEX_FILE);
    let rig = Rig::on(disk);
    let packs = files_ending(&rig.disk, ".pack");
    let again = rig.compact();
    assert_eq!((again.inflated_bytes + again.left_gzip_bytes, files_ending(&rig.disk, ".pack")), (0, packs));
    rig.assert_holds("1", &gz(1));
    rig.reopen().assert_clean();
}

#[test]
fn a_pack_that_will_not_shrink_is_not_written_again() {
    let rig = Rig::sized(ROOMY_BYTES);
    rig.save("noise", &noise(1, 3 * MIB));
    assert!(rig.compact().is_complete);
    assert_eq!(files_ending(&rig.disk, ".pack"), [PackId(1).name()]);
    assert!(!compact::is_due(&rig.store, PLAN));
}

#[test]
fn reclaiming_keeps_a_pack_compacted_and_new_data_out_of_it() {
    let rig = Rig::sized(ROOMY_BYTES);
    rig.save("kept", &text(1, 0, 3 * MIB));
    let loose = rig.packs_bytes();
    rig.save("gone", &text(2, 0, MIB));
    rig.compact();
    rig.remove("gone");
    rig.reclaim().unwrap();
    assert!(rig.packs_bytes() < loose / 20 * 19, "{} of {loose}", rig.packs_bytes());
    assert!(!compact::is_due(&rig.store, PLAN));
    for rig in [Rig::on(rig.disk.copy(0)), rig] {
        rig.save("new", &text(3, 0, 100 * KIB));
        assert_eq!(Vec::from_iter(rig.store.meta().packs().values().map(|info| info.level)), [Some(9), None]);
        rig.assert_holds("kept", &text(1, 0, 3 * MIB));
    }
}

#[test]
fn runs_that_are_stopped_early_come_to_the_same_end() {
    let file = member(&text(1, 0, 9 * MIB), 6, usize::MAX);
    let [whole, stopped] = [usize::MAX, 300].map(|allowed| {
        let rig = Rig::sized(ROOMY_BYTES);
        rig.save("file", &file);
        let run = |_: &usize| {
            let mut go_on = stop_after(allowed);
            compact::run(&rig.store, PLAN, &mut |_| go_on()).is_ok()
        };
        let runs = (1..40).find(run).unwrap();
        assert!(rig.is_inflated("file") && (runs > 1) == (allowed < usize::MAX));
        rig.assert_holds("file", &file);
        rig.packs_bytes()
    });
    assert!(stopped < whole + whole / 20, "{stopped} against {whole}");
}

#[test]
fn a_file_that_has_grown_is_inflated_from_its_last_piece_on() {
    let rig = Rig::sized(ROOMY_BYTES);
    let file = member(&text(1, 0, 6 * MIB), 6, usize::MAX);
    rig.save("log", &file[..file.len() / 4 * 3]);
    rig.compact();
    rig.save("log", &file);
    assert!(rig.compact().inflated_bytes > file.len() as u64 / 5);
    rig.reopen().assert_holds("log", &file);
}

/// A version of a text that zstd shrinks no more than gzip has.
fn dense_gz(version: u8) -> Vec<u8> {
    member(&Vec::from_iter(noise(1, 400 * KIB).iter().map(|byte| byte % 128))[usize::from(version)..], 6, usize::MAX)
}

#[test]
fn a_version_that_was_left_is_inflated_when_the_next_comes() {
    let rig = Rig::sized(ROOMY_BYTES);
    for version in 0..2 {
        rig.save(&version.to_string(), &dense_gz(version));
        rig.compact();
        assert_eq!(rig.is_inflated("0"), version == 1);
        assert_eq!(rig.compact().left_gzip_bytes, 0);
    }
    assert!(rig.is_inflated("1"));
}

#[test]
fn neither_a_snapshot_nor_a_crash_keeps_the_text_of_what_was_left() {
    let rig = Rig::sized(ROOMY_BYTES);
    rig.save("file", &dense_gz(0));
    let before = rig.packs_bytes();
    let pinned = rig.store.fs.pin(Run { bytes: noise(2, 100 * KIB), ends: vec![100 * KIB] }).unwrap();
    rig.store.fs.commit_pins().unwrap();
    rig.store.fs.create_snapshot(Some("during"), None).unwrap();
    rig.reclaim().unwrap();
    assert!(rig.store.cold_reader(Repairs::Saved).is_readable(pinned.chunks()[0].0.unwrap()).unwrap());
    let crashed = Rig::on(rig.disk.copy(0));
    drop(pinned);
    for rig in [rig, crashed] {
        rig.reclaim().unwrap();
        assert!(rig.packs_bytes() < before + 10 * KIB as u64);
        rig.assert_clean();
    }
}

#[test]
fn a_reclaim_does_not_cut_an_inflated_file_anew() {
    let rig = Rig::with_versions(1);
    rig.compact();
    configure(&rig.store, |settings| Settings { chunk_size: MIB, ..settings }).unwrap();
    rig.reclaim().unwrap();
    assert!(rig.is_inflated("0"));
}

#[test]
fn runs_with_no_time_at_all_come_to_an_end() {
    let rig = Rig::with_versions(2);
    rig.save("left", &dense_gz(0));
    rig.save("text", &text(5, 0, 5 * MIB));
    let plan = Plan { time_limit: Some(Duration::ZERO), ..PLAN };
    let runs = (1..30).find(|_| compact::run(&rig.store, plan, &mut |_| Ok(())).unwrap().is_complete);
    assert!(runs > Some(4) && rig.is_inflated("0") && !compact::is_due(&rig.store, PLAN), "{runs:?}");
}

#[test]
fn a_file_that_is_too_young_waits_and_holds_no_other_back() {
    let rig = Rig::with_versions(1);
    rig.save("left", &dense_gz(0));
    // A ctime cannot be set by any call, so the row is written as it would be in a store that is a day old.
    let Attr { node, inode, .. } = rig.store.fs.resolve(b"left").unwrap();
    let inode = Inode { ctime: Time { seconds: inode.ctime.seconds - 86_400, nanos: 0 }, ..inode };
    rig.store.meta().lock_tree().put(Key::inode(node.ino), Item::Inode(inode));
    let left = || compact::run(&rig.store, Plan { older_than: 3600, ..PLAN }, &mut |_| Ok(())).unwrap().left_gzip_bytes;
    assert_eq!([left(), left()], [dense_gz(0).len() as u64, 0]);
    assert!(!rig.is_inflated("0"));
    assert_eq!(rig.compact().left_gzip_bytes, 0);
    assert!(rig.is_inflated("0"));
}

#[test]
fn a_version_that_saves_nothing_alone_is_inflated_only_with_another() {
    for count in [1, 2] {
        let rig = Rig::sized(ROOMY_BYTES);
        (0..count).for_each(|at| rig.save(&at.to_string(), &dense_gz(at)));
        let before = rig.packs_bytes();
        let outcome = rig.compact();
        assert!(rig.packs_bytes() <= before, "{} against {before}", rig.packs_bytes());
        assert_eq!(rig.is_inflated("0"), count == 2, "{outcome:?}");
    }
}

#[test]
fn no_text_comes_to_lean_on_a_slice() {
    let inner = gz(0);
    let outer = member(&[text(2, 0, 200 * KIB), inner.clone(), text(3, 0, 200 * KIB)].concat(), 6, usize::MAX);
    for order in [[("inner", &inner), ("outer", &outer)], [("outer", &outer), ("inner", &inner)]] {
        for is_at_once in [true, false] {
            let rig = Rig::sized(ROOMY_BYTES);
            for (name, bytes) in order {
                rig.save(name, bytes);
                if !is_at_once {
                    rig.compact();
                }
            }
            rig.compact();
            let rig = rig.reopen();
            order.iter().for_each(|(name, bytes)| rig.assert_holds(name, bytes));
            rig.assert_clean();
        }
    }
}

#[test]
fn a_copy_shares_the_slices_and_a_near_copy_does_not_lean_on_them() {
    let rig = Rig::with_versions(1);
    rig.compact();
    let before = rig.packs_bytes();
    rig.save("copy", &gz(0));
    assert!(rig.is_inflated("copy") && rig.packs_bytes() == before);
    let mut near = gz(0);
    near.iter_mut().step_by(5000).for_each(|byte| *byte ^= 1);
    rig.save("near", &near);
    let rows = rig.store.meta().query(|index| index.chunks_after(ChunkId(0), 1000)).unwrap();
    assert!(rows.iter().all(|(_, row)| row.coding() != Coding::Slice || row.refs.deltas() == 0));
}

#[test]
fn du_tells_what_deleting_inflated_files_frees() {
    let rig = Rig::with_versions(3);
    rig.compact();
    let freed = |names: &[&str]| {
        let paths = Vec::from_iter(names.iter().map(|name| format!("/{name}").into_bytes()));
        du::usage(&rig.store, &paths, &mut || Ok(())).unwrap().freed_bytes
    };
    let all = rig.packs_bytes();
    assert!((1..all / 3).contains(&freed(&["0"])));
    assert!((all - 8192..all + all / 5).contains(&freed(&["0", "1", "2"])), "{} of {all}", freed(&["0", "1", "2"]));
    rig.remove("2");
    rig.remove("1");
    rig.reclaim().unwrap();
    assert!(rig.is_inflated("0") && rig.packs_bytes() <= all, "{} against {all}", rig.packs_bytes());
    let rig = rig.reopen();
    rig.assert_holds("0", &gz(0));
    rig.remove("0");
    rig.reclaim().unwrap();
    assert_eq!(rig.packs_bytes(), 0);
}

/// The file "0" is inflated, and its originals are not dropped yet. Returns the packs of those, the text and the
/// slices.
fn inflated_and_crashed() -> (SimDisk, [String; 3]) {
    let rig = Rig::with_versions(1);
    rig.store.packer().finish_open().unwrap();
    rig.save_apart("text", &text(1, 0, 600 * KIB));
    let mut watch =
        |_| if rig.store.meta().summary().health.inflating.is_some() { Err(Error::Stopped) } else { Ok(()) };
    assert!(matches!(compact::run(&rig.store, PLAN, &mut watch), Err(Error::Stopped)) && rig.is_inflated("0"));
    rig.remove("text");
    rig.store.fs.delete_orphans(&mut || Ok(())).and_then(|()| rig.store.sync()).unwrap();
    let disk = rig.crash(Crash::Kill);
    let packs = files_ending(&disk, ".pack").try_into().unwrap();
    (disk, packs)
}

#[test]
fn a_lost_text_loses_its_gzip_file_by_name_and_a_good_copy_heals_it() {
    let (disk, [originals, text, _]) = inflated_and_crashed();
    let _ = [originals, text].map(|pack| take_away(&disk, &pack));
    let rig = Rig::on(disk);
    assert_eq!(rig.scrub().lost_files, [b"/0"]);
    assert!(matches!(rig.read("0"), Err(Error::Damaged(_))));
    rig.save("copy", &gz(0));
    rig.assert_holds("0", &gz(0));
}

#[test]
fn the_originals_are_not_dropped_while_their_text_or_their_slices_are_lost() {
    let (disk, [_, text, slices]) = inflated_and_crashed();
    for (pack, has_index, scrubs) in itertools::iproduct!([&text, &slices], [true, false], [true, false]) {
        let disk = disk.copy(0);
        let _ = take_away(&disk, pack);
        if !has_index {
            disk.lose(INDEX_FILE);
        }
        let rig = Rig::on(disk);
        assert!(!scrubs || rig.scrub().lost_files.is_empty(), "{pack} {has_index}");
        rig.reclaim().unwrap();
        rig.reopen().assert_holds("0", &gz(0));
    }
}

#[test]
fn a_text_is_not_dropped_while_the_pack_with_its_slices_is_away() {
    let (disk, [originals, _, slices]) = inflated_and_crashed();
    for has_originals in [true, false] {
        let disk = disk.copy(0);
        let put_back = take_away(&disk, &slices);
        if !has_originals {
            drop(take_away(&disk, &originals));
        }
        disk.lose(INDEX_FILE);
        let rig = Rig::on(disk);
        assert!(compact::run(&rig.store, PLAN, &mut |_| Ok(())).unwrap_err().to_string().contains("mendfs scrub"));
        rig.reclaim().unwrap();
        put_back();
        rig.scrub();
        rig.reopen().assert_holds("0", &gz(0));
    }
}
