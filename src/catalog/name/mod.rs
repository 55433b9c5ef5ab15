//! File names as people type them: equal across Unicode forms and, if asked, across case.
//!
//! Names are bytes. Those that are not UTF-8 stand for themselves. Every name that an exact
//! pattern matches has that pattern's [`hash`], which is why filters miss none.

mod glob;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

use caseless::Caseless;
use unicode_normalization::{IsNormalized, UnicodeNormalization, is_nfc_quick};
use xxhash_rust::xxh3::xxh3_64;

use glob::Glob;

use crate::error::Error;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum PatternError {
    #[error("the name is empty; give a file name, or a glob such as '*.pdf'")]
    Empty,
    #[error("a name has no slash; give the last part of the path")]
    Slash,
    #[error("[:{0}:] is no class of characters; try alpha, digit, alnum, upper, lower, space, punct or xdigit")]
    UnknownClass(String),
}

impl From<PatternError> for Error {
    fn from(error: PatternError) -> Self {
        Self::Usage(error.to_string())
    }
}

/// An exact name, or a glob with `*`, `?` and `[...]`.
#[derive(Clone, Debug)]
pub struct Pattern {
    /// The pattern, folded. A glob matches its own text too, so that `notes [old].txt` finds that file.
    text: Vec<u8>,
    glob: Option<Glob>,
    ignore_case: bool,
}

impl Pattern {
    pub fn new(typed: &[u8], ignore_case: bool) -> Result<Self, PatternError> {
        if typed.is_empty() {
            return Err(PatternError::Empty);
        }
        if typed.contains(&b'/') {
            return Err(PatternError::Slash);
        }
        let glob = Glob::new(&fold(typed, false), ignore_case)?;
        let (text, glob) =
            if glob.has_wildcards() { (typed.to_vec(), Some(glob)) } else { (glob::unescape(typed), None) };
        Ok(Self { text: fold(&text, ignore_case).into_owned(), glob, ignore_case })
    }

    pub fn ignores_case(&self) -> bool {
        self.ignore_case
    }

    pub fn is_glob(&self) -> bool {
        self.glob.is_some()
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        let same = match (name.is_ascii(), self.ignore_case) {
            (true, true) => name.eq_ignore_ascii_case(&self.text),
            (true, false) => name == self.text,
            (false, _) => fold(name, self.ignore_case) == self.text,
        };
        same || self.glob.as_ref().is_some_and(|glob| glob.matches(&fold(name, false)))
    }

    /// What to look for in filters. A glob has no one hash.
    pub(super) fn hash(&self) -> Option<u64> {
        (!self.is_glob()).then(|| hash(&self.text))
    }
}

/// The last parts of a path, each a name or a glob. Only the last is looked for in filters and indexes.
#[derive(Clone, Debug)]
pub struct Tail {
    pub last: Pattern,
    pub typed_name: Vec<u8>,
    /// The innermost first.
    folders: Vec<Pattern>,
}

impl Tail {
    pub fn new(typed: &[u8], ignore_case: bool) -> Result<Self, PatternError> {
        let parts = typed.rsplit(|&byte| byte == b'/').filter(|part| !matches!(*part, b"" | b"."));
        let mut parts = parts.take_while(|part| *part != b"..");
        let typed_name = parts.next().unwrap_or(if typed.contains(&b'/') { b"" } else { typed }).to_vec();
        let folders = parts.map(|part| Pattern::new(part, ignore_case)).collect::<Result<_, _>>()?;
        Ok(Self { last: Pattern::new(&typed_name, ignore_case)?, typed_name, folders })
    }

    pub fn matches_folders_of(&self, path: &[u8]) -> bool {
        let mut folders = path.rsplit(|&byte| byte == b'/').skip(1).filter(|name| !name.is_empty());
        self.folders.iter().all(|pattern| folders.next().is_some_and(|name| pattern.matches(name)))
    }
}

/// A name's key in filters: the same for all its cases and forms.
pub(super) fn hash(name: &[u8]) -> u64 {
    xxh3_64(&fold(name, true))
}

/// The name in Unicode form C, and with its case folded if that is to be ignored.
fn fold(name: &[u8], ignore_case: bool) -> Cow<'_, [u8]> {
    if name.is_ascii() {
        let lower = ignore_case && name.iter().any(u8::is_ascii_uppercase);
        return if lower { Cow::Owned(name.to_ascii_lowercase()) } else { Cow::Borrowed(name) };
    }
    let composed = |text: &str| is_nfc_quick(text.chars()) == IsNormalized::Yes;
    if !ignore_case && str::from_utf8(name).is_ok_and(composed) {
        return Cow::Borrowed(name);
    }
    let mut folded = Vec::with_capacity(name.len());
    for chunk in name.utf8_chunks() {
        let text: String = if ignore_case {
            chunk.valid().nfd().default_case_fold().nfc().collect()
        } else {
            chunk.valid().nfc().collect()
        };
        folded.extend(text.as_bytes());
        folded.extend(chunk.invalid());
    }
    Cow::Owned(folded)
}
