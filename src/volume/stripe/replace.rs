//! Puts a new volume in the place of an old one while the stripe is in use.
//!
//! The new volume is labelled as rebuilding, and so counts for nothing, until it has every
//! fragment; what it holds is the record of progress. The old one serves until then, if it can,
//! and is never changed.

use std::collections::{BTreeSet, HashSet};
use std::ops::ControlFlow;
use std::sync::Arc;

use super::Stripe;
use super::check::Inspection;
use super::label::Label;
use super::member::{Connected, Member, OnlineMember};
use super::setup::{foreign, refuse_overlap, refuse_unless_empty};
use super::version::{Presence, Version};
use crate::volume::{Address, VolumeError};

/// Passes beside the writers, before the last one, which holds them up.
const OPEN_PASSES: usize = 2;

/// In bytes of files. The total grows if more is written meanwhile.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    pub done: u64,
    pub total: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Replaced {
    /// The new volume was the old one, moved.
    pub adopted: bool,
    pub fragments_written: usize,
    /// Files whose fragment could be neither rebuilt nor copied.
    pub skipped: BTreeSet<String>,
}

struct Rebuild<'a> {
    stripe: &'a Stripe,
    target: OnlineMember,
    progress: Progress,
    report: &'a mut dyn FnMut(Progress) -> ControlFlow<()>,
    result: Replaced,
}

impl Stripe {
    /// Rebuilds `old` onto the empty volume `new`, goes on with such a rebuild, or adopts `new` if
    /// it is `old`, moved. `old` and `new` may be one address. If some volumes were not given, an
    /// `old` that is not known stands for one of those. `report` can stop the work.
    pub fn replace(
        &self,
        old: &Address,
        new: Connected,
        report: &mut dyn FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Replaced, VolumeError> {
        let _alone = self.replacing.lock();
        self.refuse_if_deposed()?;
        self.probe();
        let members = self.members.all();
        let index = members.iter().position(|member| member.address == *old);
        if index.is_none() && members.len() == self.layout().volumes {
            return Err(VolumeError::NotAMember(old.to_string()));
        }
        for member in members.iter().filter(|member| member.address != *old || member.address != new.0) {
            refuse_overlap(&[(member.address.clone(), Arc::clone(&member.volume)), new.clone()]).or_else(|error| {
                if member.address == *old && member.online().is_none() { Ok(()) } else { Err(error) }
            })?;
        }
        let known = index.and_then(|index| members[index].position());
        let label = self.label_for(&new, known, index)?;
        let target = OnlineMember { inner: Member::new(new.clone(), Some(label)), label };
        let result = Replaced { adopted: !label.rebuilding, ..Replaced::default() };
        let online = members.iter().filter_map(Member::online).count();
        if let Some(index) = index.filter(|_| result.adopted && online < self.layout().needed()) {
            // Too few volumes are online to bring the adopted one up to date, as when all have moved. A scrub does that
            // later.
            self.members.list.write()[index] = target.inner;
            return Ok(result);
        }
        let mut rebuild = Rebuild { stripe: self, target, progress: Progress::default(), report, result };
        for _ in 0..OPEN_PASSES {
            rebuild.pass()?;
        }
        let _writers_wait = self.gate.write();
        rebuild.pass()?;
        let label = Label { rebuilding: false, ..label };
        self.with_lease_copied_to(&rebuild.target, || {
            label.write(rebuild.target.confirmed()?)?;
            let member = Member::new(new, Some(label));
            let members = &mut self.members.list.write();
            let taken = |other: &Arc<Member>| other.address != *old && other.position() == Some(label.position);
            if let Some(other) = members.iter().find(|other| taken(other)) {
                return Err(VolumeError::Twice(other.address.to_string(), member.address.to_string()));
            }
            match index {
                Some(index) => members[index] = member,
                None => members.push(member),
            }
            Ok(())
        })?;
        Ok(rebuild.result)
    }

    /// The label that `new` has, or is given now.
    fn label_for(&self, new: &Connected, known: Option<usize>, index: Option<usize>) -> Result<Label, VolumeError> {
        let (address, volume) = new;
        let free = known.map_or_else(|| self.members.vacancies(), |position| vec![position]);
        match Label::read(&**volume) {
            Ok(Some(label)) if !label.is_sibling_of(&self.members.label) => Err(foreign(address)),
            Ok(Some(label)) if free.contains(&label.position) => Ok(label),
            Ok(Some(_)) => Err(VolumeError::OtherPosition(address.to_string())),
            Ok(None) | Err(VolumeError::NoFolder(_)) => {
                refuse_unless_empty(new)?;
                // Volumes are given in the order of their positions, as a rule.
                let position = index.filter(|index| free.contains(index)).or(free.first().copied());
                let position = position.ok_or_else(|| VolumeError::OtherPosition(address.to_string()))?;
                let label = Label { position, rebuilding: true, ..self.members.label };
                self.listings("label")?;
                volume.prepare()?;
                label.write(&**volume)?;
                Ok(label)
            }
            Err(error) => Err(error),
        }
    }
}

impl Rebuild<'_> {
    /// Makes the target match the stripe as it is now.
    fn pass(&mut self) -> Result<(), VolumeError> {
        let survey = self.stripe.survey("")?;
        let mut surplus: HashSet<String> =
            self.target.confirmed()?.list("")?.into_iter().map(|object| object.name).collect();
        let mut due = Vec::new();
        let mut had = 0;
        for name in survey.files.keys() {
            for (version, holders) in survey.versions(name) {
                if survey.presence(holders) == Presence::Deleted {
                    if !surplus.remove(&version.tombstone(name)) {
                        self.target.confirmed()?.put(&version.tombstone(name), &[])?;
                    }
                } else if surplus.remove(&version.fragment(name)) {
                    had += version.len as u64;
                } else {
                    due.push((name, version));
                }
            }
        }
        // Surplus is deleted only from a volume that is being rebuilt: on an adopted one it may be the only copy.
        if self.target.label.rebuilding {
            for object in surplus.iter().filter(|object| Version::parse(object).is_some()) {
                self.target.confirmed()?.delete(object)?;
            }
        }
        self.progress =
            Progress { done: had, total: had + due.iter().map(|(_, version)| version.len as u64).sum::<u64>() };
        self.result.skipped.clear();
        self.advance(0)?;
        for (name, version) in due {
            self.copy(name, version)?;
            self.advance(version.len)?;
        }
        Ok(())
    }

    fn advance(&mut self, bytes: usize) -> Result<(), VolumeError> {
        self.progress.done += bytes as u64;
        self.stripe.refuse_if_deposed()?;
        (self.report)(self.progress).continue_value().ok_or(VolumeError::Stopped)
    }

    fn copy(&mut self, name: &str, version: Version) -> Result<(), VolumeError> {
        let cut = self.stripe.cut(name, version);
        let online = self.stripe.members.online(self.stripe.layout().needed());
        let position = self.target.position();
        let Inspection { stored, right, .. } = self.stripe.inspect(&cut, &online)?;
        // What the old volume has of a file that is beyond the stripe may still help the file's own parity to repair
        // it.
        let fragment = match right {
            Some(mut right) => Some(right.swap_remove(position)),
            None => stored.into_iter().find(|(member, _)| member.position() == position).and_then(|(_, bytes)| bytes),
        };
        match fragment {
            Some(fragment) => {
                let volume = self.target.confirmed()?;
                volume.put(&cut.object, &fragment)?;
                self.result.fragments_written += 1;
            }
            None => drop(self.result.skipped.insert(name.to_owned())),
        }
        Ok(())
    }
}
