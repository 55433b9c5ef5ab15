//! Volumes that take calls and never answer, as a dead NFS server does: folders behind a stopped bindfs.

use std::fs;
use std::io::Write;
use std::process::{Child, Command, Stdio};

use super::with;
use crate::rig::{KIB, MIB, Rig, noise, wait_until};

/// More than the daemon has FUSE threads.
const READERS: u64 = 24;

/// A process that is killed when the test ends, however it ends.
struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        drop(self.0.kill());
    }
}

fn start(rig: &Rig, words: &[&str]) -> Process {
    Process(Command::new(words[0]).args(&words[1..]).current_dir(&rig.dir).stdout(Stdio::null()).spawn().unwrap())
}

/// A store with files that only its volumes have, and the process that serves those.
fn behind_bindfs() -> (Rig, Process) {
    let rig = Rig::new();
    rig.sh("mkdir back share");
    let server = start(&rig, &["bindfs", "-f", "--multithreaded", "back", "share"]);
    wait_until("bindfs has mounted", || rig.run("mountpoint", &["-q", "share"]).code == 0);
    let volumes = [0, 1, 2].map(|at| format!("{}/share/v{at}", rig.dir.display()));
    with(&rig, "init store --tolerate 1", &volumes).exits(0);
    rig.mount(&[]);
    (0..READERS).for_each(|at| rig.write(format!("old{at}"), &noise(at, 512 * KIB)));
    rig.remount();
    (rig, server)
}

fn signal(rig: &Rig, name: &str, process: &Process) {
    rig.sh(&format!("kill -{name} {}", process.0.id()));
}

fn is_waiting_for_a_read(reader: &Process) -> bool {
    let about = |name: &str| fs::read_to_string(format!("/proc/{}/{name}", reader.0.id())).unwrap_or_default();
    about("stat").contains(") D ") || about("wchan").contains("request_wait_answer") || about("wchan").contains("folio")
}

#[test]
fn with_every_volume_hung_new_data_is_made_durable_and_health_is_critical() {
    let (rig, server) = behind_bindfs();
    signal(&rig, "STOP", &server);
    let mut near = noise(0, 512 * KIB);
    near.iter_mut().step_by(8 * KIB).for_each(|byte| *byte ^= 1);
    let files = [("new", noise(99, MIB)), ("near", near), ("copy", noise(1, 512 * KIB))];
    for (name, bytes) in &files {
        let mut file = fs::File::create(rig.mnt.join(name)).unwrap();
        file.write_all(bytes).and_then(|()| file.sync_all()).unwrap();
    }
    rig.sh("ls -l mnt; $MENDFS stats mnt");
    wait_until("health is critical", || rig.mendfs(&["health", "mnt"]).code == 2);

    rig.signal("KILL");
    signal(&rig, "CONT", &server);
    rig.wait_for_daemon();
    rig.sh("fusermount3 -uz mnt");
    rig.mount(&[]);
    files.iter().for_each(|(name, bytes)| assert!(rig.read(name) == *bytes, "{name}"));
    rig.mendfs(&["health", "mnt"]).exits(0);
}

#[test]
fn readers_of_hung_volumes_hold_up_no_other_call_and_can_be_killed() {
    let (rig, server) = behind_bindfs();
    signal(&rig, "STOP", &server);
    let mut readers = Vec::from_iter((0..READERS).map(|at| start(&rig, &["cat", &format!("mnt/old{at}")])));
    wait_until("all readers wait", || readers.iter().all(is_waiting_for_a_read));
    rig.sh("mkdir mnt/new; ls -l mnt mnt/new; echo text >mnt/new/file; sync mnt/new/file; cat mnt/new/file");
    assert!(readers.iter_mut().all(|reader| reader.0.try_wait().unwrap().is_none()), "they were to wait still");

    let mut patient = readers.pop().unwrap();
    readers.iter().for_each(|reader| signal(&rig, "TERM", reader));
    wait_until("the readers have ended", || readers.iter_mut().all(|reader| reader.0.try_wait().unwrap().is_some()));
    assert!(patient.0.try_wait().unwrap().is_none(), "its read was not given up, so the others' were not either");

    signal(&rig, "CONT", &server);
    assert!(patient.0.wait().unwrap().success());
    (0..READERS).for_each(|at| assert!(rig.read(format!("old{at}")) == noise(at, 512 * KIB)));
}
