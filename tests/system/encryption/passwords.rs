//! Where passwords come from, what a wrong one does, and `key`.

use std::fs;
use std::io::Write;
use std::os::unix::fs::FileExt;

use serde_json::json;

use super::{assert_holds_the_file, bare, encrypted, keyed};
use crate::rig::{PASSWORD, Rig};

#[test]
fn a_wrong_or_missing_password_has_its_exit_code_and_changes_nothing() {
    let rig = encrypted("");
    rig.sh("echo guessed-wrongly >wrong");
    let state = || rig.sh("find store -type f -exec cksum {} + | sort").stdout;
    let before = state();
    for (command, code) in [
        ("mount store mnt", 12),
        ("snapshot create store", 12),
        ("key list store", 12),
        ("mirror store --volume copy", 12),
        ("scrub store", 8),
        ("health store", 3),
        ("find file --in store", 2),
    ] {
        let ran = bare(&rig, &format!("{command} --password-file wrong")).exits(code).says("wrong password");
        assert!(!ran.stderr.contains("guessed"));
    }
    bare(&rig, "mount store mnt").exits(12).says("--password-file");
    bare(&rig, "stats store").exits(12);
    bare(&rig, "mount store mnt -o passfile=nowhere").exits(12).says("nowhere");
    assert_eq!(state(), before);

    rig.mount(&[]);
    for command in ["stats", "snapshot create", "scrub", "health", "encrypt"] {
        assert!(!bare(&rig, &format!("{command} mnt")).exits(0).stdout.contains("password"), "{command}");
    }
    bare(&rig, "key list mnt").exits(12);
}

