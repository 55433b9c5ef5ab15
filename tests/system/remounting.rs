//! Mount options, and changing them under a mount.

use crate::rig::Rig;

/// mount(8) gives its helper a fixed PATH. `fingerprint` changes with any file of the store.
const SETTING: &str = r#"
    mount -n --bind bin /usr/local/bin
    fingerprint() { find store -type f -printf '%p %i %s %T@\n' | sort | md5sum; }
    start() { mendfs mount -f "$@" & until findmnt "$PWD/mnt"; do sleep 0.05; done; mendfs sync mnt; }
    crash() { kill -KILL $!; exits 137 wait $!; }
    mkdir mnt
"#;

fn run(script: &str) -> crate::rig::Ran {
    Rig::new().isolated(&format!("{SETTING}{script}"))
}

#[test]
#[ignore = "needs root and fuse3"]
fn remounting_read_only_saves_everything_and_stops_all_writing_until_it_is_undone() {
    run(r#"
        mendfs init store
        mendfs set store --snapshot-every 1s
        echo "$PWD/store $PWD/mnt fuse.mendfs allow_other,noexec,nofail 0 0" >fstab
        mount -T fstab "$PWD/mnt"
        head -c 5M /dev/urandom | tee file >mnt/file
        exec 3<mnt/file 4>mnt/busy
        exits 11 mount -T fstab -o remount,ro "$PWD/mnt"
        echo still >&4
        exec 4>&-
        mount -T fstab -o remount,ro "$PWD/mnt"
        findmnt -O ro,noexec "$PWD/mnt"
        before=$(fingerprint)
        test ! -e store/index.db-wal
        cp -a store copy
        mendfs scrub -n copy
        mendfs mount -r copy other
        cmp file other/file
        mendfs unmount other
        exits 1 touch mnt/new
        exits 1 mendfs snapshot create mnt
        exits 1 mendfs reclaim store
        mendfs scrub mnt
        sleep 3
        test "$before" = "$(fingerprint)"

        mount -T fstab -o remount,rw "$PWD/mnt"
        findmnt -O rw,noexec "$PWD/mnt"
        rm mnt/file
        mendfs reclaim mnt
        cmp file - <&3
        exec 3<&-
        echo later >mnt/new
        until grep -qs later mnt/.snapshots/*/new; do sleep 0.1; done
        mendfs unmount mnt
        mendfs scrub store
    "#)
    .says("open for writing")
    .says("the store is open read-only");
}

#[test]
#[ignore = "needs root and fuse3"]
fn a_mount_with_no_line_in_fstab_is_remounted_too_and_so_is_one_that_began_read_only() {
    run(r#"
        start store mnt
        echo first >mnt/file
        sync mnt/file
        crash
        mendfs mount -r store mnt -o fsname=backup,nosymfollow
        mount -o remount,rw mnt
        findmnt -O rw,nosuid,nosymfollow "$PWD/mnt"
        echo second >>mnt/file
        # This reaches only the kernel.
        mount -i -o remount,ro mnt
        while [ -e store/index.db-wal ]; do sleep 0.05; done
        mendfs mount store mnt -o remount,rw
        echo third >>mnt/file
        mendfs unmount store
        exits 10 mendfs mount store mnt -o remount,ro
        mendfs mount store mnt
        cat mnt/file
        mendfs unmount mnt
    "#)
    .says("first\nsecond\nthird\n");
}

#[test]
#[ignore = "needs root and fuse3"]
fn a_read_only_remount_frees_the_volumes_and_stays_if_another_writer_has_them_or_has_changed_them() {
    run(r#"
        mendfs init store --volume a b
        mendfs mount store mnt
        echo first >mnt/file
        mount -o remount,ro mnt
        mendfs attach second --volume a b
        mendfs mount second other
        grep first other/file
        exits 11 mount -o remount,rw mnt
        mendfs unmount other
        mount -o remount,rw mnt
        echo second >>mnt/file
        mount -o remount,ro mnt
        mendfs mount second other
        echo third >>other/file
        mendfs unmount other
        exits 1 mount -o remount,rw mnt
        findmnt -O ro "$PWD/mnt"
        grep second mnt/file
        mendfs unmount mnt
        mendfs mount store mnt
        cat mnt/file
        mendfs unmount mnt
    "#)
    .says("another writer has changed the volumes")
    .says("first\nsecond\nthird\n");
}

#[test]
#[ignore = "needs root and fuse3"]
fn the_disk_under_a_read_only_mount_can_be_made_read_only_too() {
    run(r#"
        mkdir disk
        mount -nt tmpfs disk disk
        mendfs init disk/store
        for first in rw ro; do
            mendfs mount disk/store mnt -o $first
            mount -o remount,ro mnt
            mount -no remount,ro disk
            exits 1 flock -ns disk/store/lock true
            exits 1 mount -o remount,rw mnt
            mount -no remount,rw disk
            mount -o remount,rw mnt
            head -c 1M /dev/urandom >mnt/$first
            mendfs unmount mnt
        done

        # On a read-only disk it shares the lock with readers on other machines.
        mount -no remount,ro disk
        mendfs mount -r disk/store mnt
        mount -no remount,rw disk
        exits 11 flock -s disk/store/lock mount -o remount,rw mnt
        exits 1 flock -nx disk/store/lock true
        mount -o remount,rw mnt
        exits 1 flock -ns disk/store/lock true
        mendfs unmount mnt
    "#);
}

#[test]
#[ignore = "needs root and fuse3"]
fn a_remount_keeps_the_losses_that_reads_have_met() {
    run(r#"
        mendfs mount store mnt
        head -c 8M /dev/urandom >mnt/file
        mendfs unmount mnt
        dd if=/dev/urandom of="$(echo store/packs/*.pack)" bs=1M seek=1 count=3 conv=notrunc
        mendfs mount -r store mnt
        exits 1 cat mnt/file >/dev/null
        mount -o remount,rw mnt
        exits 2 mendfs health mnt
        mendfs unmount mnt
        exits 2 mendfs health store
    "#);
}

#[test]
#[ignore = "needs root and fuse3"]
fn a_line_with_any_name_is_mounted_once_and_can_be_remounted_with_sync() {
    run(r#"
        mendfs init store
        echo "$PWD/store $PWD/mnt fuse.mendfs fsname=sync 0 0" >fstab
        start store mnt -o fsname=sync
        mount -T fstab -a
        exits 11 mendfs mount --no-create store mnt -o ro,fsname=sync
        mount -o remount,sync mnt
        mkdir mnt/folder
        crash
        mount -T fstab -a
        test -d mnt/folder
        mendfs unmount mnt
    "#);
}

#[test]
#[ignore = "needs root and fuse3"]
fn the_options_of_mount_8_are_taken_and_take_effect() {
    run(r#"
        mendfs init store
        context='context="system_u:object_r:fusefs_t:s0:c1,c2"'
        start store mnt -o "$context,strictatime,nosymfollow,dirsync,fsname=backup,X-mount.mkdir,norelatime"
        test "$(findmnt -no SOURCE "$PWD/mnt")" = backup
        mkdir mnt/folder
        ln -s folder mnt/link
        exits 2 ls mnt/link/
        mendfs find --in mnt --json link | grep "\"location\":\"$PWD/store\""
        exits 2 mendfs mirror store --volume mnt/folder/copy
        mv mnt/folder mnt/moved
        crash
        mendfs unmount mnt

        ln -s mendfs bin/mount.fuse.mendfs
        mount.fuse.mendfs store mnt -n -r -o nodev
        test -d mnt/moved
        exits 1 touch mnt/new
        mendfs unmount mnt
    "#)
    .says("strictatime has no effect")
    .says("Too many levels of symbolic links");
}

#[test]
#[ignore = "needs root, fuse3 and systemd"]
fn each_fstab_line_of_the_docs_mounts_and_systemd_orders_it_after_what_it_needs() {
    let lines = include_str!("../../docs/semantics.md").lines().filter(|line| line.contains(" fuse.mendfs "));
    run(&format!(
        r#"
        echo '{}' >fstab
        mkdir units
        SYSTEMD_FSTAB=$PWD/fstab /lib/systemd/system-generators/systemd-fstab-generator "$PWD"/units{{,,}}
        grep -x 'RequiresMountsFor=/srv/store' units/mnt-files.mount
        grep -x 'RequiresMountsFor=/srv/big /mnt/disk1 /mnt/disk2' units/mnt-big.mount
        test -L units/remote-fs.target.wants/mnt-cloud.mount
        mendfs init store
        while read -r _ _ _ options _; do
            mount -t fuse.mendfs -o "$options" "$PWD/store" mnt
            mendfs unmount mnt
        done <fstab
        "#,
        Vec::from_iter(lines).join("\n")
    ));
}
