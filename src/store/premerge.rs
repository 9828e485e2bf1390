//! Merging large parts ahead of a state merge, so that no request waits while a million members are compared.
//!
//! The node's table is frozen and merged into the snapshot's, which nobody else can see, with no lock held. Meanwhile
//! the live table notes the cells that change. Those are merged in turn, in shorter and shorter rounds. When the state
//! merge reaches the shard, only the last few are left, and the prepared table replaces the live one.

use ahash::AHashSet;

use super::entry::Entry;
use super::image::Image;
use super::key::Key;
use super::keyspace::ShardId;
use super::merge::{Clocks, merge_cell};
use super::part::{Changes, Large, Part};
use super::{Access, Kind, Store};
use crate::collections::{Frozen, Outcome};
use crate::crdt::Clock;

/// Rounds end when one had no more changes than this, or after so many.
const FEW_CHANGES: usize = 1000;
const MAX_ROUNDS: usize = 8;

/// Says that a part of a snapshot has this node's own merged in.
pub struct Prepared {
    /// All that the part has seen: the snapshot's clock, and this node's at the last round.
    pub clock: Clock,
    /// Whether it differs from this node's in any live write.
    pub is_news: bool,
}

impl Store {
    pub(super) fn prepare_merge(&self, image: &mut Image) {
        for id in self.keyspace.used_shards() {
            for (key, kind) in self.large_parts(id) {
                self.prepare_part(image, id, key, kind);
            }
        }
        // Once more, since the first parts went on changing while the others were merged.
        for (id, parts) in &mut image.prepared {
            for ((key, kind), prepared) in parts {
                let entry =
                    image.shards.entry(*id).or_default().entry(key.clone()).or_insert_with(|| Entry::new(*kind));
                entry.with_part(*kind, |theirs| self.catch_up(prepared, theirs, id.db, key));
            }
        }
    }

    fn large_parts(&self, id: ShardId) -> Vec<(Key, Kind)> {
        let _gate = self.gate.read();
        let (shard, mut found) = (self.lock_shard(id, Access::Read), Vec::new());
        for (key, entry) in shard.entries().filter(|(_, entry)| entry.form().is_right()) {
            found.extend(entry.parts().filter(|part| part.2.is_some()).map(|part| (key.clone(), part.0)));
        }
        found
    }

    /// Shows `look` a large part, and returns the clock that it has at that moment.
    fn with_large<R>(
        &self,
        db: u8,
        key: &[u8],
        kind: Kind,
        look: impl FnOnce(&mut Large) -> Option<R>,
    ) -> Option<(R, Clock)> {
        let (_gate, place) = (self.gate.read(), self.keyspace.place(db, key));
        let mut shard = self.lock_shard(place.shard, Access::Write);
        let (found, _) = shard.modify(place, kind, |entry| look(entry.large_mut(kind)?));
        Some((found?, self.clock()))
    }

    fn prepare_part(&self, image: &mut Image, id: ShardId, key: Key, kind: Kind) {
        let entries = image.shards.entry(id).or_default();
        let is_large = entries.get_mut(&key).is_some_and(|entry| entry.large_mut(kind).is_some());
        let start = |mine: &mut Large| {
            // Then the merge has only their few elements to look at.
            if !is_large && mine.summary.is_unseen_by(&image.clock) {
                return None;
            }
            mine.changes = Some(Changes::new());
            Some(mine.table.freeze())
        };
        let Some((frozen, clock)) = self.with_large(id.db, &key, kind, start) else { return };
        let mut prepared = Prepared { clock: image.clock.clone(), is_news: false };
        entries.entry(key.clone()).or_insert_with(|| Entry::new(kind)).with_part(kind, |theirs| {
            prepared.take_frozen(self, theirs, frozen, &clock);
            self.catch_up(&mut prepared, theirs, id.db, &key);
        });
        image.prepared.entry(id).or_default().insert((key, kind), prepared);
    }

    /// Merges what has changed in the live table, in shorter and shorter rounds.
    fn catch_up(&self, prepared: &mut Prepared, theirs: &mut Part, db: u8, key: &[u8]) {
        for _ in 0..MAX_ROUNDS {
            let take = |mine: &mut Large| mine.changes.as_mut().map(std::mem::take);
            let Some((changes, clock)) = self.with_large(db, key, theirs.kind(), take) else { break };
            prepared.take_changes(self, theirs, &changes, &clock);
            if changes.len() <= FEW_CHANGES {
                break;
            }
        }
    }
}

impl Prepared {
    /// Merges this node's cell for one member into `part`. Returns whether the part held that member.
    fn take(
        &mut self,
        store: &Store,
        part: &mut Part,
        (member, mine): (&[u8], &[u8]),
        clock: &Clock,
        scratch: &mut Vec<u8>,
    ) -> bool {
        let (kind, clocks, mut was_held) = (part.kind(), Clocks { mine: clock, theirs: &self.clock }, false);
        part.update(member, &store.thresholds, scratch, |theirs, out| {
            was_held = theirs.is_some();
            if theirs == Some(mine) {
                return Outcome::Keep;
            }
            merge_cell(store, kind, clocks, (mine, theirs.unwrap_or_default()), &mut self.is_news, out)
        });
        was_held
    }

    fn take_frozen(&mut self, store: &Store, part: &mut Part, mine: Frozen, clock: &Clock) {
        let (offered, mut shared, mut scratch) = (part.view().1.total(), 0, Vec::new());
        for record in mine.all() {
            shared += usize::from(self.take(store, part, (record.member, record.value), clock, &mut scratch));
        }
        if shared < offered {
            let held: AHashSet<&[u8]> = mine.all().map(|record| record.member).collect();
            let others = part.view().1.all().filter(|record| !held.contains(record.member));
            for member in others.map(|record| Key::from(record.member)).collect::<Vec<_>>() {
                self.take(store, part, (&member, &[]), clock, &mut scratch);
            }
        }
        self.clock.join(clock);
    }

    /// Merges the cells that changed up to `clock`.
    pub(super) fn take_changes(&mut self, store: &Store, part: &mut Part, changes: &Changes, clock: &Clock) {
        let (mut met, mut scratch) = (AHashSet::new(), Vec::new());
        for (member, cell) in changes.iter().rev().filter(|(member, _)| met.insert(member)) {
            self.take(store, part, (member, cell), clock, &mut scratch);
        }
        self.clock.join(clock);
    }
}
