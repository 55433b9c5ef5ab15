use std::collections::HashMap;

use super::*;
use crate::testing::seeded::Rng;

/// Filters for about 6,000 hints.
const SMALL: Budget = Budget { cache_bytes: 64 << 10 };

fn database() -> Connection {
    let sql = Connection::open_in_memory().unwrap();
    sql.execute_batch("CREATE TABLE hints (first INTEGER PRIMARY KEY, block BLOB)").unwrap();
    sql
}

fn hash(number: u64) -> ChunkHash {
    ChunkHash::of(&number.to_le_bytes())
}

fn reopened(sql: &Connection, mut hints: Hints) -> Hints {
    hints.flush(sql).unwrap();
    let mut hints: Hints = postcard::from_bytes(&postcard::to_stdvec(&hints).unwrap()).unwrap();
    hints.set_budget(SMALL);
    hints
}

#[test]
fn every_hint_is_found_at_any_point_of_any_merge() {
    let sql = database();
    let mut hints = reopened(&sql, Hints::default());
    let mut rng = Rng::new(1);
    let mut prints = HashMap::new();
    let mut looks_within_merges = 0;
    for id in 1..=120_000 {
        // Each hash comes twice, and the prints again and again.
        hints.add_hash(&sql, hash(id % 60_000), ChunkId(id)).unwrap();
        let print = (rng.below(50_000) as u32).wrapping_mul(0x9E37_79B9) & !3;
        hints.add_print(&sql, print, ChunkId(id)).unwrap();
        prints.insert(print, ChunkId(id));
        if rng.one_in(5000) {
            hints = reopened(&sql, hints);
        }
        if rng.one_in(20) {
            looks_within_merges += usize::from(hints.levels.iter().any(Level::is_merging));
            let old = 1 + rng.next() % id.min(60_000);
            let copies = Vec::from_iter([old, old + 60_000].into_iter().filter(|&it| it <= id).map(ChunkId));
            assert_eq!(hints.with_hash(&sql, hash(old % 60_000), Reach::Far).unwrap(), copies);
            let print = (rng.below(50_000) as u32).wrapping_mul(0x9E37_79B9) & !3;
            assert_eq!(hints.with_print(&sql, print, Reach::Far).unwrap(), prints.get(&print).copied());
        }
        assert!(hints.levels.len() <= 10);
    }
    assert!(looks_within_merges > 100, "{looks_within_merges}");
    while hints.merge_some(&sql).unwrap() {}
    let bytes: u64 = sql.query_row("SELECT sum(length(block)) FROM hints", [], |row| row.get(0)).unwrap();
    assert!(bytes < 8 * hints.levels.iter().map(Level::hints).sum::<u64>(), "merged runs are deleted");
}

#[test]
fn a_near_lookup_finds_the_newest_chunks_and_reads_no_far_run() {
    let sql = database();
    let mut hints = reopened(&sql, Hints::default());
    (1..=50_000).for_each(|id| hints.add_hash(&sql, hash(id), ChunkId(id)).unwrap());
    hints.flush(&sql).unwrap();
    let newest_far = hints.newest_far().unwrap();
    assert!((40_000..50_000).contains(&newest_far.0) && hints.near_share() < 0.2, "{newest_far:?}");
    for id in (1..=50_000).step_by(7) {
        let is_found = hints.with_hash(&sql, hash(id), Reach::Near).unwrap() == [ChunkId(id)];
        assert_eq!(is_found, id > newest_far.0);
    }
    // With no blocks, a lookup fails if it reads one.
    sql.execute_batch("DELETE FROM hints").unwrap();
    let mut reads = |reach| (60_000..61_000).filter(|&id| hints.with_hash(&sql, hash(id), reach).is_err()).count();
    assert!(reads(Reach::Near) < 50);
    assert_eq!(reads(Reach::Far), 1000);
}

#[test]
fn old_chunks_keep_their_hashes_and_a_sample_of_their_prints() {
    let sql = database();
    let mut hints = reopened(&sql, Hints::default());
    let young = 2 * YOUNG_CHUNKS;
    for id in (0..100).chain(young..young + 100) {
        hints.add_hash(&sql, hash(id), ChunkId(id)).unwrap();
        hints.add_print(&sql, id as u32, ChunkId(id)).unwrap();
        hints.flush(&sql).unwrap();
    }
    hints.prune(&sql, &Living::none_below(ChunkId(0))).unwrap();
    while hints.merge_some(&sql).unwrap() {}
    let mut prints = |ids: std::ops::Range<u64>| {
        assert!(ids.clone().all(|id| hints.with_hash(&sql, hash(id), Reach::Near).unwrap() == [ChunkId(id)]));
        ids.filter(|&id| hints.with_print(&sql, id as u32, Reach::Near).unwrap() == Some(ChunkId(id))).count()
    };
    assert_eq!((prints(0..100), prints(young..young + 100)), (25, 100));
}

#[test]
fn pruning_drops_the_hints_of_dead_chunks_and_no_others() {
    let sql = database();
    let mut hints = reopened(&sql, Hints::default());
    (0..40_000).for_each(|id| hints.add_hash(&sql, hash(id), ChunkId(id)).unwrap());
    while hints.merge_some(&sql).unwrap() {}
    let mut living = Living::none_below(ChunkId(39_000));
    (0..39_000).step_by(3).for_each(|id| living.add(ChunkId(id)));
    hints.prune(&sql, &living).unwrap();
    while hints.merge_some(&sql).unwrap() {}
    assert_eq!(hints.with_hash(&sql, hash(39_999), Reach::Near).unwrap(), [ChunkId(39_999)], "it stays near");
    for id in 0..40_000 {
        let is_found = !hints.with_hash(&sql, hash(id), Reach::Far).unwrap().is_empty();
        assert_eq!(is_found, id % 3 == 0 || id >= 39_000, "{id}");
    }
}

#[test]
fn a_block_of_any_bytes_is_an_error_or_a_wrong_hint() {
    let mut rng = Rng::new(2);
    for _ in 0..300 {
        let sql = database();
        let mut hints = reopened(&sql, Hints::default());
        (0..50).for_each(|id| hints.add_hash(&sql, hash(id), ChunkId(id << 20)).unwrap());
        hints = reopened(&sql, hints);
        let mut block: Vec<u8> = sql.query_row("SELECT block FROM hints", [], |row| row.get(0)).unwrap();
        let within = if rng.one_in(2) { 18 } else { block.len() };
        block[rng.below(within)] = rng.next() as u8;
        sql.execute("UPDATE hints SET block = ?", [block]).unwrap();
        let outcome = hints.with_hash(&sql, hash(7), Reach::Far).and_then(|_| {
            hints.prune(&sql, &Living::none_below(ChunkId(0)))?;
            hints.merge_some(&sql)
        });
        assert!(matches!(outcome, Ok(_) | Err(Error::Index(_))));
    }
}
