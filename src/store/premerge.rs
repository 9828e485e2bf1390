//! Merging large parts ahead of a state merge, so that no request waits while a million members are compared.
//!
//! The node's table is read a few cells at a time, each time with the cells that have changed meanwhile. Then those are
//! read in shorter and shorter rounds, so that only the last few are left when the state merge reaches the shard. If the
//! merge changes little, the outcome is a [`Patch`]. Otherwise the node's cells are merged into the snapshot's table,
//! which nobody else can see, and that is a [`Replacement`] for the live one.
//!
//! The table is not frozen for this, since clients' writes would soon make a third copy of it.

use std::collections::BTreeSet;

use ahash::AHashSet;

use super::entry::Entry;
use super::image::{Image, Offer};
use super::key::Key;
use super::keyspace::ShardId;
use super::merge::{Clocks, Target, merge_cell};
use super::part::{Changes, Large, Part};
use super::patch::Patch;
use super::{Access, Kind, Store};
use crate::collections::{Outcome, View};
use crate::crdt::Clock;

/// Rounds end when one had no more changes than this, or after so many.
const FEW_CHANGES: usize = 1000;
const MAX_ROUNDS: usize = 8;
/// About this much of a table is read under one lock.
const BATCH_BYTES: usize = 16 << 10;

pub enum Prepared {
    Patch(Box<Patch>),
    Replacement(Replacement),
}

/// Says that a part of a snapshot has this node's own merged in.
pub struct Replacement {
    /// All that the part has seen: the snapshot's clock, and this node's at the last round.
    pub clock: Clock,
    /// Whether it differs from this node's in any live write.
    pub is_news: bool,
}

impl Store {
    pub(super) fn prepare_merge(&self, image: &mut Image) {
        for id in self.keyspace.used_shards() {
            let mut parts = self.large_parts(id);
            if parts.is_empty() {
                continue;
            }
            let offer = image.shards.entry(id).or_default();
            // These were small a moment ago.
            for name in offer.rivals.names() {
                parts.remove(&(name.key.into(), name.kind));
            }
            for (key, kind) in parts {
                Target { store: self, db: id.db, key: &key, kind }.prepare(offer, &image.clock);
            }
        }
        // Once more, since the first parts went on changing while the others were merged.
        for (id, offer) in &mut image.shards {
            for ((key, kind), prepared) in &mut offer.prepared {
                let target = Target { store: self, db: id.db, key, kind: *kind };
                let entry = offer.entries.entry(key.clone()).or_insert_with(|| Entry::new(*kind));
                entry.with_part(*kind, |theirs| target.catch_up(prepared, theirs, &image.clock));
            }
        }
    }

    fn large_parts(&self, id: ShardId) -> BTreeSet<(Key, Kind)> {
        let _gate = self.gate.read();
        let (shard, mut found) = (self.lock_shard(id, Access::Read), BTreeSet::new());
        for (key, entry) in shard.entries().filter(|(_, entry)| entry.form().is_right()) {
            found.extend(entry.parts().filter(|part| part.2.is_some()).map(|part| (key.clone(), part.0)));
        }
        found
    }
}

/// Copies the next few cells of a scan, and moves its cursor on.
fn next_batch(view: View, cursor: &mut u64) -> Changes {
    let (mut cells, mut bytes) = (Changes::new(), 0);
    loop {
        *cursor = view.scan_any(*cursor, |record| {
            bytes += record.member.len() + record.value.len();
            cells.push((record.member.into(), record.value.into()));
        });
        if *cursor == 0 || bytes >= BATCH_BYTES {
            return cells;
        }
    }
}

/// Each member's last change.
fn latest(changes: Changes) -> Changes {
    let mut met = AHashSet::new();
    changes.into_iter().rev().filter(|(member, _)| met.insert(member.clone())).collect()
}

/// How a pass over a table ended.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pass {
    Complete,
    /// It was asked to stop.
    Stopped,
    /// The table was swept meanwhile.
    Lost,
}

