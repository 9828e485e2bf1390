//! The keys of a locked shard. Every change to a key passes through here, which keeps the shard's counts and deadlines in step.

use std::sync::atomic::Ordering;

use dashmap::SharedValue;
use smallvec::SmallVec;

use super::agenda::{Due, Listing};
use super::lock::Shard;
use super::place::Place;
use crate::collections::prefetch_address;
use crate::store::entry::{Entry, Key, Kind, Status};

/// Whether a key had data before a change, and after it.
#[derive(Clone, Copy)]
pub struct Presence {
    pub existed: bool,
    pub exists: bool,
}

/// What [`Shard::modify`] did.
pub struct Modified<R> {
    pub result: R,
    pub presence: Presence,
}

impl Shard<'_> {
    #[inline]
    pub fn get(&self, place: Place) -> Option<&Entry> {
        self.slots().get(place.hash, |(key, _)| **key == *place.key).map(|(_, entry)| entry.get())
    }

    /// Starts loading the control bytes and the slots where the search for a key begins. The slots lie in reverse
    /// before the control bytes.
    #[inline]
    pub fn prefetch_slot(&self, place: Place) {
        let (control, index) = (self.slots().data_end().as_ptr(), place.hash as usize & (self.slots().buckets() - 1));
        prefetch_address(control.cast::<u8>().wrapping_add(index));
        prefetch_address(control.wrapping_sub(index).cast::<u8>().wrapping_sub(1));
        prefetch_address(control.wrapping_sub(index + 2));
    }

    /// The keys that the agenda lists so. That is nearly always one.
    pub fn keys_listed(&self, due: Due, listing: Listing) -> SmallVec<[Key; 1]> {
        let mut keys = SmallVec::new();
        self.slots().get(due.probe(), |(key, entry)| {
            if listing(entry.get().status(self.schema()), self.keyspace().hash(key)) == Some(due) {
                keys.push(key.clone());
            }
            false
        });
        keys
    }

    /// The presence of a key that nothing changed.
    pub fn presence(&self, place: Place) -> Presence {
        let exists = self.get(place).is_some_and(|entry| entry.status(self.schema()).kind.is_some());
        Presence { existed: exists, exists }
    }

    pub fn entries(&self) -> impl ExactSizeIterator<Item = (&Key, &Entry)> {
        // SAFETY: the iterator and the references borrow `self`, whose guard keeps the table alive and unchanged.
        unsafe { self.slots().iter().map(|bucket| bucket.as_ref()).map(|(key, entry)| (key, entry.get())) }
    }

    /// Changes a key's entry. For a key that has none, `change` gets an empty one of this kind.
    #[inline]
    pub fn modify<R>(&mut self, place: Place, kind: Kind, change: impl FnOnce(&mut Entry) -> R) -> Modified<R> {
        let schema = self.schema();
        let is_key = |(key, _): &(Key, _)| **key == *place.key;
        let mut fresh = None;
        let (entry, before) = match self.slots_mut().get_mut(place.hash, is_key) {
            Some((_, entry)) => {
                let status = entry.get().status(schema);
                (entry.get_mut(), status)
            }
            None => (fresh.insert(Entry::new(kind)), Status::default()),
        };
        let result = change(entry);
        let (after, is_empty) = (entry.status(schema), entry.is_empty());
        match fresh {
            Some(entry) if !is_empty => self.insert(place.hash, place.key.into(), entry),
            None if is_empty => self.remove(place),
            _ => {}
        }
        if before != after {
            self.reindex(place.hash, before, after);
        }
        Modified { result, presence: Presence { existed: before.kind.is_some(), exists: after.kind.is_some() } }
    }

    /// Passes every entry through `change`, with its status.
    pub fn rebuild(&mut self, mut change: impl FnMut(&Key, &mut Entry, Status)) {
        let schema = self.schema();
        for (key, entry) in std::mem::take(self.slots_mut()) {
            let mut entry = entry.into_inner();
            let before = entry.status(schema);
            change(&key, &mut entry, before);
            self.put(key, entry, before);
        }
    }

    /// Stores the entry of a key that the table does not hold, and whose status was `before`.
    pub fn put(&mut self, key: Key, entry: Entry, before: Status) {
        let (after, hash) = (entry.status(self.schema()), self.keyspace().hash(&key));
        if before != after {
            self.reindex(hash, before, after);
        }
        if !entry.is_empty() {
            self.insert(hash, key, entry);
        }
    }

    /// Makes room for more keys at once.
    pub fn reserve(&mut self, more: usize) {
        let keyspace = self.keyspace();
        self.slots_mut().reserve(more, |(key, _)| keyspace.hash(key));
    }

    fn insert(&mut self, hash: u64, key: Key, entry: Entry) {
        let keyspace = self.keyspace();
        self.slots_mut().insert(hash, (key, SharedValue::new(entry)), |(key, _)| keyspace.hash(key));
    }

    fn remove(&mut self, place: Place) {
        let keyspace = self.keyspace();
        let slots = self.slots_mut();
        slots.remove_entry(place.hash, |(key, _)| **key == *place.key);
        if slots.buckets() > 16 && slots.len() * 8 < slots.buckets() {
            slots.shrink_to(slots.len() * 2, |(key, _)| keyspace.hash(key));
        }
    }

    fn reindex(&self, hash: u64, before: Status, after: Status) {
        // Only the holder of the write lock changes the count.
        let keys = self.side.keys.load(Ordering::Relaxed) + usize::from(after.kind.is_some());
        self.side.keys.store(keys - usize::from(before.kind.is_some()), Ordering::Relaxed);
        if [before, after].iter().any(|status| status.deadline.is_some() || status.void_ms.is_some()) {
            let expires = |status: Status| usize::from(status.kind.is_some() && status.deadline.is_some());
            let expiring = self.side.expiring.load(Ordering::Relaxed) + expires(after) - expires(before);
            self.side.expiring.store(expiring, Ordering::Relaxed);
            self.side.agenda.lock().update(hash, before, after);
        }
    }
}
