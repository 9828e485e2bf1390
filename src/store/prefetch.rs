//! Loading what the next commands will touch, so that their cache misses overlap instead of following each other.
//!
//! Each miss depends on the one before: the shard's lock, the key's slot, its pack or its table's bucket, the record.
//! So the commands are passed over four times, one step each. Nothing here changes a result.

use either::Either::{Left, Right};
use serde::Deserialize;
use smallvec::SmallVec;

use super::entry::Entry;
use super::keyspace::Place;
use super::{Access, DATABASES, Op, Txn};
use crate::codec;
use crate::collections::{Table, prefetch_address, prefetch_for_write};

/// About as many commands as the cache can hold the lines of, until they run.
pub const WINDOW: usize = 32;

/// A database, a key, and the member that will be looked for, if one will.
pub type Target<'k> = (u8, &'k [u8], Option<&'k [u8]>);

impl Txn<'_> {
    /// Takes up to [`WINDOW`] targets.
    pub fn prefetch<'k>(&mut self, wanted: impl Iterator<Item = Target<'k>>) {
        let (keyspace, mut steps) = (&self.store.keyspace, SmallVec::<[(Place, Option<&[u8]>); WINDOW]>::new());
        for (db, key, member) in wanted.take(WINDOW) {
            let known = steps.last().map(|step| step.0).filter(|last| last.key == key && last.shard.db == db);
            let place = known.unwrap_or_else(|| {
                let place = keyspace.place(db, key);
                let (lock, side) = keyspace.shard(place.shard);
                prefetch_for_write(lock);
                prefetch_address(side);
                place
            });
            steps.push((place, member));
        }
        for place in steps.chunk_by(|a, b| a.0.hash == b.0.hash).map(|run| run[0].0) {
            self.lock_shards([place.shard], Access::Read);
            self.locked.get(place.shard).prefetch_slot(place);
        }
        if self.for_each_table(&steps, Table::prefetch) {
            self.for_each_table(&steps, Table::prefetch_record);
        }
    }

    /// Call it before each entry of a stream, with that entry's number and the bytes from there on. Once in a window it
    /// prefetches the first write of each op that `op_in` finds. They need not have been checked.
    #[inline]
    pub fn prefetch_ops<'k, T: Deserialize<'k>>(
        &mut self,
        number: usize,
        rest: &'k [u8],
        op_in: impl Fn(T) -> Option<Op<'k>>,
    ) {
        // Not at the first entry, which is often the only one, or one that must wait.
        if number % WINDOW == 1 {
            let ops = codec::peek(rest).take(WINDOW).filter_map(op_in);
            self.prefetch(ops.filter_map(|op| op.first_target()).filter(|target| target.0 < DATABASES));
        }
    }

    /// Starts loading the entries of small keys, and takes `step` in the tables of large ones. Returns whether it met any.
    #[inline]
    fn for_each_table(&mut self, steps: &[(Place, Option<&[u8]>)], step: impl Fn(&Table, &[u8])) -> bool {
        let mut has_met = false;
        for run in steps.chunk_by(|a, b| a.0.hash == b.0.hash) {
            let place = run[0].0;
            self.lock_shards([place.shard], Access::Read);
            match self.locked.get(place.shard).get(place).map(Entry::form) {
                Some(Left(pack)) => pack.prefetch(),
                Some(Right(parts)) => {
                    let Some(large) = parts[0].large() else { continue };
                    run.iter().filter_map(|step| step.1).for_each(|member| step(&large.table, member));
                    has_met = true;
                }
                None => {}
            }
        }
        has_met
    }
}
