//! RENAME, COPY and MOVE: the target is erased, and assigned the values that this node sees in the source.

use super::Txn;
use super::apply::Element;
use super::draft::Intent;
use super::lifetime::Found;
use crate::collections::Record;
use crate::crdt::Cell;
use crate::crdt::carried::Carried;
use crate::crdt::life::Role;
use crate::store::event::Event;
use crate::store::keyspace::Access;

/// Where a key is copied to, and how that is announced.
#[derive(Clone, Copy)]
pub struct Transfer<'k> {
    pub db: u8,
    pub target: &'k [u8],
    pub event: Event,
    /// With an event here, the source is deleted first.
    pub leaving: Option<Event>,
}

impl Txn<'_> {
    /// Whether a key exists in any database. It needs the exclusive gate, and unlocks the command's other keys.
    pub fn exists_in(&mut self, db: u8, key: &[u8]) -> bool {
        let place = self.keyspace().place(db, key);
        self.lock_shards([place.shard], Access::Read);
        self.shown(place).is_some()
    }

    /// Replaces the target with a copy of `source` and its expiry, and returns whether the source exists. Another
    /// database needs the exclusive gate.
    pub fn copy(&mut self, source: &[u8], Transfer { db, target, event, leaving }: Transfer) -> bool {
        let (from, to) = (self.place(source), self.keyspace().place(db, target));
        if self.is_exclusive() {
            self.lock_shards([from.shard, to.shard], Access::Write);
        }
        let Some(shown) = self.shown(from) else { return false };
        let (kind, deadline) = (shown.kind, self.deadline(source));
        let life = Carried { deadline, lifetime: self.new_lifetime() };
        let copy = |record: Record| {
            Some((record.member.to_vec(), kind.copy(&Cell::decode(record.value), life, self.origins())?))
        };
        let elements: Vec<_> = shown.unfold().iter().flat_map(|part| part.all()).filter_map(copy).collect();
        if let Some(leaving) = leaving {
            self.delete(source, leaving);
        }
        let selected = std::mem::replace(&mut self.db, db);
        let was_shown = self.shown(to).is_some();
        self.erase(to, if was_shown { Event::Silent } else { Event::Expired }, |_| true);
        if kind.is_declared() {
            self.declare(to, kind, event, Intent::Assign);
        }
        for (member, payload) in elements {
            self.payload = payload;
            self.write(Element { place: to, kind, member: &member }, event, Intent::Assign);
        }
        if !kind.carries_life() && !kind.is_declared() {
            self.record_write(to, event, Found::Nothing);
        }
        if deadline.is_some() && !kind.carries_life() {
            self.write_expiry(to, Role::Set, deadline, event);
        }
        self.db = selected;
        true
    }
}
