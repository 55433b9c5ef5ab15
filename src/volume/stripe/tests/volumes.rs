//! Making and opening stripes, losing volumes, and replacing them.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::record::Record;
use super::*;

fn folders(dir: &Path, names: &str) -> Vec<Connected> {
    let addresses = names.split(' ').map(|name| Address::Folder(dir.join(name)));
    addresses.map(|address| (address.clone(), address.connect())).collect()
}

fn create(volumes: Vec<Connected>, tolerate: usize) -> Result<(Stripe, Vec<Warning>), VolumeError> {
    Stripe::create(volumes, STORE, tolerate, Code::Rs, Timing::default())
}

fn refusal<T>(result: Result<T, VolumeError>) -> String {
    result.map(drop).unwrap_err().to_string()
}

fn du(path: &Path) -> u64 {
    let below = fs::read_dir(path).into_iter().flatten().map(|entry| du(&entry.unwrap().path()));
    fs::metadata(path).unwrap().blocks() * 512 + below.sum::<u64>()
}

#[test]
fn a_refused_creation_changes_nothing() {
    let dir = tempfile::tempdir().unwrap();
    fs::create_dir_all(dir.path().join("used")).unwrap();
    fs::write(dir.path().join("used/photo"), b"x").unwrap();
    std::os::unix::fs::symlink(".", dir.path().join("link")).unwrap();
    for (names, words) in [
        ("a used", "not empty"),
        ("a b a", "same volume"),
        ("a link/a", "same volume"),
        ("a a/b", "inside"),
        ("a no/b", "does not exist"),
        ("a used/photo", "Not a directory"),
        ("a", "--tolerate"),
    ] {
        assert!(refusal(create(folders(dir.path(), names), 1)).contains(words), "{names}");
    }
    let fake = FakeVolume::new(0);
    fake.set_faults(Faults { crash: Some(Crash::after(1)), ..Faults::default() });
    assert!(refusal(create([folders(dir.path(), "a"), vec![place(1, &fake)]].concat(), 1)).contains("crashed"));
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 2);
}

#[test]
fn creation_warns_of_a_shared_device_and_of_s3() {
    let dir = tempfile::tempdir().unwrap();
    let bucket: Connected = ("s3://bucket".parse().unwrap(), FakeVolume::new(0));
    let (stripe, warnings) = create([folders(dir.path(), "a b"), vec![bucket]].concat(), 1).unwrap();
    let all = stripe.addresses();
    assert_eq!(warnings, [Warning::SharedDevice(all[..2].to_vec()), Warning::Unencrypted(all[2].clone())]);
    assert_eq!(stripe.overhead(), 0.5);
}

#[test]
fn four_plus_two_takes_at_most_1_55_times_the_files_of_a_small_store() {
    let dir = tempfile::tempdir().unwrap();
    let (stripe, _) = create(folders(dir.path(), "a b c d e f"), 2).unwrap();
    let files = [
        ("packs/1.pack", 10_000_001),
        ("packs/1.biff", 500_001),
        ("journal/1.log", 1_400_001),
        ("journal/1.biff", 300_001),
        ("journal/2.log", 4096),
        ("journal/2.biff", 4096),
    ];
    files.iter().for_each(|&(name, len)| stripe.put(name, &noise(len)).unwrap());
    stripe.acquire(&lease::writer(1)).unwrap();
    let plain = files.iter().map(|&(_, len)| len as f64).sum::<f64>();
    assert!((1.5..=1.55).contains(&(du(dir.path()) as f64 / plain)), "{}", du(dir.path()) as f64 / plain);
}

#[test]
fn opening_refuses_strangers_doubles_and_unknown_formats() {
    let (rig, _) = Rig::new(3, 1, Code::Rs);
    let (mirror, _) = Rig::new(3, 1, Code::Rs);
    let open = |first: &Arc<FakeVolume>, store| {
        refusal(Stripe::open([&[place(9, first)], &rig.connected()[1..]].concat(), store, rig.timing()))
    };
    assert!(open(&mirror.fakes[0], None).starts_with("/fakes/9 belongs to another"));
    assert!(open(&rig.fakes[0], Some([8; 16])).contains("another store"));
    assert!(open(&rig.fakes[1], None).contains("same volume"));
    rig.fakes[0].put("label", &label::Label::seal(2, b"?")).unwrap();
    assert!(open(&rig.fakes[0], None).contains("format 2"));
    assert!(matches!(
        Stripe::open(vec![place(0, &FakeVolume::new(0))], None, rig.timing()),
        Err(VolumeError::NoStripe(_))
    ));
}

