//! Runs programs at another date, by a library that is preloaded over the C library's clock.

use std::fs;

use crate::rig::{Ran, Rig, binary};

/// `TEST_CLOCK` holds the clock still. Otherwise it is shifted by the seconds that the link `TEST_SHIFT` spells.
const SOURCE: &str = r#"
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>
int clock_gettime(clockid_t clock, struct timespec *now) {
    int failed = syscall(SYS_clock_gettime, clock, now);
    char shift[32] = "";
    if (clock != CLOCK_REALTIME) return failed;
    if (getenv("TEST_CLOCK")) *now = (struct timespec){ .tv_sec = atoll(getenv("TEST_CLOCK")) };
    else if (readlink(getenv("TEST_SHIFT"), shift, sizeof shift - 1) > 0) now->tv_sec += atoll(shift);
    return failed;
}
"#;

impl Rig {
    fn clock_library(&self) -> String {
        let library = self.dir.join("clock.so");
        if !library.exists() {
            fs::write(self.dir.join("clock.c"), SOURCE).unwrap();
            self.sh("cc -shared -fPIC -o clock.so clock.c");
        }
        library.display().to_string()
    }

    /// `date` is such as `2030-01-31T06:00Z`, and the local zone is UTC. A daemon keeps its own clock.
    pub fn mendfs_at(&self, date: &str, args: &[&str]) -> Ran {
        let clock = format!("TEST_CLOCK={}", date.parse::<jiff::Timestamp>().unwrap().as_second());
        let (preload, binary) = (format!("LD_PRELOAD={}", self.clock_library()), binary());
        self.run("env", &[&["TZ=UTC0", &clock, &preload, binary.to_str().unwrap()], args].concat())
    }

    /// Makes every later command and daemon follow [`Rig::shift_clock`].
    pub fn preload_clock(&mut self) {
        let (library, shift) = (self.clock_library(), self.dir.join("shift").display().to_string());
        self.env.extend([("LD_PRELOAD", library), ("TEST_SHIFT", shift)]);
    }

    pub fn shift_clock(&self, seconds: i64) {
        self.sh(&format!("ln -sfT -- {seconds} shift"));
    }
}
