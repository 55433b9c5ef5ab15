//! A store and a mount point in a scratch folder, which are cleared away whatever happens.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::seeded::Rng;

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
pub const PASSWORD: &str = "correct horse battery staple";

/// After this a rig's daemon is killed, which fails every call that hangs on its mount.
fn test_patience() -> Duration {
    Duration::from_secs(if std::env::var_os("TRIALS").is_some() { 6000 } else { 300 })
}

pub fn binary() -> PathBuf {
    std::env::var_os("MENDFS").map_or(env!("CARGO_BIN_EXE_mendfs").into(), PathBuf::from)
}

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    Rng::new(seed).bytes(len)
}

/// How often a test repeats its trial: `usual`, unless `TRIALS` asks for the long form.
pub fn trials(usual: u64) -> u64 {
    std::env::var("TRIALS").map_or(usual, |count| count.parse().unwrap())
}

/// Every file under a folder, in order.
pub fn files_in(folder: impl AsRef<Path>) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path());
    let mut files = Vec::from_iter(entries.flat_map(|path| if path.is_dir() { files_in(path) } else { vec![path] }));
    files.sort();
    files
}

/// What a command did.
#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, code, "{self:#?}");
        self
    }

    #[track_caller]
    pub fn says(self, words: &str) -> Self {
        assert!(self.stderr.contains(words) || self.stdout.contains(words), "no {words:?} in {self:#?}");
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:#?}"))
    }
}

/// Commands run in `dir`, where the store is `store` and the mount point is `mnt`.
pub struct Rig {
    pub dir: PathBuf,
    pub store: PathBuf,
    pub mnt: PathBuf,
    /// Added to the environment of everything that it runs.
    pub env: Vec<(&'static str, String)>,
    daemon: Arc<Mutex<Option<Child>>>,
    _watchdog: mpsc::Sender<()>,
    _scratch: tempfile::TempDir,
}

impl Rig {
    pub fn new() -> Self {
        let scratch = tempfile::Builder::new().prefix("mendfs-test-").tempdir().unwrap();
        let dir = scratch.path().canonicalize().unwrap();
        fs::set_permissions(&dir, fs::Permissions::from_mode(0o755)).unwrap();
        let daemon: Arc<Mutex<Option<Child>>> = Arc::default();
        let (watchdog, ended) = mpsc::channel();
        let watched = Arc::clone(&daemon);
        std::thread::spawn(move || {
            if ended.recv_timeout(test_patience()) == Err(RecvTimeoutError::Timeout) {
                watched.lock().unwrap().iter_mut().for_each(|daemon| drop(daemon.kill()));
            }
        });
        Self {
            store: dir.join("store"),
            mnt: dir.join("mnt"),
            dir,
            env: Vec::new(),
            daemon,
            _watchdog: watchdog,
            _scratch: scratch,
        }
    }

    pub fn mounted() -> Self {
        let rig = Self::new();
        rig.mount(&[]);
        rig
    }

    /// Makes an encrypted store, whose password every later command gets. Its recovery key is in the file `recovery`.
    #[track_caller]
    pub fn init_encrypted(&mut self, args: &[&str]) {
        self.give_password();
        let made = self.mendfs(&[&["init", "store", "--encrypt"], args].concat()).exits(0);
        fs::write(self.dir.join("recovery"), made.stdout).unwrap();
    }

    /// Gives every later command the password in the file `password`.
    pub fn give_password(&mut self) {
        fs::write(self.dir.join("password"), PASSWORD).unwrap();
        self.env.push(("MENDFS_PASSWORD_FILE", self.dir.join("password").display().to_string()));
    }

    /// Runs a command with no password.
    pub fn keyless(&self, args: &[&str]) -> Ran {
        self.run("env", &[&["-u", "MENDFS_PASSWORD_FILE", binary().to_str().unwrap()], args].concat())
    }

    /// Runs a program under a timeout, with the binary in `$MENDFS`.
    pub fn run(&self, program: impl AsRef<OsStr>, args: &[&str]) -> Ran {
        let mut command = Command::new("timeout");
        command.args(["-k", "5", "240"]).arg(program).args(args).current_dir(&self.dir).env("MENDFS", binary());
        command.env("XDG_CACHE_HOME", self.dir.join("cache"));
        let Output { status, stdout, stderr } = command.envs(self.env.clone()).stdin(Stdio::null()).output().unwrap();
        let text = |bytes: Vec<u8>| String::from_utf8_lossy(&bytes).into_owned();
        Ran { code: status.code().unwrap_or(-1), stdout: text(stdout), stderr: text(stderr) }
    }

