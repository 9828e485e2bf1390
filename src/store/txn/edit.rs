//! How this node's commands become writes on elements.
//!
//! Besides its own element, a write erases what its node has seen and users no longer do: an expired key's data, the
//! other types of a key that has several, and the records of a key that it creates or empties.

use super::Txn;
use super::lifetime::Found;
use super::op::{Briefing, Element, Intent, Planned};
use crate::collections::Outcome;
use crate::crdt::life::Role;
use crate::crdt::{Cell, Change, carried, packed, term};
use crate::error::{Error, Result};
use crate::store::entry::{Entry, Kind};
use crate::store::event::Event;
use crate::store::journal::{Splice, Write};
use crate::store::keyspace::{Modified, Place, Presence};

/// How much of its key a write takes over.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    /// Its element. It fails if the key shows another type.
    Element,
    /// The key's value, of whatever type. The key lives on.
    Value,
    /// The whole key. The write says itself how long that lives.
    Key,
}

/// What an edit of a plain key found, and what it did.
struct Edited {
    before: Found,
    intent: Result<Option<Intent>>,
    /// Whether the record that must follow the write has been made too.
    is_recorded: bool,
}

impl Txn<'_> {
    /// Lets `decide` see an element as users do and choose a write to it, whose payload it appends to its second
    /// argument. It is called at most once. `event` names the keyspace notification; consecutive writes to one key with
    /// one event are announced once.
    #[inline]
    pub fn edit(
        &mut self,
        element: Element,
        event: Event,
        reach: Reach,
        mut decide: impl FnMut(&Cell, &mut Vec<u8>) -> Result<Option<Intent>>,
    ) -> Result<()> {
        let (Element { place, kind, member }, now_ms, schema) = (element, self.now_ms(), self.schema());
        let meter = self.is_new_use(place).then(|| self.keyspace().meter());
        let Self { locked, draft, applier, payload, records_lives, .. } = self;
        payload.clear();
        // Most keys need nothing erased first, and then one lookup serves to read and to write.
        let judge = |entry: &Entry| {
            let status = entry.unmixed_status(kind, schema).filter(|status| !status.is_expired(now_ms));
            meter.inspect(|meter| meter.touch(entry.usage()));
            status.filter(|_| reach != Reach::Key || !entry.has_records())
        };
        let modified = locked.get_mut(place.shard).modify_if(place, kind, judge, |entry, status| {
            let (mut decided, mut has_terms) = (Ok(None), false);
            entry.update(kind, member, schema, &mut applier.cell, |old, out| {
                has_terms = old.is_some_and(packed::has_terms);
                if has_terms {
                    return Outcome::Keep;
                }
                let mut cell = Cell::default();
                cell.fill(old.unwrap_or_default());
                decided = decide(&cell, payload);
                let Ok(Some(intent)) = decided else { return Outcome::Keep };
                let planned = Planned { element, event, intent, payload };
                draft.write(planned, (old.unwrap_or_default(), &mut cell), &mut applier.effects, out)
            });
            if has_terms {
                return None;
            }
            let before = if status.kind.is_some() { Found::Key { deadline: status.deadline } } else { Found::Nothing };
            let is_added =
                reach == Reach::Element && matches!(decided, Ok(Some(intent)) if !matches!(intent, Intent::Remove));
            let briefing = Briefing { draft, applier, place, event };
            let is_recorded = match before {
                _ if !is_added || !*records_lives => false,
                Found::Key { deadline: None } => true,
                Found::Key { deadline } => briefing.renew(entry, kind, Role::Held, deadline).is_some(),
                Found::Nothing | Found::Legacy { .. } => {
                    briefing.give_birth(entry);
                    true
                }
            };
            // Only an assign can carry another life.
            let keeps_life = !kind.carries_life() || matches!(decided, Ok(Some(Intent::Increment { .. })));
            let after = (is_added && keeps_life && status.kind.is_some()).then_some(status);
            Some((Edited { before, intent: decided, is_recorded }, after))
        });
        let Some(Modified { result: Edited { before, intent, is_recorded }, presence }) = modified else {
            return self.edit_mixed(element, event, reach, decide);
        };
        let Some(intent) = intent? else { return Ok(()) };
        if intent.is_news() {
            self.draft.note(presence);
        }
        match (intent, reach) {
            _ if is_recorded => {}
            (Intent::Remove, _) if !presence.exists => self.bury(place, event),
            (Intent::Remove, _) | (_, Reach::Key) => {}
            (_, Reach::Element) => self.record_write(place, event, before),
            (_, Reach::Value) => {
                self.record_write(place, event, before);
                self.keep_deadline(place, event, before);
            }
        }
        Ok(())
    }

    /// Removes an element, and returns whether it was there.
    #[inline]
    pub fn remove(&mut self, element: Element, event: Event) -> Result<bool> {
        let mut existed = false;
        self.edit(element, event, Reach::Element, |cell, _| {
            existed = cell.is_live();
            Ok(existed.then_some(Intent::Remove))
        })?;
        // An extension would bring back one that has expired.
        if !existed
            && self.keyspace().has_timetables()
            && let Some(terms) = self.terms(element).filter(|terms| terms.is_live())
        {
            self.erase_element(element, &terms);
        }
        Ok(existed)
    }

    #[cold]
    fn edit_mixed(
        &mut self,
        element: Element,
        event: Event,
        reach: Reach,
        decide: impl FnOnce(&Cell, &mut Vec<u8>) -> Result<Option<Intent>>,
    ) -> Result<()> {
        let Element { place, kind, member } = element;
        let mut payload = std::mem::take(&mut self.payload);
        let mut room = Vec::new();
        let old = match self.shown(place) {
            Some(shown) if shown.kind == kind => shown.view().and_then(|view| view.cell(member, &mut room)),
            Some(_) if reach == Reach::Element => return Err(Error::WrongType),
            _ => None,
        };
        let old = old.filter(|old| term::deadline(old).is_none_or(|deadline| deadline >= self.now_ms()));
        let intent = decide(&Cell::skim(old.unwrap_or_default()), &mut payload)?;
        self.payload = payload;
        let Some(intent) = intent else { return Ok(()) };

        let before = self.clear_the_way(place, kind, event);
        if reach == Reach::Key {
            self.erase(place, event, |other| other == Kind::LIFE);
        }
        match self.terms(element) {
            Some(terms) => self.write_expiring(element, event, intent, &terms),
            None => self.write(element, event, intent),
        }
        match (intent, reach) {
            (_, Reach::Key) => return Ok(()),
            (Intent::Remove, _) if self.status(place).kind.is_none() => self.bury(place, event),
            (Intent::Remove, _) => {}
            _ => self.record_write(place, event, before),
        }
        self.keep_deadline(place, event, before);
        Ok(())
    }

    /// Erases what a write to the key as `kind` must, and returns what it found.
    pub(super) fn clear_the_way(&mut self, place: Place, kind: Kind, event: Event) -> Found {
        let found = self.find_life(place);
        match found {
            Found::Key { .. } => self.erase_other_types(place, kind, event),
            Found::Nothing | Found::Legacy { .. } => self.erase(place, Event::Expired, |_| true),
        }
        found
    }

    pub(super) fn erase_other_types(&mut self, place: Place, kind: Kind, event: Event) {
        let is_declared = kind.is_declared() || self.ordered(place, kind).is_variant();
        self.erase(place, event, |other| {
            let is_needed = other == kind || other == Kind::LIFE || (other == Kind::DECLARATION && is_declared);
            !is_needed
        });
        let declared = self.entry(place).into_iter().flat_map(|entry| entry.declared(self.schema()));
        for other in declared.filter(|&other| other != kind).collect::<Vec<_>>() {
            self.write(Element { place, kind: Kind::DECLARATION, member: &[other.code().0] }, event, Intent::Remove);
        }
    }

    /// Writes over a part of the payload of a kind's only element, or past its end, at the cost of those bytes alone. The
    /// key lives on. That takes an open assign of this origin and no other live write, and it returns whether there is one.
    pub fn patch(&mut self, element: Element, event: Event, splice: Splice) -> bool {
        let (Element { place, kind, member }, me) = (element, self.me());
        let find = || {
            let entry = self.entry(place)?;
            let status = entry.plain_status(kind).filter(|status| !status.is_expired(self.now_ms()))?;
            let cell = Cell::skim(entry.contents(kind)?.cells()?.get(member)?);
            let [assign] = cell.assigns[..] else { return None };
            let is_own = assign.stamp.origin == me && carried::is_open(assign.payload);
            let is_alone = cell.runs.iter().all(|run| !run.is_live() && run.origin != me);
            (is_own && is_alone && splice.span(assign.payload.len()).is_some())
                .then_some((assign.stamp.time, status.deadline))
        };
        let Some((base, deadline)) = find() else { return false };
        self.address(place, event);
        let stamp = self.draft.stamp();
        let presence = self.applier.patch(self.locked.get_mut(place.shard), element, (stamp, base), splice, usize::MAX);
        self.draft.note(presence.expect("the assign was just seen"));
        self.draft.push(&Write::Patch { kind: kind.number(), age: stamp.time.0 - base.0, splice });
        if deadline.is_some() {
            self.record_write(place, event, Found::Key { deadline });
            self.keep_deadline(place, event, Found::Key { deadline });
        }
        true
    }

    /// Says which key the next writes are to.
    #[inline]
    pub(super) fn address(&mut self, place: Place, event: Event) {
        self.draft.address(place, event, &mut self.applier.effects);
    }

    /// Makes one write as it is given. It is not announced.
    pub(super) fn change(&mut self, element: Element, event: Event, change: Change) -> Presence {
        self.address(element.place, event);
        let stamp = self.draft.stamp();
        let presence = self.applier.element(self.locked.get_mut(element.place.shard), element, stamp, &change);
        self.draft.push_change(element, stamp, change);
        presence
    }

    /// Makes one write, whose payload is in the buffer.
    pub(super) fn write(&mut self, element: Element, event: Event, intent: Intent) {
        let Self { replica, locked, draft, applier, payload, .. } = self;
        let update = |entry: &mut Entry| {
            entry.update(element.kind, element.member, replica.schema(), &mut applier.cell, |old, out| {
                let (old, planned) = (old.unwrap_or_default(), Planned { element, event, intent, payload });
                draft.write(planned, (old, &mut Cell::skim(old)), &mut applier.effects, out)
            });
        };
        let presence = locked.get_mut(element.place.shard).modify(element.place, element.kind, update).presence;
        if intent.is_news() {
            self.draft.note(presence);
        }
    }

    /// Announces one more event for a key that this command has written, as SET with EX does.
    pub fn announce(&mut self, key: &[u8], event: Event) {
        let place = self.place(key);
        self.address(place, event);
        self.draft.note(self.locked.get(place.shard).presence(place));
    }
}
