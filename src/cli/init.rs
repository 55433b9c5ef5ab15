//! `mendfs init`.

use std::path::PathBuf;

use super::handover::{Handover, Purpose};
use super::output::{note, quoted};
use super::scheme::{SchemeFlags, describe};
use super::settings::StorageFlags;
use super::unlock;
use crate::crypto::{Cipher, Keys, Unlocked};
use crate::error::{Error, Result};
use crate::meta::Settings;
use crate::pack::StoreId;
use crate::store::Store;
use crate::store::folder::NewFolder;
use crate::upkeep::configure::Adjustment;

#[derive(Debug, clap::Args)]
#[command(override_usage = "mendfs init [OPTIONS] <STORE>")]
pub struct Args {
    /// An empty or missing folder
    store: Option<PathBuf>,
    /// Encrypt all of the store, and print its recovery key
    #[arg(long)]
    encrypt: bool,
    #[command(flatten)]
    storage: StorageFlags,
    #[command(flatten)]
    scheme: SchemeFlags,
}

pub fn run(args: &Args) -> Result<u8> {
    let (store, volumes) = args.scheme.volume.split(args.store.as_deref(), "STORE")?;
    let scheme = args.scheme.for_store(&volumes, &store)?;
    if unlock::is_demanded() && !args.encrypt {
        return Err(Error::Usage("a password is for an encrypted store; add --encrypt, or leave it out".to_owned()));
    }
    let new = NewFolder::claim(&store)?;
    let unlocked = if args.encrypt { Some(new_keys()?) } else { unlock::allow_plain(&store).map(|()| None)? };
    create(&new, Adjustment::from(args.storage).applied_to(Settings::default()), unlocked.as_ref())?;
    let mut place = quoted(&store);
    if !scheme.volumes.is_empty() {
        let _handover = Handover::begin(&store, &scheme.volumes, Purpose::Volume);
        let connector = args.scheme.disk.caller(&scheme.volumes).into();
        let (description, warnings) = Store::spread(new.folder.disk.clone(), &scheme, unlocked.as_ref(), &connector)?;
        warnings.iter().for_each(|warning| log::warn!("warning: {warning}"));
        place = format!("{place}, on {}", describe(description));
    }
    new.keep();
    note(format_args!("created a new {}store in {place}", if args.encrypt { "encrypted " } else { "" }));
    unlocked.iter().try_for_each(unlock::print_recovery_key)?;
    Ok(0)
}

/// Keys for a new store, which no password opens yet.
pub fn bare_keys() -> Result<Unlocked> {
    Ok(Unlocked::new(Keys::generate(StoreId::random()?.0, Cipher::fastest_here()), false))
}

fn new_keys() -> Result<Unlocked> {
    let mut unlocked = bare_keys()?;
    unlock::add_first_slots(&mut unlocked).map(|()| unlocked)
}

/// Creates a store in a folder. The root of its tree belongs to whoever owns that folder.
pub fn create(new: &NewFolder, settings: Settings, unlocked: Option<&Unlocked>) -> Result<()> {
    Store::create(new.folder.disk.clone(), settings, new.folder.owner_and_group()?, unlocked)
}
