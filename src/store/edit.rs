//! How this node's commands become writes on elements.
//!
//! Besides its own element, a write erases what its node has seen and users no longer do: an expired key's data, the
//! other types of a key that has several, and the records of a key that it creates or empties.

use super::apply::{Element, change_cell};
use super::draft::Draft;
use super::entry::Entry;
use super::journal::Aftermath;
use super::keyspace::Place;
use super::lifetime::Found;
use super::op::{Seen, Write};
use super::shard::Presence;
use super::sweep::Sweep;
use super::{Access, Event, Store, Txn};
use crate::collections::Outcome;
use crate::crdt::{Cell, Change, Kind, Sum};
use crate::error::{Error, Result};

/// What a command wants done to an element. The bytes that go with it are in the transaction's payload buffer.
#[derive(Clone, Copy)]
pub enum Intent {
    /// The payload is the assign's.
    Assign,
    /// An assign of what the element shows already. As in Redis, it breaks no WATCH here and is not announced.
    Reassign,
    /// With `exact`, the payload is the resulting value.
    Increment {
        delta: Sum,
        exact: bool,
    },
    Remove,
}

impl Intent {
    fn is_news(self) -> bool {
        !matches!(self, Self::Reassign)
    }
}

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

/// Stamps a write, applies it to the element's cell and adds it to the op.
#[inline]
fn write_cell<'a>(
    (store, draft, aftermath): (&Store, &mut Draft, &mut Aftermath),
    (element, event): (Element, Event),
    cell: &mut Cell<'a>,
    (intent, payload): (Intent, &'a [u8]),
    out: &mut Vec<u8>,
) -> Outcome {
    draft.address(element.place, event);
    let stamp = draft.stamp();
    cell.open_for(stamp.origin, matches!(intent, Intent::Increment { .. }));
    let mut change = match intent {
        Intent::Assign | Intent::Reassign => Change::Assign { erase: cell.erase_as(stamp.origin), payload },
        Intent::Increment { delta, exact } => cell.increment_as(stamp.origin, delta, exact.then_some(payload)),
        Intent::Remove => Change::Remove { erase: cell.erase_as(stamp.origin) },
    };
    let outcome = change_cell(store, element, cell, (stamp, &change), aftermath, out);
    change.mirror_times(stamp.time);
    draft.push(&Write::Element { kind: element.kind, member: element.member, change });
    outcome
}