#[test]
fn the_first_source_counts() {
    let rig = encrypted("");
    rig.sh(r#"
        echo wrong >wrong
        unset MENDFS_PASSWORD_FILE
        opens() { env "${@:2}" $MENDFS stats store $1 >/dev/null; }
        opens '--password-file password --password-command false' MENDFS_PASSWORD_FILE=wrong
        opens '--password-command cat<password' MENDFS_PASSWORD_FILE=wrong
        opens '' MENDFS_PASSWORD_FILE=password MENDFS_PASSWORD_COMMAND=false MENDFS_PASSWORD=wrong
        opens '' MENDFS_PASSWORD_COMMAND='cat password' MENDFS_PASSWORD=wrong
        opens '' MENDFS_PASSWORD="$(<password)"
        opens '' MENDFS_PASSWORD="$(<recovery)"
        $MENDFS mount store mnt --password-file <(cat password)
        $MENDFS unmount mnt
        $MENDFS mount store mnt --password-file /dev/stdin <password
        $MENDFS unmount mnt
        $MENDFS store mnt -o rw,passfile=password
        $MENDFS unmount mnt

        mkdir agent
        printf '#!/bin/sh\ncat password' >agent/systemd-ask-password
        chmod +x agent/*
        opens '' PATH="$PWD/agent:$PATH"
    "#);
    bare(&rig, "stats store --password-command false").exits(12).says("command failed");
}

#[test]
fn a_password_file_opens_the_store_however_it_was_saved_or_says_why_not() {
    let rig = Rig::new();
    let try_file = |command: &str, bytes: &[u8]| {
        fs::write(rig.dir.join("given"), bytes).unwrap();
        bare(&rig, &format!("{command} --password-file given"))
    };
    let recovery = try_file("init store --encrypt", "caf\u{e9} noir\n".as_bytes()).exits(0).stdout;
    assert_eq!(recovery.lines().count(), 1);
    let typed = [recovery.to_uppercase(), recovery.to_lowercase().replace('-', " "), recovery.replace('-', "")];
    let saved = ["caf\u{e9} noir", "\u{feff}caf\u{e9} noir\r\n", "cafe\u{301} noir\n\n"].map(str::to_owned);
    typed.iter().chain(&saved).for_each(|text| drop(try_file("stats store", text.as_bytes()).exits(0)));
    let utf_16 = Vec::from_iter("\u{feff}caf\u{e9} noir".encode_utf16().flat_map(u16::to_le_bytes));
    for (bytes, words) in [
        (&utf_16[..], "UTF-16"),
        (b"\n", "empty"),
        ("caf\u{e9} noir \n".as_bytes(), "blank"),
        ("caf\u{e9} noir\nurl: none\n".as_bytes(), "several lines"),
    ] {
        try_file("stats store", bytes).exits(12).says(words);
    }
    bare(&rig, "stats store --password-file /dev/zero").exits(12).says("64 KiB");
}

#[test]
fn a_terminal_is_asked_and_does_not_show_the_answer() {
    let rig = Rig::new();
    let driver = r#"
import os, pty, sys, termios, time
answers, command = sys.argv[1].split("|"), sys.argv[2].split()
pid, terminal = pty.fork()
if pid == 0:
    os.execv(os.environ["MENDFS"], ["mendfs"] + command)
try:
    while shown := os.read(terminal, 4096):
        sys.stdout.buffer.write(shown)
        if answers and shown.endswith((b"password: ", b"again: ", b"store: ", b"none): ")):
            while termios.tcgetattr(terminal)[3] & termios.ECHO:
                time.sleep(0.01)
            os.write(terminal, answers.pop(0).encode() + b"\n")
except OSError:
    pass
sys.exit(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
"#;
    let typing = |answers: &str, command: &str| {
        let ran = rig.run("python3", &["-c", driver, answers, command]);
        assert!(!ran.stdout.contains("sesame"), "{ran:?}");
        ran
    };
    typing("sesame|sesame seed", "init store --encrypt").exits(12).says("differ");
    assert!(!rig.store.exists());
    typing("sesame|sesame", "init store --encrypt").exits(0).says("recovery key");
    typing("sesame oil", "mount store mnt").exits(12).says("wrong password");
    typing("sesame", "mount store mnt").exits(0);
    typing("sesame|sesame oil|sesame oil", "key change mnt").exits(0);
    keyed(&rig, "unmount mnt").exits(0);
    typing("", "scrub store").exits(0).says("unchecked");
    assert!(!typing("sesame oil", "scrub store").exits(0).stdout.contains("unchecked"));
}

#[test]
fn with_a_password_flag_nothing_is_written_in_plain_text() {
    let mut rig = Rig::new();
    rig.give_password();
    rig.sh("mkdir empty; $MENDFS init plain --volume volume");
    for store in ["missing", "empty", "plain"] {
        for flag in ["--password-file password", "--password-command cat<password", "-o passfile=password"] {
            keyed(&rig, &format!("mount {store} mnt {flag}")).exits(12).says("no encrypted store");
        }
    }
    keyed(&rig, "attach missing --volume volume --password-file password").exits(12);
    keyed(&rig, "mirror plain --volume missing --password-file password").exits(12).says("no encrypted store");
    keyed(&rig, "init missing --password-file password").exits(2).says("--encrypt");
    rig.sh("test ! -e missing; test ! -e mnt; rmdir empty");
    keyed(&rig, "key list plain").exits(1).says("mendfs encrypt");
    keyed(&rig, "mount plain mnt").exits(0).says("not encrypted");
    keyed(&rig, "unmount mnt").exits(0);
}

#[test]
fn passwords_are_added_changed_and_removed() {
    let rig = encrypted("--volume v0 v1 v2");
    rig.sh("echo 2 >second; echo 3 >third; $MENDFS mirror store --volume copy");
    let opens = |file: &str| bare(&rig, &format!("stats store --password-file {file}")).code == 0;
    let list = |file: &str| {
        let json = keyed(&rig, &format!("key list store --json --password-file {file}")).exits(0).json();
        Vec::from_iter(json["keys"].as_array().unwrap().iter().map(|key| json!([key["kind"], key["current"]])))
    };
    assert_eq!(list("recovery"), [json!(["password", false]), json!(["recovery", true])]);
    let first = keyed(&rig, "key list store --json").json()["keys"][0]["id"].to_string();
    keyed(&rig, &format!("key remove store {first}")).exits(1).says("last password");
    keyed(&rig, "key remove store 99").exits(1).says("no key 99");
    keyed(&rig, "key add store --new-password-file password").exits(1).says("already");

    rig.mount(&[]);
    keyed(&rig, "key add mnt --new-password-file second").exits(0);
    keyed(&rig, "key change mnt --password-file second --new-password-file third").exits(0).says("/copy");
    keyed(&rig, &format!("key remove mnt {first}")).exits(0);
    rig.signal("KILL");
    rig.wait_for_daemon();
    assert_eq!(["password", "second", "third", "recovery"].map(opens), [false, false, true, true]);
    bare(&rig, "attach other --volume v0 v1 v2 --password-file password").exits(12);
    bare(&rig, "attach other --volume v0 v1 v2 --password-file third").exits(0);

    rig.sh("$MENDFS key change store --password-file recovery --new-password-file password
            $MENDFS key add store --recovery >renewed");
    assert_eq!(["password", "third", "recovery", "renewed"].map(opens), [true, false, false, true]);
    assert_holds_the_file(&rig, "passfile=renewed");
}

#[test]
fn the_daemon_dumps_no_core() {
    let rig = encrypted("");
    rig.mount(&[]);
    let limits = fs::read_to_string(format!("/proc/{}/limits", rig.daemon_id())).unwrap();
    let core = limits.lines().find_map(|line| line.strip_prefix("Max core file size")).unwrap();
    assert_eq!(Vec::from_iter(core.split_whitespace()), ["0", "0", "bytes"]);
}

/// Writes its memory to the file `dump`.
fn dump_the_daemon(rig: &Rig) {
    let process = format!("/proc/{}", rig.daemon_id());
    let memory = fs::File::open(format!("{process}/mem")).unwrap();
    let mut dump = fs::File::create(rig.dir.join("dump")).unwrap();
    for line in fs::read_to_string(format!("{process}/maps")).unwrap().lines().filter(|it| it.contains(" rw")) {
        let (start, end) = line.split(' ').next().unwrap().split_once('-').unwrap();
        let [start, end] = [start, end].map(|hex| u64::from_str_radix(hex, 16).unwrap());
        let mut page = [0; 4096];
        for at in (start..end).step_by(page.len()) {
            if memory.read_exact_at(&mut page, at).is_ok() && page != [0; 4096] {
                dump.write_all(&page).unwrap();
            }
        }
    }
}

#[test]
#[ignore = "needs root, to read the daemon's memory"]
fn the_call_that_hands_the_daemon_its_key_is_wiped() {
    let mut rig = Rig::mounted();
    rig.give_password();
    keyed(&rig, "encrypt mnt").exits(0);
    dump_the_daemon(&rig);
    rig.run("grep", &["-qF", rig.store.to_str().unwrap(), "dump"]).exits(0);
    rig.run("grep", &["-qE", r#"(gcm|1305)",\["#, "dump"]).exits(1);
}

#[test]
#[ignore = "needs root, to read the daemon's memory"]
fn no_password_is_left_in_the_daemon_s_memory() {
    let mut rig = encrypted("");
    for variable in [("MENDFS_PASSWORD", PASSWORD), ("MENDFS_PASSWORD_FILE", "password")] {
        rig.env = vec![(variable.0, variable.1.to_owned()), ("CANARY", "a variable that stays".to_owned())];
        rig.mount(&[]);
        dump_the_daemon(&rig);
        rig.run("grep", &["-qF", "a variable that stays", "dump"]).exits(0);
        // The start of a freed block is written over by the allocator.
        rig.run("grep", &["-qF", &PASSWORD[14..], "dump"]).exits(1);
        rig.unmount();
    }
}

#[test]
#[ignore = "needs root and fuse3"]
fn an_ordinary_user_has_an_encrypted_store_and_cannot_read_the_daemon() {
    Rig::new().isolated(
        r#"
        install -d -o 1 -g 1 home
        cd home
        echo secret >password
        as 1 mendfs mount store mnt
        as 1 sh -c 'echo kept >mnt/file'
        as 1 mendfs encrypt mnt --password-file password
        as 1 mendfs unmount mnt
        setpriv --reuid=1 --regid=1 --clear-groups mendfs mount -f store mnt -o passfile=password &
        until as 1 test -e mnt/file; do sleep 0.05; done
        exits 1 as 1 cat /proc/$!/environ
        grep -E '^VmLck:\s+[1-9]' /proc/$!/status
        for command in sync stats scrub reclaim health 'snapshot create'; do as 1 mendfs $command mnt; done
        as 1 mendfs mirror mnt --volume copy
        as 1 mendfs unmount mnt
        wait $!
        as 1 mendfs scrub store
        mendfs key add store --password-file password --new-password-file <(echo more)
        mendfs scrub store
        as 1 mendfs mount store mnt --password-command 'echo more'
        as 1 grep kept mnt/file
        as 1 mendfs unmount mnt
        test -z "$(find store copy ! -user 1)"
    "#,
    );
}
