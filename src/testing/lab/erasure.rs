//! The experiments of the Lincoln paper, and both codes timed alone and in a stripe of folders.

use std::error::Error;
use std::path::Path;
use std::time::Duration;

use super::timing::{speed, timed};
use crate::codes::erasure::lincoln::{Graph, ONE, PAPER, Recipe};
use crate::codes::erasure::{Code, Codec, Layout, MAX_BLOCK_BYTES, search};
use crate::testing::seeded::Rng;
use crate::volume::stripe::{Connected, Timing};
use crate::volume::{Address, Stripe};

const MIB: usize = 1 << 20;
const PACK_BYTES: usize = 16 * MIB;
const PACKS: usize = 8;
const SEEDS: u32 = 20;
const TARGET_FAILURE_RATE: f64 = 1e-6;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Random losses to try for each row of the paper's table
    #[arg(long, default_value_t = 100_000)]
    trials: usize,
}

pub fn run(args: &Args) -> Result<(), Box<dyn Error>> {
    println!("Lincoln code, 5040 data elements, {} trials a row", args.trials);
    println!("loss  parity  failures     A    j*  imax      s");
    for (percent, parity) in [(20, 1760), (10, 860), (1, 130)] {
        // The paper gives the parameters of its example only.
        let recipe = if percent == 20 { PAPER } else { best_recipe(parity, ONE / 100 * percent)? };
        let graph = Graph::new(&recipe).ok_or("the recipe gives no graph")?;
        println!(
            "{percent:>3}%  {:>6}  {:>8}  {:>4.1}  {:>4}  {:>4}  {:>5.3}",
            graph.elements() - usize::from(recipe.data),
            failures(&graph, recipe.loss, args.trials, 1),
            f64::from(recipe.spread) / f64::from(ONE),
            recipe.shift,
            recipe.max_degree,
            f64::from(recipe.scale) / f64::from(ONE),
        );
    }
    println!("\nOne core, in memory; decoding is with the first M volumes lost");
    println!("code           N  M  overhead  search ms  open ms  encode MB/s  decode MB/s");
    for (volumes, tolerate) in [(2, 1), (3, 1), (6, 2), (12, 2), (14, 4)] {
        for code in [Code::Rs, Code::Lec] {
            time_codec(volumes, tolerate, code)?;
        }
    }
    println!("\nSix folders, any two may be lost; reads are of 1 MiB, from the page cache; best MB/s");
    println!("code            put  read  one gone  two gone");
    for code in [Code::Rs, Code::Lec] {
        time_stripe(tempfile::tempdir()?.path(), code)?;
    }
    Ok(())
}

/// In how many trials decoding fails when exactly the share `loss` of all elements is lost.
fn failures(graph: &Graph, loss: u32, trials: usize, seed: u64) -> usize {
    let mut rng = Rng::new(seed);
    let count = (graph.elements() * loss as usize).div_ceil(ONE as usize);
    let mut fails = || {
        let mut lost = vec![false; graph.elements()];
        rng.distinct(count, graph.elements()).into_iter().for_each(|element| lost[element] = true);
        graph.peel(|element| lost[element]).is_none()
    };
    (0..trials).filter(|_| fails()).count()
}

/// Failures at the intended loss are too rare to rank by. So each candidate gets the seed with the
/// lowest error floor, which must be under the paper's target, and then each round drops the worse
/// half at a higher loss.
fn best_recipe(parity: usize, loss: u32) -> Result<Recipe, &'static str> {
    let floor = |graph: &Graph| graph.error_floor(f64::from(loss) / f64::from(ONE));
    let best_seed = |recipe: Recipe| -> Option<(Recipe, Graph)> {
        (0..SEEDS)
            .filter_map(|seed| Some((Recipe { seed, ..recipe }, Graph::new(&Recipe { seed, ..recipe })?)))
            .min_by(|(_, one), (_, other)| floor(one).total_cmp(&floor(other)))
            .filter(|(_, graph)| floor(graph) < TARGET_FAILURE_RATE)
    };
    let mut field: Vec<(Recipe, Graph)> = search::candidates(PAPER.data, parity, loss).filter_map(best_seed).collect();
    let ideal = (parity * ONE as usize / (usize::from(PAPER.data) + parity)) as u32;
    while field.len() > 1 {
        let trials = 20_000 / field.len();
        field.sort_by_cached_key(|(_, graph)| failures(graph, loss + (ideal - loss) / 5, trials, 2));
        field.truncate(field.len() / 2);
    }
    field.pop().map(|(recipe, _)| recipe).ok_or("no candidate has that much parity")
}

fn time_codec(volumes: usize, tolerate: usize, code: Code) -> Result<(), Box<dyn Error>> {
    let (layout, searching) = timed(|| Layout::choose(volumes, tolerate, code));
    let layout = layout?;
    let (codec, opening) = timed(|| Codec::new(layout));
    let codec = codec?;
    let data = codec.data_blocks * MAX_BLOCK_BYTES;
    let rows = PACK_BYTES / data;
    let mut row = Rng::new(3).bytes(codec.row_blocks * MAX_BLOCK_BYTES);
    let lost: Vec<bool> = (0..codec.row_blocks).map(|block| block % volumes < tolerate).collect();
    println!(
        "{code:<13} {volumes:>2} {tolerate:>2}  {:>7.1}%  {:>9}  {:>7}  {:>11.0}  {:>11.0}",
        codec.overhead() * 100.0,
        searching.as_millis(),
        opening.as_millis(),
        speed(rows * data, || (0..rows).for_each(|_| codec.encode(&mut row))),
        speed(rows * data, || assert!((0..rows).all(|_| codec.restore(&mut row, &lost)))),
    );
    Ok(())
}

fn time_stripe(dir: &Path, code: Code) -> Result<(), Box<dyn Error>> {
    let volumes: Vec<Connected> = (0..6)
        .map(|number| Address::Folder(dir.join(number.to_string())))
        .map(|address| (address.clone(), address.connect()))
        .collect();
    let (stripe, _) = Stripe::create(volumes.clone(), [0; 16], 2, code, Timing::default())?;
    let pack = Rng::new(4).bytes(PACK_BYTES);
    let mut putting = Duration::MAX;
    for number in 0..PACKS {
        let (put, time) = timed(|| stripe.put(&number.to_string(), &pack));
        put?;
        putting = putting.min(time);
    }
    let mut readers = Vec::new();
    for gone in 0..3 {
        readers.push((Stripe::open(volumes[gone..].to_vec(), None, Timing::default())?, 0.0_f64));
    }
    // The readers take turns, so that other work on the machine slows all three alike.
    for turn in 0..5 * readers.len() {
        let (stripe, best) = &mut readers[turn % 3];
        *best = best.max(speed(PACKS * PACK_BYTES, || {
            for at in (0..PACKS * PACK_BYTES).step_by(MIB) {
                let name = (at / PACK_BYTES).to_string();
                let offset = at % PACK_BYTES;
                assert!(stripe.read_at(&name, offset as u64, MIB).is_ok_and(|read| read == pack[offset..][..MIB]));
            }
        }));
    }
    let put = PACK_BYTES as f64 / 1e6 / putting.as_secs_f64();
    println!("{code:<13} {put:>5.0} {:>5.0} {:>9.0} {:>9.0}", readers[0].1, readers[1].1, readers[2].1);
    Ok(())
}
