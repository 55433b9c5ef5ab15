//! Snapshots: what they hold, that nothing changes them, and how they come and go.

use std::fs::{self, File, Permissions};
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, chown, symlink};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rustix::fs::{CWD, FileType, Mode, OFlags, XattrFlags};
use serde_json::{Value, json};

use crate::rig::{KIB, MIB, Rig, noise, wait_until};

impl Rig {
    #[track_caller]
    pub fn snapshot(&self, name: &str) {
        assert_eq!(self.mendfs(&["snapshot", "create", "store", "--", name]).exits(0).stdout, format!("{name}\n"));
    }

    /// The oldest first.
    #[track_caller]
    pub fn snapshot_names(&self) -> Vec<String> {
        let listed = self.mendfs(&["snapshot", "list", "--json", "store"]).exits(0).json();
        listed["snapshots"].as_array().unwrap().iter().map(|one| one["name"].as_str().unwrap().to_owned()).collect()
    }
}

fn listing(folder: &Path) -> Vec<String> {
    let mut names: Vec<_> =
        fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

/// Everything that `stat` and a read tell of a tree.
fn portrait(rig: &Rig, folder: &str) -> String {
    let stat = "stat -c '%N %F %a %u %g %h %s %y %z'";
    rig.sh(&format!("cd {folder}; find . -exec {stat} {{}} + | sort; find . -type f -exec cksum {{}} + | sort")).stdout
}

fn plant(rig: &Rig) {
    rig.sh("cd mnt; mkdir -p folder/empty; echo text >folder/file; ln folder/file twin; ln -s nowhere link
            mkfifo pipe; chmod 750 folder; truncate -s 1M sparse; touch -d 2001-02-03 sparse");
    rig.write("big", &noise(1, 600 * KIB));
}

#[test]
fn a_snapshot_stays_as_it_was_through_changes_reclaiming_and_a_rebuilt_index() {
    let rig = Rig::mounted();
    let mut portraits = Vec::new();
    let changes = [
        "true",
        "echo more >>twin; dd if=/dev/urandom of=big bs=1k seek=99 count=9 conv=notrunc; chmod 600 sparse",
        "mv folder moved; truncate -s 100k big; rm link; ln -s elsewhere link",
        "rm -r ./*; echo new >twin",
    ];
    plant(&rig);
    for (at, change) in changes.iter().enumerate() {
        rig.sh(&format!("cd mnt; {change}"));
        rig.snapshot(&format!("s{at}"));
        portraits.push((format!("mnt/.snapshots/s{at}"), portrait(&rig, "mnt")));
    }
    let check = |portraits: &[(String, String)]| {
        portraits.iter().for_each(|(folder, expected)| assert_eq!(&portrait(&rig, folder), expected, "{folder}"))
    };
    check(&portraits);
    rig.mendfs(&["snapshot", "delete", "mnt", "s1"]).exits(0);
    portraits.remove(1);
    rig.mendfs(&["reclaim", "mnt"]).exits(0);
    rig.remount();
    check(&portraits);

    let listed = rig.mendfs(&["snapshot", "list", "store"]).exits(0).stdout;
    rig.unmount();
    fs::remove_file(rig.store.join("index.db")).unwrap();
    rig.mount(&[]);
    check(&portraits);
    assert_eq!(rig.mendfs(&["snapshot", "list", "store"]).exits(0).stdout, listed);
    rig.mendfs(&["scrub", "mnt"]).exits(0);
}

#[test]
fn a_snapshot_has_what_was_written_to_open_and_to_mapped_files() {
    let rig = Rig::mounted();
    let mut open = File::create(rig.mnt.join("open")).unwrap();
    open.write_all(b"not closed").unwrap();
    let (len, mapped) = (256 * KIB, File::create_new(rig.mnt.join("mapped")).unwrap());
    mapped.set_len(len as u64).unwrap();
    // SAFETY: the mapping is new, `len` bytes long, and nothing else changes the file while it lasts.
    let pages = unsafe {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let start = libc::mmap(std::ptr::null_mut(), len, access, libc::MAP_SHARED, mapped.as_raw_fd(), 0);
        assert_ne!(start, libc::MAP_FAILED);
        std::slice::from_raw_parts_mut(start.cast::<u8>(), len)
    };
    drop(mapped);
    for seed in [1, 2] {
        pages.copy_from_slice(&noise(seed, len));
        rig.snapshot(&seed.to_string());
    }
    pages.fill(3);
    assert_eq!(rig.mendfs(&["snapshot", "diff", "mnt", "2"]).exits(0).stdout, "M /mapped\n");
    // SAFETY: it is the mapping made above, and is not used again.
    unsafe { libc::munmap(pages.as_mut_ptr().cast(), len) };
    drop(open);
    rig.remount();
    assert_eq!(rig.read(".snapshots/1/open"), b"not closed");
    assert!(rig.read(".snapshots/1/mapped") == noise(1, len) && rig.read(".snapshots/2/mapped") == noise(2, len));
}

#[test]
fn a_snapshot_is_one_instant_of_a_tree_that_is_being_written() {
    let rig = Rig::mounted();
    let files = ["first", "second"].map(|name| File::create(rig.mnt.join(name)).unwrap());
    let is_done = AtomicBool::new(false);
    let write = |count: u64| files.iter().for_each(|file| file.write_all_at(&count.to_le_bytes(), 0).unwrap());
    write(0);
    let codes: Vec<i32> = std::thread::scope(|scope| {
        scope.spawn(|| (1..).take_while(|_| !is_done.load(Ordering::Relaxed)).for_each(write));
        let codes = (0..8).map(|at| rig.mendfs(&["snapshot", "create", "mnt", &at.to_string()]).code).collect();
        is_done.store(true, Ordering::Relaxed);
        codes
    });
    assert_eq!(codes, [0; 8]);
    let count = |at, name| u64::from_le_bytes(rig.read(format!(".snapshots/{at}/{name}")).try_into().unwrap());
    (0..8).for_each(|at| assert!(count(at, "first") - count(at, "second") <= 1));
    assert!(count(7, "first") > count(0, "first"));
}

/// The test's user owns the tree, so with root it is root that is refused.
#[test]
fn every_kind_of_change_to_a_snapshot_is_refused_with_erofs() {
    let rig = Rig::mounted();
    plant(&rig);
    rustix::fs::setxattr(rig.mnt.join("big"), "user.old", b"1", XattrFlags::empty()).unwrap();
    rig.snapshot("s");
    let before = portrait(&rig, "mnt/.snapshots/s");
    let (all, live) = (rig.mnt.join(".snapshots"), rig.mnt.join("big"));
    let (top, file, new) = (all.join("s"), all.join("s/big"), all.join("s/new"));
    let open = |path: &Path, flags| Ok(rustix::fs::open(path, flags, Mode::RUSR).map(drop)?);
    let truncate = std::ffi::CString::new(file.to_str().unwrap()).unwrap();
    let attempts: Vec<(&str, io::Result<()>)> = vec![
        ("write", open(&file, OFlags::WRONLY)),
        ("update", open(&file, OFlags::RDWR)),
        ("open and truncate", open(&file, OFlags::RDONLY | OFlags::TRUNC)),
        (
            "truncate",
            // SAFETY: the path is a C string that outlives the call.
            (unsafe { libc::truncate(truncate.as_ptr(), 1) } == 0).then_some(()).ok_or_else(io::Error::last_os_error),
        ),
        ("create", open(&new, OFlags::CREATE | OFlags::WRONLY)),
        ("mkdir", fs::create_dir(&new)),
        ("mknod", rustix::fs::mknodat(CWD, &new, FileType::Fifo, Mode::RUSR, 0).map_err(Into::into)),
        ("symlink", symlink("big", &new)),
        ("link", fs::hard_link(&file, &new)),
        ("link in", fs::hard_link(&live, &new)),
        ("unlink", fs::remove_file(&file)),
        ("rmdir", fs::remove_dir(top.join("folder/empty"))),
        ("rename", fs::rename(&file, &new)),
        ("rename in", fs::rename(&live, &new)),
        ("rename out", fs::rename(&file, rig.mnt.join("out"))),
        ("chmod", fs::set_permissions(&file, Permissions::from_mode(0o600))),
        ("chown", chown(&file, Some(file.metadata().unwrap().uid()), None)),
        ("times", File::open(&file).unwrap().set_modified(std::time::UNIX_EPOCH)),
        ("setxattr", rustix::fs::setxattr(&file, "user.new", b"1", XattrFlags::empty()).map_err(Into::into)),
        ("removexattr", rustix::fs::removexattr(&file, "user.old").map_err(Into::into)),
        ("make a snapshot", fs::create_dir(all.join("new"))),
        ("remove a snapshot", fs::remove_dir(&top)),
        ("rename a snapshot", fs::rename(&top, all.join("new"))),
        ("chmod their folder", fs::set_permissions(&all, Permissions::from_mode(0o700))),
        ("remove their folder", fs::remove_dir(&all)),
        ("rename their folder", fs::rename(&all, rig.mnt.join("new"))),
        ("replace their folder", fs::rename(rig.mnt.join("folder/empty"), &all)),
    ];
    for (what, outcome) in attempts {
        assert_eq!(outcome.map_err(|error| error.raw_os_error()), Err(Some(libc::EROFS)), "{what}");
    }
    assert_eq!(fs::hard_link(&file, rig.mnt.join("out")).unwrap_err().raw_os_error(), Some(libc::EXDEV));
    assert_eq!(portrait(&rig, "mnt/.snapshots/s"), before);
    rig.remount();
    assert_eq!(portrait(&rig, "mnt/.snapshots/s"), before);
}

#[test]
#[ignore = "needs root"]
fn a_snapshot_keeps_other_users_out_where_the_tree_did() {
    let rig = Rig::new();
    rig.mount(&["-o", "allow_other"]);
    rig.sh("cd mnt; echo open >open; echo secret >secret; chmod 644 open; chmod 600 secret");
    rig.snapshot("s");
    rig.sh("chmod 644 mnt/secret");
    let cat = |path| rig.run("setpriv", &["--reuid=65534", "--regid=65534", "--clear-groups", "cat", path]);
    cat("mnt/secret").exits(0);
    cat("mnt/.snapshots/s/open").exits(0);
    cat("mnt/.snapshots/s/secret").exits(1).says("Permission denied");
}

#[test]
fn programs_that_walk_the_mount_pass_the_snapshots_by() {
    let rig = Rig::mounted();
    rig.write("file", b"kept");
    rig.snapshot("s");
    assert_eq!(rig.read(".snapshots/s/file"), b"kept");
    assert_eq!(rig.sh("find mnt").stdout, "mnt\nmnt/file\n");
    rig.sh("find mnt -mindepth 1 -delete; mkdir -p mnt/inner/.snapshots");
    assert_eq!(rig.sh("find mnt").stdout, "mnt\nmnt/inner\nmnt/inner/.snapshots\n");
    assert_eq!(rig.read(".snapshots/s/file"), b"kept");
}

#[test]
fn a_copy_out_of_a_snapshot_shares_its_data() {
    let rig = Rig::mounted();
    plant(&rig);
    rig.write("folder/big", &noise(2, 4 * MIB));
    rig.snapshot("s");
    rig.sh("rm -r mnt/*; $MENDFS sync mnt");
    let before = rig.du("store/packs");
    rig.sh("cp -a mnt/.snapshots/s/. mnt");
    assert_eq!(rig.mendfs(&["snapshot", "diff", "mnt", "s"]).exits(0).stdout, "");
    rig.sh("echo writable >>mnt/twin; $MENDFS snapshot delete mnt s; $MENDFS reclaim mnt");
    rig.remount();
    assert!(rig.read("folder/big") == noise(2, 4 * MIB));
    assert!(rig.du("store/packs") < before + 64 * KIB as u64, "{before}, then {}", rig.du("store/packs"));
}

#[test]
fn names_and_listings_follow_each_create_and_delete_at_once() {
    let rig = Rig::mounted();
    let all = rig.mnt.join(".snapshots");
    for round in 0..3 {
        assert!(listing(&all).is_empty() && !all.join("s").exists());
        rig.write("file", &[round]);
        rig.snapshot("s");
        assert_eq!(listing(&all), ["s"]);
        assert_eq!(rig.read(".snapshots/s/file"), [round]);
        rig.snapshot("t");
        assert_eq!(listing(&all), ["s", "t"]);
        assert_eq!(all.metadata().unwrap().nlink(), 4);
        rig.mendfs(&["snapshot", "delete", "mnt", "s", "t"]).exits(0);
        assert!(!all.join("s/file").exists());
    }
    let names: Vec<String> = (0..70).map(|at| format!("{at:02}{}", "x".repeat(200))).collect();
    names.iter().for_each(|name| rig.snapshot(name));
    assert_eq!(listing(&all), names);
}

#[test]
fn a_snapshot_with_no_name_is_named_after_the_time_in_utc() {
    let rig = Rig::new();
    rig.mendfs(&["init", "store"]).exits(0);
    let create = || rig.mendfs_at("2030-01-02T03:04:05Z", &["snapshot", "create", "--json", "store"]).exits(0).json();
    assert_eq!(
        [create(), create()],
        [json!({"name": "auto-20300102-030405"}), json!({"name": "auto-20300102-030405-2"})]
    );
    let listed = rig.mendfs(&["snapshot", "list", "--json", "store"]).exits(0).json();
    let first = json!({"name": "auto-20300102-030405", "created": "2030-01-02T03:04:05Z", "locked_until": null});
    assert_eq!(listed["snapshots"][0], first);
}

#[test]
fn a_bad_or_duplicate_name_is_refused_and_harms_nothing() {
    let rig = Rig::mounted();
    rig.write("file", b"old");
    let good = ["s", "S", "two words", "-dash", "été 日本", "*", &"x".repeat(255)];
    good.iter().for_each(|name| rig.snapshot(name));
    rig.write("file", b"new");
    for bad in ["", ".", "..", "a/b", "/", "line\nbreak", "s\r", &"x".repeat(256)] {
        rig.mendfs(&["snapshot", "create", "mnt", bad]).exits(2).says("cannot name a snapshot");
    }
    rig.sh("! $MENDFS snapshot create mnt $'\\xff'").says("UTF-8");
    rig.mendfs(&["snapshot", "create", "mnt", "s"]).exits(1).says("exists already");
    rig.mendfs(&["snapshot", "delete", "mnt", "s", "missing"]).exits(1).says("no snapshot \"missing\"");
    rig.mendfs(&["snapshot", "diff", "mnt", "missing"]).exits(1).says("no snapshot \"missing\"");
    assert_eq!(rig.snapshot_names(), good);
    good.iter().for_each(|name| assert_eq!(rig.read(format!(".snapshots/{name}/file")), b"old"));
    // A shell completes the name of a folder with a slash.
    rig.mendfs(&["snapshot", "diff", "mnt", "s/", "S/"]).exits(0);
    rig.mendfs(&["snapshot", "delete", "mnt", "s/", "s", "*"]).exits(0);
    assert_eq!(rig.snapshot_names().len(), good.len() - 2);
    rig.mendfs(&["health", "mnt"]).exits(0);
}

#[test]
fn a_snapshot_with_an_open_file_is_not_deleted_until_that_is_closed() {
    let rig = Rig::mounted();
    rig.write("file", &noise(1, MIB));
    ["busy", "idle", "last"].iter().for_each(|name| rig.snapshot(name));
    fs::remove_file(rig.mnt.join("file")).unwrap();
    let mut open = File::open(rig.mnt.join(".snapshots/busy/file")).unwrap();
    rig.mendfs(&["snapshot", "delete", "mnt", "idle", "busy"]).exits(11).says("\"busy\" has open files");
    assert_eq!(rig.snapshot_names(), ["busy", "idle", "last"]);
    rig.mendfs(&["snapshot", "prune", "mnt", "--match", "*", "--keep-last", "1"]).exits(0).says("busy  (open files)");
    rig.sh("$MENDFS snapshot delete mnt last; $MENDFS reclaim mnt");
    let mut bytes = Vec::new();
    open.read_to_end(&mut bytes).unwrap();
    assert!(bytes == noise(1, MIB));
    drop(open);
    rig.mendfs(&["snapshot", "delete", "mnt", "busy"]).exits(0);
    assert!(rig.snapshot_names().is_empty());
}

#[test]
fn a_shell_inside_a_deleted_snapshot_gets_errors_and_never_wrong_data() {
    let rig = Rig::mounted();
    rig.sh("mkdir mnt/folder; echo old >mnt/folder/file; $MENDFS snapshot create mnt s; echo new >mnt/folder/file");
    rig.sh("store=$PWD/store; cd mnt/.snapshots/s/folder; $MENDFS snapshot delete $store s
            $MENDFS snapshot create $store s; if cat file; then exit 1; fi");
    assert_eq!(rig.read(".snapshots/s/folder/file"), b"new\n");
}

#[test]
fn diff_lists_what_came_went_and_changed_and_reads_no_data() {
    let rig = Rig::mounted();
    plant(&rig);
    rig.sh("cd mnt; mkdir same gone; for name in same/file gone/file mode kind attribute; do echo $name >$name; done");
    rig.snapshot("old");
    rig.sh("cd mnt; rm -r gone kind; mkdir kind; touch kind/new $'new\\n\\xff'; chmod 600 mode; ln -sfn other link
            printf X | dd of=big conv=notrunc; touch -r .snapshots/old/big big; echo more >>twin; chmod 700 .
            cp -a same/file copy; mv copy same/file");
    rustix::fs::setxattr(rig.mnt.join("attribute"), "user.new", b"1", XattrFlags::empty()).unwrap();
    let expected = "M /\nM /attribute\nM /big\nM /folder/file\n- /gone\n- /gone/file\nM /kind\n+ /kind/new\nM /link\n\
                    M /mode\n+ /new\\n\\xff\nM /twin\n";
    assert_eq!(rig.mendfs(&["snapshot", "diff", "mnt", "old"]).exits(0).stdout, expected);
    rig.snapshot("new");
    rig.unmount();
    rig.packs().iter().for_each(|pack| fs::write(pack, noise(9, pack.metadata().unwrap().len() as usize)).unwrap());
    assert_eq!(rig.mendfs(&["snapshot", "diff", "store", "old", "new"]).exits(0).stdout, expected);
    let backward = rig.mendfs(&["snapshot", "diff", "--json", "store", "new", "old"]).exits(0).stdout;
    assert!(
        backward
            .starts_with(r#"{"added":["/gone","/gone/file"],"removed":["/kind/new","/new\n\udcff"],"changed":["/","#)
    );
}

#[test]
fn diff_with_the_live_tree_outlasts_folders_that_vanish_under_it() {
    let rig = Rig::mounted();
    rig.sh("mkdir mnt/{1..2000}");
    rig.snapshot("s");
    rig.sh("rmdir mnt/{1..2000} & until [ $($MENDFS snapshot diff mnt s | wc -l) = 2000 ]; do :; done 2>errors; wait");
    assert_eq!(fs::read_to_string(rig.dir.join("errors")).unwrap(), "");
}

#[test]
fn prune_follows_the_keep_rules_and_shows_its_plan_first() {
    let rig = Rig::new();
    rig.mendfs(&["init", "store"]).exits(0);
    rig.mendfs_at("2029-06-01T00:00Z", &["snapshot", "create", "store", "release-1"]).exits(0);
    for date in ["2029-12-30T06", "2029-12-31T06", "2030-01-01T06", "2030-01-02T06", "2030-01-02T18", "2030-01-03T06"] {
        rig.mendfs_at(&format!("{date}:00Z"), &["snapshot", "create", "store"]).exits(0);
    }
    rig.mendfs_at("2030-01-04T00:00Z", &["snapshot", "create", "store", "release-2"]).exits(0);
    let all = rig.snapshot_names();
    let prune = |flags: &[&str]| rig.mendfs_at("2031-01-01T00:00Z", &[&["snapshot", "prune", "store"], flags].concat());
    for no_rule in [&[][..], &["-n"], &["--keep-last", "0"], &["--match", "*"]] {
        prune(no_rule).exits(2).says("no keep rule");
    }
    let plan: Value = prune(&["-n", "--json", "--keep-within", "25h"]).exits(0).json();
    assert_eq!(plan["kept"], json!(["auto-20300103-060000", "auto-20300102-180000", "auto-20300102-060000"]));
    let rules = ["--keep-daily", "2", "--keep-yearly", "2"];
    let plan = prune(&[&["-n"], &rules[..]].concat()).exits(0).says("would prune  auto-20300102-060000").stdout;
    assert_eq!(rig.snapshot_names(), all);

    assert_eq!(prune(&rules).exits(0).stdout, plan.replace("would prune", "pruned     "));
    let left = ["release-1", "auto-20291231-060000", "auto-20300102-180000", "auto-20300103-060000", "release-2"];
    assert_eq!(rig.snapshot_names(), left);
    prune(&["--match", "release", "--keep-last", "1"]).exits(0).says("no snapshot is named release");
    prune(&["--match", "release-*", "--keep-last", "1"]).exits(0);
    assert_eq!(rig.snapshot_names(), left[1..]);
}

#[test]
fn the_daemon_takes_and_prunes_its_own_snapshots_and_no_others() {
    let rig = Rig::mounted();
    rig.snapshot("auto-mine");
    rig.mendfs(&["set", "mnt", "--snapshot-every", "1s", "--keep-last", "2"]).exits(0);
    let is_held = |name: &String, round: u8| {
        fs::read(rig.mnt.join(format!(".snapshots/{name}/file"))).is_ok_and(|bytes| bytes == [round])
    };
    for round in 0..3 {
        rig.write("file", &[round]);
        wait_until("a snapshot has the change", || is_held(rig.snapshot_names().last().unwrap(), round));
    }
    wait_until("the oldest is pruned", || rig.snapshot_names().len() == 3);
    let names = rig.snapshot_names();
    assert_eq!(names[0], "auto-mine");
    rig.remount();
    std::thread::sleep(Duration::from_millis(2200));
    assert_eq!(rig.snapshot_names(), names, "nothing changed");

    let plan = rig.mendfs(&["set", "mnt", "-n", "--json", "--keep-last", "1"]).exits(0).json();
    assert_eq!(plan["would_prune"], json!([names[1]]));
    assert_eq!(rig.mendfs(&["set", "mnt", "--json"]).exits(0).json()["keep"]["last"], 2);
}

#[test]
fn the_daemon_prunes_also_when_a_script_always_takes_the_snapshot_before_it() {
    let rig = Rig::mounted();
    rig.sh("$MENDFS snapshot create mnt; $MENDFS set mnt --snapshot-every 1d --keep-last 1");
    let newest = rig.sh("$MENDFS snapshot create mnt").stdout;
    wait_until("the older one is pruned", || rig.snapshot_names() == [newest.trim()]);
}

#[test]
fn one_snapshot_from_a_wrong_clock_costs_none_of_the_others() {
    for (dates, today) in [
        (["2030-01-01", "2030-01-02", "2031-06-01", "2030-01-03"], "2030-01-04"),
        (["2030-01-01", "2030-01-02", "2030-01-03", "2031-06-01"], "2030-01-04"),
        (["2030-01-01", "2030-01-02", "2030-01-03", "2031-06-01"], "2031-06-01"),
        (["2030-01-01", "2030-01-02", "2030-01-03", "1970-01-02"], "1970-01-02"),
    ] {
        let rig = Rig::new();
        rig.mendfs(&["init", "store"]).exits(0);
        for date in dates {
            rig.mendfs_at(&format!("{date}T00:00Z"), &["snapshot", "create", "store"]).exits(0);
        }
        rig.mendfs_at(&format!("{today}T00:00Z"), &["snapshot", "prune", "store", "--keep-within", "30d"]).exits(0);
        assert_eq!(rig.snapshot_names().len(), 4, "{dates:?} on {today}");
    }
}

#[test]
fn keep_within_in_m_stays_minutes_and_warns_of_it() {
    let rig = Rig::new();
    rig.sh("$MENDFS init store; $MENDFS snapshot create store; $MENDFS set store --snapshot-every 1h");
    let set = |time: &str| rig.mendfs(&["set", "store", "--json", "--keep-within", time]).exits(0);
    assert_eq!(set("6m").says("m is minutes").says("mo for months").json()["keep"]["within"], 360);
    set("1y6m").says("m is minutes");
    rig.mendfs(&["snapshot", "prune", "store", "--keep-within=6m"]).exits(0).says("m is minutes");
    ["6mo", "6min", "1h30m", "30d"].into_iter().for_each(|time| assert_eq!(set(time).stderr, "", "{time}"));
}
