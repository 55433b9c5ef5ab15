//! The short forms of the long runs.

use std::ops::Range;

use itertools::Itertools;

use crate::testing::sim::encryption::Secrecy;
use crate::testing::sim::trial::Trial;
use crate::testing::sim::{Tally, crash, mirroring, moving, operator, spares};

fn over(seeds: Range<u64>, run: impl Fn(u64) -> Tally) -> Tally {
    let mut all = Tally::default();
    seeds.for_each(|seed| all.merge(run(seed)));
    all
}

#[test]
fn the_filesystem_answers_as_the_model_does() {
    (0..8).for_each(|seed| crash::model_test(seed, 400));
}

#[test]
fn a_crash_at_any_moment_keeps_what_was_committed() {
    let all = over(16..32, |seed| crash::crashes(seed, 25));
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
        assert!(all.outcomes().contains(&moment), "no crash in {moment}: {all:?}");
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
    let all = over(0..120, operator::episodes);
    for episode in ["were away", "older copy", "was refused", "a clone took over", "clock jumped", "stayed full"] {
        assert!(all.outcomes().any(|outcome| outcome.contains(episode)), "never {episode}: {all:?}");
    }
}

#[test]
fn any_one_pack_or_segment_comes_back_from_its_spare() {
    let all = over(0..6, spares::losses);
    for loss in ["packs lost after a crash", "packs lost after recovery", "segments lost with the index", "encrypted"] {
        assert!(all.outcomes().contains(&loss), "never {loss}: {all:?}");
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
    let all = over(0..12, mirroring::healings);
    for episode in ["the mirror was scrubbed", "without the key", "newer than the mirror"] {
        assert!(all.outcomes().any(|outcome| outcome.contains(episode)), "never {episode}: {all:?}");
    }
}

#[test]
fn a_change_of_volumes_outlasts_crashes_and_keeps_the_lesser_tolerance() {
    let all = over(0..6, moving::changes);
    assert!(
        all.outcomes().contains(&"crashes during a change") && all.outcomes().contains(&"moves without the key"),
        "{all:?}"
    );
}

#[test]
fn random_damage_gives_no_wrong_byte() {
    let mut tally = Tally::default();
    for seed in 0..4 {
        let store = Trial::populated(seed, 150, Secrecy::of(seed));
        (0..30).for_each(|trial| store.damage_trial(seed * 30 + trial, &mut tally));
    }
    assert!(tally.outcomes().contains(&"nothing lost") && tally.outcomes().contains(&"lost files named"), "{tally:?}");
}
