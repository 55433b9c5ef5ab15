//! The part of a store that is on its volumes: the files that the newest manifest covers.
//!
//! A file that cannot be reached is an error, never a missing file, so that a volume which is away
//! makes nothing look lost.

mod backlog;
mod check;
mod former;
mod kept;
mod read;
mod spool;
mod write;

use std::collections::{BTreeMap, BTreeSet};
use std::thread::ThreadId;
use std::time::Instant;

use parking_lot::{Mutex, RwLock};

pub use self::backlog::UploadBacklog;
use self::former::Left;
pub use self::former::{Former, IfDamaged};
use self::read::Blocks;
pub use self::read::Wait;
use self::spool::Spool;
use super::{FileId, Link, Manifest, ManifestId, PackId, SPARES_FOLDER, SegmentId, parity_name};
use crate::error::Result;
use crate::locks;
use crate::volume::local::Space;
use crate::volume::stripe::{ListedFile, Presence};
use crate::volume::{Address, Stripe, VolumeError};

/// How often to list the manifests before concluding that there is none. A listing may miss both the old and the new
/// one while a writer replaces them.
const LOOKS_FOR_A_MANIFEST: usize = 3;

/// Where the key files of an encrypted store are.
pub(super) const KEYS_PREFIX: &str = "keys/";

pub struct Remote {
    pub stripe: Stripe,
    pub backlog: UploadBacklog,
    /// The generation of our lease, or 0 if we hold none.
    pub generation: u32,
    pub(super) cache_bytes: usize,
    view: RwLock<View>,
    former: RwLock<Option<Former>>,
    /// Held to move one file from the former set, or to keep that from being done.
    moving: Mutex<()>,
    blocks: Blocks,
    /// While a scrub runs, its thread and what that has downloaded.
    spool: Mutex<Option<(ThreadId, Spool)>>,
    renewed: Mutex<Instant>,
    /// The volumes' space as last measured. `None` for buckets, which have no limit.
    space: Mutex<Option<Space>>,
}

#[derive(Default)]
struct View {
    manifest: Manifest,
    manifest_id: ManifestId,
    /// The highest id of a manifest that may be on the volumes, whole or not.
    last_manifest_id: ManifestId,
    /// What the next manifest is to say of another set.
    link: Option<Link>,
    /// Each file as the set has it on which it is read.
    files: BTreeMap<String, ListedFile>,
    left: Left,
    /// The volumes that were online when `files` was listed, and have missed no write of ours since.
    online: Vec<Address>,
    /// The packs that are proved to be unneeded. No other pack is deleted from a store's own volumes.
    condemned: BTreeSet<PackId>,
    /// The packs that were sent whole, and are still in the store's folder.
    delivered: BTreeSet<PackId>,
    /// The files that were found damaged beyond what the stripe can mend, and have not been put since.
    distrusted: BTreeSet<String>,
}

/// The first pack and segment that are in the store's own folder.
pub type FirstLocal = (Option<PackId>, Option<SegmentId>);

impl Remote {
    /// Finds the store's files. A writer has taken the lease before.
    pub fn open(stripe: Stripe, generation: u32, cache_bytes: usize, first_local: FirstLocal) -> Result<Self> {
        let remote = Self {
            backlog: UploadBacklog::default(),
            generation,
            cache_bytes,
            view: RwLock::default(),
            former: RwLock::default(),
            moving: Mutex::default(),
            blocks: Blocks::new(cache_bytes),
            spool: Mutex::default(),
            renewed: Mutex::new(Instant::now()),
            space: Mutex::new(stripe.space()),
            stripe,
        };
        let found = newest_manifest(&remote.stripe)?;
        remote.relist()?;
        let Some((id, manifest)) = found else {
            remote.guess_manifest(first_local);
            if remote.has_journal() {
                log::warn!("the volumes' list of the store's files is lost; going by the files that are there");
            }
            return Ok(remote);
        };
        let mut view = remote.view.write();
        // Whoever has come to a set that was only prepared has found it to be the successor.
        view.link =
            manifest.link.clone().map(|link| if let Link::Prepared(set) = link { Link::Former(set) } else { link });
        (view.manifest_id, view.manifest) = (id, manifest);
        drop(view);
        Ok(remote)
    }

