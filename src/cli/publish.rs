//! `mendfs publish`.

use std::path::PathBuf;
use std::slice;

use super::addresses::{self, DiskFlag};
use super::handover::{Handover, Purpose};
use super::output::{Format, escaped, quoted, warn};
use super::target::Target;
use super::units::bytes;
use crate::catalog::Published;
use crate::daemon::{Request, mounts};
use crate::error::{Error, Result};
use crate::meta::Publication;
use crate::volume::Address;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The store, or the root of its mount
    target: PathBuf,
    /// A folder or s3://BUCKET/PREFIX
    // Not parsed by clap, whose errors would quote keys that were put in a URL.
    #[arg(long)]
    catalog: String,
    /// What `find` calls the store [default: as before, or its path]
    #[arg(long, value_name = "NAME", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    label: Option<String>,
    /// Stores that one filter can rule out together; '' is none [default: as before]
    #[arg(long, value_name = "NAME")]
    group: Option<String>,
    /// Take the store out of the catalog, and stop publishing there
    #[arg(long, conflicts_with_all = ["label", "group", "json"])]
    withdraw: bool,
    /// For an encrypted store: agree that whoever can read the catalog can test which names the store holds
    #[arg(long, conflicts_with = "withdraw")]
    reveal_names: bool,
    #[command(flatten)]
    disk: DiskFlag,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &Args) -> Result<u8> {
    let target = Target::whole(&args.target)?;
    let catalog = if args.withdraw { args.catalog.parse()? } else { addresses::address(&args.catalog)? };
    let caller = args.disk.caller(slice::from_ref(&catalog));
    if args.withdraw {
        return target.ask(Request::Withdraw(catalog, caller)).map(|()| 0);
    }
    if let Address::Folder(folder) = &catalog
        && mounts::is_inside_store(&mounts::resolve(folder)?, target.store())?
    {
        return Err(Error::Usage(format!(
            "{} is inside the store, and would be out of reach with it; choose a folder elsewhere",
            quoted(folder)
        )));
    }
    let _handover = Handover::begin(target.store(), slice::from_ref(&catalog), Purpose::Catalog);
    let (Publication { label, group, .. }, published) = target.ask(Request::Publish {
        catalog,
        label: args.label.clone(),
        group: args.group.clone(),
        caller,
        reveals_names: args.reveal_names,
    })?;
    let Published { names, bytes_sent, warnings } = published;
    warn(&warnings);
    args.format.report(
        &serde_json::json!({"label": label, "group": group, "names": names, "bytes_sent": bytes_sent}),
        || format!("published {names} names as {}; sent {}\n", escaped(label.as_bytes()), bytes(bytes_sent)),
    )?;
    Ok(0)
}
