//! Decides which pieces save space.
//!
//! The first version of a file may save nothing by itself, and the second much if it can lean on the text of the first.
//! So a piece that falls a little short waits, and is taken along with a later one if the two save space together.

use std::collections::{BTreeMap, HashMap};

use crate::pack::ChunkId;
use crate::upkeep::dense::IdSet;

/// The text of a waiting piece takes room on the disk, so the oldest are given up beyond this many.
const MAX_WAITING: usize = 1024;

/// A piece waits if it falls short by less than one part in so many of what it would free.
const SHORTFALL_SHARE: u64 = 4;

/// What a piece would free and cost.
pub struct Account {
    pub freed: u64,
    pub overhead: u64,
    /// Every chunk that its text needs.
    pub needs: Vec<ChunkId>,
    /// The costs of those that it is the first to need.
    pub costs: Vec<(ChunkId, u64)>,
}

struct Waiting<T> {
    piece: T,
    shortfall: u64,
    needs: Vec<ChunkId>,
}

pub struct Ledger<T> {
    /// The chunks that a piece needs which was taken.
    paid: IdSet<ChunkId>,
    /// For each other chunk of a text: its cost, and the number of the last piece that needed it and is waiting.
    unpaid: HashMap<ChunkId, (u64, Option<u64>)>,
    waiting: BTreeMap<u64, Waiting<T>>,
    count: u64,
}

impl<T> Default for Ledger<T> {
    fn default() -> Self {
        Self { paid: IdSet::default(), unpaid: HashMap::new(), waiting: BTreeMap::new(), count: 0 }
    }
}

impl<T> Ledger<T> {
    /// Whether the chunk's cost has been entered.
    pub fn knows(&self, id: ChunkId) -> bool {
        self.paid.contains(&id) || self.unpaid.contains_key(&id)
    }

    pub fn has_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// Enters a piece, and returns those that are now worth taking: none, or this one and perhaps some that waited.
    pub fn enter(&mut self, piece: T, Account { freed, overhead, needs, costs }: Account) -> Vec<T> {
        self.unpaid.extend(costs.into_iter().map(|(id, cost)| (id, (cost, None))));
        let mut owed: BTreeMap<Option<u64>, u64> = BTreeMap::new();
        for (cost, waiting) in needs.iter().filter_map(|id| self.unpaid.get(id)) {
            *owed.entry(*waiting).or_default() += cost;
        }
        let alone = overhead + owed.values().sum::<u64>();
        // Taking a waiting piece along costs its shortfall, and it then pays for its own text.
        let saving = |(number, owed): (&Option<u64>, &u64)| {
            Some(((*number)?, owed.checked_sub(self.waiting.get(number.as_ref()?)?.shortfall)?))
        };
        let along = Vec::from_iter(owed.iter().filter_map(saving));
        if alone - along.iter().map(|(_, saving)| saving).sum::<u64>() >= freed {
            if alone - freed < freed / SHORTFALL_SHARE {
                self.wait(Waiting { piece, shortfall: alone - freed, needs });
            }
            return Vec::new();
        }
        let along = Vec::from_iter(along.iter().filter_map(|(number, _)| self.waiting.remove(number)));
        let taken = along.into_iter().map(|it| (it.piece, it.needs)).chain([(piece, needs)]);
        let pay = |(piece, needs): (T, Vec<ChunkId>)| {
            for id in needs {
                self.unpaid.remove(&id);
                self.paid.insert(id);
            }
            piece
        };
        taken.map(pay).collect()
    }

    fn wait(&mut self, waiting: Waiting<T>) {
        self.count += 1;
        for id in &waiting.needs {
            self.unpaid.entry(*id).and_modify(|(_, number)| *number = Some(self.count));
        }
        self.waiting.insert(self.count, waiting);
    }

    /// Forgets the costs that no waiting piece has. Those are measured again if a later piece needs their chunks.
    pub fn trim(&mut self) {
        while self.waiting.len() > MAX_WAITING {
            self.waiting.pop_first();
        }
        self.unpaid.retain(|_, (_, number)| number.is_some_and(|number| self.waiting.contains_key(&number)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn account(freed: u64, leans_on: &[u64], costs: &[(u64, u64)]) -> Account {
        let needs = leans_on.iter().chain(costs.iter().map(|(id, _)| id)).copied().map(ChunkId).collect();
        Account { freed, overhead: 10, needs, costs: costs.iter().map(|&(id, cost)| (ChunkId(id), cost)).collect() }
    }

    #[test]
    fn pieces_are_taken_only_if_they_save_space_alone_or_together() {
        let mut ledger = Ledger::default();
        assert_eq!(ledger.enter("saves", account(1000, &[], &[(1, 900)])), ["saves"]);
        assert_eq!(ledger.enter("shares", account(100, &[1], &[])), ["shares"]);
        assert!(ledger.enter("first", account(1000, &[], &[(2, 1000), (3, 40)])).is_empty());
        assert!(ledger.enter("too small to pay for the first", account(55, &[2, 3], &[])).is_empty());
        assert_eq!(ledger.enter("neighbour", account(1000, &[3], &[(4, 900)])), ["neighbour"]);
        assert_eq!(ledger.enter("second", account(1000, &[2, 3], &[(5, 20)])), ["first", "second"]);

        assert!(ledger.enter("far short", account(1000, &[], &[(6, 2000)])).is_empty());
        assert!(ledger.enter("its twin", account(1000, &[6], &[])).is_empty());
        ledger.trim();
        assert!(!ledger.knows(ChunkId(6)) && ledger.knows(ChunkId(2)));
    }
}
