//! Reads fetch as little as will do: the fragments that hold the range, then just enough to
//! decode, then all. They never write; the damage that they meet is noted for the caller.

use std::ops::Range;

use xxhash_rust::xxh3::xxh3_128;

use super::fragment::{Assembled, Cut};
use super::member::OnlineMember;
use super::version::{Presence, Survey, Version};
use super::{Stripe, mask};
use crate::volume::VolumeError;

/// At most this many damaged files are noted. A scrub finds the others.
const MAX_NOTED: usize = 4096;

/// A whole file, as well as the stripe can give it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fetched {
    pub bytes: Vec<u8>,
    /// Where the bytes are only a best guess. If there is no such range, the file's hash agrees.
    pub doubtful: Vec<Range<usize>>,
}

impl Fetched {
    pub(super) fn verify(assembled: Assembled, version: Version) -> Self {
        let Assembled { bytes, mut doubtful, .. } = assembled;
        if xxh3_128(&bytes) == version.hash {
            doubtful.clear();
        } else if doubtful.is_empty() {
            doubtful.push(0..bytes.len());
        }
        Self { bytes, doubtful }
    }
}

impl Stripe {
    /// `len` checked bytes from `offset` on; fewer only where the file ends.
    /// [`VolumeError::Damaged`] means that [`Stripe::get`] is the next thing to try.
    pub fn read_at(&self, name: &str, offset: u64, len: usize) -> Result<Vec<u8>, VolumeError> {
        let (assembled, _) = self.read(name, offset as usize, len)?;
        if assembled.doubtful.is_empty() { Ok(assembled.bytes) } else { Err(VolumeError::Damaged(name.to_owned())) }
    }

    /// The whole file, with a best guess where it is damaged beyond what the stripe can mend.
    pub fn get(&self, name: &str) -> Result<Fetched, VolumeError> {
        let (assembled, version) = self.read(name, 0, usize::MAX)?;
        Ok(Fetched::verify(assembled, version))
    }

    /// The files in which reads have met a bad or missing fragment since the last call.
    /// [`Stripe::check_and_get`] mends them.
    pub fn take_damaged(&self) -> Vec<String> {
        std::mem::take(&mut *self.damaged.lock()).into_iter().collect()
    }

    pub(super) fn readable(&self, survey: &Survey, name: &str) -> Result<Version, VolumeError> {
        match survey.current(name) {
            Some((Presence::Whole, version)) => Ok(version),
            Some((Presence::Unreachable, _)) => Err(self.out_of_reach(name)),
            Some((Presence::Partial, _)) => Err(VolumeError::Partial(name.to_owned())),
            Some((Presence::Deleted, _)) | None => Err(VolumeError::NotFound(name.to_owned())),
        }
    }

    /// Surveys a file, and again with every volume that can be had if that might complete it.
    pub(super) fn survey_to_read(&self, name: &str) -> Result<Survey, VolumeError> {
        let survey = self.survey_file(name)?;
        let unseen = self.layout().volumes - survey.online.len();
        let in_doubt = match survey.current(name) {
            Some((presence, _)) => presence == Presence::Unreachable,
            None => unseen >= self.layout().needed(),
        };
        if in_doubt && self.recall_the_absent() {
            return self.survey_file(name);
        }
        Ok(survey)
    }

    /// Probes the volumes that are not online, and returns whether one is back.
    fn recall_the_absent(&self) -> bool {
        let mut absent = self.members.all();
        absent.retain(|member| member.online().is_none());
        self.members.probe(&absent, 0);
        absent.iter().any(|member| member.online().is_some())
    }

    fn read(&self, name: &str, offset: usize, len: usize) -> Result<(Assembled, Version), VolumeError> {
        let attempt = |version: Version| -> (Assembled, usize) {
            let range = offset.min(version.len)..offset.saturating_add(len).min(version.len);
            self.gather(&self.cut(name, version), &range)
        };
        let cached = self.current.lock().get(name).copied();
        let mut best = cached.map(|version| (attempt(version).0, version));
        // The version may have been replaced or deleted since it was looked up, or even meanwhile.
        for _ in 0..3 {
            if best.as_ref().is_some_and(|(assembled, _)| assembled.doubtful.is_empty()) {
                break;
            }
            self.current.lock().remove(name);
            if best.is_some() {
                self.recall_the_absent();
            }
            let version = self.readable(&self.survey_to_read(name)?, name)?;
            self.current.lock().insert(name.to_owned(), version);
            let (assembled, fragments) = attempt(version);
            let is_final = fragments >= self.layout().needed();
            best = (is_final || assembled.doubtful.is_empty()).then_some((assembled, version));
            if is_final {
                break;
            }
        }
        let (assembled, version) = best.ok_or_else(|| self.out_of_reach(name))?;
        let mut damaged = self.damaged.lock();
        if assembled.met_damage && damaged.len() < MAX_NOTED {
            damaged.insert(name.to_owned());
        }
        Ok((assembled, version))
    }

    /// Assembles `range`, and counts the fragments that it was made from.
    fn gather(&self, cut: &Cut<'_>, range: &Range<usize>) -> (Assembled, usize) {
        let needed = self.layout().needed();
        let span = cut.span(range);
        let mut pieces = vec![Vec::new(); self.layout().volumes];
        if range.is_empty() {
            return (cut.assemble(&(0..0), &pieces, true), needed);
        }
        let mut asked = 0;
        let mut fragments = 0;
        let mut cut_short = false;
        let mut online = self.members.online(needed);
        let holding = cut.positions_holding(range);
        let mut batch: Vec<OnlineMember> = match holding & !mask(&online) {
            0 => online.iter().filter(|member| holding >> member.position() & 1 == 1).cloned().collect(),
            _ => online.iter().take(needed).cloned().collect(),
        };
        loop {
            asked |= mask(&batch);
            online.retain(|member| asked >> member.position() & 1 == 0);
            // Answers that the volumes not yet asked cannot make up for are worth a long wait.
            let vital = needed.saturating_sub(fragments + online.len());
            for (member, piece) in self.fetch(cut, &batch, vital, span.clone()) {
                fragments += usize::from(piece.is_some());
                let piece = piece.unwrap_or_default();
                cut_short |= piece.len() < span.len();
                pieces[member.position()] = piece;
            }
            let mut assembled = cut.assemble(range, &pieces, batch.is_empty());
            if assembled.doubtful.is_empty() || batch.is_empty() {
                assembled.met_damage |= cut_short;
                return (assembled, fragments);
            }
            let more = if fragments < needed { needed - fragments } else { online.len() };
            batch = online.iter().take(more).cloned().collect();
        }
    }

    /// `span` of each member's fragment, or `None` where a volume answers that it has none.
    pub(super) fn fetch(
        &self,
        cut: &Cut<'_>,
        online: &[OnlineMember],
        need: usize,
        span: Range<usize>,
    ) -> Vec<(OnlineMember, Option<Vec<u8>>)> {
        let object = cut.object.clone();
        self.members.run(online, need, span.len(), move |member| member.read(&object, span.start as u64, span.len()))
    }
}
