//! Work on the whole store that happens at one moment, yet shard by shard.
//!
//! A snapshot or a state merge gives every shard a duty while the gate is shut, which takes no time. Whoever next locks
//! a shard to change it does its duties first, in order, and a background pass does the rest. So nobody sees half a
//! merge, and a snapshot holds nothing from after its moment.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::capture::Captured;
use super::keyspace::ShardId;
use super::merge::Foreign;
use super::shard::Shard;
use super::{Access, Store};
use crate::tally;

pub enum Duty {
    Capture(Arc<Captured>),
    Merge(Box<Foreign>),
}

impl Store {
    /// The gate must be held exclusively.
    pub(super) fn assign_duty(&self, id: ShardId, duty: Duty) {
        let side = self.keyspace.side(id);
        side.has_merge.fetch_or(matches!(duty, Duty::Merge(_)), Ordering::AcqRel);
        side.has_duties.store(true, Ordering::Release);
        side.duties.lock().push_back(duty);
        self.duties.fetch_add(1, Ordering::Relaxed);
    }

    /// Does a shard's duties, if it has any.
    pub(super) fn settle(&self, id: ShardId) {
        if self.keyspace.side(id).has_duties.load(Ordering::Acquire) {
            let _gate = self.gate.read();
            self.lock_shard(id, Access::Write);
        }
    }

    /// Finishes the merges that have begun.
    pub fn finish_merges(&self) {
        if self.duties.load(Ordering::Relaxed) > 0 {
            let has_merge = |id: &ShardId| self.keyspace.side(*id).has_merge.load(Ordering::Acquire);
            self.keyspace.used_shards().into_iter().filter(has_merge).for_each(|id| self.settle(id));
        }
    }
}

impl Shard<'_> {
    #[cold]
    pub(super) fn do_duties(&mut self) {
        let duties = std::mem::take(&mut *self.side.duties.lock());
        self.store.duties.fetch_sub(duties.len(), Ordering::Relaxed);
        for duty in duties {
            tally::for_transit(|| match duty {
                Duty::Capture(captured) => captured.add(self),
                Duty::Merge(foreign) => self.merge(*foreign),
            });
        }
        self.side.has_duties.store(false, Ordering::Release);
        self.side.has_merge.store(false, Ordering::Release);
    }
}
