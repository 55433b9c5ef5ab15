//! The steps that write gzip files and compact.
//!
//! Four seeds in nine take them. The seeds that `tests/random.rs` pins are not among those, as other draws would take
//! them past the bugs that they once found.

use super::trial::{Trial, stop_after};
use crate::error::Error;
use crate::meta::Kind;
use crate::pack::identity::Feature;
use crate::testing::gzip;
use crate::upkeep::compact::{self, Plan};

const STEPS_PER_GZIP_FILE: usize = 14;
const STEPS_PER_COMPACT: usize = 18;

impl Trial {
    /// Now and then takes one of these steps, and returns its name.
    pub(super) fn compacting_step(&mut self) -> Option<&'static str> {
        if ![1, 2, 5, 6].contains(&(self.seed % 9)) {
            None
        } else if self.rng.one_in(STEPS_PER_GZIP_FILE) {
            self.write_gzip();
            Some("write")
        } else {
            self.rng.one_in(STEPS_PER_COMPACT).then(|| self.compact())
        }
    }

    /// Writes a version of one of two texts over a file. At times its text is another gzip file, or a file of its own.
    fn write_gzip(&mut self) {
        let Some(ino) = self.pick_thing(|kind| kind == Kind::File) else { return };
        let len = 40_000 + self.rng.below(3) * 30_000;
        let text = gzip::text(self.rng.below(2) as u64, self.rng.below(4) as u64, len);
        let file = gzip::member(&text, 6, usize::MAX);
        let bytes = match self.rng.below(8) {
            0 => text,
            1 => gzip::member(&[file, text].concat(), 6, usize::MAX),
            2 => [file, gzip::member(&text, 1, 20_000)].concat(),
            _ => file,
        };
        self.write_at(ino, 0, &bytes);
    }

    fn compact(&mut self) -> &'static str {
        let plan = Plan { level: 1 + self.rng.below(12) as u8, inflates: !self.rng.one_in(4), ..Plan::default() };
        let turns = if self.rng.one_in(4) { self.rng.below(400) } else { usize::MAX };
        let event = format!("compact for {turns} turns: {plan:?}");
        let mut go_on = stop_after(turns);
        self.maintain(&event, |store| match compact::run(store, plan, &mut |_| go_on()) {
            Err(Error::Stopped) => Ok(()),
            outcome => outcome.map(drop),
        });
        let has_inflated = self.store().meta().settings().version.has(Feature::Inflated);
        if plan.inflates && has_inflated { "inflate" } else { "compact" }
    }
}
