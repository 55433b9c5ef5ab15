//! File handles, as an NFS server uses them.

use std::ffi::CString;
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use crate::calls::errno;
use crate::rig::Rig;

/// A `struct file_handle`, with its room.
#[repr(C)]
struct Handle {
    len: u32,
    kind: i32,
    bytes: [u8; 128],
}

impl Handle {
    fn of(rig: &Rig, path: &str) -> Self {
        let path = CString::new(rig.mnt.join(path).into_os_string().into_vec()).unwrap();
        let (mut handle, mut mount) = (Self { len: 128, kind: 0, bytes: [0; 128] }, 0);
        // SAFETY: the path ends with NUL, and the handle has the room that it states.
        let failed = unsafe {
            libc::syscall(
                libc::SYS_name_to_handle_at,
                libc::AT_FDCWD,
                path.as_ptr(),
                &raw mut handle,
                &raw mut mount,
                0,
            )
        };
        assert_eq!(failed, 0, "{}", io::Error::last_os_error());
        handle
    }

    fn open(&self, rig: &Rig) -> io::Result<File> {
        let root = File::open(&rig.mnt)?;
        // SAFETY: the kernel only reads the handle, which it has filled in itself.
        let file = unsafe { libc::syscall(libc::SYS_open_by_handle_at, root.as_raw_fd(), self, libc::O_CLOEXEC) };
        // SAFETY: the descriptor is new, and nothing else owns it.
        if file < 0 { Err(io::Error::last_os_error()) } else { Ok(unsafe { File::from_raw_fd(file as i32) }) }
    }

    fn text(&self, rig: &Rig) -> String {
        io::read_to_string(self.open(rig).unwrap()).unwrap()
    }

    /// The kernel finds the way from the root to a folder.
    fn path(&self, rig: &Rig) -> PathBuf {
        let folder = self.open(rig).unwrap();
        fs::read_link(format!("/proc/self/fd/{}", folder.as_raw_fd())).unwrap()
    }
}

#[test]
#[ignore = "needs root"]
fn a_handle_outlives_the_kernels_cache_a_rename_and_a_remount_also_in_a_snapshot() {
    let rig = Rig::mounted();
    rig.sh("mkdir -p mnt/a/b; echo old >mnt/a/b/file");
    rig.snapshot("s");
    let [file, folder, old_file, old_folder] =
        ["a/b/file", "a/b", ".snapshots/s/a/b/file", ".snapshots/s/a/b"].map(|path| Handle::of(&rig, path));
    rig.sh("echo new >mnt/a/b/file; mv mnt/a mnt/moved");
    // A remount by the kernel alone drops this mount's cached names, and no other test's.
    for forget in [&(|| drop(rig.sh("mount -i -o remount mnt"))) as &dyn Fn(), &|| rig.remount()] {
        forget();
        assert_eq!([file.text(&rig), old_file.text(&rig)], ["new\n", "old\n"]);
        assert_eq!(folder.path(&rig), rig.mnt.join("moved/b"));
        assert_eq!(old_folder.path(&rig), rig.mnt.join(".snapshots/s/a/b"));
        assert_eq!(rig.sh("ls -A mnt").stdout, "moved\n");
    }
    rig.sh("rm -r mnt/moved; $MENDFS snapshot delete mnt s; mkdir -p mnt/moved/b; echo other >mnt/moved/b/file");
    rig.snapshot("s");
    rig.remount();
    assert_eq!([file, folder, old_file, old_folder].map(|handle| errno(handle.open(&rig))), [libc::ESTALE; 4]);
}

#[test]
#[ignore = "needs root"]
fn the_handle_of_a_file_that_a_crash_has_undone_opens_no_other() {
    let rig = Rig::mounted();
    rig.sh("echo kept >mnt/kept; sync mnt/kept");
    rig.write("undone", b"undone");
    let [kept, undone] = ["kept", "undone"].map(|path| Handle::of(&rig, path));
    rig.signal("KILL");
    rig.wait_for_daemon();
    rig.mount(&[]);
    // A commit may have come first.
    rig.sh("for new in 1 2 3; do echo other >mnt/$new; done; rm -f mnt/undone");
    assert_eq!(kept.text(&rig), "kept\n");
    assert_eq!(errno(undone.open(&rig)), libc::ESTALE);
}
