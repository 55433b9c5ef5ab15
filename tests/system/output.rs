//! What every command keeps to when it prints.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::process::Command;

use crate::rig::{KIB, MIB, Rig, binary, noise};

#[test]
fn a_closed_pipe_is_no_error_and_a_full_disk_is() {
    let rig = Rig::new();
    rig.mendfs(&["init", "store"]).exits(0);
    for args in ["stats store", "scrub --json store", "completions bash", "--help"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let ran = Command::new(binary()).args(args.split(' ')).current_dir(&rig.dir).stdout(writer).output().unwrap();
        assert_eq!((ran.status.code(), ran.stderr), (Some(0), Vec::new()), "{args}");
    }
    rig.run("bash", &["-c", r#""$MENDFS" stats store >/dev/full"#]).exits(1).says("cannot write the output");
}

#[test]
fn odd_names_are_escaped_for_people_and_survive_json() {
    let rig = Rig::mounted();
    rig.mendfs(&["snapshot", "create", "mnt", "empty"]).exits(0);
    rig.write(OsStr::from_bytes(b"\x1b[2J\n\"\\\xc3\xa9\xff"), b"");
    assert_eq!(rig.mendfs(&["snapshot", "diff", "mnt", "empty"]).stdout, "+ /\\u{1b}[2J\\n\"\\\\\u{e9}\\xff\n");
    rig.mendfs(&["snapshot", "diff", "--json", "mnt", "empty"]).says(r#"["/\u001b[2J\n\"\\é\udcff"]"#);
    rig.sh(r#""$MENDFS" du mnt/*"#).says("\\u{1b}[2J\\n");
    for command in ["stats", "du", "unmount", "init"] {
        let said = rig.mendfs(&[command, "absent/\x1b[2J\n"]).stderr;
        assert!(said.starts_with("mendfs: ") && !said.trim_end().contains(char::is_control), "{said:?}");
    }
}

#[test]
fn every_report_is_one_json_object_on_stdout() {
    let rig = Rig::mounted();
    for command in ["stats", "health", "scrub", "reclaim", "set", "du", "snapshot create", "snapshot list"] {
        let ran = rig.mendfs(&command.split(' ').chain(["--json", "mnt"]).collect::<Vec<_>>()).exits(0);
        assert!(ran.json().is_object() && ran.stderr.is_empty(), "{ran:?}");
    }
    let scrubbed = rig.stats()["last_scrub"].as_str().unwrap().to_owned();
    assert!(scrubbed.ends_with('Z') && scrubbed.parse::<jiff::Timestamp>().is_ok(), "{scrubbed}");
}

#[test]
#[ignore = "needs script, of util-linux"]
fn colour_and_progress_are_for_terminals_and_no_color_is_respected() {
    let rig = Rig::mounted();
    rig.write("file", &noise(1, MIB));
    rig.unmount();
    let scrub = r#""$MENDFS" scrub --limit 1M store"#;
    let run = |script: String| rig.sh(&format!("export TERM=xterm; unset NO_COLOR; {script} 2>&1")).stdout;
    let is_coloured = |text: &str| (31..=37).any(|colour| text.contains(&format!("\x1b[{colour}m")));
    let shown = run(format!("script -qec '{scrub}' /dev/null"));
    assert!(is_coloured(&shown) && shown.contains("scrubbing"), "{shown:?}");
    let plain = run(format!("NO_COLOR=1 script -qec '{scrub}' /dev/null"));
    assert!(!is_coloured(&plain) && plain.contains("clean"), "{plain:?}");
    let piped = run(scrub.to_owned());
    assert!(!piped.contains('\x1b') && !piped.contains("scrubbing"), "{piped:?}");
}

#[test]
fn the_figures_of_stats_add_up_to_what_du_counts() {
    let rig = Rig::mounted();
    let check = || {
        rig.mendfs(&["sync", "store"]).exits(0);
        let (stats, du) = (rig.stats(), rig.du("store"));
        let sum = |key: &str| stats[key].as_object().unwrap().values().map(|n| n.as_u64().unwrap()).sum::<u64>();
        let [logical, stored] = ["logical_bytes", "stored_bytes"].map(|key| stats[key].as_u64().unwrap());
        assert_eq!(logical - sum("saved") + sum("overhead"), stored, "{stats:#}");
        assert!(stored.abs_diff(du) <= du / 50, "du counts {du}: {stats:#}");
        stats
    };
    check();
    let (first, text) = (noise(1, 2 * MIB), (0..200_000).map(|n| format!("line {n}\n")).collect::<String>());
    let mut near = first.clone();
    near.iter_mut().step_by(4 * KIB).for_each(|byte| *byte ^= 1);
    for (name, bytes) in [("first", &first[..]), ("copy", &first), ("near", &near), ("text", text.as_bytes())] {
        rig.write(name, bytes);
    }
    rig.sh("cd mnt; truncate -s 5M hole; ln first link; head -c 300K /dev/urandom >old");
    rig.mendfs(&["snapshot", "create", "mnt"]).exits(0);
    rig.sh("rm mnt/old");
    check();
    rig.unmount();
    let stats = check();
    assert_eq!(stats["logical_bytes"], 11 * MIB + text.len());
    assert!(stats["saved"].as_object().unwrap().values().all(|saved| saved.as_u64() > Some(MIB as u64)), "{stats:#}");
    // Chunks share the cost of their frame by length, so this is an estimate.
    assert!((200 * KIB..400 * KIB).contains(&(stats["overhead"]["snapshots"].as_u64().unwrap() as usize)), "{stats:#}");
}
