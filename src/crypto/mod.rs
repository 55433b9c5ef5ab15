//! Keys, and sealing with them. Every primitive is a library's; `docs/encryption.md` argues the construction.

mod aead;
mod key_file;
mod keys;
mod password;
mod secret;

pub use aead::{Cipher, Kind, TRAILER_BYTES};
pub use key_file::{KeyFile, MAX_FILE_BYTES, MAX_SLOTS, Refusal, SlotId, Unlocked};
pub use keys::{Keys, Spot};
pub use password::Password;
pub use secret::forbid_core_dumps;

use ring::rand::{SecureRandom, SystemRandom};

/// Each call asks the kernel, so that neither a forked process nor a restored machine repeats a value.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    fill_randomly(&mut bytes);
    bytes
}

fn fill_randomly(bytes: &mut [u8]) {
    SystemRandom::new().fill(bytes).expect("Linux always has random bytes");
}

/// Rounds a length up so that it tells little: by at most 3% from 64 KiB on, and 12% below. This is Padmé, from
/// Nikitin et al., "Reducing Metadata Leakage from Encrypted Files and Communication with PURBs".
pub fn padded_len(len: usize) -> usize {
    let exponent = len.max(2).ilog2();
    len.next_multiple_of(1 << exponent.saturating_sub(exponent.ilog2() + 1))
}

#[cfg(test)]
mod tests;
