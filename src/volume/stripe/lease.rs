//! One writer at a time.
//!
//! A taker writes its claim and then looks for others; a holder looks for higher claims. Any two
//! such sets of volumes share one, on which the later of the two sees the earlier. So no generation
//! is won twice, and clocks decide only when a lease may be taken, never who has it.

use std::collections::BTreeSet;
use std::time::Duration;

use super::Stripe;
use super::label::Label;
use super::member::{Connected, Member, OnlineMember};
use super::record::{FILE_BYTES, Record};
use super::version::Version;
use crate::volume::VolumeError;

pub(super) const PREFIX: &str = "lease/";
const MAX_DESCRIPTION_BYTES: usize = 180;
/// Only the highest claims matter, so no more than these are read.
const MAX_CLAIMS: usize = 16;
/// A generation is the high half of the ids of its files, and readers refuse a manifest with an id from 2^62 on.
pub const MAX_GENERATION: u32 = (1 << 30) - 1;
/// Volumes with less room than this may not take a new claim.
const FULL_BELOW_BYTES: u64 = 64 << 10;

/// Who wants the lease, and how badly.
#[derive(Clone, Debug, Default)]
pub struct Claimant {
    /// No two processes have the same.
    pub holder: [u8; 16],
    /// How the ids of its own earlier runs start. Their lease is taken without waiting for its end.
    pub predecessors: Vec<Vec<u8>>,
    /// For whoever is refused: a host and a path, say.
    pub description: String,
    /// Take the lease even from a holder whose term still runs.
    pub take_over: bool,
    /// Take the lease with the N - M volumes that can be read from, even if those are no majority.
    pub degraded: bool,
    /// The generation is at least this.
    pub floor: u32,
}

impl Claimant {
    fn succeeds(&self, claim: &Claim) -> bool {
        claim.holder == self.holder || self.predecessors.iter().any(|start| claim.holder.starts_with(start))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
enum Phase {
    Claimed,
    Held,
    Released,
}

#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Claim {
    generation: u32,
    holder: [u8; 16],
    /// Grows with each rewrite, and so picks the latest among the volumes' copies.
    serial: u64,
    phase: Phase,
    /// Milliseconds since 1970.
    expires: u64,
    description: String,
}

impl Record for Claim {
    const MAGIC: &[u8; 8] = b"mendfsLS";
    const SLOT_BYTES: usize = 256;
}

impl Claim {
    fn name(&self) -> String {
        format!("{PREFIX}{:08x}-{:032x}", self.generation, u128::from_be_bytes(self.holder))
    }

    /// What a name alone tells: enough to fence, if the record is rotten.
    fn from_name(name: &str) -> Option<Self> {
        let (generation, holder) = name.strip_prefix(PREFIX)?.split_once('-')?;
        let claim = Self {
            generation: u32::from_str_radix(generation, 16).ok()?,
            holder: u128::from_str_radix(holder, 16).ok()?.to_be_bytes(),
            serial: 0,
            phase: Phase::Claimed,
            expires: 0,
            description: "another writer".to_owned(),
        };
        (claim.name() == name).then_some(claim)
    }

    fn is_won(&self) -> bool {
        self.phase != Phase::Claimed
    }

    fn rank(&self) -> (u32, bool, u64) {
        (self.generation, self.is_won(), self.serial)
    }

    fn deposes(&self, mine: &Self) -> bool {
        self.holder != mine.holder && (self.generation, self.is_won()) >= (mine.generation, true)
    }

