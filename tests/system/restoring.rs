//! Finding an old version, and rolling back to it.

use std::fs::{self, File};
use std::io::Read;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Value, json};

use crate::rig::{KIB, MIB, Rig, noise};

const TREE: &str = "cd mnt; mkdir -p a/deep b empty; echo one >a/one; echo two >a/deep/two; echo same >b/same
    ln a/one b/twin; ln -s a/one link; mkfifo pipe; head -c 300K /dev/urandom >big; truncate -s 9M sparse
    setfattr -n user.note -v old a/one a; setfacl -m u:1234:r b/same; chmod 750 a; touch -d 2001-02-03 a/one a/deep .";

const UPHEAVAL: &str = "cd mnt; echo changed >a/one; rm b/twin; echo apart >b/twin; mv a/deep moved; mkdir -p new/er
    rm link pipe; mkdir link; echo in >link/in; rmdir empty; echo file >empty; setfattr -n user.note -v new a
    dd if=/dev/urandom of=big bs=1K seek=99 count=1 conv=notrunc status=none; ln big new/big
    chmod 700 a; setfacl -b b/same";

impl Rig {
    /// Asserts that two trees are alike, with their hard links, attributes and times.
    #[track_caller]
    pub fn assert_alike(&self, first: &str, second: &str) {
        let both_ways = "rsync -naHAXci --modify-window=-1 --delete $a/ $b/; rsync -naHAXci $b/ $a/";
        assert_eq!(self.sh(&format!("a={first} b={second}; {both_ways}")).stdout, "");
    }

    /// Returns the name of the snapshot that undoes it.
    #[track_caller]
    fn restore(&self, args: &[&str]) -> String {
        self.mendfs(&[&["snapshot", "restore", "store"], args].concat()).exits(0).stdout.trim().to_owned()
    }
}

fn with_history() -> Rig {
    let rig = Rig::mounted();
    rig.sh(TREE);
    rig.snapshot("old");
    rig.sh(UPHEAVAL);
    rig.sh("cp -a mnt present");
    rig
}

#[test]
fn a_restore_is_whole_at_once_whatever_the_kernel_had_cached_and_can_be_undone() {
    let rig = with_history();
    rig.sh("find mnt -ls; getfattr -Rhd mnt; test ! -e mnt/a/deep -a ! -e mnt/pipe");
    let mut held = File::open(rig.mnt.join("a/one")).unwrap();
    let undo = rig.restore(&["old"]);
    assert_eq!(rig.read("a/one"), b"one\n");
    rig.sh("cd mnt; test -p pipe -a -d a/deep -a ! -e new -a a/one -ef b/twin");
    assert_eq!(rig.sh("stat -c %h mnt/big; stat -c %a mnt/a").stdout, "1\n750\n");
    rig.assert_alike("mnt", "mnt/.snapshots/old");
    let mut text = String::new();
    held.read_to_string(&mut text).unwrap();
    assert_eq!(text, "changed\n");
    drop(held);
    rig.remount();
    rig.assert_alike("mnt", "mnt/.snapshots/old");
    rig.restore(&[&undo]);
    rig.assert_alike("mnt", "present");
    rig.mendfs(&["scrub", "mnt"]).exits(0);
}

#[test]
fn a_restore_of_paths_changes_no_other_and_a_dry_or_refused_one_nothing() {
    let rig = with_history();
    let plan = rig.mendfs(&["snapshot", "restore", "mnt", "old", "a", "new", "-n", "--json"]).exits(0).json();
    let wanted = [json!(["/a/deep", "/a/deep/two"]), json!(["/new", "/new/big", "/new/er"]), json!(["/a", "/a/one"])];
    assert_eq!(["added", "removed", "changed"].map(|key| plan[key].clone()), wanted);
    rig.mendfs(&["snapshot", "restore", "mnt", "old", "a", "typo"]).exits(1).says("nothing was restored");
    rig.mendfs(&["snapshot", "restore", "mnt", "never"]).exits(1).says("no snapshot");
    rig.mendfs(&["snapshot", "restore", "mnt/a", "old"]).exits(2);
    rig.assert_alike("mnt", "present");
    assert_eq!(rig.snapshot_names(), ["old"]);

    rig.unmount();
    rig.restore(&["latest", "a/", "/new"]);
    rig.mount(&[]);
    rig.assert_alike("mnt/a", "mnt/.snapshots/old/a");
    rig.assert_alike("mnt/b", "present/b");
    rig.sh("test ! -e mnt/new; cmp mnt/big present/big");
    rig.mendfs(&["snapshot", "restore", "mnt/.snapshots/old", rig.mnt.join("big").to_str().unwrap()]).exits(0);
    rig.sh("cmp mnt/big mnt/.snapshots/old/big");
}

