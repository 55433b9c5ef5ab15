//! The shape of the source that `docs/architecture.md` describes.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use crate::rig::files_in;

/// From the bottom up. A module may import those of the rows before its own.
const LAYERS: &[&[&str]] = &[
    &["codes", "crypto", "reduce", "budget", "clock", "locks", "size"],
    &["volume"],
    &["error"],
    &["progress", "catalog"],
    &["pack"],
    &["meta"],
    &["chunks"],
    &["fs"],
    &["replication"],
    &["store"],
    &["upkeep"],
    &["daemon"],
    &["cli"],
    &["testing"],
];

type Module = Vec<String>;

/// The code of each module, without its comments and its tests.
fn sources() -> BTreeMap<Module, String> {
    fn visit(folder: &Path, parent: &[String], all: &mut BTreeMap<Module, String>) {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
            let module = [parent, &[name.clone()][..usize::from(name != "mod")]].concat();
            if ["tests", "main"].contains(&&*name) {
                continue;
            } else if path.is_dir() {
                visit(&path, &module, all);
            } else if path.extension().is_some_and(|suffix| suffix == "rs") {
                let text = fs::read_to_string(&path).unwrap();
                let lines = text.split("mod tests {").next().unwrap().lines();
                all.insert(module, Vec::from_iter(lines.filter(|line| !line.trim().starts_with("//"))).join("\n"));
            }
        }
    }
    let mut all = BTreeMap::new();
    visit(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &[], &mut all);
    all
}

/// The paths that a module's `use` statements name, from the crate's root.
fn imports(module: &Module, code: &str) -> Vec<Module> {
    let mut paths = Vec::new();
    for statement in code.split("use ").skip(1).filter_map(|rest| Some(rest.split_once(';')?.0)) {
        let mut prefixes = vec![String::new()];
        for piece in statement.split_inclusive(['{', '}', ',']) {
            let path = format!("{}{}", prefixes.last().unwrap(), piece.trim_end_matches(['{', '}', ',']).trim());
            if piece.ends_with('{') {
                prefixes.push(path);
                continue;
            }
            let mut absolute = module.clone();
            for name in path.split(" as ").next().unwrap().split("::") {
                match name {
                    "crate" => absolute.clear(),
                    "super" => drop(absolute.pop()),
                    "self" => {}
                    name => absolute.push(name.to_owned()),
                }
            }
            paths.extend((!path.ends_with("::")).then_some(absolute));
            if piece.ends_with('}') && prefixes.len() > 1 {
                prefixes.pop();
            }
        }
    }
    paths
}

/// The module that defines what a path names, behind any re-exports.
fn home_of(path: &[String], all: &BTreeMap<Module, Vec<Module>>) -> Option<Module> {
    let len = (1..=path.len()).rfind(|&len| all.contains_key(&path[..len]))?;
    let is_source = |other: &&Module| other.last() == path.get(len) && other.len() > len + 1;
    let source = all[&path[..len]].iter().find(is_source).and_then(|source| home_of(source, all));
    Some(source.unwrap_or_else(|| path[..len].to_vec()))
}

#[test]
fn imports_point_downward() {
    let layer = |name: &str| LAYERS.iter().position(|row| row.contains(&name)).expect(name);
    for (module, code) in sources() {
        for rest in code.split("crate::").skip(1) {
            let other = rest.split(|c: char| !c.is_alphanumeric()).next().unwrap();
            // The product is built without `testing`, so only code for tests can name that.
            assert!(
                other == module[0] || other == "testing" || layer(other) < layer(&module[0]),
                "{module:?} imports {other}"
            );
        }
    }
}

/// A file may add methods to a type of its folder's `mod.rs`, so imports from there do not count.
#[test]
fn no_files_import_each_other_in_a_circle() {
    let all = BTreeMap::from_iter(sources().iter().map(|(module, code)| (module.clone(), imports(module, code))));
    let mut needs = BTreeMap::from_iter(all.iter().map(|(module, paths)| {
        let homes = paths.iter().filter_map(|path| home_of(path, &all));
        (module, BTreeSet::from_iter(homes.filter(|home| !module.starts_with(home))))
    }));
    let path = |text: &str| Vec::from_iter(text.split("::").map(str::to_owned));
    assert!(needs[&path("fs::commit")].contains(&path("meta::commit")), "re-exports are not followed");
    // Peels off each file that imports none of the rest, or that none of them imports.
    while let Some(&end) = needs.keys().find(|&&module| {
        needs[module].iter().all(|home| !needs.contains_key(home))
            || needs.values().all(|homes| !homes.contains(module))
    }) {
        needs.remove(end);
    }
    assert!(needs.is_empty(), "{:?}", needs.keys());
}

#[test]
fn only_the_pack_store_and_replication_ask_whether_there_are_volumes() {
    let asks = |code: &String| code.contains(".remote()") || code.contains(".remote_for(");
    let askers = sources().into_iter().filter(|(_, code)| asks(code)).map(|(module, _)| module[0].clone());
    assert_eq!(Vec::from_iter(BTreeSet::from_iter(askers)), ["pack", "replication"]);
}

/// A file that no `mod` names is not compiled, and nothing else would tell that its tests do not run.
#[test]
fn every_file_is_a_module() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    for mut file in ["src", "tests/system"].into_iter().flat_map(|folder| files_in(root.join(folder))) {
        if file.ends_with("main.rs") || file.extension().is_none_or(|suffix| suffix != "rs") {
            continue;
        } else if file.ends_with("mod.rs") {
            file.pop();
        }
        let parent = ["mod.rs", "main.rs"].iter().find_map(|name| fs::read_to_string(file.with_file_name(name)).ok());
        let declaration = format!("mod {};", file.file_stem().unwrap().display());
        let declares = |line: &str| line.ends_with(&declaration) && !line.trim().starts_with("//");
        assert!(parent.is_some_and(|code| code.lines().any(declares)), "{file:?}");
    }
}
