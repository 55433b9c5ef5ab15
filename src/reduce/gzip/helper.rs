//! Runs `preflate-rs` in a child process. It has assertions that a file can trip, and no bound on its time.
//!
//! The child is this program under another name. It reads one job, writes the answer, and ends.

use std::io::{self, Read, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, Stdio};

use preflate_rs::{PreflateConfig, PreflateStreamProcessor, recreate_whole_deflate_stream};
use rustix::process::{DumpableBehavior, Resource, Rlimit};
use serde::{Deserialize, Serialize};

const NAME: &str = "mendfs-gzip";
const REFUSED: i32 = 3;

/// A piece's text is no longer, and neither is an answer.
pub const MAX_TEXT_BYTES: usize = 16 << 20;

/// Seconds of processor time. Taking apart includes the search that a rebuild repeats, so what was taken apart on one
/// machine is rebuilt on another that is far slower.
const ANALYSING_SECONDS: u64 = 10;
const REBUILDING_SECONDS: u64 = 300;

/// Mostly address space that the allocator reserves. A job touches some tens of megabytes.
const MAX_DATA_BYTES: u64 = 2 << 30;

#[derive(Serialize, Deserialize)]
pub enum Job<'a> {
    /// The answer has the corrections for each of these deflate streams.
    Analyse(#[serde(borrow)] Vec<&'a [u8]>),
    /// The answer has the stream for each text and its corrections.
    Rebuild(#[serde(borrow)] Vec<(&'a [u8], &'a [u8])>),
}

impl Job<'_> {
    /// `None` if the job cannot be done with these bytes. An error says nothing of them.
    pub fn run(&self) -> io::Result<Option<Vec<Vec<u8>>>> {
        let mut command = Command::new("/proc/self/exe");
        // In a group of its own, so that Ctrl-C is not taken for a verdict.
        command.arg0(NAME).env_clear().current_dir("/").process_group(0);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
        let job = postcard::to_stdvec(self).expect("a job always serialises");
        let sent = child.stdin.take().map_or(Ok(()), |mut input| input.write_all(&job));
        let output = child.wait_with_output()?;
        match (output.status.code(), output.status.signal()) {
            (Some(0), _) => {
                sent.and_then(|()| postcard::from_bytes(&output.stdout).map(Some).map_err(io::Error::other))
            }
            (Some(REFUSED), _) => Ok(None),
            // A rebuild that runs out of time or memory has worked before, and must not make its piece count as lost.
            (_, Some(libc::SIGXCPU | libc::SIGABRT)) if matches!(self, Self::Analyse(_)) => Ok(None),
            _ => Err(io::Error::other(format!("{NAME} ended with {}", output.status))),
        }
    }

    fn answer(self) -> Option<Vec<Vec<u8>>> {
        let analyse = |stream: &[u8]| {
            let config =
                PreflateConfig { plain_text_limit: MAX_TEXT_BYTES, verify_compression: false, ..Default::default() };
            let mut processor = PreflateStreamProcessor::new(&config);
            processor.decompress(stream).ok().filter(|_| processor.is_done()).map(|result| result.corrections)
        };
        let rebuild = |(text, corrections)| recreate_whole_deflate_stream(text, corrections).ok();
        let answer: Option<Vec<Vec<u8>>> = match self {
            Self::Analyse(streams) => streams.into_iter().map(analyse).collect(),
            Self::Rebuild(texts) => texts.into_iter().map(rebuild).collect(),
        };
        answer.filter(|answer| answer.iter().map(Vec::len).sum::<usize>() <= MAX_TEXT_BYTES)
    }
}

/// If this process is such a child, does its job and exits.
pub fn serve_if_asked() {
    if std::env::args_os().next().is_some_and(|name| name == NAME) {
        std::panic::set_hook(Box::new(|_| std::process::exit(REFUSED)));
        std::process::exit(serve().unwrap_or(1));
    }
}

fn serve() -> io::Result<i32> {
    // The text may come from an encrypted store, so no core is dumped.
    rustix::process::set_dumpable_behavior(DumpableBehavior::NotDumpable)?;
    // An ignored signal stays ignored across `exec`, and the limit on time needs this one.
    // SAFETY: the default action runs no code in this process.
    unsafe { libc::signal(libc::SIGXCPU, libc::SIG_DFL) };
    let mut input = Vec::new();
    io::stdin().read_to_end(&mut input)?;
    let job = postcard::from_bytes(&input).map_err(io::Error::other)?;
    let seconds = if matches!(job, Job::Analyse(_)) { ANALYSING_SECONDS } else { REBUILDING_SECONDS };
    for (resource, wanted) in [(Resource::Cpu, seconds), (Resource::Data, MAX_DATA_BYTES)] {
        let limit = rustix::process::getrlimit(resource);
        let current = Some(limit.maximum.unwrap_or(u64::MAX).min(wanted));
        rustix::process::setrlimit(resource, Rlimit { current, ..limit })?;
    }
    let Some(answer) = job.answer() else { return Ok(REFUSED) };
    let mut output = io::stdout();
    output.write_all(&postcard::to_stdvec(&answer).map_err(io::Error::other)?)?;
    output.flush().map(|()| 0)
}
