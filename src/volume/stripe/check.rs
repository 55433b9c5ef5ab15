//! Scrubbing: every stored byte is compared with what it should be. A fragment is rewritten only
//! from a file whose hash agrees, and a file that is not whole is never touched.

use super::fragment::Cut;
use super::label::{COPIES, Label};
use super::member::OnlineMember;
use super::read::Fetched;
use super::record::{FILE_BYTES, Record};
use super::version::{Holders, Presence, Version};
use super::{ListedFile, Stripe};
use crate::volume::{Address, VolumeError};

/// What a check found on the volumes that are online.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Checked {
    pub bytes_read: u64,
    /// Volumes with wrong bytes.
    pub bad: Vec<Address>,
    /// Volumes with no fragment.
    pub missing: Vec<Address>,
    /// Those of `bad` and `missing` that are right again.
    pub repaired: Vec<Address>,
    /// The stripe cannot mend the file. If something else can, from [`Stripe::get`], put it again.
    pub beyond_repair: bool,
}

/// What some volumes have of a fragment, and what every position should have, if that is known.
pub(super) struct Inspection {
    pub stored: Vec<(OnlineMember, Option<Vec<u8>>)>,
    pub right: Option<Vec<Vec<u8>>>,
    /// The file that `right` was made from.
    pub file: Option<Vec<u8>>,
}

impl Stripe {
    /// Checks every fragment of a file. With `repair`, rewrites those that are bad or missing and
    /// clears away what is left of other versions, or of the file if it was deleted.
    /// Also returns the file, if its hash agrees.
    pub fn check_and_get(&self, name: &str, repair: bool) -> Result<(Checked, Option<Vec<u8>>), VolumeError> {
        let _locks = match repair {
            true => self.lock_for_write(name).map(|(name_lock, gate)| (name_lock, Some(gate)))?,
            false => (self.name_lock(name), None),
        };
        let survey = self.survey_to_read(name)?;
        let mut checked = Checked::default();
        let mut kept = None;
        let mut bytes = None;
        if !matches!(survey.current(name), Some((Presence::Deleted, _))) {
            let cut = self.cut(name, self.readable(&survey, name)?);
            let Inspection { stored, right, file } = self.inspect(&cut, &survey.online)?;
            match right {
                Some(right) => self.compare(&cut.object, stored, right, repair, &mut checked),
                None => {
                    checked.bytes_read =
                        stored.iter().flat_map(|(_, bytes)| bytes).map(|bytes| bytes.len() as u64).sum();
                    checked.beyond_repair = true;
                }
            }
            kept = Some(cut.version);
            bytes = file;
        }
        if repair && !checked.beyond_repair {
            // A later version is kept if the volumes that are away might make it whole.
            let is_over = |&(version, holders): &(Version, Holders)| {
                Some(version) < kept || survey.presence(holders) <= Presence::Partial
            };
            self.retire(name, &Vec::from_iter(survey.versions(name).filter(is_over)))?;
        }
        Ok((checked, bytes))
    }

    /// As [`Stripe::check_and_get`], if the file is just as `file` says and sound on every volume. That spares a
    /// listing, which on a folder reads the name of every other file too.
    pub fn check_listed(&self, file: &ListedFile) -> Option<(Checked, Option<Vec<u8>>)> {
        let stamp = file.sole_stamp.filter(|_| !file.lagging && file.cut_to.is_none())?;
        let version = Version { stamp, len: file.size as usize, hash: file.hash };
        let online = self.members.online(0);
        let _lock = self.name_lock(&file.name);
        if online.len() != self.layout().volumes || self.current.lock().get(&file.name) != Some(&version) {
            return None;
        }
        let cut = self.cut(&file.name, version);
        let Inspection { stored, right, file } = self.inspect(&cut, &online).ok()?;
        let is_complete = stored.len() == online.len();
        let mut checked = Checked::default();
        self.compare(&cut.object, stored, right?, false, &mut checked);
        (is_complete && checked.bad.is_empty() && checked.missing.is_empty()).then_some((checked, file))
    }

    #[cfg(any(test, feature = "fuzz"))]
    pub fn check(&self, name: &str, repair: bool) -> Result<Checked, VolumeError> {
        self.check_and_get(name, repair).map(|(checked, _)| checked)
    }

    /// As [`Stripe::check_and_get`], for the labels. It probes every volume first, so a scrub starts here.
    pub fn check_labels(&self, repair: bool) -> Checked {
        self.probe();
        let label = |position: usize| Label { position, ..self.members.label }.to_file();
        let mut checked = Checked::default();
        for name in COPIES {
            let stored =
                self.members.run(&self.members.online(0), 1, 0, move |member| member.read(name, 0, FILE_BYTES + 1));
            self.compare(name, stored, (0..self.layout().volumes).map(label).collect(), repair, &mut checked);
        }
        checked
    }

    pub(super) fn inspect(&self, cut: &Cut<'_>, online: &[OnlineMember]) -> Result<Inspection, VolumeError> {
        let needed = self.layout().needed();
        let all = 0..cut.version.len;
        let span = cut.span(&all);
        // Fetching one byte too many shows a fragment that has grown.
        let stored = self.fetch(cut, online, needed, 0..span.end + 1);
        let mut pieces = vec![Vec::new(); self.layout().volumes];
        for (member, bytes) in &stored {
            pieces[member.position()] =
                bytes.as_ref().and_then(|bytes| bytes.get(span.start..)).unwrap_or_default().to_vec();
        }
        let file = Fetched::verify(cut.assemble(&all, &pieces, true), cut.version);
        drop(pieces);
        if !file.doubtful.is_empty() && stored.len() < online.len() {
            // A volume failed just now, which says nothing about the file.
            return Err(self.out_of_reach(&cut.object));
        }
        let file = file.doubtful.is_empty().then_some(file.bytes);
        Ok(Inspection { stored, right: file.as_ref().map(|bytes| cut.fragments(bytes)), file })
    }

    fn compare(
        &self,
        object: &str,
        stored: Vec<(OnlineMember, Option<Vec<u8>>)>,
        right: Vec<Vec<u8>>,
        repair: bool,
        checked: &mut Checked,
    ) {
        let mut wrong = Vec::new();
        for (member, bytes) in stored {
            checked.bytes_read += bytes.as_ref().map_or(0, |bytes| bytes.len() as u64);
            match bytes {
                Some(bytes) if bytes == right[member.position()] => continue,
                Some(_) => checked.bad.push(member.address.clone()),
                None => checked.missing.push(member.address.clone()),
            }
            wrong.push(member);
        }
        if repair {
            let object = object.to_owned();
            let size = right[0].len();
            let job = move |member: &OnlineMember| member.confirmed()?.put(&object, &right[member.position()]);
            let mended = self.members.run(&wrong, 1, size, job);
            checked.repaired.extend(mended.into_iter().map(|(member, ())| member.address.clone()));
        }
    }
}
