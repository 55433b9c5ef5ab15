//! A rig of fakes under a clock that moves only when told to.

mod files;
mod lease;
mod volumes;

use std::ops::ControlFlow;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::*;
use crate::codes::erasure::Code;
use crate::testing::seeded::Rng;
use crate::volume::Volume;
use crate::volume::fake::{Crash, FakeVolume, Faults};

const STORE: [u8; 16] = [7; 16];
const MIB: usize = 1 << 20;

struct Rig {
    fakes: Vec<Arc<FakeVolume>>,
    seconds: Arc<AtomicU64>,
}

fn address(number: usize) -> Address {
    Address::Folder(format!("/fakes/{number}").into())
}

fn place(number: usize, fake: &Arc<FakeVolume>) -> Connected {
    (address(number), Arc::clone(fake) as Arc<dyn Volume>)
}

fn noise(len: usize) -> Vec<u8> {
    Rng::new(len as u64).bytes(len)
}

fn exact(stripe: &Stripe, name: &str) -> Vec<u8> {
    let fetched = stripe.get(name).unwrap();
    assert_eq!(fetched.doubtful, []);
    fetched.bytes
}

fn states(stripe: &Stripe) -> Vec<State> {
    stripe.status().iter().map(|status| status.state).collect()
}

fn presences(stripe: &Stripe) -> Vec<Presence> {
    stripe.list("").unwrap().iter().map(|entry| entry.presence).collect()
}

fn go_on(_: Progress) -> ControlFlow<()> {
    ControlFlow::Continue(())
}

impl Rig {
    fn new(volumes: usize, tolerate: usize, code: Code) -> (Self, Stripe) {
        let rig = Self { fakes: (0..volumes as u64).map(FakeVolume::new).collect(), seconds: Arc::new(1000.into()) };
        let (stripe, _) = Stripe::create(rig.connected(), STORE, tolerate, code, rig.timing()).unwrap();
        (rig, stripe)
    }

    fn connected(&self) -> Vec<Connected> {
        self.fakes.iter().enumerate().map(|(number, fake)| place(number, fake)).collect()
    }

    fn timing(&self) -> Timing {
        let seconds = Arc::clone(&self.seconds);
        let clock = Arc::new(move || Duration::from_secs(seconds.load(Ordering::SeqCst)));
        Timing { clock, patience: Duration::from_secs(600), ..Timing::default() }
    }

    fn open(&self) -> Stripe {
        Stripe::open(self.connected(), Some(STORE), self.timing()).unwrap()
    }

    fn wait(&self, seconds: u64) {
        self.seconds.fetch_add(seconds, Ordering::SeqCst);
    }

    /// These fakes are away, and all others are well.
    fn away(&self, numbers: &[usize]) {
        self.fakes.iter().enumerate().for_each(|(number, fake)| fake.set_away(numbers.contains(&number)));
    }

    fn crash_after(&self, calls: usize) {
        let faults = Faults { crash: Some(Crash::after(calls)), ..Faults::default() };
        self.fakes.iter().for_each(|fake| fake.set_faults(faults.clone()));
    }

    fn objects(&self, prefix: &str) -> usize {
        self.fakes.iter().map(|fake| fake.list(prefix).unwrap().len()).sum()
    }

    fn edit(&self, number: usize, prefix: &str, edit: impl Fn(&mut Vec<u8>)) {
        let edited = self.fakes[number].with_objects(|objects| {
            objects.iter_mut().filter(|(name, _)| name.starts_with(prefix)).map(|(_, bytes)| edit(bytes)).count()
        });
        assert!(edited > 0);
    }
}
