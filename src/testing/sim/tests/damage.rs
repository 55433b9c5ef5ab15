//! What each kind of damage costs.

use std::sync::Arc;
use std::thread;

use super::{KIB, MIB, Rig, files_ending, near_copy, noise};
use crate::error::Error;
use crate::meta::{INDEX_FILE, Settings};
use crate::pack::{Access, ChunkId};
use crate::reduce::compress::Compression;
use crate::testing::sim::damage::{Blow, is_pack};
use crate::testing::sim::encryption::Secrecy;
use crate::testing::sim::trial::Trial;
use crate::upkeep::configure::configure;
use crate::volume::local::PAGE_BYTES;

const PACK: &str = "packs/0000000000000001.pack";
const PARITY: &str = "packs/0000000000000001.biff";

#[test]
fn chunks_lie_in_the_order_of_writing_so_that_a_stretch_of_damage_takes_few_files() {
    // On a small disk frames are not shared out among the framers.
    let rig = Rig::sized(4096 * MIB as u64);
    configure(&rig.store, |old| Settings { compress: Compression::Zstd(12), ..old }).unwrap();
    // Text takes far longer to compress than the noise that follows it.
    let text = |seed| Vec::from_iter(noise(seed, 300 * KIB).iter().map(|byte| b'a' + byte % 4));
    let bytes = Vec::from_iter((0..12).flat_map(|seed| [text(seed), noise(100 + seed, 700 * KIB)].concat()));
    thread::scope(|scope| {
        let writer = scope.spawn(|| rig.save("file", &bytes));
        while !writer.is_finished() {
            rig.store.fs.commit().unwrap();
        }
    });
    let chunks = rig.store.meta().query(|index| index.chunks_after(ChunkId(0), 10_000)).unwrap();
    let places = Vec::from_iter(chunks.into_iter().map(|(_, row)| row.location.unwrap().place));
    assert!(places.len() > 100 && places.is_sorted());
}

#[test]
fn each_file_in_turn_can_be_damaged_or_lost_and_only_a_pack_is_missed() {
    let mut packs_missed = 0;
    for (seed, secrecy) in [(1, Secrecy::Plain), (3, Secrecy::Plain), (2, Secrecy::Encrypted)] {
        let store = Trial::populated(seed, 120, secrecy);
        for (name, _) in store.disk.files() {
            for blow in [Blow::Flips, Blow::ZeroedSector, Blow::UnreadableSector, Blow::Emptied, Blow::Deleted] {
                let mut trial = store.fork(seed);
                trial.committed();
                trial.strike(&name, blow);
                let opened = Arc::new(trial.must(trial.open(Access::ReadWrite)));
                if trial.assess(&opened).is_empty() {
                    trial.store = Some(opened);
                    trial.require_mended();
                } else {
                    assert!(is_pack(&name) && !Blow::WITHIN_PARITY.contains(&blow), "{blow:?} in {name} lost files");
                    packs_missed += 1;
                }
            }
        }
    }
    assert!(packs_missed > 0);
}

#[test]
fn a_lost_pack_takes_the_files_that_need_it_and_no_others() {
    let rig = Rig::new();
    let first = noise(1, 100 * KIB);
    let mut similar = first.clone();
    similar[50_000] ^= 1;
    rig.save("first", &first);
    rig.store.packer().finish(crate::pack::PackId(1)).unwrap();
    for (name, bytes) in [("copy", &first), ("similar", &similar), ("other", &noise(2, 100 * KIB))] {
        rig.save(name, bytes);
    }
    let disk = rig.close();
    for also in [PACK, INDEX_FILE] {
        let disk = disk.copy(0);
        [PACK, also].into_iter().for_each(|name| disk.lose(name));
        let rig = Rig::on(disk);
        assert_eq!(rig.scrub().lost_files, [&b"/copy"[..], b"/first", b"/similar"]);
        rig.assert_holds("other", &noise(2, 100 * KIB));
    }
}

#[test]
fn a_control_file_that_rots_without_its_copy_is_not_believed() {
    let rig = Rig::new();
    rig.save("file", &noise(1, KIB));
    let id = rig.store.meta().store_id().to_string();
    let disk = rig.close();
    disk.lose("mendfs.biff");
    disk.rot("mendfs.json", |bytes| *bytes = String::from_utf8_lossy(bytes).replace(&id, &"7".repeat(32)).into());
    let rig = Rig::on(disk);
    rig.assert_holds("file", &noise(1, KIB));
    assert_eq!(Vec::from_iter(rig.scrub().damaged), [("mendfs.json".to_owned(), true)]);
}