    /// For volumes that no store's folder goes with, such as a mirror's, and whose files are read only whole.
    pub fn open_bare(stripe: Stripe, generation: u32) -> Result<Self> {
        Self::open(stripe, generation, 0, (None, None))
    }

    /// The number of the newest manifest on some volumes, and its link. This lists no other files.
    pub fn peek(stripe: &Stripe) -> Result<(Option<u64>, Option<Link>)> {
        Ok(newest_manifest(stripe)?.map_or((None, None), |(id, manifest)| (Some(id.0), manifest.link)))
    }

    /// Makes up a manifest from the files on the volumes that are older than the first ones in the store's folder.
    pub fn guess_manifest(&self, (first_pack, first_segment): FirstLocal) {
        let view = &mut self.view.write();
        let packs: Vec<PackId> = view.before(first_pack).map(|(pack, _)| pack).collect();
        let last_pack = packs.last().copied().unwrap_or_default();
        view.manifest = Manifest::new(view.before(first_segment).collect(), packs.into_iter(), last_pack);
    }

    /// For a reader: moves on to the packs of the newest manifest, and returns them with their sizes.
    /// The flag says whether the writer is still the one whose journal was read.
    pub fn follow_packs(&self) -> Result<(Vec<(PackId, u64)>, bool)> {
        let Some((id, manifest)) = newest_manifest(&self.stripe)?.filter(|(id, _)| *id != self.view.read().manifest_id)
        else {
            return Ok((Vec::new(), true));
        };
        self.relist()?;
        self.blocks.clear();
        let view = &mut self.view.write();
        view.manifest = view.manifest.with_packs_of(manifest);
        let packs = view.before::<PackId>(None).filter(|(pack, _)| view.manifest.names(&pack.name()));
        Ok((packs.collect(), id.generation() == view.manifest_id.generation()))
    }

    pub fn relist(&self) -> Result<()> {
        locks::assert_may_wait_for_volumes();
        // The former set goes first, so that a file which another machine moves meanwhile is found on one of the two.
        let former = self.former_stripe();
        let _still = former.as_ref().map(|_| self.moving.lock());
        let left = former.filter(|_| self.former_stripe().is_some()).map(|former| former.list(""));
        let left = match left {
            // What has moved must stay usable, and new data must reach the new set.
            Some(Err(VolumeError::TooFew { .. })) => Some(self.view.read().last_seen_in_former()),
            listed => listed.transpose()?,
        };
        let files = self.stripe.list("")?;
        let online = self.online();
        let view = &mut self.view.write();
        view.last_manifest_id = files
            .iter()
            .filter_map(|file| ManifestId::in_path(&file.name))
            .fold(view.last_manifest_id, ManifestId::max);
        view.files = files.into_iter().map(|file| (file.name.clone(), file)).collect();
        view.add_former(left.unwrap_or_default());
        view.online = online;
        Ok(())
    }

    /// Lists the files anew if volumes have come or gone.
    pub fn notice_volumes(&self) -> Result<()> {
        if self.online() == self.view.read().online { Ok(()) } else { self.relist() }
    }

    /// Of the new set, and then of any former one.
    fn online(&self) -> Vec<Address> {
        [self.stripe.online(), self.former_stripe().map(|former| former.online()).unwrap_or_default()].concat()
    }

    /// Fails if enough volumes are away to hold a file that the others know nothing of.
    pub fn require_overview(&self, name: &str) -> Result<()> {
        let former = self.former_stripe();
        let is_hidden = |it: &&Stripe| it.layout().volumes - it.online().len() >= it.layout().needed();
        let hidden = [&self.stripe].into_iter().chain(former.as_deref()).find(is_hidden);
        hidden.map_or(Ok(()), |stripe| Err(stripe.out_of_reach(name).into()))
    }

    pub fn manifest(&self) -> Manifest {
        self.view.read().manifest.clone()
    }

