//! Fuzz targets for what people type, and for the names of a store's files.

use super::Decoder;
use crate::cli::{mount_options, units};
use crate::pack::{FileId, PackId, StoreId};
use crate::reduce::compress::Compression;

/// What is accepted is printed as something that means the same.
fn typed_value(input: &[u8]) {
    let text: &str = &String::from_utf8_lossy(input);
    if let Ok(seconds) = units::parse_time(text) {
        assert!(units::parse_time(&units::time(seconds)).ok().is_none_or(|again| again == seconds));
    }
    if let Ok(compression) = text.parse::<Compression>() {
        assert_eq!(compression.to_string().parse(), Ok(compression));
    }
    assert_ne!(units::parse_rate(text).map(units::bytes).as_deref(), Ok("0 B"));
    assert!(units::parse_percent(text).ok().is_none_or(|percent| percent <= 100));
    drop(mount_options::parse(&[text.to_owned()]));
}

fn file_name(input: &[u8]) {
    let text = &String::from_utf8_lossy(input);
    if let Some(pack) = PackId::parse(text) {
        assert_eq!(pack.name().strip_prefix("packs/").and_then(PackId::parse), Some(pack));
        assert!(pack.next(0) > pack);
    }
    if let Some(store) = StoreId::parse(text) {
        assert_eq!(StoreId::parse(&store.to_string()), Some(store));
    }
}

pub fn decoders() -> Vec<Decoder> {
    let typed = ["1.5GiB/s", "1h30m", "5%", "zstd:19", "ro,cache=64M,allow_other"];
    let typed = typed.map(|text| -> Decoder { (typed_value, text.into()) });
    [&typed[..], &[(file_name, b"000000010000002a.pack".to_vec())]].concat()
}
