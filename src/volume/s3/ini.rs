//! The syntax of the AWS files, however they were typed or saved.

use std::collections::HashMap;

/// Keys are in lower case, and values are not empty. A key in the block under `s3 =` is `s3.KEY`.
pub type Section = HashMap<String, String>;

/// The sections by their headers, which are spelt as in `profile my name`.
pub fn parse(file: &[u8]) -> HashMap<String, Section> {
    let mut sections: HashMap<String, Section> = HashMap::new();
    let mut header = None;
    // A key with no value, and its indentation. The lines that are indented further are its block.
    let mut block = None;
    for line in decode(file).split(['\n', '\r']) {
        let indent = line.len() - line.trim_start().len();
        let line = without_comment(line);
        if let Some(inside) = line.strip_prefix('[') {
            let name = spelling(inside.split(']').next().unwrap_or(inside));
            sections.entry(name.clone()).or_default();
            header = Some(name);
            block = None;
        } else if let Some(section) = header.as_ref().and_then(|name| sections.get_mut(name))
            && let Some((key, value)) = line.split_once(['=', ':'])
        {
            let key = key.trim().to_ascii_lowercase();
            block = block.filter(|&(_, outer)| indent > outer);
            match (&block, unquoted(value)) {
                (None, "") => block = Some((key, indent)),
                (Some(_), "") => {}
                (None, value) => drop(section.insert(key, value.to_owned())),
                (Some((outer, _)), value) => drop(section.insert(format!("{outer}.{key}"), value.to_owned())),
            }
        }
    }
    // Python's parser, which the AWS tools use, gives the settings of this section to all the others.
    if let Some(common) = sections.get("DEFAULT").cloned() {
        sections.entry("default".to_owned()).or_default();
        for section in sections.values_mut() {
            *section = common.clone().into_iter().chain(section.drain()).collect();
        }
    }
    sections
}

fn spelling(header: &str) -> String {
    match header.trim().split_once(char::is_whitespace) {
        Some(("profile", name)) if unquoted(name) == "default" => "default".to_owned(),
        Some((kind @ ("profile" | "services"), name)) => format!("{kind} {}", unquoted(name)),
        _ => unquoted(header).to_owned(),
    }
}

/// Windows editors and PowerShell write byte order marks, and UTF-16.
fn decode(file: &[u8]) -> String {
    let wide = |rest: &[u8], unit: fn([u8; 2]) -> u16| -> String {
        String::from_utf16_lossy(&rest.as_chunks().0.iter().copied().map(unit).collect::<Vec<u16>>())
    };
    match file {
        [0xFF, 0xFE, rest @ ..] => wide(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => wide(rest, u16::from_be_bytes),
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => String::from_utf8_lossy(rest).into_owned(),
    }
}

/// A comment starts a line or follows white space; a secret may hold `#` or `;`.
fn without_comment(line: &str) -> &str {
    let starts = |&at: &usize| at == 0 || line[..at].ends_with(char::is_whitespace);
    let comment = line.match_indices(['#', ';']).map(|(at, _)| at).find(starts);
    line[..comment.unwrap_or(line.len())].trim()
}

fn unquoted(text: &str) -> &str {
    let text = text.trim();
    ['"', '\''].into_iter().find_map(|quote| text.strip_prefix(quote)?.strip_suffix(quote)).unwrap_or(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: &str = "[other]\naws_access_key_id = O\naws_secret_access_key = P\naws_session_token = T==\n\n\
        [default]\naws_access_key_id = K\naws_secret_access_key = s/+#=\n";

    #[test]
    fn the_file_reads_the_same_however_it_was_typed_or_saved() {
        let utf16 = format!("\u{feff}{FILE}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        let typed = [
            FILE.replace('\n', "\r\n"),
            FILE.replace('\n', "\r"),
            FILE.replace('\n', " # a note\n; region = x\n\t"),
            FILE.replace(" = ", ":"),
            FILE.replace("= K", "= \"K\""),
            FILE.replace("aws_access", "AWS_Access"),
            FILE.replace("[default]", "[ default ]\nregion ="),
            format!("\u{feff}{}", FILE.split_once("\n\n").unwrap().1.trim_end()),
        ];
        for file in typed.map(String::into_bytes).into_iter().chain([utf16]) {
            let profile = &parse(&file)["default"];
            assert_eq!(profile.len(), 2);
            assert_eq!(profile["aws_access_key_id"], "K");
            assert_eq!(profile["aws_secret_access_key"], "s/+#=");
        }
    }

    #[test]
    fn a_block_ends_where_the_indentation_does() {
        let sections = parse(b"[ profile  'a b' ]\ns3 =\n  x = 1\n\n# note\n  y = 2\nz = 3\n");
        let expected = [("s3.x", "1"), ("s3.y", "2"), ("z", "3")].map(|(key, value)| (key.into(), value.into()));
        assert_eq!(sections["profile a b"], Section::from(expected));
    }
}
