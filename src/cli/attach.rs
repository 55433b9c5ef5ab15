//! `mendfs attach`.

use std::path::PathBuf;

use super::addresses::{self, VolumeFlag};
use super::output::{note, quoted};
use super::unlock;
use crate::crypto::KeyFile;
use crate::error::Result;
use crate::store::folder::NewFolder;
use crate::store::{Attaching, Store};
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
    /// Ask for no password: for a machine that only scrubs and mirrors an encrypted store
    #[arg(long, conflicts_with_all = ["password_file", "password_command"])]
    no_key: bool,
    /// Show a mirror as it was before its source lost a pack, read-only
    #[arg(long, conflicts_with = "take_over")]
    before_loss: bool,
}

pub fn run(args: &Args) -> Result<u8> {
    let (store, volumes) = args.volume.split(args.store.as_deref(), "STORE")?;
    let volumes = addresses::volumes(&volumes, &store)?;
    let new = NewFolder::claim(&store)?;
    let unlock = |copies: Option<&[KeyFile]>| match copies {
        None => unlock::allow_plain(&store).map(|()| None),
        Some(_) if args.no_key => Ok(None),
        Some(copies) => unlock::unlock(&store, copies).map(|(unlocked, _)| Some(unlocked)),
    };
    let how = match (args.take_over, args.before_loss) {
        (true, _) => Attaching::TakingOver,
        (_, true) => Attaching::BeforeLoss,
        _ => Attaching::Plainly,
    };
    let is_mirror = Store::attach(new.folder.disk.clone(), &volumes, how, &unlock, &Connector::default())?;
    new.keep();
    match is_mirror {
        true => log::warn!("attached a mirror; to read it and keep it one: mendfs mount -o ro {} DIR", quoted(&store)),
        false => note(format_args!("attached; to use it: mendfs mount {} DIR", quoted(&store))),
    }
    Ok(0)
}
