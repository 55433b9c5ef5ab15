//! A command's side of the control socket.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, ErrorKind};
use std::net::Shutdown;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use super::mounts::Mount;
use super::reply::{PageSink, Reply};
use super::wire::{self, Answer, Call, SocketName};
use super::{Request, Status, events};
use crate::error::{Doing, Error, Result};
use crate::pack::Access;
use crate::store::Options;
use crate::store::folder::Folder;
use crate::upkeep::{Progress, Watch};

const WATCH_EVERY: Duration = Duration::from_millis(200);

/// How long a daemon gets to wind up work that the user has stopped.
const STOP_PATIENCE: Duration = Duration::from_secs(30);

/// A connection, good for one call.
pub struct Client {
    stream: BufReader<UnixStream>,
    /// The device of the daemon's mount.
    pub mount: String,
    /// Set from a request until the daemon's first answer, which comes before it begins the work.
    awaits_beginning: bool,
}

impl Client {
    pub fn to_mount(mount: &Mount) -> Result<Option<Self>> {
        Self::connect(mount.owner, |name| name.mount == mount.device)
    }

    pub fn to_store(folder: &Folder) -> Result<Option<Self>> {
        let key = folder.key()?;
        Self::connect(folder.owner()?, |name| name.store == key)
    }

    fn connect(owner: u32, is_wanted: impl Fn(&SocketName) -> bool) -> Result<Option<Self>> {
        let trusted = [0, owner, rustix::process::geteuid().as_raw()];
        let connect = |name: SocketName| -> Option<Self> {
            let stream = UnixStream::connect_addr(&name.address().ok()?).ok()?;
            trusted.contains(&wire::peer_uid(&stream).ok()?).then(|| Self {
                stream: BufReader::new(stream),
                mount: name.mount,
                awaits_beginning: false,
            })
        };
        Ok(SocketName::all().doing("read", "/proc/net/unix")?.into_iter().filter(is_wanted).find_map(connect))
    }

    /// Has the daemon perform a request. `None` if it is ending, gone or remounting, and did not begin the work.
    pub fn perform(mut self, request: Request, pages: PageSink<'_>, watch: Watch<'_>) -> Result<Option<Reply>> {
        self.send(&Call::Perform(request.into()));
        self.awaits_beginning = true;
        self.follow(pages, watch)
    }

    /// Returns once the store has the access that the kernel has just given the mount.
    pub fn remount(mut self, options: Options) -> Result<()> {
        self.send(&Call::Remount { is_writable: options.access == Access::ReadWrite, degraded: options.degraded });
        self.finish().map(drop)
    }

    /// The mount with the path of its store, which the mount table may not show.
    pub fn locate(mount: Mount) -> Mount {
        let ask = |mut daemon: Self| {
            daemon.send(&Call::WhichStore);
            daemon.finish().ok()??.read()
        };
        match Self::to_mount(&mount).ok().flatten().and_then(ask) {
            Some(path) => Mount { store: OsString::from_vec(path).into(), ..mount },
            None => mount,
        }
    }

    /// `None` if the daemon is ending.
    pub fn status(mut self) -> Result<Option<Status>> {
        self.send(&Call::Status);
        self.awaits_beginning = true;
        Ok(self.finish()?.and_then(|status| status.read()))
    }

    /// Whether the daemon has lost its mount or been told to go.
    pub fn ask_if_ending(mut self) -> bool {
        self.send(&Call::IsEnding);
        matches!(self.await_answer(), Ok(Answer::Ending))
    }

    /// Runs `end`, which makes the daemon go, and returns once it has saved the store and exited.
    /// The result is the daemon's warnings.
    pub fn await_end(mut self, end: impl FnOnce() -> Result<()>) -> Result<Vec<String>> {
        let process = wire::peer_process(self.stream.get_ref());
        self.send(&Call::AwaitEnd);
        // The daemon reports its end only to commands that it has registered, so wait until it confirms that.
        if let Answer::Failed(failure) = self.await_answer()? {
            return Err(failure.into());
        }
        end()?;
        self.send(&Call::AwaitEnd);
        let answer = self.finish();
        // The daemon's open files keep the store's disk busy, so wait for its exit. `InUse` says that it will not
        // exit, as the mount has users in another namespace.
        if !matches!(answer, Err(Error::InUse(_))) {
            drop(io::copy(&mut self.stream, &mut io::sink()));
            drop(process.and_then(events::await_exit));
        }
        Ok(answer?.and_then(|warnings| warnings.read()).unwrap_or_default())
    }

    fn send(&self, call: &Call) {
        // A daemon that refuses us may hang up first; its answer is still there to be read.
        drop(wire::send(self.stream.get_ref(), call));
    }

    fn finish(&mut self) -> Result<Option<Reply>> {
        self.follow(&mut |_| Ok(()), &mut |_| Ok(()))
    }

    fn follow(&mut self, pages: PageSink<'_>, watch: Watch<'_>) -> Result<Option<Reply>> {
        let mut progress = Progress::default();
        let mut stopped = None;
        while stopped.is_none_or(|stopped: Instant| stopped.elapsed() < STOP_PATIENCE) {
            match self.receive()? {
                Some(Answer::Done(value)) => return Ok(Some(value)),
                Some(Answer::Failed(failure)) => return Err(failure.into()),
                Some(Answer::Ending) => return Ok(None),
                Some(Answer::Progress(newer)) => progress = newer,
                Some(Answer::Warning(warning)) => log::warn!("{warning}"),
                Some(Answer::Paths(page)) => {
                    pages(page)?;
                    // A stopped scrub still lists what is lost, and a daemon that sends pages is not stuck.
                    stopped = stopped.map(|_| Instant::now());
                }
                None => {}
            }
            if watch(progress).is_err() && stopped.is_none() {
                drop(self.stream.get_ref().shutdown(Shutdown::Write));
                stopped = Some(Instant::now());
            }
        }
        Err(Error::Stopped)
    }

    fn await_answer(&mut self) -> Result<Answer> {
        loop {
            if let Some(answer) = self.receive()? {
                return Ok(answer);
            }
        }
    }

    /// The daemon's next answer, or `None` if none has come within `WATCH_EVERY`.
    fn receive(&mut self) -> Result<Option<Answer>> {
        let gone =
            || Error::Failed("the daemon ended before it answered; see the system log, and try again".to_owned());
        self.stream.get_ref().set_read_timeout(Some(WATCH_EVERY)).doing("ask", "the daemon")?;
        if self
            .stream
            .fill_buf()
            .is_err_and(|error| matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted))
        {
            return Ok(None);
        }
        self.stream.get_ref().set_read_timeout(None).doing("ask", "the daemon")?;
        let mut line = String::new();
        let is_whole = self.stream.read_line(&mut line).is_ok() && line.ends_with('\n');
        let has_begun = !std::mem::take(&mut self.awaits_beginning);
        if !is_whole {
            return if has_begun { Err(gone()) } else { Ok(Some(Answer::Ending)) };
        }
        serde_json::from_str(&line).map(Some).map_err(|_| {
            Error::Failed(
                "the daemon is of another version of mendfs; unmount with `umount`, and mount again".to_owned(),
            )
        })
    }
}
