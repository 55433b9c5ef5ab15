//! Stores gzip files as their text, a round of pieces at a time, from the newest file to the oldest.
//!
//! In that order, the chunks that a newer file leans on are free again by their turn. And the newest text is stored
//! whole, so deleting old versions frees their deltas.

use std::cmp::Ordering;
use std::collections::HashSet;
use std::ops::Range;

use super::deadline::Deadline;
use super::files::{self, Cutting, Original, Version};
use super::ledger::{Account, Ledger};
use super::pieces::{self, Piece};
use super::{Compacted, Plan, replace};
use crate::chunks::{Reader, Repairs};
use crate::error::{Error, Result};
use crate::meta::{Change, ChunkRow, Epoch, Health, Inflating, InodeId, Meta, Reached, Searched, Summary};
use crate::pack::ChunkId;
use crate::pack::identity::Feature;
use crate::reduce::gzip::Cut;
use crate::store::Store;
use crate::upkeep::dense::IdSet;
use crate::upkeep::reclaim::{self, Effort};
use crate::upkeep::{GoOn, Progress, Watch, configure, parallel, repack};

/// A round ends at this much text for each core, or at this many pieces.
const ROUND_BYTES_PER_CORE: usize = 12 << 20;
const MAX_ROUND_PIECES: usize = 256;

/// The rest of a file is left after this many of its pieces in a row were refused.
const MAX_REFUSALS: usize = 8;

const BEGINNING: Reached = Reached { ino: InodeId::LATEST, died: Epoch::LIVE, offset: 0 };

/// Is told how far into a file the work has got.
type Report<'a> = &'a mut dyn FnMut(u64) -> Result<()>;

struct Inflater<'a> {
    store: &'a Store,
    reader: &'a Reader,
    plan: Plan,
    deadline: &'a Deadline,
    outcome: &'a mut Compacted,
    /// The chunks from this one on were made during the run.
    first_fresh: ChunkId,
    /// The chunks that have been in a piece.
    taken: IdSet<ChunkId>,
    /// Each piece with the place where it ends.
    round: Vec<(Cut<Original>, Reached)>,
    ledger: Ledger<Piece>,
    /// How many of the last pieces in a row were refused.
    refusals: usize,
    reached: Reached,
    /// What earlier searches have looked at, and what this one will have by its end.
    done: Searched,
    next_done: Searched,
}

pub fn run(store: &Store, plan: Plan, deadline: &Deadline, outcome: &mut Compacted, watch: Watch<'_>) -> Result<()> {
    let meta = store.meta();
    if !meta.doubt()?.absent.is_empty() || !meta.query(|index| Ok(index.unread_packs.is_empty()))? {
        return Err(Error::Failed(
            "packs are missing or damaged, and inflating must know what every chunk needs; run `mendfs scrub`, or \
             compact without --inflate"
                .to_owned(),
        ));
    }
    let reader = store.cold_reader(Repairs::Saved);
    loop {
        let Summary { health, totals, .. } = meta.summary();
        // At a higher level more pieces save space, so all that were left are tried again.
        let state = health.inflating.filter(|state| state.level >= plan.level);
        let state = state.unwrap_or(Inflating { level: plan.level, ..Inflating::default() });
        let first_fresh = meta.chunks.counted_below();
        let (reached, next_done) =
            state.unfinished.unwrap_or((BEGINNING, Searched { below: first_fresh.0, young: None }));
        let inflater = Inflater {
            store,
            reader: &reader,
            plan,
            deadline,
            outcome,
            first_fresh,
            taken: IdSet::default(),
            round: Vec::new(),
            ledger: Ledger::default(),
            refusals: 0,
            reached,
            done: state.done,
            next_done,
        };
        let (mut next, searched) = inflater.go_on_from(state, watch);
        // What was left has been judged at this level only, which may be lower than that of earlier runs.
        if outcome.left_gzip_bytes > 0 {
            next.level = plan.level;
        }
        let note = |meta: &Meta| {
            let now = meta.summary();
            // Only pieces need the texts, which must not pass for waste that a full reclaim would free.
            let waste_left = now.health.waste_left + now.totals.base_cost.saturating_sub(totals.base_cost);
            Ok(vec![Change::Health(Health { inflating: Some(next), waste_left, ..now.health })])
        };
        let released = reclaim::delete_orphans(store, &mut || Ok(())).and_then(|()| store.fs.commit());
        let noted = if next == state { Ok(()) } else { store.fs.commit_with(note) };
        match searched.and(released).and(noted) {
            Err(Error::Full) => outcome.is_out_of_room = true,
            // A search that was taken up again has not seen the files that came since it began. With a time limit those
            // are left to the next run, or the packs might never get their turn.
            Ok(()) if state.unfinished.is_some() && plan.time_limit.is_none() => continue,
            ended => ended?,
        }
        return Ok(());
    }
}

