//! The same commands on mendfs and on ext4 must say the same and leave the same.

use crate::rig::Rig;

const PRELUDE: &str = r#"
    export LC_ALL=C TZ=UTC
    as() { setpriv --reuid="$1" --regid="$1" --groups=100 "${@:2}"; }
    exec 2>&1
"#;

const DESCRIBE: &str = r#"
    find . -mindepth 1 | sort | while read -r name; do
        stat -c '%n %F %a %u %g %h %t:%T' "$name"
        [ -d "$name" ] || stat -c %s "$name"
        getfattr -hd -m - -e hex "$name"
    done
"#;

/// Returns what the script said.
#[track_caller]
fn compare(script: &str) -> String {
    let rig = Rig::new();
    let options = ["-o", "allow_other,suid,dev"];
    rig.sh("command -v setpriv setfacl setfattr setcap python3 | wc -l | grep -x 5");
    rig.sh(
        "mkdir ext4; truncate -s 32M image; mkfs.ext4 -qb 4096 image; mount -o loop image ext4; rmdir ext4/lost+found",
    );
    rig.mount(&options);
    let same = |script: &str| {
        let run = |folder| rig.run("bash", &["-c", &format!("cd {folder} || exit\n{PRELUDE}{script}")]).stdout;
        let [theirs, ours] = ["ext4", "mnt"].map(run);
        std::fs::write(rig.dir.join("theirs"), &theirs).unwrap();
        std::fs::write(rig.dir.join("ours"), &ours).unwrap();
        assert!(ours == theirs, "{}", rig.run("diff", &["-u", "theirs", "ours"]).stdout);
        ours
    };
    let said = same(script);
    same(DESCRIBE);
    rig.unmount();
    rig.mount(&options);
    assert_ne!(same(DESCRIBE), "");
    said
}

#[test]
#[ignore = "needs root, e2fsprogs, acl, attr, setcap and python3"]
fn setuid_setgid_and_capabilities_go_when_they_do_on_ext4() {
    let said = compare(
        r#"
        echo source >source
        write() { as $1 dd if=source of=$2 conv=notrunc status=none; }
        direct() { as $1 dd if=/dev/zero of=$2 bs=4K count=1 oflag=direct conv=notrunc status=none; }
        reopen() { as $1 sh -c ": >$2"; }
        shorten() { as $1 truncate -s 1 $2; }
        allocate() { as $1 fallocate -l 8K $2; }
        punch() { as $1 fallocate -p -l 1 $2; }
        share() { as $1 /usr/bin/python3 -Sc "import os; os.copy_file_range(0, 1, 3)" <source 1<>$2; }
        regroup() { as $1 chgrp 100 $2; }
        remode() { as $1 chmod g+s,o-r $2; }
        relist() { as $1 setfacl -m u:9:r $2; }
        retime() { as $1 touch $2; }
        for action in write direct reopen shorten allocate punch share regroup remode relist retime; do
            for case in 0:1:6777 1:1:6777 1:1:2666 1:100:2666 1:7:2666 1:7:2777; do
                IFS=: read -r user group mode <<<$case
                echo bytes >$action-$case; chown 1:$group $action-$case; chmod $mode $action-$case
                setcap cap_net_raw+p $action-$case
                $action $user $action-$case
                echo $(stat -c '%n %a' $action-$case; getcap $action-$case)
            done
        done
        "#,
    );
    assert!(said.contains("write-0:1:6777 6777\n") && said.contains("write-1:1:6777 777\n"), "{said}");
}

#[test]
#[ignore = "needs root, e2fsprogs, acl, attr, setcap and python3"]
fn access_lists_are_enforced_and_inherited_as_on_ext4() {
    let said = compare(
        r#"
        umask 077
        echo secret >file; as 1 cat file
        setfacl -m u:1:r,g:100:w file; as 1 cat file; as 1 tee file </dev/null; as 2 tee -a file <<<more
        chmod g-r file; as 1 cat file; getfacl -n file
        cp -a file stripped; setfacl -b stripped; setfacl -k stripped
        touch plain; setfacl -m u::rwx,g::r,o::x plain
        mkdir -m 755 folder minimal; setfacl -m u:1:rwx,d:u:2:rwx,d:g::rx,d:o::- folder
        setfacl -m d:u::rwx,d:g::rwx,d:o::r minimal
        for parent in folder minimal; do
            mkdir $parent/below; touch $parent/below/file; mkfifo $parent/fifo; ln -s x $parent/link
            mkdir -m 700 $parent/private; ln plain $parent/linked
        done
        as 1 sh -c 'echo mine >folder/mine'; as 2 cat folder/mine; as 3 cat folder/mine; as 3 touch folder/new
        as 2 setfacl -m u:3:r folder/mine
        setfacl -k folder; touch folder/later
        getfacl -n folder/mine folder/below/file
        "#,
    );
    assert!(said.starts_with("cat: file: Permission denied\nsecret\n"), "{said}");
}

