//! The long forms of the simulator's tests. Each prints one line, or panics with the seed that failed.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use parking_lot::Mutex;

use crate::testing::sim::encryption::Secrecy;
use crate::testing::sim::trial::Trial;
use crate::testing::sim::{Tally, crash, mirroring, moving, operator, spares};

/// Each seed makes one store, which is used for this many crashes or damage trials.
const PER_SEED: u64 = 25;
const MODEL_STEPS: usize = 500;
const STEPS_BEFORE_DAMAGE: usize = 150;

#[derive(Debug, clap::Args)]
pub struct Args {
    count: u64,
    /// The first seed
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Tell every step, and what the store logs
    #[arg(long)]
    verbose: bool,
}

pub fn model(args: &Args) {
    run(args, &format!("runs of {MODEL_STEPS} steps"), 1, |seed, _| {
        crash::model_test(seed, MODEL_STEPS);
        Tally::of(Secrecy::of(seed), 1)
    });
}

pub fn crashes(args: &Args) {
    run(args, "simulated crashes", PER_SEED, crash::crashes);
}

pub fn operator(args: &Args) {
    run(args, "seeds with an operator", 1, |seed, _| operator::episodes(seed));
}

pub fn spares(args: &Args) {
    run(args, "stores that lose each file in turn", 1, |seed, _| spares::losses(seed));
}

pub fn mirrors(args: &Args) {
    run(args, "stores that heal with their mirror", 1, |seed, _| mirroring::healings(seed));
}

pub fn moves(args: &Args) {
    run(args, "stores that change their volumes", 1, |seed, _| moving::changes(seed));
}

pub fn damage(args: &Args) {
    run(args, "damage trials", PER_SEED, |seed, count| {
        let store = Trial::populated(seed, STEPS_BEFORE_DAMAGE, Secrecy::of(seed));
        let mut tally = Tally::of(Secrecy::of(seed), count);
        (0..count).for_each(|trial| store.damage_trial(seed * PER_SEED + trial, &mut tally));
        tally
    });
}

/// Shares the count out among seeds, and those among the cores.
fn run(args: &Args, what: &str, per_seed: u64, work: impl Fn(u64, u64) -> Tally + Sync) {
    if args.verbose {
        crate::cli::logging::start();
        log::set_max_level(log::LevelFilter::Info);
    }
    let next = AtomicU64::new(0);
    let total = Mutex::new(Tally::default());
    let started = Instant::now();
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                while let at = next.fetch_add(1, Ordering::Relaxed)
                    && let left @ 1.. = args.count.saturating_sub(at * per_seed)
                {
                    let tally = work(args.seed + at, left.min(per_seed));
                    total.lock().merge(tally);
                }
            });
        }
    });
    println!("{} {what} passed in {:.0?}{}", args.count, started.elapsed(), total.into_inner());
}
