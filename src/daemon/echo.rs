//! Passes the warnings of a request on to its command, which would have printed them itself with no daemon.

use std::cell::RefCell;
use std::os::unix::net::UnixStream;

use super::wire::{self, Answer};

thread_local! {
    static COMMAND: RefCell<Option<UnixStream>> = const { RefCell::new(None) };
}

/// Runs `work`, and sends `command` what this thread warns of meanwhile.
pub(super) fn echoing<T>(command: &UnixStream, work: impl FnOnce() -> T) -> T {
    COMMAND.set(command.try_clone().ok());
    let outcome = work();
    COMMAND.set(None);
    outcome
}

/// Sends a warning to the command that this thread works for, if any. After one failed send the command gets no more,
/// so that it cannot hold the work up.
pub fn echo(warning: &str) {
    COMMAND.set(COMMAND.take().filter(|command| wire::send(command, &Answer::Warning(warning.to_owned())).is_ok()));
}
