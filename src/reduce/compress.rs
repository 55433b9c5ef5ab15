//! Compression of frame sections and journal batches. Packed bytes start with their codec's tag.

use std::cell::RefCell;
use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use zstd::zstd_safe::{CCtx, DCtx};

use super::Malformed;

const RAW: u8 = 0;
const ZSTD: u8 = 1;
const LZ4: u8 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub enum Compression {
    Zstd(u8),
    Lz4,
    None,
}

impl Compression {
    pub const DEFAULT: Self = Self::Zstd(3);
    pub const LEVELS: RangeInclusive<u8> = 1..=22;
}

/// Each takes over a megabyte. Any thread that commits compresses, but few do at once, so they share these.
static IDLE_COMPRESSORS: Mutex<Vec<CCtx<'static>>> = Mutex::new(Vec::new());

/// A compressor that has grown beyond this, at a high level, is not kept.
const MAX_IDLE_BYTES: usize = 8 << 20;

thread_local! {
    static DECOMPRESSOR: RefCell<DCtx<'static>> = RefCell::new(DCtx::create());
}

/// Compresses `bytes`. They stay raw if that is no longer, or if the codec's output does not
/// decode to them.
pub fn pack(bytes: &[u8], compression: Compression) -> Vec<u8> {
    let compressed = match compression {
        Compression::Zstd(level) => {
            let mut body = Vec::with_capacity(zstd::zstd_safe::compress_bound(bytes.len()));
            let mut context = IDLE_COMPRESSORS.lock().pop().unwrap_or_default();
            let outcome = context.compress(&mut body, bytes, level.into());
            IDLE_COMPRESSORS.lock().extend((context.sizeof() <= MAX_IDLE_BYTES).then_some(context));
            outcome.is_ok().then_some((ZSTD, body))
        }
        Compression::Lz4 => Some((LZ4, lz4_flex::block::compress(bytes))),
        Compression::None => None,
    };
    checked(bytes, compressed)
}

pub(super) fn checked(bytes: &[u8], compressed: Option<(u8, Vec<u8>)>) -> Vec<u8> {
    if let Some((tag, body)) = compressed.filter(|(_, body)| body.len() < bytes.len()) {
        let packed = [&[tag][..], &body].concat();
        if unpack(&packed, bytes.len()).is_ok_and(|unpacked| unpacked == bytes) {
            return packed;
        }
        log::error!("the compressor's output did not decode, so the data is stored raw; test this machine's memory");
    }
    [&[RAW][..], bytes].concat()
}

/// The `len` bytes that `packed` holds. The caller bounds `len`.
pub fn unpack(packed: &[u8], len: usize) -> Result<Vec<u8>, Malformed> {
    let bytes = match packed.split_first() {
        Some((&RAW, body)) => body.to_vec(),
        Some((&ZSTD, body)) => {
            let mut bytes = Vec::with_capacity(len);
            DECOMPRESSOR.with_borrow_mut(|context| context.decompress(&mut bytes, body)).map_err(|_| Malformed)?;
            bytes
        }
        Some((&LZ4, body)) => lz4_flex::block::decompress(body, len).map_err(|_| Malformed)?,
        _ => return Err(Malformed),
    };
    if bytes.len() == len { Ok(bytes) } else { Err(Malformed) }
}

impl fmt::Display for Compression {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Zstd(level) => write!(out, "zstd:{level}"),
            Self::Lz4 => out.write_str("lz4"),
            Self::None => out.write_str("none"),
        }
    }
}

impl FromStr for Compression {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // borg writes a comma, and its `auto` skips what does not shrink, as every codec here does. restic has words.
        let text = text.to_ascii_lowercase().replace(',', ":").replace(' ', "");
        match text.strip_prefix("auto:").unwrap_or(&text) {
            "zstd" | "auto" => Ok(Self::DEFAULT),
            "max" => Ok(Self::Zstd(11)),
            "lz4" => Ok(Self::Lz4),
            "none" | "off" => Ok(Self::None),
            other => other
                .strip_prefix("zstd:")
                .and_then(|level| level.parse().ok())
                .filter(|level| Self::LEVELS.contains(level))
                .map(Self::Zstd)
                .ok_or_else(|| "use zstd, zstd:LEVEL (1 to 22), lz4 or none".to_owned()),
        }
    }
}

impl From<Compression> for String {
    fn from(compression: Compression) -> Self {
        compression.to_string()
    }
}

impl TryFrom<String> for Compression {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}
