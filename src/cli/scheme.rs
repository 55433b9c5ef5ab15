//! The flags that say how a new set of volumes is made, and the words for one.

use std::ffi::OsString;
use std::path::Path;

use super::addresses::{self, DiskFlag, VolumeFlag};
use crate::codes::erasure::Code;
use crate::error::Result;
use crate::replication::Description;
use crate::volume::Scheme;

#[derive(Clone, Debug, clap::Args)]
pub struct SchemeFlags {
    #[command(flatten)]
    pub volume: VolumeFlag,
    /// How many of the volumes may be lost [default: 1, or 0 for one volume]
    #[arg(long, value_name = "M", requires = "volume")]
    tolerate: Option<usize>,
    /// The erasure code [default: rs]
    #[arg(long, requires = "volume")]
    code: Option<Code>,
    #[command(flatten)]
    pub disk: DiskFlag,
}

impl SchemeFlags {
    /// For volumes that are only counted, and never touched.
    pub fn unchecked(&self) -> Result<Scheme> {
        let volumes =
            self.volume.all().iter().map(|volume| volume.to_string_lossy().parse()).collect::<Result<_, _>>()?;
        Ok(Scheme { volumes, tolerate: self.tolerate, code: self.code })
    }

    pub fn for_store(&self, volumes: &[OsString], store: &Path) -> Result<Scheme> {
        Ok(Scheme { volumes: addresses::volumes(volumes, store)?, tolerate: self.tolerate, code: self.code })
    }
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
