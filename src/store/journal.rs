//! The journal: the node's clock, and the log records that wait to be written.
//!
//! One short lock covers both, so the records made so far always add up to exactly the clock.

use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::markers::Marker;
use super::{Op, Store};
use crate::codec::{self, Malformed};
use crate::crdt::members::{FirstRoll, Motion, Roll, VERSION};
use crate::crdt::{Clock, Members, Origin, OriginId, Stamp, Time};

/// One large op must not leave a large buffer behind.
const MAX_IDLE_BYTES: usize = 4 << 20;

/// One entry of the log.
#[derive(Debug, Serialize, Deserialize)]
pub enum Record<'a> {
    #[serde(borrow)]
    Op(Op<'a>),
    /// Gives an origin its number, before anything uses it.
    Origin(OriginId, Origin),
    /// A peer's snapshot, kept as numbered file, was merged here. It had this clock.
    Merge { file: u64, clock: Clock },
}

/// What a node knows at one point of its log, apart from its keys. It heads each segment and snapshot.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Checkpoint {
    /// In the order of their numbers.
    pub origins: Vec<Origin>,
    pub clock: Clock,
    pub members: Members,
}

impl Checkpoint {
    /// Version 2 leaves version 1's members empty, and adds its own.
    pub fn encode(&self, out: &mut Vec<u8>) {
        codec::encode(&(&self.origins, &self.clock), out);
        match self.members.version() {
            1 => codec::encode(&self.members.first_roll(), out),
            _ => codec::encode(&(FirstRoll::default(), self.members.roll()), out),
        }
    }

    pub fn decode(mut bytes: &[u8]) -> Result<Self, Malformed> {
        let (origins, clock, first): (_, _, FirstRoll) = codec::take(&mut bytes)?;
        let members: Members = if bytes.is_empty() { first.into() } else { codec::decode::<Roll>(bytes)?.into() };
        if members.version() > VERSION {
            return Err(Malformed("the mesh has a version that this node does not know"));
        }
        let checkpoint = Self { origins, clock, members };
        let is_sound = |stamp: Stamp| stamp.origin.index() < checkpoint.origins.len() && stamp.time < Time::END;
        if checkpoint.clock.stamps().all(is_sound) { Ok(checkpoint) } else { Err(Malformed("a clock is impossible")) }
    }
}

/// What an op does beyond its keys. It takes effect when the op is logged.
#[derive(Default)]
pub(super) struct Aftermath {
    pub markers: Vec<Marker>,
    pub motions: Vec<Motion>,
}

#[derive(Default)]
pub(super) struct Journal {
    pub state: Mutex<State>,
    /// The length of `records`, to be read without the lock.
    pending: AtomicUsize,
}

#[derive(Default)]
pub(super) struct State {
    records: Vec<u8>,
    /// Off during recovery, whose records come from the log.
    logging: bool,
    pub clock: Clock,
    /// How far recovery has read the log. The snapshot may have taken `clock` further.
    pub replayed: Clock,
    pub members: Members,
    /// Markers made since they were last handed on. The clock covers their cuts.
    pub markers: Vec<Marker>,
    pub changes: u64,
    /// This node's last op, and each origin that has moved on since, with repeats. That op comes after all the others.
    pub recent: Vec<OriginId>,
}

impl State {
    /// Notes that the clock has moved on for another origin.
    #[inline]
    pub fn note_recent(&mut self, origin: OriginId) {
        if !self.recent.iter().rev().take(8).any(|&known| known == origin) {
            if self.recent.len() == self.recent.capacity() {
                self.recent.sort_unstable();
                self.recent.dedup();
                self.recent.reserve(self.recent.len() + 8);
            }
            self.recent.push(origin);
        }
    }
}

impl Journal {
    pub fn start_logging(&self) {
        self.state.lock().logging = true;
    }

    #[inline]
    pub fn log(&self, state: &mut State, record: &Record) {
        if state.logging {
            codec::encode(record, &mut state.records);
            self.pending.store(state.records.len(), Ordering::Release);
        }
    }

