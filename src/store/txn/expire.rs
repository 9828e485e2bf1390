//! What may be done to a key that is due, given what the other members are known to hold. An exclusive key is left to
//! the node that has its baton.

use smallvec::SmallVec;

use super::Txn;
use super::replica::Witnesses;
use crate::crdt::Stamp;
use crate::crdt::life::Role;
use crate::store::entry::Status;
use crate::store::event::Event;
use crate::store::keyspace::{Due, Listing, Place, ShardId};

impl Txn<'_> {
    /// Lets `act` at the keys that are listed so, until it does something to one. Returns whether it did.
    pub(in crate::store) fn deal_with(
        &mut self,
        id: ShardId,
        due: Due,
        listing: Listing,
        act: impl Fn(&mut Self, Place) -> bool,
    ) -> bool {
        let keys = self.locked.get(id).keys_listed(due, listing);
        keys.iter().any(|key| act(self, self.keyspace().place(id.db, key)))
    }

    /// For a key that may have been written since it was found to be due.
    pub(in crate::store) fn erase_if_due(&mut self, place: Place, witnesses: &Witnesses) -> bool {
        self.status(place).is_expired(self.now_ms()) && self.erase_if_allowed(place, witnesses)
    }

    pub(in crate::store) fn erase_if_allowed(&mut self, place: Place, witnesses: &Witnesses) -> bool {
        let status = self.status(place);
        let Some(deadline) = status.deadline.filter(|_| self.holds_batons([place.key])) else { return false };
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
    pub(in crate::store) fn remove_void_if_allowed(&mut self, place: Place, witnesses: &Witnesses) -> bool {
        if !self.holds_batons([place.key]) {
            return false;
        }
        let (me, origins) = (self.me(), self.origins());
        let is_removed = self.remove_void(place, |void| {
            void.stamp.origin == me || witnesses.has_heard(&origins.get(void.stamp.origin).node, void.ends_ms())
        });
        // Writes that a wrong clock stamped after their own deadline stay. Another node may be removing the expiry that
        // is now theirs, as void by the birth that has just gone here.
        if is_removed && let Status { kind: Some(_), deadline: deadline @ Some(_), .. } = self.status(place) {
            self.write_expiry(place, Role::Held, deadline, Event::Silent);
        }
        is_removed
    }
}
