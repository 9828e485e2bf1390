//! Applying the writes that erase a whole part, or all of a database.

use std::collections::BTreeMap;

use super::apply::{Applier, Effects};
use crate::crdt::{OriginId, Stamp};
use crate::store::entry::{Entry, Kind, Part, Seen, Sweep, Sweeping};
use crate::store::event::Event;
use crate::store::journal::{Marked, Marker};
use crate::store::keyspace::{Locked, Place, Presence, Shard};

/// Notes what a sweep does to one part.
struct Notes<'a, 'k> {
    effects: &'a mut Effects,
    place: Place<'k>,
    kind: Kind,
    /// The markers that are all over the part.
    spread: BTreeMap<OriginId, Marker>,
}

impl Sweeping for Notes<'_, '_> {
    fn marked(&mut self, seen: Stamp, member: Option<&[u8]>) {
        let marker = |members| Marker::new(self.place.shard.db, self.place.key, self.kind, members, seen);
        match member {
            Some(member) => self.effects.aftermath.markers.push(marker(Marked::One(member.into()))),
            None => {
                _ = self
                    .spread
                    .entry(seen.origin)
                    .and_modify(Marker::count_another)
                    .or_insert_with(|| marker(Marked::All))
            }
        }
    }

    fn changes(&mut self, member: &[u8], cell: &[u8]) {
        self.effects.undo.note_cell(self.place, self.kind, member, cell);
    }

    fn replaced(&mut self, part: Part) {
        self.effects.undo.note_part(self.place, part, None, &mut self.effects.trash);
    }
}

impl Applier<'_> {
    fn sweep_part(&mut self, place: Place, part: &mut Part, origin: OriginId, sweep: &Sweep) {
        let mut notes = Notes { effects: &mut self.effects, place, kind: part.kind(), spread: BTreeMap::new() };
        sweep.apply(part, origin, self.keyspace.schema(), &mut notes);
        notes.effects.aftermath.markers.extend(notes.spread.into_values());
    }

    pub fn sweep(&mut self, shard: &mut Shard, place: Place, kind: Kind, origin: OriginId, sweep: &Sweep) -> Presence {
        let schema = self.keyspace.schema();
        let erase = |entry: &mut Entry| {
            let small = entry.part_where(schema, |held| held == kind).filter(|part| part.large.is_none());
            if !self.effects.undo.is_on() && small.is_some_and(|part| sweep.clears(kind, &part.summary(), origin)) {
                entry.discard(kind, schema);
            } else {
                entry.with_part(kind, schema, |part| self.sweep_part(place, part, origin, sweep));
            }
        };
        shard.modify(place, kind, erase).presence
    }

    /// Sweeps the small parts of a database, which cannot be undone. The large ones must have been swept.
    pub fn flush(&mut self, locked: &mut Locked, db: u8, origin: OriginId, seen: &Seen) {
        let (keyspace, mut sweep) = (self.keyspace, Sweep { seen: seen.clone(), runs: &[] });
        keyspace.observer().inspect(|observer| observer.flushing());
        // No run refers to this order, so it is sorted once for all keys.
        sweep.seen.sort_unstable_by_key(|stamp| stamp.origin);
        for shard in keyspace.shards_of(db) {
            locked.get_mut(shard).rebuild(|key, entry, before| {
                let mut parts = entry.take_parts(keyspace.schema());
                for part in parts.iter_mut().filter(|part| !keyspace.is_large(part.borrowed().large)) {
                    // Only an undo would need the hash.
                    self.sweep_part(Place { key, hash: 0, shard }, part, origin, &sweep);
                }
                *entry = Entry::of_parts(key, parts, keyspace.schema());
                if before.kind.is_some() && keyspace.observer().is_some() {
                    let presence = Presence { existed: true, exists: entry.status(keyspace.schema()).kind.is_some() };
                    self.effects.herald.announce(keyspace, db, key, Event::Flushed, presence);
                }
            });
        }
    }
}
