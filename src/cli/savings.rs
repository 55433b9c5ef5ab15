//! The table from logical bytes to stored ones, which `stats` and `estimate` share.

use super::output::{Colour, paint};
use super::units::bytes;
use crate::upkeep::stats::{Overhead, Saved};

const BAR_COLUMNS: u128 = 32;

/// Data that did not shrink is remarked on if it is this much, and one part in so many of all that is stored.
const MIN_REMARKED_BYTES: u64 = 1 << 20;
const REMARKED_SHARE: u64 = 3;

pub struct Savings {
    pub logical_bytes: u128,
    pub stored_bytes: u64,
    pub saved: Saved,
    pub overhead: Overhead,
    pub incompressible_bytes: u64,
}

impl Savings {
    pub fn text(&self) -> String {
        let Saved { holes, duplicates, deltas, compression } = self.saved;
        let Overhead { parity, metadata, snapshots, reclaimable } = self.overhead;
        let mut lines = vec![self.line("logical", self.logical_bytes, None)];
        let saved = [
            ("- holes", holes),
            ("- duplicates", duplicates.into()),
            ("- deltas", deltas.into()),
            ("- compression", compression.into()),
        ];
        lines.extend(saved.map(|(label, count)| self.line(label, count, Some(Colour::Green))));
        let overhead = [
            ("+ parity", parity),
            ("+ metadata", metadata),
            ("+ snapshots", snapshots),
            ("+ reclaimable", reclaimable),
        ];
        lines.extend(overhead.map(|(label, count)| self.line(label, count.into(), Some(Colour::Yellow))));
        let ratio = self.logical_bytes as f64 / self.stored_bytes.max(1) as f64;
        lines.push(
            self.line("= stored", self.stored_bytes.into(), None)
                + &if ratio > 1.0 { format!("  {ratio:.1} times smaller") } else { String::new() },
        );
        lines.extend(self.advice());
        lines.join("\n") + "\n"
    }

    fn line(&self, label: &str, count: u128, colour: Option<Colour>) -> String {
        let longest = self.logical_bytes.max(self.stored_bytes.into()).max(1);
        let eighths = count.saturating_mul(8 * BAR_COLUMNS).div_ceil(longest);
        let bar: String = std::iter::repeat_n('█', (eighths / 8) as usize)
            .chain(" ▏▎▍▌▋▊▉".chars().nth((eighths % 8) as usize).filter(|c| *c != ' '))
            .collect();
        let bar = colour.filter(|_| count > 0).map_or(bar.clone(), |colour| paint(&bar, colour));
        format!("{label:<14} {:>10}  {bar}", bytes(count)).trim_end().to_owned()
    }

    fn advice(&self) -> Option<String> {
        let Overhead { parity, metadata, reclaimable, .. } = self.overhead;
        let data_bytes = self.stored_bytes.saturating_sub(parity + metadata + reclaimable);
        (self.incompressible_bytes >= MIN_REMARKED_BYTES.max(data_bytes / REMARKED_SHARE)).then(|| {
            format!(
                "\nAbout {} of the data did not shrink: it arrived compressed or encrypted.\n\
                 Versions of such files share next to nothing. If you can, store them uncompressed:\n\
                 tar without -z, pg_dump -Z0, or gunzip first. mendfs compresses what is left.\n\
                 For gzip files that must stay as they are, there is `mendfs compact --inflate`.",
                bytes(self.incompressible_bytes)
            )
        })
    }
}