impl Inflater<'_> {
    /// Returns the state for the next run, whether or not this one got to the end.
    fn go_on_from(mut self, state: Inflating, watch: Watch<'_>) -> (Inflating, Result<()>) {
        let first = state.done.young.map_or(state.done.below, |(first, _)| first.min(state.done.below));
        let searched = self.search(first..ChunkId::END.0, watch);
        let done = Inflating { done: self.next_done, unfinished: None, ..state };
        match searched {
            Ok(false) if state.unfinished.is_none() => (state, Ok(())),
            // Some pieces have fallen short. Those that did so the last time may be their older versions.
            Ok(_) if self.ledger.has_waiting() => {
                self.reached = BEGINNING;
                self.done = Searched::default();
                let again = state.fell_short.map_or(Ok(false), |(first, end)| self.search(first..end, watch));
                let fell_short = self.ledger.has_waiting().then_some((first, done.done.below));
                (Inflating { fell_short, ..done }, again.map(drop))
            }
            Ok(_) => (done, Ok(())),
            Err(error) => (Inflating { unfinished: Some((self.reached, self.next_done)), ..state }, Err(error)),
        }
    }

    /// Goes through the files that have chunks with these ids, and returns whether there are any.
    fn search(&mut self, new: Range<u64>, watch: Watch<'_>) -> Result<bool> {
        let (mut inodes, total) = files::with_chunks(self.store.meta(), &new, &mut || watch(Progress::default()))?;
        let has_any = !inodes.is_empty();
        let first = self.reached;
        let mut done = 0;
        let mut search_all = || -> Result<()> {
            while let Some(ino) = inodes.pop_last() {
                for version in files::versions(self.store.meta(), ino)? {
                    let offset = match (ino, version.died).cmp(&(first.ino, first.died)) {
                        Ordering::Greater => continue,
                        Ordering::Equal => first.offset,
                        Ordering::Less => 0,
                    };
                    self.visit(version, offset, &new, &mut |at| watch(Progress { done: total.min(done + at), total }))?;
                    self.deadline.note_progress();
                    done += version.inode.detail;
                }
            }
            Ok(())
        };
        match search_all() {
            Ok(()) => self.end_round(&mut || watch(Progress { done: total, total })).map(|()| has_any),
            Err(Error::Stopped) => self.end_round(&mut || Err(Error::Stopped)).and(Err(Error::Stopped)),
            Err(error) => Err(error),
        }
    }

    fn visit(&mut self, version: Version, offset: u64, new: &Range<u64>, report: Report<'_>) -> Result<()> {
        let meta = self.store.meta();
        let Version { node, inode, died } = version;
        let place = Reached { ino: node.ino, died, offset };
        if self.round.is_empty() {
            self.reached = place;
        }
        report(0)?;
        let was_young = self.done.young.is_some_and(|(_, after)| inode.ctime.seconds > after);
        let new = if was_young { new.start } else { new.start.max(self.done.below) }..new.end;
        if !files::is_gzip(meta, self.reader, node)? {
            return Ok(());
        }
        let is_new = |id: ChunkId| new.contains(&id.0) && !self.taken.contains(&id);
        let Some(start) = files::start(meta, node, offset, is_new)? else { return Ok(()) };
        if self.plan.is_old_enough(inode.ctime.seconds) {
            return self.cut(place, Cutting::new(self.store, self.reader, version, start)?, report);
        }
        // The file is too young. Widen what the next search looks at again, so that it takes this one in.
        let own = (start.lowest_new.0, inode.ctime.seconds.saturating_sub(1));
        let (first, after) = self.next_done.young.unwrap_or(own);
        self.next_done.young = Some((first.min(own.0), after.min(own.1)));
        Ok(())
    }

    fn cut(&mut self, place: Reached, mut file: Cutting<'_>, report: Report<'_>) -> Result<()> {
        let mut count = 0;
        loop {
            let at = file.at;
            let Some(cut) = file.next(&mut self.taken, &mut || report(at))? else { return Ok(()) };
            let offset = cut.chunks.last().map_or(place.offset, |(last, _)| last.end);
            self.round.push((cut, Reached { offset, ..place }));
            self.deadline.note_progress();
            count += 1;
            let text_bytes: usize = self.round.iter().map(|(cut, _)| cut.text.len()).sum();
            let most = (ROUND_BYTES_PER_CORE * parallel::cores()).min(self.round_room());
            if text_bytes >= most || self.round.len() >= MAX_ROUND_PIECES {
                self.end_round(&mut || report(at))?;
                if self.refusals.min(count) >= MAX_REFUSALS {
                    return Ok(());
                }
            }
        }
    }

    /// On a small disk a round is short, as its text is stored before its originals are freed.
    fn round_room(&self) -> usize {
        16 * self.store.meta().reserve().pack_bytes() as usize
    }

    /// If it is stopped, it goes through with the pieces that are begun, so that even a short run gets on.
    fn end_round(&mut self, go_on: GoOn<'_>) -> Result<()> {
        let store = self.store;
        let mut stopped = Ok(());
        let mut offered = 0;
        let mut reached = self.reached;
        let cuts = std::mem::take(&mut self.round).into_iter().enumerate().map_while(|(at, (cut, end))| {
            stopped = if at < parallel::cores() { Ok(()) } else { go_on() };
            stopped.as_ref().ok()?;
            offered += cut.chunks.iter().map(|(_, range)| range.len() as u64).sum::<u64>();
            reached = end;
            Some(Ok(cut))
        });
        let mut pieces = Vec::new();
        for apart in parallel::map(cuts, pieces::take_apart)? {
            let apart = apart?;
            // An earlier release would not know the marks that pin a text.
            configure::begin_using(store, Feature::Compacted)?;
            self.refusals = if apart.is_some() { 0 } else { self.refusals + 1 };
            pieces.extend(apart.map(|apart| Piece::new(store, apart)).transpose()?);
        }
        self.outcome.left_gzip_bytes += offered;
        let worthy = self.judge(pieces)?;
        let bytes = replace::originals(store, worthy)?;
        self.reached = reached;
        self.outcome.inflated_bytes += bytes;
        self.outcome.left_gzip_bytes -= bytes;
        reclaim::delete_orphans(store, &mut || Ok(()))?;
        store.replication.ship_if_cramped()?;
        if repack::is_cramped(store)? {
            reclaim::reclaim(store, Effort::Routine, &mut |_| Ok(()))?;
        }
        stopped
    }

    /// Whether only the pin of one text keeps a chunk, so that keeping it for good is a cost.
    fn is_fresh(&self, id: ChunkId, row: &ChunkRow) -> bool {
        id >= self.first_fresh || (row.refs.extents() <= 1 && row.refs.deltas() == 0)
    }

    /// Those of `pieces`, and of earlier ones, that save space.
    fn judge(&mut self, pieces: Vec<Piece>) -> Result<Vec<Piece>> {
        let Self { reader, plan: Plan { level, .. }, .. } = *self;
        let meta = self.store.meta();
        if pieces.is_empty() {
            return Ok(pieces);
        }
        self.store.fs.commit_pins()?;
        let mut claimed = HashSet::new();
        let mut judged = Vec::new();
        for mut piece in pieces {
            let rows = if piece.learn_bases(reader)? { piece.text_rows(meta)? } else { None };
            let Some(rows) = rows else { continue };
            let freed = piece.keep_replaceable(meta, |id| rows.contains_key(&id))?;
            let overhead = piece.overhead();
            if freed > overhead {
                let is_own = |(id, row): &(&ChunkId, &ChunkRow)| {
                    self.is_fresh(**id, row) && !self.ledger.knows(**id) && claimed.insert(**id)
                };
                let own = Vec::from_iter(rows.iter().filter(is_own).map(|(id, _)| *id));
                judged.push((
                    piece,
                    own,
                    Account { freed, overhead, needs: rows.into_keys().collect(), costs: Vec::new() },
                ));
            }
        }
        let jobs = judged.iter().map(|(_, own, account)| Ok((own, account.freed - account.overhead)));
        let costs = parallel::map(jobs, |(own, enough)| pieces::costs(reader, own, level, enough))?;
        let mut worthy = Vec::new();
        for ((piece, _, account), costs) in judged.into_iter().zip(costs) {
            worthy.extend(self.ledger.enter(piece, Account { costs: costs?, ..account }));
        }
        self.ledger.trim();
        Ok(worthy)
    }
}
