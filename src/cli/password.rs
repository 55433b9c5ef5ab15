//! Where a password comes from, and how its bytes are read.

use std::ffi::{CStr, OsStr, OsString};
use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use zeroize::{Zeroize, Zeroizing};

use super::output::quoted;
use crate::crypto::{self, Password};
use crate::error::{Error, Result};

const MAX_BYTES: usize = 64 << 10;
const UTF_8_MARK: &[u8] = b"\xef\xbb\xbf";
const UTF_16_MARKS: [&[u8]; 2] = [b"\xff\xfe", b"\xfe\xff"];

/// This folder exists where systemd runs the machine. Elsewhere no agent is likely to answer, so one gets only a moment.
const SYSTEMD_FOLDER: &str = "/run/systemd/system";

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "For an encrypted store")]
pub struct Flags {
    /// Read the password, or the recovery key, from this file [env: MENDFS_PASSWORD_FILE]
    #[arg(long, global = true, value_name = "FILE")]
    pub password_file: Option<PathBuf>,
    /// Take it from what this shell command prints [env: MENDFS_PASSWORD_COMMAND]
    #[arg(long, global = true, value_name = "CMD")]
    pub password_command: Option<OsString>,
}

/// Who is asked when no flag or variable gives a password.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Asking {
    #[default]
    TerminalOrAgent,
    /// For a command that also works with no password, and so must not wait for an agent.
    TerminalOrNobody,
    Nobody,
}

#[derive(Debug)]
pub enum Source {
    File(PathBuf),
    Command(OsString),
    Variable(Password),
}

impl Flags {
    pub fn source(self) -> Option<Source> {
        self.password_file.map(Source::File).or(self.password_command.map(Source::Command))
    }
}

impl Source {
    /// Takes MENDFS_PASSWORD out of the environment, so that neither a child nor `/proc` shows it. Must be called
    /// before any thread is started.
    pub fn from_variables() -> Option<Self> {
        const NAME: &CStr = c"MENDFS_PASSWORD";
        // SAFETY: the process has one thread. `getenv` gives null or a C string in the process's own, writable
        // memory, which is not used again after `unsetenv`.
        let password = unsafe {
            let value = libc::getenv(NAME.as_ptr());
            (!value.is_null()).then(|| {
                let bytes = std::slice::from_raw_parts_mut(value.cast::<u8>(), libc::strlen(value));
                let password = Password::new(without_line_ends(bytes));
                bytes.zeroize();
                libc::unsetenv(NAME.as_ptr());
                password
            })
        };
        let variable = |name: &str| std::env::var_os(name).filter(|value| !value.is_empty());
        (variable("MENDFS_PASSWORD_FILE").map(|path| Self::File(path.into())))
            .or(variable("MENDFS_PASSWORD_COMMAND").map(Self::Command))
            .or(password.filter(|password| !password.bytes().is_empty()).map(Self::Variable))
    }

    pub fn read(&self) -> Result<Password> {
        match self {
            Self::File(path) => from_file(path),
            Self::Command(line) => from_command(line),
            Self::Variable(password) => Ok(Password::new(password.bytes())),
        }
    }
}

fn without_line_ends(mut bytes: &[u8]) -> &[u8] {
    while let [rest @ .., b'\n' | b'\r'] = bytes {
        bytes = rest;
    }
    bytes
}

