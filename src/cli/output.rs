//! Results on stdout: for people, with control characters escaped, or as one JSON object.

use std::io::{self, BufWriter, ErrorKind, IsTerminal, Write};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};

use serde::{Serialize, Serializer};
use serde_json::value::RawValue;

use crate::error::{Doing, Result};

static IS_QUIET: AtomicBool = AtomicBool::new(false);
static HAS_NO_READER: AtomicBool = AtomicBool::new(false);

pub fn set_quiet(is_quiet: bool) {
    IS_QUIET.store(is_quiet, Ordering::Relaxed);
}

pub fn is_quiet() -> bool {
    IS_QUIET.load(Ordering::Relaxed)
}

/// Says on stderr what has gone well, unless the command is to be quiet.
pub fn note(message: impl std::fmt::Display) {
    if !is_quiet() {
        log::warn!("{message}");
    }
}

#[derive(Clone, Copy, Debug, clap::Args)]
pub struct Format {
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
}

impl Format {
    pub fn print(self, object: &impl Serialize, text: impl FnOnce() -> String) -> Result<()> {
        self.print_lines(object, std::iter::once_with(text))
    }

    /// As [`Format::print`], for a text that only says what went well, and so is left out with `--quiet`.
    pub fn report(self, object: &impl Serialize, text: impl FnOnce() -> String) -> Result<()> {
        self.print_lines(object, std::iter::once_with(text).take(usize::from(!is_quiet())))
    }

    /// Writes either form as it is made, for results that may be long. Each line brings its own end.
    pub fn print_lines(self, object: &impl Serialize, lines: impl Iterator<Item = String>) -> Result<()> {
        if !self.json {
            return print_lines(lines);
        }
        print_with(|out| {
            serde_json::to_writer(&mut *out, object)?;
            out.write_all(b"\n")
        })
    }
}

pub fn print(bytes: &[u8]) -> Result<()> {
    print_with(|out| out.write_all(bytes))
}

/// Writes past every buffer, so that no copy stays behind. A closed pipe is an error here.
pub fn print_secret(bytes: &[u8]) -> io::Result<()> {
    std::fs::File::from(io::stdout().as_fd().try_clone_to_owned()?).write_all(bytes)
}

pub fn print_lines(mut lines: impl Iterator<Item = String>) -> Result<()> {
    print_with(|out| lines.try_for_each(|line| out.write_all(line.as_bytes())))
}

/// Writes to stdout. A closed pipe, as after `| head`, is no error.
fn print_with(write: impl FnOnce(&mut BufWriter<io::Stdout>) -> io::Result<()>) -> Result<()> {
    let mut out = BufWriter::new(io::stdout());
    match write(&mut out).and_then(|()| out.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => {
            HAS_NO_READER.store(true, Ordering::Relaxed);
            Ok(())
        }
        written => written.map_err(|error| io::Error::other(error.to_string())).doing("write", "the output"),
    }
}

/// Whether stdout has turned out to be a closed pipe.
pub fn has_no_reader() -> bool {
    HAS_NO_READER.load(Ordering::Relaxed)
}

pub fn warn(warnings: &[String]) {
    warnings.iter().for_each(|warning| log::warn!("{warning}"));
}

/// A name that is safe to show. Bytes that are not UTF-8 are written as `\xNN`.
pub fn escaped(name: &[u8]) -> String {
    let mut text = String::new();
    for part in name.utf8_chunks() {
        for c in part.valid().chars() {
            if c.is_control() || c == '\\' { text.extend(c.escape_default()) } else { text.push(c) }
        }
        text.extend(part.invalid().iter().map(|byte| format!("\\x{byte:02x}")));
    }
    text
}

/// A name in JSON. A byte that is not UTF-8 becomes the lone surrogate `\udcNN`, as in PEP 383.
#[derive(Clone, Copy, Debug)]
pub struct JsonName<'a>(pub &'a [u8]);

impl Serialize for JsonName<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> std::result::Result<S::Ok, S::Error> {
        let mut json = String::new();
        for part in self.0.utf8_chunks() {
            let quoted = serde_json::Value::from(part.valid()).to_string();
            json.push_str(&quoted[1..quoted.len() - 1]);
            json.extend(part.invalid().iter().map(|byte| format!("\\udc{byte:02x}")));
        }
        RawValue::from_string(format!("\"{json}\"")).map_err(serde::ser::Error::custom)?.serialize(out)
    }
}

pub fn json_names(names: &[Vec<u8>]) -> Vec<JsonName<'_>> {
    names.iter().map(|name| JsonName(name)).collect()
}

#[derive(Clone, Copy, Debug)]
pub enum Colour {
    Red = 31,
    Green = 32,
    Yellow = 33,
}

pub fn wants_colour() -> bool {
    std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && std::env::var_os("TERM").is_some_and(|term| term != "dumb")
}

pub fn paint(text: &str, colour: Colour) -> String {
    if wants_colour() && io::stdout().is_terminal() {
        format!("\x1b[{}m{text}\x1b[0m", colour as u8)
    } else {
        text.to_owned()
    }
}

/// A path as a word of a command to paste.
pub fn quoted(path: &std::path::Path) -> String {
    let text = escaped(path.as_os_str().as_encoded_bytes());
    if text.chars().all(|c| c.is_alphanumeric() || "/._-+".contains(c)) {
        text
    } else {
        format!("'{}'", text.replace('\'', "'\\''"))
    }
}
