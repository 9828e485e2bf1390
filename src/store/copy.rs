//! RENAME, COPY and MOVE: the target is erased, and assigned the values that this node sees in the source.

use super::apply::Element;
use super::edit::Intent;
use super::lifetime::Found;
use super::{Access, Condition, Event, Kind, Txn};
use crate::crdt::life::Role;
use crate::crdt::{Cell, Origins, counter, sets, string, zset};

impl Txn<'_> {
    /// Whether a key exists in any database. It needs the exclusive gate, and unlocks the command's other keys.
    pub fn exists_in(&mut self, db: u8, key: &[u8]) -> bool {
        let place = self.store.keyspace.place(db, key);
        self.lock_shards([place.shard], Access::Read);
        self.shown(place).is_some()
    }

    /// Replaces `target` in database `db` with a copy of `source` and its expiry. With `leaving`, the source is deleted
    /// first, with that event. Returns whether the source exists. Another database needs the exclusive gate.
    pub fn copy(&mut self, source: &[u8], (db, target): (u8, &[u8]), leaving: Option<Event>, event: Event) -> bool {
        let (from, to) = (self.place(source), self.store.keyspace.place(db, target));
        if self.is_exclusive() {
            self.lock_shards([from.shard, to.shard], Access::Write);
        }
        let Some((entry, kind)) = self.shown(from) else { return false };
        let deadline = self.deadline(source);
        let life = string::Payload { deadline, lifetime: self.birth_of_set(), ..Default::default() };
        let records = entry.view(kind).into_iter().flat_map(|view| view.all());
        let copy = |record: crate::collections::Record| {
            Some((record.member.to_vec(), copied(kind, &Cell::decode(record.value), life, &self.store.origins)?))
        };
        let elements: Vec<_> = records.filter_map(copy).collect();
        if let Some(leaving) = leaving {
            self.delete(source, leaving);
        }
        let selected = std::mem::replace(&mut self.db, db);
        let was_shown = self.shown(to).is_some();
        self.erase(to, if was_shown { Event::Silent } else { Event::Expired }, |_| true);
        if kind.has_rule() {
            self.declare(to, kind, event, true);
        }
        for (member, payload) in elements {
            self.payload = payload;
            self.write(Element { place: to, kind, member: &member }, event, Intent::Assign);
        }
        if kind != Kind::String && !kind.has_rule() {
            self.record_write(to, event, Found::Nothing);
        }
        if deadline.is_some() && kind != Kind::String {
            self.write_expiry(to, Role::Set, deadline, event);
        }
        self.db = selected;
        true
    }
}

/// The payload of an assign that gives an element the value of this cell, if it is live. A string takes its
/// deadline and lifetime from `life`.
fn copied(kind: Kind, cell: &Cell, life: string::Payload, origins: &Origins) -> Option<Vec<u8>> {
    let mut payload = Vec::new();
    match kind {
        Kind::Zset => zset::write_payload(zset::score(cell)?, Condition::Always, &mut payload),
        Kind::Hash => payload = counter::field(cell)?.into(),
        Kind::String => {
            let held = string::winner(cell, origins).map(|assign| string::Payload::read(assign.payload));
            let value = &counter::text(cell, held.map(|held| held.value))?;
            // A device's time goes along, or its update would win again over the increments that followed it.
            let time = held.and_then(|held| held.time).and_then(|_| string::time(cell, origins));
            let is_json = cell.increments().is_none() && held.is_some_and(|held| held.is_json);
            string::Payload { value, is_json, ..life }.timed(time.as_ref()).write(&mut payload);
        }
        _ => _ = sets::rule(kind).map(|rule| rule.absorb(cell, &[], &mut payload)),
    }
    Some(payload)
}
