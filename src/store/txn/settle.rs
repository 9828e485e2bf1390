//! Readying a key that has just been locked: elements that are due are hidden, and a board is put in its declared order.
//!
//! Neither is a write. Both depend only on the key's writes and the time, so every node does them for itself.

use super::Txn;
use super::attempt::Setback;
use crate::store::entry::Kind;
use crate::store::keyspace::{Access, Place};

impl Txn<'_> {
    /// If there is much to hide, an attempt does a slice of it and is set back. So only that key's clients wait.
    #[cold]
    pub(super) fn settle<'k>(&mut self, db: u8, keys: impl Iterator<Item = &'k [u8]>) {
        let keyspace = self.keyspace();
        for place in keys.map(|key| keyspace.place(db, key)) {
            if !self.is_unsettled(place) {
                continue;
            }
            if !self.lock_to_settle(place) {
                return;
            }
            while self.settle_slice(place) {
                if self.attempt.is_open {
                    return self.set_back(Setback::Locked);
                }
            }
        }
    }

    fn is_unsettled(&self, place: Place) -> bool {
        let (shard, now_ms) = (self.locked.get(place.shard), self.now_ms());
        shard.times().due_ms < now_ms && shard.get(place).is_some_and(|entry| entry.times().due_ms < now_ms)
    }

    /// Returns whether the key is locked for writing.
    fn lock_to_settle(&mut self, place: Place) -> bool {
        match () {
            () if self.locked.get(place.shard).allows(Access::Write) => true,
            // What its earlier commands have read must stay locked.
            () if self.is_joint() => {
                if self.attempt.is_open {
                    self.set_back(Setback::NeedsAll);
                }
                false
            }
            () => {
                let ids: Vec<_> = self.locked.ids().collect();
                self.lock_shards(ids, Access::Write)
            }
        }
    }

    /// Returns whether there is more to do.
    pub(in crate::store) fn settle_slice(&mut self, place: Place) -> bool {
        let (keyspace, now_ms) = (self.keyspace(), self.now_ms());
        if !self.is_unsettled(place) {
            return false;
        }
        let (shard, most) = (self.locked.get_mut(place.shard), keyspace.short_work().div_ceil(4));
        shard.modify(place, Kind::LIFE, |entry| entry.settle(keyspace.schema(), now_ms, most));
        keyspace.observer().inspect(|observer| observer.lapsed(place.shard.db, place.key));
        self.is_unsettled(place)
    }
}
