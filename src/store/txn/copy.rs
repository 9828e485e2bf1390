//! RENAME, COPY and MOVE: the target is erased, and assigned the values that this node sees in the source.

use std::any::Any;
use std::sync::Arc;

use super::Txn;
use super::bulk::Sources;
use super::lifetime::Found;
use super::op::{Element, Intent};
use crate::collections::Record;
use crate::crdt::carried::Carried;
use crate::crdt::life::Role;
use crate::crdt::{Cell, term};
use crate::store::entry::Kind;
use crate::store::errand::{Assigner, Prepared, Recipe, Source};
use crate::store::event::Event;
use crate::store::keyspace::Place;

/// Where a key is copied to, and how that is announced.
#[derive(Clone, Copy)]
pub struct Transfer<'k> {
    pub db: u8,
    pub target: &'k [u8],
    pub event: Event,
    /// With an event here, the source is deleted first.
    pub leaving: Option<Event>,
}

/// One element of a key's copy.
struct Copied {
    member: Vec<u8>,
    payload: Vec<u8>,
    deadline: Option<u64>,
}

/// Makes the elements of a key's copy.
#[derive(PartialEq)]
struct Copying(Kind);

impl Recipe for Copying {
    fn is_same(&self, other: &dyn Any) -> bool {
        other.downcast_ref() == Some(self)
    }

    fn make<'a>(&self, sources: &[Source<'a>], assign: Assigner<'_, 'a>) {
        let Self(kind) = self;
        for source in sources {
            let copy = |record: Record<'a>| {
                if let Some(payload) = kind.copy(&Cell::decode(record.value), Carried::default(), source.origins()) {
                    assign(record.member, &payload, term::deadline(record.value));
                }
            };
            if kind.is_declared() { source.all().for_each(copy) } else { source.listed().for_each(copy) }
        }
    }
}

impl Txn<'_> {
    /// Whether a key exists in any database. It says so too if the attempt is set back.
    pub fn exists_in(&mut self, db: u8, key: &[u8]) -> bool {
        self.reach(db, key).is_none_or(|place| self.shown(place).is_some())
    }

    /// Replaces the target with a copy of `source` and its expiry, and returns whether the source exists.
    pub fn copy(&mut self, source: &[u8], Transfer { db, target, event, leaving }: Transfer) -> bool {
        let (from, Some(to)) = (self.place(source), self.reach(db, target)) else { return false };
        let Some(shown) = self.shown(from) else { return false };
        let (kind, deadline) = (shown.kind, self.deadline(source));
        let size = shown.view().map_or(0, |view| if kind.is_declared() { view.total() } else { view.len() });
        let mut prepared = Prepared::Not;
        if self.is_long(size) && !kind.carries_life() {
            let sources = Sources { keys: vec![source], ranks: None, recipe: Arc::new(Copying(kind)) };
            prepared = self.order_filling(to, kind, sources);
        }
        let elements = if let Prepared::Not = prepared { self.copy_elements(from, deadline) } else { Vec::new() };

        if let Some(leaving) = leaving {
            self.delete(source, leaving);
        }
        if self.is_set_back() {
            return true;
        }
        let selected = std::mem::replace(&mut self.db, db);
        let ending = if self.shown(to).is_some() { Event::Silent } else { Event::Expired };
        let job = if let Prepared::Ready(job) = prepared { Some((job, self.detach(to, kind, ending))) } else { None };
        self.erase(to, ending, |_| true);
        self.erase_lapsed(to);
        let is_declared = kind.is_declared() || kind.is_variant();
        if is_declared {
            self.declare(to, kind, event, Intent::Assign);
        }
        if let Some((job, replaced)) = job {
            self.rewrite(to, kind, event, job, Some(replaced));
        }
        for Copied { member, payload, deadline } in elements {
            let element = Element { place: to, kind, member: &member };
            self.write_declared(element, event, Intent::Assign, payload);
            deadline.inspect(|&deadline| self.carry_deadline(element, deadline, event));
        }
        if !kind.carries_life() && !is_declared {
            self.record_write(to, event, Found::Nothing);
        }
        if deadline.is_some() && !kind.carries_life() {
            self.write_expiry(to, Role::Set, deadline, event);
        }
        self.db = selected;
        true
    }

    fn copy_elements(&self, place: Place, deadline: Option<u64>) -> Vec<Copied> {
        let Some(shown) = self.shown(place) else { return Vec::new() };
        let life = Carried { deadline, lifetime: self.new_lifetime() };
        let copy = |record: Record| {
            let payload = shown.kind.copy(&Cell::decode(record.value), life, self.origins())?;
            Some(Copied { member: record.member.to_vec(), payload, deadline: term::deadline(record.value) })
        };
        let Some(part) = shown.unfold() else { return Vec::new() };
        let count = if shown.kind.is_declared() { part.view().total() } else { part.view().len() };
        part.all().take(count).filter_map(copy).collect()
    }
}
