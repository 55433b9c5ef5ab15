//! Volumes in memory that are wired to a simulated disk: its crash ends their calls too, and its
//! saboteur fails them.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use super::disk::{Call, SimDisk};
use crate::codes::erasure::Code;
use crate::testing::seeded::Rng;
use crate::volume::fake::FakeVolume;
use crate::volume::stripe::Timing;
use crate::volume::{Address, Connector, Object, Scheme, Volume, VolumeError};

#[derive(Clone)]
pub struct Volumes {
    pub(super) fakes: Vec<(Address, Arc<FakeVolume>)>,
    pub scheme: Scheme,
    /// The seconds by which the clock of every machine is wrong.
    pub(super) clock_error: Arc<AtomicI64>,
}

impl Volumes {
    pub fn choose(rng: &mut Rng) -> Self {
        let (count, tolerate) = [(1, 0), (2, 1), (3, 1), (3, 1), (6, 2)][rng.below(5)];
        let code = if count == 6 && rng.one_in(2) { Code::Lec } else { Code::Rs };
        Self::new(count, tolerate, code)
    }

    pub fn new(count: u64, tolerate: usize, code: Code) -> Self {
        let fake = |number: u64| (Address::Folder(format!("/fakes/{number}").into()), FakeVolume::new(number));
        let fakes: Vec<(Address, Arc<FakeVolume>)> = (0..count).map(fake).collect();
        let volumes: Vec<Address> = fakes.iter().map(|(address, _)| address.clone()).collect();
        Self {
            fakes,
            scheme: Scheme { volumes, tolerate: Some(tolerate), code: Some(code) },
            clock_error: Arc::default(),
        }
    }

    /// One volume, which passes for a bucket.
    #[cfg(test)]
    pub fn bucket() -> Self {
        let address = Address::S3 { bucket: "fake".to_owned(), prefix: String::new() };
        let scheme = Scheme { volumes: vec![address.clone()], tolerate: Some(0), code: Some(Code::Rs) };
        Self { fakes: vec![(address, FakeVolume::new(0))], scheme, clock_error: Arc::default() }
    }

    /// The way to these volumes from the machine that has this disk.
    pub fn connector_from(&self, disk: &SimDisk) -> Connector {
        let disk = disk.clone();
        self.connector(move |fake| Arc::new(Wired { disk: disk.clone(), fake }))
    }

    /// A way to them that passes no disk, so that a call which hangs holds up nothing else.
    #[cfg(test)]
    pub fn unwired(&self) -> Connector {
        self.connector(|fake| fake)
    }

    fn connector(&self, wire: impl Fn(Arc<FakeVolume>) -> Arc<dyn Volume> + Send + Sync + 'static) -> Connector {
        let fakes = self.fakes.clone();
        let connect = move |wanted: &Address| -> Arc<dyn Volume> {
            let (_, fake) = fakes.iter().find(|(address, _)| address == wanted).expect("one of the fakes");
            wire(Arc::clone(fake))
        };
        let error = Arc::clone(&self.clock_error);
        let usual = Timing::default();
        let clock = move || {
            Duration::from_secs_f64(((usual.clock)().as_secs_f64() + error.load(Ordering::Relaxed) as f64).max(0.0))
        };
        // A busy machine must not make a volume look slow.
        let timing = Timing { clock: Arc::new(clock), patience: Duration::from_secs(600), ..Timing::default() };
        Connector { substitute: Some(Arc::new(connect)), timing, ..Connector::default() }
    }
}

struct Wired {
    disk: SimDisk,
    fake: Arc<FakeVolume>,
}

impl Wired {
    fn call<T>(&self, call: Call, name: &str, work: impl FnOnce() -> Result<T, VolumeError>) -> Result<T, VolumeError> {
        self.disk.pass(call, name, work).map_err(|cause| VolumeError::Unreachable {
            volume: "the fake volume".to_owned(),
            reason: cause.to_string(),
        })?
    }
}

impl Volume for Wired {
    fn put(&self, name: &str, bytes: &[u8]) -> Result<(), VolumeError> {
        self.call(Call::Write, name, || self.fake.put(name, bytes))
    }

    fn read_at(&self, name: &str, offset: u64, len: usize) -> Result<Vec<u8>, VolumeError> {
        self.call(Call::Look, name, || self.fake.read_at(name, offset, len))
    }

    fn list(&self, prefix: &str) -> Result<Vec<Object>, VolumeError> {
        self.call(Call::Look, prefix, || self.fake.list(prefix))
    }

    fn delete(&self, name: &str) -> Result<(), VolumeError> {
        self.call(Call::Name, name, || self.fake.delete(name))
    }
}