#[test]
fn flips_in_the_index_of_an_open_store_give_no_wrong_answer() {
    for seed in 0..6 {
        let mut trial = Trial::in_folder(seed, Secrecy::Plain);
        for _ in 0..12 {
            for _ in 0..15 {
                trial.step();
            }
            for name in [files_ending(&trial.disk, ".db"), files_ending(&trial.disk, "-wal")].concat() {
                trial.strike(&name, Blow::ManyFlips);
            }
            trial.check();
        }
        assert_eq!(trial.assess(&trial.store()), [""; 0]);
        trial.require_mended();
    }
}

#[test]
fn a_small_pack_survives_any_one_lost_sector() {
    for len in [1, 20 * KIB, 62 * KIB, 100 * KIB] {
        let rig = Rig::new();
        rig.save("file", &noise(1, len));
        let whole = rig.close();
        for page in 0..whole.rot(PACK, |bytes| bytes.len() / PAGE_BYTES) {
            let zeroed = whole.copy(0);
            let unreadable = whole.copy(0);
            zeroed.rot(PACK, |bytes| bytes[page * PAGE_BYTES..][..PAGE_BYTES].fill(0));
            unreadable.make_unreadable(PACK, page);
            for rig in [zeroed, unreadable].map(Rig::on) {
                rig.assert_holds("file", &noise(1, len));
                assert_eq!(rig.scrub().damaged, [(PACK.to_owned(), true)].into());
                rig.assert_clean();
            }
        }
    }
}

#[test]
fn parity_that_was_made_anew_repairs_later_damage() {
    let rig = Rig::new();
    rig.save("file", &noise(1, 200 * KIB));
    let whole = rig.close();
    let flipped = whole.copy(0);
    let deleted = whole.copy(0);
    flipped.rot(PARITY, |bytes| bytes.iter_mut().step_by(7).for_each(|byte| *byte ^= 1));
    deleted.lose(PARITY);
    for rig in [flipped, deleted].map(Rig::on) {
        rig.assert_holds("file", &noise(1, 200 * KIB));
        assert_eq!(rig.scrub().damaged, [(PARITY.to_owned(), true)].into());
        let rig = rig.reopen();
        rig.disk.rot(PACK, |bytes| bytes[..PAGE_BYTES].fill(0));
        rig.assert_holds("file", &noise(1, 200 * KIB));
    }
}

/// A store whose file "old" is beyond repair, in every way that it may or may not know so.
fn with_lost_file(bytes: &[u8]) -> impl Iterator<Item = Rig> {
    (0..16).map(move |case| {
        let [is_deleted, is_open, is_scrubbed, is_index_lost] = [1, 2, 4, 8].map(|bit| case & bit != 0);
        let rig = Rig::new();
        rig.save("old", bytes);
        let disk = rig.close();
        let open = is_open.then(|| Rig::on(disk.clone())).inspect(|rig| rig.assert_holds("old", bytes));
        if is_deleted {
            disk.lose(PACK)
        } else {
            disk.rot(PACK, |pack| *pack = noise(9, pack.len()))
        }
        if is_index_lost {
            disk.lose(INDEX_FILE);
        }
        let rig = open.unwrap_or_else(|| Rig::on(disk));
        if is_scrubbed {
            assert_eq!(rig.scrub().lost_files, [b"/old"], "case {case}");
        }
        rig
    })
}

#[test]
fn a_good_copy_of_lost_data_is_stored_again_and_heals_the_old_file() {
    let bytes = noise(1, 200 * KIB);
    for rig in with_lost_file(&bytes) {
        // A pack and the index that are lost together take the hashes with them.
        let is_known = rig.store.meta().summary().totals.unlocated == 0;
        rig.save("new", &bytes);
        let rig = rig.reopen();
        rig.assert_holds("new", &bytes);
        match rig.read("old") {
            Err(Error::Damaged(_)) if !is_known => {}
            read => assert!(read.unwrap() == bytes && rig.scrub().lost_files.is_empty()),
        }
    }
}

#[test]
fn new_data_never_leans_on_lost_data() {
    let bytes = noise(1, 200 * KIB);
    let similar = near_copy(&bytes, 4 * KIB);
    for rig in with_lost_file(&bytes) {
        rig.save("new", &similar);
        let rig = rig.reopen();
        rig.assert_holds("new", &similar);
        assert!(matches!(rig.read("old"), Err(Error::Damaged(_))));
    }
}
