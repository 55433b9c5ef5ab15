//! A plain store on its way to volumes.

use std::sync::Arc;

use super::{MIB, Rig, files_ending, noise};
use crate::codes::erasure::Code;
use crate::error::Error;
use crate::meta::Slack;
use crate::pack::Access;
use crate::replication::{IfAbsent, IfLost, MirrorPlan, VolumeChange};
use crate::store::{Options, Store};
use crate::testing::sim::volumes::Volumes;
use crate::volume::fake::Faults;

/// A store of 4 MiB that is tied to three volumes, and has moved nothing yet.
fn about_to_move() -> (Rig, Volumes) {
    let rig = Rig::new();
    (0..4).for_each(|seed| rig.save(&seed.to_string(), &noise(seed, MIB)));
    let disk = rig.close();
    let volumes = Volumes::new(3, 1, Code::Rs);
    let change = VolumeChange { add: volumes.scheme.volumes.clone(), ..VolumeChange::default() };
    Store::change_volumes(Arc::new(disk.clone()), &change, &volumes.unwired()).unwrap();
    (Rig::open(&disk, Options::new(Access::ReadWrite), &volumes.unwired()), volumes)
}

#[test]
fn nothing_leaves_the_folder_while_a_new_volume_takes_no_writes() {
    let (rig, volumes) = about_to_move();
    rig.store.replication.ship().unwrap();
    let packs = files_ending(&rig.disk, ".pack");
    volumes.fakes[1].1.set_faults(Faults { full: true, ..Faults::default() });
    let stopped = rig.store.replication.finish_move(&mut |_| Ok(()));
    assert!(matches!(&stopped, Err(Error::Failed(why)) if why.contains("the move waits for /fakes/1")), "{stopped:?}");
    assert!(packs.len() > 8 && files_ending(&rig.disk, ".pack") == packs);
    volumes.fakes[1].1.set_away(false);
    rig.store.replication.finish_move(&mut |_| Ok(())).unwrap();
    rig.assert_clean();
}

#[test]
fn a_mirror_gets_the_files_that_are_dropped_under_it_before_they_have_moved() {
    let (rig, _volumes) = about_to_move();
    let copy = Volumes::new(1, 0, Code::Rs);
    let mut once = Some(|| {
        rig.remove("3");
        (0..40).for_each(|round| rig.save("note", &[round]));
        rig.store.meta().trim_journal(Slack::Tight)?;
        rig.reclaim()?;
        rig.store.replication.finish_move(&mut |_| Ok(()))
    });
    let plan = MirrorPlan::new(copy.scheme.clone(), IfAbsent::Create);
    let watch = &mut |_| once.take().map_or(Ok(()), |work| work());
    let mirrored = rig.store.replication.mirror(&plan, IfLost::Publish, &copy.unwired(), watch).unwrap();
    assert!(mirrored.lost_packs.is_empty() && mirrored.sent_bytes == mirrored.total_bytes, "{mirrored:?}");
}

#[test]
fn a_crash_as_the_control_file_gets_shorter_does_not_lose_the_volumes() {
    let (rig, volumes) = about_to_move();
    rig.store.replication.finish_move(&mut |_| Ok(())).unwrap();
    let disk = rig.close();
    let right = disk.contents().remove("mendfs.json").unwrap();
    disk.plant("mendfs.json", &[&br#"{"dropped": ["/a/volume/that/was/removed"],"#[..], &right[1..]].concat());
    let rig = Rig::open(&disk, Options::new(Access::ReadWrite), &volumes.unwired());
    assert_eq!(disk.contents()["mendfs.json"], right);
    rig.assert_holds("3", &noise(3, MIB));
}
