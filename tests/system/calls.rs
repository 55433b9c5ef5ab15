//! System calls that the standard library lacks, and a machine of a test's own.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

use crate::rig::{Ran, Rig};

#[track_caller]
pub fn errno<T: std::fmt::Debug>(outcome: Result<T, impl Into<io::Error>>) -> i32 {
    outcome.map_err(Into::into).unwrap_err().raw_os_error().unwrap()
}

/// For reading and writing; it is created if it is missing.
#[track_caller]
pub fn open(path: impl AsRef<Path>) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

/// A shared writable mapping of a whole file.
pub struct Mapping(*mut [u8]);

impl Mapping {
    pub fn new(file: &File) -> Self {
        let (len, rights) = (file.metadata().unwrap().len() as usize, libc::PROT_READ | libc::PROT_WRITE);
        // SAFETY: the kernel picks an address that nothing else has.
        let start = unsafe { libc::mmap(std::ptr::null_mut(), len, rights, libc::MAP_SHARED, file.as_raw_fd(), 0) };
        assert_ne!(start, libc::MAP_FAILED);
        Self(std::ptr::slice_from_raw_parts_mut(start.cast(), len))
    }

    pub fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: the range is mapped as long as `self` lives, and no test changes a file while it holds the slice.
        unsafe { &mut *self.0 }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: it is our own mapping, and no slice of it is left.
        unsafe { libc::munmap(self.0.cast(), self.0.len()) };
    }
}

/// Other tests' mounts are let go of, as a copy of one would keep it from ending. `/dev` becomes one
/// whose FUSE device every user may open, and the binary goes where every user can run it.
const ISOLATION: &str = r#"
    { findmnt -rno TARGET | grep /mendfs-test- || true; } | tac | xargs -r umount -nclq 2>/dev/null || true
    mkdir dev bin
    mount -nt tmpfs -o mode=755 dev dev
    cp -a /dev/null /dev/zero /dev/urandom /dev/fuse dev
    ln -s /proc/self/fd dev/fd
    chmod 666 dev/fuse
    mount -n --move dev /dev
    install "$MENDFS" bin/mendfs
    PATH=$PWD/bin:$PATH
    as() { setpriv --reuid="$1" --regid="$1" --clear-groups "${@:2}"; }
    exits() { local code=0; "${@:2}" || code=$?; [ $code = "$1" ] || { echo "$code, not: $*" >&2; return 1; }; }
    trap 'echo "failed: $BASH_COMMAND" >&2' ERR
"#;

impl Rig {
    /// Runs a script that must succeed, as root, with mounts and processes that end with it. It can
    /// call `mendfs`, `as UID COMMAND` and `exits CODE COMMAND`.
    #[track_caller]
    pub fn isolated(&self, script: &str) -> Ran {
        let script = format!("{ISOLATION}\n{script}");
        self.run("unshare", &["--pid", "--kill-child", "--mount-proc", "bash", "-euo", "pipefail", "-c", &script])
            .exits(0)
    }
}