#[test]
fn restores_of_latest_do_not_undo_each_other_or_pass_for_a_backup() {
    let rig = Rig::mounted();
    rig.sh("echo good | tee mnt/a mnt/b; $MENDFS snapshot create mnt --time 2020-01-01; echo bad | tee mnt/a mnt/b");
    for path in ["a", "b", "/"] {
        rig.restore(&["latest", path]);
    }
    assert_eq!(["a", "b", ".snapshots/latest/b"].map(|path| rig.read(path)), [b"good\n"; 3]);
    rig.mendfs(&["health", "mnt", "--max-age", "1d"]).exits(1).says("too old");
    rig.sh("$MENDFS snapshot delete mnt/.snapshots/auto-*; test ! -L mnt/.snapshots/latest");
}

#[test]
fn a_path_is_taken_as_the_shell_completes_it_unless_it_could_be_two() {
    let rig = Rig::mounted();
    rig.sh("cd mnt; mkdir work; touch both top work/both work/inner; $MENDFS snapshot create . s
        rm both top work/*; ln -s mnt ../alias");
    let plan = |cwd: &str, typed: &str| {
        let script = format!("root=$PWD/mnt; cd {cwd}; $MENDFS snapshot restore -n $root s {typed}");
        rig.run("bash", &["-c", &script])
    };
    let cases = [
        (".", "mnt/work/inner", "/work/inner"),
        (".", "$root/both", "/both"),
        (".", "$PWD/alias/work/inner", "/work/inner"),
        ("mnt", "./top", "/top"),
        ("mnt/.snapshots/s", "top", "/top"),
        ("mnt/work", "inner", "/work/inner"),
        ("mnt/work", "top", "/top"),
        ("mnt/work", "/both", "/both"),
    ];
    for (cwd, typed, meant) in cases {
        assert_eq!(plan(cwd, typed).exits(0).stdout, format!("+ {meant}\n"), "{typed} in {cwd}");
    }
    for typed in [".", "both"] {
        plan("mnt/work", typed).exits(2).says("could be");
    }
    plan("mnt/work; rmdir $root/work", ".").exits(2).says("the current folder is gone");
}

#[test]
fn restores_end_and_show_whole_files_while_programs_read_and_write() {
    let rig = Rig::mounted();
    let versions = [noise(1, 200 * KIB), noise(2, 300 * KIB)];
    rig.sh("mkdir mnt/folder");
    for (name, bytes) in ["0", "1"].into_iter().zip(&versions) {
        rig.write("folder/file", bytes);
        rig.snapshot(name);
    }
    let is_over = AtomicBool::new(false);
    let read = || assert!(versions.contains(&rig.read("folder/file")));
    let write = || drop(fs::write(rig.mnt.join("folder/new"), "x").and(fs::remove_file(rig.mnt.join("folder/new"))));
    std::thread::scope(|scope| {
        for work in [&read as &(dyn Fn() + Sync), &write] {
            scope.spawn(|| {
                while !is_over.load(Ordering::Relaxed) {
                    work();
                }
            });
        }
        let is_seen = |at: usize| {
            rig.mendfs(&["snapshot", "restore", "mnt", &at.to_string()]).code == 0
                && fs::read(rig.mnt.join("folder/file")).is_ok_and(|bytes| bytes == versions[at])
        };
        let all_were_seen = (0..20).all(|round| is_seen(round % 2));
        is_over.store(true, Ordering::Relaxed);
        assert!(all_were_seen);
    });
}

fn versions(rig: &Rig, path: &str) -> Vec<Value> {
    rig.mendfs(&["versions", "--json", path]).exits(0).json()["versions"].as_array().unwrap().clone()
}

#[test]
fn versions_are_told_apart_by_contents_and_each_path_opens_its_own() {
    let rig = Rig::mounted();
    let changes = ["mkdir d; echo aaa >d/f", "touch d/f", "echo bbb >d/f", "rm -r d", "mkdir d; echo aaa >d/f"];
    for (at, change) in changes.iter().enumerate() {
        rig.sh(&format!("cd mnt; {change}"));
        rig.snapshot(&format!("s{at}"));
    }
    rig.write("d/f", b"newest");
    let found = versions(&rig, "mnt/d/f");
    let told =
        |it: &Value| json!([fs::read_to_string(it["path"].as_str().unwrap()).unwrap(), it["size"], it["snapshots"]]);
    let wanted = [json!(["aaa\n", 4, ["s0", "s1", "s4"]]), json!(["bbb\n", 4, ["s2"]]), json!(["newest", 6, []])];
    assert_eq!(Vec::from_iter(found.iter().map(told)), wanted);
    assert_eq!(versions(&rig, "mnt/.snapshots/s2/d/f"), found);
    rig.mendfs(&["versions", "mnt/d"]).exits(2).says("folder");
    rig.sh("rm -r mnt/d");
    assert_eq!(versions(&rig, "mnt/d/f"), found[..2]);
    rig.mendfs(&["versions", "mnt/d/never"]).exits(1).says("neither a snapshot nor");
    rig.unmount();
    assert_eq!(versions(&rig, "store/d/f")[1]["path"], "/.snapshots/s2/d/f");
}

#[test]
fn versions_and_restore_read_no_data() {
    let rig = Rig::mounted();
    for seed in [1, 2] {
        rig.write("file", &noise(seed, 8 * MIB));
        rig.snapshot(&seed.to_string());
    }
    rig.remount();
    let bytes_read = || {
        let counts = fs::read_to_string(format!("/proc/{}/io", rig.daemon_id())).unwrap();
        counts.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap()
    };
    let before = bytes_read();
    assert_eq!(versions(&rig, "mnt/file").len(), 2);
    rig.restore(&["1"]);
    assert!(bytes_read() - before < MIB);
    assert!(rig.read("file") == noise(1, 8 * MIB));
    assert!(bytes_read() - before > 8 * MIB);
}

#[test]
fn latest_is_an_unlisted_link_to_the_newest_snapshot_unless_one_has_that_name() {
    let rig = Rig::mounted();
    let latest = || fs::read_link(rig.mnt.join(".snapshots/latest")).ok().map(|name| name.display().to_string());
    assert_eq!(latest(), None);
    for name in ["first", "second"] {
        rig.write("file", name.as_bytes());
        rig.snapshot(name);
        assert_eq!(rig.read(".snapshots/latest/file"), name.as_bytes());
    }
    rig.mendfs(&["snapshot", "create", "mnt", "imported", "--time", "2001-02-03"]).exits(0);
    assert_eq!(latest().unwrap(), "second");
    assert_eq!(rig.sh("ls -A mnt/.snapshots").stdout, "first\nimported\nsecond\n");
    rig.mendfs(&["snapshot", "delete", "mnt", "latest"]).exits(1).says("is \"second\"");
    rig.mendfs(&["snapshot", "delete", "mnt/.snapshots/latest"]).exits(1);
    rig.mendfs(&["snapshot", "delete", "mnt", "second"]).exits(0);
    assert_eq!(latest().unwrap(), "first");
    rig.snapshot("latest");
    assert!(rig.mnt.join(".snapshots/latest").symlink_metadata().unwrap().is_dir());
}
