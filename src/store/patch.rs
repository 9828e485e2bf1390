//! Merging a large part that is nearly the same on both sides, with no second copy of it.
//!
//! The snapshot's part is held as the cells that it *shares* with a frozen view of the node's table, and a part with
//! the *rest*. A cell counts as shared if merging it would not change the node's, which then stands for it. So the
//! node's own newer writes cost nothing. Ahead of the merge the node notes the few members whose cells it will change,
//! and at the merge it changes those in place.

use ahash::AHashSet;

use super::Store;
use super::key::Key;
use super::merge::{Clocks, Target, is_idle, merge_cell};
use super::part::{Changes, Part, PartBuilder, Thresholds};
use crate::collections::Checklist;
use crate::crdt::Cell;

/// Copying this many bytes takes about as long as merging a cell.
const BYTES_PER_CELL: usize = 1024;

#[derive(Default)]
pub struct Patch {
    pub shared: Checklist,
    /// The members whose cells the merge would have changed, when they were last looked at.
    pending: AHashSet<Key>,
    /// What it takes to merge them, in cells.
    effort: usize,
}

impl Store {
    /// The most cells that a patch may change in a table of `total`.
    pub(super) fn patch_limit(&self, total: usize) -> usize {
        // With more, a patch saves little memory.
        let limit = (total / 8).max(2);
        let has_clients = self.writer.get().is_some();
        // They wait for a patch, and should wait no longer than it would take to free the table.
        if has_clients { limit.min((total / 512).max(1000)) } else { limit }
    }
}

impl Patch {
    pub fn new(shared: Checklist) -> Self {
        Self { shared, ..Self::default() }
    }

    pub fn effort(&self) -> usize {
        self.effort
    }

    /// The snapshot's cell for a member.
    fn offered<'a>(&'a self, rest: &'a Part, member: &[u8]) -> &'a [u8] {
        self.shared.get(member).or_else(|| rest.view().1.get_any(member)).unwrap_or_default()
    }

    /// Notes those of this node's cells that the merge would change. One that it would not change now, it will not
    /// change later either, unless the cell changes first.
    pub fn review(&mut self, target: Target, clocks: Clocks, rest: &Part, cells: &Changes) {
        for (member, mine) in cells {
            let theirs = self.offered(rest, member);
            let effort = 1 + (mine.len() + theirs.len()) / BYTES_PER_CELL;
            if !is_idle(target, clocks, (mine, theirs)) && self.pending.insert(member.clone()) {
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
            None => self.pending = mine.view().1.all().chain(rest.view().1.all()).map(|r| r.member.into()).collect(),
        }
        // Sorted, so that a simulation replays exactly although the set's hashing is keyed at random.
        let mut members: Vec<_> = self.pending.iter().collect();
        members.sort_unstable();
        let (mut scratch, mut changed) = (Vec::new(), false);
        for member in members {
            mine.update(member, &target.store.thresholds, &mut scratch, |old, out| {
                merge_cell(
                    target,
                    member,
                    clocks,
                    (old.unwrap_or_default(), self.offered(rest, member)),
                    &mut changed,
                    out,
                )
            });
        }
        changed
    }

    /// The snapshot's part in full, for when too much differs.
    pub fn into_whole(self, rest: Part, thresholds: &Thresholds) -> Part {
        if self.shared.total() == 0 {
            return rest;
        }
        drop(self.pending);
        let mut whole = PartBuilder::new(rest.kind());
        for record in rest.view().1.all() {
            whole.push(record.member, &Cell::decode(record.value), thresholds);
        }
        drop(rest);
        whole.push_ticked(self.shared, thresholds);
        whole.finish().expect("no shared member is among the rest")
    }
}
