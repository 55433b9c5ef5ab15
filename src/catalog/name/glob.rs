//! Globs as in `find -name`, matched in time that is at most pattern times name.
//!
//! `?` and `[...]` take one character, or one byte that is not UTF-8. The glob crates do one or
//! the other: they match bytes, so that `?` misses `é`, or refuse what is not UTF-8.

use caseless::Caseless;
use itertools::Itertools;

use super::PatternError;

/// A backslash before one of these makes it plain. Before anything else it is plain itself.
const SPECIAL: &[u8] = b"*?[]\\";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Unit {
    Char(char),
    Stray(u8),
}

impl Unit {
    fn all(bytes: &[u8]) -> Vec<Self> {
        let mut units = Vec::with_capacity(bytes.len());
        for chunk in bytes.utf8_chunks() {
            units.extend(chunk.valid().chars().map(Self::Char));
            units.extend(chunk.invalid().iter().copied().map(Self::Stray));
        }
        units
    }

    /// One character stays one, so `ß` does not become `ss` as it does in an exact name.
    #[inline]
    fn folded(self, ignore_case: bool) -> Self {
        match self {
            Self::Char(c) if ignore_case && c.is_ascii() => Self::Char(c.to_ascii_lowercase()),
            Self::Char(c) if ignore_case => {
                let folded = [c].into_iter().default_case_fold().exactly_one().ok();
                Self::Char(folded.or(c.to_lowercase().exactly_one().ok()).unwrap_or(c))
            }
            _ => self,
        }
    }
}

#[derive(Clone, Debug)]
enum Choice {
    Range(Unit, Unit),
    Class(fn(char) -> bool),
}

#[derive(Clone, Debug)]
enum Token {
    Plain(Unit),
    /// `?` is the negation of no choices.
    OneOf {
        negated: bool,
        choices: Vec<Choice>,
    },
}

impl Token {
    #[inline]
    fn accepts(&self, unit: Unit) -> bool {
        match self {
            Self::Plain(plain) => *plain == unit,
            Self::OneOf { negated, choices } => {
                *negated
                    != choices.iter().any(|choice| match *choice {
                        Choice::Range(first, last) => (first..=last).contains(&unit),
                        Choice::Class(holds) => matches!(unit, Unit::Char(c) if holds(c)),
                    })
            }
        }
    }
}

#[derive(Clone, Debug)]
pub struct Glob {
    /// What lies before, between and after the stars: one piece more than there are stars.
    pieces: Vec<Vec<Token>>,
    ignore_case: bool,
}

impl Glob {
    pub fn new(typed: &[u8], ignore_case: bool) -> Result<Self, PatternError> {
        let units: Vec<Unit> = Unit::all(typed).into_iter().map(|unit| unit.folded(ignore_case)).collect();
        let mut rest: &[Unit] = &units;
        let mut pieces = Vec::new();
        let mut tokens = Vec::new();
        while let Some((plain, after_plain)) = take_plain(rest) {
            let (token, after) = match rest[0] {
                Unit::Char('*') => {
                    pieces.push(std::mem::take(&mut tokens));
                    rest = after_plain;
                    continue;
                }
                Unit::Char('?') => (Token::OneOf { negated: true, choices: Vec::new() }, after_plain),
                Unit::Char('[') => take_set(after_plain, ignore_case)?.unwrap_or((Token::Plain(plain), after_plain)),
                _ => (Token::Plain(plain), after_plain),
            };
            tokens.push(token);
            rest = after;
        }
        pieces.push(tokens);
        Ok(Self { pieces, ignore_case })
    }

    pub fn has_wildcards(&self) -> bool {
        self.pieces.len() > 1 || self.pieces[0].iter().any(|token| !matches!(token, Token::Plain(_)))
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        if name.is_ascii() {
            self.run(name.len(), |at| Unit::Char(char::from(name[at])))
        } else {
            let units = Unit::all(name);
            self.run(units.len(), |at| units[at])
        }
    }