    fn who(&self) -> String {
        self.description.replace(char::is_control, "?")
    }
}

#[derive(Default)]
pub(super) enum Tenure {
    #[default]
    None,
    Held(Claim),
    /// The lease was taken over, by the writer that this describes.
    Lost(String),
}

/// The part that our own claim has in a look at the others.
#[derive(Clone, Copy)]
enum Own<'a> {
    None,
    /// It is on the volumes already, and is only left out of the answer.
    Standing(&'a Claim),
    /// It is written to each volume before that is read.
    Written(&'a Claim),
}

/// The claims on one volume, but for the one named `own`.
fn read_claims(member: &OnlineMember, own: Option<&str>) -> Result<Vec<Claim>, VolumeError> {
    let objects = member.volume.list(PREFIX)?;
    let listed: Vec<Claim> = (objects.iter().rev())
        .filter(|object| Some(object.name.as_str()) != own)
        .filter_map(|object| Claim::from_name(&object.name))
        .take(MAX_CLAIMS)
        .collect();
    let read = |listed: Claim| -> Result<Claim, VolumeError> {
        let file = member.read(&listed.name(), 0, FILE_BYTES)?.unwrap_or_default();
        let is_sound = |claim: &Claim| {
            claim.name() == listed.name() && claim.description.len() <= MAX_DESCRIPTION_BYTES && claim.serial < 1 << 62
        };
        Ok(Claim::from_file(&file).and_then(Result::ok).filter(is_sound).unwrap_or(listed))
    };
    let claims = listed.into_iter().map(read).collect::<Result<_, _>>()?;
    // Our claim was written only where the label was, so a bucket that lists it has been neither emptied nor swapped.
    let is_same_bucket = member.address.is_bucket() && objects.iter().any(|object| Some(object.name.as_str()) == own);
    if is_same_bucket { Ok(claims) } else { member.confirmed().map(|_| claims) }
}

/// Of two copies of one volume, the one that a writer has used later has the greater. A claim is not
/// rewritten for each file, so the newest file decides between equal claims.
pub fn last_use(volume: Connected, label: Label) -> Result<impl Ord, VolumeError> {
    let newest = volume.1.list("")?.iter().filter_map(|object| Some(Version::parse(&object.name)?.1.stamp)).max();
    let claims = read_claims(&OnlineMember { inner: Member::new(volume, Some(label)), label }, None)?;
    Ok((highest(&claims).map(Claim::rank), newest))
}

fn highest(claims: &[Claim]) -> Option<&Claim> {
    claims.iter().max_by_key(|claim| claim.rank())
}

impl Stripe {
    /// Takes the lease, and returns its generation: the same as before if this holder had it last,
    /// and else higher than any before. List the stripe only afterwards.
    pub fn acquire(&self, claimant: &Claimant) -> Result<u32, VolumeError> {
        let tenure = &mut *self.tenure.lock();
        let mut need = self.layout().needed();
        if !claimant.degraded {
            need = need.max(self.layout().volumes / 2 + 1);
        }
        let explain = |error: VolumeError| match error {
            VolumeError::TooFew { need, of, gone } if need > self.layout().needed() => {
                VolumeError::NoMajority { need, of, gone }
            }
            other => other,
        };
        let before = self.exchange(Own::None, need).map_err(explain)?;
        let last = highest(&before);
        self.refuse_if_live(last, claimant)?;
        if !claimant.degraded && last.is_some_and(|last| !claimant.succeeds(last) && last.phase == Phase::Held) {
            // The last holder may still be writing with any N - M volumes. A claim on M + 1 is on one of those.
            need = need.max(self.layout().tolerate + 1);
        }
        // Full volumes must still be opened to be emptied, so there a predecessor's claim is carried on.
        let is_full = || self.space().is_some_and(|space| space.free < FULL_BELOW_BYTES);
        let carried_on = last.filter(|last| claimant.succeeds(last) && last.is_won() && is_full());
        let description = &claimant.description;
        let mut mine = Claim {
            generation: last.map_or(0, |last| last.generation),
            holder: carried_on.map_or(claimant.holder, |last| last.holder),
            serial: last.map_or(0, |last| last.serial),
            phase: Phase::Claimed,
            expires: 0,
            description: description[..description.floor_char_boundary(MAX_DESCRIPTION_BYTES)].to_owned(),
        };
        let is_contested = before.iter().any(|other| other.deposes(&mine));
        if is_contested
            || mine.generation < claimant.floor
            || !last.is_some_and(|last| last.holder == mine.holder && last.is_won())
        {
            mine.generation = mine.generation.saturating_add(1).max(claimant.floor);
            if mine.generation > MAX_GENERATION {
                return Err(VolumeError::NoGenerationLeft);
            }
            self.extend(&mut mine, Phase::Claimed);
            if let Err(error) = self.contend(&mine, claimant, need) {
                self.discard(BTreeSet::from([mine.name()]));
                return Err(explain(error));
            }
        }
        self.extend(&mut mine, Phase::Held);
        let others = self.exchange(Own::Written(&mine), need).map_err(explain)?;
        if let Some(rival) = others.iter().find(|other| other.deposes(&mine)) {
            return Err(self.held_by(rival));
        }
        self.discard_below(&mine, &others);
        self.current.lock().clear();
        let generation = mine.generation;
        debug_assert!(
            generation >= claimant.floor && before.iter().all(|claim| claim.generation <= generation),
            "the generation went back"
        );
        *tenure = Tenure::Held(mine);
        Ok(generation)
    }

    /// Under which id the lease is held here. On full volumes it may be a predecessor's.
    pub fn holder(&self) -> Option<[u8; 16]> {
        match &*self.tenure.lock() {
            Tenure::Held(claim) => Some(claim.holder),
            Tenure::None | Tenure::Lost(_) => None,
        }
    }

    /// Checks that the lease is still ours, and extends it once a quarter of its term has gone.
    /// Whoever takes the lease later will find every put that ended before this was called. After
    /// [`VolumeError::LeaseLost`] the stripe refuses to write.
    pub fn renew(&self) -> Result<(), VolumeError> {
        self.refresh_claim(&mut self.tenure.lock(), Phase::Held)
    }

    /// Whether even a holder with nothing to write must renew now, as no more than half of the term is left.
    pub fn is_renewal_due(&self) -> bool {
        match &*self.tenure.lock() {
            Tenure::Held(mine) => self.time_left(mine) <= self.members.timing.lease_term / 2,
            Tenure::None | Tenure::Lost(_) => true,
        }
    }

    /// Lets the next writer in at once. It fails as [`Stripe::renew`] does.
    pub fn release(&self) -> Result<(), VolumeError> {
        let tenure = &mut *self.tenure.lock();
        let released = self.refresh_claim(tenure, Phase::Released);
        if let Tenure::Held(_) = tenure {
            *tenure = Tenure::None;
        }
        released
    }

    /// Ends whatever lease there is, and leaves it free.
    pub fn end_lease(&self, claimant: &Claimant) -> Result<(), VolumeError> {
        self.acquire(&Claimant { take_over: true, ..claimant.clone() })?;
        self.release()
    }

    pub(super) fn refuse_if_deposed(&self) -> Result<(), VolumeError> {
        match &*self.tenure.lock() {
            Tenure::Lost(taker) => Err(VolumeError::LeaseLost(taker.clone())),
            Tenure::None | Tenure::Held(_) => Ok(()),
        }
    }

    /// Gives a volume the highest claim, and lets it `join` before that changes.
    pub(super) fn with_lease_copied_to(
        &self,
        target: &OnlineMember,
        join: impl FnOnce() -> Result<(), VolumeError>,
    ) -> Result<(), VolumeError> {
        let _still = self.tenure.lock();
        let mut claims = self.exchange(Own::None, self.layout().needed())?;
        claims.extend(read_claims(target, None)?);
        if let Some(claim) = highest(&claims) {
            target.confirmed()?.put(&claim.name(), &claim.to_file())?;
        }
        join()
    }

    fn refresh_claim(&self, tenure: &mut Tenure, phase: Phase) -> Result<(), VolumeError> {
        let mut mine = match tenure {
            Tenure::Held(mine) => mine.clone(),
            Tenure::Lost(taker) => return Err(VolumeError::LeaseLost(taker.clone())),
            Tenure::None => return Err(VolumeError::NoLease),
        };
        let is_due = phase != Phase::Held || self.time_left(&mine) <= self.members.timing.lease_term * 3 / 4;
        if is_due {
            self.extend(&mut mine, phase);
        }
        let own = if is_due { Own::Written(&mine) } else { Own::Standing(&mine) };
        let others = self.exchange(own, self.layout().needed())?;
        if let Some(taker) = highest(&others).filter(|other| other.deposes(&mine)) {
            *tenure = Tenure::Lost(taker.who());
            return Err(VolumeError::LeaseLost(taker.who()));
        }
        if is_due {
            // A volume that was away when the lease was taken still has the claims of earlier runs.
            self.discard_below(&mine, &others);
        }
        *tenure = Tenure::Held(mine);
        Ok(())
    }

    /// Stakes a claim to a new generation, and fails if anyone else has one.
    fn contend(&self, mine: &Claim, claimant: &Claimant, need: usize) -> Result<(), VolumeError> {
        let others = self.exchange(Own::Written(mine), need)?;
        match highest(&others) {
            Some(rival) if rival.generation >= mine.generation => Err(self.held_by(rival)),
            last => self.refuse_if_live(last, claimant),
        }
    }

    /// The other claims on at least `need` volumes.
    fn exchange(&self, own: Own<'_>, need: usize) -> Result<Vec<Claim>, VolumeError> {
        let (mine, file) = match own {
            Own::None => (None, None),
            Own::Standing(mine) => (Some(mine), None),
            Own::Written(mine) => (Some(mine), Some(mine.to_file())),
        };
        let name = mine.map(Claim::name);
        let is_won = mine.is_some_and(Claim::is_won);
        let now = self.now();
        let answers = self.members.quorum(need, 0, move |member| {
            if let (Some(name), Some(file)) = (&name, &file) {
                match member.confirmed_at(now)?.put(name, file) {
                    // A full volume is no reason to give up a lease: the earlier record still fences, and only its
                    // holder can free the space.
                    Err(error) if error.is_full() && is_won => {}
                    other => other?,
                }
            }
            read_claims(member, name.as_deref())
        })?;
        Ok(answers.into_iter().flat_map(|(_, claims)| claims).collect())
    }

    fn discard_below(&self, mine: &Claim, others: &[Claim]) {
        self.discard(others.iter().filter(|other| other.generation < mine.generation).map(Claim::name).collect());
    }

    fn discard(&self, names: BTreeSet<String>) {
        if !names.is_empty() {
            self.remove(&self.members.online(0), names.into_iter().collect());
        }
    }

    fn extend(&self, claim: &mut Claim, phase: Phase) {
        claim.phase = phase;
        claim.serial += 1;
        claim.expires = (self.now() + self.members.timing.lease_term).as_millis() as u64;
    }

    fn time_left(&self, claim: &Claim) -> Duration {
        Duration::from_millis(claim.expires).saturating_sub(self.now())
    }

    fn refuse_if_live(&self, last: Option<&Claim>, claimant: &Claimant) -> Result<(), VolumeError> {
        let bars = |last: &&Claim| {
            !claimant.succeeds(last) && last.phase != Phase::Released && !self.time_left(last).is_zero()
        };
        last.filter(bars).filter(|_| !claimant.take_over).map_or(Ok(()), |last| Err(self.held_by(last)))
    }

    fn held_by(&self, claim: &Claim) -> VolumeError {
        VolumeError::LeaseHeld { holder: claim.who(), seconds: self.time_left(claim).as_secs() }
    }
}