#[test]
fn either_label_is_enough_and_the_other_is_written_again() {
    for name in label::COPIES {
        let (rig, _) = Rig::new(1, 0, Code::Rs);
        rig.fakes[0].delete(name).unwrap();
        assert_eq!(rig.open().check_labels(true).repaired, [address(0)]);
        assert_eq!(rig.objects("label"), 2);
    }
}

#[test]
fn with_too_many_gone_the_error_names_them_and_their_return_is_noticed_at_once() {
    let (rig, stripe) = Rig::new(6, 2, Code::Rs);
    stripe.put("f", &noise(MIB)).unwrap();
    rig.away(&[0, 2, 5]);
    for error in [
        refusal(stripe.get("f")),
        refusal(stripe.put("f", b"x")),
        refusal(stripe.delete("f")),
        refusal(stripe.list("")),
        refusal(Stripe::open(rig.connected(), None, rig.timing())),
    ] {
        let named: Vec<_> = (0..6).filter(|number| error.contains(&format!("/fakes/{number}"))).collect();
        assert_eq!(named, [0, 2, 5], "{error}");
    }
    rig.away(&[]);
    assert!(exact(&stripe, "f") == noise(MIB));
}

#[test]
fn full_volumes_keep_their_writer_who_can_delete_from_them() {
    let (rig, stripe) = Rig::new(3, 1, Code::Rs);
    stripe.acquire(&lease::writer(1)).unwrap();
    stripe.put("f/old", b"x").unwrap();
    rig.fakes[1..].iter().for_each(|fake| fake.set_faults(Faults { full: true, ..Faults::default() }));
    assert!(refusal(stripe.put("f/new", b"x")).contains("no storage space"));
    assert_eq!(rig.objects("f/new"), 0);

    rig.wait(100);
    stripe.renew().unwrap();
    assert_eq!(rig.open().acquire(&lease::writer(1)).unwrap(), 1);
    stripe.delete("f/old").unwrap();
    assert_eq!(rig.objects("f/"), 0);
}

#[test]
fn an_empty_mount_point_is_missing_and_is_never_written_to() {
    let dir = tempfile::tempdir().unwrap();
    let (running, _) = create(folders(dir.path(), "a b c"), 1).unwrap();
    running.put("f", b"x").unwrap();
    fs::rename(dir.path().join("a"), dir.path().join("moved")).unwrap();
    fs::create_dir(dir.path().join("a")).unwrap();
    let opened = Stripe::open(folders(dir.path(), "a b c"), None, Timing::default()).unwrap();
    for stripe in [&running, &opened] {
        stripe.put("g", b"y").unwrap();
        stripe.acquire(&lease::writer(1)).unwrap();
        stripe.check("f", true).unwrap();
        stripe.check_labels(true);
        assert_eq!(states(stripe), [State::Missing, State::Online, State::Online]);
    }
    assert_eq!(fs::read_dir(dir.path().join("a")).unwrap().count(), 0);

    let moved = folders(dir.path(), "moved").remove(0);
    let replaced = opened.replace(&opened.addresses()[0], moved, &mut go_on).unwrap();
    assert_eq!((replaced.adopted, replaced.fragments_written), (true, 1));
    assert_eq!(states(&opened), [State::Online; 3]);
}

#[test]
fn a_volume_that_hangs_is_left_behind_skipped_and_taken_back_after_its_rest() {
    let (rig, stripe) = Rig::new(3, 1, Code::Rs);
    stripe.put("f", &noise(9000)).unwrap();
    let timing = Timing { patience: Duration::from_millis(500), ..rig.timing() };
    let stripe = Stripe::open(rig.connected(), None, timing).unwrap();
    stripe.list("").unwrap();
    rig.fakes[0].set_faults(Faults { stalled: true, ..Faults::default() });
    let calls = rig.fakes[0].counts().calls;
    for _ in 0..3 {
        assert_eq!(exact(&stripe, "f"), noise(9000));
        stripe.put("g", b"x").unwrap();
        rig.wait(1000);
    }
    assert_eq!(rig.fakes[0].counts().calls, calls + 1);
    assert_eq!(states(&stripe)[0], State::Away);

    rig.away(&[]);
    assert!((0..3000).any(|_| {
        std::thread::sleep(Duration::from_millis(10));
        stripe.read_at("f", 0, 1).is_ok() && states(&stripe)[0] == State::Online
    }));
}

