use std::ffi::CString;

use super::*;
use crate::testing::seeded::Rng;

/// Whether the pattern matches as it is, and with case ignored.
fn matches(pattern: impl AsRef<[u8]>, name: impl AsRef<[u8]>) -> [bool; 2] {
    [false, true].map(|ignore_case| {
        let pattern = Pattern::new(pattern.as_ref(), ignore_case).unwrap();
        let found = pattern.matches(name.as_ref());
        if found && let Some(probe) = pattern.hash() {
            assert_eq!(probe, hash(name.as_ref()), "a filter would miss this name");
        }
        found
    })
}

const ALWAYS: [bool; 2] = [true, true];
const IGNORING_CASE: [bool; 2] = [false, true];
const NEVER: [bool; 2] = [false, false];

#[test]
fn forms_are_always_equal_and_cases_when_asked() {
    assert_eq!(matches("Caf\u{e9}", "Cafe\u{301}"), ALWAYS);
    assert_eq!(matches("\u{1112}\u{1161}\u{11ab}", "\u{d55c}"), ALWAYS);
    assert_eq!(matches("K", "\u{212a}"), ALWAYS);
    assert_eq!(matches("README", "readme"), IGNORING_CASE);
    assert_eq!(matches("CAFE\u{301}", "caf\u{e9}"), IGNORING_CASE);
    assert_eq!(matches("Straße", "STRASSE"), IGNORING_CASE);
    assert_eq!(matches("ΟΔΟΣ", "οδος"), IGNORING_CASE);
    assert_eq!(matches("cafe", "caf\u{e9}"), NEVER);
}

#[test]
fn bytes_that_are_not_utf8_stand_for_themselves() {
    assert_eq!(matches(b"a\xFFb", b"a\xFFb"), ALWAYS);
    assert_eq!(matches(b"A\xFF\xC3\xA9", b"a\xFFe\xCC\x81"), IGNORING_CASE);
    assert_eq!(matches(b"a\xFFb", b"a\xFEb"), NEVER);
    assert_eq!(matches("a?b", b"a\xFFb"), ALWAYS);
    assert_eq!(matches(b"*\xA9", "\u{e9}"), NEVER);
}

#[test]
fn wildcards_take_characters_not_bytes() {
    assert_eq!(matches("caf?", "cafe\u{301}"), ALWAYS);
    assert_eq!(matches("[e\u{301}x]*", "\u{e9}t\u{e9}"), ALWAYS);
    assert_eq!(matches("STRA?E", "straße"), IGNORING_CASE);
    assert_eq!(matches("[А-Я]*.PDF", "отчёт.pdf"), IGNORING_CASE);
    assert_eq!(matches("[[:upper:]][[:digit:]]", "é1"), IGNORING_CASE);
    assert_eq!(matches("??", "\u{e9}"), NEVER);
}

#[test]
fn names_with_special_characters_can_be_found() {
    assert_eq!(matches("notes [old].txt", "notes [old].txt"), ALWAYS);
    for (typed, name) in [(r"a\*b", "a*b"), (r"\[x\]", "[x]"), ("a[b", "a[b"), (r"a\x2db", r"a\x2db")] {
        assert!(!Pattern::new(typed.as_bytes(), false).unwrap().is_glob());
        assert_eq!(matches(typed, name), ALWAYS);
    }
}

#[test]
fn what_can_match_no_name_is_refused() {
    let refusal = |typed: &str| Pattern::new(typed.as_bytes(), false).unwrap_err();
    assert_eq!(refusal(""), PatternError::Empty);
    assert_eq!(refusal("docs/a.txt"), PatternError::Slash);
    assert_eq!(refusal("[[:vowel:]]"), PatternError::UnknownClass("vowel".to_owned()));
}

#[test]
fn many_stars_do_not_make_matching_explode() {
    assert_eq!(matches("*a".repeat(100) + "b", "a".repeat(255)), NEVER);
}

#[test]
fn ascii_globs_agree_with_the_c_library() {
    let parts = ["a", "B", "-", "*", "*", "?", "[ab]", "[!a]", "[a-c]", "[]a]", "[a-]", r"\*", "[[:punct:]]"];
    let mut rng = Rng::new(1);
    let mut found = 0;
    for _ in 0..20_000 {
        let typed: String = (0..=rng.below(4)).map(|_| parts[rng.below(parts.len())]).collect();
        let name: Vec<u8> = (0..=rng.below(4)).map(|_| b"aAbBc-]*"[rng.below(8)]).collect();
        let [c_typed, c_name] = [typed.as_bytes(), &name].map(|text| CString::new(text).unwrap());
        // SAFETY: both strings end in NUL and outlive the call.
        let expected = [0, libc::FNM_CASEFOLD]
            .map(|flags| unsafe { libc::fnmatch(c_typed.as_ptr(), c_name.as_ptr(), flags) == 0 });
        assert_eq!(matches(&typed, &name), expected, "{typed} on {c_name:?}");
        found += usize::from(expected[0]);
    }
    assert!(found > 1_000);
}

#[test]
fn the_key_of_a_name_never_changes() {
    assert_eq!(hash(b"E\xCC\x81\xC3\x9F\xFFA"), xxh3_64(b"\xC3\xA9ss\xFFa"));
}
