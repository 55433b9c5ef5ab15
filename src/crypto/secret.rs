//! Memory for keys, which stays out of swap and core dumps and is wiped at its end.

use std::ops::{Deref, DerefMut};

use rustix::mm::{self, Advice};
use rustix::process::{self, DumpableBehavior, Resource, Rlimit};
use zeroize::{Zeroize, zeroize_stack};

/// More than deriving or unwrapping a key takes of the stack.
const STACK_BYTES: usize = 64 << 10;

/// Keeps this process from dumping core, and other processes of its user from reading its memory. That memory holds the
/// files' contents as well as the keys.
pub fn forbid_core_dumps() {
    // Either is enough to prevent a dump, and neither fails for a process that acts on itself.
    let _ = process::set_dumpable_behavior(DumpableBehavior::NotDumpable);
    let _ = process::setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) });
}

/// Runs `work`, and wipes the copies of keys that it has left on the stack.
pub(super) fn wiping_stack<T>(work: impl FnOnce() -> T) -> T {
    let outcome = in_own_frame(work);
    zeroize_stack::<STACK_BYTES>();
    outcome
}

#[inline(never)]
fn in_own_frame<T>(work: impl FnOnce() -> T) -> T {
    work()
}

/// Aligned so that the value has its pages to itself.
#[repr(align(4096))]
struct Pages<T>(T);

pub(super) struct Secret<T: Zeroize>(Box<Pages<T>>);

impl<T: Zeroize> Secret<T> {
    /// `blank` must hold nothing secret yet, as moving it here leaves copies.
    pub fn new(blank: T) -> Self {
        forbid_core_dumps();
        let mut pages = Box::new(Pages(blank));
        let (start, len) = ((&raw mut *pages).cast(), size_of::<Pages<T>>());
        // SAFETY: the range is that of the box, and neither call changes its contents. Both are a second line of
        // defence, so a kernel that refuses them, as under `ulimit -l 0`, is no reason to stop.
        let _ = unsafe { (mm::madvise(start, len, Advice::LinuxDontDump), mm::mlock(start, len)) };
        Self(pages)
    }
}

impl<T: Zeroize> Deref for Secret<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0.0
    }
}

impl<T: Zeroize> DerefMut for Secret<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0.0
    }
}

impl<T: Zeroize> Drop for Secret<T> {
    fn drop(&mut self) {
        self.0.0.zeroize();
        let (start, len) = ((&raw mut *self.0).cast(), size_of::<Pages<T>>());
        // SAFETY: as in `new`. The allocator gets the pages back as it gave them.
        let _ = unsafe { (mm::munlock(start, len), mm::madvise(start, len, Advice::LinuxDoDump)) };
    }
}
