//! What the daemon does by itself. Each chore has a thread, so that a long one delays no other.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use super::state::Daemon;
use super::{account, spawn};
use crate::error::{Error, Result};
use crate::meta::{Keep, Retry, Settings, Slack, Time};
use crate::pack::PackId;
use crate::progress::{Progress, until};
use crate::size;
use crate::store::Store;
use crate::upkeep::compact::{self, Compacted};
use crate::upkeep::reclaim::{self, Effort};
use crate::upkeep::zone::Zone;
use crate::upkeep::{self, prune, summarise};

/// A closed file must be durable within 5 s, and have parity within 30.
const COMMIT_EVERY: Duration = Duration::from_secs(2);
const PARITY_EVERY: Duration = Duration::from_secs(15);

/// A spare follows the parity, or on volumes the round, within this long. A slice of work is short, so that a sync or a
/// reclaim gets its turn while a large store is covered for the first time.
const SPARES_EVERY: Duration = Duration::from_secs(4);
const SPARES_SLICE: Duration = Duration::from_secs(3);

const SAMPLE_EVERY: Duration = Duration::from_secs(1);
const INDEX_EVERY: Duration = Duration::from_millis(200);
const RECLAIM_EVERY: Duration = Duration::from_secs(5);

/// A full reclaim starts when the store has been still for this long, or when it is overdue, and
/// takes at most one part in so many of the time.
const STILL_BEFORE_FULL: Duration = Duration::from_secs(60);
const FULL_RECLAIM_SHARE: u32 = 50;

/// A full reclaim walks every row. So being still starts one only if the store has few rows, or this share has changed.
const FEW_ROWS: u64 = 1 << 20;
const CHANGED_SHARE: u64 = 16;

/// Compacting starts when no program has read or written between two looks. After a failure it rests.
const COMPACT_CHECK_EVERY: Duration = Duration::from_secs(10);
const COMPACT_REST: Duration = Duration::from_secs(3600);

const SUMMARISE_EVERY: Duration = Duration::from_secs(2);
const SNAPSHOT_CHECK_EVERY: Duration = Duration::from_millis(500);

const MOVE_CHECK_EVERY: Duration = Duration::from_secs(3);
const SHIP_CHECK_EVERY: Duration = Duration::from_millis(100);
/// The first change of names is published at once. After that publishing rests for `PUBLISH_REST`, or for
/// `PUBLISH_SHARE` times as long as it took if that is more.
const PUBLISH_CHECK_EVERY: Duration = Duration::from_secs(1);
const PUBLISH_REST: Duration = Duration::from_secs(30);
const PUBLISH_SHARE: u32 = 50;

pub fn start(daemon: &Arc<Daemon>) -> Result<()> {
    repeat(daemon, "commit", COMMIT_EVERY, |_, store| store.fs.make_durable())?;
    repeat(daemon, "index", INDEX_EVERY, |_, store| store.fs.catch_up())?;
    repeat(daemon, "protect", PARITY_EVERY, |_, store| store.fs.protect())?;
    repeat(daemon, "cover", SPARES_EVERY, |daemon, store| {
        let mut slice = until(SPARES_SLICE);
        store.announce_spares()?;
        let mut watch = watching(daemon, "spares");
        store.update_spares(&mut || watch(Progress::default()).and_then(|()| slice())).map(drop)
    })?;
    repeat(daemon, "ship", SHIP_CHECK_EVERY, |_, store| {
        store.replication.ship_if_due();
        Ok(())
    })?;
    repeat(daemon, "move", MOVE_CHECK_EVERY, |daemon, store| {
        store.replication.finish_move(&mut watching(daemon, "move"))
    })?;
    repeat(daemon, "reclaim", RECLAIM_EVERY, reclaiming())?;
    repeat(daemon, "compact", COMPACT_CHECK_EVERY, compacting())?;
    repeat(daemon, "summarise", SUMMARISE_EVERY, summarising())?;
    repeat(daemon, "publish", PUBLISH_CHECK_EVERY, publishing())?;
    repeat(daemon, "snapshot", SNAPSHOT_CHECK_EVERY, snapshotting())?;
    // This one runs on a read-only mount too.
    let daemon = Arc::clone(daemon);
    let sample = move || {
        while !daemon.is_ending() {
            daemon.served.activity.sample();
            thread::sleep(SAMPLE_EVERY);
        }
    };
    spawn("sample", sample)
}

