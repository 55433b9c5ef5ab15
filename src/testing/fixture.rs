//! How tests and fuzz targets make a store on a simulated disk, and forge its files with checksums that hold.

use std::sync::Arc;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::sim::disk::SimDisk;
use crate::codes::parity;
use crate::crypto::Unlocked;
use crate::error::Result;
use crate::fs::New;
use crate::meta::{Kind, Settings};
use crate::pack::{Access, HEADER_BYTES, Place, SegmentId, StoreId, parity_name};
use crate::store::{Options, Store};
use crate::volume::Connector;
use crate::volume::local::PAGE_BYTES;

pub const FILE: New<'_> =
    New { kind: Kind::File, permissions: 0o644, umask: 0, uid: 0, gid: 0, device: 0, target: b"" };

/// Makes a store with the default settings.
pub fn create(disk: &SimDisk, keys: Option<&Unlocked>) -> Result<()> {
    Store::create(Arc::new(disk.clone()), Settings::default(), (0, 0), keys).map(drop)
}

pub fn open(disk: &SimDisk, access: Access, cache_bytes: usize) -> Result<Store> {
    Store::open(Arc::new(disk.clone()), Options { cache_bytes, ..Options::new(access) }, None, &Connector::default())
}

/// Puts a file in place under parity that agrees with it.
pub fn forge(disk: &SimDisk, name: &str, bytes: &[u8]) {
    disk.plant(name, bytes);
    disk.plant(&parity_name(name), &parity::encode(bytes, 100));
}

/// Renews both checksums of a frame.
pub fn sum_frame(frame: &mut [u8], store: StoreId, place: Place) {
    let body_sum = xxh3_64(&frame[HEADER_BYTES..]);
    frame[16..24].copy_from_slice(&body_sum.to_le_bytes());
    sum_header(frame, store, place);
}

/// Makes the header that `frame` starts with pass for one at this place.
pub fn sum_header(frame: &mut [u8], store: StoreId, place: Place) {
    let sum = xxh3_64_with_seed(&frame[..24], store.seed(place.pack.0, place.offset));
    frame[24..HEADER_BYTES].copy_from_slice(&sum.to_le_bytes());
}

pub fn sum_record(record: &mut [u8], store: StoreId, segment: SegmentId, offset: usize) {
    let sum = xxh3_64_with_seed(&record[8..], store.seed(segment.0, offset as u64));
    record[..8].copy_from_slice(&sum.to_le_bytes());
}

/// Renews the checksum of the page at this offset of an index.
pub fn sum_page(index: &mut [u8], offset: usize) {
    let (content, sum) = index[offset..][..PAGE_BYTES].split_at_mut(PAGE_BYTES - 8);
    sum.copy_from_slice(&xxh3_64_with_seed(content, offset as u64).to_le_bytes());
}
