//! How lately or how often this node's clients have used each key, and the choice of keys to evict.
//!
//! Each entry holds one number of 24 bits. That is the second of its last use and whether it has had up to three, which
//! decides in a cache that turns over within a second. Or else it is, as in Redis, the minute of its last use and a count that
//! grows ever more slowly and falls with time. Peers' writes are no use.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use super::agenda::Due;
use super::lock::Shard;
use crate::collections::Usage;
use crate::store::entry::{Entry, Key};

const TICK_MS: u64 = 1000;
const TICKS_IN_A_MINUTE: u32 = (60_000 / TICK_MS) as u32;
const USE_BITS: u32 = 2;
const MANY_USES: u32 = (1 << USE_BITS) - 1;
const TICKS: u32 = (1 << (24 - USE_BITS)) - 1;
/// A new key's count, so that it is not the first to go.
const FIRST_COUNT: u8 = 5;

/// Which keys are evicted first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Preference {
    LeastRecent,
    LeastFrequent,
    Any,
    SoonestDue,
}

/// Which keys may be evicted, and which first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Policy {
    pub preference: Preference,
    pub only_expiring: bool,
}

/// Redis's `lfu-log-factor` and `lfu-decay-time`.
#[derive(Clone, Copy)]
pub struct Counting {
    pub log_factor: u32,
    pub decay_minutes: u32,
}

#[derive(Default)]
pub struct Meter {
    tick: AtomicU32,
    counts: AtomicBool,
    log_factor: AtomicU32,
    decay_minutes: AtomicU32,
}

impl Meter {
    /// Says how long the node has run.
    pub fn set_time(&self, uptime: Duration) {
        self.tick.store((uptime.as_millis() as u64 / TICK_MS) as u32, Relaxed);
    }

    /// After a change between times and counts, what a key holds means little until it is used.
    pub fn set_counting(&self, counting: Option<Counting>) {
        self.counts.store(counting.is_some(), Relaxed);
        if let Some(Counting { log_factor, decay_minutes }) = counting {
            self.log_factor.store(log_factor, Relaxed);
            self.decay_minutes.store(decay_minutes, Relaxed);
        }
    }

    #[inline]
    pub fn counts(&self) -> bool {
        self.counts.load(Relaxed)
    }

    fn minute(&self) -> u16 {
        (self.tick.load(Relaxed) / TICKS_IN_A_MINUTE) as u16
    }

    fn counted(&self, count: u8) -> u32 {
        u32::from(self.minute()) << 8 | u32::from(count)
    }

    #[inline]
    fn timed(&self, uses: u32) -> u32 {
        (self.tick.load(Relaxed) & TICKS) << USE_BITS | uses.min(MANY_USES)
    }

    /// What a new key holds.
    #[inline]
    pub fn fresh(&self) -> u32 {
        if self.counts() { self.counted(FIRST_COUNT) } else { self.timed(0) }
    }

    #[inline]
    pub fn touch(&self, usage: &Usage) {
        let new = if self.counts() { self.count_once_more(usage) } else { self.timed((usage.get() & MANY_USES) + 1) };
        // Readers of one key would otherwise take its cache line from each other.
        if usage.get() != new {
            usage.set(new);
        }
    }

    fn count_once_more(&self, usage: &Usage) -> u32 {
        let count = self.frequency(usage);
        let odds = u64::from(count.saturating_sub(FIRST_COUNT)) * u64::from(self.log_factor.load(Relaxed));
        self.counted(count.saturating_add((fastrand::u64(..=odds) == 0).into()))
    }

    pub fn frequency(&self, usage: &Usage) -> u8 {
        let held = usage.get();
        let minutes = u32::from(self.minute().wrapping_sub((held >> 8) as u16));
        (held & 0xff).saturating_sub(minutes.checked_div(self.decay_minutes.load(Relaxed)).unwrap_or(0)) as u8
    }

    pub fn idle(&self, usage: &Usage) -> Duration {
        // In this order, so that a use meanwhile is not later than the tick.
        let held = usage.get() >> USE_BITS;
        Duration::from_millis(u64::from(self.tick.load(Relaxed).wrapping_sub(held) & TICKS) * TICK_MS)
    }
}

/// A key that could be evicted. The greater goes first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Candidate {
    merit: u64,
    lot: u64,
    pub key: Key,
}

impl Shard<'_> {
    /// Shows `visit` up to `most` keys that the policy allows, drawn at random, until it returns false.
    pub fn sample(
        &self,
        policy: Policy,
        most: usize,
        random: &mut fastrand::Rng,
        mut visit: impl FnMut(Candidate) -> bool,
    ) {
        let (meter, noise) = (self.keyspace().meter(), random.u64(..));
        let mut offer = |entry: &Entry| {
            let usage = entry.usage();
            let merit = match policy.preference {
                Preference::LeastRecent => meter.idle(usage).as_millis() as u64 + u64::from(!usage.get() & MANY_USES),
                Preference::LeastFrequent => (u8::MAX - meter.frequency(usage)).into(),
                Preference::Any => 0,
                Preference::SoonestDue => u64::MAX - entry.status(self.schema()).deadline.unwrap_or(u64::MAX),
            };
            visit(Candidate { merit, lot: noise ^ self.keyspace().hash(entry.name()), key: entry.name().into() })
        };
        if !policy.only_expiring {
            // Entries with only markers may be most of a shard.
            let with_data =
                self.entries_from(random.usize(..)).filter(|entry| entry.status(self.schema()).kind.is_some());
            with_data.take(most).all(offer);
            return;
        }
        let is_soonest = policy.preference == Preference::SoonestDue;
        let (drawn, mut goes_on) = (self.side.agenda.lock().sample(most, (!is_soonest).then_some(random)), true);
        for due in drawn {
            self.for_each_listed(due, Due::of_deadline, |entry| goes_on = goes_on && offer(entry));
        }
    }
}
