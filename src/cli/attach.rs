//! `mendfs attach`.

use std::path::PathBuf;

use super::output::quoted;
use super::volume;
use crate::error::Result;
use crate::store::Store;
use crate::store::folder::NewFolder;
use crate::volume::{Address, Reach};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// An empty or missing folder
    store: PathBuf,
    /// A folder or s3://BUCKET/PREFIX; give one for each volume, in any order
    #[arg(long, value_name = "V", num_args = 1.., required = true)]
    volume: Vec<String>,
    /// End the lease of another writer, which loses what it has not sent yet
    #[arg(long)]
    take_over: bool,
}

pub fn run(args: &Args) -> Result<u8> {
    let volumes: Vec<Address> = volume::addresses(&args.volume, &args.store)?;
    let new: NewFolder = NewFolder::claim(&args.store)?;
    Store::attach(new.folder.disk.clone(), &volumes, args.take_over, &Reach::default())?;
    new.keep();
    log::warn!("attached; to use it: mendfs mount {} DIR", quoted(&args.store));
    Ok(0)
}
