//! A server's XML, as the text of its elements. Namespaces do not count, as servers differ in them.

use quick_xml::Reader;
use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::Event;

/// S3 nests no deeper than 6.
const MAX_DEPTH: usize = 16;
/// A page of a listing has about 10,000 elements.
const MAX_ELEMENTS: usize = 1 << 19;

#[derive(Debug, Default)]
pub(super) struct Element {
    pub name: String,
    pub text: String,
    children: Vec<Element>,
}

impl Element {
    /// The root of a document, if all of that is there.
    pub(super) fn parse(document: &[u8]) -> Option<Self> {
        let text = String::from_utf8_lossy(document);
        let mut reader = Reader::from_str(text.trim_start_matches('\u{feff}').trim_start());
        reader.config_mut().expand_empty_elements = true;
        let mut open = Vec::new();
        let mut count = 0;
        while open.len() <= MAX_DEPTH && count <= MAX_ELEMENTS {
            match (reader.read_event().ok()?, open.last_mut()) {
                (Event::Start(tag), _) => {
                    count += 1;
                    open.push(Self { name: tag.local_name().as_ref().to_owned(), ..Self::default() });
                }
                (Event::End(_), _) => match (open.pop()?, open.last_mut()) {
                    (child, Some(parent)) => parent.children.push(child),
                    (root, None) => return Some(root),
                },
                (Event::Text(text), Some(element)) => element.text.push_str(&text),
                (Event::CData(text), Some(element)) => element.text.push_str(&text),
                (Event::GeneralRef(name), Some(element)) => match name.resolve_char_ref().ok()? {
                    Some(character) => element.text.push(character),
                    None => element.text.push_str(resolve_xml_entity(&name)?),
                },
                (Event::Eof, _) => break,
                _ => {}
            }
        }
        None
    }

    pub(super) fn all(&self, name: &'static str) -> impl Iterator<Item = &Self> {
        self.children.iter().filter(move |child| child.name == name)
    }

    /// The text of a child without the white space around it, unless that is empty.
    pub(super) fn value(&self, name: &'static str) -> Option<&str> {
        Some(self.all(name).next()?.text.trim()).filter(|text| !text.is_empty())
    }
}
