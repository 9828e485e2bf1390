//! Members copied out of the store, so that a command can go on to write them.

use smallvec::SmallVec;

use crate::error::Result;
use crate::store::{Event, Intent, Txn};
use crate::types::Remove;
use crate::types::set::{self, Edit, ruled};
use crate::types::zset::{self, Add, Condition, board};

/// Members, each with a score unless they are a set's. A few short ones take no allocation.
pub struct Batch<S> {
    bytes: SmallVec<[u8; 128]>,
    /// Each member's length and score.
    items: SmallVec<[(usize, S); 4]>,
}

impl<M: AsRef<[u8]>, S> FromIterator<(M, S)> for Batch<S> {
    fn from_iter<I: IntoIterator<Item = (M, S)>>(members: I) -> Self {
        let mut batch = Self { bytes: SmallVec::new(), items: SmallVec::new() };
        for (member, score) in members {
            batch.bytes.extend_from_slice(member.as_ref());
            batch.items.push((member.as_ref().len(), score));
        }
        batch
    }
}

impl<S: Copy> Batch<S> {
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&[u8], S)> {
        let mut rest = &self.bytes[..];
        self.items.iter().map(move |&(len, score)| (rest.split_off(..len).unwrap_or_default(), score))
    }

    pub fn remove_from(&self, txn: &mut Txn, key: &[u8], remove: Remove, event: Event) -> Result<()> {
        self.iter().try_for_each(|(member, _)| remove(txn, key, member, event).map(drop))
    }

    /// Deletes what `key` holds. That is announced only if nothing is to take its place.
    fn make_room(&self, txn: &mut Txn, key: &[u8]) {
        txn.delete(key, if self.items.is_empty() { Event::Del } else { Event::Silent });
    }
}

impl Batch<f64> {
    /// Makes `key` a sorted set of these members, and returns their number. On a board that ranks ties, each has had its
    /// score since it got its last one in `sources`.
    pub fn store(&self, txn: &mut Txn, key: &[u8], sources: &[&[u8]], event: Event) -> Result<usize> {
        let kind = board::kind_to_store(txn, key, sources);
        let is_board = kind.is_variant() && (!self.items.is_empty() || txn.variant(txn.place(key)).is_some());
        let timed = self.iter().filter(|_| is_board);
        let arrivals: Vec<_> =
            timed.map(|(member, _)| board::last_arrival(txn, sources, member).unwrap_or_default()).collect();
        if is_board {
            txn.delete(key, Event::Silent);
            txn.declare(txn.place(key), kind, event, Intent::Assign);
        } else {
            self.make_room(txn, key);
        }
        for (index, (member, score)) in self.iter().enumerate() {
            let since = arrivals.get(index).copied();
            zset::add(txn, key, Add { member, score, condition: Condition::Always, since }, event, |_| true)?;
        }
        Ok(self.items.len())
    }
}

impl Batch<()> {
    pub fn of(members: impl IntoIterator<Item: AsRef<[u8]>>) -> Self {
        members.into_iter().map(|member| (member, ())).collect()
    }

    /// Makes `key` a set of these members, and returns their number. A set that has a kind keeps it, but as in
    /// Redis no key keeps its expiry.
    pub fn store(&self, txn: &mut Txn, key: &[u8], event: Event) -> Result<usize> {
        if ruled::exists(txn, key) {
            let kept: ahash::AHashSet<_> = self.iter().map(|(member, ())| member).collect();
            let others = Self::of(
                set::read(txn, key)?.into_iter().flat_map(|set| set.iter()).filter(|member| !kept.contains(&**member)),
            );
            ruled::check_edits(txn, key, Edit::Remove, others.iter().map(|(member, ())| member))?;
            ruled::check_edits(txn, key, Edit::Add, self.iter().map(|(member, ())| member))?;
            if txn.deadline(key).is_some() {
                txn.expire(key, None);
            }
            others.remove_from(txn, key, set::remove, event)?;
        } else {
            self.make_room(txn, key);
        }
        self.iter().try_for_each(|(member, ())| set::add(txn, key, member, event).map(drop))?;
        Ok(self.items.len())
    }
}
