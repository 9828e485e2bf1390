//! Writing the records of a key's life. [`crate::crdt::life`] says what they come to.
//!
//! While the mesh writes version 1, the only record is the set expiry, and it names no births.

use smallvec::SmallVec;

use super::Txn;
use super::op::{Briefing, Element};
use super::read::Shown;
use super::replica::Witnesses;
use crate::crdt::carried::{Carried, Lifetime};
use crate::crdt::change::Erase;
use crate::crdt::life::{self, Births, Expiry, Life, Payload, Role};
use crate::crdt::{Cell, Change, Stamp, Time};
use crate::store::entry::{Entry, Kind, PartRef, Status};
use crate::store::event::Event;
use crate::store::keyspace::{Place, Presence};

/// What a key that is being deleted leaves behind.
pub(super) struct Parting {
    deadline: u64,
    saw: Births,
}

/// What a write found of its key.
#[derive(Clone, Copy, Default)]
pub(super) enum Found {
    #[default]
    Nothing,
    /// An expiry that some member lacks, of a key that has ended.
    Legacy {
        born: Time,
    },
    Key {
        deadline: Option<u64>,
    },
}

impl Txn<'_> {
    pub(super) fn find_life(&self, place: Place) -> Found {
        let status = self.status(place);
        if status.shown(self.now_ms()).is_some() {
            return Found::Key { deadline: status.deadline };
        }
        // Whoever has a SET has its expiry.
        let may_be_lacked = || self.life(place).deciding().any(|expiry| expiry.role != Role::Carried);
        let is_lacked =
            status.deadline.is_some() && may_be_lacked() && self.parting(place, &self.replica.witnesses()).is_some();
        if is_lacked { Found::Legacy { born: self.life(place).born() } } else { Found::Nothing }
    }

    /// What an assign that makes its key anew says of the key's life.
    #[inline]
    pub fn new_lifetime(&self) -> Lifetime {
        if self.records_lives { Lifetime::Born } else { Lifetime::Undated }
    }

    pub(super) fn life(&self, place: Place) -> Life {
        self.entry(place).map(|entry| entry.life(self.schema())).unwrap_or_default()
    }

    pub(super) fn status(&self, place: Place) -> Status {
        self.entry(place).map(|entry| entry.status(self.schema())).unwrap_or_default()
    }

    /// Gives a key a deadline, in milliseconds since 1970, or with `None` makes it last. Returns whether it exists.
    pub fn expire(&mut self, key: &[u8], deadline: Option<u64>) -> bool {
        let (place, event) = (self.place(key), if deadline.is_some() { Event::Expire } else { Event::Persist });
        if self.expire_plainly(place, deadline, event) {
            return true;
        }
        let Some(Shown { entry, kind }) = self.shown(place) else { return false };
        if entry.parts(self.schema()).any(|part| part.kind != kind && part.kind != Kind::LIFE) {
            self.erase_other_types(place, kind, event);
        }
        self.write_expiry(place, Role::Set, deadline, event);
        self.draft.note(Presence { existed: true, exists: true });
        true
    }

    /// The same for the usual key, with one look at it. Returns whether it is one.
    #[inline]
    fn expire_plainly(&mut self, place: Place, deadline: Option<u64>, event: Event) -> bool {
        let (now_ms, schema, Self { draft, applier, locked, records_lives, .. }) = (self.now_ms(), self.schema(), self);
        let judge = |entry: &Entry| entry.usual_status(schema).filter(|_| *records_lives);
        let renewed = locked.get_mut(place.shard).modify_if(place, Kind::LIFE, judge, |entry, status| {
            Briefing { draft, applier, place, event }.renew(entry, status.shown(now_ms)?, Role::Set, deadline)?;
            Some(((), Some(Status { deadline, ..status })))
        });
        renewed.map(|renewed| draft.note(renewed.presence)).is_some()
    }

    /// For an `EXPIRE NX` that was stopped. Its client counts on that expiry, which may not have been meant for all of
    /// the key and so may go without it.
    pub fn confirm_expiry(&mut self, key: &[u8]) {
        let place = self.place(key);
        if let Some(deadline) = self.deadline(key).filter(|_| self.life(place).has_unseen_birth()) {
            self.write_expiry(place, Role::Set, Some(deadline), Event::Silent);
        }
    }

    /// Follows an assign or an increment.
    #[inline]
    pub(super) fn record_write(&mut self, place: Place, event: Event, found: Found) {
        let mut payload = Vec::new();
        match found {
            _ if !self.records_lives => return,
            Found::Key { deadline: None } => return,
            Found::Key { deadline } => return self.write_expiry(place, Role::Held, deadline, event),
            Found::Nothing => {}
            Found::Legacy { born } => life::write_birth(Some(born), &mut payload),
        }
        let birth = Change::Assign { erase: Erase::default(), payload: &payload };
        self.change(Element { place, kind: Kind::LIFE, member: life::BIRTH }, event, birth);
    }

    /// Follows a write that may have erased the SET or the birth on which the key's deadline rested.
    pub(super) fn keep_deadline(&mut self, place: Place, event: Event, found: Found) {
        let Found::Key { deadline } = found else { return };
        let after = self.status(place);
        if self.records_lives && after.kind.is_some() && after.deadline != deadline {
            self.write_expiry(place, Role::Set, deadline, event);
        }
    }

    /// Writes a set or a held expiry, in place of those that it replaces.
    pub(super) fn write_expiry(&mut self, place: Place, role: Role, deadline: Option<u64>, event: Event) {
        let (me, now_ms, mut life) = (self.me(), self.now_ms(), self.life(place));
        let is_own = |expiry: &Expiry| expiry.stamp.origin == me;
        // An assign erases all of its own origin's, and this node need not wait to hear from itself.
        while life.ending(now_ms).any(is_own) && self.remove_void(place, is_own) {
            life = self.life(place);
        }
        let saw = if self.records_lives { life.births_to_name(now_ms) } else { Births::default() };
        let is_done = |held: &Expiry| {
            (held.role, held.deadline, held.saw) == (role, deadline, saw)
                && is_own(held)
                && self.draft.contains(held.stamp.time)
        };
        if role == Role::Held && life.expiries().iter().any(is_done) {
            return;
        }

        let ending: SmallVec<[Stamp; 2]> = life.ending(now_ms).map(|void| void.stamp).collect();
        let replaced = |role: Role| {
            let others = life.expiries().iter().filter(|held| held.role == role && !ending.contains(&held.stamp));
            Erase { assigns: others.map(|held| held.stamp).collect(), runs: Vec::new() }
        };
        let element = |role: Role| Element { place, kind: Kind::LIFE, member: role.member().unwrap_or_default() };
        for weaker in [Role::Held, Role::Parting].into_iter().filter(|&weaker| weaker != role) {
            let erase = replaced(weaker);
            if !erase.assigns.is_empty() {
                self.change(element(weaker), event, Change::Erase { erase });
            }
        }

        let carriers = self.entry(place).filter(|_| role == Role::Set).and_then(|entry| entry.carriers(self.schema()));
        let assigns = carriers.map_or(&[][..], |(_, assigns)| assigns);
        let sets = life.sets_to_name(&Cell::skim(assigns).assigns, saw, now_ms, self.origins());
        let mut erase = replaced(role);
        erase.assigns.retain(|stamp| stamp.origin != me);
        self.assign_record(element(role), event, erase, Payload { deadline, replaced: &sets, saw });
    }

    fn assign_record(&mut self, element: Element, event: Event, erase: Erase, payload: Payload) {
        let mut bytes = std::mem::take(&mut self.payload);
        bytes.clear();
        payload.write(&mut bytes);
        self.change(element, event, Change::Assign { erase, payload: &bytes });
        self.payload = bytes;
    }

    /// What the key must leave if it is deleted now. A member that has the key and not its expiry may write to it, and
    /// nothing else would ever end that write.
    pub(super) fn parting(&self, place: Place, witnesses: &Witnesses) -> Option<Parting> {
        if !self.records_lives || witnesses.members.is_empty() {
            return None;
        }
        let life = self.life(place);
        let (deadline, born_ms) = (life.deadline()?, life.born().millis());
        let is_known = life.deciding().all(|expiry| witnesses.all_hold(expiry.stamp, born_ms));
        (!is_known).then(|| Parting { deadline, saw: life.births_to_leave(self.now_ms()) })
    }

    pub(super) fn leave(&mut self, place: Place, event: Event, Parting { deadline, saw }: Parting) {
        let element = Element { place, kind: Kind::LIFE, member: life::PARTING };
        self.assign_record(element, event, Erase::default(), Payload { deadline: Some(deadline), replaced: &[], saw });
    }

    /// Erases all of a key, and leaves what it must.
    pub(super) fn bury(&mut self, place: Place, event: Event) {
        let has_deadline = self.status(place).deadline.is_some();
        let parting = if has_deadline { self.parting(place, &self.replica.witnesses()) } else { None };
        self.erase(place, event, |_| true);
        if let Some(parting) = parting {
            self.leave(place, event, parting);
        }
    }

    /// Removes the chosen ones of the void expiries whose deadlines have passed, and the writes that they ended.
    /// Returns whether there were any.
    pub(super) fn remove_void(&mut self, place: Place, chosen: impl Fn(&Expiry) -> bool) -> bool {
        let (life, now_ms) = (self.life(place), self.now_ms());
        let void: Vec<&Expiry> = life.ending(now_ms).filter(|void| chosen(void)).collect();
        let Some(entry) = self.entry(place).filter(|_| !void.is_empty()) else { return false };
        // A birth that it saw has ended too, whatever that clock said.
        let has_ended = |time: Time| void.iter().any(|void| time.millis() <= void.ends_ms() || void.saw.names(time));

        // A node whose clock is behind may have declared the kind again, over the declaration of members that stay.
        let has_later_members = |kind: Kind| {
            let records = entry.contents(kind).and_then(|view| view.cells()).into_iter().flat_map(|view| view.all());
            records.flat_map(|record| Cell::skim(record.value).assigns).any(|assign| !has_ended(assign.stamp.time))
        };

        let mut erases = Vec::new();
        entry.for_each_part(self.schema(), |PartRef { kind, view, .. }| {
            for record in view.all() {
                let can_end = if kind == Kind::LIFE {
                    record.member == life::BIRTH
                } else {
                    kind != Kind::DECLARATION || !self.schema().declared(record.member).is_some_and(has_later_members)
                };
                let cell = Cell::decode(record.value);
                // So may it have rewritten a value that was born later.
                let is_reborn = |stamp: Stamp| {
                    let assign = cell.assigns.iter().find(|assign| kind.carries_life() && assign.stamp == stamp);
                    let born = assign.and_then(|assign| Carried::read(assign.payload).lifetime.birth(stamp));
                    born.is_some_and(|born| !has_ended(born))
                };
                let erase = cell.erase_where(|stamp| {
                    (can_end && has_ended(stamp.time) && !is_reborn(stamp))
                        || void.iter().any(|void| void.stamp == stamp)
                });
                if erase != Erase::default() {
                    erases.push((kind, record.member.to_vec(), erase));
                }
            }
        });
        for (kind, member, erase) in erases {
            let presence =
                self.change(Element { place, kind, member: &member }, Event::Silent, Change::Erase { erase });
            if kind != Kind::LIFE {
                self.draft.note(presence);
            }
        }
        true
    }
}
