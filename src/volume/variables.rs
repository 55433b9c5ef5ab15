//! The part of a process's surroundings that decides how volumes are reached.
//!
//! A command sends its own to the daemon, so that the work goes as it would with no daemon.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fmt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

const USUAL_UMASK: u32 = 0o022;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Variables {
    values: BTreeMap<String, String>,
    home: Option<OsString>,
    working_folder: OsString,
    pub umask: u32,
    /// False once they have been sent to another process.
    #[serde(skip)]
    pub(super) are_own: bool,
}

impl Variables {
    pub fn of_this_process() -> Self {
        let all = std::env::vars_os().filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
        let is_wanted = |name: &str| name.starts_with("AWS_") || name.to_ascii_lowercase().ends_with("_proxy");
        Self {
            values: all.filter(|(name, _)| is_wanted(name)).collect(),
            // `home_dir` falls back on the passwd entry if HOME is unset or empty, as it is at boot.
            home: std::env::home_dir().map(OsString::from),
            working_folder: std::env::current_dir().unwrap_or_default().into(),
            umask: umask().unwrap_or(USUAL_UMASK),
            are_own: true,
        }
    }

    #[cfg(test)]
    pub fn of(values: &[(&str, &str)]) -> Self {
        let values: BTreeMap<String, String> =
            values.iter().map(|&(name, value)| (name.into(), value.into())).collect();
        Self { home: values.get("HOME").map(OsString::from), values, ..Self::default() }
    }

    /// Drops the keys and all else that only S3 needs.
    pub fn clear(&mut self) {
        *self = Self { umask: self.umask, ..Self::default() };
    }

    /// The first of these that is set and not empty.
    pub(super) fn get(&self, names: &[&str]) -> Option<&str> {
        names.iter().filter_map(|name| self.values.get(*name)).map(|value| value.trim()).find(|value| !value.is_empty())
    }

    /// What a path in a setting means to that process. No shell has expanded it.
    pub(super) fn path(&self, text: &str) -> PathBuf {
        let in_home = ["~/", "$HOME/", "${HOME}/"].into_iter().find_map(|home| text.strip_prefix(home));
        match (in_home, &self.home) {
            (Some(rest), Some(home)) => Path::new(&self.working_folder).join(home).join(rest),
            _ => Path::new(&self.working_folder).join(text),
        }
    }
}

/// Prints no value, as the variables hold keys.
impl fmt::Debug for Variables {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Variables(..)")
    }
}

/// Reads the umask from /proc, as the system call cannot read it without changing it under the other threads.
fn umask() -> Option<u32> {
    let status = std::fs::read("/proc/self/status").ok()?;
    let status = String::from_utf8_lossy(&status);
    u32::from_str_radix(status.lines().find_map(|line| line.strip_prefix("Umask:"))?.trim(), 8).ok()
}
