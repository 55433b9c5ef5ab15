//! `mendfs key`. The command itself opens and changes the key file, so that no password goes to a daemon.

use std::path::{Path, PathBuf};

use serde::Serialize;

use super::output::{Format, note};
use super::target::Target;
use super::units::instant;
use super::{password, unlock};
use crate::crypto::{Cipher, KeyFile, MAX_SLOTS, Password, SlotId, Unlocked};
use crate::daemon::Request;
use crate::error::{Error, Result};

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Show the passwords' ids, and which one was given
    #[command(visible_alias = "ls")]
    List {
        /// The store, or any path inside its mount
        target: PathBuf,
        #[command(flatten)]
        format: Format,
    },
    /// Add a password
    Add {
        /// The store, or the root of its mount
        target: PathBuf,
        #[command(flatten)]
        new: NewPassword,
        /// Print a new recovery key instead, which replaces the old one
        #[arg(long, conflicts_with = "new_password_file")]
        recovery: bool,
    },
    /// Remove a password other than the last, or the recovery key
    #[command(visible_alias = "rm")]
    Remove {
        /// The store, or the root of its mount
        target: PathBuf,
        /// As `key list` shows it
        id: SlotId,
    },
    /// Replace the password that was given
    #[command(visible_alias = "passwd")]
    Change {
        /// The store, or the root of its mount
        target: PathBuf,
        #[command(flatten)]
        new: NewPassword,
    },
}

#[derive(Debug, clap::Args)]
pub struct NewPassword {
    /// Read the new password from this file, rather than ask twice
    #[arg(long, value_name = "FILE")]
    new_password_file: Option<PathBuf>,
}

#[derive(Serialize)]
struct Json {
    cipher: Cipher,
    keys: Vec<JsonSlot>,
}

#[derive(Serialize)]
struct JsonSlot {
    id: SlotId,
    kind: &'static str,
    created: String,
    current: bool,
}

/// A store's key file, and the slot that the user's password has opened.
struct Opened {
    target: Target,
    unlocked: Unlocked,
    slot: SlotId,
}

pub fn run(command: &Command) -> Result<u8> {
    match command {
        Command::List { target, format } => list(&Opened::of(Target::find(target)?)?, *format),
        Command::Add { target, recovery: true, .. } => replace_recovery_key(Opened::whole(target)?),
        Command::Add { target, new, .. } => add(Opened::whole(target)?, new),
        Command::Remove { target, id } => remove(Opened::whole(target)?, *id),
        Command::Change { target, new } => change(Opened::whole(target)?, new),
    }
    .map(|()| 0)
}

impl Opened {
    fn whole(path: &Path) -> Result<Self> {
        Self::of(Target::whole(path)?)
    }

    fn of(target: Target) -> Result<Self> {
        let file: Option<KeyFile> = target.ask(Request::KeyFile)?;
        let plain = || Error::Failed("the store is not encrypted; `mendfs encrypt` encrypts it".to_owned());
        let (unlocked, slot) = unlock::unlock(target.store(), &[file.ok_or_else(plain)?])?;
        Ok(Self { target, unlocked, slot })
    }

    fn passwords(&self) -> Vec<SlotId> {
        self.unlocked.file.slots.iter().filter(|slot| !slot.is_recovery()).map(|slot| slot.id).collect()
    }

    /// A password that opens no slot yet. One in two slots would go on working after it was changed or removed.
    fn read_new(&self, new: &NewPassword) -> Result<Password> {
        let file = new.new_password_file.as_deref();
        let password = file.map_or_else(|| password::ask_for_new("--new-password-file"), password::from_file)?;
        match KeyFile::unlock(std::slice::from_ref(&self.unlocked.file), &password) {
            Ok((_, id)) => Err(Error::Failed(format!("the new password is that of key {id} already; choose another"))),
            Err(_) => Ok(password),
        }
    }

    /// Returns the places that may keep the old file.
    fn save(&self) -> Result<Vec<String>> {
        self.target.ask(Request::ReplaceKeyFile(self.unlocked.file.clone()))
    }
}

fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}

fn warn_of_old_copies(places: &[String]) {
    log::warn!("the old one still opens everything for whoever has a copy of the old key file, as in a backup");
    places.iter().for_each(|place| log::warn!("the old key file stays in {place}"));
}

fn list(opened: &Opened, format: Format) -> Result<()> {
    let KeyFile { cipher, slots, .. } = &opened.unlocked.file;
    let keys = slots.iter().map(|slot| JsonSlot {
        id: slot.id,
        kind: if slot.is_recovery() { "recovery" } else { "password" },
        created: instant(jiff::Timestamp::from_second(slot.created).unwrap_or_default()),
        current: slot.id == opened.slot,
    });
    let json = Json { cipher: *cipher, keys: keys.collect() };
    let line = |JsonSlot { id, kind, created, current }: &JsonSlot| {
        format!("{id:<3} {kind:<9} {created}{}\n", if *current { "  (the one given)" } else { "" })
    };
    format.print(&json, || json.keys.iter().map(line).collect())
}

fn add(mut opened: Opened, new: &NewPassword) -> Result<()> {
    // One slot is kept for the recovery key.
    if opened.passwords().len() + 1 >= MAX_SLOTS {
        return Err(Error::Failed(format!("a store has at most {} passwords; remove one first", MAX_SLOTS - 1)));
    }
    let id = opened.unlocked.set_password(None, &opened.read_new(new)?, now());
    opened.save()?;
    note(format_args!("added the password as key {id}"));
    Ok(())
}

fn replace_recovery_key(mut opened: Opened) -> Result<()> {
    opened.unlocked.set_recovery_key(now());
    let places = opened.save()?;
    unlock::print_recovery_key(&opened.unlocked)?;
    warn_of_old_copies(&places);
    Ok(())
}

fn remove(mut opened: Opened, id: SlotId) -> Result<()> {
    if opened.unlocked.file.slots.iter().all(|slot| slot.id != id) {
        return Err(Error::Failed(format!("there is no key {id}; `mendfs key list` shows them")));
    } else if opened.passwords() == [id] {
        return Err(Error::Failed(format!("key {id} is the last password; add another first, or use `key change`")));
    }
    opened.unlocked.change(|file| file.slots.retain(|slot| slot.id != id));
    let places = opened.save()?;
    note(format_args!("removed key {id}"));
    warn_of_old_copies(&places);
    Ok(())
}

fn change(mut opened: Opened, new: &NewPassword) -> Result<()> {
    let id = match opened.passwords()[..] {
        ref all if all.contains(&opened.slot) => opened.slot,
        [only] => only,
        _ => {
            return Err(Error::Failed(
                "the recovery key does not say which password to replace; use `key add`, and then `key remove`"
                    .to_owned(),
            ));
        }
    };
    opened.unlocked.set_password(Some(id), &opened.read_new(new)?, now());
    let places = opened.save()?;
    note(format_args!("changed the password of key {id}"));
    warn_of_old_copies(&places);
    Ok(())
}
