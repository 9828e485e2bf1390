//! Times, stamps and vector clocks.
//!
//! A write's time is that of a hybrid logical clock: its node's time, or just past the newest time that its node has
//! seen if that is a little later. Delivery is causal, so one time for each origin says exactly which writes a node has seen.

use serde::{Deserialize, Serialize};

use super::OriginId;

/// Milliseconds since 1970 in the high bits, and 4,096 steps within each. Zero is before every write.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Time(pub u64);

impl Time {
    pub const ZERO: Self = Self(0);
    /// Every write is before this, so a time fits in seven bytes.
    pub const END: Self = Self(1 << 56);
    /// No clock, a node's own or a peer's, pulls a node past this. That leaves it half of all times to write with.
    pub const HORIZON: Self = Self(1 << 55);
    const STEP_BITS: u32 = 12;

    pub fn from_micros(micros: u64) -> Self {
        let step = ((micros % 1000) << Self::STEP_BITS) / 1000;
        Self(Self::from_millis(micros / 1000).0 | step)
    }

    pub fn from_millis(millis: u64) -> Self {
        Self(millis.min(Self::HORIZON.millis()) << Self::STEP_BITS)
    }

    pub const fn millis(self) -> u64 {
        self.0 >> Self::STEP_BITS
    }

    pub fn micros(self) -> u64 {
        self.millis() * 1000 + (self.step() * 1000).div_ceil(1 << Self::STEP_BITS).min(999)
    }

    /// The step within the millisecond.
    pub fn step(self) -> u64 {
        self.0 & ((1 << Self::STEP_BITS) - 1)
    }

    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// Names one write: who made it, and when.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Stamp {
    pub origin: OriginId,
    pub time: Time,
}

/// The newest time seen from each origin.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Clock(Vec<Time>);

impl Clock {
    #[inline]
    pub fn get(&self, origin: OriginId) -> Time {
        self.0.get(origin.index()).copied().unwrap_or_default()
    }

    /// Whether the write with this stamp has been seen.
    #[inline]
    pub fn has(&self, stamp: Stamp) -> bool {
        stamp.time <= self.get(stamp.origin)
    }

    /// Whether every write that `other` has seen has been seen here.
    pub fn covers(&self, other: &Self) -> bool {
        other.stamps().all(|stamp| self.has(stamp))
    }

    #[inline]
    pub fn advance(&mut self, stamp: Stamp) {
        let index = stamp.origin.index();
        if index >= self.0.len() {
            self.0.resize(index + 1, Time::ZERO);
        }
        self.0[index] = self.0[index].max(stamp.time);
    }

    pub fn join(&mut self, other: &Self) {
        other.stamps().for_each(|stamp| self.advance(stamp));
    }

    /// What both have seen.
    pub fn meet(&self, other: &Self) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(&mine, &theirs)| mine.min(theirs)).collect())
    }

    /// The newest write of each origin that has made one.
    pub fn stamps(&self) -> impl Iterator<Item = Stamp> + '_ {
        let stamp = |(index, &time): (usize, &Time)| Stamp { origin: OriginId(index as u32), time };
        self.0.iter().enumerate().map(stamp).filter(|stamp| stamp.time > Time::ZERO)
    }

    pub fn newest(&self) -> Time {
        self.0.iter().copied().max().unwrap_or_default()
    }
}

impl PartialEq for Clock {
    fn eq(&self, other: &Self) -> bool {
        self.stamps().eq(other.stamps())
    }
}

impl FromIterator<Stamp> for Clock {
    fn from_iter<I: IntoIterator<Item = Stamp>>(stamps: I) -> Self {
        let mut clock = Self::default();
        stamps.into_iter().for_each(|stamp| clock.advance(stamp));
        clock
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_keep_the_order_of_microseconds() {
        assert!(Time::from_micros(1_998) < Time::from_micros(1_999));
        assert!(Time::from_micros(1_999) < Time::from_micros(2_000));
        assert_eq!(Time::from_micros(1_999).millis(), 1);
    }

    #[test]
    fn an_absurd_wall_clock_leaves_times_to_write_with() {
        assert_eq!(Time::from_millis(u64::MAX), Time::HORIZON);
    }

    #[test]
    fn origins_that_never_wrote_do_not_make_clocks_differ() {
        let stamp = |origin, time| Stamp { origin: OriginId(origin), time: Time(time) };
        assert_eq!(Clock::from_iter([stamp(0, 5), stamp(3, 0)]), Clock::from_iter([stamp(0, 5)]));
    }
}