    /// False until the volumes hold a whole store: a first mirroring, or a plain store's move, brings the journal last.
    pub fn has_journal(&self) -> bool {
        !self.view.read().manifest.segments.is_empty()
    }

    pub fn names(&self, name: &str) -> bool {
        self.view.read().manifest.names(name)
    }

    pub fn covers(&self, name: &str) -> bool {
        let manifest = &self.view.read().manifest;
        // The spares of a plain store that is moving to volumes stay in its folder until the journal has left that.
        if name.starts_with(SPARES_FOLDER) { !manifest.segments.is_empty() } else { manifest.covers(name) }
    }

    /// Whether a later writer than that of `segment` has been at the volumes.
    pub fn has_writer_after(&self, segment: SegmentId) -> bool {
        self.view.read().manifest_id.generation() > segment.generation()
    }

    /// The size and XXH3-128 of a file that was whole when it was last seen.
    pub fn whole(&self, name: &str) -> Option<(u64, u128)> {
        let view = self.view.read();
        view.files.get(name).filter(|file| file.presence == Presence::Whole).map(|file| (file.size, file.hash))
    }

    /// As [`Remote::whole`], if every volume that is online has its part. A put that was cut short
    /// may leave a file that can be read, and that would not outlive the loss of a volume.
    pub fn complete(&self, name: &str) -> Option<(u64, u128)> {
        self.trusted(name).filter(|_| self.view.read().files.get(name).is_some_and(|file| !file.lagging))
    }

    /// As [`Remote::whole`], unless the file is known to be damaged.
    pub fn trusted(&self, name: &str) -> Option<(u64, u128)> {
        self.whole(name).filter(|_| !self.view.read().distrusted.contains(name))
    }

    pub fn distrust(&self, name: &str) {
        self.view.write().distrusted.insert(name.to_owned());
    }

    /// The length of a file that the manifest names, even if too few volumes are online to read it.
    pub(super) fn len_of(&self, name: &str) -> Option<u64> {
        let view = self.view.read();
        view.files
            .get(name)
            .filter(|file| file.presence >= Presence::Unreachable && view.manifest.names(name))
            .map(|file| file.size)
    }

    /// As [`Remote::len_of`], whether or not the manifest names the file.
    pub(super) fn size_of(&self, name: &str) -> Option<u64> {
        self.view.read().files.get(name).filter(|file| file.presence >= Presence::Unreachable).map(|file| file.size)
    }

    /// See [`ListedFile::cut_to`].
    pub fn cut_to(&self, name: &str) -> Option<u64> {
        self.view.read().files.get(name)?.cut_to
    }

    /// Whether another writer has published a manifest since this one was read, and so may have deleted its files.
    pub fn has_moved_on(&self) -> bool {
        let view = self.view.read();
        let is_later = |file: &ListedFile| {
            file.presence == Presence::Whole && ManifestId::in_path(&file.name) > Some(view.manifest_id)
        };
        view.manifest_id != ManifestId::default() && view.files.values().any(is_later)
    }

    /// The names of the store's files, and of their parity.
    pub(super) fn file_names(&self) -> Vec<String> {
        let view = self.view.read();
        let segments = view.manifest.segments.iter().map(|(segment, _)| segment.name());
        view.files.keys().filter(|name| view.manifest.names(name)).cloned().chain(segments).collect()
    }

    /// Every name of which the volumes have anything, whether or not it is part of the store.
    pub fn all_names(&self) -> Vec<String> {
        let view = self.view.read();
        view.files.values().filter(|file| file.presence != Presence::Deleted).map(|file| file.name.clone()).collect()
    }

    /// The size of the files whose names start with `prefix`, before erasure coding.
    pub fn bytes_under(&self, prefix: &str) -> u64 {
        let view = self.view.read();
        let files =
            view.files.values().filter(|file| file.presence == Presence::Whole && file.name.starts_with(prefix));
        files.map(|file| file.size).sum()
    }