    fn drain(&self, state: &mut State, buffer: &mut Vec<u8>) {
        if buffer.is_empty() {
            std::mem::swap(buffer, &mut state.records);
        } else {
            buffer.append(&mut state.records);
            state.records.shrink_to(MAX_IDLE_BYTES);
        }
        self.pending.store(0, Ordering::Release);
    }
}

impl Store {
    /// Logs an op that has been applied, and advances the clock over it. Its shards must still be locked.
    #[inline]
    pub(super) fn record(&self, origin: OriginId, first: Time, last: Time, body: &[u8], aftermath: &mut Aftermath) {
        let state = &mut *self.journal.state.lock();
        let op = Op { origin, gap: first.0 - state.clock.get(origin).0, span: last.0 - first.0, body };
        self.journal.log(state, &Record::Op(op));
        state.clock.advance(Stamp { origin, time: last });
        state.changes += op.span + 1;
        if !aftermath.markers.is_empty() {
            state.markers.append(&mut aftermath.markers);
        }
        if self.writer.get().is_some_and(|me| me.id == origin) {
            state.recent.clear();
        }
        state.note_recent(origin);
        if !aftermath.motions.is_empty() {
            state.members.apply(aftermath.motions.drain(..));
            self.version.store(state.members.version(), Ordering::Release);
        }
    }

    /// Moves the clock and the members on by those of a snapshot that is being merged.
    pub(super) fn record_merge(&self, state: &mut State, clock: &Clock, members: &Members) {
        for stamp in clock.stamps() {
            self.observe(stamp.time);
            if !state.clock.has(stamp) {
                state.clock.advance(stamp);
                state.note_recent(stamp.origin);
            }
        }
        state.members.merge(members);
        self.version.store(state.members.version(), Ordering::Release);
    }

    /// A few writes that come after all others that this node has applied. Whoever has these has all of that.
    pub fn latest_writes(&self) -> Vec<Stamp> {
        let state = &mut *self.journal.state.lock();
        state.recent.sort_unstable();
        state.recent.dedup();
        state.recent.iter().map(|&origin| Stamp { origin, time: state.clock.get(origin) }).collect()
    }

    /// The origin's number here. A new one is logged.
    pub fn intern(&self, origin: &Origin) -> Result<OriginId, Malformed> {
        let state = &mut *self.journal.state.lock();
        let (id, is_new) = self.origins.intern(origin)?;
        if is_new {
            self.journal.log(state, &Record::Origin(id, origin.clone()));
        }
        Ok(id)
    }

    /// Whether any records wait for [`Self::drain`].
    #[inline]
    pub fn pending(&self) -> bool {
        self.pending_bytes() > 0
    }

    #[inline]
    pub fn pending_bytes(&self) -> usize {
        self.journal.pending.load(Ordering::Acquire)
    }

    /// Appends the records made since the last drain to `buffer`, and returns the clock that they reach.
    pub fn drain(&self, buffer: &mut Vec<u8>) -> Clock {
        let state = &mut *self.journal.state.lock();
        self.journal.drain(state, buffer);
        state.clock.clone()
    }

    /// As [`Self::drain`], and also says all that is known at that point of the log.
    pub fn drain_and_checkpoint(&self, buffer: &mut Vec<u8>) -> Checkpoint {
        let state = &mut *self.journal.state.lock();
        self.journal.drain(state, buffer);
        self.checkpoint(state)
    }

    pub(super) fn checkpoint(&self, state: &State) -> Checkpoint {
        Checkpoint { origins: self.origins.list_from(0), clock: state.clock.clone(), members: state.members.clone() }
    }

    /// All that this node has applied.
    pub fn clock(&self) -> Clock {
        self.journal.state.lock().clock.clone()
    }

    /// The newest time applied from one origin.
    #[inline]
    pub fn time_of(&self, origin: OriginId) -> Time {
        self.journal.state.lock().clock.get(origin)
    }

    pub fn members(&self) -> Members {
        self.journal.state.lock().members.clone()
    }

    /// Counts the writes applied since the start, recovered ones too. A state merge counts as one.
    pub fn changes(&self) -> u64 {
        self.journal.state.lock().changes
    }
}
