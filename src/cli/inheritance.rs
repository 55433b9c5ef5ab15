//! What a process gets from its caller, and must not keep or suffer from (see daemon(7)).

use std::os::fd::{BorrowedFd, RawFd};

use rustix::fs::Mode;
use rustix::io::FdFlags;
use rustix::process::{Resource, Rlimit};

/// Resets the inherited signal handling, umask and limit on open files. Must be called before any thread is started.
pub fn reset() {
    // SAFETY: no handler is installed, and the set is made empty before it is used.
    unsafe {
        // With SIGXFSZ ignored, a write past `ulimit -f` fails instead of killing us.
        libc::signal(libc::SIGXFSZ, libc::SIG_IGN);
        // While SIGCHLD is ignored, no child's exit code can be had.
        libc::signal(libc::SIGCHLD, libc::SIG_DFL);
        let mut none = std::mem::MaybeUninit::uninit();
        libc::sigemptyset(none.as_mut_ptr());
        libc::sigprocmask(libc::SIG_SETMASK, none.as_ptr(), std::ptr::null_mut());
    }
    // A umask that covers the owner's bits would keep us from opening the files that we make.
    let umask = rustix::process::umask(Mode::empty());
    rustix::process::umask(umask - Mode::RWXU);
    let files = rustix::process::getrlimit(Resource::Nofile);
    // A failure to raise the limit is ignored: the inherited one is enough for all but the largest stores.
    let _ = rustix::process::setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
}

/// The caller's open files beyond the standard three, such as a lock or a pipe that it waits on.
pub struct Descriptors(Vec<RawFd>);

impl Descriptors {
    /// Finds them, and keeps them from the programs that we run. All of our own close on exec already.
    pub fn find() -> Self {
        let names = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
        let is_inherited = |&number: &RawFd| {
            // SAFETY: the descriptor has just been listed, and the process has no other thread to close it.
            let file = unsafe { BorrowedFd::borrow_raw(number) };
            rustix::io::fcntl_getfd(file) == Ok(FdFlags::empty())
                && rustix::io::fcntl_setfd(file, FdFlags::CLOEXEC).is_ok()
        };
        let numbers = names.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        Self(numbers.filter(|&number| number > libc::STDERR_FILENO).filter(is_inherited).collect())
    }

    pub fn close(self) {
        for number in self.0 {
            // SAFETY: nothing in this process owns a descriptor that it inherited.
            unsafe { rustix::io::close(number) };
        }
    }
}
