//! Fills an index with synthetic chunks, and times lookups and inserts with the default cache.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use crate::error::{Doing, Result};
use crate::meta::{Change, Extent, INDEX_FILE, Index, InodeId, Item, Key};
use crate::pack::frame::{ChunkEntry, Placed};
use crate::pack::{Access, ChunkHash, ChunkId, PackId, Place, StoreId};
use crate::reduce::sketch::Sketch;
use crate::store::Options;
use crate::testing::seeded::Rng;
use crate::volume::local::{Disk, LocalDisk};

const CHUNK_BYTES: u64 = 32 << 10;
const CHUNKS_PER_PACK: u64 = 512;
const TIMED_CHUNKS: u64 = 50_000;

/// A large cache fills the index sooner. The measurements do not use it.
const FILLING_CACHE_BYTES: usize = 2 << 30;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// An empty folder
    folder: PathBuf,
    /// The numbers of chunks at which to measure
    #[arg(default_values_t = [100_000, 1_000_000, 10_000_000])]
    sizes: Vec<u64>,
}

pub fn run(args: &Args) -> Result<()> {
    let disk: Arc<dyn Disk> = Arc::new(LocalDisk::new(&args.folder).doing("open", args.folder.display())?);
    drop(Index::draft(&disk, StoreId::random()?, None, FILLING_CACHE_BYTES)?.install()?);
    println!("| Chunks | Index, MB | Duplicates found a second | New chunks looked up and added a second |");
    println!("|--:|--:|--:|--:|");
    let mut count = 0;
    let mut rng = Rng::new(0);
    for &size in &args.sizes {
        let mut index = Index::open(&disk, None, FILLING_CACHE_BYTES)?;
        (count + 1..=size).try_for_each(|id| add(&mut index, &synthetic(id)))?;
        index.save()?;
        drop(index);
        let bytes = disk.used(INDEX_FILE);

        let mut index = Index::open(&disk, None, Options::new(Access::ReadWrite).budget().index_bytes())?;
        let start = Instant::now();
        for _ in 0..TIMED_CHUNKS {
            let hash = synthetic(1 + rng.next() % size).entry.hash;
            assert_eq!(index.chunks_with_hash(hash)?.len(), 1);
        }
        let found = TIMED_CHUNKS as f64 / start.elapsed().as_secs_f64();

        let start = Instant::now();
        count = size + TIMED_CHUNKS;
        for chunk in (size + 1..=count).map(synthetic) {
            assert!(index.chunks_with_hash(chunk.entry.hash)?.is_empty());
            for print in chunk.entry.sketch.iter().flat_map(Sketch::super_fingerprints) {
                index.chunk_with_print(print)?;
            }
            add(&mut index, &chunk)?;
        }
        index.save()?;
        let added = TIMED_CHUNKS as f64 / start.elapsed().as_secs_f64();
        println!("| {size} | {} | {found:.0} | {added:.0} |", bytes / 1_000_000);
    }
    Ok(())
}

fn synthetic(id: u64) -> Placed {
    let entry: ChunkEntry = ChunkEntry {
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
