//! Which thread a connection should be on.
//!
//! Writes to one key take turns, so a second thread only adds waiting and moves the key's tree from cache to cache.
//! Connections whose writes keep waiting for one shard therefore gather on one thread, and go back after a while.

use std::time::{Duration, Instant};

/// How many waits in a row, all for one shard, show a hot key and not chance.
const WAITS: u8 = 3;
const STAY: Duration = Duration::from_secs(5);

pub struct Affinity {
    home: usize,
    threads: usize,
    present: usize,
    wanted: usize,
    /// The shard that it waited for last.
    shard: usize,
    /// How often in a row it waited for that shard.
    waits: u8,
    since: Instant,
}

impl Affinity {
    pub fn new(home: usize, threads: usize) -> Self {
        Self { home, threads, present: home, wanted: home, shard: 0, waits: 0, since: Instant::now() }
    }

    pub fn home(&self) -> usize {
        self.home
    }

    /// Notes the end of a batch, and the shard that its writes waited for, if they did.
    #[inline]
    pub fn note(&mut self, waited_for: Option<usize>, now: Instant) {
        if let Some(shard) = waited_for {
            self.waits = if self.shard == shard { self.waits + 1 } else { 1 };
            self.shard = shard;
            if self.waits == WAITS {
                self.wanted = shard % self.threads;
                self.since = now;
                self.waits = 0;
            }
        }
        if self.wanted != self.home && now.duration_since(self.since) > STAY {
            self.wanted = self.home;
        }
    }

    /// The thread to move to now, if any.
    #[inline]
    pub fn take_move(&mut self) -> Option<usize> {
        (std::mem::replace(&mut self.present, self.wanted) != self.wanted).then_some(self.wanted)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_repeated_waits_for_one_shard_move_a_connection_and_only_for_a_while() {
        let (mut affinity, now) = (Affinity::new(0, 2), Instant::now());
        let mut after = |shard, now| {
            affinity.note(shard, now);
            affinity.take_move()
        };
        assert_eq!([1, 1, 3, 1, 1].map(|shard| after(Some(shard), now)), [None; 5]);
        assert_eq!([after(None, now), after(Some(1), now), after(None, now + STAY)], [None, Some(1), None]);
        assert_eq!([after(None, now + 2 * STAY), after(None, now + 3 * STAY)], [Some(0), None]);
    }
}
