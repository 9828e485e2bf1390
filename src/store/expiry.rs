//! Erasing expired keys that nobody writes to. They are hidden already; this frees their memory, by ordinary removes.

use super::key::Key;
use super::{Access, Event, Store};
use crate::crdt::Time;

/// The most keys erased under one lock.
const BATCH: usize = 64;

impl Store {
    /// Erases up to about `budget` keys whose deadline is before `horizon_ms`, and returns how many. The caller picks a
    /// horizon before which no node can still have extended a key unheard.
    pub fn erase_expired(&self, now: Time, horizon_ms: u64, budget: usize) -> usize {
        let end = (horizon_ms.min(now.millis()), Key::from(&[][..]));
        let mut erased = 0;
        for id in self.keyspace.used_shards() {
            let side = self.keyspace.side(id);
            while erased < budget && side.deadlines.lock().range(..&end).next().is_some() {
                let mut txn = self.shared(now);
                txn.lock_shards([id], Access::Write);
                let due: Vec<Key> =
                    side.deadlines.lock().range(..&end).take(BATCH).map(|((_, key), _)| key.clone()).collect();
                due.iter().for_each(|key| txn.erase(self.keyspace.place(id.db, key), Event::Expired, |_| true));
                erased += due.len().max(1);
            }
        }
        erased
    }
}
