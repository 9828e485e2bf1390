//! Writing the terms of elements that expire, and erasing those that have. [`crate::crdt::term`] says what they come to.

use super::Txn;
use super::op::{Element, Intent};
use super::replica::Witnesses;
use crate::crdt::change::Erase;
use crate::crdt::life::Role;
use crate::crdt::term::{self, Term, Terms};
use crate::crdt::{Cell, Change, Stamp, packed};
use crate::store::entry::Kind;
use crate::store::event::Event;
use crate::store::keyspace::{Place, Presence};

impl Txn<'_> {
    /// An element's packed cell, whether users see it or not. It is empty if there is none.
    fn packed<'a>(&'a self, Element { place, kind, member }: Element, room: &'a mut Vec<u8>) -> &'a [u8] {
        self.entry(place).and_then(|entry| entry.contents(kind)?.cell(member, room)).unwrap_or_default()
    }

    /// Its terms, if it has any.
    pub(super) fn terms(&self, Element { place, kind, member }: Element) -> Option<Terms> {
        let cell = self.entry(place)?.contents(kind)?.cells()?.get_any(member)?;
        packed::has_terms(cell).then(|| Terms::of(cell))
    }

    /// Nothing if users do not see the element, and else its deadline if it has one.
    pub fn element_deadline(&self, element: Element) -> Option<Option<u64>> {
        self.shown(element.place).filter(|shown| shown.kind == element.kind)?;
        let mut room = Vec::new();
        let cell = self.packed(element, &mut room);
        let deadline = term::deadline(cell);
        (Cell::skim(cell).is_live() && deadline.is_none_or(|deadline| deadline >= self.now_ms())).then_some(deadline)
    }

    /// Gives an element that users see a deadline, or with `None` makes it last.
    pub fn expire_element(&mut self, element: Element, deadline: Option<u64>, event: Event) {
        let Element { place, kind, .. } = element;
        let before = self.clear_the_way(place, kind, event);
        self.renew_term(element, Role::Set, deadline, event);
        self.draft.note(Presence { existed: true, exists: true });
        self.record_write(place, event, before);
        self.keep_deadline(place, event, before);
    }

    /// Makes a deadline a part of the assign that this command has just made.
    pub fn carry_deadline(&mut self, element: Element, deadline: u64, event: Event) {
        self.write_term(element, Term::carried(deadline), Erase::default(), event);
    }

    /// Writes a set or a held term, in place of those that it replaces.
    fn renew_term(&mut self, element: Element, role: Role, deadline: Option<u64>, event: Event) {
        let (me, now_ms) = (self.me(), self.now_ms());
        // The new one erases its own origin's, and this node need not wait to hear from itself.
        self.remove_void_terms(element, |void| void.origin == me);
        let (new, erase) = {
            let mut room = Vec::new();
            let packed = self.packed(element, &mut room);
            let terms = Terms::of(packed);
            let new = terms.next(role, deadline, now_ms);
            let is_ending = |stamp: Stamp| terms.ending(now_ms).any(|(void, _)| void == stamp);
            let replaced = Cell::skim(packed).terms.into_iter().filter(|old| new.replaces(Term::read(old.payload)));
            let replaced = replaced.map(|old| old.stamp).filter(|&stamp| stamp.origin != me && !is_ending(stamp));
            (new, Erase { assigns: replaced.collect(), runs: Vec::new() })
        };
        self.write_term(element, new, erase, event);
    }

    fn write_term(&mut self, element: Element, term: Term, erase: Erase, event: Event) {
        let mut payload = std::mem::take(&mut self.payload);
        payload.clear();
        term.write(&mut payload);
        self.change(element, event, Change::Term { erase, payload: &payload });
        self.payload = payload;
    }

    /// Makes a write, whose payload is in the buffer, to an element that has these terms.
    pub(super) fn write_expiring(&mut self, element: Element, event: Event, intent: Intent, terms: &Terms) {
        let now_ms = self.now_ms();
        let is_shown = terms.is_shown(now_ms);
        if !is_shown {
            self.erase_element(element, terms);
        }
        let deadline = terms.deadline().filter(|_| is_shown);
        // To clear a deadline is news.
        self.write(element, event, if deadline.is_some() && !intent.is_news() { Intent::Assign } else { intent });
        match intent {
            _ if deadline.is_none() => {}
            Intent::Assign | Intent::Reassign => {}
            Intent::Increment { .. } | Intent::Amend => self.renew_term(element, Role::Held, deadline, event),
            // A member that has the element and not its deadline may increment it, and nothing else would end that.
            Intent::Remove if element.kind.counts() && !is_known(terms, &self.replica.witnesses()) => {
                self.write_term(element, terms.next(Role::Held, deadline, now_ms), Erase::default(), event);
            }
            Intent::Remove => {}
        }
    }

    /// Removes an element that users do not see, with its terms.
    pub(super) fn erase_element(&mut self, element: Element, terms: &Terms) {
        let event = if terms.is_live() { element.kind.expired_event() } else { Event::Silent };
        let erase = Cell::decode(self.packed(element, &mut Vec::new())).erase_as(self.me());
        let presence = self.change(element, event, Change::Remove { erase });
        if terms.is_live() {
            self.draft.note(presence);
        }
    }

    /// Removes the chosen ones of the void terms whose deadlines have passed, and the writes that they ended. Returns
    /// whether there were any.
    fn remove_void_terms(&mut self, element: Element, is_chosen: impl Fn(Stamp) -> bool) -> bool {
        let Some(terms) = self.terms(element).filter(|terms| terms.void_ms().is_some()) else { return false };
        let erase = terms.erase_ended(self.packed(element, &mut Vec::new()), self.now_ms(), is_chosen);
        let has_any = erase != Erase::default();
        if has_any {
            let presence = self.change(element, Event::Silent, Change::Erase { erase });
            self.draft.note(presence);
        }
        has_any
    }

    /// Goes on with the chores of a key's elements before `end_ms`, as far as the witnesses allow. Returns how many it did.
    pub(in crate::store) fn do_chores(
        &mut self,
        place: Place,
        witnesses: &Witnesses,
        end_ms: u64,
        most: usize,
    ) -> usize {
        if !self.holds_batons([place.key]) {
            return 0;
        }
        let shard = self.locked.get_mut(place.shard);
        let chores = shard.modify(place, Kind::LIFE, |entry| entry.next_chores(end_ms, most)).result;
        chores.iter().filter(|(kind, member)| self.do_chore(Element { place, kind: *kind, member }, witnesses)).count()
    }

    fn do_chore(&mut self, element: Element, witnesses: &Witnesses) -> bool {
        let Some(terms) = self.terms(element) else { return false };
        if terms.is_shown(self.now_ms()) {
            let is_heard = |stamp| terms.ending(witnesses.horizon_ms()).any(|(void, _)| void == stamp);
            return self.remove_void_terms(element, is_heard);
        }
        let ended_ms = terms.deadline().filter(|_| terms.is_live()).unwrap_or_else(|| terms.spent_ms());
        let is_allowed = (ended_ms < witnesses.horizon_ms() && is_known(&terms, witnesses))
            || witnesses.is_past_grace(ended_ms, terms.born_ms(), &terms.stamps().collect::<Vec<_>>());
        if is_allowed {
            self.erase_element(element, &terms);
        }
        is_allowed
    }

    /// Erases the parts of a key in which all that is left has expired. An extension would otherwise bring that back.
    pub(super) fn erase_lapsed(&mut self, place: Place) {
        let Some(entry) = self.entry(place).filter(|entry| entry.times().chore_ms < self.now_ms()) else { return };
        let lapsed = entry.parts(self.schema()).filter(|part| part.summary().has_terms()).map(|part| part.kind);
        for kind in lapsed.collect::<Vec<_>>() {
            self.sweep(place, kind, Event::Silent);
        }
    }
}

/// Whether every member that may have seen the element holds its terms.
fn is_known(terms: &Terms, witnesses: &Witnesses) -> bool {
    let born_ms = terms.born_ms();
    terms.stamps().all(|stamp| witnesses.all_hold(stamp, born_ms))
}
