//! Waiting for what the kernel signals on a descriptor.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

const FOREVER: libc::c_int = -1;

/// Returns the events that have come.
fn poll(file: impl AsFd, events: libc::c_short, milliseconds: libc::c_int) -> io::Result<libc::c_short> {
    let mut wanted = libc::pollfd { fd: file.as_fd().as_raw_fd(), events, revents: 0 };
    // SAFETY: the pointer is to one `pollfd`, whose descriptor is open while `file` lives.
    while unsafe { libc::poll(&mut wanted, 1, milliseconds) } < 0 {
        let error = io::Error::last_os_error();
        if error.kind() != io::ErrorKind::Interrupted {
            return Err(error);
        }
    }
    Ok(wanted.revents)
}

/// Returns once the mount table has changed since it was opened, or since the last call.
pub fn await_change(table: impl AsFd) -> io::Result<()> {
    poll(table, libc::POLLPRI, FOREVER).map(drop)
}

/// Returns once the process of a pidfd has ended, and so has closed all its files.
pub fn await_exit(process: impl AsFd) -> io::Result<()> {
    poll(process, libc::POLLIN, FOREVER).map(drop)
}

/// Whether the kernel has ended the connection of a FUSE device. It has when the last unmount returns.
pub fn is_disconnected(device: impl AsFd) -> bool {
    poll(device, 0, 0).is_ok_and(|events| events & libc::POLLERR != 0)
}
