//! Whom the files of volumes and catalogs belong to, and who may read them.

use super::*;

/// User 1 has a store on three folders.
const STORED: &str = r#"
    install -d -o 1 -g 1 home
    cd home
    as 1 mendfs init store --volume a b c
    as 1 mendfs mount store mnt
    as 1 sh -c 'head -c 1M /dev/urandom >mnt/file'
    as 1 mendfs unmount mnt
"#;

#[test]
#[ignore = "needs root and fuse3"]
fn what_root_writes_for_a_users_store_belongs_to_that_user() {
    let script = r#"
        rm -r a/packs b/label
        exits 1 mendfs scrub store
        mendfs mirror store --volume copy
        mkdir -m 700 ready
        mendfs volume replace store c ready
        mendfs publish store --catalog catalog
        mendfs attach ../roots --volume a b ready
        mendfs scrub ../roots
        find . ! -user 1 | diff /dev/null -
        as 1 mendfs attach second --volume a b ready
        as 1 mendfs scrub second
        as 1 mendfs attach third --volume copy
    "#;
    Rig::new().isolated(&format!("{STORED}{script}"));
}

#[test]
#[ignore = "needs root and fuse3"]
fn a_daemon_of_roots_gives_the_owner_only_what_the_command_could_have_made() {
    let script = r#"
        mendfs mount store mnt
        as 1 mendfs mirror store --volume copy
        as 1 mendfs publish store --catalog catalog
        mendfs mirror store --volume ../given
        mkdir ../ready ../unused
        as 1 mendfs mirror store --volume ../ready ../made
        exits 2 mendfs mirror store --volume ../unused ../never --tolerate 2
        mendfs unmount mnt
        find copy catalog ../given ! -user 1 | diff /dev/null -
        find ../ready ../made ../unused ! -user 0 | diff /dev/null -
        test ! -e ../never
    "#;
    Rig::new().isolated(&format!("{STORED}{script}"));
}

#[test]
#[ignore = "needs root and fuse3"]
fn a_file_that_may_not_be_read_is_not_taken_for_a_missing_one() {
    let script = r#"
        chown 0 {a,b}/packs/*
        exits 8 as 1 mendfs scrub store 2>../said
        grep 'permission denied.*chown' ../said
        as 1 mendfs stats store --json | grep '"lost_file_count":0'
        chown -R 1 a b
        as 1 mendfs scrub store
    "#;
    Rig::new().isolated(&format!("{STORED}{script}"));
}

#[test]
fn a_catalog_follows_the_umask_of_publish_whatever_the_daemon_has() {
    let script = r#"
        modes() { find "$1" -printf '%y%m\n' | sort -u | xargs; }
        (umask 077; $MENDFS mount store mnt)
        (umask 002; $MENDFS publish mnt --catalog open)
        (umask 027; $MENDFS publish mnt --catalog closed)
        touch mnt/new
        $MENDFS unmount mnt
        (umask 0; $MENDFS mount store mnt; touch mnt/newer; $MENDFS mirror mnt --volume copy; $MENDFS unmount mnt)
        echo "$(modes open), $(modes closed), $(modes copy)"
    "#;
    Rig::new().sh(script).says("d775 f664, d750 f640, d700 f600");
}
