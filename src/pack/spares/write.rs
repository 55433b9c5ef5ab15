//! Writes or dissolves one spare, a stretch at a time, so that it takes little memory. Every byte of a member is
//! checked.

use std::collections::BTreeMap;
use std::thread;

use crossbeam::channel;
use xxhash_rust::xxh3::Xxh3Default;

use super::list::{List, Member, Spare, SpareId};
use crate::codes::biff::xor;
use crate::codes::parity::Encoder;
use crate::error::{Doing, Error, Result};
use crate::pack::{Condition, Depth, PackStore, parity_name};
use crate::volume::local::{DRAFT_SUFFIX, Open};

/// Small enough to stay in the processor's cache. Volumes get longer ones, as each read of theirs costs a request.
const STRETCH_BYTES: u64 = 256 << 10;
const REMOTE_STRETCH_BYTES: u64 = 4 << 20;

/// A thread is worth starting for this many bytes.
const LANE_BYTES: u64 = 32 << 20;
const MAX_LANES: usize = 4;
const STRETCHES_AHEAD: usize = 2;

/// A part of a file that is XORed into a spare: a member, one that leaves, or the group's last spare.
#[derive(Clone, Debug)]
pub(super) struct Term {
    pub name: String,
    pub part: Member,
}

/// The names of the terms that were not what their hashes say.
pub(super) type Mismatches = Vec<String>;

/// Is given the bytes of a spare in order, each with its offset.
type Sink<'a> = &'a mut dyn FnMut(u64, &[u8]) -> Result<()>;

impl PackStore {
    /// Deletes a spare that has no successor. First it checks the members that `lens` still has, and brings back any
    /// that is damaged. Returns false, and keeps the spare, if such a repair could not be saved.
    pub(super) fn dissolve(&self, spare: &Spare, lens: &BTreeMap<u64, u64>) -> Result<bool> {
        let members = spare.list.members.iter().filter(|member| member.is_within(lens));
        let terms = Vec::from_iter(members.map(|part| Term { name: spare.id.family.name(part.file), part: *part }));
        for name in self.add_up(&terms, 0, &mut |_, _| Ok(()))? {
            if self.examine_suspect(&name, Depth::Data)?.data == Condition::Repairable {
                return Ok(false);
            }
        }
        self.remove_spares(&[spare.id]).map(|()| true)
    }

