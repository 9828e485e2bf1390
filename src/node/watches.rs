//! Who waits on which key. WATCH and the blocking pops each keep one of these.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;

use crate::store::DATABASES;

/// Each key's entries, in the order of their tickets.
type Keys<T> = HashMap<Vec<u8>, BTreeMap<u64, T>>;

pub struct Watches<T> {
    keys: Mutex<[Keys<T>; DATABASES as usize]>,
    key_count: AtomicUsize,
}

impl<T> Default for Watches<T> {
    fn default() -> Self {
        Self { keys: Default::default(), key_count: Default::default() }
    }
}

impl<T> Watches<T> {
    /// The key's shard must be locked, so that no write slips between the caller's look at the key and this.
    pub fn add(&self, db: u8, key: &[u8], ticket: u64, entry: T) {
        let keys = &mut self.keys.lock()[usize::from(db)];
        let entries = keys.entry(key.into()).or_default();
        self.key_count.fetch_add(usize::from(entries.is_empty()), Ordering::Relaxed);
        entries.insert(ticket, entry);
    }

    pub fn remove(&self, db: u8, key: &[u8], ticket: u64) {
        let keys = &mut self.keys.lock()[usize::from(db)];
        if keys.get_mut(key).is_some_and(|entries| entries.remove(&ticket).is_some() && entries.is_empty()) {
            keys.remove(key);
            self.key_count.fetch_sub(1, Ordering::Relaxed);
        }
    }

    #[inline]
    pub fn key_count(&self) -> usize {
        self.key_count.load(Ordering::Relaxed)
    }

    /// Shows `look` the key's entries, if it has any.
    pub fn with<R>(&self, db: u8, key: &[u8], look: impl FnOnce(&BTreeMap<u64, T>) -> R) -> Option<R> {
        if self.key_count() == 0 { None } else { self.keys.lock()[usize::from(db)].get(key).map(look) }
    }
}
