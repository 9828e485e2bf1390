//! Waiting for a lock only as long as it is usually held. Whoever gives up has other work, and comes back later.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Longer than a batch of commands takes.
pub const PATIENCE: Duration = Duration::from_millis(2);
/// After one has given up, nobody waits for so long. Many who wait in turn would keep their thread from all else.
const IMPATIENCE: Duration = Duration::from_millis(20);
const SPINS: usize = 100;
const NAP: Duration = Duration::from_micros(30);
/// Long enough for one who naps to try again.
const GAP: Duration = Duration::from_micros(100);

/// What those who want one lock have found.
#[derive(Default)]
pub struct Patience {
    gave_up: Mutex<Option<Instant>>,
    is_wanted: AtomicBool,
}

impl Patience {
    /// Calls `wait`, unless that has come to nothing a moment ago.
    pub fn unless_hopeless<G>(&self, wait: impl FnOnce() -> Option<G>) -> Option<G> {
        self.is_wanted.store(true, Ordering::Relaxed);
        if self.gave_up.lock().is_some_and(|gave_up| gave_up.elapsed() < IMPATIENCE) {
            return None;
        }
        let guard = wait();
        if guard.is_none() {
            *self.gave_up.lock() = Some(Instant::now());
        }
        guard
    }

    /// Whether anyone has found the lock taken since it was last given way.
    #[inline]
    pub fn is_wanted(&self) -> bool {
        self.is_wanted.load(Ordering::Relaxed)
    }

    /// For one who has let the lock go and is about to take it again. Those who poll would seldom hit so short a gap.
    pub fn give_way(&self) {
        if self.is_wanted.swap(false, Ordering::Relaxed) {
            *self.gave_up.lock() = None;
            std::thread::sleep(GAP);
        }
    }
}

/// Tries again and again, for a lock that has no timed wait.
pub fn poll<G>(mut try_lock: impl FnMut() -> Option<G>) -> Option<G> {
    let (start, mut tries) = (Instant::now(), 0);
    loop {
        match try_lock() {
            None if tries < SPINS => std::hint::spin_loop(),
            None if start.elapsed() < PATIENCE => std::thread::sleep(NAP),
            guard => return guard,
        }
        tries += 1;
    }
}