/// Watches a chore, which `status` shows from its first report until this is dropped.
fn watching<'a>(daemon: &'a Daemon, name: &'static str) -> impl FnMut(Progress) -> Result<()> + 'a {
    let mut task = None;
    move |progress| {
        task.get_or_insert_with(|| daemon.served.activity.begin(name)).note(progress);
        daemon.go_on()
    }
}

/// Reclaims, and tells of it if that has freed space.
fn reclaim_aloud(daemon: &Daemon, store: &Store, effort: Effort) -> Result<()> {
    let mut before = None;
    let mut watch = watching(daemon, "reclaim");
    let reclaimed = reclaim::reclaim(store, effort, &mut |progress| {
        // Only a full reclaim measures the store. A routine one is judged by its packs, from when it begins on them.
        if progress.total > 0 {
            before.get_or_insert_with(|| store.files().packs_bytes());
        }
        watch(progress)
    })?;
    let of_packs = before.map_or(0, |before: u64| before.saturating_sub(store.files().packs_bytes()));
    match if effort == Effort::Full { reclaimed.freed_bytes } else { of_packs } {
        0 => {}
        freed => daemon.served.activity.remember(format!("a reclaim in the background freed {}", size::bytes(freed))),
    }
    Ok(())
}

fn repeat(
    daemon: &Arc<Daemon>,
    name: &'static str,
    period: Duration,
    mut chore: impl FnMut(&Daemon, &Store) -> Result<()> + Send + 'static,
) -> Result<()> {
    let daemon = Arc::clone(daemon);
    let run = move || {
        let mut last_failure = None;
        thread::sleep(period);
        while !daemon.is_ending() {
            let started = Instant::now();
            let outcome = daemon.work(|store| if store.is_writable() { chore(&daemon, store) } else { Ok(()) });
            let failure = outcome
                .and_then(Result::err)
                .filter(|error| !matches!(error, Error::Stopped))
                .map(|error| error.to_string());
            if let Some(why) = failure.as_ref().filter(|_| failure != last_failure) {
                log::error!("cannot {name}, and will try again: {why}");
            }
            last_failure = failure;
            thread::sleep(period.saturating_sub(started.elapsed()).max(period / 4));
        }
    };
    spawn(name, run)
}

fn reclaiming() -> impl FnMut(&Daemon, &Store) -> Result<()> {
    // The number of the journal's last record when each kind of pass last ended.
    let mut after_routine = 0;
    let mut after_full = 0;
    let mut changes_at_full = 0;
    let mut changed = Instant::now();
    let mut full_due = changed + STILL_BEFORE_FULL;
    move |daemon, store| {
        let last_record = || store.meta().summary().position.number;
        reclaim::delete_orphans(store, &mut || daemon.go_on())?;
        let has_found_chunks = store.meta().reindex(Retry::Seldom)?;
        if last_record() != after_routine || has_found_chunks {
            after_routine = last_record();
            changed = Instant::now();
            reclaim_aloud(daemon, store, Effort::Routine)?;
            store.meta().trim_journal(Slack::Loose)?;
        }
        let changes = store.meta().committed_changes();
        let is_worth_a_walk =
            store.meta().summary().totals.rows <= FEW_ROWS.max(changes.saturating_sub(changes_at_full) * CHANGED_SHARE);
        let is_wanted = (changed.elapsed() > STILL_BEFORE_FULL && is_worth_a_walk) || reclaim::is_overdue(store);
        if after_routine != after_full && is_wanted && Instant::now() > full_due {
            let started = Instant::now();
            let outcome = reclaim_aloud(daemon, store, Effort::Full);
            (after_full, changes_at_full) = (last_record(), changes);
            full_due = Instant::now() + STILL_BEFORE_FULL.max(FULL_RECLAIM_SHARE * started.elapsed());
            outcome?;
        }
        Ok(())
    }
}

