//! How long a link has held a message up, beyond the least that it ever has.
//!
//! A report that has waited in a queue makes its clock look behind. The two ends' steady clocks tell that from a clock
//! which is behind, since they differ by a constant. A link's first report is sent ahead of any queue.

use crate::crdt::Time;

/// Steady clocks drift apart by a millisecond in this many at most.
const DRIFT_MS: i64 = 2000;

#[derive(Default)]
pub struct Delay {
    quickest: Option<Passage>,
}

#[derive(Clone, Copy)]
struct Passage {
    arrived_ms: i64,
    /// The time of its arrival less that of its sending, each by its own end's clock.
    offset_ms: i64,
}

impl Delay {
    /// Takes the sender's steady clock and the receiver's, and returns the delay.
    pub fn measure(&mut self, sent_ms: u64, arrived_ms: u64) -> u64 {
        let arrived_ms = arrived_ms as i64;
        let offset_ms = arrived_ms - sent_ms.min(Time::HORIZON.millis()) as i64;
        let least_ms = self.quickest.map(|quickest| quickest.offset_ms + (arrived_ms - quickest.arrived_ms) / DRIFT_MS);
        match least_ms {
            Some(least_ms) if least_ms < offset_ms => offset_ms.abs_diff(least_ms),
            _ => {
                self.quickest = Some(Passage { arrived_ms, offset_ms });
                0
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_queue_is_a_delay_and_drift_is_none() {
        let mut delay = Delay::default();
        assert_eq!([delay.measure(9000, 100), delay.measure(9500, 560), delay.measure(10_000, 1100)], [0, 0, 40]);
        assert_eq!(delay.measure(10_500, 80_560), 79_000 - 40);
        for day in 1..30 {
            let sent_ms = day * 86_400_000;
            assert_eq!(delay.measure(9500 + sent_ms, 560 + sent_ms + sent_ms / 10_000), 0);
        }
    }
}
