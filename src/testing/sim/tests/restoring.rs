//! Restores that take many commits, and what they cost.

use super::{KIB, MIB, Rig, noise};
use crate::error::Result;
use crate::fs::{New, Node, Presence, Privileges};
use crate::meta::{Keep, Kind, Mark, Time};
use crate::testing::sim::disk::Crash;
use crate::testing::sim::trial::stop_after;
use crate::upkeep::restore::{self, Plan, Restored};
use crate::upkeep::zone::Zone;
use crate::upkeep::{self, prune, stats, versions};
use crate::volume::local::Disk;

const FILES: u64 = 600;

fn restore(rig: &Rig, snapshot: &str) -> Result<Restored> {
    let plan = Plan { snapshot: snapshot.to_owned(), paths: vec![b"/".to_vec()], is_dry: false };
    restore::restore(&rig.store, &plan, &mut |_, _| Ok(()), &drop, &mut || Ok(()))
}

fn write_all(rig: &Rig, version: u64) {
    for number in 0..FILES {
        let name = number.to_string();
        rig.write(&name, &noise(version * FILES + number, 100)).unwrap();
        let node = rig.node(&name).unwrap();
        rig.store.fs.set_xattr(node, b"user.pad", Some(&[0; KIB]), Presence::Any, Privileges::Keep).unwrap();
    }
}

/// How many files are of this version. Each must be of it, or of the other.
fn count_of(rig: &Rig, version: u64) -> u64 {
    let is_of =
        |number: u64, version: u64| rig.read(&number.to_string()).unwrap() == noise(version * FILES + number, 100);
    assert!((0..FILES).all(|number| is_of(number, 0) || is_of(number, 1)));
    (0..FILES).filter(|&number| is_of(number, version)).count() as u64
}

#[test]
fn a_restore_of_many_commits_is_finished_or_undone_after_a_crash() {
    let rig = Rig::new();
    write_all(&rig, 0);
    upkeep::take_snapshot(&rig.store, Some("old"), None).unwrap();
    write_all(&rig, 1);
    let disk = rig.close();
    let mut midway = 0;
    for (round, fuse) in (0..).zip(std::iter::successors(Some(0), |fuse| Some(fuse + 1 + fuse / 3))) {
        let rig = Rig::on(disk.copy(fuse));
        rig.disk.crash_after(fuse);
        let is_whole = restore(&rig, "old").is_ok();
        let rig = Rig::on(rig.crash(Crash::PowerCut));
        let restored = count_of(&rig, 0);
        match stats::unfinished_restore(&rig.store) {
            None => assert!(restored == FILES || (restored == 0 && !is_whole), "{restored} at {fuse}"),
            Some([source, undo]) => {
                midway += u64::from((1..FILES).contains(&restored));
                restore(&rig, if round % 2 == 0 { &source } else { &undo }).unwrap();
                assert_eq!(count_of(&rig, round % 2), FILES);
                assert_eq!(stats::unfinished_restore(&rig.store), None);
            }
        }
        let rig = rig.reopen();
        assert_eq!(rig.store.meta().summary().totals.inodes, 1 + FILES, "no copy is left over");
        rig.assert_clean();
        if is_whole {
            break;
        }
    }
    assert!(midway > 1, "{midway}");
}

#[test]
fn a_restore_stays_unfinished_until_one_covers_its_paths_and_keeps_its_first_undo() {
    let rig = Rig::new();
    let run = |names: &[&str], steps: usize| {
        let paths = names.iter().map(|name| format!("/{name}").into_bytes()).collect();
        let plan = Plan { snapshot: "old".to_owned(), paths, is_dry: false };
        restore::restore(&rig.store, &plan, &mut |_, _| Ok(()), &drop, &mut stop_after(steps))
    };
    ["a", "b", "c", "d"].into_iter().for_each(|name| rig.save(name, b"old"));
    upkeep::take_snapshot(&rig.store, Some("old"), None).unwrap();
    ["a", "b", "c", "d"].into_iter().for_each(|name| rig.save(name, b"new"));
    run(&["a", "b", "c"], 1).unwrap_err();
    let first = stats::unfinished_restore(&rig.store).unwrap();
    run(&["d"], usize::MAX).unwrap();
    upkeep::take_snapshot(&rig.store, None, None).unwrap();
    let keep = Keep { last: 1, ..Keep::default() };
    let all = prune::Scope::Matching("*".to_owned());
    prune::prune(&rig.store.fs, keep, &all, Time::now(), &Zone::local()).unwrap();
    restore(&rig, "latest").unwrap_err();
    run(&["a", "b", "c"], 1).unwrap_err();
    assert_eq!(stats::unfinished_restore(&rig.store).as_ref(), Some(&first));
    assert_eq!(run(&["c", "a", "b"], usize::MAX).unwrap().first_undo.as_ref(), Some(&first[1]));
    assert_eq!(stats::unfinished_restore(&rig.store), None);
}

