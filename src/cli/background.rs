//! Going to the background. The command returns only once its child is ready, or has failed.

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};

use rustix::process::{Pid, WaitOptions};

use super::inheritance::Descriptors;
use crate::error::{Doing, Error, Result};

pub enum Forked {
    /// Holds the code to exit with. The child has said why, if it failed.
    Parent(u8),
    Child(Readiness),
}

pub struct Readiness(PipeWriter, Descriptors);

/// Must be called before any thread is started.
pub fn fork() -> Result<Forked> {
    let (mut from_child, to_parent) = io::pipe().doing("start", "the daemon")?;
    // SAFETY: the process has one thread, so the child holds no lock of a thread that it lacks.
    let child = unsafe { libc::fork() };
    if child < 0 {
        return Err(io::Error::last_os_error()).doing("start", "the daemon");
    }
    let Some(child) = Pid::from_raw(child) else { return Ok(Forked::Child(Readiness(to_parent, Descriptors::find()))) };
    drop(to_parent);
    if from_child.read_exact(&mut [0]).is_ok() {
        return Ok(Forked::Parent(0));
    }
    let ended = rustix::process::waitpid(Some(child), WaitOptions::empty()).doing("wait for", "the daemon")?;
    let code = ended.and_then(|(_, status)| status.exit_status());
    code.map(|code| Forked::Parent(code as u8))
        .ok_or_else(|| Error::Failed("the daemon was killed as it started; mount with -f to see why".to_owned()))
}

impl Readiness {
    /// Lets go of the terminal and the caller's files, and lets the parent return.
    pub fn announce(mut self) {
        // The mount works even if detaching fails, so errors are ignored.
        let _ = rustix::process::setsid();
        self.1.close();
        if let Ok(null) = File::options().read(true).write(true).open("/dev/null") {
            let _ = [
                rustix::stdio::dup2_stdin(&null),
                rustix::stdio::dup2_stdout(&null),
                rustix::stdio::dup2_stderr(&null),
            ];
        }
        drop(self.0.write_all(&[0]));
    }
}
