//! `mendfs attach`.

use std::path::PathBuf;

use super::addresses::{self, VolumeFlag};
use super::output::quoted;
use crate::error::Result;
use crate::store::Store;
use crate::store::folder::NewFolder;
use crate::volume::Connector;

#[derive(Debug, clap::Args)]
#[command(override_usage = "mendfs attach [OPTIONS] --volume <V>... <STORE>")]
#[command(mut_arg("volume", |volume| volume.required(true)))]
pub struct Args {
    /// An empty or missing folder
    store: Option<PathBuf>,
    #[command(flatten)]
    volume: VolumeFlag,
    /// End the lease of another writer, which loses what it has not sent yet
    #[arg(long)]
    take_over: bool,
}

pub fn run(args: &Args) -> Result<u8> {
    let (store, volumes) = args.volume.split(args.store.as_deref(), "STORE")?;
    let volumes = addresses::volumes(&volumes, &store)?;
    let new = NewFolder::claim(&store)?;
    Store::attach(new.folder.disk.clone(), &volumes, args.take_over, &Connector::default())?;
    new.keep();
    log::warn!("attached; to use it: mendfs mount {} DIR", quoted(&store));
    Ok(0)
}
