//! The keys of a locked shard. Every change to a key passes through here, which keeps the shard's counts and deadlines in step.

use std::sync::atomic::Ordering;

use dashmap::SharedValue;
use smallvec::SmallVec;

use super::agenda::{Due, Listing};
use super::lock::Shard;
use super::place::Place;
use crate::collections::View;
use crate::collections::{Pack, prefetch_address};
use crate::store::entry::{Entry, Key, Kind, Status, Times};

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

/// Names an entry that a change has made anew, from its parts. No change may give it another key's name.
#[inline(always)]
fn keep_name(entry: &mut Entry, key: &[u8]) {
    if entry.name().len() != key.len() {
        entry.rename(key);
    }
    debug_assert_eq!(entry.name(), key);
}

impl Shard<'_> {
    #[inline]
    pub fn get(&self, place: Place) -> Option<&Entry> {
        self.slots().get(place.hash, |(entry, _)| entry.name() == place.key).map(|(entry, _)| entry)
    }

    /// The entry that is most likely the key's, found without reading any.
    #[inline]
    pub fn guess(&self, place: Place) -> Option<&Entry> {
        self.slots().get(place.hash, |_| true).map(|(entry, _)| entry)
    }

    /// Starts loading the control bytes and the slots where the search for a key begins. The slots lie in reverse
    /// before the control bytes.
    #[inline]
    pub fn prefetch_slot(&self, place: Place) {
        let (control, index) = (self.slots().data_end().as_ptr(), place.hash as usize & (self.slots().buckets() - 1));
        prefetch_address(control.cast::<u8>().wrapping_add(index));
        prefetch_address(control.wrapping_sub(index).cast::<u8>().wrapping_sub(1));
        prefetch_address(control.wrapping_sub(index + 4));
    }

    /// Starts loading what a change of the key's deadline touches.
    #[inline]
    pub fn prefetch_deadline(&self, place: Place) {
        let status = self.guess(place).and_then(|entry| entry.usual_status(self.schema()));
        if let Some(due) = status.and_then(|status| Due::of_deadline(status, place.hash)) {
            self.side.agenda.lock().prefetch(due);
        }
    }

    /// The keys that the agenda lists so. That is nearly always one.
    pub fn keys_listed(&self, due: Due, listing: Listing) -> SmallVec<[Key; 1]> {
        let mut keys = SmallVec::new();
        self.for_each_listed(due, listing, |entry| keys.push(entry.name().into()));
        keys
    }

    pub(super) fn for_each_listed(&self, due: Due, listing: Listing, mut visit: impl FnMut(&Entry)) {
        self.slots().get(due.probe(), |(entry, _)| {
            if listing(entry.status(self.schema()), self.keyspace().hash(entry.name())) == Some(due) {
                visit(entry);
            }
            false
        });
    }

    /// The first times among its keys.
    pub fn times(&self) -> Times {
        self.side.times()
    }

    /// The presence of a key that nothing changed.
    pub fn presence(&self, place: Place) -> Presence {
        let exists = self.get(place).is_some_and(|entry| entry.status(self.schema()).kind.is_some());
        Presence { existed: exists, exists }
    }

    pub fn entries(&self) -> impl ExactSizeIterator<Item = (&[u8], &Entry)> {
        self.entries_unread().map(|entry| (entry.name(), entry))
    }

    fn entries_unread(&self) -> impl ExactSizeIterator<Item = &Entry> {
        // SAFETY: the iterator and the references borrow `self`, whose guard keeps the table alive and unchanged.
        unsafe { self.slots().iter().map(|bucket| bucket.as_ref()).map(|(entry, _)| entry) }
    }

    /// All entries in the table's order, from about this place in it and round.
    pub(super) fn entries_from(&self, place: usize) -> impl Iterator<Item = &Entry> {
        let (slots, buckets) = (self.slots(), self.slots().buckets());
        let indexes = (place % buckets..buckets).chain(0..place % buckets);
        // SAFETY: each index is below the number of buckets, only full ones are read, and they borrow `self` as above.
        indexes.filter_map(|index| unsafe { slots.is_bucket_full(index).then(|| &slots.bucket(index).as_ref().0) })
    }

    /// Changes a key's entry. For a key that has none, `change` gets an empty one of this kind.
    #[inline]
    pub fn modify<R>(&mut self, place: Place, kind: Kind, change: impl FnOnce(&mut Entry) -> R) -> Modified<R> {
        let schema = self.schema();
        let modified =
            self.modify_if(place, kind, |entry| Some(entry.status(schema)), |entry, _| Some((change(entry), None)));
        modified.expect("neither closure declines")
    }

    /// The same, for a change to one element. If others stay in a table, the key's status does too, and need not be judged.
    #[inline]
    pub fn modify_element(&mut self, place: Place, kind: Kind, change: impl FnOnce(&mut Entry)) -> Presence {
        if kind.makes_key()
            && !kind.carries_life()
            && let Some((entry, _)) = self.slots_mut().get_mut(place.hash, |(entry, _)| entry.name() == place.key)
            && entry.large_mut(kind).is_some_and(|large| View::Table(large.table()).len() > 1)
        {
            let (usage, before) = (entry.usage().get(), entry.times());
            change(entry);
            keep_name(entry, place.key);
            entry.usage().set(usage);
            let after = entry.times();
            self.reschedule(place.key, before, after);
            return Presence { existed: true, exists: true };
        }
        self.modify(place, kind, change).presence
    }

    /// As [`Self::modify`], unless `judge` gives no status or `change` declines. That saves judging the entry again where `change`
    /// knows its new status, and gives that beside its result.
    #[inline]
    pub fn modify_if<R>(
        &mut self,
        place: Place,
        kind: Kind,
        judge: impl FnOnce(&Entry) -> Option<Status>,
        change: impl FnOnce(&mut Entry, Status) -> Option<(R, Option<Status>)>,
    ) -> Option<Modified<R>> {
        let (schema, meter) = (self.schema(), self.keyspace().meter());
        let mut fresh = None;
        let (before, entry) = match self.slots_mut().get_mut(place.hash, |(entry, _)| entry.name() == place.key) {
            Some((entry, _)) => (judge(entry)?, entry),
            None => (Status::default(), fresh.insert(Entry::new(kind, place.key))),
        };
        // A key that is made anew beside its old records is as good as new.
        let (usage, times) = (if before.kind.is_some() { entry.usage().get() } else { meter.fresh() }, entry.times());
        let (result, after) = change(entry, before)?;
        entry.usage().set(usage);
        let new_times = entry.times();
        debug_assert!(after.is_none_or(|after| after == entry.status(schema)));
        let after = after.unwrap_or_else(|| entry.status(schema));
        let is_empty = after.kind.is_none() && entry.is_empty();
        if !is_empty {
            keep_name(entry, place.key);
        }
        match fresh {
            Some(entry) if !is_empty => self.insert(place.hash, entry),
            None if is_empty => self.remove(place.hash),
            _ => {}
        }
        if before != after {
            self.reindex(place.hash, before, after);
        }
        self.reschedule(place.key, times, new_times);
        Some(Modified { result, presence: Presence { existed: before.kind.is_some(), exists: after.kind.is_some() } })
    }

    /// Passes every entry through `change`, with its status.
    pub fn rebuild(&mut self, mut change: impl FnMut(&Key, &mut Entry, Status)) {
        let schema = self.schema();
        for (mut entry, _) in std::mem::take(self.slots_mut()) {
            let (key, before) = (Key::from(entry.name()), entry.status(schema));
            let usage = if before.kind.is_some() { entry.usage().get() } else { self.keyspace().meter().fresh() };
            self.reschedule(&key, entry.times(), Times::NEVER);
            change(&key, &mut entry, before);
            entry.usage().set(usage);
            self.store(&key, entry, before);
        }
    }

    /// Stores the entry of a key that is new.
    pub fn put(&mut self, key: &[u8], entry: Entry) {
        entry.usage().set(self.keyspace().meter().fresh());
        self.store(key, entry, Status::default());
    }

    /// Stores the entry of a key that the table does not hold, and whose status was `before`.
    fn store(&mut self, key: &[u8], mut entry: Entry, before: Status) {
        let (after, hash) = (entry.status(self.schema()), self.keyspace().hash(key));
        if before != after {
            self.reindex(hash, before, after);
        }
        self.reschedule(key, Times::NEVER, entry.times());
        if !entry.is_empty() {
            keep_name(&mut entry, key);
            self.insert(hash, entry);
        }
    }

    /// Makes room for more keys at once.
    pub fn reserve(&mut self, more: usize) {
        let keyspace = self.keyspace();
        self.slots_mut().reserve(more, |(entry, _)| keyspace.hash(entry.name()));
    }

    fn insert(&mut self, hash: u64, entry: Entry) {
        let keyspace = self.keyspace();
        if self.slots().len() == self.slots().capacity() {
            // The table is about to grow, and that reads every name.
            self.entries_unread().filter_map(|entry| entry.form().left()).for_each(Pack::prefetch);
        }
        self.slots_mut().insert(hash, (entry, SharedValue::new(())), |(entry, _)| keyspace.hash(entry.name()));
    }

    /// Removes an empty entry, which may have lost its name.
    fn remove(&mut self, hash: u64) {
        let keyspace = self.keyspace();
        let slots = self.slots_mut();
        slots.remove_entry(hash, |(entry, _)| entry.is_empty());
        if slots.buckets() > 16 && slots.len() * 8 < slots.buckets() {
            slots.shrink_to(slots.len() * 2, |(entry, _)| keyspace.hash(entry.name()));
        }
    }

    #[inline(always)]
    fn reschedule(&self, key: &[u8], before: Times, after: Times) {
        if before != after {
            self.move_in_timetable(key, before, after);
        }
    }

    #[cold]
    fn move_in_timetable(&self, key: &[u8], before: Times, after: Times) {
        if !self.keyspace().has_timetables() {
            self.keyspace().has_timetables.store(true, Ordering::Relaxed);
        }
        let timetable = &mut *self.side.timetable.lock();
        timetable.remove(key, before);
        timetable.insert(key, after);
        let Times { due_ms, chore_ms } = timetable.first();
        self.side.first_due.store(!due_ms, Ordering::Relaxed);
        self.side.first_chore.store(!chore_ms, Ordering::Relaxed);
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
