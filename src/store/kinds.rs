//! Writes to sets that have a kind, and reads that only such sets need.

use super::apply::Element;
use super::edit::Intent;
use super::key::Key;
use super::keyspace::Place;
use super::{Event, Kind, Txn};
use crate::crdt::device::DeviceTime;
use crate::crdt::sets::{self, Edit, Now, Operations};
use crate::crdt::{Cell, Stamp};
use crate::error::{Error, Result};

impl Txn<'_> {
    /// The kind and rule of a key that is a set with one.
    pub(super) fn ruled(&self, place: Place) -> Option<(Kind, &'static dyn Operations)> {
        let (_, kind) = self.shown(place)?;
        Some((kind, sets::rule(kind)?))
    }

    /// Whether the key is a set with a kind.
    pub fn has_rule(&self, key: &[u8]) -> bool {
        self.ruled(self.place(key)).is_some()
    }

    /// An element's cell, which is empty if users do not see the key as that kind.
    pub(super) fn cell(&self, element: Element) -> Cell<'_> {
        let entry = self.shown(element.place).filter(|(_, shown)| *shown == element.kind);
        Cell::decode(entry.and_then(|(entry, _)| entry.view(element.kind)?.get_any(element.member)).unwrap_or_default())
    }

    fn moment(&self) -> Now {
        let stamp = Stamp { origin: self.store.writer().id, time: self.draft.next_time() };
        Now { wall_ms: self.now_ms(), stamp: DeviceTime::of(stamp, &self.store.origins) }
    }

    /// Fails if the key's kind forbids the edit of any of these members. A command that edits several asks first.
    pub fn check_edits<'m>(&self, key: &[u8], edit: Edit, members: impl IntoIterator<Item = &'m [u8]>) -> Result<()> {
        let place = self.place(key);
        let Some((kind, rule)) = self.ruled(place) else { return Ok(()) };
        let now = self.moment();
        let check =
            |member| rule.edit(member, &self.cell(Element { place, kind, member }), edit, &now, &mut Vec::new());
        members.into_iter().map(check).try_for_each(|checked| checked.map(drop))
    }

    /// SADD or SREM on a key that is no plain set. Returns whether the member's presence changed.
    #[cold]
    pub(super) fn edit_ruled(&mut self, key: &[u8], member: &[u8], edit: Edit, event: Event) -> Result<bool> {
        let place = self.place(key);
        let (kind, rule) = self.ruled(place).ok_or(Error::WrongType)?;
        let (element, mut state) = (Element { place, kind, member }, Vec::new());
        let (is_news, is_changed) = {
            let cell = self.cell(element);
            (rule.is_present(&cell) != (edit == Edit::Add), rule.edit(member, &cell, edit, &self.moment(), &mut state)?)
        };
        // An add is written even if it changes nothing, so that it beats a concurrent DEL.
        if is_changed || edit == Edit::Add {
            self.declare(place, kind, event, false);
            // Only now is the stamp known, of which a new tag is made.
            state.clear();
            rule.edit(member, &self.cell(element), edit, &self.moment(), &mut state)?;
            self.write_state(element, state, event, is_news);
        }
        Ok(is_news)
    }

    /// Makes the key a set of this kind, or says so again. Every write to such a set starts with this.
    pub(super) fn declare(&mut self, place: Place, kind: Kind, event: Event, is_news: bool) {
        let before = self.clear_the_way(place, kind, event);
        let (me, member) = (self.store.writer().id, &[kind as u8]);
        let entry = self.entry(place);
        let cell = Cell::decode(entry.and_then(|entry| entry.view(Kind::Declaration)?.get(member)).unwrap_or_default());
        let is_done =
            cell.assigns.iter().any(|assign| assign.stamp.origin == me && self.draft.contains(assign.stamp.time));
        drop(cell);
        if !is_done {
            self.payload.clear();
            let intent = if is_news { Intent::Assign } else { Intent::Reassign };
            self.write(Element { place, kind: Kind::Declaration, member }, event, intent);
        }
        self.record_write(place, event, before);
        self.keep_deadline(place, event, before);
    }

    pub(super) fn write_state(&mut self, element: Element, state: Vec<u8>, event: Event, is_news: bool) {
        let intent = match is_news {
            _ if state.is_empty() => Intent::Remove,
            true => Intent::Assign,
            false => Intent::Reassign,
        };
        self.payload = state;
        self.write(element, event, intent);
    }

    /// Whether the key exists. It is an error if it does, and is not of this kind.
    pub(super) fn exists_as(&self, place: Place, kind: Kind) -> Result<bool> {
        self.shown(place).map_or(Ok(false), |(_, shown)| if shown == kind { Ok(true) } else { Err(Error::WrongType) })
    }

    /// Makes an empty set of a kind that has a rule, unless the key is one already.
    pub fn create_set(&mut self, key: &[u8], kind: Kind) -> Result<()> {
        let place = self.place(key);
        if !self.exists_as(place, kind)? {
            self.declare(place, kind, Event::Sadd, true);
        }
        Ok(())
    }

    /// Drops an or-set's removed tags that are older than `retention_ms`, and counts them.
    pub fn compact(&mut self, key: &[u8], retention_ms: u64) -> Result<usize> {
        let (place, kind) = (self.place(key), Kind::OrSet);
        self.exists_as(place, kind)?;
        // A tag of this very millisecond is already a little old.
        let horizon_ms = (self.now_ms() + 1).saturating_sub(retention_ms);
        let (mut states, mut dropped) = (Vec::new(), 0);
        for record in self.shown(place).and_then(|(entry, _)| entry.view(kind)).into_iter().flat_map(|view| view.all())
        {
            let mut state = Vec::new();
            let count = sets::compact(&Cell::decode(record.value), horizon_ms, &mut state);
            states.extend((count > 0).then(|| (Key::from(record.member), state)));
            dropped += count;
        }
        for (member, state) in states {
            self.declare(place, kind, Event::Silent, false);
            self.write_state(Element { place, kind, member: &member }, state, Event::Silent, true);
        }
        Ok(dropped)
    }

    /// A page of a set's members, most recently added first: by their own times if their kind has any.
    pub fn newest(&self, key: &[u8], offset: usize, count: usize) -> Result<Vec<&[u8]>> {
        let Some((entry, kind)) = self.shown(self.place(key)) else { return Ok(Vec::new()) };
        if kind.family() != Kind::Set {
            return Err(Error::WrongType);
        }
        let dated = entry.view(kind).into_iter().flat_map(|view| view.listed()).map(|record| {
            let cell = Cell::decode(record.value);
            let written = cell.assigns.last().map(|assign| assign.stamp.time).unwrap_or_default();
            let added = sets::rule(kind).and_then(|rule| rule.added_at(&cell));
            std::cmp::Reverse((added.unwrap_or((written.millis().into(), written.step())), written, record.member))
        });
        let (mut dated, end): (Vec<_>, _) = (dated.collect(), offset.saturating_add(count));
        if end < dated.len() {
            dated.select_nth_unstable(end);
            dated.truncate(end);
        }
        dated.sort_unstable();
        Ok(dated.into_iter().skip(offset).map(|dated| dated.0.2).collect())
    }
}
