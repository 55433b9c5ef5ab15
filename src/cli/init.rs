//! `mendfs init`.

use std::path::{Path, PathBuf};

use super::handover::{Handover, Purpose};
use super::output::quoted;
use super::settings::StorageFlags;
use super::volume::{SchemeFlags, describe};
use crate::error::Result;
use crate::meta::Settings;
use crate::store::Store;
use crate::store::folder::NewFolder;
use crate::upkeep::configure::Adjustment;

#[derive(Debug, clap::Args)]
#[command(override_usage = "mendfs init [OPTIONS] <STORE>")]
pub struct Args {
    /// An empty or missing folder
    store: Option<PathBuf>,
    #[command(flatten)]
    storage: StorageFlags,
    #[command(flatten)]
    scheme: SchemeFlags,
}

pub fn run(args: &Args) -> Result<u8> {
    let (store, volumes) = args.scheme.volume.split(args.store.as_deref(), "STORE")?;
    let scheme = args.scheme.for_store(&volumes, &store)?;
    let new = create(&store, Adjustment::from(args.storage).applied_to(Settings::default()))?;
    let mut place = quoted(&store);
    if !scheme.volumes.is_empty() {
        let _handover = Handover::begin(&store, &scheme.volumes, Purpose::Volume);
        let connector = args.scheme.disk.caller(&scheme.volumes).into();
        let (description, warnings) = Store::spread(new.folder.disk.clone(), &scheme, &connector)?;
        warnings.iter().for_each(|warning| log::warn!("warning: {warning}"));
        place = format!("{place}, on {}", describe(description));
    }
    new.keep();
    log::warn!("created a new store in {place}");
    Ok(0)
}

/// Creates a store in `path`. The root of its tree belongs to whoever owns that folder.
pub fn create(path: &Path, settings: Settings) -> Result<NewFolder> {
    let new = NewFolder::claim(path)?;
    Store::create(new.folder.disk.clone(), settings, new.folder.owner_and_group()?)?;
    Ok(new)
}
