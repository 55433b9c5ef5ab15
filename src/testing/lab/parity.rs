//! Measures the Biff coder: against its paper, against damage, and against the clock.

use std::hint::black_box;

use super::timing::median;
use crate::codes::biff::paper::Experiment;
use crate::codes::parity::damage::{DEFAULT_PERCENT, Damage, FULL_PACK_LEN, PROMISED};
use crate::codes::parity::{self, Verdict};
use crate::testing::seeded::Rng;

const KIB: usize = 1 << 10;

/// The experiments of section V of the paper, beside its results.
pub fn paper() {
    println!("| subtables | cells | damaged cells | trials | failed | failed in the paper |");
    for (subtables, cells, damaged, trials, theirs) in [
        (4, 26_000, 0, 1_000, 197),
        (4, 26_500, 0, 10_000, 0),
        (4, 30_000, 600, 10_000, 16),
        (4, 30_000, 500, 10_000, 7),
        (5, 30_000, 600, 10_000, 0),
    ] {
        let experiment = Experiment::new(subtables, cells);
        let failed = (0..trials).filter(|&seed| experiment.trial(seed, damaged) > 0).count();
        println!("| {subtables} | {cells} | {damaged} | {trials} | {failed} | {theirs} |");
    }
}

#[derive(Debug, clap::Args)]
pub struct DamageArgs {
    /// Trials of each promised kind of damage
    #[arg(long, default_value_t = 200)]
    seeds: u64,
    /// Trials that must all succeed for an amount of damage to count as survived
    #[arg(long, default_value_t = 10)]
    limit_seeds: u64,
}

/// Tries the promised damage, then finds the limits. Panics if a promise is broken.
pub fn damage(args: &DamageArgs) {
    let mut repaired = [0; PROMISED.len()];
    for seed in 0..args.seeds {
        let mut rng = Rng::new(seed);
        let data = rng.bytes(FULL_PACK_LEN);
        let parity = parity::encode(&data, DEFAULT_PERCENT);
        for (count, damage) in repaired.iter_mut().zip(PROMISED) {
            *count += u64::from(damage.is_repaired(&data, &parity, &mut rng));
        }
    }
    for (count, damage) in repaired.iter().zip(PROMISED) {
        println!("{damage:?}: {count} of {} repaired", args.seeds);
    }
    assert!(repaired.iter().all(|count| *count == args.seeds), "a promise is broken");

    println!("\n| percent | parity, bytes | bit flips | 4 KiB sectors | one run, KiB |");
    let data = Rng::new(0).bytes(FULL_PACK_LEN);
    for percent in [1, 2, 5, 10, 25, 50] {
        let parity = parity::encode(&data, percent);
        let limit = |bound: usize, damage: fn(usize) -> Damage| {
            largest(bound, |amount| {
                (0..args.limit_seeds).all(|seed| damage(amount).is_repaired(&data, &parity, &mut Rng::new(seed)))
            })
        };
        let flips = limit(parity.len() / 32, Damage::Flips);
        let sectors = limit(parity.len() / (4 * KIB), Damage::Sectors);
        let run = limit(parity.len() / KIB, |kib| Damage::OverwrittenRun(kib * KIB));
        println!("| {percent} | {} | {flips} | {sectors} | {run} |", parity.len());
    }
}

/// The largest amount under `bound` that is survived, to within 2%.
fn largest(bound: usize, survives: impl Fn(usize) -> bool) -> usize {
    let mut survived = 0;
    let mut failed = bound;
    while failed - survived > (survived / 50).max(1) {
        let middle = survived.midpoint(failed);
        if survives(middle) {
            survived = middle;
        } else {
            failed = middle;
        }
    }
    survived
}

/// Times one core.
pub fn speed() {
    let mut rng = Rng::new(0);
    let data = rng.bytes(FULL_PACK_LEN);
    for (len, percent) in [(FULL_PACK_LEN, 5), (FULL_PACK_LEN, 25), (2 << 20, 5), (512 * KIB, 5)] {
        let time = median(|| drop(black_box(parity::encode(&data[..len], percent))));
        let rate = len as f64 / time.as_secs_f64() / 1e9;
        println!("encode {} KiB at {percent}%: {rate:.2} GB/s", len / KIB);
    }
    let sound = parity::encode(&data, DEFAULT_PERCENT);
    println!("check a sound pack: {:.1?}", median(|| assert!(parity::mend(&data, &sound) == Verdict::Intact)));
    for damage in PROMISED {
        let mut damaged = data.clone();
        let mut parity = sound.clone();
        damage.strike(&mut damaged, &mut parity, &mut rng);
        let time = median(|| assert!(matches!(parity::mend(&damaged, &parity), Verdict::Repaired(_))));
        println!("repair {damage:?}: {time:.1?}");
    }
}
