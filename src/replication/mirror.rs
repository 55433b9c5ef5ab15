//! Copies a store to other volumes, where it is a store of its own.
//!
//! The copy is of one instant, whose files are pinned meanwhile. It replaces the previous copy in
//! one step, when all of it is there, so a run that is cut short leaves that copy as it was.

use serde::{Deserialize, Serialize};

use super::Replication;
use super::claimant::claimant;
use super::protocol::{PinnedFiles, Sender};
use super::report::Description;
use super::upload::{self, Upload};
use super::verify;
use crate::crypto::Keys;
use crate::error::{Error, Result};
use crate::meta::{Change, Health, Outline};
use crate::pack::{ControlFile, FileId, Manifest, PackId, PackStore, Remote, SegmentId};
use crate::progress::{Progress, Watch};
use crate::volume::stripe::{Claimant, Warning};
use crate::volume::{Connector, Expect, Mirror, Scheme, Slot, Stripe, VolumeError, VolumeSet};

/// A mirror's generations stay this far ahead of those of a store on volumes, which grow with each
/// run. So a scrub of the mirror makes no file with a name that the store will use.
const MIRROR_LEAD: u32 = 1 << 16;

const HALF_SEALED: &str = "part of the store is still in plain text";
const KEPT: &str = "the mirror keeps an earlier state too, which `mendfs attach --before-loss` opens";
const FINISH: &str = "run `mendfs encrypt` again, and then mirror";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Mirrored {
    /// The bytes of packs and journal that were sent, before parity and erasure coding.
    pub sent_bytes: u64,
    pub total_bytes: u64,
    #[serde(flatten)]
    pub description: Description,
    pub warnings: Vec<String>,
    /// The mirror's files that were found damaged.
    #[serde(default)]
    pub mended_files: u64,
    /// The packs that neither the store nor the mirror has whole.
    #[serde(default)]
    pub lost_packs: Vec<String>,
}

/// What to do about volumes that hold no mirror.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum IfAbsent {
    Create,
    Fail,
}

/// What to do if the store has lost a pack, and the mirror has no copy of that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IfLost {
    /// Sends the files, and leaves the mirror in its previous state.
    Stop,
    /// Publishes what is left. The mirror keeps its previous state too.
    Publish,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MirrorPlan {
    pub scheme: Scheme,
    pub if_absent: IfAbsent,
    /// Whether to read all that the mirror has.
    pub verifies: bool,
    /// Whether the volumes come from the store's memory, and not from the command.
    pub is_remembered: bool,
}

impl MirrorPlan {
    pub fn new(scheme: Scheme, if_absent: IfAbsent) -> Self {
        Self { scheme, if_absent, verifies: false, is_remembered: false }
    }

    pub fn connector(&self, usual: &Connector) -> Connector {
        let known =
            usual.places.mirrors.iter().find(|mirror| self.is_remembered && mirror.volumes == self.scheme.volumes);
        known.map_or_else(|| usual.clone(), |mirror| usual.for_mirror(mirror))
    }
}

impl Replication {
    pub fn mirror(
        &self,
        plan: &MirrorPlan,
        if_lost: IfLost,
        connector: &Connector,
        watch: Watch<'_>,
    ) -> Result<Mirrored> {
        let _alone = self
            .mirroring
            .try_lock()
            .ok_or_else(|| Error::InUse("this store is being mirrored already; wait for it".to_owned()))?;
        self.meta().require_latest()?;
        let pin = |old: &Remote| {
            let pinned = self.pin_files(None)?;
            require_later(&pinned, old).and_then(|()| self.freeze(&pinned.manifest)).map(|()| pinned)
        };
        Mirroring { sender: self.sender(), control: &self.control }.run(pin, plan, if_lost, connector, watch)
    }

    /// Keeps later mounts from adding to the files of `manifest`, which would then have to be sent again.
    /// The record that says so starts a new segment, and so does the same for the journal.
    fn freeze(&self, manifest: &Manifest) -> Result<()> {
        if !self.is_writable() || !self.pack_store().may_resume_files() {
            return Ok(());
        }
        let frozen = self.fs.commit_change(|meta| {
            Ok(vec![Change::Health(Health { sealed_through: manifest.last_pack, ..meta.summary().health })])
        });
        // Go on all the same if the disk is full: such a store has all the more need of its mirror.
        if matches!(frozen, Err(Error::Full)) { Ok(()) } else { frozen }
    }
}

/// The store that a mirror is made of, with or without its key.
pub struct Mirroring<'a> {
    pub sender: Sender<'a>,
    pub control: &'a ControlFile,
}

impl<'a> Mirroring<'a> {
    fn pack_store(&self) -> &PackStore {
        self.sender.files.pack_store()
    }

    /// Whether the store is encrypted only in part.
    fn is_half_sealed(&self) -> bool {
        self.sender.key_files.is_some_and(|key_files| key_files.admits_plain(&self.sender.files.listing()))
    }

