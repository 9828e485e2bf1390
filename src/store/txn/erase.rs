//! Erasing whole keys and databases. As any remove does, that erases what this node has seen and nothing else.

use std::ops::Range;

use smallvec::SmallVec;

use super::Txn;
use crate::store::entry::{Key, Kind, Seen, Stored, Sweep};
use crate::store::errand::{Prepared, Task};
use crate::store::event::Event;
use crate::store::journal::Write;
use crate::store::keyspace::{Access, Place};

impl Txn<'_> {
    /// Deletes a key, and returns whether it existed.
    pub fn delete(&mut self, key: &[u8], event: Event) -> bool {
        let place = self.place(key);
        let status = self.status(place);
        let existed = status.shown(self.now_ms()).is_some();
        // Records without data are there for writes that are still on their way.
        if status.kind.is_some() || !self.records_lives {
            self.bury(place, if existed { event } else { Event::Expired });
        }
        if self.keyspace().has_timetables() {
            self.erase_lapsed(place);
        }
        existed
    }

    /// Removes all elements of a key. One whose kind is declared stays.
    pub fn empty(&mut self, key: &[u8], event: Event) {
        let place = self.place(key);
        match self.variant(place) {
            Some(kind) => self.erase(place, event, |other| other == kind),
            None => _ = self.delete(key, event),
        }
    }

    /// Erases every live write of the chosen kinds in a key.
    pub(super) fn erase(&mut self, place: Place, event: Event, chosen: impl Fn(Kind) -> bool) {
        let Some(entry) = self.entry(place) else { return };
        let is_live = |part: &Stored| part.kind != Kind::LIFE && (part.kind.is_declared() || !part.view.is_empty());
        let live = entry.parts(self.schema()).filter(is_live).map(|part| part.kind);
        let live = live.chain(entry.has_records().then_some(Kind::LIFE));
        let kinds: SmallVec<[Kind; 4]> = live.filter(|&kind| chosen(kind)).collect();
        if event == Event::Expired && kinds.iter().any(|&kind| kind != Kind::LIFE) {
            self.attempt.expired_keys += 1;
        }
        kinds.into_iter().for_each(|kind| self.sweep(place, kind, event));
    }

    pub(super) fn sweep(&mut self, place: Place, kind: Kind, event: Event) {
        match self.prepare_erasure(place, kind) {
            Prepared::Ready(job) => return self.rewrite(place, kind, event, job, None),
            Prepared::Later => return,
            Prepared::Not => {}
        }
        let (me, mut runs) = (self.me(), Vec::new());
        let Some(entry) = self.entry(place) else { return };
        // Only the runs of others need the cells, which a compact part would have to unfold.
        let summary = entry.part_where(self.schema(), |held| held == kind).map(Stored::summary);
        let seen = summary.filter(|summary| !summary.has_runs_of_others(me)).map(|summary| summary.seen_as(me));
        let from_cells = || entry.inspect(kind, self.schema(), |part| Sweep::of(part, me, &mut runs).seen);
        let Some(seen) = seen.or_else(from_cells) else { return };
        let sweep = Sweep { seen, runs: &runs };
        let presence = self.applier.sweep(self.locked.get_mut(place.shard), place, kind, me, &sweep);
        self.address(place, event);
        self.draft.stamp();
        self.draft.note(presence);
        self.draft.push(&Write::Sweep { kind: kind.number(), sweep });
    }

    fn prepare_erasure(&mut self, place: Place, kind: Kind) -> Prepared {
        let effort = self.large(place, kind).map_or(0, |large| {
            Sweep { seen: large.summary().seen_as(self.me()), runs: &[] }.effort(kind, large, self.me())
        });
        if self.is_long(effort) { self.order(place, kind, Task::Erase) } else { Prepared::Not }
    }

    /// The parts of a database that have more elements than a command should go through.
    pub(super) fn large_parts(&self, db: u8) -> Vec<(Key, Kind)> {
        let entries = self.keyspace().shards_of(db).flat_map(|id| self.locked.get(id).entries());
        let mut found = Vec::new();
        for (key, entry) in entries.filter(|(_, entry)| entry.form().is_right()) {
            let large = entry.parts(self.schema()).filter(|part| self.keyspace().is_large(part.large));
            found.extend(large.map(|part| (Key::from(key), part.kind)));
        }
        found
    }

    /// Erases all that this node has seen in some databases. It needs the exclusive gate.
    pub fn flush(&mut self, databases: Range<u8>) {
        let keyspace = self.keyspace();
        let mut databases: Vec<u8> = databases.filter(|&db| keyspace.is_used(db)).collect();
        self.lock_shards(databases.iter().flat_map(|&db| keyspace.shards_of(db)), Access::Write);
        databases.retain(|&db| keyspace.shards_of(db).any(|id| self.locked.get(id).entries().len() > 0));
        for &db in &databases {
            for (key, kind) in self.large_parts(db) {
                self.prepare_erasure(keyspace.place(db, &key), kind);
            }
        }
        if !self.make_final() {
            return;
        }
        let (me, witnesses, mut partings) = (self.me(), self.replica.witnesses(), Vec::new());
        for id in databases.iter().flat_map(|&db| keyspace.shards_of(db)) {
            let mut named = Vec::new();
            for (key, entry) in self.locked.get(id).entries() {
                // A flush lists no runs, and passes over large parts.
                let needs_sweep =
                    |part: &Stored| keyspace.is_large(part.large) || part.summary().has_runs_of_others(me);
                named.extend(entry.parts(self.schema()).filter(needs_sweep).map(|part| (Key::from(key), part.kind)));
                if entry.status(self.schema()).deadline.is_some() {
                    let parting = self.parting(keyspace.place(id.db, key), &witnesses);
                    partings.extend(parting.map(|parting| (id.db, Key::from(key), parting)));
                }
            }
            named.iter().for_each(|(key, kind)| self.sweep(keyspace.place(id.db, key), *kind, Event::Silent));
        }
        self.draft.close_subject(&mut self.applier.effects);
        let seen: Seen = self.replica.journal().clock().stamps().filter(|stamp| stamp.origin != me).collect();
        for db in databases {
            self.draft.stamp();
            self.applier.flush(&mut self.locked, db, me, &seen);
            self.draft.push(&Write::Flush { db, seen: seen.clone() });
        }
        for (db, key, parting) in partings {
            self.leave(keyspace.place(db, &key), Event::Silent, parting);
        }
    }
}
