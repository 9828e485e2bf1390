//! The op that this node is making: its times and its bytes.

use std::ops::Range;
use std::sync::atomic::Ordering;

use parking_lot::MutexGuard;

use super::journal::Aftermath;
use super::keyspace::Place;
use super::op::Write;
use super::shard::Presence;
use super::{Event, Store, Touch};
use crate::codec;
use crate::crdt::{Stamp, Time};

pub struct Draft<'s> {
    store: &'s Store,
    pub now: Time,
    pub body: Vec<u8>,
    /// The op's first time, once it has started.
    first: Option<Time>,
    /// It holds the op's last time. It may be kept for the next op, since passing it between cores costs as much as a SET.
    turn: Option<MutexGuard<'s, Time>>,
    /// Whether the next write is the op's only one.
    pub is_single: bool,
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
    pub fn new(store: &'s Store, now: Time, body: Vec<u8>) -> Self {
        Self { store, now, body, first: None, turn: None, is_single: false, logged: None, subject: None }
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
        self.now.max(Time(self.store.seen.load(Ordering::Relaxed)).next())
    }

    /// The stamp for the next write.
    #[inline]
    pub fn stamp(&mut self) -> Stamp {
        debug_assert!(self.logged.is_none(), "a single write has no second");
        let earliest = self.first.is_none().then(|| self.earliest_time());
        let last = &mut **self.turn.get_or_insert_with(|| self.store.turn.lock());
        *last = last.next().max(earliest.unwrap_or_default());
        self.first.get_or_insert(*last);
        Stamp { origin: self.store.writer().id, time: *last }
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
            && let Some(observer) = self.store.observer()
            && (existed || exists)
        {
            observer.touched(Touch { db, key: &self.body[key], event, existed, exists });
        }
    }

    /// Logs the op, whose last write has yet to be stored, so that other threads need not wait for that.
    #[inline]
    pub fn log_early(&mut self, aftermath: &mut Aftermath) {
        (self.logged, self.turn) = (self.log(aftermath), None);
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
        self.store.record(self.store.writer().id, first, last, &self.body, aftermath);
        Some(last)
    }
}
