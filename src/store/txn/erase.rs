//! Erasing whole keys and databases. As any remove does, that erases what this node has seen and nothing else.

use smallvec::SmallVec;

use super::Txn;
use crate::store::entry::{Key, Kind, Seen, Stored, Sweep};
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
        existed
    }

    /// Erases every live write of the chosen kinds in a key.
    pub(super) fn erase(&mut self, place: Place, event: Event, chosen: impl Fn(Kind) -> bool) {
        let Some(entry) = self.entry(place) else { return };
        let is_live = |part: &Stored| part.kind != Kind::LIFE && (part.kind.is_declared() || !part.view.is_empty());
        let live = entry.parts(self.schema()).filter(is_live).map(|part| part.kind);
        let live = live.chain(entry.has_records().then_some(Kind::LIFE));
        let kinds: SmallVec<[Kind; 4]> = live.filter(|&kind| chosen(kind)).collect();
        if event == Event::Expired && kinds.iter().any(|&kind| kind != Kind::LIFE) {
            self.replica.count_expired_key();
        }
        kinds.into_iter().for_each(|kind| self.sweep(place, kind, event));
    }

    fn sweep(&mut self, place: Place, kind: Kind, event: Event) {
        self.draft.yield_turn();
        let (me, mut runs) = (self.me(), Vec::new());
        let Some(entry) = self.entry(place) else { return };
        // Only the runs of others need the cells, which a compact part would have to unfold.
        let summary = entry.part_where(self.schema(), |held| held == kind).map(Stored::summary);
        let seen = summary.filter(|summary| !summary.has_runs_of_others(me)).map(|summary| summary.seen_as(me));
        let from_cells = || entry.inspect(kind, self.schema(), |part| Sweep::of(part, me, &mut runs).seen);
        let Some(seen) = seen.or_else(from_cells) else { return };
        let sweep = Sweep { seen, runs: &runs };
        // Before the stamp, which makes all other writes on this node wait.
        let presence = self.applier.sweep(self.locked.get_mut(place.shard), place, kind, me, &sweep);
        self.draft.address(place, event);
        self.draft.stamp();
        self.draft.note(presence);
        self.draft.push(&Write::Sweep { kind: kind.number(), sweep });
    }

    /// Erases all that this node has seen in a database. It needs the exclusive gate.
    pub fn flush(&mut self, db: u8) {
        let (keyspace, me) = (self.keyspace(), self.me());
        if !keyspace.is_used(db) {
            return;
        }
        self.lock_shards(keyspace.shards_of(db), Access::Write);
        if keyspace.shards_of(db).all(|id| self.locked.get(id).entries().len() == 0) {
            return;
        }
        let (witnesses, mut partings) = (self.replica.witnesses(), Vec::new());
        for id in keyspace.shards_of(db) {
            let mut counted = Vec::new();
            for (key, entry) in self.locked.get(id).entries() {
                let has_runs = |part: &Stored| part.summary().has_runs_of_others(me);
                counted.extend(entry.parts(self.schema()).filter(has_runs).map(|part| (Key::from(key), part.kind)));
                if entry.status(self.schema()).deadline.is_some() {
                    partings
                        .extend(self.parting(keyspace.place(db, key), &witnesses).map(|left| (Key::from(key), left)));
                }
            }
            counted.iter().for_each(|(key, kind)| self.sweep(keyspace.place(db, key), *kind, Event::Silent));
        }
        self.draft.close_subject();
        let seen: Seen = self.replica.journal().clock().stamps().filter(|stamp| stamp.origin != me).collect();
        self.draft.stamp();
        self.applier.flush(&mut self.locked, db, me, &seen);
        self.draft.push(&Write::Flush { db, seen });
        for (key, parting) in partings {
            self.leave(keyspace.place(db, &key), Event::Silent, parting);
        }
    }
}
