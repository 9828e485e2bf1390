//! The times that this node gives to its own writes.
//!
//! An op holds the *turn* from its first stamp to its end, so this node's ops are logged in the order of their times.

use std::sync::atomic::{AtomicU64, Ordering};

use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, MutexGuard};

use crate::crdt::Time;

/// A node's stamps follow those of others up to this far ahead of its own time. An assign erases what it saw whatever
/// their times, so times need only order concurrent writes, and one wrong clock must not set every node's.
const MAX_ADOPTED_MS: u64 = 1000;

/// It holds the time of this node's newest write.
pub type Turn<'s> = MutexGuard<'s, Time>;

#[derive(Default)]
pub struct Times {
    turn: CachePadded<Mutex<Time>>,
    /// The newest time adopted from elsewhere.
    seen: CachePadded<AtomicU64>,
    /// No time past this is adopted.
    ceiling: AtomicU64,
}

impl Times {
    #[inline]
    pub fn take_turn(&self) -> Turn<'_> {
        self.turn.lock()
    }

    /// The earliest time for a write that is made at `now`.
    #[inline]
    pub fn earliest(&self, now: Time) -> Time {
        now.max(Time(self.seen.load(Ordering::Relaxed)).next())
    }

    /// Says what this node's time is, by which it judges the stamps of others.
    pub fn set_now(&self, now: Time) {
        self.ceiling.store(Time::from_millis(now.millis() + MAX_ADOPTED_MS).0, Ordering::Relaxed);
    }

    /// Makes this node's later writes newer than `time`, unless that is far ahead.
    #[inline]
    pub fn observe(&self, time: Time) {
        if time.0 <= self.ceiling.load(Ordering::Relaxed) {
            self.seen.fetch_max(time.0, Ordering::Relaxed);
        }
    }
}
