//! Which volumes a stripe has, and which of them it can use now. No two hold one position.

use std::sync::Arc;

use itertools::Itertools;
use parking_lot::RwLock;

use super::label::Label;
use super::member::{Member, OnlineMember, State, Timing, VolumeStatus, run_all};
use crate::volume::VolumeError;

pub(super) struct Members {
    /// What all the labels say, but for the position.
    pub label: Label,
    pub timing: Timing,
    pub list: RwLock<Vec<Arc<Member>>>,
}

pub(super) fn read_labels(members: &[Arc<Member>], need: usize, timing: &Timing) -> Vec<Result<Label, VolumeError>> {
    let job = |member: &Arc<Member>| {
        let owned = Arc::clone(member);
        (Arc::clone(member), move || Label::read(&*owned.volume)?.ok_or(VolumeError::NoLabel))
    };
    run_all(members.iter().map(job).collect(), need, 0, timing)
}

impl Members {
    /// Puts a member online or marks it, by what was found in place of its label.
    pub(super) fn admit(&self, member: &Arc<Member>, found: Result<Label, VolumeError>) {
        let members = self.list.write();
        let verdict = found.and_then(|label| {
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
        self.list.read().clone()
    }

    /// The members that are online, by position. The others are probed: now if that leaves fewer
    /// than `want`, and else in the background when their rest is over.
    pub(super) fn online(self: &Arc<Self>, want: usize) -> Vec<OnlineMember> {
        let members = self.all();
        let mut absent: Vec<Arc<Member>> = members.iter().filter(|member| member.online().is_none()).cloned().collect();
        let short = want.saturating_sub(members.len() - absent.len());
        if short > 0 {
            self.probe(&absent, short);
        } else {
            absent.retain(|member| member.take_probe(&self.timing));
            let this = Arc::clone(self);
            if !absent.is_empty()
                && let Err(cause) = std::thread::Builder::new().spawn(move || this.probe(&absent, 0))
            {
                log::warn!("cannot probe volumes: {cause}");
            }
        }
        let mut online: Vec<OnlineMember> = members.iter().filter_map(Member::online).collect();
        online.sort_by_key(OnlineMember::position);
        debug_assert!(online.is_sorted_by(|a, b| a.position() < b.position()), "a position would count twice");
        online
    }

    /// Runs `job` on each of `online`, marks those that fail, and returns what the others gave.
    pub(super) fn run<T: Send + 'static>(
        &self,
        online: &[OnlineMember],
        need: usize,
        bytes: usize,
        job: impl Fn(&OnlineMember) -> Result<T, VolumeError> + Send + Sync + 'static,
    ) -> Vec<(OnlineMember, T)> {
        let job = Arc::new(job);
        let bind = |member: &OnlineMember| {
            let job = Arc::clone(&job);
            let owned = member.clone();
            (Arc::clone(&member.inner), move || job(&owned))
        };
        let outcomes = run_all(online.iter().map(bind).collect(), need, bytes, &self.timing);
        let keep = |(member, outcome): (&OnlineMember, Result<T, VolumeError>)| -> Option<(OnlineMember, T)> {
            let value = outcome.inspect_err(|error| member.mark(error, &self.timing)).ok()?;
            Some((member.clone(), value))
        };
        online.iter().zip(outcomes).filter_map(keep).collect()
    }

    /// Runs `job` on every member that is online, and fails unless `need` of them succeed. If too
    /// few do, those that were marked earlier get their turn.
    pub(super) fn quorum<T: Send + 'static>(
        self: &Arc<Self>,
        need: usize,
        bytes: usize,
        job: impl Fn(&OnlineMember) -> Result<T, VolumeError> + Send + Sync + 'static,
    ) -> Result<Vec<(OnlineMember, T)>, VolumeError> {
        let job = Arc::new(job);
        let run = |online: &[OnlineMember], need: usize| -> Vec<(OnlineMember, T)> {
            let job = Arc::clone(&job);
            self.run(online, need, bytes, move |member| job(member))
        };
        let online = self.online(need);
        if online.len() < need {
            return Err(self.too_few(need));
        }
        let mut done = run(&online, need);
        if done.len() < need {
            let mut others = self.all();
            others.retain(|member| !online.iter().any(|asked| Arc::ptr_eq(&asked.inner, member)));
            self.probe(&others, need - done.len());
            let returned: Vec<OnlineMember> = others.iter().filter_map(Member::online).collect();
            done.extend(run(&returned, need - done.len()));
        }
        if done.len() < need { Err(self.too_few(need)) } else { Ok(done) }
    }

    /// The positions that no member is known to hold.
    pub(super) fn vacancies(&self) -> Vec<usize> {
        let held: Vec<usize> = self.all().iter().filter_map(|member| member.position()).collect();
        (0..self.label.layout.volumes).filter(|position| !held.contains(position)).collect()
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
        self.status().into_iter().filter_map(describe).join(", ")
    }
}
