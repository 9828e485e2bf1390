//! Time as the machine knows it. It is told both of its host's clocks with each call, and trusts only the steady one.
//!
//! Timeouts and ages are measured by the steady clock. The wall clock is one vote among the members', from which the
//! [`Timekeeper`] makes the node's time. A link's [`Delay`] keeps a report that was held up from looking like a slow clock.

mod delay;
mod timekeeper;

pub use delay::Delay;
pub use timekeeper::{Timekeeper, Vote};

use crate::crdt::Time;

/// How often the machine should be ticked.
pub const TICK_MS: u64 = 50;
/// A link on which nothing arrives for this long is dead.
pub const SILENCE_MS: u64 = 4000;

/// The two clocks of a host.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// Milliseconds by a clock that never jumps.
    pub steady_ms: u64,
    pub wall: Time,
}

impl Now {
    fn wall_offset_ms(self) -> i64 {
        self.wall.millis() as i64 - self.steady_ms as i64
    }
}