impl Txn<'_> {
    /// Lets `decide` see an element as users do and choose a write to it.
    #[inline]
    pub(super) fn edit(
        &mut self,
        element: Element,
        event: Event,
        reach: Reach,
        decide: impl FnOnce(&Cell, &mut Vec<u8>) -> Result<Option<Intent>>,
    ) -> Result<()> {
        let (Element { place, kind, member }, now_ms) = (element, self.now_ms());
        let Self { store, locked, draft, applier, payload, .. } = self;
        payload.clear();
        let is_single = std::mem::take(&mut draft.is_single);
        let (mut decide, mut decided, mut before) = (Some(decide), Ok(None), Found::Nothing);
        // Most keys need nothing erased first, and then one lookup serves to read and to write.
        let (_, presence) = locked.get_mut(place.shard).modify(place, kind, |entry| {
            let Some(status) = entry.plain_status(kind).filter(|status| !status.is_expired(now_ms)) else { return };
            let Some(decide) = decide.take_if(|_| reach != Reach::Key || !entry.has_records()) else { return };
            if status.kind.is_some() {
                before = Found::Key { deadline: status.deadline };
            }
            entry.update(kind, member, &store.thresholds, &mut applier.cell, |old, out| {
                let mut cell = Cell::default();
                cell.fill(old.unwrap_or_default());
                decided = decide(&cell, payload);
                let Ok(Some(intent)) = decided else { return Outcome::Keep };
                let aftermath = &mut applier.aftermath;
                let outcome =
                    write_cell((store, draft, aftermath), (element, event), &mut cell, (intent, payload), out);
                // In any other case a record of the key's life may follow.
                if is_single && status.kind.is_some() && status.deadline.is_none() && outcome == Outcome::Listed {
                    draft.log_early(aftermath);
                }
                outcome
            });
        });
        if let Some(decide) = decide {
            return self.edit_mixed(element, event, reach, decide);
        }
        let Some(intent) = decided? else { return Ok(()) };
        if intent.is_news() {
            self.draft.note(presence);
        }
        match (intent, reach) {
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
        let old = match self.shown(place) {
            Some((entry, shown)) if shown == kind => entry.view(kind).and_then(|view| view.get_any(member)),
            Some(_) if reach == Reach::Element => return Err(Error::WrongType),
            _ => None,
        };
        let intent = decide(&Cell::skim(old.unwrap_or_default()), &mut payload)?;
        self.payload = payload;
        let Some(intent) = intent else { return Ok(()) };

        let before = self.clear_the_way(place, kind, event);
        if reach == Reach::Key {
            self.erase(place, event, |other| other == Kind::Expiry);
        }
        self.write(element, event, intent);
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
        self.erase(place, event, |other| match other {
            Kind::Expiry => false,
            Kind::Declaration => !kind.has_rule(),
            other => other != kind,
        });
        let declarations = self.entry(place).and_then(|entry| entry.view(Kind::Declaration));
        let declared =
            declarations.into_iter().flat_map(|view| view.listed()).filter_map(|record| Kind::declared(record.member));
        for other in declared.filter(|&other| other != kind).collect::<Vec<_>>() {
            self.write(Element { place, kind: Kind::Declaration, member: &[other as u8] }, event, Intent::Remove);
        }
    }

    /// Makes one write as it is given. It is not announced.
    pub(super) fn change(&mut self, element: Element, event: Event, mut change: Change) -> Presence {
        self.draft.address(element.place, event);
        let stamp = self.draft.stamp();
        let presence = self.applier.element(self.locked.get_mut(element.place.shard), element, stamp, &change);
        change.mirror_times(stamp.time);
        self.draft.push(&Write::Element { kind: element.kind, member: element.member, change });
        presence
    }

    /// Makes one write, whose payload is in the buffer.
    pub(super) fn write(&mut self, element: Element, event: Event, intent: Intent) {
        let Self { store, locked, draft, applier, payload, .. } = self;
        let update = |entry: &mut Entry| {
            entry.update(element.kind, element.member, &store.thresholds, &mut applier.cell, |old, out| {
                let cell = &mut Cell::skim(old.unwrap_or_default());
                write_cell((store, draft, &mut applier.aftermath), (element, event), cell, (intent, payload), out)
            });
        };
        let (_, presence) = locked.get_mut(element.place.shard).modify(element.place, element.kind, update);
        if intent.is_news() {
            self.draft.note(presence);
        }
    }

    /// Erases every live write of the chosen kinds in a key.
    pub(super) fn erase(&mut self, place: Place, event: Event, chosen: impl Fn(Kind) -> bool) {
        let Some(entry) = self.entry(place) else { return };
        // Where a kind has a rule, the members that it hides are live writes too.
        let live =
            entry.parts().filter(|(kind, view, _)| *kind != Kind::Expiry && (kind.has_rule() || !view.is_empty()));
        let live = live.map(|part| part.0).chain(entry.has_records().then_some(Kind::Expiry));
        let kinds: smallvec::SmallVec<[Kind; 4]> = live.filter(|&kind| chosen(kind)).collect();
        if event == Event::Expired && kinds.iter().any(|&kind| kind != Kind::Expiry) {
            self.store.expired_keys.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
        }
        kinds.into_iter().for_each(|kind| self.sweep(place, kind, event));
    }

    fn sweep(&mut self, place: Place, kind: Kind, event: Event) {
        self.draft.yield_turn();
        let (me, mut runs) = (self.store.writer().id, Vec::new());
        let Some(entry) = self.entry(place) else { return };
        let Some(seen) = entry.inspect(kind, |view, summary| Sweep::of(view, summary, me, &mut runs).seen) else {
            return;
        };
        let sweep = Sweep { seen, runs: &runs };
        // Before the stamp, which makes all other writes on this node wait.
        let presence = self.applier.sweep(self.locked.get_mut(place.shard), place, kind, me, &sweep);
        self.draft.address(place, event);
        self.draft.stamp();
        self.draft.note(presence);
        self.draft.push(&Write::Sweep { kind, sweep });
    }

    /// Erases all that this node has seen in a database. It needs the exclusive gate.
    pub fn flush(&mut self, db: u8) {
        let (keyspace, me) = (&self.store.keyspace, self.store.writer().id);
        if !keyspace.is_used(db) {
            return;
        }
        self.lock_shards(keyspace.shards_of(db), Access::Write);
        if keyspace.shards_of(db).all(|id| self.locked.get(id).entries().len() == 0) {
            return;
        }
        let (witnesses, mut partings) = (self.store.witnesses(), Vec::new());
        for id in keyspace.shards_of(db) {
            let mut counted = Vec::new();
            for (key, entry) in self.locked.get(id).entries() {
                let has_runs =
                    |&kind: &Kind| entry.inspect(kind, |_, summary| summary.has_runs_of_others(me)) == Some(true);
                counted.extend(entry.parts().map(|part| part.0).filter(has_runs).map(|kind| (key.clone(), kind)));
                if entry.status(&self.store.origins).deadline.is_some() {
                    partings.extend(self.parting(keyspace.place(db, key), &witnesses).map(|left| (key.clone(), left)));
                }
            }
            counted.iter().for_each(|(key, kind)| self.sweep(keyspace.place(db, key), *kind, Event::Silent));
        }
        self.draft.close_subject();
        let seen: Seen = self.store.clock().stamps().filter(|stamp| stamp.origin != me).collect();
        self.draft.stamp();
        self.applier.flush(&mut self.locked, db, me, &seen);
        self.draft.push(&Write::Flush { db, seen });
        for (key, parting) in partings {
            self.leave(keyspace.place(db, &key), Event::Silent, parting);
        }
    }
}
