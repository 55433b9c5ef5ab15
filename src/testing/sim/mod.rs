//! Whole stores on a simulated disk, checked against a simple reference. All of it is seeded.
//!
//! The store's own threads are not, so a seed that failed may need a few runs to fail again.

mod absence;
mod chores;
mod compacting;
pub mod crash;
pub mod damage;
pub mod disk;
pub mod encryption;
mod full;
mod media;
pub mod mirroring;
pub mod model;
pub mod moving;
pub mod operator;
mod restoring;
mod sealing;
mod site;
pub mod spares;
mod steps;
mod tally;
#[cfg(test)]
mod tests;
pub mod trial;
mod volumes;

pub use tally::Tally;
