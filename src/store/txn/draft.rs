//! The op that this node is making: its times and its bytes.

use std::ops::Range;

use super::apply::Element;
use super::replica::Replica;
use crate::codec;
use crate::collections::Outcome;
use crate::crdt::{Cell, Change, Stamp, Sum, Time};
use crate::store::event::{Event, Touch};
use crate::store::journal::{Aftermath, Applied, Turn, Write};
use crate::store::keyspace::{Place, Presence};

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
    pub(super) fn is_news(self) -> bool {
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
    replica: &'s Replica,
    now: Time,
    body: Vec<u8>,
    /// The op's first time, once it has started.
    first: Option<Time>,
    /// It holds the op's last time. It may be kept for the next op, since passing it between cores costs as much as a SET.
    turn: Option<Turn<'s>>,
    /// Whether the next write is the op's only one.
    is_single: bool,
    /// The last time of an op that was logged ahead of its commit.
    logged: Option<Time>,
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
    pub fn new(replica: &'s Replica, now: Time, body: Vec<u8>) -> Self {
        Self { replica, now, body, first: None, turn: None, is_single: false, logged: None, subject: None }
    }

    /// Gives up the room for the op's bytes.
    pub fn take_buffer(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.body)
    }

    /// The size of the op so far.
    pub fn len(&self) -> usize {
        self.body.len()
    }

    #[inline]
    pub fn now(&self) -> Time {
        self.now
    }

    /// Makes the op start no earlier than this, in place of the wall clock.
    pub fn set_now(&mut self, now: Time) {
        self.now = now;
    }

    #[inline]
    pub fn promise_single(&mut self) {
        self.is_single = true;
    }

    /// Whether that was promised since the last call.
    #[inline]
    pub fn take_promise(&mut self) -> bool {
        std::mem::take(&mut self.is_single)
    }

    #[inline]
    pub fn is_started(&self) -> bool {
        self.first.is_some() || self.logged.is_some()
    }

    /// Whether one of this node's own writes is part of this op.
    pub fn contains(&self, time: Time) -> bool {
        self.first.is_some_and(|first| first <= time)
    }

    /// The time of the next write. Until the op has started, that is only a guess.
    pub fn next_time(&self) -> Time {
        self.first.and(self.turn.as_ref()).map_or(self.now, |last| last.next())
    }

    /// The next write's time is no earlier than this.
    #[inline]
    pub fn earliest_time(&self) -> Time {
        self.replica.journal().times().earliest(self.now)
    }

    /// The stamp for the next write.
    #[inline]
    pub fn stamp(&mut self) -> Stamp {
        debug_assert!(self.logged.is_none(), "a single write has no second");
        let earliest = self.first.is_none().then(|| self.earliest_time());
        let last = &mut **self.turn.get_or_insert_with(|| self.replica.journal().times().take_turn());
        *last = last.next().max(earliest.unwrap_or_default());
        self.first.get_or_insert(*last);
        Stamp { origin: self.replica.journal().writer().id, time: *last }
    }

    /// Lets other threads write, unless an op is under way.
    #[inline]
    pub fn yield_turn(&mut self) {
        if !self.is_started() {
            self.turn = None;
        }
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
        cell: &mut Cell<'a>,
        aftermath: &mut Aftermath,
        out: &mut Vec<u8>,
    ) -> Outcome {
        self.address(element.place, event);
        let stamp = self.stamp();
        let change = match intent {
            Intent::Assign | Intent::Reassign => {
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
        cell.apply(stamp, &change, self.replica.origins());
        let outcome = element.store(cell, &change, aftermath, out);
        self.push_change(element, stamp, change);
        outcome
    }

    /// Says which key the next writes are to. One command's writes to a key are announced once.
    #[inline]
    pub fn address(&mut self, place: Place, event: Event) {
        let (db, key) = (place.shard.db, place.key);
        let is_same = |open: &Subject| open.db == db && open.event == event && self.body[open.key.clone()] == *key;
        if !self.subject.as_ref().is_some_and(is_same) {
            self.close_subject();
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
    pub fn close_subject(&mut self) {
        if let Some(Subject { db, event, key, presence: Some(Presence { existed, exists }) }) = self.subject.take()
            && let Some(observer) = self.replica.keyspace().observer()
            && (existed || exists)
        {
            observer.touched(Touch { db, key: &self.body[key], event, existed, exists });
        }
    }

    /// Logs the op, whose last write has yet to be stored, so that other threads need not wait for that.
    #[inline]
    pub fn log_early(&mut self, aftermath: &mut Aftermath) {
        self.logged = self.log(aftermath);
        self.turn = None;
    }

    #[inline]
    pub fn commit(&mut self, aftermath: &mut Aftermath) -> Option<Time> {
        self.close_subject();
        let last = self.logged.take().or_else(|| self.log(aftermath));
        self.body.clear();
        last
    }

    #[inline]
    fn log(&mut self, aftermath: &mut Aftermath) -> Option<Time> {
        let (first, &last) = self.first.take().zip(self.turn.as_deref())?;
        let journal = self.replica.journal();
        journal.record(Applied { origin: journal.writer().id, first, last, body: &self.body }, aftermath);
        Some(last)
    }
}
