//! What a node's interpreters share: the scripts' sources, and the knowledge of which are running.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::Sha;
use super::activity::{Activity, not_busy};
use super::cache::{Cache, Source, Stay};
use crate::error::Result;
use crate::time;

/// A script that has run for so long counts as long.
const LONG_MS: u64 = 2;
/// Each long one takes a thread and up to `lua-memory-limit`. While there are so many, others wait.
const MAX_LONG: usize = 8;

#[derive(Default)]
pub struct Scripts {
    cache: Mutex<Cache>,
    /// How often all have been flushed, and how often some have been dropped.
    flushes: AtomicU64,
    drops: AtomicU64,
    /// Counts the uses of scripts that may be dropped.
    uses: AtomicU64,
    activities: Mutex<Vec<Weak<Activity>>>,
    /// How many were long at the last review.
    long: AtomicUsize,
}

/// The sources.
impl Scripts {
    pub fn contains(&self, sha: &Sha) -> bool {
        self.cache.lock().get(sha).is_some()
    }

    pub(super) fn source(&self, sha: &Sha) -> Option<Arc<Source>> {
        self.cache.lock().get(sha).cloned()
    }

    /// Adds a script, or lets it stay longer. Returns the source that is cached.
    pub(super) fn add(&self, sha: Sha, source: Arc<Source>, stay: Stay, memory_limit: usize) -> Result<Arc<Source>> {
        let cache = &mut *self.cache.lock();
        let before = cache.len() + usize::from(cache.get(&sha).is_none());
        let source = cache.add(sha, source, stay, memory_limit)?;
        self.note_use(&source);
        if cache.len() < before {
            self.drops.fetch_add(1, Relaxed);
        }
        Ok(source)
    }

    #[inline]
    pub(super) fn note_use(&self, source: &Source) {
        if !source.is_kept() {
            source.set_used(self.uses.fetch_add(1, Relaxed));
        }
    }

    /// Forgets all scripts. Each interpreter then starts anew, and so forgets whatever settings they changed.
    pub fn flush(&self) {
        let cache = &mut *self.cache.lock();
        *cache = Cache::default();
        self.flushes.fetch_add(1, Relaxed);
    }

    #[inline]
    pub(super) fn flushes(&self) -> u64 {
        self.flushes.load(Relaxed)
    }

    #[inline]
    pub(super) fn drops(&self) -> u64 {
        self.drops.load(Relaxed)
    }

    /// The number of cached scripts, and the bytes that they and Lua hold.
    pub fn usage(&self) -> (usize, usize) {
        let lua: usize =
            self.activities.lock().iter().filter_map(Weak::upgrade).map(|activity| activity.memory()).sum();
        let cache = self.cache.lock();
        (cache.len(), lua + cache.bytes())
    }
}

/// Those that run.
impl Scripts {
    pub(super) fn add_activity(&self) -> Arc<Activity> {
        let (activity, activities) = (Arc::default(), &mut *self.activities.lock());
        activities.retain(|activity| activity.strong_count() > 0);
        activities.push(Arc::downgrade(&activity));
        activity
    }

    /// Looks which are long, and returns those that have run for at least `ms`.
    fn review_for(&self, ms: u64) -> Vec<Arc<Activity>> {
        let (activities, now_ms) = (self.activities.lock(), time::steady_ms());
        let running =
            || activities.iter().filter_map(Weak::upgrade).filter_map(|one| Some((one.running_ms(now_ms)?, one)));
        let long = running().filter(|&(running_ms, _)| running_ms >= LONG_MS).count();
        if long != self.long.load(Relaxed) {
            self.long.store(long, Relaxed);
        }
        running().filter(|&(running_ms, _)| running_ms >= ms).map(|(_, activity)| activity).collect()
    }

    /// Until this is called, no script is known to be long. Commands ask too often to look for themselves.
    pub fn review(&self) {
        self.review_for(u64::MAX);
    }

    /// Whether a script is running, and has been for at least so long.
    pub fn has_run_for(&self, ms: u64) -> bool {
        !self.review_for(ms).is_empty()
    }

    #[inline]
    pub fn has_long(&self) -> bool {
        self.long.load(Relaxed) > 0 && self.has_run_for(LONG_MS)
    }

    /// Whether one more must wait.
    #[inline]
    pub fn is_crowded(&self) -> bool {
        self.long.load(Relaxed) >= MAX_LONG && self.review_for(LONG_MS).len() >= MAX_LONG
    }

    /// Whether a script has run past `busy-reply-threshold`.
    #[inline]
    pub fn is_busy(&self, threshold_ms: u64) -> bool {
        self.long.load(Relaxed) > 0 && threshold_ms > 0 && self.has_run_for(threshold_ms)
    }

    /// Kills those that have run for at least `ms` and have not written. It fails if that is none.
    pub fn kill(&self, ms: u64) -> Result<()> {
        let results = self.review_for(ms).into_iter().map(|activity| activity.kill());
        results.reduce(Result::or).unwrap_or_else(|| Err(not_busy()))
    }
}
