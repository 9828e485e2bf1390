//! The ways to the leaves of a tree where its last searches ended.
//!
//! A queue or a stream is used at a few places, which move slowly. So most searches need only try those leaves. A way is
//! just a guess: the tree checks it, and never has to keep it right.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU64};

/// The child taken at each level on the way to a leaf. That is more levels than 2^32 entries need.
pub type Path = [u8; 8];

/// A stream is used at its end, at a group's cursor, and at both ends of that group's pending entries.
const COUNT: u8 = 4;

/// Readers share a tree, so these are atomic.
#[derive(Default)]
pub struct Fingers {
    paths: [AtomicU64; COUNT as usize],
    last_used: AtomicU8,
    last_set: AtomicU8,
}

impl Fingers {
    /// The first result of trying each way.
    #[inline(always)]
    pub fn find<T>(&self, mut attempt: impl FnMut(Path) -> Option<T>) -> Option<T> {
        let first = self.last_used.load(Relaxed);
        for at in (first..first + COUNT).map(|at| at % COUNT) {
            if let Some(found) = attempt(self.paths[usize::from(at)].load(Relaxed).to_ne_bytes()) {
                if at != first {
                    self.last_used.store(at, Relaxed);
                }
                return Some(found);
            }
        }
        None
    }

    /// Keeps a way in place of the oldest.
    #[inline]
    pub fn keep(&self, path: Path) {
        let at = (self.last_set.load(Relaxed) + 1) % COUNT;
        self.paths[usize::from(at)].store(u64::from_ne_bytes(path), Relaxed);
        self.last_set.store(at, Relaxed);
        self.last_used.store(at, Relaxed);
    }
}
