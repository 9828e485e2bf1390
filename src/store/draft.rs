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
    /// The op's first time, and the turn, which holds its last.
    times: Option<(Time, MutexGuard<'s, Time>)>,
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
        Self { store, now, body, times: None, subject: None }
    }

    #[inline]
    pub fn is_started(&self) -> bool {
        self.times.is_some()
    }

    /// Whether one of this node's own writes is part of this op.
    pub fn contains(&self, time: Time) -> bool {
        self.times.as_ref().is_some_and(|(first, _)| *first <= time)
    }

    /// The time of the next write. Until the op has started, that is only a guess.
    pub fn next_time(&self) -> Time {
        self.times.as_ref().map_or(self.now, |(_, last)| last.next())
    }

    /// The stamp for the next write.
    #[inline]
    pub fn stamp(&mut self) -> Stamp {
        let time = match &mut self.times {
            Some((_, last)) => {
                **last = last.next();
                **last
            }
            None => {
                let mut last = self.store.turn.lock();
                *last = self.now.max((*last).max(Time(self.store.seen.load(Ordering::Relaxed))).next());
                self.times.insert((*last, last)).0
            }
        };
        Stamp { origin: self.store.writer().id, time }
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

    #[inline]
    pub fn commit(&mut self, aftermath: &mut Aftermath) -> Option<Time> {
        self.close_subject();
        let last = self.times.take().map(|(first, last)| {
            self.store.record(self.store.writer().id, first, *last, &self.body, aftermath);
            *last
        });
        self.body.clear();
        last
    }
}
