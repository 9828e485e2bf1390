//! Making room by deleting keys. An eviction is an ordinary remove, so it reaches every node.

use crate::crdt::Time;
use crate::store::event::Event;
use crate::store::keyspace::{Access, Candidate, DATABASES, Gate, Policy, ShardId};
use crate::store::txn::{Replica, Txn, persist};

/// A few are taken from each shard, so that a key which is alone in its shard is not drawn far more often than others.
const FROM_ONE_SHARD: usize = 4;
/// One key goes for each so many that are looked at, whatever the setting. Redis keeps the best of earlier samples instead.
const LEAST_SAMPLES: usize = 12;

/// What an eviction came to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Eviction {
    Done,
    /// The keys that it would look at are in use.
    Later,
    NoCandidate,
}

/// Evicts the best of about `samples` keys. No transaction may be open.
pub fn evict(replica: &Replica, now: Time, policy: Policy, samples: usize, random: &mut fastrand::Rng) -> Eviction {
    let Some(mut txn) = Txn::begin_soon(replica, now, Gate::Shared) else { return Eviction::Later };
    let keyspace = replica.keyspace();
    let databases: smallvec::SmallVec<[u8; 16]> = (0..DATABASES).filter(|&db| keyspace.is_used(db)).collect();
    let count = databases.len() * keyspace.shards_of(0).len();
    let (first, mut left) = (random.usize(..count.max(1)), samples.max(LEAST_SAMPLES));
    let (mut best, mut was_turned_away) = (None::<(Candidate, u8)>, false);
    for number in (first..count).chain(0..first) {
        let id = ShardId { db: databases[number % databases.len()], index: (number / databases.len()) as u16 };
        if keyspace.evictable_in(id, policy) == 0 {
            continue;
        }
        let Some(candidates) = txn.sample(id, policy, FROM_ONE_SHARD, random) else {
            was_turned_away = true;
            continue;
        };
        left = left.saturating_sub(candidates.len());
        best = best.into_iter().chain(candidates.into_iter().map(|candidate| (candidate, id.db))).max();
        if left == 0 {
            break;
        }
    }
    let Some((Candidate { key, .. }, db)) = best else {
        return if was_turned_away { Eviction::Later } else { Eviction::NoCandidate };
    };
    let place = keyspace.place(db, &key);
    let evict = |txn: &mut Txn| {
        txn.lock(db, [&key[..]], Access::Write);
        // Version 1 has no word for it.
        let event = if txn.records_lives() { Event::Evicted } else { Event::Del };
        // A key that has expired is a candidate too, and counts as that.
        !txn.is_set_back() && (!policy.only_expiring || txn.may_expire(place)) && txn.delete(&key, event)
    };
    txn.attempt(None);
    let mut is_evicted = evict(&mut txn);
    if let Some(retry) = txn.take_retry() {
        drop(txn);
        if retry.was_locked() {
            return Eviction::Later;
        }
        drop(retry);
        // The key is large. A log with no room shows in the storage's status, and refuses the client's write.
        let Ok(result) = persist(replica, now, evict) else { return Eviction::NoCandidate };
        is_evicted = result;
    }
    replica.count_evicted_keys(is_evicted.into());
    Eviction::Done
}
