//! Reading a whole database, for commands that name no key. Each method locks one shard at a time.

use std::sync::atomic::Ordering;

use super::key::Key;
use super::keyspace::ShardId;
use super::{Access, DATABASES, Kind, Store, Txn};

/// A scan takes a shard in slices of the keys' hashes. A key never changes its slice, however the table grows or
/// shrinks, so a scan that has passed every slice has met every key that stayed.
const SLICES: u64 = 16;

/// The keys of one database.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Census {
    pub keys: usize,
    /// How many of them have an expiry.
    pub expiring: usize,
    /// Keys that have expired and are not yet erased. The other counts leave them out.
    pub expired: usize,
}

impl Txn<'_> {
    /// Visits the keys of a shard that users can see.
    fn walk(&self, id: ShardId, mut visit: impl FnMut(&Key, Kind)) {
        for (key, entry) in self.store.lock_shard(id, Access::Read).entries() {
            if let Some(kind) = entry.status(&self.store.origins).shown(self.now_ms()) {
                visit(key, kind.family());
            }
        }
    }

    /// Visits every key of the selected database.
    pub fn for_each_key(&self, mut visit: impl FnMut(&[u8], Kind)) {
        self.store.keyspace.shards_of(self.db).for_each(|id| self.walk(id, |key, kind| visit(key, kind)));
    }

    /// Visits about `count` keys, and returns the cursor to go on from, or 0 at the end.
    pub fn scan(&self, mut cursor: u64, count: usize, mut visit: impl FnMut(&[u8], Kind)) -> u64 {
        let keyspace = &self.store.keyspace;
        let mut left = count.max(1) as u64;
        for id in keyspace.shards_of(self.db).skip((cursor / SLICES).min(u16::MAX.into()) as usize) {
            let size = self.store.lock_shard(id, Access::Read).entries().len() as u64;
            if left == 0 && size > 0 {
                return cursor;
            }
            let first = cursor % SLICES;
            let slices =
                first..(first + left.saturating_mul(SLICES).div_ceil(size.max(1)).clamp(1, SLICES)).min(SLICES);
            let slices = if size == 0 { first..SLICES } else { slices };
            self.walk(id, |key, kind| {
                if slices.contains(&((keyspace.hash(key) >> 32) % SLICES)) {
                    visit(key, kind);
                }
            });
            cursor += slices.end - first;
            if slices.end < SLICES {
                return cursor;
            }
            left = left.saturating_sub((size * (slices.end - first)).div_ceil(SLICES));
        }
        0
    }

    pub fn random_key(&self) -> Option<Vec<u8>> {
        let shards = self.store.keyspace.shards_of(self.db);
        let sizes: Vec<usize> = shards.clone().map(|id| self.store.count_keys(id)).collect();
        let mut pick = fastrand::usize(..sizes.iter().sum::<usize>().max(1));
        let first = sizes.iter().take_while(|&&size| pick.checked_sub(size).map(|rest| pick = rest).is_some()).count();
        // The shard picked may hold only expired keys.
        shards.cycle().skip(first).take(sizes.len()).find_map(|id| {
            let (mut chosen, mut met) = (None, 0);
            self.walk(id, |key, _| {
                met += 1;
                if fastrand::usize(..met) == 0 {
                    chosen = Some(key.to_vec());
                }
            });
            chosen
        })
    }

    pub fn census(&self, db: u8) -> Census {
        let mut census = Census::default();
        let keyspace = &self.store.keyspace;
        for id in keyspace.shards_of(db).filter(|_| keyspace.is_used(db)) {
            let shard = self.store.lock_shard(id, Access::Read);
            let expired = shard.side.agenda.lock().count_expired(self.now_ms());
            census.keys += shard.side.keys.load(Ordering::Relaxed) - expired;
            census.expiring += shard.side.expiring.load(Ordering::Relaxed) - expired;
            census.expired += expired;
        }
        census
    }

    /// The databases that have keys.
    pub fn censuses(&self) -> impl Iterator<Item = (u8, Census)> {
        (0..DATABASES).map(|db| (db, self.census(db))).filter(|(_, census)| census.keys > 0)
    }
}

impl Store {
    /// Whether any key has expired and is not yet erased.
    pub fn has_expired_keys(&self, now_ms: u64) -> bool {
        self.keyspace.used_shards().into_iter().any(|id| self.keyspace.side(id).agenda.lock().count_expired(now_ms) > 0)
    }

    /// How many keys there are, or were a moment ago. It waits for no command and no merge.
    pub fn estimate_keys(&self, now_ms: u64) -> usize {
        let sides = self.keyspace.used_shards().into_iter().map(|id| self.keyspace.side(id));
        sides
            .map(|side| side.keys.load(Ordering::Relaxed).saturating_sub(side.agenda.lock().count_expired(now_ms)))
            .sum()
    }

    fn count_keys(&self, id: ShardId) -> usize {
        self.lock_shard(id, Access::Read).side.keys.load(Ordering::Relaxed)
    }
}
