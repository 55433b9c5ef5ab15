//! The flags that `init`, `estimate`, `set` and `snapshot prune` share.

use std::num::NonZeroU16;

use super::units;
use crate::meta::{Keep, SpareEvery};
use crate::pack::MAX_GROUP;
use crate::reduce::chunker::AVERAGE_SIZES;
use crate::reduce::compress::Compression;
use crate::upkeep::configure::{Adjustment, KeepAdjustment};

#[derive(Clone, Copy, Debug, clap::Args)]
pub struct StorageFlags {
    /// Parity, as a percentage of each pack [default: 5]
    #[arg(long, value_name = "PERCENT", value_parser = units::parse_percent)]
    parity: Option<u8>,
    /// zstd, zstd:LEVEL, lz4 or none [default: zstd:3]
    #[arg(long, alias = "compression", value_name = "CODEC")]
    compress: Option<Compression>,
    /// The average size of a chunk, from 4K to 1M [default: 32K]
    #[arg(long, value_name = "SIZE", value_parser = |text: &str| units::parse_size_in(text, AVERAGE_SIZES))]
    chunk_size: Option<usize>,
    /// Store near-duplicates whole
    #[arg(long, conflicts_with = "delta")]
    no_delta: bool,
    /// Store near-duplicates as deltas, which is the default
    #[arg(long)]
    delta: bool,
    /// One spare for every N packs, `off`, or `auto`: 32 from 16 packs on, unless S3 or the volumes cover a loss
    #[arg(long, value_name = "N", value_parser = parse_spare_every)]
    spare_every: Option<SpareEvery>,
}

fn parse_spare_every(text: &str) -> Result<SpareEvery, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "auto" => Ok(SpareEvery::Auto),
        "off" | "0" => Ok(SpareEvery::Off),
        count => (count.parse().ok().filter(|count: &NonZeroU16| usize::from(count.get()) <= MAX_GROUP))
            .map(SpareEvery::Packs)
            .ok_or_else(|| format!("give a number of packs from 1 to {MAX_GROUP}, `off` or `auto`")),
    }
}

impl From<StorageFlags> for Adjustment {
    fn from(StorageFlags { parity, compress, chunk_size, no_delta, delta, spare_every }: StorageFlags) -> Self {
        Self {
            parity,
            compress,
            chunk_size,
            spare_every,
            delta: (delta || no_delta).then_some(delta),
            ..Self::default()
        }
    }
}

#[derive(Clone, Copy, Debug, clap::Args)]
#[command(next_help_heading = "Keep rules")]
pub struct KeepFlags {
    /// Keep the N newest snapshots; in each rule, N may be -1 or `unlimited`
    #[arg(short = 'l', long, value_name = "N", value_parser = parse_count, allow_negative_numbers = true)]
    keep_last: Option<u32>,
    /// Keep the newest of each of the last N hours that have one
    #[arg(short = 'H', long, value_name = "N", value_parser = parse_count, allow_negative_numbers = true)]
    keep_hourly: Option<u32>,
    /// The same for days
    #[arg(short = 'd', long, value_name = "N", value_parser = parse_count, allow_negative_numbers = true)]
    keep_daily: Option<u32>,
    /// The same for weeks, which start on Monday
    #[arg(short = 'w', long, value_name = "N", value_parser = parse_count, allow_negative_numbers = true)]
    keep_weekly: Option<u32>,
    /// The same for months
    #[arg(short = 'm', long, value_name = "N", value_parser = parse_count, allow_negative_numbers = true)]
    keep_monthly: Option<u32>,
    /// The same for years
    #[arg(short = 'y', long, value_name = "N", value_parser = parse_count, allow_negative_numbers = true)]
    keep_yearly: Option<u32>,
    /// Keep all that were taken within TIME before the newest; 6m is minutes, and 6mo months
    #[arg(long, value_name = "TIME", value_parser = units::parse_span)]
    keep_within: Option<u64>,
}

fn parse_count(text: &str) -> Result<u32, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "-1" | "unlimited" | "all" => Ok(Keep::UNLIMITED),
        count => count.parse().map_err(|_| "give a whole number, or -1 or `unlimited` for no limit".to_owned()),
    }
}

impl From<KeepFlags> for KeepAdjustment {
    fn from(flags: KeepFlags) -> Self {
        Self {
            last: flags.keep_last,
            hourly: flags.keep_hourly,
            daily: flags.keep_daily,
            weekly: flags.keep_weekly,
            monthly: flags.keep_monthly,
            yearly: flags.keep_yearly,
            within: flags.keep_within,
        }
    }
}
