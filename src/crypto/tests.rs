use super::*;

const SPOT: Spot = Spot { kind: Kind::Frame, file: 7, offset: 4096 };

fn keys(cipher: Cipher) -> Keys {
    Keys::from_master([1; 16], cipher, &[2; 32])
}

fn sealed(keys: &Keys) -> Vec<u8> {
    let mut boxed = [&b"some text"[..], &[0; TRAILER_BYTES]].concat();
    keys.seal(SPOT, b"clear", &mut boxed);
    boxed
}

#[test]
fn a_box_opens_only_unchanged_and_where_it_was_sealed() {
    for cipher in [Cipher::Aes256Gcm, Cipher::ChaCha20Poly1305] {
        let keys = keys(cipher);
        let boxed = sealed(&keys);
        let opens = |keys: &Keys, spot, clear: &[u8]| keys.open(spot, clear, &mut boxed.clone()).is_some();
        assert_eq!(keys.open(SPOT, b"clear", &mut boxed.clone()).unwrap(), b"some text");
        for spot in [Spot { kind: Kind::Record, ..SPOT }, Spot { file: 8, ..SPOT }, Spot { offset: 0, ..SPOT }] {
            assert!(!opens(&keys, spot, b"clear"));
        }
        assert!(!opens(&keys, SPOT, b"other"));
        assert!(!opens(&Keys::from_master([3; 16], cipher, &[2; 32]), SPOT, b"clear"));
        assert!(!opens(&Keys::from_master([1; 16], cipher, &[3; 32]), SPOT, b"clear"));
        for bit in 0..boxed.len() * 8 {
            let mut bad = boxed.clone();
            bad[bit / 8] ^= 1 << (bit % 8);
            assert!(keys.open(SPOT, b"clear", &mut bad).is_none());
        }
        assert_ne!(sealed(&keys)[..9], boxed[..9]);
    }
}

#[test]
fn padding_keeps_to_its_bounds_and_leaves_few_lengths() {
    assert_eq!([0, 1, 9, 1000, 65_537, 300_000].map(padded_len), [0, 1, 10, 1024, 67_584, 303_104]);
    let lengths = std::collections::BTreeSet::from_iter((128 << 10..256 << 10).map(padded_len));
    assert_eq!(lengths.len(), 33);
}

#[test]
fn the_newest_authentic_key_file_decides_which_passwords_open() {
    let [old, new] = [b"old", b"new"].map(|text| Password::new(text));
    let mut unlocked = Unlocked::new(keys(Cipher::Aes256Gcm), false);
    let id = unlocked.set_password(None, &old, 0);
    let before = unlocked.file.clone();
    unlocked.set_password(Some(id), &new, 0);
    let mut forged = before.clone();
    forged.generation = 99;
    let copies = [forged, before, unlocked.file.clone()];
    let open = |password| KeyFile::unlock(&copies, password).map(|(found, slot)| (found.file, slot));
    assert_eq!(open(&new), Ok((unlocked.file, id)));
    assert_eq!(open(&old), Err(Refusal::Retired));
    assert_eq!(open(&Password::new(b"other")), Err(Refusal::Wrong));
    assert!(KeyFile::unlock(&copies[..1], &old).is_err());
}

#[test]
fn a_recovery_key_opens_however_it_is_typed_until_it_is_replaced() {
    let mut unlocked = Unlocked::new(keys(Cipher::ChaCha20Poly1305), false);
    unlocked.set_recovery_key(0);
    let line = String::from_utf8(unlocked.recovery_key().unwrap().line().to_vec()).unwrap();
    let opens = |file: &KeyFile, text: &str| {
        KeyFile::unlock(std::slice::from_ref(file), &Password::new(text.as_bytes())).is_ok()
    };
    for typed in [line.clone(), line.to_uppercase(), line.replace('-', ""), line.replace('-', " ")] {
        assert!(opens(&unlocked.file, &typed), "{typed}");
    }
    assert!(!opens(&unlocked.file, &line[1..]));
    unlocked.set_recovery_key(0);
    assert!(!opens(&unlocked.file, &line));
}

#[test]
fn an_accent_is_the_same_however_it_is_spelt() {
    assert_eq!(Password::new("cafe\u{301}".as_bytes()).bytes(), "caf\u{e9}".as_bytes());
}

#[test]
fn a_full_key_file_fits_its_limit_and_no_flipped_bit_passes() {
    let mut unlocked = Unlocked::new(keys(Cipher::Aes256Gcm), false);
    unlocked.set_password(None, &Password::new(b"one"), i64::MAX);
    let bytes = unlocked.file.to_bytes();
    for bit in 0..bytes.len() * 8 {
        let mut bad = bytes.clone();
        bad[bit / 8] ^= 1 << (bit % 8);
        assert_eq!(KeyFile::from_bytes(&bad), None);
    }
    unlocked.change(|file| file.slots = vec![file.slots[0].clone(); MAX_SLOTS]);
    assert!(unlocked.file.to_bytes().len() < MAX_FILE_BYTES);
    assert_eq!(KeyFile::from_bytes(&unlocked.file.to_bytes()), Some(unlocked.file));
}
