//! `mendfs volume`, and the flags that name volumes.

use std::path::{Path, PathBuf};

use super::output::{Colour, Format, escaped, paint, quoted, warn};
use super::progress;
use super::target::Target;
use super::units::bytes;
use crate::codes::erasure::Code;
use crate::daemon::{Request, mounts};
use crate::error::{Error, Result};
use crate::store::Description;
use crate::upkeep::volumes::{Report, Warned};
use crate::volume::stripe::{Replaced, State};
use crate::volume::{Address, Scheme, Variables};

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Show the state of each volume
    List {
        /// The store, or any path inside its mount
        target: PathBuf,
        #[command(flatten)]
        format: Format,
    },
    /// Rebuild a volume onto an empty one, or adopt it where it has been moved to
    Replace {
        /// The store, or the root of its mount
        target: PathBuf,
        /// The volume as `volume list` names it
        old: String,
        /// An empty folder or s3://BUCKET/PREFIX, or where OLD is now
        new: String,
        #[command(flatten)]
        format: Format,
    },
}

#[derive(Clone, Debug, clap::Args)]
pub struct SchemeFlags {
    /// A folder or s3://BUCKET/PREFIX; give one for each volume
    #[arg(long, value_name = "V", num_args = 1..)]
    volume: Vec<String>,
    /// How many of the volumes may be lost [default: 1, or 0 for one volume]
    #[arg(long, value_name = "M", requires = "volume")]
    tolerate: Option<usize>,
    /// The erasure code [default: rs]
    #[arg(long, requires = "volume")]
    code: Option<Code>,
}

impl SchemeFlags {
    pub fn for_store(&self, store: &Path) -> Result<Scheme> {
        Ok(Scheme { volumes: addresses(&self.volume, store)?, tolerate: self.tolerate, code: self.code })
    }
}

/// Parsed here and not by clap, whose errors would quote keys that were put in a URL.
pub fn addresses(typed: &[String], store: &Path) -> Result<Vec<Address>> {
    let store: PathBuf = mounts::resolve(store)?;
    let parse = |text: &String| -> Result<Address> {
        let address: Address = text.parse()?;
        if let Address::Folder(root) = &address {
            let root: PathBuf = mounts::resolve(root)?;
            if mounts::is_inside_store(&root, &store)? || store.starts_with(&root) {
                return Err(Error::Usage(format!(
                    "the volume {} overlaps the store or its mount; choose a separate folder",
                    quoted(&root)
                )));
            }
        }
        Ok(address)
    };
    typed.iter().map(parse).collect()
}

pub fn describe(Description { code, count, tolerate, overhead }: Description) -> String {
    match (count, tolerate) {
        (1, _) => "1 volume, which must not be lost".to_owned(),
        (_, 0) => format!("{count} volumes, none of which may be lost"),
        _ => format!(
            "{count} volumes, of which any {tolerate} may be lost; the {code} code adds {:.0}%",
            overhead * 100.0
        ),
    }
}

pub fn run(command: &Command) -> Result<u8> {
    match command {
        Command::List { target, format } => {
            let report: Report = Target::find(target)?.ask(Request::Volumes)?;
            format.print(&report, || table(&report))?;
        }
        Command::Replace { target, old, new, format } => {
            let target: Target = Target::whole(target)?;
            let (old, new): (Address, Address) =
                (old.parse()?, addresses(std::slice::from_ref(new), target.store())?.remove(0));
            let request: Request =
                Request::Replace { old: old.clone(), new: new.clone(), variables: Variables::of_this_process() };
            let Warned::<Replaced> { outcome: replaced, warnings } =
                target.ask_and_watch(request, &mut progress::bar("rebuilding"))?;
            warn(&warnings);
            format.print(&replaced, || match replaced.adopted {
                true => format!("{old} is now at {new}\n"),
                false if old == new => format!("rebuilt {new}\n"),
                false => format!("rebuilt {old} onto {new}; erase the old one if it comes back\n"),
            })?;
            if !replaced.skipped.is_empty() {
                log::warn!("{} files could not be rebuilt; run `mendfs scrub`", replaced.skipped.len());
            }
        }
    }
    Ok(0)
}

fn table(report: &Report) -> String {
    let mut lines: Vec<String> = vec![describe(report.description)];
    for volume in &report.volumes {
        let colour: Colour = if volume.state == State::Online { Colour::Green } else { Colour::Red };
        let reason: String = volume.reason.as_ref().map(|reason| format!(" ({reason})")).unwrap_or_default();
        let state: String = paint(&format!("{:<10}", volume.state), colour);
        lines.push(format!("{state} {}", escaped(format!("{}{reason}", volume.name()).as_bytes())));
    }
    if report.lagging_files > 0 {
        lines.push(format!("{:<10} {} files; `mendfs scrub` catches up", "lagging", report.lagging_files));
    }
    if report.unsent_bytes > 0 || report.trouble.is_some() {
        let why: String = report.trouble.as_ref().map(|why| format!(" ({why})")).unwrap_or_default();
        lines.push(format!("{:<10} {}{why}", "unsent", bytes(report.unsent_bytes)));
    }
    lines.join("\n") + "\n"
}
