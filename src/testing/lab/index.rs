//! Fills an index with synthetic chunks, and times lookups and inserts with the default cache.

use std::fs::File;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::fs::Advice;

use crate::error::{Doing, Result};
use crate::meta::{Change, Extent, INDEX_FILE, Index, InodeId, Item, Key, Reach};
use crate::pack::frame::{ChunkEntry, Placed};
use crate::pack::{Access, ChunkHash, ChunkId, PackId, Place, StoreId};
use crate::reduce::sketch::Sketch;
use crate::store::Options;
use crate::testing::seeded::Rng;
use crate::volume::local::{Disk, LocalDisk};

const CHUNK_BYTES: u64 = 32 << 10;
const CHUNKS_PER_PACK: u64 = 512;

/// New chunks are timed in steps of this many, each with a cold cache.
const STEP_CHUNKS: u64 = 1_000_000;

/// Chunks that are looked for among the old ones, with nothing to say where they are.
const TIMED_DUPLICATES: u64 = 5000;

/// As the daemon does, when it has no reason to save sooner.
const SAVE_EVERY: Duration = Duration::from_secs(15);
const UNSAVED_BYTES: u64 = 48 << 20;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// An empty folder, or that of an earlier run to go on with
    folder: PathBuf,
    /// The numbers of chunks at which to measure
    #[arg(default_values_t = [1_000_000, 10_000_000, 100_000_000])]
    sizes: Vec<u64>,
    /// How many steps to time at each size
    #[arg(long, default_value_t = 3)]
    steps: u64,
}

pub fn run(args: &Args) -> Result<()> {
    let disk: Arc<dyn Disk> = Arc::new(LocalDisk::new(&args.folder).doing("open", args.folder.display())?);
    if disk.used(INDEX_FILE) == 0 {
        drop(Index::draft(&disk, StoreId::random()?, None, 1 << 20)?.install()?);
    }
    println!(
        "| Chunks | Bytes for each | Hints with filters | Added a second, on the way there \
        | Looked up and added a second | The slowest step | Lone duplicates found a second |"
    );
    println!("|--:|--:|--:|--:|--:|--:|--:|");
    let mut rng = Rng::new(0);
    for &size in &args.sizes {
        let mut index = open_cold(&disk, &args.folder)?;
        let first = index.summary.totals.chunks + 1;
        let start = Instant::now();
        add_all(&mut index, first..size + 1, |_, _| Ok(()))?;
        let filled = (size + 1).saturating_sub(first) as f64 / start.elapsed().as_secs_f64();
        let mut count = index.summary.totals.chunks;
        let near = 100.0 * index.near_share();
        let bytes = disk.used(INDEX_FILE) as f64 / count as f64;
        drop(index);

        let mut index = open_cold(&disk, &args.folder)?;
        let start = Instant::now();
        for id in (0..TIMED_DUPLICATES).map(|_| 1 + rng.next() % count) {
            assert_eq!(index.chunks_with_hash(synthetic(id).entry.hash, Reach::Far)?, [ChunkId(id)]);
        }
        let found = TIMED_DUPLICATES as f64 / start.elapsed().as_secs_f64();
        drop(index);

        let step = STEP_CHUNKS.min(size / 10);
        let mut seconds = Vec::new();
        for _ in 0..args.steps {
            let mut index = open_cold(&disk, &args.folder)?;
            let start = Instant::now();
            add_all(&mut index, count + 1..count + 1 + step, look_up)?;
            seconds.push(start.elapsed().as_secs_f64());
            count += step;
        }
        let added = (args.steps * step) as f64 / seconds.iter().sum::<f64>();
        let slowest = step as f64 / seconds.into_iter().fold(0.0, f64::max);
        println!("| {size} | {bytes:.1} | {near:.0}% | {filled:.0} | {added:.0} | {slowest:.0} | {found:.0} |");
    }
    Ok(())
}

/// The index with the default cache, and with nothing of it in the kernel's.
fn open_cold(disk: &Arc<dyn Disk>, folder: &Path) -> Result<Index> {
    let file = File::open(folder.join(INDEX_FILE)).doing("open", INDEX_FILE)?;
    file.sync_all().doing("sync", INDEX_FILE)?;
    rustix::fs::fadvise(&file, 0, None, Advice::DontNeed).doing("drop the cache of", INDEX_FILE)?;
    let budget = Options::new(Access::ReadWrite).budget();
    let mut index = Index::open(disk, None, budget.index_bytes())?;
    index.set_budget(budget);
    Ok(index)
}

/// What the pipeline asks of the index for a new chunk in the middle of a file.
fn look_up(index: &mut Index, ChunkEntry { hash, sketch, .. }: &ChunkEntry) -> Result<()> {
    let reach = Reach::sampled(*hash);
    assert!(index.chunks_with_hash(*hash, Reach::Near)?.is_empty() && index.chunks_with_hash(*hash, reach)?.is_empty());
    for print in sketch.iter().flat_map(Sketch::super_fingerprints) {
        index.chunk_with_print(print, reach)?.map(|base| index.chunk(base)).transpose()?;
    }
    Ok(())
}

fn add_all(index: &mut Index, ids: Range<u64>, before: fn(&mut Index, &ChunkEntry) -> Result<()>) -> Result<()> {
    let mut saved = Instant::now();
    for chunk in ids.map(synthetic) {
        before(index, &chunk.entry)?;
        add(index, &chunk)?;
        if chunk.entry.id.0 % 4096 == 0 && (saved.elapsed() > SAVE_EVERY || index.save_bytes()? > UNSAVED_BYTES) {
            index.save()?;
            saved = Instant::now();
        }
    }
    index.save()
}

fn synthetic(id: u64) -> Placed {
    let entry = ChunkEntry {
        id: ChunkId(id),
        hash: ChunkHash::of(&id.to_le_bytes()),
        len: CHUNK_BYTES as u32,
        sketch: postcard::from_bytes(&Rng::new(id).bytes(size_of::<Sketch>())).ok(),
        bases: Vec::new(),
        instruction_bytes: 0,
        literal_bytes: CHUNK_BYTES as u32,
    };
    let place = Place { pack: PackId(1 + id / CHUNKS_PER_PACK), offset: id % CHUNKS_PER_PACK * CHUNK_BYTES };
    Placed { entry, place, cost: CHUNK_BYTES as u32 }
}

/// Adds a chunk, and the extent of a file that needs it.
fn add(index: &mut Index, chunk: &Placed) -> Result<()> {
    let ChunkEntry { id, len, .. } = chunk.entry;
    index.place_chunk(chunk)?;
    let key = Key { ino: InodeId(2), slot: (id.0 * CHUNK_BYTES) as i64 };
    index.apply(&Change::Put(key, Item::Extent(Extent { chunk: id, skip: 0, len })))
}
