//! Small files in which a store leaves itself a hint. One that is missing or damaged is no hint,
//! and no damage: the store opens without it.

use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::checksum;
use crate::error::{Doing, Result};
use crate::volume::local::{Disk, DiskFile, Open, PAGE_BYTES, folder_of};

/// Encodes a note as exactly one page, so that it can be written over in place on a full disk.
fn encode(value: &impl Serialize) -> Vec<u8> {
    let mut page = postcard::to_stdvec(value).expect("a note always serialises");
    assert!(page.len() <= PAGE_BYTES - checksum::BYTES, "a note outgrew its page");
    page.resize(PAGE_BYTES - checksum::BYTES, 0);
    checksum::append(page)
}

pub fn read<T: DeserializeOwned>(disk: &dyn Disk, name: &str) -> Option<T> {
    let mut page = [0; PAGE_BYTES];
    disk.open(name, Open::Read).and_then(|file| file.read_at(&mut page, 0)).ok()?;
    postcard::from_bytes(checksum::strip(&page)?).ok()
}

/// Writes a note, and returns its file without syncing it. Until that is done, a crash may leave the old note, or none.
pub fn write(disk: &dyn Disk, name: &str, value: &impl Serialize) -> Result<Arc<dyn DiskFile>> {
    let file = disk.open(name, Open::Write).or_else(|_| disk.open(name, Open::Create)).doing("write", name)?;
    file.write_at(&encode(value), 0).map(|()| file).doing("write", name)
}

/// Erases a note durably, in a way that needs no free space.
pub fn erase(disk: &dyn Disk, name: &str) -> Result<()> {
    match disk.open(name, Open::Write) {
        Ok(file) => file.set_len(0).and_then(|()| file.sync()),
        Err(_) => disk.remove(name).and_then(|()| disk.sync_folder(folder_of(name))),
    }
    .doing("erase", name)
}
