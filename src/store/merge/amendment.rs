//! Merging a large part that is nearly the same on both sides, with no second copy of it.
//!
//! The snapshot's part is held as the cells that it *shares* with a frozen view of the node's table, and a part with
//! the *rest*. A cell counts as shared if merging it would not change the node's, which then stands for it. So the
//! node's own newer writes cost nothing. Ahead of the merge the node notes the few members whose cells it will change,
//! and at the merge it changes those in place.

use ahash::AHashSet;

use super::cells::{Clocks, Sides, Target, is_idle};
use crate::collections::Checklist;
use crate::crdt::Cell;
use crate::store::entry::{Changes, Key, Part, PartBuilder, Schema};
use crate::store::txn::Replica;

/// Copying this many bytes takes about as long as merging a cell.
const BYTES_PER_CELL: usize = 1024;

#[derive(Default)]
pub struct Amendment {
    shared: Checklist,
    /// The members whose cells the merge would have changed, when they were last looked at.
    pending: AHashSet<Key>,
    /// What it takes to merge them, in cells.
    effort: usize,
}

/// The most cells that an amendment may change in a table of `total`.
pub fn limit(replica: &Replica, total: usize) -> usize {
    // With more, an amendment saves little memory.
    let limit = (total / 8).max(2);
    let has_clients = replica.journal().has_begun();
    // They wait for an amendment, and should wait no longer than it would take to free the table.
    if has_clients { limit.min((total / 512).max(1000)) } else { limit }
}

impl Amendment {
    pub fn new(shared: Checklist) -> Self {
        Self { shared, ..Self::default() }
    }

    pub fn effort(&self) -> usize {
        self.effort
    }

    /// The snapshot's cell for a member.
    fn offered<'a>(&'a self, rest: &'a Part, member: &[u8]) -> &'a [u8] {
        self.shared.get(member).or_else(|| rest.view().get_any(member)).unwrap_or_default()
    }

    /// Notes those of this node's cells that the merge would change. One that it would not change now, it will not
    /// change later either, unless the cell changes first.
    pub fn review(&mut self, target: Target, clocks: Clocks, rest: &Part, cells: &Changes) {
        for (member, mine) in cells {
            let theirs = self.offered(rest, member);
            let effort = 1 + (mine.len() + theirs.len()) / BYTES_PER_CELL;
            if !is_idle(clocks, Sides { mine, theirs }, target.schema.origins()) && self.pending.insert(member.clone())
            {
                self.effort += effort;
            }
        }
    }

    /// Merges the snapshot's part into `mine`, and returns whether any live write changed. `changes` are those since
    /// the last review, or none if this is not the table that was reviewed.
    pub fn apply(
        mut self,
        target: Target,
        clocks: Clocks,
        mine: &mut Part,
        rest: &Part,
        changes: Option<Changes>,
    ) -> bool {
        match changes {
            Some(changes) => self.pending.extend(changes.into_iter().map(|(member, _)| member)),
            // A shared cell that this node has lost is one that it has erased, so it stays lost.
            None => self.pending = mine.view().all().chain(rest.view().all()).map(|r| r.member.into()).collect(),
        }
        // Sorted, so that a simulation replays exactly although the set's hashing is keyed at random.
        let mut members: Vec<_> = self.pending.iter().collect();
        members.sort_unstable();
        target.merge_members(clocks, mine, members, |member| self.offered(rest, member))
    }

    /// The snapshot's part in full, for when too much differs.
    pub fn into_whole(self, rest: Part, schema: &Schema) -> Part {
        if self.shared.total() == 0 {
            return rest;
        }
        drop(self.pending);
        let mut whole = PartBuilder::new(schema, rest.kind());
        for record in rest.view().all() {
            whole.push(record.member, &Cell::decode(record.value));
        }
        drop(rest);
        whole.push_ticked(self.shared);
        whole.finish().expect("no shared member is among the rest")
    }
}
