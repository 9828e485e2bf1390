//! Work on the whole store that happens at one moment, yet shard by shard.
//!
//! A snapshot or a state merge gives every shard a duty while the gate is shut, which takes no time. Whoever next locks
//! a shard to change it does its duties first, in order, and a background pass does the rest. So nobody sees half a
//! merge, and a snapshot holds nothing from after its moment.

use std::sync::atomic::Ordering;

use super::lock::Access;
use super::place::ShardId;
use super::{Duty, Keyspace};

impl Keyspace {
    /// The gate must be held exclusively.
    pub fn assign_duty(&self, id: ShardId, duty: Box<dyn Duty>) {
        let side = self.side(id);
        side.has_changes.fetch_or(duty.changes_keys(), Ordering::AcqRel);
        side.has_duties.store(true, Ordering::Release);
        side.duties.lock().push_back(duty);
        self.duties.fetch_add(1, Ordering::Relaxed);
    }

    /// Does a shard's duties, if it has any.
    pub fn settle(&self, id: ShardId) {
        if self.side(id).has_duties.load(Ordering::Acquire) {
            self.visit(id, Access::Write, |_| {});
        }
    }

    /// Does the duties of every shard that has one which changes keys.
    pub fn settle_changes(&self) {
        if self.duties.load(Ordering::Relaxed) > 0 {
            let has_changes = |id: &ShardId| self.side(*id).has_changes.load(Ordering::Acquire);
            self.used_shards().into_iter().filter(has_changes).for_each(|id| self.settle(id));
        }
    }
}