#[test]
#[ignore = "needs root, e2fsprogs, acl, attr, setcap and python3"]
fn modes_special_folders_devices_and_attributes_act_as_on_ext4() {
    let said = compare(
        r#"
        mkdir -m 1777 sticky; mkdir -m 700 private; mkdir grouped; chown :7 grouped; chmod 2777 grouped
        as 1 touch sticky/file; as 2 rm -f sticky/file; as 2 mv sticky/file sticky/moved; as 1 mv sticky/file sticky/own
        touch private/file; stat -c %s private/file; as 1 stat private/file; as 1 ls private
        as 1 mkdir grouped/below; as 1 touch grouped/below/file; as 1 ln -s x grouped/link
        as 1 /usr/bin/python3 -Sc "import os; os.open('grouped/made', os.O_CREAT, 0o6755)"
        as 1 chown 2 sticky/own; as 1 chgrp 7 sticky/own; as 2 chmod 777 sticky/own; as 2 touch -d @0 sticky/own
        mknod zero c 1 5; mknod large b 4095 1048575; as 1 mknod sticky/zero c 1 5; head -c 2 zero | od -An
        cp /usr/bin/id id; chown 5:6 id; chmod 6755 id; as 1 ./id -u; as 1 ./id -g
        touch file; ln -s file link; mkfifo fifo
        for name in user.a trusted.a security.a system.a user. nothing; do
            setfattr -hn $name -v 1 file link fifo; as 1 setfattr -n $name -v 2 file sticky sticky/own
        done
        as 1 getfattr -d -m - file
        chown 4294967294:4294967294 file
        mkdir gone; (cd gone; rmdir ../gone; touch new; ls -A; stat -c %h .)
        "#,
    );
    assert!(said.contains("Operation not permitted") && said.contains("\n5\n6\n"), "{said}");
}

#[test]
#[ignore = "needs root, e2fsprogs, acl, attr, setcap and python3"]
fn each_call_moves_the_times_that_it_moves_on_ext4() {
    let said = compare(
        r#"
        /usr/bin/python3 -S - <<'END'
import mmap, os, time
def mapped(fd):
    with mmap.mmap(fd, 0) as pages:
        pages[0] = 1
        pages.flush()
calls = '''os.write(fd, b"x"); os.write(fd, b""); os.ftruncate(fd, 1); os.ftruncate(fd, 5); os.truncate("a/f", 9)
os.open("a/f", os.O_WRONLY | os.O_TRUNC); os.posix_fallocate(fd, 0, 9000); os.copy_file_range(fd, fd, 1, 0, 3)
mapped(fd); os.fsync(fd); os.chmod("a/f", 0o644); os.chown("a/f", 0, 0); os.setxattr(fd, "user.a", b"")
os.link("a/f", "b/g"); os.rename("a/f", "b/g"); os.rename("b/other", "a/f"); os.rename("a/f", "a/f")
os.unlink("a/f"); os.mkdir("a/d"); os.symlink("f", "a/l"); os.rename("a", "b/a"); os.utime(fd)
os.open("a", os.O_TMPFILE | os.O_RDWR); os.open("a/f", os.O_CREAT)'''
for number, call in enumerate(calls.replace("\n", "; ").split("; ")):
    for folder in "ab":
        os.makedirs(f"{number}/{folder}")
    os.chdir(str(number))
    fd = os.open("a/f", os.O_CREAT | os.O_RDWR)
    os.write(fd, b"bytes")
    os.mknod("b/other")
    watched = [fd, os.open("a", os.O_RDONLY), os.open("b", os.O_RDONLY)]
    times = lambda: [(stat.st_mtime_ns, stat.st_ctime_ns) for stat in map(os.fstat, watched)]
    before = times()
    time.sleep(0.03)
    eval(call)
    print(call, ["m" * (old[0] != new[0]) + "c" * (old[1] != new[1]) for old, new in zip(before, times())])
    os.chdir("..")
END
        "#,
    );
    assert!(said.contains("os.unlink(\"a/f\") ['c', 'mc', '']") && said.contains("O_CREAT) ['', '', '']"), "{said}");
}
