//! How often each thing happened in a run.

use std::collections::BTreeMap;
use std::fmt;

use super::encryption::Secrecy;

#[derive(Debug, Default)]
pub struct Tally(BTreeMap<&'static str, u64>);

impl Tally {
    /// A tally that starts with so many trials on a store of this kind. Plain ones are not counted.
    pub fn of(secrecy: Secrecy, trials: u64) -> Self {
        Self(match secrecy {
            Secrecy::Plain => BTreeMap::new(),
            Secrecy::Encrypted => [("encrypted", trials)].into(),
            Secrecy::Converted => [("being converted, or converted", trials)].into(),
        })
    }

    pub fn count(&mut self, outcome: &'static str) {
        self.add(outcome, 1);
    }

    pub fn add(&mut self, outcome: &'static str, times: u64) {
        *self.0.entry(outcome).or_default() += times;
    }

    pub fn merge(&mut self, other: Self) {
        other.0.into_iter().for_each(|(outcome, times)| self.add(outcome, times));
    }

    #[cfg(test)]
    pub fn outcomes(&self) -> impl Iterator<Item = &'static str> {
        self.0.keys().copied()
    }
}

/// Each outcome with its count, behind a semicolon.
impl fmt::Display for Tally {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(outcome, times)| write!(out, "; {outcome}: {times}"))
    }
}