    pub fn mendfs(&self, args: &[&str]) -> Ran {
        self.run(binary(), args)
    }

    /// Runs a script that must succeed.
    #[track_caller]
    pub fn sh(&self, script: &str) -> Ran {
        self.run("bash", &["-euo", "pipefail", "-c", script]).exits(0)
    }

    /// Mounts with a daemon that is our child, so that it can be signalled and its log read.
    #[track_caller]
    pub fn mount(&self, args: &[&str]) {
        let log = fs::File::create(self.dir.join("log")).unwrap();
        let mut command = Command::new(binary());
        command.args(["mount", "-f", "store", "mnt"]).args(args).current_dir(&self.dir).envs(self.env.clone());
        let old = self.daemon.lock().unwrap().replace(command.stdin(Stdio::null()).stderr(log).spawn().unwrap());
        wait_until("the mount is ready", || self.log().contains("mendfs: mounted ") || self.has_exited());
        assert!(!self.has_exited(), "cannot mount (these tests need FUSE): {}", self.log());
        old.into_iter().for_each(|mut old| drop(old.wait()));
    }

    #[track_caller]
    pub fn unmount(&self) {
        self.mendfs(&["unmount", "mnt"]).exits(0);
        assert_eq!(self.wait_for_daemon(), Some(0), "{}", self.log());
    }

    /// Empties every cache, which could hide a fault.
    #[track_caller]
    pub fn remount(&self) {
        self.unmount();
        self.mount(&[]);
    }

    /// Sends the daemon a signal, such as `KILL`.
    pub fn signal(&self, name: &str) {
        self.sh(&format!("kill -{name} {}", self.daemon_id()));
    }

    pub fn daemon_id(&self) -> u32 {
        self.daemon.lock().unwrap().as_ref().unwrap().id()
    }

    /// Its exit code, or `None` if a signal ended it.
    pub fn wait_for_daemon(&self) -> Option<i32> {
        wait_until("the daemon has ended", || self.has_exited());
        self.daemon.lock().unwrap().take().unwrap().wait().unwrap().code()
    }

    fn has_exited(&self) -> bool {
        self.daemon.lock().unwrap().as_mut().unwrap().try_wait().unwrap().is_some()
    }

    /// What the last daemon has logged.
    pub fn log(&self) -> String {
        fs::read_to_string(self.dir.join("log")).unwrap()
    }

    #[track_caller]
    pub fn write(&self, name: impl AsRef<Path>, bytes: &[u8]) {
        fs::write(self.mnt.join(name), bytes).unwrap();
    }

    #[track_caller]
    pub fn read(&self, name: impl AsRef<Path>) -> Vec<u8> {
        fs::read(self.mnt.join(name)).unwrap()
    }

    #[track_caller]
    pub fn stats(&self) -> Value {
        self.mendfs(&["stats", "--json", "store"]).exits(0).json()
    }

    /// What `du` counts for a path under `dir`.
    pub fn du(&self, path: &str) -> u64 {
        self.run("du", &["-sB1", path]).stdout.split('\t').next().unwrap().parse().unwrap()
    }

    /// The store's pack files, the oldest first.
    pub fn packs(&self) -> Vec<PathBuf> {
        let all = fs::read_dir(self.store.join("packs")).into_iter().flatten().map(|entry| entry.unwrap().path());
        let mut packs: Vec<_> = all.filter(|path| path.extension().is_some_and(|suffix| suffix == "pack")).collect();
        packs.sort();
        packs
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        if let Some(mut daemon) = self.daemon.lock().unwrap().take() {
            drop(daemon.kill().and_then(|()| daemon.wait()));
        }
        // Another test may have a mount whose path is not UTF-8.
        let table = String::from_utf8_lossy(&fs::read("/proc/self/mounts").unwrap()).into_owned();
        for point in table.lines().rev().filter_map(|line| line.split(' ').nth(1)) {
            if Path::new(point).starts_with(&self.dir) && self.run("umount", &["-l", point]).code != 0 {
                self.run("fusermount3", &["-uz", point]);
            }
        }
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) {
    let started = Instant::now();
    while !is_so() {
        assert!(started.elapsed() < Duration::from_secs(120), "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}
