//! Tests of the binary, through real mounts. They need FUSE, and fail without it.
//!
//! `MENDFS=path/to/mendfs` tests another build of it.
#![allow(clippy::unwrap_used)]

mod rig;
#[allow(dead_code)]
#[path = "../../src/testing/seeded.rs"]
mod seeded;

mod calls;
mod catalog;
mod clock;
mod compacting;
mod copies;
mod crashes;
mod damage;
mod data;
mod decrypter;
mod encryption;
mod estimating;
mod full_disks;
mod habits;
mod handles;
mod health;
mod layers;
mod like_ext4;
mod listings;
mod locking;
mod manual;
mod missing;
mod mounting;
mod names;
mod output;
mod recipes;
mod refusals;
mod releases;
mod remounting;
mod restoring;
mod same_answers;
mod scrubbing;
mod snapshots;
mod space;
mod spares;
mod storing;
mod upkeep;
mod users;
mod volumes;
mod watching;
