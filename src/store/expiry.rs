//! Erasing what has expired and nobody writes to. It is hidden already; this frees its memory, by ordinary removes.

use smallvec::SmallVec;

use super::agenda::{Agenda, Due, Round};
use super::entry::Status;
use super::keyspace::{Place, ShardId};
use super::{Access, Event, Store, Txn, Witnesses};
use crate::crdt::life::Role;
use crate::crdt::{Stamp, Time};

/// The most keys looked at under one lock.
const BATCH: usize = 64;
/// How many keys that must stay are looked at again, in each shard and pass. There may be millions, for a long time.
const REVISITS: usize = 4;

/// One pass over the shards.
struct Pass<'a> {
    store: &'a Store,
    witnesses: &'a Witnesses,
    now: Time,
    /// No deadline from this one on can be dealt with yet.
    end_ms: u64,
    /// How many more keys may be dealt with.
    budget: usize,
}

impl Store {
    /// Deals with up to `budget` keys that are due, as far as the witnesses allow, and returns how many.
    pub fn erase_expired(&self, now: Time, witnesses: &Witnesses, budget: usize) -> usize {
        let end_ms = witnesses.horizon_ms().max(witnesses.graced_ms).min(now.millis());
        let mut pass = Pass { store: self, witnesses, now, end_ms, budget };
        for id in self.keyspace.used_shards() {
            if pass.budget > 0 && !self.keyspace.side(id).agenda.lock().is_idle(end_ms) {
                pass.erase_due(id);
                pass.revisit(id, |agenda| &mut agenda.kept, Due::of_deadline, Txn::erase_if_allowed);
                pass.revisit(id, |agenda| &mut agenda.void, Due::of_void, Txn::remove_void_if_allowed);
            }
        }
        budget - pass.budget
    }
}

/// How a key is listed, given its status and hash.
type Listing = fn(Status, u64) -> Option<Due>;

impl<'a> Pass<'a> {
    fn lock(&self, id: ShardId) -> Txn<'a> {
        let mut txn = self.store.shared(self.now);
        txn.lock_shards([id], Access::Write);
        txn
    }

    fn erase_due(&mut self, id: ShardId) {
        let agenda = &self.store.keyspace.side(id).agenda;
        while self.budget > 0 && agenda.lock().first(self.end_ms).is_some() {
            let mut txn = self.lock(id);
            for _ in 0..BATCH.min(self.budget) {
                let Some(due) = agenda.lock().first(self.end_ms) else { break };
                let erase = |txn: &mut Txn, place: Place| txn.erase_if_allowed(place, self.witnesses);
                if !txn.deal_with(id, due, Due::of_deadline, erase) {
                    agenda.lock().keep(due);
                }
                self.budget -= 1;
            }
        }
    }

    /// Goes on with a round until a few keys have had to stay.
    fn revisit(
        &mut self,
        id: ShardId,
        round: fn(&mut Agenda) -> &mut Round,
        listing: Listing,
        act: fn(&mut Txn<'a>, Place, &Witnesses) -> bool,
    ) {
        let (agenda, mut stayed) = (&self.store.keyspace.side(id).agenda, 0);
        while self.budget > 0 && stayed < REVISITS {
            let Some(due) = round(&mut agenda.lock()).next(self.now.millis()) else { return };
            match self.lock(id).deal_with(id, due, listing, |txn, place| act(txn, place, self.witnesses)) {
                true => self.budget -= 1,
                false => stayed += 1,
            }
        }
    }
}

impl Txn<'_> {
    /// Lets `act` at the keys that are listed so, until it does something to one. Returns whether it did.
    fn deal_with(&mut self, id: ShardId, due: Due, listing: Listing, act: impl Fn(&mut Self, Place) -> bool) -> bool {
        let keys = self.locked.get(id).keys_listed(due, listing);
        keys.iter().any(|key| act(self, self.store.keyspace.place(id.db, key)))
    }

    fn erase_if_allowed(&mut self, place: Place, witnesses: &Witnesses) -> bool {
        let status = self.status(place);
        let Some(deadline) = status.deadline else { return false };
        let is_heard = deadline < witnesses.horizon_ms();
        if is_heard && status.kind.is_some() {
            let parting = self.parting(place, witnesses);
            self.erase(place, Event::Expired, |_| true);
            if let Some(parting) = parting {
                self.leave(place, Event::Expired, parting);
            }
            return true;
        }
        let life = self.life(place);
        let (born_ms, records) = (life.born().millis(), life.expiries().iter().map(|expiry| expiry.stamp));
        let records: SmallVec<[Stamp; 2]> = records.collect();
        let is_allowed = (is_heard && records.iter().all(|&record| witnesses.all_hold(record, born_ms)))
            || witnesses.is_past_grace(deadline, born_ms, &records);
        if is_allowed {
            self.erase(place, Event::Expired, |_| true);
        }
        is_allowed
    }

    /// Its writer may have extended it in time, and then that is among the writes up to its deadline.
    fn remove_void_if_allowed(&mut self, place: Place, witnesses: &Witnesses) -> bool {
        let store = self.store;
        let is_removed = self.remove_void(place, |void| {
            void.stamp.origin == store.writer().id
                || witnesses.has_heard(&store.origins.get(void.stamp.origin).node, void.ends_ms())
        });
        // Writes that a wrong clock stamped after their own deadline stay. Another node may be removing the expiry that
        // is now theirs, as void by the birth that has just gone here.
        if is_removed && let Status { kind: Some(_), deadline: deadline @ Some(_), .. } = self.status(place) {
            self.write_expiry(place, Role::Held, deadline, Event::Silent);
        }
        is_removed
    }
}
