//! One writer at a time.

use super::*;

pub(super) fn writer(number: u8) -> Claimant {
    Claimant { holder: [number; 16], description: format!("host{number}:/store"), ..Claimant::default() }
}

#[test]
fn a_generation_lasts_until_someone_else_has_had_the_lease() {
    let (rig, first) = Rig::new(3, 1, Code::Rs);
    assert_eq!(first.acquire(&writer(1)).unwrap(), 1);
    let after_a_crash = rig.open();
    assert_eq!(after_a_crash.acquire(&writer(1)).unwrap(), 1);
    after_a_crash.release().unwrap();
    assert!(matches!(after_a_crash.renew(), Err(VolumeError::NoLease)));
    for (number, generation) in [(1, 1), (2, 2), (2, 2), (1, 3)] {
        let stripe = rig.open();
        assert_eq!(stripe.acquire(&writer(number)).unwrap(), generation);
        stripe.release().unwrap();
    }
    assert_eq!(rig.objects("lease/"), 3);
}

#[test]
fn a_second_writer_is_refused_until_the_term_ends_and_then_the_first_is_fenced() {
    let (rig, first) = Rig::new(3, 1, Code::Rs);
    first.acquire(&writer(1)).unwrap();
    for _ in 0..3 {
        rig.wait(100);
        assert!(
            rig.open().acquire(&writer(2)).unwrap_err().to_string().contains("host1:/store; unmount there, wait 20 s")
        );
        first.renew().unwrap();
    }
    rig.wait(120);
    let second = rig.open();
    assert_eq!(second.acquire(&writer(2)).unwrap(), 2);
    for result in [first.renew(), first.put("f", b"x"), first.delete("f"), first.release()] {
        assert!(result.unwrap_err().to_string().starts_with("host2:/store has taken over"));
    }
    second.renew().unwrap();
}

#[test]
fn no_generation_is_given_out_whose_files_could_not_be_read() {
    let (rig, first) = Rig::new(1, 0, Code::Rs);
    let last = (1 << 30) - 1;
    assert_eq!(first.acquire(&Claimant { floor: last, ..writer(1) }).unwrap(), last);
    first.release().unwrap();
    assert!(matches!(rig.open().acquire(&writer(2)), Err(VolumeError::NoGenerationLeft)));
}

#[test]
fn ending_a_lease_frees_it_at_once() {
    let (rig, first) = Rig::new(1, 0, Code::Rs);
    first.acquire(&Claimant { description: "é".repeat(999), ..writer(1) }).unwrap();
    rig.open().end_lease(&writer(2)).unwrap();
    assert!(matches!(first.renew(), Err(VolumeError::LeaseLost(_))));
    assert_eq!(rig.open().acquire(&writer(3)).unwrap(), 3);
}

#[test]
fn half_a_mirror_keeps_the_lease_but_takes_it_only_when_degraded() {
    let (rig, stripe) = Rig::new(2, 1, Code::Rs);
    stripe.acquire(&writer(1)).unwrap();
    rig.away(&[0]);
    rig.wait(60);
    stripe.renew().unwrap();
    assert!(matches!(rig.open().acquire(&writer(1)), Err(VolumeError::NoMajority { .. })));
    assert_eq!(rig.open().acquire(&Claimant { degraded: true, ..writer(1) }).unwrap(), 1);
}

#[test]
fn whichever_volumes_each_sees_a_taker_that_wins_fences_the_holder() {
    for (volumes, tolerate) in [(3, 1), (3, 2), (4, 2), (5, 3)] {
        let sets = || (0..1 << volumes).map(|mask| Vec::from_iter((0..volumes).filter(|n| mask >> n & 1 == 1)));
        let mut wins = 0;
        for unseen_by_taker in sets().filter(|set| set.len() <= tolerate) {
            for unseen_by_holder in sets().filter(|set| set.len() == tolerate) {
                let (rig, holder) = Rig::new(volumes, tolerate, Code::Rs);
                holder.acquire(&writer(1)).unwrap();
                rig.away(&unseen_by_taker);
                let won = rig.open().acquire(&Claimant { take_over: true, ..writer(2) }).is_ok();
                rig.away(&unseen_by_holder);
                assert_eq!(holder.renew().is_err(), won, "{unseen_by_taker:?} {unseen_by_holder:?}");
                wins += usize::from(won);
            }
        }
        assert!(wins > 0);
    }
}

#[test]
fn of_racing_takers_at_most_one_wins() {
    let mut wins = 0;
    for round in 0..60 {
        let (rig, _) = Rig::new(3, 1, Code::Rs);
        for (number, fake) in rig.fakes.iter().enumerate() {
            fake.set_faults(Faults { delay: Duration::from_micros(number as u64 * 100), ..Faults::default() });
        }
        let race = |number: u8| {
            std::thread::sleep(Duration::from_micros(round * 50 * u64::from(number)));
            rig.open().acquire(&writer(number)).is_ok()
        };
        let winners = std::thread::scope(|scope| {
            let racers = [0, 1, 2].map(|number| scope.spawn(move || race(number)));
            racers.into_iter().map(|racer| usize::from(racer.join().unwrap())).sum::<usize>()
        });
        assert!(winners <= 1);
        wins += winners;
    }
    assert!(wins > 0);
}

#[test]
fn a_crash_at_any_call_of_a_take_over_never_gives_a_generation_twice() {
    let mut outcomes = BTreeSet::new();
    for calls in 0..70 {
        let (rig, first) = Rig::new(3, 1, Code::Rs);
        first.acquire(&writer(1)).unwrap();
        let second = rig.open();
        rig.crash_after(calls);
        let taken = second.acquire(&Claimant { take_over: true, ..writer(2) }).ok();
        outcomes.insert(taken);
        rig.away(&[calls % 3]);
        rig.wait(120);
        assert!(rig.open().acquire(&writer(3)).unwrap() > taken.unwrap_or(1));
    }
    assert_eq!(outcomes, BTreeSet::from([None, Some(2)]));
}

#[test]
fn a_rotten_lease_still_counts_its_generation() {
    let (rig, stripe) = Rig::new(1, 0, Code::Rs);
    stripe.acquire(&writer(1)).unwrap();
    rig.edit(0, "lease/", |bytes| bytes.fill(0));
    assert_eq!(rig.open().acquire(&writer(2)).unwrap(), 2);
}
