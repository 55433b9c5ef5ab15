//! Every file of a store, in its folder and on its volumes, as an operator can copy and move them.

use std::collections::BTreeMap;

use super::trial::Trial;

/// The number of a volume, or `None` for the store's folder, and a name there.
pub type Path = (Option<usize>, String);

pub type Files = BTreeMap<Path, Vec<u8>>;

impl Trial {
    pub(super) fn copy_files(&self) -> Files {
        let mut files = Files::from_iter(self.disk.contents().into_iter().map(|(name, bytes)| ((None, name), bytes)));
        for (number, (_, fake)) in self.volumes.iter().flat_map(|volumes| &volumes.fakes).enumerate() {
            fake.with_objects(|all| {
                files.extend(all.iter().map(|(name, bytes)| ((Some(number), name.clone()), bytes.clone())))
            });
        }
        files
    }

    /// Writes a file, or with no bytes deletes it.
    pub(super) fn set_file(&self, (volume, name): &Path, bytes: Option<&Vec<u8>>) {
        match (volume.zip(self.volumes.as_ref()), bytes) {
            (None, Some(bytes)) => self.disk.plant(name, bytes),
            (None, None) => self.disk.lose(name),
            (Some((number, volumes)), _) => drop(volumes.fakes[number].1.with_objects(|all| match bytes {
                Some(bytes) => all.insert(name.clone(), bytes.clone()),
                None => all.remove(name),
            })),
        }
    }

    /// Makes the files that `is_part` names those of `copy`, and returns the ones that were there.
    pub(super) fn swap_in(&self, copy: &Files, is_part: impl Fn(&Path) -> bool) -> Files {
        let mut taken = self.copy_files();
        taken.retain(|path, _| is_part(path));
        for path in taken.keys().chain(copy.keys().filter(|path| is_part(path))) {
            self.set_file(path, copy.get(path));
        }
        taken
    }

    /// Puts back each file that was taken, unless the store has since made its own of that name.
    pub(super) fn put_back(&self, taken: &Files, stand_ins: &Files) {
        let now = self.copy_files();
        for (path, bytes) in taken {
            // Old parity may have restored the start of a pack.
            let is_start = |there: &Vec<u8>| path.1.ends_with(".pack") && bytes.starts_with(there);
            if now.get(path).is_none_or(|there| Some(there) == stand_ins.get(path) || is_start(there)) {
                self.set_file(path, Some(bytes));
            }
        }
    }
}
