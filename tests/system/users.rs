//! What an ordinary user can do with a store, and what other users cannot.

use crate::rig::Rig;

/// User 1 has a store mounted. The comma in its name is one that fusermount3 must not split at.
const MOUNTED: &str = r#"
    install -d -o 1 -g 1 home
    cd home
    as 1 mendfs mount a,store mnt
    as 1 sh -c 'head -c 1M /dev/urandom >mnt/file'
"#;

#[test]
#[ignore = "needs root and fuse3"]
fn an_ordinary_user_can_mount_unmount_and_run_every_command() {
    let commands = r#"
        run_all() {
            for command in sync stats scrub reclaim set du health 'snapshot create' 'snapshot list'; do
                as 1 mendfs $command "$1"
            done
            as 1 mendfs set "$1" --parity 7
            as 1 mendfs snapshot create "$1" named
            as 1 mendfs snapshot diff "$1" named
            as 1 mendfs snapshot prune "$1" --keep-last 1
            as 1 mendfs snapshot delete "$1" named
        }
        run_all mnt
        exits 11 as 1 sh -c 'exec 3<mnt/file; mendfs unmount mnt'
        as 1 mendfs unmount mnt
        run_all a,store
        as 1 mendfs init second
        as 1 mendfs completions bash

        setpriv --reuid=1 --regid=1 --clear-groups mendfs mount -f a,store mnt &
        until as 1 test -e mnt/file; do sleep 0.05; done
        kill -KILL $!
        exits 137 wait $!
        as 1 mendfs mount a,store mnt
        as 1 fusermount3 -u mnt
        as 1 mendfs scrub -n a,store
        exits 1 as 1 mendfs mount a,store ../bin/mnt
    "#;
    Rig::new().isolated(&format!("{MOUNTED}{commands}")).says("clearing the stale mount");
}

#[test]
#[ignore = "needs root and fuse3"]
fn the_folder_and_the_control_socket_admit_only_the_owner_and_root() {
    let commands = r#"
        refused() { exits "$1" as 2 "${@:2}" 2>../said; grep -i 'permission denied' ../said; }
        refused 2 ls a,store
        refused 1 cat mnt/file
        refused 1 mendfs stats a,store
        # These go by the mount table to the socket, and never touch the folder.
        refused 1 mendfs stats mnt
        refused 1 mendfs snapshot create mnt
        refused 1 mendfs unmount mnt
        test -z "$(as 1 mendfs snapshot list mnt)"

        mendfs snapshot create mnt
        mendfs unmount mnt
        refused 8 mendfs scrub a,store
        refused 1 mendfs mount a,store ../mnt

        # What root makes in the store belongs to its owner.
        rm a,store/index.db a,store/packs/*.biff
        exits 1 mendfs scrub a,store
        mendfs mount a,store mnt
        head -c 20M /dev/urandom >mnt/more
        mendfs unmount mnt
        find a,store ! -user 1 | diff /dev/null -
        as 1 mendfs scrub a,store
    "#;
    Rig::new().isolated(&format!("{MOUNTED}{commands}"));
}

#[test]
#[ignore = "needs root and fuse3"]
fn the_demo_runs_as_an_ordinary_user() {
    let rig = Rig::new();
    std::fs::copy(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/demo"), rig.dir.join("demo")).unwrap();
    rig.isolated("install -d -o 1 tmp; MENDFS=bin/mendfs TMPDIR=$PWD/tmp as 1 bash demo; rmdir tmp")
        .says("times smaller")
        .says("repairs        1");
}