    /// The store's files of which some volume that is online lacks its part.
    pub fn lagging(&self) -> Vec<String> {
        let view = self.view.read();
        let is_live = |ListedFile { name, presence, .. }: &ListedFile| {
            view.manifest.names(name)
                || ManifestId::in_path(name) == Some(view.manifest_id)
                || ([KEYS_PREFIX, SPARES_FOLDER].iter().any(|it| name.starts_with(it)) && *presence == Presence::Whole)
        };
        view.files.values().filter(|file| file.lagging && is_live(file)).map(|file| file.name.clone()).collect()
    }

    /// A bit for the position of each volume that was listed without its fragment of one of these files.
    pub fn lacking(&self, names: &[String]) -> u64 {
        let view = self.view.read();
        names.iter().filter_map(|name| view.files.get(name)).fold(0, |mask, file| mask | file.lacking)
    }

    /// The key files of which a volume that is online may have a fragment.
    pub fn key_names(&self) -> Vec<String> {
        self.names_under(KEYS_PREFIX)
    }

    pub(super) fn names_under(&self, prefix: &str) -> Vec<String> {
        let view = self.view.read();
        let files = view.files.range(prefix.to_owned()..).take_while(|(name, _)| name.starts_with(prefix));
        files
            .filter(|(_, file)| file.presence != Presence::Deleted || file.lagging)
            .map(|(name, _)| name.clone())
            .collect()
    }

    /// The current manifest's number, which grows with each one that is published. `None` if every manifest is lost.
    pub fn manifest_number(&self) -> Option<u64> {
        Some(self.view.read().manifest_id.0).filter(|&number| number > 0)
    }

    pub fn manifest_name(&self) -> String {
        self.view.read().manifest_id.name()
    }

    /// The volumes' size, and what is left of it once the backlog is there too.
    pub fn space(&self) -> Option<Space> {
        let waiting = self.backlog.bytes();
        self.space.lock().map(|space| Space { free: space.free.saturating_sub(waiting + waiting / 8), ..space })
    }
}

fn newest_manifest(stripe: &Stripe) -> Result<Option<(ManifestId, Manifest)>> {
    let mut out_of_reach = None;
    for _ in 0..LOOKS_FOR_A_MANIFEST {
        let manifests = stripe.list(&format!("{}/", ManifestId::FOLDER))?;
        out_of_reach = manifests
            .iter()
            .rfind(|manifest| manifest.presence == Presence::Unreachable)
            .map(|manifest| manifest.name.clone());
        let Some(newest) = manifests.iter().rfind(|manifest| manifest.presence == Presence::Whole) else {
            continue;
        };
        match stripe.get(&newest.name) {
            Ok(fetched) => return Ok(ManifestId::in_path(&newest.name).zip(Manifest::from_bytes(&fetched.bytes))),
            Err(VolumeError::NotFound(_) | VolumeError::Partial(_)) => {}
            Err(error) => return Err(error.into()),
        }
    }
    out_of_reach.map_or(Ok(None), |name| Err(stripe.out_of_reach(&name).into()))
}

impl View {
    /// The files that the manifest does not name. Each run of packs that it does name is skipped in one step.
    fn unnamed(&self) -> impl Iterator<Item = &ListedFile> {
        // A pack's parity sorts just before the pack.
        let runs = self.manifest.runs().iter();
        let starts = [String::new()].into_iter().chain(runs.clone().map(|run| run.end().name()));
        let ends = runs.map(|run| Some(parity_name(&run.start().name()))).chain([None]);
        let gaps = starts.zip(ends).flat_map(|(start, end)| {
            self.files.range(start..).take_while(move |(name, _)| end.as_ref().is_none_or(|end| *name < end))
        });
        gaps.map(|(_, file)| file).filter(|file| !self.manifest.names(&file.name))
    }

    /// The files of a kind that may be whole and whose ids are below `end`, with their sizes.
    fn before<Id: FileId>(&self, end: Option<Id>) -> impl Iterator<Item = (Id, u64)> {
        self.files.values().filter(|file| file.presence >= Presence::Unreachable).filter_map(move |file| {
            let id = Id::in_path(&file.name).filter(|id| id.name() == file.name)?;
            end.is_none_or(|end| id < end).then_some((id, file.size))
        })
    }
}