    /// Mirrors the files that `outline` names. It cannot be authenticated, so it must go on from the mirror's journal.
    pub fn run_without_key(
        &self,
        outline: &Outline,
        plan: &MirrorPlan,
        connector: &Connector,
        watch: Watch<'_>,
    ) -> Result<Mirrored> {
        let files = self.sender.files;
        let pin = |mirror: &Remote| {
            let old = mirror.manifest();
            let pinned = PinnedFiles::new(files.pin(), files, outline.journal_parity, outline.end.number, None);
            // Sending compares a segment that both have. If they share none, the checkpoint must have come since.
            // Those that a scrub of the mirror has added are of a later generation, and do not count.
            let is_ours = |(segment, _): &&(SegmentId, u64)| segment.generation() <= outline.end.segment.generation();
            let goes_on = old.segments.iter().rfind(is_ours).is_none_or(|(last, len)| {
                let is_grown = |(segment, grown): &(_, u64)| segment == last && grown >= len;
                pinned.manifest.segments.iter().any(is_grown) || Some(outline.start.number) >= old.mirrored
            });
            if goes_on { require_later(&pinned, mirror).map(|()| pinned) } else { Err(VolumeError::Diverged.into()) }
        };
        self.run(pin, plan, IfLost::Publish, connector, watch)
    }

    /// `pin` is given the mirror, and returns the files that are to replace those that it has.
    fn run(
        &self,
        pin: impl FnOnce(&Remote) -> Result<PinnedFiles<'a>>,
        plan: &MirrorPlan,
        if_lost: IfLost,
        connector: &Connector,
        watch: Watch<'_>,
    ) -> Result<Mirrored> {
        let connector = &plan.connector(connector);
        let (stripe, mut warnings) = self.open_or_create(&plan.scheme, plan.if_absent, connector)?;
        self.control.remember_sites(&stripe, |address| !connector.borrowed.contains(address));
        if let Some(key_files) = self.sender.key_files {
            if key_files.are_others_on(&stripe)? {
                return Err(VolumeError::Diverged.into());
            }
            warnings.retain(Warning::holds_if_encrypted);
        }
        let plain = self.is_half_sealed().then(|| format!("{HALF_SEALED}, and so is the mirror; {FINISH}"));
        let generation = stripe.acquire(&self.mirror_claimant()?)?;
        if plan.verifies {
            verify::refill_blank_volumes(&stripe, connector, watch);
        }
        let target = Remote::open_bare(stripe, generation)?;
        let copied = self.copy(pin, &target, plan, if_lost, watch);
        let released = target.stripe.release();
        let copied = copied?;
        released?;
        let absent = target.stripe.absent().into_iter().map(|volume| {
            format!(
                "{} is left out ({}); mirror again when it is back, or with --verify onto an empty one in its place",
                volume.name(),
                volume.reason.unwrap_or_default()
            )
        });
        let old_keys = self.sender.key_files.filter(|key_files| !key_files.is_current_on(&target)).map(|_| {
            "the mirror keeps a key file that an old password opens; mirror once with the password to delete it"
                .to_owned()
        });
        let warnings = warnings.iter().map(Warning::to_string).chain(absent).chain(old_keys).chain(plain);
        Ok(Mirrored { warnings: warnings.chain(copied.warnings).collect(), ..copied })
    }

    fn open_or_create(
        &self,
        scheme: &Scheme,
        if_absent: IfAbsent,
        connector: &Connector,
    ) -> Result<(Stripe, Vec<Warning>)> {
        let id = self.sender.store;
        let stripe = match connector.open(&scheme.volumes, Some(id.0)) {
            Err(VolumeError::NoStripe(why)) if if_absent == IfAbsent::Fail => {
                return Err(VolumeError::NoMirror(why).into());
            }
            Err(VolumeError::NoStripe(_)) if self.is_half_sealed() => {
                return Err(Error::Failed(format!("{HALF_SEALED}, so no new mirror was made; {FINISH}")));
            }
            Err(VolumeError::NoStripe(_)) => return Ok(connector.create(scheme, id.0)?),
            opened => opened?,
        };
        if self.pack_store().remote().is_some_and(|own| own.stripe.set_id() == stripe.set_id()) {
            return Err(Error::Usage("these are the store's own volumes; a mirror needs others".to_owned()));
        }
        // Check that each volume's disk is mounted: a mirror may have been made in the bare mount point while the disk
        // was away.
        for (address, _) in stripe.sites() {
            connector.require_mounted(&address, Expect::Known)?;
        }
        let Description { code, tolerate, .. } = Description::of(&stripe);
        let is_other_code = tolerate > 0 && scheme.code.is_some_and(|wanted| wanted != code);
        if is_other_code || scheme.tolerate.is_some_and(|wanted| wanted != tolerate) {
            return Err(Error::Usage(format!(
                "this mirror has the {code} code and --tolerate {tolerate}, which cannot change; leave the flags out, or give empty volumes"
            )));
        }
        let warnings = stripe.versioning_warnings();
        Ok((stripe, warnings))
    }

