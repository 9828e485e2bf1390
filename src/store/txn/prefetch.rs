//! Loading what the next commands will touch, so that their cache misses overlap instead of following each other.
//!
//! Each miss depends on the one before: the shard's lock, the key's slot, its pack or its table's bucket, the record.
//! So the commands are passed over several times, one step each. Nothing here changes a result.

use either::Either::{Left, Right};
use serde::Deserialize;
use smallvec::SmallVec;

use super::Txn;
use crate::codec;
use crate::collections::{Pack, Table};
use crate::store::entry::Entry;
use crate::store::journal::{Op, Wanted};
use crate::store::keyspace::{Access, DATABASES, Place, Shard, Waiting};

/// About as many commands as the cache can hold the lines of, until they run.
pub const WINDOW: usize = 32;

#[derive(Clone, Copy)]
struct Lookup<'k> {
    place: Place<'k>,
    member: Option<&'k [u8]>,
}

/// The runs of lookups in one key.
fn by_key<'a, 'k>(lookups: &'a [Lookup<'k>]) -> impl Iterator<Item = &'a [Lookup<'k>]> {
    lookups.chunk_by(|a, b| a.place.hash == b.place.hash)
}

impl Txn<'_> {
    /// As [`Self::lock`], for a command that may have many keys.
    pub fn lock_several<'k>(&mut self, db: u8, keys: impl Iterator<Item = &'k [u8]>, access: Access) {
        let (keyspace, mut places) = (self.keyspace(), SmallVec::<[Place; 16]>::new());
        for place in keys.map(|key| keyspace.place(db, key)) {
            keyspace.prefetch_lock(place.shard);
            places.push(place);
        }
        self.begin_command(db);
        if !self.lock_shards(places.iter().map(|place| place.shard), access) {
            return;
        }
        // It may come to a large key after it has written a small one.
        if access == Access::Write {
            self.keep_undo();
        }
        let first = || places.iter().take(8 * WINDOW).map(|&place| (self.locked.get(place.shard), place));
        first().for_each(|(shard, place)| shard.prefetch_slot(place));
        first().filter_map(|(shard, place)| shard.guess(place)?.form().left()).for_each(Pack::prefetch);
        if keyspace.has_timetables() {
            self.settle(db, places.iter().map(|place| place.key));
        }
    }

    /// Takes the first [`WINDOW`] of them.
    pub fn prefetch<'k>(&mut self, wanted: impl Iterator<Item = Wanted<'k>>) {
        let (keyspace, mut lookups) = (self.keyspace(), SmallVec::<[Lookup; WINDOW]>::new());
        for Wanted { db, key, member } in wanted.take(WINDOW) {
            let known = lookups.last().map(|lookup| lookup.place).filter(|last| last.key == key && last.shard.db == db);
            let place = known.unwrap_or_else(|| {
                let place = keyspace.place(db, key);
                keyspace.prefetch_lock(place.shard);
                place
            });
            lookups.push(Lookup { place, member });
        }
        for place in by_key(&lookups).map(|run| run[0].place) {
            self.glance(place).inspect(|shard| shard.prefetch_slot(place));
        }
        if self.for_each_table(&lookups, Table::prefetch) {
            self.for_each_table(&lookups, Table::prefetch_record);
        }
        // Of two commands in a row on a key that expires, one mostly renews that.
        for place in by_key(&lookups).filter(|run| run.len() > 1).map(|run| run[0].place) {
            self.glance(place).inspect(|shard| shard.prefetch_deadline(place));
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
            self.prefetch(ops.filter_map(|op| op.first_target()).filter(|target| target.db < DATABASES));
        }
    }

    /// Locks a key's shard in place of all others, if that is free. No op may be under way.
    #[inline]
    fn glance(&mut self, place: Place) -> Option<&Shard<'_>> {
        self.locked.replace(self.replica.keyspace(), [place.shard], Access::Read, Waiting::Not).ok()?;
        Some(self.locked.get(place.shard))
    }

    /// Starts loading the entries of small keys, and takes `step` in the tables of large ones. Returns whether it met any.
    #[inline]
    fn for_each_table(&mut self, lookups: &[Lookup], step: impl Fn(&Table, &[u8])) -> bool {
        let mut has_met = false;
        for run in by_key(lookups) {
            let place = run[0].place;
            match self.glance(place).and_then(|shard| shard.guess(place)).map(Entry::form) {
                Some(Left(pack)) => pack.prefetch(),
                Some(Right(parts)) => {
                    let Some(large) = parts[0].borrowed().large else { continue };
                    run.iter().filter_map(|lookup| lookup.member).for_each(|member| step(large.table(), member));
                    has_met = true;
                }
                None => {}
            }
        }
        has_met
    }
}
