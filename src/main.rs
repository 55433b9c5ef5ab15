//! mendfs: a filesystem that stores each chunk once and repairs damage on read.
//!
//! The modules are layers, and imports point downward only; `docs/architecture.md` has the order.

// libFuzzer brings its own `main`, and uses few of the commands.
#![cfg_attr(all(feature = "fuzz", not(test)), no_main, allow(dead_code))]

mod budget;
mod catalog;
mod chunks;
mod cli;
mod clock;
mod codes;
mod crypto;
mod daemon;
mod error;
mod fs;
mod locks;
mod meta;
mod pack;
mod progress;
mod reduce;
mod replication;
mod size;
mod store;
#[cfg(any(test, feature = "lab"))]
mod testing;
mod upkeep;
mod volume;

/// With the C library's allocator, filling the caches takes a page fault for every 4 KiB.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    reduce::gzip::helper::serve_if_asked();
    #[cfg(feature = "lab")]
    if std::env::args_os().nth(1).is_some_and(|command| command == "lab") {
        testing::lab::run(clap::Parser::parse_from(std::env::args_os().skip(1)));
        return std::process::ExitCode::SUCCESS;
    }
    cli::run(std::env::args_os().collect()).into()
}
