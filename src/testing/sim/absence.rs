//! Episodes in which part of a store is not there for a while: away, unreadable, or an older copy.

use super::site::{Files, Path};
use super::trial::Trial;
use crate::meta::INDEX_FILE;
use crate::upkeep;
use crate::volume::local::PAGE_BYTES;

const NOTES: &str = "packs/.last-";

fn is_index((volume, name): &Path) -> bool {
    volume.is_none() && name.starts_with(INDEX_FILE)
}

fn is_in(folder: &str, (_, name): &Path) -> bool {
    name.starts_with(folder)
}

/// The name without its ending, which a file shares with its parity and its fragments.
fn stem((_, name): &Path) -> &str {
    name.split('.').next().unwrap_or(name)
}

impl Trial {
    /// Closes the store, crashes it, or leaves it open. Returns whether the index has all of the journal.
    fn interrupt(&mut self) -> bool {
        let how = self.rng.below(6);
        match how {
            0 | 1 => self.save("commit", |store| store.fs.commit()),
            2 | 3 => self.save("sync", upkeep::sync),
            _ => self.close(),
        };
        if how == 0 || how == 2 {
            self.crash();
            self.forget_nameless();
        }
        how >= 2
    }

    pub(super) fn files_go_away(&mut self) -> &'static str {
        if self.store.is_some() && self.rng.one_in(3) {
            self.write_versions();
        }
        // After a crash the journal's end has no spare, and a store opens without any one file.
        let may_take_journal = self.interrupt() || self.store.is_some();
        self.is_disturbed = true;
        let mut files = self.copy_files();
        // Without the lease's files a writer has to wait for its term to end.
        let is_lease = |path: &Path| is_in("lease/", path) || is_in("last-runs", path);
        files.retain(|path, _| !is_lease(path) && (may_take_journal || !is_in("journal/", path)));
        let mut paths = Vec::from_iter(files.keys().cloned());
        let mut taken = Files::new();
        let mut struck = Vec::new();
        // Packs count twice, as most of a real store is packs.
        paths.extend(paths.clone().into_iter().filter(|path| is_in("packs/0", path)));
        for _ in 0..1 + self.rng.below(3) {
            let Some(chosen) = self.pick(&paths) else { break };
            let how = self.rng.below(4);
            self.tell(format!("{chosen:?} goes away, in way {how}"));
            struck.push(chosen.clone());
            match (how, chosen.0, &self.volumes) {
                (0, Some(number), Some(volumes)) => volumes.fakes[number].1.set_away(true),
                (0, None, _) if !taken.contains_key(&chosen) => {
                    let pages = files[&chosen].len().div_ceil(PAGE_BYTES);
                    (self.rng.below(pages)..pages).for_each(|page| self.disk.make_unreadable(&chosen.1, page));
                }
                (1, ..) => taken.extend(self.swap_in(&Files::new(), |path| *path == chosen)),
                _ => taken.extend(self.swap_in(&Files::new(), |path| stem(path) == stem(&chosen))),
            }
        }
        if self.store.is_none() && self.rng.one_in(2) {
            self.tell("the index is lost for good".to_owned());
            self.swap_in(&Files::new(), is_index);
            taken.retain(|path, _| !is_index(path));
            struck.push((None, INDEX_FILE.to_owned()));
        }
        // Without the journal's end, the index and the notes, nothing tells that the store was ever further on.
        if ["journal/", INDEX_FILE, NOTES].iter().all(|part| struck.iter().any(|path| is_in(part, path))) {
            self.tell("the notes are back".to_owned());
            self.put_back(&Files::from_iter(taken.extract_if(.., |path, _| is_in(NOTES, path))), &Files::new());
            self.disk.make_readable();
        }
        let was_opened = self.try_open();
        if self.rng.one_in(2) {
            self.work(16);
        }
        self.look_after();
        if self.store.is_some() && self.rng.one_in(2) {
            self.close();
        }
        // The index files are not put back: the store may have made a new index, and the old log does not fit that.
        taken.retain(|path, _| !is_index(path));
        self.put_back(&taken, &Files::new());
        self.disk.make_readable();
        self.volumes.iter().flat_map(|volumes| &volumes.fakes).for_each(|(_, fake)| fake.set_away(false));
        // The daemon may get to what has come back before a scrub does.
        if self.rng.one_in(2) && self.store.is_some() {
            self.look_after();
        }
        if was_opened { "files were away" } else { "files were away, and the store was refused" }
    }

    pub(super) fn older_copy(&mut self) -> &'static str {
        if self.rng.one_in(2) {
            self.save("sync", upkeep::sync)
        } else {
            self.close()
        };
        let backup = self.copy_files();
        let old_model = self.model.clone();
        self.try_open();
        self.work(30);
        self.reclaim();
        let stays_open = self.rng.one_in(4);
        if stays_open {
            self.save("sync", upkeep::sync)
        } else {
            self.close()
        };
        self.is_disturbed = true;

        let one = self.pick(&Vec::from_iter(backup.keys().cloned())).unwrap_or_default();
        let has_volumes = self.volumes.is_some();
        // One file may be all that an open store loses: the rest of a restore would end it.
        let part = if stays_open { 0 } else { self.rng.below(7) };
        let is_part = |path: &Path| match (part, has_volumes) {
            (0, _) => stem(path) == stem(&one) && (path.0.is_none() || path.0 == one.0),
            (1, _) => is_index(path),
            (2, _) => is_in("packs/", path),
            (3, _) => is_in("journal/", path),
            (4, false) => is_in("journal/", path) || is_index(path),
            (5, false) => is_in("journal/", path) || is_in("packs/", path),
            (_, false) => !is_in("packs/", path),
            (4, true) => path.0 == Some(0) || is_in("heads/", path),
            (5, true) => path.0.is_some(),
            (_, true) => path.0.is_none(),
        };
        self.tell(format!("part {part} comes from a backup, with {one:?}"));
        let taken = self.swap_in(&backup, is_part);
        let was_opened = self.try_open();
        self.look_after();
        if self.store.is_some() && !stays_open {
            self.close();
        }
        if has_volumes && part == 5 && !was_opened {
            let all = self.volumes.iter().flat_map(|volumes| volumes.scheme.volumes.clone()).collect::<Vec<_>>();
            let seen = self.read_attached(&all);
            self.recognise_among(&[old_model], &seen);
        }
        if was_opened {
            self.put_back(&Files::from_iter(taken.into_iter().filter(|(path, _)| !is_index(path))), &backup);
        } else {
            self.swap_in(&taken, is_part);
        }
        if was_opened { "an older copy was put back" } else { "an older copy was put back, and the store was refused" }
    }
}
