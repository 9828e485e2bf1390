//! The machine's clocks.

use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use crate::crdt::Time;

/// A reading of the processor's counter, by which each command is timed. It costs a third of an [`Instant`], and does not
/// wait for earlier cache misses. Its rate is only measured, so it serves for nothing but short spans.
pub type Tick = quanta::Instant;

static START: LazyLock<Instant> = LazyLock::new(Instant::now);

#[inline]
pub fn since_epoch() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

#[inline]
pub fn wall() -> Time {
    let time = since_epoch();
    Time::from_micros(time.as_secs().saturating_mul(1_000_000).saturating_add(time.subsec_micros().into()))
}

/// Milliseconds since the process first asked, by a clock that never jumps.
pub fn steady_ms() -> u64 {
    steady_ms_at(Instant::now())
}

#[inline]
pub fn steady_micros() -> u64 {
    let start = *START;
    let elapsed = start.elapsed();
    elapsed.as_secs() * 1_000_000 + u64::from(elapsed.subsec_micros())
}

/// The steady clock in microseconds and the wall clock, read as nearly at once as a few tries allow.
pub fn both() -> (u64, Time) {
    const CLOSE_MICROS: u64 = 200;
    let mut read = (steady_micros(), wall());
    for _ in 0..3 {
        let after = steady_micros();
        if after - read.0 <= CLOSE_MICROS {
            break;
        }
        read = (after, wall());
    }
    read
}

#[inline]
pub fn steady_ms_at(instant: Instant) -> u64 {
    let elapsed = instant.saturating_duration_since(*START);
    elapsed.as_secs() * 1000 + u64::from(elapsed.subsec_millis())
}
