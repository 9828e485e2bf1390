//! CLIENT PAUSE. It holds up this node's clients, and not its peers.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crate::time;

/// When each kind of pause ends, by the steady clock. It is zero if there is none.
#[derive(Default)]
pub struct Pause {
    writes_ms: AtomicU64,
    all_ms: AtomicU64,
}

impl Pause {
    /// A pause that is under way is never shortened.
    pub fn begin(&self, length: Duration, is_of_all: bool) {
        let end_ms = time::steady_ms().saturating_add(length.as_millis() as u64);
        self.all_ms.fetch_max(if is_of_all { end_ms } else { 0 }, Ordering::Relaxed);
        self.writes_ms.fetch_max(end_ms, Ordering::Relaxed);
    }

    pub fn end(&self) {
        [&self.all_ms, &self.writes_ms].into_iter().for_each(|end_ms| end_ms.store(0, Ordering::Relaxed));
    }

    /// If not, nothing is held up.
    #[inline]
    pub fn may_be_on(&self) -> bool {
        self.writes_ms.load(Ordering::Relaxed) > 0
    }

    pub fn holds_up(&self, is_write: bool) -> bool {
        let now_ms = time::steady_ms();
        let _ =
            self.writes_ms.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |end_ms| (end_ms <= now_ms).then_some(0));
        now_ms < if is_write { &self.writes_ms } else { &self.all_ms }.load(Ordering::Relaxed)
    }
}