    /// Writes the spare that `terms` add up to, unless some of them are damaged.
    pub(super) fn write_spare(&self, id: SpareId, list: &List, terms: &[Term]) -> Result<Result<Spare, Mismatches>> {
        self.require_writable()?;
        let name = id.name();
        let start = list.to_bytes();
        let spare = Spare { id, list: list.clone(), offset: start.len() as u64 };
        let mut parity = Encoder::new(spare.len() as usize, list.percent());
        let mut fill = |write: Sink<'_>| {
            let sink = &mut |offset, bytes: &[u8]| {
                parity.add(bytes);
                write(offset, bytes)
            };
            sink(0, &start)?;
            self.add_up(terms, list.xor_bytes(), &mut |offset, bytes| sink(spare.offset + offset, bytes))
        };
        // The parity goes first, so that a spare which is there has it.
        let mismatches = match self.remote_for_spares() {
            Some(remote) => {
                let mut whole = Vec::with_capacity(spare.len() as usize);
                let mismatches = fill(&mut |_, bytes| {
                    whole.extend_from_slice(bytes);
                    Ok(())
                })?;
                if mismatches.is_empty() {
                    remote.put(&parity_name(&name), &parity.finish())?;
                    remote.put(&name, &whole)?;
                }
                mismatches
            }
            None => {
                let draft = format!("{name}{DRAFT_SUFFIX}");
                let file = self.disk().open(&draft, Open::Create).doing("write", &name)?;
                let filled = fill(&mut |offset, bytes| {
                    file.write_at(bytes, offset).doing("write", &name)?;
                    file.start_writeback(offset, bytes.len() as u64);
                    Ok(())
                });
                let finished = filled.and_then(|mismatches| {
                    if mismatches.is_empty() {
                        self.replace(&parity_name(&name), &parity.finish())?;
                        self.disk().replace_by_draft(&name, &draft, Ok(file), &|_| Ok(())).doing("write", &name)?;
                    }
                    Ok(mismatches)
                });
                // A draft that cannot be removed now goes at the next recovery.
                drop(self.disk().remove(&draft));
                finished?
            }
        };
        Ok(if mismatches.is_empty() { Ok(spare) } else { Err(mismatches) })
    }

    /// Gives `sink` the first `len` bytes of the XOR of `terms`. Many bytes are shared out among threads, as an unmount
    /// waits for them.
    fn add_up(&self, terms: &[Term], len: u64, sink: Sink<'_>) -> Result<Mismatches> {
        let is_local = terms.iter().all(|term| self.is_local(&term.name));
        let step = if is_local { STRETCH_BYTES } else { REMOTE_STRETCH_BYTES };
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let bytes: u64 = terms.iter().map(|term| term.part.len).sum();
        let lanes = ((bytes / LANE_BYTES) as usize).clamp(1, cores.min(MAX_LANES));
        let longest = terms.iter().map(|term| term.part.bytes()).max().unwrap_or(0);
        let mut shares = terms.chunks(terms.len().div_ceil(lanes).max(1));
        let own = shares.next().unwrap_or_default();
        thread::scope(|scope| {
            let mut others = Vec::new();
            for share in shares {
                let (sender, stretches) = channel::bounded(STRETCHES_AHEAD);
                let send = move |_, stretch: &mut [u8]| sender.send(stretch.to_vec()).map_err(|_| Error::Stopped);
                let work = move || self.add_share(share, longest, step, send);
                let lane = thread::Builder::new().name("xor".to_owned()).spawn_scoped(scope, work);
                others.push((lane.doing("start", "a thread")?, stretches));
            }
            let mut mismatches = self.add_share(own, longest, step, |offset, sum| {
                self.remote().map_or(Ok(()), |remote| remote.keep_lease())?;
                // A lane that sends nothing has failed, which shows when it is joined.
                others.iter().filter_map(|(_, stretches)| stretches.recv().ok()).for_each(|stretch| xor(sum, &stretch));
                if offset < len { sink(offset, &sum[..(len - offset).min(step) as usize]) } else { Ok(()) }
            })?;
            for (lane, _) in others {
                mismatches.extend(lane.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
            }
            Ok(mismatches)
        })
    }

    /// Gives `take` each stretch of the XOR of `terms`, up to `longest`.
    fn add_share(
        &self,
        terms: &[Term],
        longest: u64,
        step: u64,
        mut take: impl FnMut(u64, &mut [u8]) -> Result<()>,
    ) -> Result<Mismatches> {
        let read = |term: &Term, from: u64, end: u64| self.read_at(&term.name, from, (end - from).min(step) as usize);
        let mut hashers = vec![Xxh3Default::new(); terms.len()];
        for (term, hasher) in terms.iter().zip(&mut hashers) {
            // A descriptor that is still open would hide that its file is gone.
            self.folder.forget(&term.name);
            for offset in (0..term.part.start).step_by(step as usize) {
                hasher.update(&read(term, offset, term.part.start)?);
            }
        }
        let mut sum = vec![0; step as usize];
        for offset in (0..longest).step_by(step as usize) {
            sum.fill(0);
            for (term, hasher) in terms.iter().zip(&mut hashers).filter(|(term, _)| offset < term.part.bytes()) {
                let bytes = read(term, term.part.start + offset, term.part.len)?;
                hasher.update(&bytes);
                xor(&mut sum, &bytes);
            }
            take(offset, &mut sum)?;
        }
        let is_wrong = |(term, hasher): &(&Term, &Xxh3Default)| hasher.digest128() != term.part.hash;
        Ok(terms.iter().zip(&hashers).filter(is_wrong).map(|(term, _)| term.name.clone()).collect())
    }
}
