//! The one place where bytes are sealed and opened.
//!
//! Each box has a random salt, from which its key is derived. So a key is used once, and the nonce can be zero. A place
//! or a counter could not be a nonce, as crashes, rollbacks and copies of a store repeat those.

use ring::aead::{AES_256_GCM, Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, Tag, UnboundKey};
use serde::{Deserialize, Serialize};
use zeroize::zeroize_stack;

const SALT_BYTES: usize = 24;
const TAG_BYTES: usize = 16;
/// A box is its text, followed by this many bytes: the salt, and then the tag.
pub const TRAILER_BYTES: usize = SALT_BYTES + TAG_BYTES;

/// More than the key of one box and its schedule take of the stack.
const STACK_BYTES: usize = 8 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Cipher {
    #[serde(rename = "aes-256-gcm")]
    Aes256Gcm,
    #[serde(rename = "chacha20-poly1305")]
    ChaCha20Poly1305,
}

/// What a box holds. Its number is authenticated, so that no box passes for one of another kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Slot = 0,
    Frame = 1,
    Record = 2,
    IndexPage = 3,
    IndexLog = 4,
}

impl Cipher {
    /// AES is the faster only where the processor has instructions for it.
    pub fn fastest_here() -> Self {
        #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
        let has_aes = is_x86_feature_detected!("aes") && is_x86_feature_detected!("pclmulqdq");
        #[cfg(target_arch = "aarch64")]
        let has_aes = std::arch::is_aarch64_feature_detected!("aes");
        #[cfg(not(any(target_arch = "x86", target_arch = "x86_64", target_arch = "aarch64")))]
        let has_aes = false;
        if has_aes { Self::Aes256Gcm } else { Self::ChaCha20Poly1305 }
    }

    /// Encrypts the text of a box in place, and fills in its trailer. `context` is authenticated with it.
    ///
    /// # Panics
    /// If `boxed` has no room for a trailer.
    pub(super) fn seal(self, root: &[u8; 32], context: &[u8], boxed: &mut [u8]) {
        let (text, trailer) = boxed.split_last_chunk_mut::<TRAILER_BYTES>().expect("the caller leaves room");
        let (salt, tag) = trailer.split_at_mut(SALT_BYTES);
        super::fill_randomly(salt);
        let sealed =
            self.with_key(root, salt, |key, nonce| key.seal_in_place_separate_tag(nonce, Aad::from(context), text));
        zeroize_stack::<STACK_BYTES>();
        tag.copy_from_slice(sealed.expect("no box nears the cipher's limit of 64 GiB").as_ref());
    }

    /// Decrypts a box in place and returns its text, if it was sealed with this root and context.
    pub(super) fn open<'a>(self, root: &[u8; 32], context: &[u8], boxed: &'a mut [u8]) -> Option<&'a mut [u8]> {
        let (text, trailer) = boxed.split_last_chunk_mut::<TRAILER_BYTES>()?;
        let (salt, tag) = trailer.split_at(SALT_BYTES);
        let tag = Tag::try_from(tag).ok()?;
        let opened = self.with_key(root, salt, |key, nonce| {
            key.open_in_place_separate_tag(nonce, Aad::from(context), tag, text, 0..)
        });
        zeroize_stack::<STACK_BYTES>();
        opened.ok()
    }

    /// Not inlined, so that the key lies where the caller wipes the stack.
    #[inline(never)]
    fn with_key<T>(self, root: &[u8; 32], salt: &[u8], work: impl FnOnce(&LessSafeKey, Nonce) -> T) -> T {
        let algorithm = match self {
            Self::Aes256Gcm => &AES_256_GCM,
            Self::ChaCha20Poly1305 => &CHACHA20_POLY1305,
        };
        let key = UnboundKey::new(algorithm, blake3::keyed_hash(root, salt).as_bytes()).expect("both take 32 bytes");
        work(&LessSafeKey::new(key), Nonce::assume_unique_for_key([0; NONCE_LEN]))
    }
}
