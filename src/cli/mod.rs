//! The command line: a file for each command, with its arguments and its printing.

mod addresses;
mod attach;
mod background;
mod change;
mod compact;
mod du;
mod encrypt;
mod estimate;
mod find;
mod fstab;
mod handover;
mod health;
mod inheritance;
mod init;
mod key;
mod listing;
mod lock;
pub mod logging;
mod metrics;
mod mirror;
mod mount;
pub mod mount_options;
mod output;
pub mod password;
mod progress;
mod prune;
mod publish;
mod reclaim;
mod restore;
mod savings;
mod scheme;
mod scrub;
mod set;
mod settings;
mod snapshot;
mod snapshot_names;
mod stats;
mod status;
mod sync;
mod target;
mod tree_paths;
pub mod units;
mod unlock;
mod unmount;
mod verdict;
mod versions;
mod volume;

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;

use clap::{CommandFactory, Parser};

use self::password::Asking;
use crate::error::{Error, Result};

const FAILED: u8 = 1;
const USAGE: u8 = 2;
const NO_STORE: u8 = 10;
const IN_USE: u8 = 11;
const PASSWORD: u8 = 12;

/// A filesystem that stores each chunk once, stores near-duplicates as deltas, and repairs damage
/// as it reads
#[derive(Debug, Parser)]
#[command(
    name = "mendfs",
    version,
    max_term_width = 100,
    after_help = "To start: mendfs mount STORE DIR. The manual is `man mendfs`."
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    password: password::Flags,
    /// Show no progress, and say nothing of what went well
    #[arg(short, long, global = true, help_heading = "For every command")]
    quiet: bool,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Mount a store, and create it if it is new
    Mount(mount::Args),
    /// Unmount, and return once everything is saved and the store is released
    #[command(visible_alias = "umount")]
    Unmount(unmount::Args),
    /// Return once everything is durable, has parity and is on the volumes
    Sync {
        /// The store, or any path inside its mount
        target: PathBuf,
    },
    /// Show the savings and the state of a store
    Stats(stats::Args),
    /// Show what the daemon is doing
    Status(status::Args),
    /// Print one line and exit with 0 if all is well; for cron and monitors
    Health(health::Args),
    /// Check every byte and every reference, and repair
    #[command(visible_alias = "fsck")]
    Scrub(scrub::Args),
    /// Free now the space that a mount would free in time
    Reclaim(reclaim::Args),
    /// Pack stored data tighter, at the cost of processor time
    Compact(compact::Args),
    /// Create a store with other than the default settings, or on volumes
    Init(init::Args),
    /// Show what a new store would take for some files, and keep nothing
    Estimate(estimate::Args),
    /// Encrypt a store in place, and print its recovery key
    Encrypt(encrypt::Args),
    /// List, add, remove and change the passwords of an encrypted store
    #[command(subcommand)]
    Key(key::Command),
    /// Change settings, or with no flag print them
    Set(set::Args),
    /// Show what deleting files, folders or snapshots would free
    Du(du::Args),
    /// List the versions that the snapshots have of a file, also of a deleted one
    Versions(versions::Args),
    /// Take, list, compare, restore, lock and delete the read-only views in DIR/.snapshots
    #[command(subcommand)]
    Snapshot(snapshot::Command),
    /// Make a new store folder for existing volumes, on any machine
    Attach(attach::Args),
    /// Copy a store to other volumes; run again, it sends only what is new
    Mirror(mirror::Args),
    /// List, add, remove and replace a store's volumes
    #[command(subcommand)]
    Volume(volume::Command),
    /// Put a filter of the store's names in a catalog, and keep it current
    Publish(publish::Args),
    /// Find files by name, in one store or in all the stores of a catalog
    Find(find::Args),
    /// Print the completion script for a shell
    Completions { shell: clap_complete::Shell },
}

impl Command {
    fn asking(&self) -> Asking {
        match self {
            Self::Scrub(_) | Self::Mirror(_) | Self::Health(_) => Asking::TerminalOrNobody,
            Self::Volume(volume::Command::Add(_) | volume::Command::Remove(_) | volume::Command::List { .. }) => {
                Asking::TerminalOrNobody
            }
            Self::Set(args) if args.only_moves_files() => Asking::TerminalOrNobody,
            Self::Unmount(_) => Asking::Nobody,
            _ => Asking::TerminalOrAgent,
        }
    }
}

/// Returns the exit code.
pub fn run(arguments: Vec<OsString>) -> u8 {
    crate::clock::start();
    logging::start();
    inheritance::reset();
    let is_command = |word: &OsStr| Arguments::command().find_subcommand(word).is_some();
    let arguments = fstab::translate(arguments, is_command);
    // The flags for a password may come before the command's name.
    let name = arguments.iter().skip(1).find(|word| is_command(word));
    let name = name.map(|name| name.to_string_lossy().into_owned()).unwrap_or_default();
    match Arguments::try_parse_from(arguments) {
        Ok(Arguments { command, password, quiet }) => {
            output::set_quiet(quiet);
            unlock::start(password.source(), command.asking());
            let outcome = dispatch(&command);
            unlock::forget();
            outcome.unwrap_or_else(|error| {
                log::error!("{error}");
                exit_code(&name, &error)
            })
        }
        Err(help) => {
            drop(help.print());
            if help.use_stderr() { exit_code(&name, &Error::Usage(String::new())) } else { 0 }
        }
    }
}

fn dispatch(command: &Command) -> Result<u8> {
    match command {
        Command::Mount(args) => mount::run(args),
        Command::Unmount(args) => unmount::run(args),
        Command::Sync { target } => sync::run(target),
        Command::Stats(args) => stats::run(args),
        Command::Status(args) => status::run(args),
        Command::Estimate(args) => estimate::run(args),
        Command::Versions(args) => versions::run(args),
        Command::Health(args) => health::run(args),
        Command::Scrub(args) => scrub::run(args),
        Command::Reclaim(args) => reclaim::run(args),
        Command::Compact(args) => compact::run(args),
        Command::Init(args) => init::run(args),
        Command::Encrypt(args) => encrypt::run(args),
        Command::Key(command) => key::run(command),
        Command::Set(args) => set::run(args),
        Command::Du(args) => du::run(args),
        Command::Snapshot(command) => snapshot::run(command),
        Command::Attach(args) => attach::run(args),
        Command::Mirror(args) => mirror::run(args),
        Command::Volume(command) => volume::run(command),
        Command::Publish(args) => publish::run(args),
        Command::Find(args) => find::run(args),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(*shell, &mut Arguments::command(), "mendfs", &mut script);
            output::print(&script).map(|()| 0)
        }
    }
}

fn exit_code(command: &str, error: &Error) -> u8 {
    match (command, error) {
        ("scrub" | "fsck", Error::Usage(_)) => scrub::USAGE,
        ("scrub" | "fsck", _) => scrub::COULD_NOT_RUN,
        ("health", _) => health::UNKNOWN,
        ("find", _) | (_, Error::Usage(_)) => USAGE,
        (_, Error::NoStore(_)) => NO_STORE,
        (_, Error::InUse(_)) => IN_USE,
        (_, Error::Locked | Error::Password(_)) => PASSWORD,
        _ => FAILED,
    }
}
