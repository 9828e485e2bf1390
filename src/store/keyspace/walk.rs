//! Reading a whole database, for commands that name no key. Each method locks one shard at a time.

use std::sync::atomic::Ordering;

use super::Keyspace;
use super::lock::{Access, Shard};
use super::locked::Locked;
use super::place::ShardId;
use crate::store::entry::Kind;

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

/// One database at one time.
pub struct Walk<'a, 's> {
    keyspace: &'s Keyspace,
    /// The shards that its transaction holds already.
    locked: &'a Locked<'s>,
    db: u8,
    now_ms: u64,
}

impl<'a, 's> Walk<'a, 's> {
    /// The gate must be held for as long as it lasts.
    pub(in crate::store) fn new(keyspace: &'s Keyspace, locked: &'a Locked<'s>, db: u8, now_ms: u64) -> Self {
        Self { keyspace, locked, db, now_ms }
    }

    fn read<R>(&self, id: ShardId, look: impl FnOnce(&Shard) -> R) -> R {
        match self.locked.find(id) {
            Some(shard) => look(shard),
            None => look(&self.keyspace.lock_shard(id, Access::Read)),
        }
    }

    /// Visits the keys of a shard that users can see.
    fn walk(&self, id: ShardId, mut visit: impl FnMut(&[u8], Kind)) {
        self.read(id, |shard| {
            for (key, entry) in shard.entries() {
                if let Some(kind) = entry.status(self.keyspace.schema()).shown(self.now_ms) {
                    visit(key, kind.family());
                }
            }
        });
    }

    /// Visits every key.
    pub fn for_each_key(&self, mut visit: impl FnMut(&[u8], Kind)) {
        self.keyspace.shards_of(self.db).for_each(|id| self.walk(id, &mut visit));
    }

    /// Visits about `count` keys, and returns the cursor to go on from, or 0 at the end.
    pub fn scan(&self, mut cursor: u64, count: usize, mut visit: impl FnMut(&[u8], Kind)) -> u64 {
        let keyspace = self.keyspace;
        let mut left = count.max(1) as u64;
        for id in keyspace.shards_of(self.db).skip((cursor / SLICES).min(u16::MAX.into()) as usize) {
            let size = self.read(id, |shard| shard.entries().len()) as u64;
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
        let shards = self.keyspace.shards_of(self.db);
        let sizes: Vec<usize> = shards.clone().map(|id| self.count_keys(id)).collect();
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

    pub fn census(&self) -> Census {
        let mut census = Census::default();
        for id in self.keyspace.shards_of(self.db).filter(|_| self.keyspace.is_used(self.db)) {
            let side = self.keyspace.side(id);
            self.read(id, |_| {
                let expired = side.agenda.lock().count_expired(self.now_ms);
                census.keys += side.keys.load(Ordering::Relaxed) - expired;
                census.expiring += side.expiring.load(Ordering::Relaxed) - expired;
                census.expired += expired;
            });
        }
        census
    }

    /// How many keys a shard has, once the merges that have begun are done in it.
    fn count_keys(&self, id: ShardId) -> usize {
        self.read(id, |_| self.keyspace.keys_in(id))
    }
}
