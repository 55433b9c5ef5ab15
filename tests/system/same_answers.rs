//! A command gives the same answer whether a daemon does its work or it does so itself.

use std::fs;

use crate::damage::overwrite;
use crate::rig::{MIB, Rig, noise};

const COMMANDS: [&str; 30] = [
    "snapshot list store",
    "snapshot diff store auto-0",
    "snapshot diff store auto-0 missing",
    "snapshot prune store -n --keep-daily 2",
    "set store -n --keep-daily 2",
    "snapshot prune store --keep-daily 2",
    "snapshot prune store",
    "snapshot create store named",
    "snapshot create store named",
    "snapshot delete store named",
    "snapshot delete store named",
    "set store --parity 10",
    "set store",
    "du store/folder store/.snapshots",
    "du store/missing",
    "health store",
    "scrub store -n",
    "scrub store --lost-list lost",
    "scrub store",
    "volume list store",
    "volume replace store a b",
    "mirror store --volume copy --no-create",
    "mirror store --volume copy",
    "mirror store --volume copy --no-create",
    "publish store --catalog catalog --label here",
    "find file --catalog catalog",
    "sync store",
    "publish store --catalog catalog --withdraw",
    "reclaim store",
    "stats store",
];

/// What each command printed, and the modes of what they made. Sizes on the disk and times differ by nature.
fn transcript(rig: &Rig) -> Vec<String> {
    let answer = |command: &str| {
        let ran = rig.run("sh", &["-c", &format!("umask 027; $MENDFS {command}")]);
        let shape = |line: &str| match line.contains("iB") || line.contains(" B") || line.contains("Z") {
            true => line.split_whitespace().filter(|word| !word.contains(char::is_numeric)).take(1).collect(),
            false => line.to_owned(),
        };
        format!("{command}: {} {:?} {:?}", ran.code, Vec::from_iter(ran.stdout.lines().map(shape)), ran.stderr)
    };
    let answers = Vec::from_iter(COMMANDS.map(answer));
    [answers, vec![rig.sh("find copy catalog lost -printf '%y %m\n' | sort -u; rm -r copy catalog lost").stdout]]
        .concat()
}

#[test]
fn every_command_answers_alike_mounted_or_not_whatever_the_daemon_was_started_with() {
    let mut rig = Rig::mounted();
    fs::create_dir(rig.mnt.join("folder")).unwrap();
    rig.write("folder/file", &noise(1, MIB));
    rig.unmount();
    // One day in UTC, and two in Tokyo.
    for (at, time) in ["2020-03-01T01:00Z", "2020-03-01T14:00Z", "2020-03-01T16:00Z"].into_iter().enumerate() {
        rig.mendfs_at(time, &["snapshot", "create", "store", &format!("auto-{at}")]).exits(0);
    }
    overwrite(&rig.packs()[0], 1000, b"damage");
    rig.sh("cp -a store start");
    rig.env.push(("TZ", "JST-9".to_owned()));
    let alone = transcript(&rig);
    assert!(alone[5].contains("pruned       auto-0") && alone[17].contains("mendfs: repaired"), "{alone:#?}");
    assert!(!alone.iter().any(|answer| answer.contains("--help")), "a command was mistyped: {alone:#?}");

    rig.sh("rm -r store; cp -a start store; mkdir elsewhere; cd elsewhere; umask 0
        env -i TZ=UTC0 TMPDIR=/missing HOME=/missing LANG=tr_TR $MENDFS mount ../store ../mnt");
    for (mounted, alone) in transcript(&rig).iter().zip(&alone) {
        assert_eq!(mounted, alone);
    }
    rig.sh("$MENDFS unmount mnt");
}
