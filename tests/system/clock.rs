//! Runs a command at another date, by a library that is preloaded over the C library's clock.

use std::fs;

use crate::rig::{Ran, Rig, binary};

const SOURCE: &str = r#"
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>
int clock_gettime(clockid_t clock, struct timespec *now) {
    int failed = syscall(SYS_clock_gettime, clock, now);
    if (clock == CLOCK_REALTIME) *now = (struct timespec){ .tv_sec = atoll(getenv("TEST_CLOCK")) };
    return failed;
}
"#;

impl Rig {
    /// `date` is such as `2030-01-31T06:00Z`, and the local zone is UTC. A daemon keeps its own clock.
    pub fn mendfs_at(&self, date: &str, args: &[&str]) -> Ran {
        let library = self.dir.join("clock.so");
        if !library.exists() {
            fs::write(self.dir.join("clock.c"), SOURCE).unwrap();
            self.sh("cc -shared -fPIC -o clock.so clock.c");
        }
        let clock = format!("TEST_CLOCK={}", date.parse::<jiff::Timestamp>().unwrap().as_second());
        let (preload, binary) = (format!("LD_PRELOAD={}", library.display()), binary());
        self.run("env", &[&["TZ=UTC0", &clock, &preload, binary.to_str().unwrap()], args].concat())
    }
}
