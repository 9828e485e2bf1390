//! Loading what the next commands will touch, so that their cache misses overlap instead of following each other.
//!
//! Each miss depends on the one before: the key's slot, then its pack or its table's bucket, then the record. So the
//! commands are passed over three times, one step each. Nothing here changes a result.

use smallvec::SmallVec;

use super::entry::Entry;
use super::keyspace::Place;
use super::{Access, Txn};
use crate::collections::Table;

/// About as many commands as the cache can hold the lines of, until they run.
pub const WINDOW: usize = 32;

impl Txn<'_> {
    /// Takes up to [`WINDOW`] keys, each with the member that will be looked for, if one will.
    pub fn prefetch<'k>(&mut self, db: u8, wanted: impl Iterator<Item = (&'k [u8], Option<&'k [u8]>)>) {
        let mut steps = SmallVec::<[(Place, Option<&[u8]>); WINDOW]>::new();
        for (key, member) in wanted.take(WINDOW) {
            let known = steps.last().map(|step| step.0).filter(|last| last.key == key);
            let place = known.unwrap_or_else(|| self.store.keyspace.place(db, key));
            if known.is_none() {
                self.locked.replace(self.store, [place.shard], Access::Read);
                self.locked.get(place.shard).prefetch_slot(place);
            }
            steps.push((place, member));
        }
        if self.for_each_table(&steps, Table::prefetch) {
            self.for_each_table(&steps, Table::prefetch_record);
        }
    }

    /// Starts loading the entries of small keys, and takes `step` in the tables of large ones. Returns whether it met any.
    #[inline]
    fn for_each_table(&mut self, steps: &[(Place, Option<&[u8]>)], step: impl Fn(&Table, &[u8])) -> bool {
        let mut has_met = false;
        for run in steps.chunk_by(|a, b| a.0.hash == b.0.hash) {
            let place = run[0].0;
            self.locked.replace(self.store, [place.shard], Access::Read);
            match self.locked.get(place.shard).get(place) {
                Some(Entry::Packed(pack)) => pack.prefetch(),
                Some(Entry::Parts(parts)) => {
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
