//! The control socket's names and messages.
//!
//! The socket is abstract, so it needs no writable folder and vanishes with its daemon. Anyone can
//! reach or make such a socket, so each side checks which user the other is. Its name ends in random
//! digits, so that nobody can take it first.

use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};

use rustix::process::{Pid, PidfdFlags};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::reply::{Page, Reply};
use super::request::Request;
use crate::error::Error;
use crate::upkeep::Progress;

const MAX_CALL_BYTES: usize = 64 << 20;
/// The call of `encrypt` holds the master key. It fits in this, so its buffer never moves and leaves no copy.
const SECRET_LINE_BYTES: usize = 8 << 10;

/// What a daemon's socket is named after.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SocketName {
    /// The device and inode of the store's folder.
    pub store: (u64, u64),
    /// The device of the mount.
    pub mount: String,
    /// Starts with the time, so that it sorts daemons by age.
    pub nonce: String,
}

impl SocketName {
    pub fn address(&self) -> io::Result<SocketAddr> {
        SocketAddr::from_abstract_name(format!(
            "mendfs/{}/{}/{}/{}",
            self.store.0, self.store.1, self.mount, self.nonce
        ))
    }

    /// The names of all daemons' sockets. The newest comes first, as a new mount may get the device number of one that
    /// is still closing.
    pub fn all() -> io::Result<Vec<Self>> {
        let parse = |line: &str| -> Option<Self> {
            let [device, inode, mount, nonce] = line.split_once(" @mendfs/")?.1.split('/').collect::<Vec<_>>()[..]
            else {
                return None;
            };
            Some(Self {
                store: (device.parse().ok()?, inode.parse().ok()?),
                mount: mount.to_owned(),
                nonce: nonce.to_owned(),
            })
        };
        let table = std::fs::read("/proc/net/unix")?;
        let mut all = Vec::from_iter(String::from_utf8_lossy(&table).lines().filter_map(parse));
        all.sort_by(|first, second| second.nonce.cmp(&first.nonce));
        Ok(all)
    }
}

/// The credentials of the other end. This calls libc, as rustix cannot hold the pid 0, which stands for a process in
/// another pid namespace.
fn peer(stream: &UnixStream) -> io::Result<libc::ucred> {
    let mut peer = libc::ucred { pid: 0, uid: 0, gid: 0 };
    let mut len = size_of::<libc::ucred>() as libc::socklen_t;
    // SAFETY: the socket is open, and the pointers are to a `ucred` and its size.
    let failed = unsafe {
        libc::getsockopt(stream.as_raw_fd(), libc::SOL_SOCKET, libc::SO_PEERCRED, (&raw mut peer).cast(), &mut len)
    };
    if failed == 0 { Ok(peer) } else { Err(io::Error::last_os_error()) }
}

pub fn peer_uid(stream: &UnixStream) -> io::Result<u32> {
    Ok(peer(stream)?.uid)
}

/// A pidfd of the process at the other end. This fails for a process that our pid namespace does not show.
pub fn peer_process(stream: &UnixStream) -> io::Result<OwnedFd> {
    let pid = Pid::from_raw(peer(stream)?.pid).ok_or(io::ErrorKind::NotFound)?;
    Ok(rustix::process::pidfd_open(pid, PidfdFlags::empty())?)
}

/// One line of JSON from a command. The command can stop the work early by shutting down its side of the socket.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Call {
    Perform(Box<Request>),
    /// The daemon answers with one `Progress` at once, and in full when the store has been released. The command sends
    /// it a second time once it has unmounted.
    AwaitEnd,
    IsEnding,
    /// Sent after the kernel has changed the mount's flags, to make the store follow.
    Remount {
        is_writable: bool,
        degraded: bool,
    },
    /// Asks for the bytes of the store's path, which `fsname` keeps out of the mount table.
    WhichStore,
    /// Is answered at once, whatever the store is doing.
    Status,
}

/// Lines of JSON from the daemon: any number of `Progress`, `Warning` and `Paths`, and then one of the others.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Answer {
    Progress(Progress),
    Warning(String),
    /// Paths that belong to the lists of the reply, and are not in it.
    Paths(Page),
    Done(Reply),
    Failed(Failure),
    /// The daemon is going or remounting, and has not begun the work.
    Ending,
}

/// An error, with as much of its kind as decides an exit code.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Failure {
    NoStore(String),
    InUse(String),
    Usage(String),
    Other(String),
}

impl From<&Error> for Failure {
    fn from(error: &Error) -> Self {
        match error {
            Error::NoStore(message) => Self::NoStore(message.clone()),
            Error::InUse(message) => Self::InUse(message.clone()),
            Error::Usage(message) => Self::Usage(message.clone()),
            other => Self::Other(other.to_string()),
        }
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::NoStore(message) => Self::NoStore(message),
            Failure::InUse(message) => Self::InUse(message),
            Failure::Usage(message) => Self::Usage(message),
            Failure::Other(message) => Self::Failed(message),
        }
    }
}

pub fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    let mut line = Zeroizing::new(Vec::with_capacity(SECRET_LINE_BYTES));
    serde_json::to_writer(&mut *line, message)?;
    line.push(b'\n');
    stream.write_all(&line)
}

/// Reads a call, which is all that a command sends before it is answered. It is empty if the command has hung up.
pub fn receive_call(mut stream: &UnixStream) -> io::Result<Zeroizing<Vec<u8>>> {
    let mut line = Zeroizing::new(Vec::with_capacity(SECRET_LINE_BYTES));
    let mut piece = Zeroizing::new([0; 4096]);
    while !line.ends_with(b"\n") && line.len() < MAX_CALL_BYTES {
        match stream.read(&mut *piece) {
            Ok(0) => break,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            count => line.extend(&piece[..count?]),
        }
    }
    Ok(line)
}
