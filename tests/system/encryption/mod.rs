//! Encrypted stores, as their users meet them. `src/testing/sim/tests/encryption.rs` has the forgeries.

mod converting;
mod keyless;
mod passwords;
mod secrecy;

use crate::rig::{KIB, Ran, Rig, noise};

/// An encrypted store with one file, unmounted. `flags` are for `init`.
fn encrypted(flags: &str) -> Rig {
    let mut rig = Rig::new();
    rig.init_encrypted(&Vec::from_iter(flags.split_whitespace()));
    rig.mount(&[]);
    rig.write("file", &noise(1, 300 * KIB));
    rig.unmount();
    rig
}

#[track_caller]
fn assert_holds_the_file(rig: &Rig, options: &str) {
    rig.mount(&["--no-create", "-o", options]);
    assert!(rig.read("file") == noise(1, 300 * KIB));
    rig.unmount();
}

/// Runs a command with the rig's password.
fn keyed(rig: &Rig, command: &str) -> Ran {
    rig.mendfs(&Vec::from_iter(command.split(' ')))
}

/// Runs a command with no password but what its own flags give.
fn bare(rig: &Rig, command: &str) -> Ran {
    rig.keyless(&Vec::from_iter(command.split(' ')))
}