    /// The first piece must start the name and the last must end it. Each between takes the
    /// first place where it fits: a later one could gain nothing.
    fn run(&self, len: usize, unit: impl Fn(usize) -> Unit) -> bool {
        let fits = |piece: &[Token], start: usize| {
            piece.iter().zip(start..).all(|(token, at)| token.accepts(unit(at).folded(self.ignore_case)))
        };
        let [first, between @ .., last] = &self.pieces[..] else {
            return self.pieces[0].len() == len && fits(&self.pieces[0], 0);
        };
        if first.len() + last.len() > len || !fits(first, 0) || !fits(last, len - last.len()) {
            return false;
        }
        let end = len - last.len();
        between
            .iter()
            .try_fold(first.len(), |from, piece| {
                let start = (from..(end + 1).saturating_sub(piece.len())).find(|start| fits(piece, *start))?;
                Some(start + piece.len())
            })
            .is_some()
    }
}

/// The name that a pattern without wildcards stands for.
pub fn unescape(typed: &[u8]) -> Vec<u8> {
    let mut name = Vec::new();
    let mut rest: &[Unit] = &Unit::all(typed);
    while let Some((unit, after)) = take_plain(rest) {
        match unit {
            Unit::Char(c) => name.extend(c.encode_utf8(&mut [0; 4]).as_bytes()),
            Unit::Stray(byte) => name.push(byte),
        }
        rest = after;
    }
    name
}

fn take_plain(units: &[Unit]) -> Option<(Unit, &[Unit])> {
    match units {
        [Unit::Char('\\'), Unit::Char(c), rest @ ..] if c.is_ascii() && SPECIAL.contains(&(*c as u8)) => {
            Some((Unit::Char(*c), rest))
        }
        [unit, rest @ ..] => Some((*unit, rest)),
        [] => None,
    }
}

/// Reads what follows a `[`. If it is never closed, it is no set.
fn take_set(units: &[Unit], ignore_case: bool) -> Result<Option<(Token, &[Unit])>, PatternError> {
    let negated = matches!(units.first(), Some(Unit::Char('!' | '^')));
    let mut rest = &units[usize::from(negated)..];
    let mut choices = Vec::new();
    while let Some((first, after)) = take_plain(rest) {
        if rest[0] == Unit::Char(']') && !choices.is_empty() {
            return Ok(Some((Token::OneOf { negated, choices }, after)));
        }
        let (choice, after) = if let Some((name, after)) = take_class_name(rest) {
            (Choice::Class(class(name, ignore_case)?), after)
        } else if let [Unit::Char('-'), end @ ..] = after
            && end.first() != Some(&Unit::Char(']'))
            && let Some((last, after)) = take_plain(end)
        {
            (Choice::Range(first, last), after)
        } else {
            (Choice::Range(first, first), after)
        };
        choices.push(choice);
        rest = after;
    }
    Ok(None)
}

/// Reads `[:name:]`.
fn take_class_name(units: &[Unit]) -> Option<(String, &[Unit])> {
    let rest = units.strip_prefix(&[Unit::Char('['), Unit::Char(':')])?;
    let name: String = rest
        .iter()
        .map_while(|unit| match *unit {
            Unit::Char(c) if c.is_ascii_lowercase() => Some(c),
            _ => None,
        })
        .collect();
    let after = rest[name.len()..].strip_prefix(&[Unit::Char(':'), Unit::Char(']')])?;
    Some((name, after))
}

fn class(name: String, ignore_case: bool) -> Result<fn(char) -> bool, PatternError> {
    Ok(match name.as_str() {
        "upper" | "lower" if ignore_case => |c: char| c.is_lowercase() || c.is_uppercase(),
        "upper" => char::is_uppercase,
        "lower" => char::is_lowercase,
        "alpha" => char::is_alphabetic,
        "alnum" => char::is_alphanumeric,
        "space" => char::is_whitespace,
        "blank" => |c: char| matches!(c, ' ' | '\t'),
        "cntrl" => char::is_control,
        "print" => |c: char| !c.is_control(),
        "graph" => |c: char| !c.is_control() && !c.is_whitespace(),
        "digit" => |c: char| c.is_ascii_digit(),
        "xdigit" => |c: char| c.is_ascii_hexdigit(),
        "punct" => |c: char| c.is_ascii_punctuation(),
        _ => return Err(PatternError::UnknownClass(name)),
    })
}
