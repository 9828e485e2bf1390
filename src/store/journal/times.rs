//! The times that this node gives to its own writes.
//!
//! They are drawn with no lock, so an op may find when it is logged that another has passed it. It is then given later ones.

use std::sync::atomic::{AtomicU64, Ordering};

use crossbeam_utils::CachePadded;

use crate::crdt::Time;

/// A node's stamps follow those of others up to this far ahead of its own time. An assign erases what it saw whatever
/// their times, so times need only order concurrent writes, and one wrong clock must not set every node's.
const MAX_ADOPTED_MS: u64 = 1000;

#[derive(Default)]
pub struct Times {
    newest: CachePadded<Newest>,
    /// No time past this is adopted.
    ceiling: AtomicU64,
}

#[derive(Default)]
struct Newest {
    /// Of this node's own writes that are logged.
    written: AtomicU64,
    /// Of those adopted from elsewhere.
    seen: AtomicU64,
}

impl Times {
    /// The time of this node's newest write. It covers all in the shards that the caller has locked.
    #[inline]
    pub fn written(&self) -> Time {
        Time(self.newest.written.load(Ordering::Relaxed))
    }

    #[inline]
    pub(super) fn set_written(&self, time: Time) {
        self.newest.written.store(time.0, Ordering::Relaxed);
    }

    /// The earliest time for a write that is made at `now`.
    #[inline]
    pub fn earliest(&self, now: Time) -> Time {
        now.max(Time(self.newest.seen.load(Ordering::Relaxed)).next())
    }

    /// Says what this node's time is, by which it judges the stamps of others.
    pub fn set_now(&self, now: Time) {
        self.ceiling.store(Time::from_millis(now.millis() + MAX_ADOPTED_MS).0, Ordering::Relaxed);
    }

    /// Makes this node's later writes newer than `time`, unless that is far ahead.
    #[inline]
    pub fn observe(&self, time: Time) {
        let seen = &self.newest.seen;
        if time.0 <= self.ceiling.load(Ordering::Relaxed) && time.0 > seen.load(Ordering::Relaxed) {
            seen.fetch_max(time.0, Ordering::Relaxed);
        }
    }
}
