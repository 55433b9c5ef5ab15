//! Keeps a pack store's files from being deleted while they are copied.

use super::PackStore;

#[derive(Default)]
pub(super) struct Pins {
    count: usize,
    /// To be removed when the last pin goes.
    deferred: Vec<String>,
}

pub struct Pin<'a>(&'a PackStore);

impl Pins {
    /// Takes a removal over if there is a pin.
    pub(super) fn defer(&mut self, name: &str) -> bool {
        self.deferred.extend((self.count > 0).then(|| name.to_owned()));
        self.count > 0
    }
}

impl PackStore {
    pub fn pin(&self) -> Pin<'_> {
        self.pins.lock().count += 1;
        Pin(self)
    }

    pub fn pin_count(&self) -> usize {
        self.pins.lock().count
    }
}

impl Drop for Pin<'_> {
    fn drop(&mut self) {
        let mut pins = self.0.pins.lock();
        pins.count -= 1;
        let deferred = std::mem::take(&mut pins.deferred);
        drop(pins);
        for name in deferred {
            if let Err(error) = self.0.remove(&name) {
                log::warn!("{error}");
            }
        }
    }
}
