//! The recipes for daily use, run by an ordinary user as `docs/recipes.md` has them.

use std::fs;

use serde_json::json;

use crate::rig::{Ran, Rig};

const PAGE: &str = include_str!("../../docs/recipes.md");
const UNITS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/systemd");

/// Writes a block of code under a heading to a file.
fn save(rig: &Rig, heading: &str, number: usize, file: &str) {
    let section = PAGE.split_once(&format!("# {heading}\n")).unwrap().1;
    let block = section.split("```").nth(2 * number + 1).unwrap();
    fs::write(rig.dir.join(file), block.split_once('\n').unwrap().1).unwrap();
}

/// Runs a script as a user who has `~/documents`, and the store of the first recipe.
fn as_user(rig: &Rig, script: &str) -> Ran {
    save(rig, "Nightly backups", 0, "init");
    save(rig, "Nightly backups", 1, "nightly");
    fs::write(rig.dir.join("script"), format!("mkdir ~/documents; echo plan >~/documents/plan.txt; sh init\n{script}"))
        .unwrap();
    // The name is for programs that look their user up.
    rig.isolated(
        "install -d -o nobody home; as $(id -u nobody) env HOME=$PWD/home USER=nobody \\
        XDG_CACHE_HOME=$PWD/home/.cache bash -euxo pipefail script",
    )
}

#[test]
#[ignore = "needs root"]
fn the_nightly_backup_leaves_the_store_as_it_found_it_and_its_files_come_back() {
    let rig = Rig::new();
    (0..3).for_each(|number| save(&rig, "Restoring", number, &format!("restore-{number}")));
    as_user(
        &rig,
        "ln ~/documents/{plan.txt,twin}; sh nightly; mountpoint -q ~/backup && exit 1
        mendfs mount ~/backup-store ~/backup
        rm ~/documents/twin; echo apart >~/documents/twin; sh nightly; mountpoint ~/backup
        diff -r ~/documents ~/backup/.snapshots/latest/documents
        rm ~/documents/*; sh -e restore-0; grep plan ~/documents/plan.txt
        touch ~/documents/new; sh -e restore-1; [ \"$(cat ~/documents/*)\" = $'plan\\napart' -a ! -e ~/documents/new ]
        rm -r ~/backup/documents; sh -e restore-2
        mendfs mount -r ~/backup-store ~/backup; diff -r ~/documents ~/backup/documents
        { sh nightly 2>&1 || true; } | grep 'mounted read-only'; mendfs unmount ~/backup",
    );
}

/// Makes three backups with `backup TIME`, brings them in by a recipe, and prunes them.
fn move_in(number: usize, setup: &str) {
    let rig = Rig::new();
    save(&rig, "Moving in from restic or borg", number, "import");
    let ran = as_user(
        &rig,
        &format!(
            "export TZ=Etc/GMT+5; {setup}
        mkdir ~/documents/closed; ln ~/documents/{{plan.txt,closed/twin}}; chmod 555 ~/documents/closed
        for time in '2024-01-31 23:00:00' '2024-02-10 02:00:00' '2024-02-20 02:00:00'; do
            echo $time >~/documents/date; touch -d 2020-01-01 ~/documents/date
            backup \"$time\" >&2
        done
        sh import >&2; ls -d ~/import.* && exit 1
        mendfs mount ~/backup-store ~/backup
        [ \"$(cat ~/backup/.snapshots/*/documents/date | cut -c 6-10 | xargs)\" = '01-31 02-10 02-20' ]
        [ -z \"$(rsync -naHci ~/documents ~/backup/.snapshots/latest/)\" ]
        {{ mendfs snapshot list --json ~/backup; mendfs snapshot prune --json ~/backup --keep-monthly 2; }} | jq -s .
        mendfs unmount ~/backup"
        ),
    )
    .json();
    let dates = Vec::from_iter(ran[0]["snapshots"].as_array().unwrap().iter().map(|it| it["created"].clone()));
    assert_eq!(dates, ["2024-02-01T04:00:00Z", "2024-02-10T07:00:00Z", "2024-02-20T07:00:00Z"]);
    assert_eq!(ran[1]["pruned"], json!(["auto-20240210-070000"]));
}

#[test]
#[ignore = "needs root, restic and jq"]
fn snapshots_of_restic_come_in_with_their_dates_and_are_pruned_by_those() {
    move_in(
        0,
        "export RESTIC_REPOSITORY=~/old RESTIC_PASSWORD=secret; restic init >&2
        backup() { restic backup --time \"$1\" ~/documents; }",
    );
}

#[test]
#[ignore = "needs root, borg and jq"]
fn archives_of_borg_come_in_with_their_dates_and_are_pruned_by_those() {
    move_in(
        1,
        "export BORG_REPO=~/old; borg init -e none
        backup() { borg create --files-cache disabled --timestamp $(date -ud \"$1 EST\" +%FT%T) \
            \"::of $1\" ~/documents; }",
    );
}

#[test]
#[ignore = "needs root, sudo and promtool"]
fn a_monitoring_user_gets_the_health_and_the_metrics_and_no_file() {
    let rig = Rig::new();
    save(&rig, "Prometheus", 0, "export");
    save(&rig, "Prometheus", 1, "rules");
    save(&rig, "Nagios, Icinga and the like", 0, "sudoers");
    as_user(&rig, "mkdir ~/metrics; sh nightly; umask 077; sh export");
    rig.sh("rm -r dev bin");
    rig.isolated(
        r#"
        promtool check rules rules
        for metric in $(grep -o 'mendfs_[a-z_]*' rules | grep -v mirror); do
            as 1234 grep "^$metric{" home/metrics/mendfs.prom
        done
        exits 2 as 1234 ls home/backup-store

        store=$PWD/home/backup-store
        sed -i "s|^nagios|daemon|; s|(backup)|(nobody)|; s|/usr/bin|$PWD/bin|; s|/srv/store|$store|" sudoers
        mount -n --bind sudoers /etc/sudoers
        check() { as $(id -u daemon) sudo -nu nobody bin/mendfs "$@" "$store"; }
        check health --max-age 26h | grep OK
        check stats --prometheus | promtool check metrics
        exits 1 check snapshot list
    "#,
    );
}

#[test]
#[ignore = "needs root and systemd"]
fn systemd_accepts_the_units_and_the_commands_of_the_backup_make_one() {
    let rig = Rig::new();
    let verified = rig.sh(&format!("systemd-analyze verify {UNITS}/*"));
    assert_eq!(verified.stdout + &verified.stderr, "");
    // With no spaces in the paths, a shell expands the variables as systemd does.
    let unit = fs::read_to_string(format!("{UNITS}/mendfs-backup@.service")).unwrap().replace("$$", "$");
    let values = |key: &str| Vec::from_iter(unit.lines().filter_map(|line| line.strip_prefix(key))).join("\n");
    let service = format!(
        "set -a; export {}\n. ~/.config/mendfs/documents.conf\n{}",
        values("Environment="),
        values("ExecStart=")
    );
    fs::write(rig.dir.join("service"), service).unwrap();
    save(&rig, "With systemd", 0, "configure");
    as_user(
        &rig,
        "sh -e configure; sh -e service; echo more >~/documents/new; sh -e service
        diff -r ~/documents ~/backup/.snapshots/latest/documents; mendfs unmount ~/backup
        sed -i /^SOURCES/d ~/.config/mendfs/documents.conf; { sh -e service 2>&1 || true; } | grep SOURCES",
    );
}
