//! The machine's clocks.

use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use crate::crdt::Time;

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
pub fn steady_ms_at(instant: Instant) -> u64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    let elapsed = instant.saturating_duration_since(*START);
    elapsed.as_secs() * 1000 + u64::from(elapsed.subsec_millis())
}
