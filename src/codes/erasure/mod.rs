//! Erasure codes that spread a row of blocks over N volumes, of which any M may be lost.
//!
//! A row is its data blocks and then its parity blocks, all of one size: a power of two from
//! [`MIN_BLOCK_BYTES`] to [`MAX_BLOCK_BYTES`]. Block `j` belongs on volume `j % N`. A [`Layout`]
//! fixes every parity byte, on any machine.

pub mod lincoln;
mod reed_solomon;
pub mod search;
#[cfg(test)]
mod tests;

use std::fmt;
use std::sync::Arc;

use hashlink::LruCache;
use parking_lot::Mutex;

use self::lincoln::{Graph, Recipe};
use self::reed_solomon::ReedSolomon;

pub const MAX_VOLUMES: usize = 32;
pub const MIN_BLOCK_BYTES: usize = 64;
pub const MAX_BLOCK_BYTES: usize = 4096;
/// The Lincoln code cuts each block into this many of its elements.
const ELEMENTS_PER_BLOCK: usize = 64;
/// 5,120 elements: about the 5,040 of the paper.
const LINCOLN_DATA_BLOCKS: usize = 80;
const CACHED_SCHEDULES: usize = 128;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Code {
    /// Reed-Solomon: the smallest and the fastest
    #[default]
    Rs,
    /// The Lincoln erasure code
    Lec,
}

impl fmt::Display for Code {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Self::Rs => "Reed-Solomon",
            Self::Lec => "Lincoln",
        })
    }
}

#[derive(Debug, thiserror::Error)]
pub enum LayoutError {
    #[error("a store can have 1 to {MAX_VOLUMES} volumes, not {0}")]
    Volumes(usize),
    #[error("{volumes} volumes cannot outlive the loss of {tolerate}; give more volumes or a lower --tolerate")]
    Tolerance { volumes: usize, tolerate: usize },
    #[error(
        "the Lincoln code is limited to losing three quarters of the volumes, in at most {} ways; use --code rs",
        search::MAX_LOSSES
    )]
    BeyondLincoln,
    #[error("the Lincoln code's parameters are out of range")]
    Recipe,
    #[error("Reed-Solomon failed: {0}")]
    ReedSolomon(#[from] reed_solomon_simd::Error),
}

/// All that is stored about a code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Layout {
    pub volumes: usize,
    pub tolerate: usize,
    /// `None` is Reed-Solomon.
    pub lincoln: Option<Recipe>,
}

impl Layout {
    /// A layout that outlives every loss of `tolerate` volumes. Without parity the codes are alike.
    pub fn choose(volumes: usize, tolerate: usize, code: Code) -> Result<Self, LayoutError> {
        let mut layout = Self { volumes, tolerate, lincoln: None };
        layout.check_counts()?;
        if code == Code::Lec && tolerate > 0 {
            let found = search::for_volumes(volumes, tolerate, LINCOLN_DATA_BLOCKS, ELEMENTS_PER_BLOCK);
            layout.lincoln = Some(found.ok_or(LayoutError::BeyondLincoln)?);
        }
        Ok(layout)
    }

    pub fn code(&self) -> Code {
        self.lincoln.map_or(Code::Rs, |_| Code::Lec)
    }

    /// How many volumes are enough to read from.
    pub fn needed(&self) -> usize {
        self.volumes - self.tolerate
    }

    fn check_counts(&self) -> Result<(), LayoutError> {
        let Self { volumes, tolerate, .. } = *self;
        if !(1..=MAX_VOLUMES).contains(&volumes) {
            return Err(LayoutError::Volumes(volumes));
        }
        if tolerate >= volumes {
            return Err(LayoutError::Tolerance { volumes, tolerate });
        }
        Ok(())
    }
}

/// The steps that restore a row, by which of its blocks are lost. `None` records that too many are.
type Schedules<Step> = Mutex<LruCache<Vec<bool>, Option<Arc<[Step]>>>>;

enum Kind {
    ReedSolomon(ReedSolomon, Schedules<reed_solomon::Step>),
    Lincoln(Graph, Schedules<lincoln::Step>),
}

pub struct Codec {
    pub layout: Layout,
    pub data_blocks: usize,
    /// Data and parity: a multiple of the number of volumes.
    pub row_blocks: usize,
    kind: Kind,
}

impl Codec {
    /// Takes a layout from any source: what it costs is bounded.
    pub fn new(layout: Layout) -> Result<Self, LayoutError> {
        layout.check_counts()?;
        let Some(recipe) = layout.lincoln else {
            let code = ReedSolomon::new(layout.needed(), layout.tolerate)?;
            let kind = Kind::ReedSolomon(code, Mutex::new(LruCache::new(CACHED_SCHEDULES)));
            return Ok(Self { layout, data_blocks: layout.needed(), row_blocks: layout.volumes, kind });
        };
        let graph = Graph::new(&recipe).ok_or(LayoutError::Recipe)?;
        if usize::from(recipe.data) != LINCOLN_DATA_BLOCKS * ELEMENTS_PER_BLOCK
            || !graph.elements().is_multiple_of(layout.volumes * ELEMENTS_PER_BLOCK)
        {
            return Err(LayoutError::Recipe);
        }
        let row_blocks = graph.elements() / ELEMENTS_PER_BLOCK;
        let kind = Kind::Lincoln(graph, Mutex::new(LruCache::new(CACHED_SCHEDULES)));
        Ok(Self { layout, data_blocks: LINCOLN_DATA_BLOCKS, row_blocks, kind })
    }

    /// Parity bytes for each byte of data.
    pub fn overhead(&self) -> f64 {
        self.row_blocks as f64 / self.data_blocks as f64 - 1.0
    }

    /// Fills in a row's parity from its data.
    pub fn encode(&self, row: &mut [u8]) {
        self.assert_is_row(row);
        match &self.kind {
            Kind::ReedSolomon(code, _) => code.encode(row),
            Kind::Lincoln(graph, _) => graph.encode(row),
        }
    }

    /// Rebuilds the data blocks that are `lost`, or returns false and changes nothing.
    pub fn restore(&self, row: &mut [u8], lost: &[bool]) -> bool {
        self.assert_is_row(row);
        assert_eq!(lost.len(), self.row_blocks, "each block of a row is either lost or not");
        if !lost[..self.data_blocks].contains(&true) {
            return true;
        }
        match &self.kind {
            Kind::ReedSolomon(code, schedules) => {
                cached(schedules, lost, || code.schedule(lost)).map(|steps| code.run(row, &steps))
            }
            Kind::Lincoln(graph, schedules) => {
                cached(schedules, lost, || graph.peel(|element| lost[element / ELEMENTS_PER_BLOCK]))
                    .map(|steps| graph.run(row, &steps))
            }
        }
        .is_some()
    }

    /// Both codes take the size of a block from the row's length, and with a wrong one would compute wrong bytes.
    fn assert_is_row(&self, row: &[u8]) {
        let block = row.len() / self.row_blocks;
        let is_block = block.is_power_of_two() && (MIN_BLOCK_BYTES..=MAX_BLOCK_BYTES).contains(&block);
        assert!(is_block && block * self.row_blocks == row.len(), "{} bytes are no row", row.len());
    }
}

fn cached<Step>(
    schedules: &Schedules<Step>,
    lost: &[bool],
    work_out: impl FnOnce() -> Option<Vec<Step>>,
) -> Option<Arc<[Step]>> {
    let known = schedules.lock().get(lost).cloned();
    known.unwrap_or_else(|| {
        let steps = work_out().map(Arc::from);
        schedules.lock().insert(lost.to_vec(), steps.clone());
        steps
    })
}
