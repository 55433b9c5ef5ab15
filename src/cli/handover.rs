//! Gives the folders of new volumes and catalogs to the store's owner.
//!
//! What root writes in such a folder belongs to the folder's owner. A daemon that runs as root takes requests from the
//! store's owner, who must not be able to gain a folder through it. So the command hands folders over, with its own
//! rights.

use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, fchown};
use std::path::{Path, PathBuf};

use crate::daemon::mounts::Mount;
use crate::volume::Address;
use crate::volume::ownership::{self, ROOT};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// A volume is the store's alone, so its empty folder is handed over even if root made it beforehand.
    Volume,
    Catalog,
}

enum Step {
    Made(PathBuf),
    /// A folder that was taken from root, and the group that it had.
    Given(PathBuf, File, u32),
}

/// The folders that were made or handed over. When this is dropped, each that has stayed empty is put back as it was.
pub struct Handover(Vec<Step>);

impl Handover {
    /// Makes and hands over the folders among `addresses`. A failure is ignored here, as the work that needs the folder
    /// reports it.
    pub fn begin(store: &Path, addresses: &[Address], purpose: Purpose) -> Self {
        let mut handover = Self(Vec::new());
        let Ok(owner) = store.metadata().map(|about| (about.uid(), about.gid())) else { return handover };
        let user = rustix::process::geteuid().as_raw();
        let is_served_by_other = |mount: &Mount| mount.owner != user && mount.is_of(store);
        if owner.0 != user || Mount::all().unwrap_or_default().iter().any(is_served_by_other) {
            for address in addresses {
                if let Address::Folder(path) = address {
                    drop(handover.add(path, purpose, owner));
                }
            }
        }
        handover
    }

    fn add(&mut self, path: &Path, purpose: Purpose, owner: (u32, u32)) -> io::Result<()> {
        let mode = if purpose == Purpose::Volume { 0o700 } else { 0o777 };
        if DirBuilder::new().mode(mode).create(path).is_ok() {
            if let Err(error) = File::open(path.join("..")).and_then(|parent| parent.sync_all()) {
                return fs::remove_dir(path).and(Err(error));
            }
            self.0.push(Step::Made(path.to_owned()));
        } else if purpose == Purpose::Catalog || !is_empty(path) {
            return Ok(());
        }
        let folder = ownership::open_folder(path)?;
        if let Some(group) = ownership::take_from_root(&folder, owner)? {
            self.0.push(Step::Given(path.to_owned(), folder, group));
        }
        Ok(())
    }
}

impl Drop for Handover {
    fn drop(&mut self) {
        for step in &self.0 {
            match step {
                Step::Made(path) => drop(fs::remove_dir(path)),
                Step::Given(path, folder, group) if is_empty(path) => drop(fchown(folder, Some(ROOT), Some(*group))),
                Step::Given(..) => {}
            }
        }
    }
}

fn is_empty(path: &Path) -> bool {
    path.read_dir().is_ok_and(|mut all| all.all(|entry| entry.is_ok_and(|entry| entry.file_name() == "lost+found")))
}
