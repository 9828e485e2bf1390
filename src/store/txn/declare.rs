//! Writes to a key whose kind is declared, and so outlasts its elements. See [`Kind::DECLARATION`].

use super::Txn;
use super::op::{Element, Intent};
use crate::crdt::Cell;
use crate::store::entry::Kind;
use crate::store::event::Event;
use crate::store::keyspace::Place;

impl Txn<'_> {
    /// Makes the key one of this kind, or says so again, by an assign or a reassign. Every write to such a key starts
    /// with this.
    pub fn declare(&mut self, place: Place, kind: Kind, event: Event, intent: Intent) {
        let before = self.clear_the_way(place, kind, event);
        self.assign_declaration(place, kind, event, intent);
        self.record_write(place, event, before);
        self.keep_deadline(place, event, before);
    }

    /// Says again what variant a key is, after an [edit](Self::edit) that has assigned or incremented one of its elements.
    pub fn confirm_variant(&mut self, place: Place, kind: Kind, event: Event) {
        self.assign_declaration(place, kind, event, Intent::Reassign);
    }

    pub(super) fn assign_declaration(&mut self, place: Place, kind: Kind, event: Event, intent: Intent) {
        let declaration = Element { place, kind: Kind::DECLARATION, member: &[kind.code().0] };
        if !self.has_assigned(declaration) {
            self.payload.clear();
            self.write(declaration, event, intent);
        }
    }

    /// Writes to an element of a key that this command has declared, or cleared.
    pub fn write_declared(&mut self, element: Element, event: Event, intent: Intent, payload: Vec<u8>) {
        self.payload = payload;
        self.write(element, event, intent);
    }

    /// Whether the element holds an assign of this very op.
    fn has_assigned(&self, element: Element) -> bool {
        let packed =
            self.entry(element.place).and_then(|entry| entry.contents(element.kind)?.cells()?.get(element.member));
        let (me, cell) = (self.me(), Cell::decode(packed.unwrap_or_default()));
        cell.assigns.iter().any(|assign| assign.stamp.origin == me && self.draft.contains(assign.stamp.time))
    }
}
