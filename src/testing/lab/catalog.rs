//! Measures the catalog: false positives, the cost of a search, and the cost of a change.

use std::error::Error;
use std::fs;
use std::hint::black_box;
use std::ops::Range;
use std::path::Path;
use std::time::{Duration, Instant};

use itertools::Itertools;
use jiff::Timestamp;

use super::timing::median;
use crate::catalog::name::Pattern;
use crate::catalog::{Catalog, Descriptor, Found, Published};
use crate::codes::bloom::Filter;
use crate::testing::seeded::Rng;
use crate::volume::Address;
use crate::volume::fake::FakeVolume;

type Outcome<T> = Result<T, Box<dyn Error>>;

const STORE_NAMES: usize = 10_000;
const MILLION: usize = 1_000_000;
const SEARCHES: usize = 200;

pub fn run() -> Outcome<()> {
    false_positives();
    println!("\n| stores | method | stores asked | filters read | cold reads | cold bytes | warm bytes | warm time |");
    for (stores, groups) in [(32, 5), (1_000, 32)] {
        // With no filters, the asker needs each store's names.
        let bytes: usize =
            (0..stores).cartesian_product(0..STORE_NAMES).map(|(store, file)| name(store, file).len() + 1).sum();
        println!("| {stores} | ask every store | {stores} | 0 | {stores} | {bytes} | | |");
        searches(stores, None)?;
        searches(stores, Some(groups))?;
    }
    changes()?;
    matching()
}

fn name(store: usize, file: usize) -> String {
    format!("Report-{store}-{file}.pdf")
}

fn publish(catalog: &Catalog, store: usize, group: Option<usize>, files: Range<usize>) -> Outcome<Published> {
    let member = Descriptor {
        id: (store as u128).to_be_bytes(),
        label: store.to_string(),
        group: group.map(|group| group.to_string()),
        location: format!("/mnt/shelf/{store}").into_bytes(),
    };
    Ok(catalog.publish(&member, Timestamp::now(), files.map(|file| name(store, file)).collect())?)
}

fn false_positives() {
    const KEYS_LOG2: u32 = 14;
    const PROBES: usize = 10 * MILLION;
    let mut rng = Rng::new(0);
    let keys: Vec<u64> = (0..1 << KEYS_LOG2).map(|_| rng.next()).sorted().collect();
    println!("| stored bits a name | measured | formula, k = 1 | formula, plain filter with the best k |");
    for bits in [8, 12, 16, 18] {
        let filter = Filter::of_sorted(KEYS_LOG2 + bits - 2, &keys);
        let stored = 8.0 * filter.encoded_len() as f64 / keys.len() as f64;
        let measured = (0..PROBES).filter(|_| filter.contains(rng.next())).count() as f64 / PROBES as f64;
        let formula = |k: f64, bits_a_key: f64| (1.0 - (-k / bits_a_key).exp()).powf(k);
        let sparse = formula(1.0, f64::from(filter.width() - KEYS_LOG2).exp2());
        let plain = formula((f64::from(bits) * 2_f64.ln()).round(), f64::from(bits));
        println!("| {stored:.1} | {measured:.6} | {sparse:.6} | {plain:.6} |");
    }
}