impl Target<'_> {
    /// Shows `look` the node's table, and returns the clock that it has at that moment.
    fn with_large<R>(self, look: impl FnOnce(&mut Large) -> Option<R>) -> Option<(R, Clock)> {
        let (_gate, place) = (self.store.gate.read(), self.store.keyspace.place(self.db, self.key));
        let mut shard = self.store.lock_shard(place.shard, Access::Write);
        let (found, _) = shard.modify(place, self.kind, |entry| look(entry.large_mut(self.kind)?));
        Some((found?, self.store.clock()))
    }

    /// The cells that `pick` finds in the node's table and those that changed since the last call, with the clock that
    /// they have. There are none if the table has been swept.
    fn read_cells(self, pick: impl FnOnce(View) -> Changes) -> Option<(Changes, Clock)> {
        let ((changes, mut cells), clock) = self.with_large(|mine| {
            let changes = std::mem::take(mine.changes.as_mut()?);
            Some((changes, pick(View::Table(&mine.table))))
        })?;
        cells.extend(latest(changes));
        Some((cells, clock))
    }

    /// Shows `visit` the node's cells with its clock, for as long as that returns true. A cell may come many times.
    fn read_mine(self, mut visit: impl FnMut(&Changes, &Clock) -> bool) -> Pass {
        let mut cursor = 0;
        loop {
            let Some((cells, clock)) = self.read_cells(|mine| next_batch(mine, &mut cursor)) else { return Pass::Lost };
            if !visit(&cells, &clock) {
                return Pass::Stopped;
            }
            if cursor == 0 {
                return Pass::Complete;
            }
        }
    }

    /// As [`Self::read_mine`], for the empty cells of the members that only `theirs` holds.
    fn read_missing(self, theirs: &mut Part, mut visit: impl FnMut(&mut Part, &Changes, &Clock)) {
        let mut cursor = 0;
        loop {
            let members = next_batch(theirs.view().1, &mut cursor).into_iter().map(|(member, _)| member);
            let pick = |mine: View| {
                let missing = members.filter(|member| mine.get_any(member).is_none());
                missing.map(|member| (member, Key::from(&[][..]))).collect()
            };
            let Some((cells, clock)) = self.read_cells(pick) else { return };
            visit(theirs, &cells, &clock);
            if cursor == 0 {
                return;
            }
        }
    }

    fn prepare(self, offer: &mut Offer, their_clock: &Clock) {
        let name = (Key::from(self.key), self.kind);
        let is_large = offer.prepared.contains_key(&name)
            || offer.entries.get_mut(self.key).is_some_and(|entry| entry.large_mut(self.kind).is_some());
        let watch = |mine: &mut Large| {
            // Then the merge has only their few elements to look at.
            if !is_large && mine.summary.is_unseen_by(their_clock) {
                return None;
            }
            mine.changes = Some(Changes::new());
            Some(View::Table(&mine.table).total())
        };
        let Some((total, watched_from)) = self.with_large(watch) else { return };
        let mut patch = match offer.prepared.remove(&name) {
            Some(Prepared::Patch(patch)) => patch,
            _ => Box::default(),
        };
        let entry = offer.entries.entry(self.key.into()).or_insert_with(|| Entry::new(self.kind));
        entry.with_part(self.kind, |theirs| {
            let mut prepared = if self.try_patch(&mut patch, theirs, their_clock, self.store.patch_limit(total)) {
                Prepared::Patch(patch)
            } else {
                let rest = std::mem::replace(theirs, Part::new(self.kind));
                *theirs = patch.into_whole(rest, &self.store.thresholds);
                Prepared::Replacement(self.merge_mine_into(theirs, their_clock, &watched_from))
            };
            self.catch_up(&mut prepared, theirs, their_clock);
            offer.prepared.insert(name, prepared);
        });
    }

    /// Reviews every cell, and returns whether a patch will do. It will if the table is swept meanwhile.
    fn try_patch(self, patch: &mut Patch, rest: &mut Part, theirs: &Clock, limit: usize) -> bool {
        if rest.view().1.total() > limit {
            return false;
        }
        self.read_missing(rest, |rest, cells, mine| patch.review(self, Clocks { mine, theirs }, rest, cells));
        let pass = self.read_mine(|cells, mine| {
            patch.review(self, Clocks { mine, theirs }, rest, cells);
            patch.effort() <= limit
        });
        pass != Pass::Stopped
    }

    fn merge_mine_into(self, theirs: &mut Part, their_clock: &Clock, watched_from: &Clock) -> Replacement {
        let mut replacement = Replacement { clock: their_clock.clone(), is_news: false };
        // First, since it may shrink their table, while the other pass may grow it.
        self.read_missing(theirs, |theirs, cells, clock| replacement.take(self, theirs, cells, clock));
        let pass = self.read_mine(|cells, clock| {
            replacement.take(self, theirs, cells, clock);
            true
        });
        if pass == Pass::Complete {
            replacement.clock.join(watched_from);
        }
        replacement
    }

    /// Takes in what has changed in the live table, in shorter and shorter rounds.
    fn catch_up(self, prepared: &mut Prepared, theirs: &mut Part, their_clock: &Clock) {
        for _ in 0..MAX_ROUNDS {
            let Some((changes, clock)) = self.read_cells(|_| Changes::new()) else { break };
            let count = changes.len();
            match prepared {
                Prepared::Patch(patch) => {
                    patch.review(self, Clocks { mine: &clock, theirs: their_clock }, theirs, &changes);
                }
                Prepared::Replacement(replacement) => replacement.take_changes(self, theirs, changes, &clock),
            }
            if count <= FEW_CHANGES {
                break;
            }
        }
    }
}

impl Replacement {
    /// Merges some of this node's cells, as they were at `clock`, into `part`.
    fn take(&mut self, target: Target, part: &mut Part, cells: &Changes, clock: &Clock) {
        let (clocks, mut scratch) = (Clocks { mine: clock, theirs: &self.clock }, Vec::new());
        for (member, mine) in cells {
            part.update(member, &target.store.thresholds, &mut scratch, |theirs, out| {
                if theirs == Some(mine) {
                    return Outcome::Keep;
                }
                merge_cell(target, member, clocks, (mine, theirs.unwrap_or_default()), &mut self.is_news, out)
            });
        }
    }

    /// Merges the cells that changed up to `clock`.
    pub(super) fn take_changes(&mut self, target: Target, part: &mut Part, changes: Changes, clock: &Clock) {
        self.take(target, part, &latest(changes), clock);
        self.clock.join(clock);
    }
}
