//! Gets the keys of an encrypted store. A command reads its password once, however often it opens a store.

use std::path::Path;

use parking_lot::Mutex;

use super::output::{self, quoted};
use super::password::{self, Asking, Source};
use crate::crypto::{KeyFile, Password, Refusal, SlotId, Unlocked};
use crate::error::{Error, Result};
use crate::store::Store;
use crate::store::folder::Folder;
use crate::volume::Connector;

#[derive(Default)]
struct Credentials {
    source: Option<Source>,
    /// Whether a flag or an option named the source, which says that the user takes the store to be encrypted.
    is_demanded: bool,
    asking: Asking,
    password: Option<Password>,
    /// What the password has opened, which spares the slow hash a second time.
    opened: Option<(Unlocked, SlotId)>,
}

static CREDENTIALS: Mutex<Option<Credentials>> = Mutex::new(None);

fn with<T>(work: impl FnOnce(&mut Credentials) -> T) -> T {
    work(CREDENTIALS.lock().get_or_insert_default())
}

/// Must be called before any thread is started.
pub fn start(flag: Option<Source>, asking: Asking) {
    let variable = Source::from_variables();
    let is_demanded = flag.is_some();
    with(|all| *all = Credentials { source: flag.or(variable), is_demanded, asking, ..Credentials::default() });
}

/// Wipes the password, and this module's hold on the keys.
pub fn forget() {
    *CREDENTIALS.lock() = None;
}

/// The mount option `passfile`, which ranks with `--password-file`.
pub fn use_file(path: &Path) {
    with(|all| {
        if !(all.is_demanded && matches!(all.source, Some(Source::File(_)))) {
            (all.source, all.is_demanded) = (Some(Source::File(path.to_owned())), true);
        }
    });
}

pub fn is_demanded() -> bool {
    with(|all| all.is_demanded)
}

/// Reads now a password that a flag names, while the descriptors that the command has inherited are still open.
pub fn read_ahead() -> Result<()> {
    with(|all| if all.is_demanded { all.read() } else { Ok(()) })
}

/// For a store that turns out to be plain: fails if a flag names a password, and warns if a variable does.
pub fn allow_plain(store: &Path) -> Result<()> {
    let store = quoted(store);
    match with(|all| (all.is_demanded, all.source.is_some())) {
        (true, _) => Err(Error::Password(format!(
            "a password was given, but {store} is no encrypted store; nothing was changed; check the path, and that \
             its disk is mounted; `mendfs init --encrypt` makes one, and `mendfs encrypt` converts one"
        ))),
        (false, true) => {
            log::warn!("warning: {store} is not encrypted, so the password goes unused");
            Ok(())
        }
        (false, false) => Ok(()),
    }
}

impl Credentials {
    fn read(&mut self) -> Result<()> {
        if self.password.is_none() {
            self.password = self.source.as_ref().map(Source::read).transpose()?;
        }
        Ok(())
    }
}

/// Opens the newest of a store's key files, and says with which slot. It fails with [`Error::Locked`] if there is no
/// password.
pub fn unlock(store: &Path, copies: &[KeyFile]) -> Result<(Unlocked, SlotId)> {
    with(|all| {
        if let Some(opened) = all.opened.clone().filter(|(it, _)| copies.contains(&it.file)) {
            return Ok(opened);
        }
        all.read()?;
        if copies.is_empty() && (all.password.is_some() || all.asking == Asking::TerminalOrAgent) {
            return Err(Error::Password(format!(
                "{} is encrypted, and its key files are lost; put keys-1.slots back from any copy of it, or attach a \
                 mirror",
                quoted(store)
            )));
        }
        if all.password.is_none() && !copies.is_empty() {
            all.password = all.asking.ask(&format!("Password for {}", quoted(store)))?;
        }
        let password = all.password.as_ref().ok_or(Error::Locked)?;
        let opened = KeyFile::unlock(copies, password).map_err(|refusal| refused(refusal, password))?;
        Ok(all.opened.insert(opened).clone())
    })
}

fn refused(refusal: Refusal, password: &Password) -> Error {
    let bytes = password.bytes();
    let advice = match refusal {
        Refusal::Retired => "it has been changed or removed; give a current one, or the recovery key",
        _ if bytes.contains(&b'\n') => "what was given has several lines, and all of them count; give just the one",
        _ if bytes.trim_ascii() != bytes => "what was given starts or ends with a blank, which counts; check that",
        Refusal::Wrong => "try again, or give the recovery key",
    };
    Error::Password(format!("wrong password: {advice}"))
}

/// The keys of the store in `folder`, whose lock the caller has.
fn keys_of(folder: &Folder) -> Result<Unlocked> {
    let copies = Store::find_key_files(folder.disk.clone(), &Connector::default())?;
    unlock(&folder.path, &copies).map(|(unlocked, _)| unlocked)
}

/// Runs `open` with no keys, and again with the store's if it turns out to be encrypted.
pub fn opening<T>(folder: &Folder, open: impl Fn(Option<&Unlocked>) -> Result<T>) -> Result<T> {
    match open(None) {
        Err(Error::Locked) => open(Some(&keys_of(folder)?)),
        outcome => outcome,
    }
}

/// Gives new keys their first password, from the usual sources or asked for twice, and a recovery key.
pub fn add_first_slots(unlocked: &mut Unlocked) -> Result<()> {
    with(|all| {
        all.read()?;
        let password = all.password.take().map_or_else(|| password::ask_for_new("--password-file"), Ok)?;
        let now = jiff::Timestamp::now().as_second();
        let slot = unlocked.set_password(None, &password, now);
        unlocked.set_recovery_key(now);
        (all.password, all.opened) = (Some(password), Some((unlocked.clone(), slot)));
        Ok(())
    })
}

/// Prints the recovery key, alone, on stdout.
pub fn print_recovery_key(unlocked: &Unlocked) -> Result<()> {
    let Some(key) = unlocked.recovery_key() else { return Ok(()) };
    output::print_secret(&key.line()).map_err(|error| {
        Error::Failed(format!("the recovery key was not printed ({error}); `mendfs key add --recovery` makes another"))
    })?;
    log::warn!("that is the recovery key, which opens the store as a password does; keep it away from the store");
    Ok(())
}
