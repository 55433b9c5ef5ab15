//! What goes in comes out, and takes little space.

use crate::rig::{KIB, MIB, Rig, noise};

#[test]
fn a_copy_and_a_near_copy_cost_next_to_nothing() {
    let rig = Rig::mounted();
    let first = noise(1, 8 * MIB);
    let mut second = first.clone();
    second.iter_mut().step_by(4 * KIB).for_each(|byte| *byte ^= 1);
    for (name, bytes) in [("first", &first), ("copy", &first), ("second", &second)] {
        rig.write(name, bytes);
    }
    rig.remount();
    assert!(rig.read("first") == first && rig.read("copy") == first && rig.read("second") == second);
    assert_eq!(rig.stats()["saved"]["duplicates"], 8 * MIB);
    assert!(rig.du("store") < 10 * MIB as u64, "{}", rig.du("store"));
}
