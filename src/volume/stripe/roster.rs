//! Which volumes a stripe has, and which of them it can use now. No two hold one position.

use std::sync::Arc;

use parking_lot::RwLock;

use super::label::Label;
use super::member::{Member, Seat, State, Timing, VolumeStatus, run_all};
use crate::volume::VolumeError;

pub(super) struct Roster {
    /// What all the labels say, but for the position.
    pub label: Label,
    pub timing: Timing,
    pub members: RwLock<Vec<Arc<Member>>>,
}

pub(super) fn read_labels(members: &[Arc<Member>], need: usize, timing: &Timing) -> Vec<Result<Label, VolumeError>> {
    let job = |member: &Arc<Member>| {
        let owned = Arc::clone(member);
        (Arc::clone(member), move || Label::read(&*owned.volume)?.ok_or(VolumeError::NoLabel))
    };
    run_all(members.iter().map(job).collect(), need, 0, timing)
}

impl Roster {
    /// Puts a member online or marks it, by what was found in place of its label.
    pub(super) fn admit(&self, member: &Arc<Member>, found: Result<Label, VolumeError>) {
        let members = self.members.write();
        let verdict = found.and_then(|label: Label| {
            let fits = match member.position() {
                Some(position) => position == label.position,
                None => members.iter().all(|other| other.position() != Some(label.position)),
            };
            match label {
                _ if !label.is_sibling_of(&self.label) => Err(VolumeError::WrongLabel),
                Label { rebuilding: true, .. } => Err(VolumeError::Rebuilding),
                _ if !fits => Err(VolumeError::WrongLabel),
                _ => Ok(label),
            }
        });
        match verdict {
            Ok(label) => {
                let mut health = member.health.lock();
                if health.trouble.take().is_some() && health.label.is_some() {
                    log::info!("the volume {} is back", member.address);
                }
                health.label = Some(label);
            }
            Err(error) => member.mark(&error, &self.timing),
        }
    }

    /// Looks at these members' labels now, and waits long only until `need` have answered.
    pub(super) fn probe(&self, members: &[Arc<Member>], need: usize) {
        for (member, found) in members.iter().zip(read_labels(members, need, &self.timing)) {
            self.admit(member, found);
        }
    }

    pub(super) fn all(&self) -> Vec<Arc<Member>> {
        self.members.read().clone()
    }

    /// The members that are online, by position. The others are probed: now if that leaves fewer
    /// than `want`, and else in the background when their rest is over.
    pub(super) fn seats(self: &Arc<Self>, want: usize) -> Vec<Seat> {
        let members = self.all();
        let mut absent: Vec<Arc<Member>> = members.iter().filter(|member| member.online().is_none()).cloned().collect();
        let short = want.saturating_sub(members.len() - absent.len());
        if short > 0 {
            self.probe(&absent, short);
        } else {
            absent.retain(|member: &Arc<Member>| member.take_probe(&self.timing));
            let roster = Arc::clone(self);
            if !absent.is_empty()
                && let Err(cause) = std::thread::Builder::new().spawn(move || roster.probe(&absent, 0))
            {
                log::warn!("cannot probe volumes: {cause}");
            }
        }
        let mut seats: Vec<Seat> = members.iter().filter_map(Member::online).collect();
        seats.sort_by_key(Seat::position);
        seats
    }

    /// Runs `job` on each seat, marks those that fail, and returns what the others gave.
    pub(super) fn run<T: Send + 'static>(
        &self,
        seats: &[Seat],
        need: usize,
        bytes: usize,
        job: impl Fn(&Seat) -> Result<T, VolumeError> + Send + Sync + 'static,
    ) -> Vec<(Seat, T)> {
        let job = Arc::new(job);
        let bind = |seat: &Seat| {
            let job = Arc::clone(&job);
            let owned = seat.clone();
            (Arc::clone(&seat.member), move || job(&owned))
        };
        let outcomes = run_all(seats.iter().map(bind).collect(), need, bytes, &self.timing);
        let keep = |(seat, outcome): (&Seat, Result<T, VolumeError>)| -> Option<(Seat, T)> {
            let value = outcome.inspect_err(|error| seat.member.mark(error, &self.timing)).ok()?;
            Some((seat.clone(), value))
        };
        seats.iter().zip(outcomes).filter_map(keep).collect()
    }

    /// Runs `job` on every member that is online, and fails unless `need` of them succeed. If too
    /// few do, those that were marked earlier get their turn.
    pub(super) fn quorum<T: Send + 'static>(
        self: &Arc<Self>,
        need: usize,
        bytes: usize,
        job: impl Fn(&Seat) -> Result<T, VolumeError> + Send + Sync + 'static,
    ) -> Result<Vec<(Seat, T)>, VolumeError> {
        let job = Arc::new(job);
        let run = |seats: &[Seat], need: usize| -> Vec<(Seat, T)> {
            let job = Arc::clone(&job);
            self.run(seats, need, bytes, move |seat: &Seat| job(seat))
        };
        let seats = self.seats(need);
        if seats.len() < need {
            return Err(self.too_few(need));
        }
        let mut done = run(&seats, need);
        if done.len() < need {
            let mut others = self.all();
            others.retain(|member| !seats.iter().any(|seat: &Seat| Arc::ptr_eq(&seat.member, member)));
            self.probe(&others, need - done.len());
            let returned: Vec<Seat> = others.iter().filter_map(Member::online).collect();
            done.extend(run(&returned, need - done.len()));
        }
        if done.len() < need { Err(self.too_few(need)) } else { Ok(done) }
    }

    /// The positions that no member is known to hold.
    pub(super) fn vacancies(&self) -> Vec<usize> {
        let held: Vec<usize> = self.all().iter().filter_map(|member| member.position()).collect();
        (0..self.label.layout.volumes).filter(|position: &usize| !held.contains(position)).collect()
    }

    pub(super) fn status(&self) -> Vec<VolumeStatus> {
        let mut all: Vec<VolumeStatus> = self.all().iter().map(|member| member.status()).collect();
        let vacancies = self.vacancies();
        let all_placed = all.iter().all(|status| status.position.is_some());
        for index in 0..self.label.layout.volumes - all.len() {
            let position = vacancies.get(index).copied().filter(|_| all_placed);
            all.push(VolumeStatus {
                address: None,
                position,
                state: State::Missing,
                reason: Some("not given".to_owned()),
            });
        }
        all
    }

    pub(super) fn too_few(&self, need: usize) -> VolumeError {
        VolumeError::TooFew { need, of: self.label.layout.volumes, gone: self.name_the_absent() }
    }

    pub(super) fn name_the_absent(&self) -> String {
        let describe = |status: VolumeStatus| Some(format!("{} ({})", status.name(), status.reason?));
        self.status().into_iter().filter_map(describe).collect::<Vec<String>>().join(", ")
    }
}