/// Reads one byte more than a password may have, into a buffer that never grows and so leaves no copy.
fn read_all(mut input: impl Read) -> io::Result<Zeroizing<Vec<u8>>> {
    crypto::forbid_core_dumps();
    let mut bytes = Zeroizing::new(vec![0; MAX_BYTES + 1]);
    let mut len = 0;
    loop {
        match input.read(&mut bytes[len..]) {
            Ok(0) => break,
            Ok(count) => len += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    bytes.truncate(len);
    Ok(bytes)
}

/// All of `bytes` but a byte order mark and the line ends that close it. `origin` is for messages.
fn parse(bytes: &[u8], origin: &str) -> Result<Password> {
    let text = without_line_ends(bytes.strip_prefix(UTF_8_MARK).unwrap_or(bytes));
    let fault = match text {
        _ if bytes.len() > MAX_BYTES => "is longer than 64 KiB; check that it is the right one",
        _ if UTF_16_MARKS.iter().any(|mark| text.starts_with(mark)) => "is in UTF-16; save it as UTF-8",
        [] => "is empty; put the password there",
        _ => return Ok(Password::new(text)),
    };
    Err(Error::Password(format!("{origin} {fault}")))
}

pub fn from_file(path: &Path) -> Result<Password> {
    let origin = format!("the password file {}", quoted(path));
    let bytes = File::open(path).and_then(read_all);
    parse(&bytes.map_err(|error| Error::Password(format!("cannot read {origin}: {error}")))?, &origin)
}

/// What a program prints, or else how it ended.
fn output_of(command: &mut Command) -> io::Result<Zeroizing<Vec<u8>>> {
    let mut child = command.stdout(Stdio::piped()).spawn()?;
    let bytes = child.stdout.take().map(read_all).transpose();
    let status = child.wait()?;
    let bytes = bytes?.unwrap_or_default();
    if status.success() || bytes.len() > MAX_BYTES { Ok(bytes) } else { Err(io::Error::other(status.to_string())) }
}

/// No message quotes the command, as the password may stand in it.
fn from_command(line: &OsStr) -> Result<Password> {
    let bytes = output_of(Command::new("/bin/sh").arg("-c").arg(line)).map_err(|error| {
        Error::Password(format!("the password command failed ({error}); run it by hand to see why"))
    })?;
    parse(&bytes, "the output of the password command")
}

impl Asking {
    /// `None` if nobody is there to ask, or the answer is empty.
    pub fn ask(self, question: &str) -> Result<Option<Password>> {
        crypto::forbid_core_dumps();
        let answer = match self {
            Self::TerminalOrAgent if io::stdin().is_terminal() => on_terminal(&format!("{question}: "))?,
            Self::TerminalOrNobody if io::stdin().is_terminal() => {
                on_terminal(&format!("{question} (Enter for none): "))?
            }
            Self::TerminalOrAgent => {
                let patience = if Path::new(SYSTEMD_FOLDER).exists() { "--timeout=90" } else { "--timeout=1" };
                let mut agent = Command::new("systemd-ask-password");
                agent.args([patience, "--", &format!("mendfs: {question}:")]).stderr(Stdio::null());
                output_of(&mut agent).unwrap_or_default()
            }
            Self::TerminalOrNobody | Self::Nobody => Zeroizing::default(),
        };
        Ok(Some(without_line_ends(&answer)).filter(|answer| !answer.is_empty()).map(Password::new))
    }
}

fn on_terminal(prompt: &str) -> Result<Zeroizing<Vec<u8>>> {
    // A process may have a terminal as its input and yet no controlling one, as under `setsid`.
    let terminal = if File::open("/dev/tty").is_ok() { "/dev/tty" } else { "/dev/stdin" };
    let config = rpassword::ConfigBuilder::new().input_file_path(terminal).output_file_path(terminal).build();
    rpassword::prompt_password_with_config(prompt, config)
        .map(|text| Zeroizing::new(text.into_bytes()))
        .map_err(|error| Error::Password(format!("cannot read a password from the terminal: {error}")))
}

/// Asks for a new password twice. `flag` is what a script gives instead.
pub fn ask_for_new(flag: &str) -> Result<Password> {
    let ask = |question: &str| {
        let missing = || Error::Password(format!("no new password was given; use {flag} FILE, or a terminal"));
        Asking::TerminalOrAgent.ask(question)?.ok_or_else(missing)
    };
    let password = ask("New password")?;
    if ask("The same again")?.bytes() != password.bytes() {
        return Err(Error::Password("the two passwords differ; nothing was changed".to_owned()));
    }
    Ok(password)
}