#[test]
fn a_rebuild_that_was_stopped_counts_for_nothing_and_goes_on_where_it_was() {
    for code in [Code::Rs, Code::Lec] {
        let (mut rig, stripe) = Rig::new(3, 1, code);
        (1..=6).for_each(|len| stripe.put(&format!("f/{len}"), &noise(len * 1000)).unwrap());
        rig.fakes[1] = FakeVolume::new(9);
        let mut stop = |progress: Progress| match (progress.done, progress.total) {
            (6000, 21_000) => ControlFlow::Break(()),
            _ => ControlFlow::Continue(()),
        };
        let stopped = rig.open().replace(&address(1), place(1, &rig.fakes[1]), &mut stop);
        assert!(matches!(stopped, Err(VolumeError::Stopped)));

        let stripe = rig.open();
        assert_eq!(states(&stripe)[1], State::Rebuilding);
        stripe.delete("f/1").unwrap();
        let replaced = stripe.replace(&address(1), place(1, &rig.fakes[1]), &mut go_on).unwrap();
        assert_eq!((replaced.adopted, replaced.fragments_written), (false, 3));
        rig.away(&[0]);
        (2..=6).for_each(|len| assert_eq!(exact(&rig.open(), &format!("f/{len}")), noise(len * 1000)));
        assert_eq!(presences(&rig.open())[0], Presence::Deleted);
    }
}

#[test]
fn a_lone_volume_is_replaced_while_it_is_written_to_and_keeps_its_lease() {
    let (mut rig, stripe) = Rig::new(1, 0, Code::Rs);
    assert_eq!(stripe.acquire(&lease::writer(1)).unwrap(), 1);
    stripe.put("f/first", b"x").unwrap();
    let new = FakeVolume::new(9);
    std::thread::scope(|scope| {
        scope.spawn(|| (0..200).for_each(|len| stripe.put(&format!("f/{len}"), &noise(len)).unwrap()));
        stripe.replace(&address(0), place(9, &new), &mut go_on).unwrap();
    });
    assert_eq!(stripe.addresses(), [address(9)]);
    rig.fakes[0] = new;
    (0..200).for_each(|len| assert_eq!(exact(&rig.open(), &format!("f/{len}")), noise(len)));
    assert!(matches!(rig.open().acquire(&lease::writer(2)), Err(VolumeError::LeaseHeld { .. })));
}

#[test]
fn a_replacement_must_be_empty_or_the_same_volume() {
    let (rig, stripe) = Rig::new(3, 1, Code::Rs);
    let (other, _) = Rig::new(3, 1, Code::Rs);
    let used = FakeVolume::new(0);
    used.put("photo", b"x").unwrap();
    for (old, new, words) in [
        (0, place(9, &used), "not empty"),
        (0, place(9, &other.fakes[0]), "another store"),
        (0, place(9, &rig.fakes[1]), "not the one"),
        (0, place(1, &rig.fakes[1]), "same volume"),
        (8, place(9, &used), "not one of"),
    ] {
        assert!(refusal(stripe.replace(&address(old), new, &mut go_on)).contains(words), "{words}");
    }
    let short = Stripe::open(rig.connected()[..2].to_vec(), None, rig.timing()).unwrap();
    short.replace(&address(2), place(9, &FakeVolume::new(9)), &mut go_on).unwrap();
    assert_eq!(states(&short), [State::Online; 3]);
}

#[test]
#[ignore = "needs an S3 server: run under scripts/with-s3"]
fn folders_and_a_bucket_make_one_stripe() {
    let bucket = std::env::var("MENDFS_TEST_BUCKET").expect("run this under scripts/with-s3");
    assert!(std::env::var("AWS_ENDPOINT_URL").unwrap().starts_with("http://127.0.0.1:"));
    let s3: Address = format!("s3://{bucket}/{}/stripe", std::process::id()).parse().unwrap();
    let dir = tempfile::tempdir().unwrap();
    let volumes = [folders(dir.path(), "a b"), vec![(s3.clone(), s3.connect())]].concat();
    let (stripe, _) = create(volumes.clone(), 1).unwrap();
    stripe.acquire(&lease::writer(1)).unwrap();
    for (name, len) in [("packs/1", 9), ("packs/1", 3 * MIB), ("packs/2", 9)] {
        stripe.put(name, &noise(len)).unwrap();
    }
    stripe.delete("packs/2").unwrap();
    stripe.release().unwrap();
    assert_eq!(states(&stripe), [State::Online; 3]);

    let stripe = Stripe::open(volumes[1..].to_vec(), None, Timing::default()).unwrap();
    assert_eq!(stripe.acquire(&lease::writer(2)).unwrap(), 2);
    assert_eq!(presences(&stripe), [Presence::Whole]);
    assert!(exact(&stripe, "packs/1") == noise(3 * MIB));
}

#[test]
fn drafts_do_not_count_as_removed_while_a_volume_is_away() {
    let (rig, stripe) = Rig::new(3, 1, Code::Rs);
    rig.away(&[2]);
    assert!(stripe.remove_others_drafts("packs").unwrap_err().to_string().contains("/fakes/2"));
    rig.away(&[]);
    stripe.remove_others_drafts("packs").unwrap();
}