fn compacting() -> impl FnMut(&Daemon, &Store) -> Result<()> {
    let mut seen = [0; 2];
    let mut rested = Instant::now();
    move |daemon, store| {
        let activity = &daemon.served.activity;
        let is_idle = std::mem::replace(&mut seen, activity.totals()) == seen;
        let Some(older_than) = store.meta().settings().compact_after else { return Ok(()) };
        let plan = compact::Plan { older_than, ..compact::Plan::default() };
        if !is_idle || Instant::now() < rested || store.meta().is_unedited_mirror() || !compact::is_due(store, plan) {
            return Ok(());
        }
        let mut watch = watching(daemon, "compact");
        let mut while_idle = |progress| if activity.totals() == seen { watch(progress) } else { Err(Error::Stopped) };
        let outcome = compact::run(store, plan, &mut while_idle);
        if !matches!(outcome, Err(Error::Stopped) | Ok(Compacted { is_complete: true, .. })) {
            rested = Instant::now() + COMPACT_REST;
        }
        outcome.map(|compacted| activity.remember(account::compacted(&compacted)))
    }
}

fn summarising() -> impl FnMut(&Daemon, &Store) -> Result<()> {
    let mut done = PackId(0);
    let mut checkpoint = None;
    move |daemon, store| {
        // A checkpoint may have had to leave summaries behind.
        let oldest = store.files().segments().first().map(|&(segment, _)| segment);
        if std::mem::replace(&mut checkpoint, oldest) != oldest {
            done = PackId(0);
        }
        summarise::add_after(store, &mut done, &mut || daemon.go_on())
    }
}

fn publishing() -> impl FnMut(&Daemon, &Store) -> Result<()> {
    let mut rested = Instant::now();
    let mut warnings = Vec::new();
    move |daemon, store| {
        let started = Instant::now();
        if !daemon.publisher.is_due(store) {
            warnings.clear();
        } else if started >= rested {
            warnings = daemon.publisher.refresh(store, &mut || daemon.go_on());
            rested = Instant::now() + PUBLISH_REST.max(PUBLISH_SHARE * started.elapsed());
        }
        daemon.go_on()?;
        if warnings.is_empty() { Ok(()) } else { Err(Error::Failed(warnings.join("; "))) }
    }
}

fn snapshotting() -> impl FnMut(&Daemon, &Store) -> Result<()> {
    let mut last_look = i64::MIN;
    let mut pruned_after = None;
    move |daemon, store| {
        let Settings { snapshot_every: Some(period), keep, .. } = *store.meta().settings() else { return Ok(()) };
        // A mirror has its source's schedule among its settings.
        if store.meta().is_unedited_mirror() {
            return Ok(());
        }
        // An import must not make a snapshot due, which would then have the old files under the date of today.
        let newest = store.meta().snapshots().values().rfind(|it| !it.is_named && !it.is_dated).cloned();
        let now = Time::now().seconds;
        // A time in the future, from a clock that was wrong, must not stop snapshots.
        let is_recent = |time: i64| time <= now && now.abs_diff(time) < period;
        let is_due = !is_recent(last_look) && newest.as_ref().is_none_or(|newest| !is_recent(newest.created.seconds));
        let epoch = newest.map(|newest| newest.epoch);
        if is_due {
            daemon.collect_mappings();
            store.fs.commit()?;
            if Some(store.meta().summary().changed_in) > epoch {
                let _task = daemon.served.activity.begin("snapshot");
                let name = upkeep::take_snapshot(store, None, None)?;
                daemon.served.activity.remember(account::took(store, name));
            }
            last_look = now;
        }
        // Prune also when the newest unnamed snapshot has changed: a script that takes such snapshots may keep ours
        // from ever being due.
        if keep != Keep::default() && (is_due || epoch != pruned_after) {
            let _task = daemon.served.activity.begin("prune");
            let verdicts = prune::prune(&store.fs, keep, &prune::Scope::Unnamed, Time::now(), &Zone::local())?;
            if let Some(event) = account::pruned(store, &verdicts) {
                daemon.served.activity.remember(event);
            }
            pruned_after = epoch;
        }
        Ok(())
    }
}
