//! Messages go to stderr, or to syslog once a daemon has gone to the background.

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};

use log::{Level, LevelFilter, Log, Metadata, Record};
use syslog::{BasicLogger, Facility, Formatter3164};

struct Logger {
    is_in_background: AtomicBool,
}

static LOGGER: Logger = Logger { is_in_background: AtomicBool::new(false) };

pub fn start() {
    if log::set_logger(&LOGGER).is_ok() {
        log::set_max_level(LevelFilter::Warn);
    }
}

/// Turns on messages about what goes well, which a daemon logs and a command does not.
pub fn become_daemon(is_in_background: bool) {
    log::set_max_level(LevelFilter::Info);
    LOGGER.is_in_background.store(is_in_background, Ordering::Relaxed);
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.level() == Level::Error || metadata.target().starts_with(env!("CARGO_CRATE_NAME"))
    }

    fn log(&self, record: &Record<'_>) {
        if !self.enabled(record.metadata()) {
            return;
        }
        // Messages hold file names, which must not steer a terminal or forge a line of the log.
        let message = record.args().to_string().chars().fold(String::new(), |mut message, c| {
            if c.is_control() {
                message.extend(c.escape_default())
            } else {
                message.push(c)
            }
            message
        });
        if record.level() <= Level::Warn {
            crate::daemon::echo(&message);
        }
        if !self.is_in_background.load(Ordering::Relaxed) {
            return drop(writeln!(std::io::stderr(), "mendfs: {message}"));
        }
        // Connected anew each time, as messages are few and syslog may start or restart after us.
        let format = Formatter3164 {
            facility: Facility::LOG_DAEMON,
            hostname: None,
            process: "mendfs".to_owned(),
            pid: std::process::id(),
        };
        if let Ok(connection) = syslog::unix(format) {
            let syslog = BasicLogger::new(connection);
            syslog.log(&Record::builder().level(record.level()).args(format_args!("{message}")).build());
            syslog.flush();
        }
    }

    fn flush(&self) {}
}
