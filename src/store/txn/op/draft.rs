//! The op that this node is making: its times and its bytes.

use std::ops::{Range, RangeInclusive};

use super::apply::{Effects, Element};
use crate::codec;
use crate::collections::Outcome;
use crate::crdt::{Cell, Change, OriginId, Stamp, Sum, Time};
use crate::store::event::Event;
use crate::store::journal::{Journal, Write};
use crate::store::keyspace::{Keyspace, Place, Presence};

/// What a command wants done to an element. The bytes that go with it are in the transaction's payload buffer.
#[derive(Clone, Copy)]
pub enum Intent {
    /// The payload is the assign's.
    Assign,
    /// An assign of what the element shows already. As in Redis, it breaks no WATCH here and is not announced.
    Reassign,
    /// An assign that leaves the element its deadline.
    Amend,
    /// With `exact`, the payload is the resulting value.
    Increment {
        delta: Sum,
        exact: bool,
    },
    Remove,
}

impl Intent {
    pub fn is_news(self) -> bool {
        !matches!(self, Self::Reassign)
    }
}

/// A write to one element, before it has a stamp.
pub struct Planned<'e, 'a> {
    pub element: Element<'e>,
    pub event: Event,
    pub intent: Intent,
    pub payload: &'a [u8],
}

pub struct Draft<'s> {
    keyspace: &'s Keyspace,
    journal: &'s Journal,
    now: Time,
    /// The op begins no earlier than this.
    floor: Time,
    pub body: Vec<u8>,
    /// The op's first and last times, once it has started. They hold unless another op is logged first.
    times: Option<(Time, Time)>,
    subject: Option<Subject>,
}

/// The key that the last writes were to.
struct Subject {
    db: u8,
    event: Event,
    /// Where its name is in the body.
    key: Range<usize>,
    presence: Option<Presence>,
}

impl<'s> Draft<'s> {
    pub fn new(keyspace: &'s Keyspace, journal: &'s Journal, now: Time, body: Vec<u8>) -> Self {
        Self { keyspace, journal, now, floor: Time::ZERO, body, times: None, subject: None }
    }

    #[inline]
    pub fn now(&self) -> Time {
        self.now
    }

    /// Makes the op start no earlier than this, in place of the wall clock.
    pub fn set_now(&mut self, now: Time) {
        self.now = now;
    }

    /// Makes the op start after this time, whatever the wall clock says.
    pub fn start_after(&mut self, time: Time) {
        self.floor = time.next();
    }

    #[inline]
    pub fn times(&self) -> Option<RangeInclusive<Time>> {
        self.times.map(|(first, last)| first..=last)
    }

    #[inline]
    pub fn is_started(&self) -> bool {
        self.times.is_some()
    }

    /// Whether one of this node's own writes is part of this op.
    pub fn contains(&self, time: Time) -> bool {
        self.times.is_some_and(|(first, _)| first <= time)
    }

    /// The time of the next write. Until the op has started, that is only a guess.
    pub fn next_time(&self) -> Time {
        self.times.map_or(self.now, |(_, last)| last.next())
    }

    /// The next write's time is no earlier than this.
    #[inline]
    pub fn earliest_time(&self) -> Time {
        self.journal.times().earliest(self.now)
    }

    #[inline]
    pub fn origin(&self) -> OriginId {
        self.journal.writer().id
    }

    /// The time at which an op would start now.
    #[inline]
    pub fn first_time(&self) -> Time {
        self.earliest_time().max(self.journal.times().written().next()).max(self.floor)
    }

    /// The stamp for the next write.
    #[inline]
    pub fn stamp(&mut self) -> Stamp {
        let (first, time) = match self.times {
            Some((first, last)) => (first, last.next()),
            None => {
                let first = self.first_time();
                (first, first)
            }
        };
        self.times = Some((first, time));
        Stamp { origin: self.origin(), time }
    }

    /// Takes the op's new body and times. No subject may be open.
    pub fn replace(&mut self, body: Vec<u8>, first: Time, last: Time) {
        self.times = Some((first, last));
        self.body = body;
    }

    /// Makes room for the next op.
    #[inline]
    pub fn clear(&mut self) {
        self.body.clear();
        (self.times, self.floor, self.subject) = (None, Time::ZERO, None);
    }

    #[inline]
    pub fn push(&mut self, write: &Write) {
        codec::encode(write, &mut self.body);
    }

    /// Adds a change that has been applied with this stamp.
    #[inline]
    pub fn push_change(&mut self, element: Element, stamp: Stamp, mut change: Change) {
        change.mirror_times(stamp.time);
        self.push(&Write::Element { kind: element.kind.number(), member: element.member, change });
    }

    /// Stamps a write, applies it to the element's cell and adds it to the op. The cell's new bytes go to `out`.
    #[inline]
    pub fn write<'a>(
        &mut self,
        Planned { element, event, intent, payload }: Planned<'_, 'a>,
        (old, cell): (&[u8], &mut Cell<'a>),
        effects: &mut Effects,
        out: &mut Vec<u8>,
    ) -> Outcome {
        self.address(element.place, event, effects);
        effects.undo.note_cell(element.place, element.kind, element.member, old);
        let stamp = self.stamp();
        let change = match intent {
            Intent::Assign | Intent::Reassign | Intent::Amend => {
                cell.open();
                Change::Assign { erase: cell.erase_as(stamp.origin), payload }
            }
            Intent::Increment { delta, exact } => {
                cell.open_for_increment(stamp.origin);
                cell.increment_as(stamp.origin, delta, exact.then_some(payload))
            }
            Intent::Remove => {
                cell.open();
                Change::Remove { erase: cell.erase_as(stamp.origin) }
            }
        };
        let outcome =
            element.apply(cell, (stamp, &change), self.keyspace.schema().origins(), &mut effects.aftermath, out);
        self.push_change(element, stamp, change);
        outcome
    }

    /// Says which key the next writes are to. One command's writes to a key are announced once.
    #[inline]
    pub fn address(&mut self, place: Place, event: Event, effects: &mut Effects) {
        let (db, key) = (place.shard.db, place.key);
        let is_same = |open: &Subject| open.db == db && open.event == event && self.body[open.key.clone()] == *key;
        if !self.subject.as_ref().is_some_and(is_same) {
            self.close_subject(effects);
            self.push(&Write::Key { db, event, key });
            self.subject =
                Some(Subject { db, event, key: self.body.len() - key.len()..self.body.len(), presence: None });
        }
    }

    /// Notes what a write did to the key last addressed.
    #[inline]
    pub fn note(&mut self, presence: Presence) {
        if let Some(subject) = &mut self.subject {
            subject.presence.get_or_insert(presence).exists = presence.exists;
        }
    }

    #[inline]
    pub fn close_subject(&mut self, effects: &mut Effects) {
        if let Some(Subject { db, event, key, presence: Some(presence) }) = self.subject.take() {
            effects.herald.announce(self.keyspace, db, &self.body[key], event, presence);
        }
    }
}
