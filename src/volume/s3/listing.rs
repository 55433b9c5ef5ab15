//! A listing, page by page, in the dialects that servers speak.
//!
//! A name that a listing lacks is taken for a lost file. So a listing ends only where the server
//! shows that it is whole, and is an error wherever it cannot be followed.

use std::collections::HashSet;

use percent_encoding::percent_decode_str;

use super::xml::Element;

/// What a server puts on a page unless it says otherwise.
const USUAL_PAGE_KEYS: usize = 1000;
const MAX_PAGES: usize = 20_000;

/// How to ask for a page.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Cursor {
    Start,
    Token(String),
    After(String),
    /// For a server that has only the first version of the call. The key is empty at the start.
    Marker(String),
}

impl Cursor {
    /// The query asks for no encoding of keys: names hold no control character, and servers disagree on `+`.
    pub(super) fn query<'a>(&'a self, prefix: &'a str) -> Vec<(&'a str, &'a str)> {
        let mut query = match self {
            Self::Start => vec![("list-type", "2")],
            Self::Token(token) => vec![("list-type", "2"), ("continuation-token", token)],
            Self::After(key) => vec![("list-type", "2"), ("start-after", key)],
            Self::Marker(key) if key.is_empty() => Vec::new(),
            Self::Marker(key) => vec![("marker", key.as_str())],
        };
        query.push(("prefix", prefix));
        query
    }
}

pub struct Page {
    /// Keys and sizes.
    pub objects: Vec<(String, u64)>,
    /// `None` if the server does not say.
    is_truncated: Option<bool>,
    is_full: bool,
    next: Option<Cursor>,
}

impl Page {
    /// `None` unless this is a whole page of a listing of `prefix`.
    pub fn parse(reply: &[u8], prefix: &str) -> Option<Self> {
        let root = Element::parse(reply)?;
        let is_listing = root.name == "ListBucketResult" || root.name.starts_with("ListObjects");
        // We send no delimiter, so a common prefix in the reply would stand for keys that are not shown.
        let hides_keys = root.all("CommonPrefixes").any(|folder| folder.value("Prefix").is_some());
        if !is_listing || hides_keys {
            return None;
        }
        let is_encoded = root.value("EncodingType").is_some_and(|kind| kind.eq_ignore_ascii_case("url"));
        let key = |text: &str| if is_encoded { decode(text, prefix) } else { text.to_owned() };
        let object = |entry: &Element| {
            let size = entry.value("Size").map_or(Ok(0), str::parse).ok()?;
            Some((key(&entry.all("Key").next()?.text), size))
        };
        let objects: Vec<(String, u64)> = root.all("Contents").map(object).collect::<Option<_>>()?;
        let last = objects.last().map(|(key, _)| key.clone());
        let next = match (root.value("NextContinuationToken"), root.value("NextMarker")) {
            (Some(token), _) => Some(Cursor::Token(token.to_owned())),
            (None, Some(marker)) => Some(Cursor::Marker(key(marker))),
            // Only the second version of the call counts its keys.
            (None, None) if root.value("KeyCount").is_some() => last.map(Cursor::After),
            (None, None) => last.map(Cursor::Marker),
        };
        let is_truncated = root.value("IsTruncated").map(|flag| flag.to_ascii_lowercase().parse()).transpose().ok()?;
        let room = root.value("MaxKeys").and_then(|count| count.parse().ok()).filter(|&count| count > 0);
        let is_full = objects.len() >= room.unwrap_or(usize::MAX).min(USUAL_PAGE_KEYS);
        Some(Self { objects, is_truncated, is_full, next })
    }
}

/// Some servers write a space as `+`, and others leave a `+` as it is. The prefix tells which.
fn decode(text: &str, prefix: &str) -> String {
    let unescape = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    Some(unescape(&text.replace('+', " "))).filter(|key| key.starts_with(prefix)).unwrap_or_else(|| unescape(text))
}

/// The cursors that a listing has been through.
#[derive(Default)]
pub(super) struct Paging(HashSet<Cursor>);

impl Paging {
    /// Where the listing goes on after `page`, or `None` if it is whole.
    pub(super) fn after(&mut self, page: &Page) -> Result<Option<Cursor>, &'static str> {
        let is_promised = page.is_truncated == Some(true) || matches!(page.next, Some(Cursor::Token(_)));
        match &page.next {
            _ if page.is_truncated == Some(false) => Ok(None),
            Some(next) if self.0.len() < MAX_PAGES && self.0.insert(next.clone()) => Ok(Some(next.clone())),
            _ if !is_promised && !page.is_full && self.0.len() < MAX_PAGES => Ok(None),
            Some(_) => Err("the server's listing does not end"),
            None => Err("the server's listing is cut short, and does not say where it goes on"),
        }
    }
}
