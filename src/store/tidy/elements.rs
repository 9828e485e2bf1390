//! Hiding the elements that have expired in keys that nobody uses, and then erasing them by ordinary removes.

use crate::crdt::Time;
use crate::store::keyspace::{Access, Gate, ShardId};
use crate::store::txn::{Replica, Txn, Witnesses};

/// The most elements that are erased under one lock, and the most keys that are taken from a timetable at once.
const BATCH: usize = 256;
/// How many batches that must all stay are looked at, in each shard and pass.
const REVISITS: usize = 4;

/// One pass over one shard.
pub struct Pass<'a> {
    pub replica: &'a Replica,
    pub witnesses: &'a Witnesses,
    pub id: ShardId,
    pub now: Time,
    /// No chore from this time on can be done yet.
    pub end_ms: u64,
}

impl<'a> Pass<'a> {
    /// Takes what it does from the budget.
    pub fn run(&self, budget: &mut usize) {
        self.hide(budget);
        self.erase(budget);
    }

    fn locked<R>(&self, work: impl FnOnce(&mut Txn) -> R) -> R {
        let mut txn = Txn::begin(self.replica, self.now, Gate::Shared);
        txn.lock_shards([self.id], Access::Write);
        let result = work(&mut txn);
        txn.give_way();
        result
    }

    fn hide(&self, budget: &mut usize) {
        let keyspace = self.replica.keyspace();
        while *budget > 0 && keyspace.times(self.id).due_ms < self.now.millis() {
            let due = keyspace.timetable(self.id).lock().due(self.now.millis(), BATCH);
            for key in due {
                let has_more = self.locked(|txn| txn.settle_slice(keyspace.place(self.id.db, &key)));
                *budget = budget.saturating_sub(if has_more { BATCH } else { 1 });
            }
        }
    }

    fn erase(&self, budget: &mut usize) {
        let (keyspace, mut stayed) = (self.replica.keyspace(), 0);
        while *budget > 0 && stayed < REVISITS && keyspace.times(self.id).chore_ms < self.end_ms {
            let next = keyspace.timetable(self.id).lock().next_chores(self.end_ms, 1).pop();
            let erase = |key| {
                self.locked(|txn| txn.do_chores(keyspace.place(self.id.db, key), self.witnesses, self.end_ms, BATCH))
            };
            match next.as_deref().map_or(0, erase) {
                0 => stayed += 1,
                done => *budget = budget.saturating_sub(done),
            }
        }
    }
}
