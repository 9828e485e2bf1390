//! The gate: shared by ordinary commands, and exclusive for those that need the whole store to stand still.
//!
//! One who waits for it alone keeps all newcomers out. A script may share it for long, so that wait comes in short rounds.

use std::time::{Duration, Instant};

use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::patience::{PATIENCE, Patience};

const LONGEST_ROUND: Duration = Duration::from_millis(16);
const BETWEEN_ROUNDS: Duration = Duration::from_millis(20);

/// How the gate is passed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gate {
    Shared,
    Exclusive,
}

pub enum GateGuard<'s> {
    Shared { _guard: RwLockReadGuard<'s, ()> },
    Exclusive { _guard: RwLockWriteGuard<'s, ()> },
}

#[derive(Default)]
pub struct Gateway {
    lock: RwLock<()>,
    shared: Patience,
    exclusive: Patience,
}

impl Gateway {
    #[inline]
    pub fn pass(&self, gate: Gate) -> GateGuard<'_> {
        match gate {
            Gate::Shared => GateGuard::Shared { _guard: self.lock.read() },
            Gate::Exclusive => self.pass_within(gate, Duration::MAX).expect("it waits for ever"),
        }
    }

    /// As [`Self::pass`], unless the gate stays shut for `patience`.
    pub fn pass_within(&self, gate: Gate, patience: Duration) -> Option<GateGuard<'_>> {
        if gate == Gate::Shared {
            return Some(GateGuard::Shared { _guard: self.lock.try_read_for(patience)? });
        }
        let (start, mut round) = (Instant::now(), PATIENCE);
        loop {
            match self.lock.try_write_for(round.min(patience)) {
                Some(guard) => return Some(GateGuard::Exclusive { _guard: guard }),
                None if start.elapsed() >= patience => return None,
                None => std::thread::sleep(BETWEEN_ROUNDS),
            }
            round = LONGEST_ROUND.min(round * 2);
        }
    }

    /// As [`Self::pass`], unless that takes longer than usual.
    #[inline]
    pub fn pass_soon(&self, gate: Gate) -> Option<GateGuard<'_>> {
        let (guard, patience) = match gate {
            Gate::Shared => (self.lock.try_read().map(|_guard| GateGuard::Shared { _guard }), &self.shared),
            Gate::Exclusive => (self.lock.try_write().map(|_guard| GateGuard::Exclusive { _guard }), &self.exclusive),
        };
        guard.or_else(|| patience.unless_hopeless(|| self.pass_within(gate, PATIENCE)))
    }
}
