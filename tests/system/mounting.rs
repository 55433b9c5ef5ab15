//! Every way in which a mount starts and ends.

use std::fs;
use std::io::Write;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::os::unix::net::UnixDatagram;

use crate::calls::{Mapping, errno, open};
use crate::rig::{KIB, MIB, Rig, noise};

#[test]
fn a_background_mount_is_ready_on_the_next_line_and_unmount_returns_a_whole_store() {
    let rig = Rig::new();
    fs::write(rig.dir.join("large"), noise(1, 24 * MIB)).unwrap();
    rig.sh(r#"
        "$MENDFS" mount store mnt
        test "$(stat -fc %t mnt)" = 65735546
        cp large mnt
        "$MENDFS" unmount mnt
        cp -a store copy
        "$MENDFS" scrub -n copy
        "$MENDFS" mount copy mnt
        cmp large mnt/large
        "$MENDFS" umount copy
    "#)
        .says("created a new store");
}

#[test]
fn a_signal_saves_everything_even_in_open_and_mapped_files() {
    for signal in ["INT", "TERM", "HUP"] {
        let rig = Rig::mounted();
        let bytes = noise(1, 2 * MIB);
        let (mut written, mapped) = (open(rig.mnt.join("written")), open(rig.mnt.join("mapped")));
        mapped.set_len(bytes.len() as u64).unwrap();
        let mut mapping = Mapping::new(&mapped);
        mapping.bytes().copy_from_slice(&bytes);
        written.write_all(&bytes).unwrap();
        rig.signal(signal);
        assert_eq!(rig.wait_for_daemon(), Some(0), "{}", rig.log());
        assert_eq!(errno(written.write_all(b"late")), libc::ENOTCONN);
        assert_eq!(fs::read_dir(&rig.mnt).unwrap().count(), 0);
        rig.mendfs(&["scrub", "-n", "store"]).exits(0);
        rig.mount(&[]);
        assert!(rig.read("written") == bytes && rig.read("mapped") == bytes, "{signal}");
    }
}

#[test]
fn a_deleted_file_that_is_in_use_during_the_unmount_gives_no_wrong_answer_and_costs_no_other_file() {
    let rig = Rig::mounted();
    let (bytes, path) = (noise(1, 4 * KIB), rig.mnt.join("deleted"));
    let file = fs::File::options().read(true).write(true).create_new(true).custom_flags(libc::O_DIRECT).open(&path);
    let (file, at) = (file.unwrap(), |piece: u64| piece % 20_000 * 8 * KIB as u64);
    // So many extents take a while to delete.
    (0..20_000).for_each(|piece| file.write_all_at(&bytes, at(piece)).unwrap());
    file.sync_all().unwrap();
    fs::remove_file(path).unwrap();
    rig.write("kept", b"closed just before");
    let failure = std::thread::scope(|scope| {
        scope.spawn(|| rig.signal("TERM"));
        let mut read = vec![0; bytes.len()];
        (0..).step_by(997).find_map(|piece| {
            let was_read = file.read_exact_at(&mut read, at(piece)).inspect(|()| assert!(read == bytes));
            was_read.and_then(|()| file.write_all_at(&bytes, at(piece + 1))).err()
        })
    });
    assert!(matches!(failure.unwrap().raw_os_error(), Some(libc::ENOTCONN | libc::ECONNABORTED)));
    assert_eq!(rig.wait_for_daemon(), Some(0), "{}", rig.log());
    rig.mount(&[]);
    assert_eq!(rig.read("kept"), b"closed just before");
}

#[test]
fn a_mount_right_after_a_plain_umount_waits_for_the_old_daemon() {
    let rig = Rig::mounted();
    let bytes = noise(1, 8 * MIB);
    let file = open(rig.mnt.join("file"));
    file.set_len(bytes.len() as u64).unwrap();
    Mapping::new(&file).bytes().copy_from_slice(&bytes);
    drop(file);
    // It is busy for as long as a program that another test is starting has a copy of the descriptor.
    rig.sh(r#"until umount mnt || fusermount3 -u mnt; do sleep 0.1; done; "$MENDFS" mount store mnt"#);
    assert_eq!(rig.wait_for_daemon(), Some(0), "{}", rig.log());
    assert!(rig.read("file") == bytes);
    rig.mendfs(&["unmount", "mnt"]).exits(0);
}

#[test]
fn a_mount_right_after_a_signal_waits_for_the_old_daemon() {
    for dir in ["mnt", "other"] {
        let rig = Rig::mounted();
        // The old mount stays in sight until these pages are saved.
        let bytes = noise(1, 32 * MIB);
        let file = open(rig.mnt.join("file"));
        file.set_len(bytes.len() as u64).unwrap();
        let mut mapping = Mapping::new(&file);
        mapping.bytes().copy_from_slice(&bytes);
        rig.signal("TERM");
        rig.mendfs(&["mount", "store", dir]).exits(0);
        assert_eq!(rig.wait_for_daemon(), Some(0), "{}", rig.log());
        assert!(fs::read(rig.dir.join(dir).join("file")).unwrap() == bytes);
        rig.mendfs(&["unmount", dir]).exits(0);
    }
}

#[test]
fn the_stale_mount_of_a_dead_daemon_is_recognised_and_cleared() {
    let rig = Rig::mounted();
    rig.write("file", b"synced");
    rig.mendfs(&["sync", "mnt"]).exits(0);
    let kill = || {
        rig.signal("KILL");
        assert_eq!(rig.wait_for_daemon(), None);
        assert_eq!(errno(fs::read(rig.mnt.join("file"))), libc::ENOTCONN);
    };
    kill();
    rig.mendfs(&["stats", "mnt"]).exits(1).says("has died").says("mendfs unmount");
    rig.mount(&[]);
    assert!(rig.log().contains("clearing the stale mount"));
    assert_eq!(rig.read("file"), b"synced");
    kill();
    rig.mendfs(&["unmount", "mnt/"]).exits(0).says("stale mount");
    assert_eq!(fs::read_dir(&rig.mnt).unwrap().count(), 0);
    rig.mendfs(&["scrub", "-n", "store"]).exits(0);
}

#[test]
fn a_busy_mount_names_its_user_and_stays() {
    let rig = Rig::mounted();
    let mut file = open(rig.mnt.join("held"));
    rig.mendfs(&["unmount", "mnt"]).exits(11).says(&format!("pid {}", std::process::id())).says("mnt/held");
    file.write_all(b"still there").unwrap();
    drop(file);
    rig.remount();
    assert_eq!(rig.read("held"), b"still there");
}

#[test]
#[ignore = "needs root"]
fn unmount_leaves_a_filesystem_that_covers_the_mount() {
    let script = r#"
        mendfs mount store mnt
        mount -nt tmpfs cover mnt
        touch mnt/precious
        exits 11 mendfs unmount store
        exits 11 mendfs unmount mnt
        test -e mnt/precious
        umount -n mnt
        mkdir under
        mount -nt tmpfs under under
        mount -n --move mnt under
        mendfs unmount under
    "#;
    Rig::new().isolated(script).says("mounted over");
}

#[test]
fn mount_options_reach_the_kernel() {
    let rig = Rig::mounted();
    rig.sh("cp /bin/true mnt; mnt/true");
    rig.unmount();
    rig.mount(&["-o", "rw,noexec,cache=8M", "-o", "ro,noatime"]);
    assert_eq!(errno(fs::write(rig.mnt.join("new"), "")), libc::EROFS);
    rig.run("mnt/true", &[]).exits(126);
}

#[test]
fn a_store_and_a_mount_point_may_have_any_name() {
    Rig::new().sh(r#"
        store=$'s, \\t\n\xff' dir=$'d, \\t\n\xff'
        "$MENDFS" mount "$store" "$dir"
        trap '"$MENDFS" unmount "$dir" || true' EXIT
        touch "$dir/file"
        "$MENDFS" stats "$dir/file"
        "$MENDFS" unmount "$store"
        test ! -e "$dir/file"
    "#);
}

#[test]
#[ignore = "needs root and fuse3"]
fn a_line_in_fstab_mounts_a_store_and_never_creates_one() {
    Rig::new().isolated(
        r#"
        # mount(8) gives its helper a fixed PATH.
        mount -n --bind bin /usr/local/bin
        echo "$PWD/store $PWD/mnt fuse.mendfs defaults,nofail,noexec,cache=16M,x-systemd.automount 0 0" >fstab
        mkdir mnt store
        exits 10 mount -T fstab "$PWD/mnt"
        rmdir store
        mendfs init store
        mount -T fstab -a
        findmnt -t fuse.mendfs -O noexec "$PWD/mnt"
        mount -T fstab -a
        echo kept >mnt/file
        umount mnt
        mount -T fstab -o ro "$PWD/mnt"
        grep kept mnt/file
        exits 1 touch mnt/new
        mendfs unmount mnt
        "#,
    );
}

#[test]
#[ignore = "needs root and fuse3"]
fn the_disk_of_a_store_can_be_unmounted_right_after_the_store() {
    Rig::new().isolated(
        r#"
        mkdir disk
        for options in rw rw rw rw ro allow_other,auto_unmount; do
            mount -nt tmpfs disk disk
            mendfs init disk/store
            # Neither its working folder nor a file that its caller had open stays with the daemon.
            (cd disk; exec 5>held; mendfs mount store ../mnt -o $options)
            [ $options = ro ] || head -c 20M /dev/urandom >mnt/file
            mendfs unmount mnt
            umount -n disk
        done
        "#,
    );
}

#[test]
fn a_daemon_keeps_nothing_of_its_callers() {
    let rig = Rig::new();
    rig.sh(r#"
        trap '"$MENDFS" unmount mnt || true' EXIT
        strange() { (umask 777; ulimit -Sn 64; exec env --block-signal=TERM --ignore-signal=CHLD "$@"); }
        touch lock
        mkdir mnt
        # This returns only when every copy of the pipe is closed.
        said=$(strange flock lock "$MENDFS" mount store mnt 7>&1)
        flock -n lock true
        head -c 1M /dev/urandom >mnt/file
        "$MENDFS" sync mnt
        find store ! -perm -600 | diff /dev/null -
        "$MENDFS" unmount mnt

        strange "$MENDFS" mount store mnt
        daemon=$(find /proc/[0-9]*/fd -lname "$PWD/store/lock" 2>/dev/null | cut -d/ -f3 || true)
        test "$(readlink /proc/$daemon/cwd)" = /
        test "$(cut -d' ' -f6 /proc/$daemon/stat)" = "$daemon"
        grep "open files *$(ulimit -Hn) " /proc/$daemon/limits
        kill -TERM "$daemon"
        while findmnt "$PWD/mnt"; do sleep 0.05; done
        "$MENDFS" scrub store
        code=0
        mkdir broken
        touch broken/mendfs.json
        strange "$MENDFS" mount broken mnt 2>said || code=$?
        test "$code $(wc -l <said)" = '1 1'
    "#);
}

#[test]
#[ignore = "needs root"]
fn a_background_daemon_logs_to_syslog() {
    let rig = Rig::new();
    let syslog = UnixDatagram::bind(rig.dir.join("syslog")).unwrap();
    rig.isolated(
        r#"
        ln -s "$PWD/syslog" /dev/log
        mendfs mount store mnt
        head -c 1M /dev/urandom >mnt/file
        mendfs unmount mnt
        dd if=/dev/zero of="$(echo store/packs/*.pack)" bs=1K seek=500 count=1 conv=notrunc
        mendfs mount store mnt
        cat mnt/file >/dev/null
        mendfs unmount mnt
        "#,
    );
    syslog.set_nonblocking(true).unwrap();
    let mut line = [0; 4096];
    let receive = || syslog.recv(&mut line).ok().map(|len| String::from_utf8_lossy(&line[..len]).into_owned());
    let lines: Vec<String> = std::iter::from_fn(receive).collect();
    // The daemon facility, at the levels "info" and "warning".
    for (priority, words) in [("<30>", "]: mounted "), ("<28>", "repaired"), ("<30>", "]: unmounted ")] {
        let is_it = |line: &String| line.starts_with(priority) && line.contains("mendfs[") && line.contains(words);
        assert!(lines.iter().any(is_it), "no {words:?} in {lines:#?}");
    }
}

#[test]
#[ignore = "needs root"]
fn unmount_ends_a_mount_that_another_namespace_has_copied_unless_it_is_used_there() {
    Rig::new()
        .isolated(
            r#"
            mkfifo started
            mendfs mount store mnt
            unshare -m sh -c 'echo >started; exec sleep 1000' &
            read -r <started
            echo first >mnt/file
            timeout 60 mendfs unmount mnt

            mendfs mount store mnt
            unshare -m sh -c 'exec 3<mnt/file; echo >started; exec sleep 1000' &
            read -r <started
            echo second >>mnt/file
            exits 11 timeout 60 mendfs unmount mnt
            kill $!
            mendfs mount store mnt
            cat mnt/file
            mendfs unmount mnt
            "#,
        )
        .says("sleep (pid ")
        .says("first\nsecond\n");
}

#[test]
#[ignore = "needs root"]
fn a_command_that_comes_before_the_daemon_has_noticed_an_unmount_is_not_stopped() {
    let commands = r#"
        mendfs mount store mnt
        head -c 20M /dev/urandom >mnt/file
        mendfs unmount mnt
        for _ in {1..12}; do
            mendfs mount -f store mnt &
            daemon=$!
            until test -e mnt/file; do sleep 0.02; done
            kill -STOP $daemon
            umount -c mnt
            mendfs scrub -n store &
            sleep 0.1
            kill -CONT $daemon
            wait $!
            wait $daemon
        done
    "#;
    Rig::new().isolated(commands);
}

#[test]
#[ignore = "needs root"]
fn a_command_does_the_work_itself_if_the_daemon_goes_before_beginning_it() {
    let commands = r#"
        mendfs init store
        mendfs mount -f store mnt &
        daemon=$!
        until mountpoint -q mnt; do sleep 0.02; done
        mendfs snapshot create mnt first
        kill -STOP $daemon
        umount -c mnt
        mendfs snapshot create store second &
        until ls -l /proc/$!/fd | grep -q socket; do sleep 0.02; done
        sleep 0.1
        kill -KILL $daemon
        wait $!
        mendfs snapshot list store | grep second
    "#;
    Rig::new().isolated(commands);
}
