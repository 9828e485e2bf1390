//! Erasing what has expired and nobody writes to. It is hidden already; this frees its memory, by ordinary removes.

use std::cell::RefCell;

use super::elements;
use crate::crdt::Time;
use crate::store::entry::Key;
use crate::store::keyspace::{Access, Agenda, Due, Gate, Listing, Place, Round, ShardId};
use crate::store::txn::{Replica, Txn, Witnesses, persist};

/// The most keys looked at under one lock.
const BATCH: usize = 64;
/// How many keys that must stay are looked at again, in each shard and pass. There may be millions, for a long time.
const REVISITS: usize = 4;

/// One pass over the shards.
struct Pass<'a> {
    replica: &'a Replica,
    witnesses: &'a Witnesses,
    now: Time,
    /// No deadline from this one on can be dealt with yet.
    end_ms: u64,
    /// How many more keys may be dealt with.
    budget: usize,
    /// Large keys that are due. Each is erased by an op of its own, which may take an errand.
    large: RefCell<Vec<(u8, Key)>>,
}

/// Deals with up to `budget` keys and elements that are due, as far as the witnesses allow, and returns how many.
pub fn erase_expired(replica: &Replica, now: Time, witnesses: &Witnesses, budget: usize) -> usize {
    let end_ms = witnesses.horizon_ms().max(witnesses.graced_ms).min(now.millis());
    let mut pass = Pass { replica, witnesses, now, end_ms, budget, large: RefCell::default() };
    for id in replica.keyspace().used_shards() {
        if pass.budget > 0 && !replica.keyspace().agenda(id).lock().is_idle(end_ms) {
            pass.erase_due(id);
            pass.revisit(id, |agenda| &mut agenda.kept, Due::of_deadline, Pass::erase_if_small);
            pass.revisit(
                id,
                |agenda| &mut agenda.void,
                Due::of_void,
                |pass, txn, place| txn.remove_void_if_allowed(place, pass.witnesses),
            );
        }
    }
    pass.erase_large();
    for id in replica.keyspace().used_shards().into_iter().filter(|_| replica.keyspace().has_timetables()) {
        elements::Pass { replica, witnesses, id, now, end_ms }.run(&mut pass.budget);
    }
    budget - pass.budget
}

impl<'a> Pass<'a> {
    fn lock(&self, id: ShardId) -> Txn<'a> {
        let mut txn = Txn::begin(self.replica, self.now, Gate::Shared);
        txn.lock_shards([id], Access::Write);
        txn
    }

    fn erase_if_small(&self, txn: &mut Txn, place: Place) -> bool {
        if txn.is_large(place) {
            self.large.borrow_mut().push((place.shard.db, place.key.into()));
            return false;
        }
        txn.erase_if_allowed(place, self.witnesses)
    }

    fn erase_large(&mut self) {
        for (db, key) in self.large.take() {
            let place = self.replica.keyspace().place(db, &key);
            let erase = |txn: &mut Txn| {
                txn.lock_shards([place.shard], Access::Write) && txn.erase_if_due(place, self.witnesses)
            };
            // A log with no room shows in the storage's status, and the key is tried again.
            if self.budget > 0 && persist(self.replica, self.now, erase) == Ok(true) {
                self.budget -= 1;
            }
        }
    }

    fn erase_due(&mut self, id: ShardId) {
        let agenda = self.replica.keyspace().agenda(id);
        while self.budget > 0 && agenda.lock().first(self.end_ms).is_some() {
            let mut txn = self.lock(id);
            for _ in 0..BATCH.min(self.budget) {
                let Some(due) = agenda.lock().first(self.end_ms) else { break };
                let erase = |txn: &mut Txn, place: Place| self.erase_if_small(txn, place);
                if !txn.deal_with(id, due, Due::of_deadline, erase) {
                    agenda.lock().keep(due);
                }
                self.budget -= 1;
            }
            txn.give_way();
        }
    }

    /// Goes on with a round until a few keys have had to stay.
    fn revisit(
        &mut self,
        id: ShardId,
        round: fn(&mut Agenda) -> &mut Round,
        listing: Listing,
        act: fn(&Self, &mut Txn, Place) -> bool,
    ) {
        let (agenda, mut stayed) = (self.replica.keyspace().agenda(id), 0);
        while self.budget > 0 && stayed < REVISITS {
            let Some(due) = round(&mut agenda.lock()).next(self.now.millis()) else { return };
            match self.lock(id).deal_with(id, due, listing, |txn, place| act(self, txn, place)) {
                true => self.budget -= 1,
                false => stayed += 1,
            }
        }
    }
}