/// Searches for names that one store holds. Traffic is counted in memory, and time on disk.
fn searches(stores: usize, groups: Option<usize>) -> Outcome<()> {
    let fake = FakeVolume::new(0);
    let publisher = Catalog::new(fake.clone(), None);
    for store in 0..stores {
        publish(&publisher, store, groups.map(|groups| store % groups), 0..STORE_NAMES)?;
    }
    let mut rng = Rng::new(1);
    let wanted: Vec<(usize, Pattern)> = (0..SEARCHES)
        .map(|_| {
            let store = rng.below(stores);
            Pattern::new(name(store, rng.below(STORE_NAMES)).as_bytes(), false).map(|pattern| (store, pattern))
        })
        .try_collect()?;
    let search_all = |catalog: &Catalog| -> Outcome<(Vec<Found>, usize, usize)> {
        let before = fake.counts();
        let mut all = Vec::new();
        for (store, pattern) in &wanted {
            let found = catalog.search(pattern)?;
            assert!(found.candidates.iter().any(|found| found.label == store.to_string()));
            all.push(found);
        }
        let after = fake.counts();
        Ok((all, (after.calls - before.calls) / SEARCHES, (after.bytes_read - before.bytes_read) / SEARCHES))
    };
    let (found, cold_reads, cold_bytes) = search_all(&publisher)?;
    let cached = Catalog::new(fake.clone(), Some(FakeVolume::new(0)));
    search_all(&cached)?;
    let warm_bytes = search_all(&cached)?.2;

    let mean = |of: fn(&Found) -> usize| found.iter().map(of).sum::<usize>() as f64 / SEARCHES as f64;
    let most = found.iter().map(|found| found.filters_read).max().unwrap_or(0);
    println!(
        "| {stores} | {} | {:.2} | {:.1} (at most {most}) | {cold_reads} | {cold_bytes} | {warm_bytes} | {:.1?} |",
        groups.map_or("a filter per store".to_owned(), |groups| format!("{groups} groups")),
        mean(|found| found.candidates.len()),
        mean(|found| found.filters_read),
        warm_time(&fake, &wanted[0].1)?,
    );
    Ok(())
}

/// The time of a repeated search, with the catalog and the cache in folders.
fn warm_time(fake: &FakeVolume, pattern: &Pattern) -> Outcome<Duration> {
    let scratch = tempfile::tempdir()?;
    let [root, cache] = ["catalog", "cache"].map(|name| scratch.path().join(name));
    for (name, bytes) in fake.with_objects(|objects| objects.clone()) {
        let path = root.join(name);
        fs::create_dir_all(path.parent().unwrap_or(Path::new("")))?;
        fs::write(path, bytes)?;
    }
    let address = Address::Folder(root);
    let search = || Catalog::open(&address, Some(&cache)).search(pattern);
    let first = search()?;
    Ok(median(|| assert!(search().is_ok_and(|found| found == first))))
}

/// Renames 100 files in a store of a million, again and again.
fn changes() -> Outcome<()> {
    let fake = FakeVolume::new(0);
    let catalog = Catalog::new(fake.clone(), None);
    publish(&catalog, 1, Some(0), 0..STORE_NAMES)?;
    let first = publish(&catalog, 0, Some(0), 0..MILLION)?;
    println!("\nfirst publication of {} names in a group: {} bytes", first.names, first.bytes_sent);
    let start = Instant::now();
    let before = fake.counts();
    let sent: Vec<u64> = (1..=100)
        .map(|round| publish(&catalog, 0, Some(0), round * 100..MILLION + round * 100))
        .map_ok(|published| published.bytes_sent)
        .try_collect()?;
    println!(
        "100 names changed, 100 times: first {} bytes, mean {}, over 10 KB {:?}; each reads {} bytes and takes {:.0?}",
        sent[0],
        sent.iter().sum::<u64>() / 100,
        sent.iter().filter(|bytes| **bytes > 10_000).collect_vec(),
        (fake.counts().bytes_read - before.bytes_read) / 100,
        start.elapsed() / 100,
    );
    Ok(())
}

fn matching() -> Outcome<()> {
    let names: Vec<String> = (0..MILLION).map(|file| name(0, file)).collect();
    for (typed, ignore_case) in [("Report-0-77.pdf", false), ("*-77*.PDF", true)] {
        let pattern = Pattern::new(typed.as_bytes(), ignore_case)?;
        let time = median(|| {
            black_box(names.iter().filter(|name| pattern.matches(name.as_bytes())).count());
        });
        println!("matching {typed} against a million names: {time:.0?}");
    }
    Ok(())
}