#[test]
fn stats_answer_while_a_restore_holds_commits_back() {
    let rig = Rig::new();
    upkeep::take_snapshot(&rig.store, Some("old"), None).unwrap();
    let source = *rig.store.meta().snapshots().keys().next().unwrap();
    std::thread::scope(|scope| {
        let _restore = rig.store.fs.begin_restore((source, None), || Ok(()), &drop).unwrap();
        let (answer, answered) = std::sync::mpsc::channel();
        let store = &rig.store;
        scope.spawn(move || answer.send(stats::stats(store).unwrap().unfinished_restore));
        assert_eq!(answered.recv_timeout(std::time::Duration::from_secs(60)), Ok(None));
    });
}

#[test]
fn restoring_and_listing_versions_read_no_pack() {
    let rig = Rig::new();
    for version in 0..3 {
        rig.save("image", &noise(version % 2, MIB));
        upkeep::take_snapshot(&rig.store, Some(&version.to_string()), None).unwrap();
    }
    let rig = rig.reopen();
    rig.disk.sabotage(|_, name| name.ends_with(".pack").then_some(libc::EIO));
    let failures = rig.disk.failures();
    let found = versions::versions(&rig.store.fs, b"/image", &mut || Ok(())).unwrap();
    assert_eq!(Vec::from_iter(found.iter().map(|version| version.snapshots.join(" "))), ["0 2", "1"]);
    assert_eq!(restore(&rig, "1").unwrap().changed, 1);
    assert_eq!(rig.disk.failures(), failures);
    rig.disk.relent();
    rig.assert_holds("image", &noise(1, MIB));
}

#[test]
fn a_restore_looks_at_no_file_that_has_not_changed() {
    let rig = Rig::new();
    let folder = New { kind: Kind::Folder, permissions: 0o755, umask: 0, uid: 0, gid: 0, device: 0, target: b"" };
    let still = rig.store.fs.create(Node::ROOT, Some(b"still"), &folder).unwrap().node;
    for number in 0..3000 {
        rig.store.fs.create(still, Some(number.to_string().as_bytes()), &folder).unwrap();
    }
    rig.save("file", b"old");
    upkeep::take_snapshot(&rig.store, Some("old"), None).unwrap();
    rig.save("file", b"new");
    let mut steps = 0;
    let count = &mut || {
        steps += 1;
        Ok(())
    };
    let plan = Plan { snapshot: "old".to_owned(), paths: vec![b"/".to_vec()], is_dry: false };
    restore::restore(&rig.store, &plan, &mut |_, _| Ok(()), &drop, count).unwrap();
    rig.assert_holds("file", b"old");
    assert!(steps < 20, "{steps}");
}

#[test]
fn the_copy_of_a_lost_file_is_known_to_be_lost() {
    let rig = Rig::new();
    rig.save("file", &noise(1, 200 * KIB));
    upkeep::take_snapshot(&rig.store, Some("old"), None).unwrap();
    rig.remove("file");
    let disk = rig.close();
    for name in
        [".pack", ".biff"].iter().flat_map(|end| super::files_ending(&disk, end)).filter(|it| it.starts_with("packs"))
    {
        disk.remove(&name).unwrap();
    }
    let rig = Rig::on(disk);
    assert_eq!(rig.scrub().lost_files.len(), 1);
    restore(&rig, "old").unwrap();
    let copy = rig.node("file").unwrap().ino;
    assert!(rig.store.meta().lock_tree().is_marked(Mark::LostFile, copy.0).unwrap());
}
