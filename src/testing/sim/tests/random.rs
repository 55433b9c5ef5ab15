//! The short forms of the long runs.

use crate::testing::sim::encryption::Secrecy;
use crate::testing::sim::trial::Trial;
use crate::testing::sim::{Tally, crash, mirroring, moving, operator, spares};

#[test]
fn the_filesystem_answers_as_the_model_does() {
    (0..8).for_each(|seed| crash::model_test(seed, 400));
}

#[test]
fn a_crash_at_any_moment_keeps_what_was_committed() {
    let mut all = Tally::new();
    (16..32).for_each(|seed| all.extend(crash::crashes(seed, 25)));
    for moment in [
        "writing",
        "reclaim",
        "checkpoint",
        "repair",
        "and again in recovery",
        "after failed calls",
        "on volumes",
        "encrypted",
        "encrypt",
        "compact",
        "inflate",
        "a restore, before it began",
        "a restore, midway",
        "a restore, after its end",
    ] {
        assert!(all.contains_key(moment), "no crash in {moment}: {all:?}");
    }
}

#[test]
fn a_torn_first_page_of_the_index_comes_back_from_its_log() {
    crash::crashes(40, 25);
}

#[test]
fn a_record_whose_sync_failed_before_a_kill_is_written_again() {
    crash::crashes(277, 25);
}

#[test]
fn a_segment_that_a_power_cut_brings_back_does_not_look_overtaken() {
    crash::crashes(175, 25);
}

#[test]
fn a_dropped_pack_that_a_crash_in_recovery_half_removes_is_no_damage() {
    crash::crashes(61, 25);
}

#[test]
fn once_all_that_went_away_is_back_a_scrub_restores_everything() {
    let mut all = Tally::new();
    (0..120).for_each(|seed| all.extend(operator::episodes(seed)));
    for episode in ["were away", "older copy", "was refused", "a clone took over", "clock jumped", "stayed full"] {
        assert!(all.keys().any(|outcome| outcome.contains(episode)), "never {episode}: {all:?}");
    }
}

#[test]
fn any_one_pack_or_segment_comes_back_from_its_spare() {
    let mut all = Tally::new();
    (0..6).for_each(|seed| all.extend(spares::losses(seed)));
    for loss in ["packs lost after a crash", "packs lost after recovery", "segments lost with the index", "encrypted"] {
        assert!(all.contains_key(loss), "never {loss}: {all:?}");
    }
}

#[test]
fn a_spare_that_a_power_cut_half_deletes_is_no_damage() {
    spares::losses(30);
}

#[test]
fn a_new_set_that_got_only_its_labels_does_not_stop_an_attach() {
    moving::changes(35);
    moving::changes(39);
}

#[test]
fn a_store_and_its_mirror_heal_each_other() {
    let mut all = Tally::new();
    (0..12).for_each(|seed| all.extend(mirroring::healings(seed)));
    for episode in ["the mirror was scrubbed", "without the key", "newer than the mirror"] {
        assert!(all.keys().any(|outcome| outcome.contains(episode)), "never {episode}: {all:?}");
    }
}

#[test]
fn a_change_of_volumes_outlasts_crashes_and_keeps_the_lesser_tolerance() {
    let mut all = Tally::new();
    (0..6).for_each(|seed| all.extend(moving::changes(seed)));
    assert!(all.contains_key("crashes during a change") && all.contains_key("moves without the key"), "{all:?}");
}

#[test]
fn random_damage_gives_no_wrong_byte() {
    let mut tally = Tally::new();
    for seed in 0..4 {
        let store = Trial::populated(seed, 150, Secrecy::of(seed));
        (0..30).for_each(|trial| store.damage_trial(seed * 30 + trial, &mut tally));
    }
    assert!(tally.contains_key("nothing lost") && tally.contains_key("lost files named"), "{tally:?}");
}
