//! A mount that is refused names the cause and the way out, and changes nothing.

use crate::rig::{Ran, Rig};

/// Checks that the command leaves every name, mode, time and byte outside the mount as it was.
#[track_caller]
fn refused(rig: &Rig, args: &str, code: i32) -> Ran {
    let state = || {
        let files = "find . -xdev -mindepth 1 -printf '%p %m %T@\\n' -type f -exec cksum {} +";
        rig.sh(&format!("{files} | sort; grep -cF \"$PWD/\" /proc/self/mounts || true")).stdout
    };
    let before = state();
    let ran = rig.mendfs(&args.split(' ').collect::<Vec<_>>()).exits(code);
    assert_eq!((state(), ran.stdout.as_str()), (before, ""));
    ran
}

#[test]
fn a_store_or_a_mount_point_in_use() {
    let rig = Rig::new();
    rig.mendfs(&["init", "store"]).exits(0);
    // Read-only, so that the daemon itself changes nothing.
    rig.mount(&["-o", "ro"]);
    let mnt = rig.mnt.display();
    refused(&rig, "mount store other", 11).says(&format!("is mounted on {mnt}")).says("unmount it first");
    refused(&rig, "mount new mnt", 11).says("is mounted there").says("choose another folder");
    rig.unmount();
    rig.mount(&[]);
    rig.mendfs(&["mount", "store", "other", "-o", "ro"]).exits(11).says("unmount it first");
    assert!(!rig.dir.join("other").exists());
}

#[test]
fn a_folder_that_is_no_store() {
    let rig = Rig::new();
    rig.sh("mkdir papers empty; echo mine >papers/letter");
    refused(&rig, "mount papers mnt", 10).says("papers is not a mendfs store").says("an empty folder");
    refused(&rig, "mount papers/letter mnt", 10).says("is not a mendfs store");
    refused(&rig, "mount absent/store mnt", 10).says("does not exist").says("check the path");
    refused(&rig, "mount --no-create empty mnt", 10).says("is empty").says("mendfs init");
    refused(&rig, "mount -o ro absent mnt", 10).says("does not exist").says("mendfs init");
    refused(&rig, "stats papers", 10).says("is not a mendfs store");
    refused(&rig, "unmount papers", 10).says("no mendfs store is mounted").says("findmnt");
    refused(&rig, "init papers", 1).says("not an empty folder");
}

#[test]
fn a_mount_point_that_would_hide_something() {
    let rig = Rig::new();
    rig.sh(r#""$MENDFS" init store; mkdir empty papers; touch papers/letter; ln -s store alias"#);
    for paths in ["store store/mnt", "store alias/mnt", "store store", "empty/store empty", "store ."] {
        refused(&rig, &format!("mount {paths}"), 1).says("inside the other").says("two separate folders");
    }
    refused(&rig, "mount new papers", 1).says("is not empty").says("choose an empty folder");
    refused(&rig, "mount new papers/letter", 1).says("Not a directory").says("choose an empty folder");
}

#[test]
fn a_bad_option() {
    let rig = Rig::new();
    refused(&rig, "mount store mnt -o ro,fast", 2).says("unknown mount option \"fast\"").says("--help");
    refused(&rig, "mount store mnt -o cache=lots", 2).says("cache=lots").says("such as");
    refused(&rig, "mount store mnt --fast", 2).says("--fast").says("--help");
    refused(&rig, "init store --parity 500", 2).says("--parity");
}

#[test]
#[ignore = "needs root and fuse3"]
fn a_kernel_that_will_not_mount() {
    let ran = Rig::new().isolated(
        r#"
        install -d -o 1 home home/empty
        : >fuse.conf
        [ ! -e /etc/fuse.conf ] || mount -n --bind fuse.conf /etc/fuse.conf
        # This is refused only after the store and the mount point were made.
        exits 1 as 1 mendfs mount home/empty home/deep/mnt -o allow_other
        chmod 600 /dev/fuse
        exits 1 as 1 mendfs mount home/store home/mnt
        rm /dev/fuse
        exits 1 mendfs mount home/store home/mnt
        test "$(find home -mindepth 1 -printf '%p %m')" = 'home/empty 755'
        "#,
    );
    ran.says("user_allow_other").says("may not be opened by this user").says("is missing").says("modprobe fuse");
}
