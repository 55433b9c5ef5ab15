//! Waiting for what the kernel signals on a descriptor.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

fn poll(file: impl AsFd, events: libc::c_short) -> io::Result<()> {
    let mut wanted = libc::pollfd { fd: file.as_fd().as_raw_fd(), events, revents: 0 };
    // SAFETY: the pointer is to one `pollfd`, whose descriptor is open while `file` lives.
    while unsafe { libc::poll(&mut wanted, 1, -1) } < 0 {
        let error = io::Error::last_os_error();
        if error.kind() != io::ErrorKind::Interrupted {
            return Err(error);
        }
    }
    Ok(())
}

/// Returns once the mount table has changed since it was opened, or since the last call.
pub fn await_change(table: impl AsFd) -> io::Result<()> {
    poll(table, libc::POLLPRI)
}

/// Returns once the process of a pidfd has ended, and so has closed all its files.
pub fn await_exit(process: impl AsFd) -> io::Result<()> {
    poll(process, libc::POLLIN)
}
