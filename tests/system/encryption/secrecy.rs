//! No file of an encrypted store tells what it holds.
//!
//! `CORPUS=DIR` adds that folder to the files that each test stores.

use std::collections::HashMap;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use itertools::Itertools;

use super::keyed;
use crate::rig::{KIB, MIB, Rig, files_in, noise};

const PIECE: usize = 12;

/// Pieces of what must stay secret, each with its kind.
struct Markers(HashMap<[u8; PIECE], &'static str>);

impl Markers {
    /// Fills the folder `tree` with marked files.
    fn plant(rig: &Rig) -> Self {
        let tree = rig.dir.join("tree");
        fs::create_dir_all(tree.join("folder:MARK:name")).unwrap();
        for (at, len) in [40, 900, 3 * KIB, 4 * KIB, 200 * KIB, 3 * MIB].into_iter().enumerate() {
            fs::write(tree.join(format!("folder:MARK:name/file:MARK:name-{at}")), noise(at as u64, len)).unwrap();
        }
        rig.sh("cd tree; ln -s link:MARK:target link; setfattr -n user.MARK:key -v value:MARK:value folder* folder*/*
                if [ -v CORPUS ]; then cp -a $CORPUS/* .; fi");
        let named = [
            ("folder:MARK:name", "name"),
            ("link:MARK:target", "link"),
            ("user.MARK:key", "attribute"),
            ("value:MARK:value", "value"),
            ("snapshot-MARK-name", "snapshot"),
        ];
        let mut markers = Self(HashMap::new());
        named.into_iter().for_each(|(text, kind)| markers.add(text.as_bytes(), kind));
        for path in files_in(&tree).into_iter().filter(|path| !path.is_symlink()) {
            let bytes = fs::read(&path).unwrap();
            markers.add(path.file_name().unwrap().as_bytes(), "name");
            // A small file is one chunk.
            let hash = blake3::hash(&bytes);
            markers.add(hash.as_bytes(), "hash");
            markers.add(hash.to_hex().as_bytes(), "hash");
            bytes.chunks(64 * KIB).for_each(|part| markers.add(&part[part.len() / 2..], "contents"));
        }
        markers
    }

    /// Pieces with few different bytes are left out, as headers and padding would match them.
    fn add(&mut self, bytes: &[u8], kind: &'static str) {
        self.0.extend(bytes.first_chunk().filter(|piece| piece.iter().unique().count() > 8).map(|&it| (it, kind)));
    }

    /// The kinds of marker in the names and bytes of the rig's files, other than the originals and the mount.
    fn found(&self, rig: &Rig) -> Vec<(&'static str, String)> {
        let start =
            |piece: &[u8; PIECE]| usize::from(piece[0]) << 16 | usize::from(piece[1]) << 8 | usize::from(piece[2]);
        let mut may_start = vec![false; 1 << 24];
        self.0.keys().for_each(|piece| may_start[start(piece)] = true);
        let mut found = Vec::new();
        for top in fs::read_dir(&rig.dir).unwrap().map(|entry| entry.unwrap().path()) {
            let files = match top.file_name().unwrap().to_str().unwrap() {
                "tree" | "mnt" => Vec::new(),
                _ if top.is_dir() => files_in(&top),
                _ => vec![top],
            };
            for path in files {
                // The control socket has no bytes, and a daemon may delete a file meanwhile.
                let bytes = [path.as_os_str().as_bytes(), &fs::read(&path).unwrap_or_default()].concat();
                let pieces = bytes.array_windows().filter(|piece| may_start[start(piece)]);
                let kinds = pieces.filter_map(|piece| self.0.get(piece)).unique();
                found.extend(kinds.map(|&kind| (kind, path.display().to_string())));
            }
        }
        found
    }

    #[track_caller]
    fn assert_absent(&self, rig: &Rig) {
        assert_eq!(self.found(rig), []);
    }
}

fn copy_in(rig: &Rig) {
    rig.sh("cp -a tree mnt/; $MENDFS snapshot create mnt snapshot-MARK-name");
}

#[track_caller]
fn assert_identical(rig: &Rig) {
    rig.sh("for copy in mnt/tree mnt/.snapshots/snapshot-MARK-name/tree; do
                rsync -naHXci --delete tree/ $copy/ | diff /dev/null -
            done");
}

/// Stores the tree, and looks for its markers while the daemon runs, after it is killed, and after it has recovered.
/// `fetch` brings what is stored elsewhere into the rig's folder.
fn nothing_shows(mut rig: Rig, flags: &str, fetch: &str) {
    let markers = Markers::plant(&rig);
    let look = |rig: &Rig| {
        rig.sh(fetch);
        markers.assert_absent(rig);
    };
    fs::create_dir(rig.dir.join("temporary")).unwrap();
    rig.env.push(("TMPDIR", rig.dir.join("temporary").display().to_string()));
    // Compression would hide the markers from this test, and from nobody else.
    rig.init_encrypted(&Vec::from_iter("--compress none".split(' ').chain(flags.split_whitespace())));
    rig.mount(&[]);
    copy_in(&rig);
    rig.sh("cp -a tree/folder* mnt/unsaved");
    rig.signal("KILL");
    rig.wait_for_daemon();
    assert!(rig.store.join("index.db-wal").exists());
    look(&rig);

    rig.mount(&[]);
    assert_identical(&rig);
    rig.sh("$MENDFS reclaim mnt >/dev/null; $MENDFS mirror mnt --volume mirror");
    look(&rig);
    rig.unmount();
    rig.sh("rm store/index.db");
    rig.mount(&[]);
    assert_identical(&rig);
    rig.unmount();
    look(&rig);
}

#[test]
fn nothing_shows_in_a_store_on_one_disk() {
    nothing_shows(Rig::new(), "", "");
}

#[test]
fn nothing_shows_on_volumes() {
    nothing_shows(Rig::new(), "--volume v0 v1 v2", "");
}

#[test]
#[ignore = "needs an S3 server: scripts/with-s3"]
fn nothing_shows_in_a_bucket() {
    let rig = Rig::new();
    let fetch = r#"
        get() {
            curl -sSf --noproxy '*' --aws-sigv4 "aws:amz:$AWS_REGION:s3" -H 'x-amz-content-sha256: UNSIGNED-PAYLOAD' \
                -u "$AWS_ACCESS_KEY_ID:$AWS_SECRET_ACCESS_KEY" "$AWS_ENDPOINT_URL/$MENDFS_TEST_BUCKET$1" "${@:2}"
        }
        get "?list-type=2&prefix=${PWD##*/}" | grep -oP '(?<=<Key>)[^<]+' | while read -r key; do
            get "/${key//@/%40}" --create-dirs -o "bucket/$key" || echo "$key has gone meanwhile"
        done
        test -s bucket/*/label
        find bucket -name '*.slots@*' | grep ."#;
    let bucket = std::env::var("MENDFS_TEST_BUCKET").expect("run this test under scripts/with-s3");
    let flags = format!("--volume s3://{bucket}/{}", Path::new(rig.dir.file_name().unwrap()).display());
    nothing_shows(rig, &flags, fetch);
}

fn nothing_shows_after_converting(flags: &str, is_mounted: bool) {
    let mut rig = Rig::new();
    let markers = Markers::plant(&rig);
    keyed(&rig, format!("init store --compress none {flags}").trim()).exits(0);
    rig.mount(&[]);
    copy_in(&rig);
    rig.sh("$MENDFS mirror mnt --volume mirror; $MENDFS publish mnt --catalog catalog");
    rig.remount();
    let kinds = Vec::from_iter(markers.found(&rig).into_iter().map(|(kind, _)| kind).unique().sorted());
    assert_eq!(kinds, ["attribute", "contents", "hash", "link", "name", "snapshot", "value"]);
    if !is_mounted {
        rig.unmount();
    }

    rig.give_password();
    keyed(&rig, "encrypt store").exits(0).says("old plain blocks may remain").says("old mirrors").says("catalog");
    keyed(&rig, "mirror store --volume mirror").exits(0);
    markers.assert_absent(&rig);
    assert_eq!(keyed(&rig, "find file:MARK:name-0 --catalog catalog").stdout, "");
    if is_mounted {
        rig.signal("KILL");
        rig.wait_for_daemon();
    }
    rig.mount(&[]);
    assert_identical(&rig);
    keyed(&rig, "scrub mnt").exits(0);
    markers.assert_absent(&rig);
}

#[test]
fn nothing_shows_in_a_store_that_was_converted() {
    nothing_shows_after_converting("", false);
}

#[test]
fn nothing_shows_on_volumes_that_were_converted_while_mounted() {
    nothing_shows_after_converting("--volume v0 v1 v2", true);
}

#[test]
fn the_log_names_no_file_that_is_lost() {
    let mut rig = Rig::new();
    let markers = Markers::plant(&rig);
    rig.init_encrypted(&[]);
    rig.mount(&[]);
    copy_in(&rig);
    rig.unmount();
    rig.sh("rm store/packs/*");
    rig.mount(&[]);
    rig.run("diff", &["-r", "tree/folder:MARK:name", "mnt/tree/folder:MARK:name"]).exits(2);
    keyed(&rig, "scrub mnt").exits(4).says("file:MARK:name-5");
    rig.unmount();
    assert!(rig.log().contains(".pack"), "{}", rig.log());
    markers.assert_absent(&rig);
}

#[test]
fn a_catalog_takes_consent() {
    let rig = super::encrypted("");
    keyed(&rig, "publish store --catalog catalog").exits(1).says("--reveal-names");
    assert!(!rig.dir.join("catalog").exists());
    keyed(&rig, "publish store --catalog catalog --reveal-names").exits(0);
    keyed(&rig, "find file --catalog catalog").exits(0);
}
