//! Small files that end in the XXH3 of all before it.

use xxhash_rust::xxh3::xxh3_64;

pub const BYTES: usize = 8;

pub fn append(mut body: Vec<u8>) -> Vec<u8> {
    body.extend(xxh3_64(&body).to_le_bytes());
    body
}

/// The body of a file, or `None` if it is damaged.
pub fn strip(file: &[u8]) -> Option<&[u8]> {
    let (body, sum) = file.split_last_chunk::<BYTES>()?;
    (xxh3_64(body) == u64::from_le_bytes(*sum)).then_some(body)
}
