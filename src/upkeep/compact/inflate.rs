//! Stores gzip files as their text, a round of pieces at a time, from the newest file to the oldest.
//!
//! In that order, the chunks that a newer file leans on are free again by their turn. And the newest text is stored
//! whole, so deleting old versions frees their deltas.

use std::cmp::Ordering;
use std::collections::HashSet;

use super::files::{self, Cutting, LIVE, Original, Version};
use super::ledger::{Account, Ledger};
use super::pieces::{self, Piece};
use super::{Compacted, Plan, replace};
use crate::chunks::{Reader, Repairs};
use crate::error::{Error, Result};
use crate::meta::{Change, ChunkRow, Health, Inflating, InodeId, Meta, Reached};
use crate::pack::{ChunkId, PackId};
use crate::reduce::gzip::Cut;
use crate::store::Store;
use crate::upkeep::dense::IdSet;
use crate::upkeep::reclaim::{self, Effort};
use crate::upkeep::{Progress, Watch, parallel, repack};

/// A round ends at this much text for each core, or at this many pieces.
const ROUND_BYTES_PER_CORE: usize = 12 << 20;
const MAX_ROUND_PIECES: usize = 256;

/// The rest of a file is left after this many of its pieces in a row were refused.
const MAX_REFUSALS: usize = 8;

const BEGINNING: Reached = Reached { ino: InodeId::LATEST, died: LIVE, offset: 0 };

struct Inflater<'a> {
    store: &'a Store,
    reader: &'a Reader,
    plan: Plan,
    outcome: &'a mut Compacted,
    /// The chunks from this one on were made during the run.
    first_fresh: ChunkId,
    /// The chunks that have been in a piece.
    taken: IdSet<ChunkId>,
    /// Each piece with the place where it ends.
    round: Vec<(Cut<Original>, Reached)>,
    ledger: Ledger<Piece<'a>>,
    /// How many of the last pieces in a row were refused.
    refusals: usize,
    reached: Reached,
    /// What [`Inflating::done_below`] is to be at the end.
    next_done_below: u64,
}

/// Returns the last pack from before the run, if it has stored anything.
pub fn run(store: &Store, plan: Plan, outcome: &mut Compacted, watch: Watch<'_>) -> Result<Option<PackId>> {
    let meta = store.meta();
    if !meta.doubt()?.absent.is_empty() || !meta.query(|index| Ok(index.unread_packs.is_empty()))? {
        return Err(Error::Failed(
            "packs are missing or damaged, and inflating must know what every chunk needs; run `mendfs scrub`, or \
             compact without --inflate"
                .to_owned(),
        ));
    }
    let older = store.files().last_pack();
    let reader = store.cold_reader(Repairs::Saved);
    loop {
        let state = meta.summary().health.inflating.unwrap_or_default();
        let first_fresh = meta.chunks.counted_below();
        let (reached, next_done_below) = state.unfinished.unwrap_or((BEGINNING, first_fresh.0));
        let mut inflater = Inflater {
            store,
            reader: &reader,
            plan,
            outcome,
            first_fresh,
            taken: IdSet::default(),
            round: Vec::new(),
            ledger: Ledger::default(),
            refusals: 0,
            reached,
            next_done_below,
        };
        let searched = match inflater.search(state, watch) {
            Err(Error::Stopped) => inflater.end_round(&mut || Err(Error::Stopped)).and(Err(Error::Stopped)),
            searched => searched,
        };
        let Inflater { reached, next_done_below, .. } = { inflater };
        let next = match searched {
            Ok(false) if state.unfinished.is_none() => state,
            Ok(_) => Inflating { done_below: next_done_below, unfinished: None },
            Err(_) => Inflating { unfinished: Some((reached, next_done_below)), ..state },
        };
        let note = |meta: &Meta| Ok(vec![Change::Health(Health { inflating: Some(next), ..meta.summary().health })]);
        let noted = if next == state { Ok(()) } else { store.fs.commit_with(note) };
        let released = reclaim::delete_orphans(store, &mut || Ok(()));
        match searched.and(noted).and(released) {
            Err(Error::Full) => outcome.is_out_of_room = true,
            // A search that was taken up again has not seen the files that came since it began.
            Ok(()) if state.unfinished.is_some() => continue,
            ended => ended?,
        }
        return Ok((outcome.inflated_bytes > 0).then_some(older));
    }
}

impl<'a> Inflater<'a> {
    /// Returns whether any file had new chunks.
    fn search(&mut self, state: Inflating, watch: Watch<'_>) -> Result<bool> {
        let (store, reader) = (self.store, self.reader);
        let first_new = ChunkId(state.done_below);
        let (mut inodes, total) = files::with_new_chunks(store.meta(), first_new, &mut || watch(Progress::default()))?;
        let has_any = !inodes.is_empty();
        let first = self.reached;
        let mut done = 0;
        while let Some(ino) = inodes.pop_last() {
            for version @ Version { node, inode, died } in files::versions(store.meta(), ino)? {
                let offset = match (ino, died).cmp(&(first.ino, first.died)) {
                    Ordering::Greater => continue,
                    Ordering::Equal => first.offset,
                    Ordering::Less => 0,
                };
                let place = Reached { ino, died, offset };
                if self.round.is_empty() {
                    self.reached = place;
                }
                let mut report = |at: u64| watch(Progress { done: total.min(done + at), total });
                report(0)?;
                let is_new = |id| id >= first_new && !self.taken.contains(&id);
                let start = files::is_gzip(store, reader, node)?.then(|| files::start(store, node, offset, is_new));
                match start.transpose()?.flatten() {
                    None => {}
                    Some(start) if !self.plan.is_old_enough(inode.ctime.seconds) => {
                        self.next_done_below = self.next_done_below.min(start.lowest_new.0);
                    }
                    Some(start) => self.cut(place, Cutting::new(store, reader, version, start)?, &mut report)?,
                }
                done += inode.detail;
            }
        }
        self.end_round(&mut || watch(Progress { done: total, total })).map(|()| has_any)
    }

    fn cut(&mut self, place: Reached, mut file: Cutting<'_>, report: &mut dyn FnMut(u64) -> Result<()>) -> Result<()> {
        let mut count = 0;
        loop {
            let at = file.at;
            let Some(cut) = file.next(&mut self.taken, &mut || report(at))? else { return Ok(()) };
            let offset = cut.chunks.last().map_or(place.offset, |(last, _)| last.end);
            self.round.push((cut, Reached { offset, ..place }));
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
    fn end_round(&mut self, go_on: &mut dyn FnMut() -> Result<()>) -> Result<()> {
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
    fn judge(&mut self, pieces: Vec<Piece<'a>>) -> Result<Vec<Piece<'a>>> {
        let (meta, reader, level) = (self.store.meta(), self.reader, self.plan.level);
        if pieces.is_empty() {
            return Ok(pieces);
        }
        self.store.fs.commit()?;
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