    /// Who this store is to the lease of a mirror.
    fn mirror_claimant(&self) -> Result<Claimant> {
        let own = self.sender.files.segments().last().map_or(0, |(segment, _)| segment.generation());
        let floor = if own == 0 { 0 } else { own.saturating_add(MIRROR_LEAD) };
        Ok(Claimant { floor, ..claimant(&**self.pack_store().disk(), &self.control.identity(), "a mirror")? })
    }

    fn remember(&self, mirror: &Stripe, updated: Option<jiff::Timestamp>) {
        let VolumeSet { addresses, set, .. } = mirror.as_set(Slot::First);
        self.control.remember(|places| places.learn_mirror(Mirror { volumes: addresses, set, updated }));
    }

    /// Those of `uploads` that the mirror lacks. With `keys`, each will be sent only if it is authentic.
    fn due(&self, uploads: &[Upload], keys: Option<&Keys>, target: &Remote, watch: Watch<'_>) -> Result<Vec<Upload>> {
        let mut due = Vec::new();
        for upload in uploads {
            watch(Progress::default())?;
            target.keep_lease()?;
            if !upload::is_delivered(self.pack_store(), upload, target)? {
                let even_if_damaged = PackId::in_path(&upload.name).is_some();
                due.push(Upload { keys: keys.cloned(), even_if_damaged, ..upload.clone() });
            }
        }
        Ok(due)
    }

    fn copy(
        &self,
        pin: impl FnOnce(&Remote) -> Result<PinnedFiles<'a>>,
        target: &Remote,
        plan: &MirrorPlan,
        if_lost: IfLost,
        watch: Watch<'_>,
    ) -> Result<Mirrored> {
        let old = target.manifest();
        let keys = self.sender.key_files.filter(|_| !self.is_half_sealed()).and_then(|it| Some(it.unlocked()?.keys));
        let instant = jiff::Timestamp::now();
        let mut pinned = pin(target)?;
        self.remember(&target.stripe, None);
        if old.segments.is_empty() {
            // Publish an empty manifest first, so that the files of a first run that is cut short are not taken for a
            // store.
            target.publish(old)?;
        }
        pinned.manifest.mirrored = Some(pinned.record);
        pinned.manifest.changed_by = target.generation;
        let mended_files = verify::check(&pinned, target, plan.verifies, watch)?;

        let due = self.due(&pinned.uploads, keys.as_ref(), target, watch)?;
        let bytes = |uploads: &[Upload]| uploads.iter().map(|upload| upload.len).sum::<u64>();
        let total_bytes = bytes(&pinned.uploads);
        let total = bytes(&due);
        pinned.uploads = due;
        let sent = self.sender.send(&pinned, target, &mut |done| watch(Progress { done, total }))?;
        let mut lost_packs = Vec::new();
        let mut warnings = Vec::new();
        for upload in sent.damaged {
            target.keep_lease()?;
            match upload.is_sound_on(target, self.sender.store)? {
                true => warnings.push(format!("the store has lost {}; `mendfs scrub` fetches it back", upload.name)),
                false => lost_packs.push(upload.name),
            }
        }
        lost_packs.sort();
        if lost_packs.is_empty() || if_lost == IfLost::Publish {
            if !lost_packs.is_empty() {
                target.keep_state()?;
            }
            self.sender.publish(pinned, target)?;
            self.remember(&target.stripe, Some(instant));
            if lost_packs.is_empty() {
                target.drop_kept_state()?;
            }
            self.sender.files.sweep(target, None)?;
            warnings.extend(target.has_kept_state().then(|| KEPT.to_owned()));
        }
        for name in target.lagging() {
            watch(Progress { done: total, total })?;
            target.keep_lease()?;
            target.check(&name, true)?;
        }
        let description = Description::of(&target.stripe);
        Ok(Mirrored { sent_bytes: sent.bytes, total_bytes, description, warnings, mended_files, lost_packs })
    }
}

/// Fails if the mirror has anything that the store's files would not replace.
fn require_later(pinned: &PinnedFiles<'_>, mirror: &Remote) -> Result<()> {
    let old = mirror.manifest();
    let is_edited = match mirror.manifest_number() {
        Some(_) => old.mirrored.is_none_or(|record| record > pinned.record),
        // Its manifest is lost. Whoever had written to it would have left a segment of a later generation.
        None => old.last_segment() > pinned.manifest.last_segment(),
    };
    let has_diverged = is_edited || is_ahead(&old, &pinned.manifest);
    if has_diverged && !old.segments.is_empty() { Err(VolumeError::Diverged.into()) } else { Ok(()) }
}

/// Whether a mirror has a pack that is newer than any of the store's. It then came from another copy of the store.
fn is_ahead(mirror: &Manifest, store: &Manifest) -> bool {
    mirror.newest_pack() > Some(store.last_pack)
        && mirror.newest_pack().map(FileId::generation) <= Some(store.last_pack.generation())
}
