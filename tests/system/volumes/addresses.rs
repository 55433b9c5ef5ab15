//! Addresses that do not mean what they seem to: mistyped, moved, or on a disk that is not mounted.

use super::*;

#[test]
fn the_store_may_follow_the_volumes() {
    let rig = Rig::new();
    with(&rig, "init --volume a b store", &[]).exits(0).says("2 volumes");
    with(&rig, "attach --volume a --volume b second", &[]).exits(0);
    with(&rig, "mirror --volume c d e store --tolerate 2", &[]).exits(0).says("3 volumes, of which any 2");
    for command in ["init", "init --volume x", "init --volume x --volume y", "init --volume x s3://key:hush@b"] {
        assert!(!with(&rig, command, &[]).exits(2).says("STORE is missing").stderr.contains("hush"));
    }
    assert!(!rig.dir.join("x").exists() && !rig.dir.join("y").exists());
}

#[test]
fn an_address_of_another_program_does_not_become_a_folder() {
    let rig = Rig::new();
    rig.sh("$MENDFS init store --volume v; mkdir '~' host:");
    let before = rig.sh("find . -type d").stdout;
    for address in ["backup@host:path", "b2:bucket", "host:/path", "key:hush@host::module", "~/x", r"\\nas\share"] {
        for command in [
            "init new --volume",
            "attach new --volume",
            "mirror store --volume",
            "volume replace store v",
            "publish store --catalog",
            "find name --catalog",
        ] {
            assert!(!with(&rig, &format!("{command} {address}"), &[]).exits(2).says("./").stderr.contains("hush"));
        }
    }
    assert_eq!(rig.sh("find . -type d").stdout, before);

    rig.sh("$MENDFS mirror store --volume ./b2:copy; $MENDFS volume replace store v ./disk:1; $MENDFS scrub store");
    with(&rig, "mirror store --volume b2:copy", &[]).exits(0).says("is a folder on this machine");
    rig.sh("mv disk:1 moved; $MENDFS volume replace store disk:1 moved");
}

#[test]
fn an_outdated_copy_that_is_refused_does_not_stay_in_the_place_of_a_moved_volume() {
    let (rig, _) = spread(1, 0);
    rig.unmount();
    rig.sh("cp -a v0 outdated");
    rig.mount(&[]);
    fill(&rig, 1, MIB);
    let expected = contents(&rig);
    rig.unmount();
    rig.sh("mv v0 moved");
    assert_ne!(rig.mendfs(&["volume", "replace", "store", "v0", "outdated"]).code, 0);
    rig.mendfs(&["volume", "replace", "store", "v0", "moved"]).exits(0);
    rig.mount(&[]);
    assert_eq!(contents(&rig), expected);
}

#[test]
fn no_create_updates_a_mirror_and_starts_none_mounted_or_not() {
    let rig = Rig::mounted();
    with(&rig, "mirror mnt --no-create --volume copy", &[]).exits(10).says("no mirror");
    rig.unmount();
    with(&rig, "mirror store --no-create --volume copy", &[]).exits(10).says("no mirror");
    assert!(!rig.dir.join("copy").exists());
    rig.sh("$MENDFS mirror store --volume copy; $MENDFS mirror store --no-create --volume copy");
}

#[test]
fn volumes_that_have_all_moved_are_adopted_one_after_another() {
    for (tolerate, is_mounted) in [(0, false), (1, false), (2, false), (1, true)] {
        let (rig, _) = spread(3, tolerate);
        fill(&rig, 1, MIB);
        let expected = contents(&rig);
        if is_mounted {
            sync(&rig)
        } else {
            rig.unmount()
        }
        rig.sh("mkdir new; mv v0 v1 v2 new; $MENDFS init other --volume foreign");
        let replace = |old: &str, new: &str| rig.mendfs(&["volume", "replace", "store", old, new]);
        assert_ne!(replace("v0", "foreign").code, 0);
        replace("v9", "new/v0").exits(1).says("not one of");
        let said = replace("v0", "new/v0").exits(0).says("is now at").stderr;
        assert_eq!(said.contains("replace the others"), tolerate < 2, "{said}");
        replace("v1", "new/v0").exits(1).says("same volume");
        replace("v1", "new/v1").exits(0).says("is now at");
        replace("v2", "new/v2").exits(0).says("is now at");
        if is_mounted {
            rig.unmount();
        }
        rig.mendfs(&["scrub", "store"]).exits(0);
        rig.mount(&[]);
        assert_eq!(contents(&rig), expected);
    }
}

/// `usb` is a mount point, and `disk` what gets mounted there.
const DISK: &str = r#"
    mkdir usb disk
    plug() { mount -n --bind disk usb; }
    refused() { exits 1 mendfs "$@" 2>said; grep "not mounted at $PWD/usb" said; test -z "$(ls usb)"; }
"#;

#[test]
#[ignore = "needs root"]
fn nothing_is_written_below_the_mount_point_of_a_disk_that_is_away() {
    let script = r#"
        ln -s usb link
        for use in 'mirror store --volume usb/copy' 'mirror store --volume link' 'publish store --catalog usb'; do
            mendfs mount store mnt
            plug
            mendfs $use
            umount -n usb
            refused $use
            touch mnt/new
            mendfs unmount mnt
            refused $use
            refused mirror store --volume usb/another
            plug
            mendfs $use
            umount -n usb
            mendfs $use --ignore-unmounted
            mendfs $use
            rm -r store usb/* disk/*
        done

        plug
        mendfs init store --volume usb/v other
        umount -n usb
        refused volume replace store usb/v usb/v
        mendfs volume replace store usb/v usb/v --ignore-unmounted
    "#;
    Rig::new().isolated(&format!("{DISK}{script}"));
}

#[test]
#[ignore = "needs root"]
fn a_mount_point_that_fstab_lists_must_be_mounted_for_a_first_use() {
    let script = r#"
        mkdir 'two words' etc
        printf '%s\n' \#" none $PWD/disk" "LABEL=x  $PWD/usb/ ext4 noauto" "LABEL=y $PWD/two\\040words xfs" >etc/fstab
        cp /etc/passwd etc
        mount -n --bind etc /etc
        mendfs init store
        refused init new --volume usb/v
        refused mirror store --volume usb/copy
        refused publish store --catalog usb/catalog
        exits 1 mendfs mirror store --volume 'two words/copy'
        mendfs mirror store --volume disk/copy
        mendfs init usb/store 2>&1 | grep "nothing is mounted at $PWD/usb"
        plug
        mendfs mirror store --volume usb/copy
    "#;
    Rig::new().isolated(&format!("{DISK}{script}"));
}

#[test]
#[ignore = "needs root"]
fn a_daemon_does_not_write_beneath_a_disk_that_only_the_command_sees() {
    let script = r#"
        mendfs init store --volume v
        mendfs mount store mnt
        for use in 'mirror store --volume usb/copy' 'publish store --catalog usb' 'volume replace store v usb'; do
            exits 1 unshare -m sh -c "mount -n --bind disk usb; mendfs $use" 2>&1 | grep 'mount namespace'
            test -z "$(ls usb)"
        done
        unshare -m mendfs mirror store --volume usb/copy
        mendfs unmount mnt
    "#;
    Rig::new().isolated(&format!("{DISK}{script}"));
}
