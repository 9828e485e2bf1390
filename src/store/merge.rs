//! Merging another node's whole state into this one's. It is never a replace: each side keeps the writes that the
//! other has not seen, and loses those that the other has seen and erased.

use std::sync::Arc;

use super::duty::Duty;
use super::entry::{Entry, Parts, Status};
use super::image::{Entries, Image};
use super::journal::Record;
use super::key::Key;
use super::part::{Part, store_cell};
use super::shard::Shard;
use super::{Event, Kind, Store, Touch};
use crate::crdt::{Cell, Clock};

/// Both sides' clocks as they were before the merge.
pub struct Clocks {
    mine: Clock,
    theirs: Clock,
}

/// The other side's keys for one shard.
pub struct Foreign {
    clocks: Arc<Clocks>,
    entries: Entries,
}

impl Store {
    /// Merges a snapshot that is kept as the numbered `file`. The merge shows at once; [`Self::finish_merges`] does
    /// the work that no access to a shard has done by then.
    pub fn merge(&self, mut image: Image, file: u64) {
        let _gate = self.gate.write();
        let state = &mut *self.journal.state.lock();
        self.journal.log(state, &Record::Merge { file, clock: image.clock.clone() });
        let clocks = Arc::new(Clocks { mine: state.clock.clone(), theirs: image.clock });
        state.clock.join(&clocks.theirs);
        state.members.merge(&image.members);
        state.markers.append(&mut image.markers);
        state.changes += 1;
        self.observe(clocks.theirs.newest());
        for id in self.keyspace.used_shards() {
            let entries = image.shards.remove(&id).unwrap_or_default();
            self.assign_duty(id, Duty::Merge(Foreign { clocks: clocks.clone(), entries }));
        }
    }
}

impl Shard<'_> {
    pub(super) fn merge(&mut self, Foreign { clocks, mut entries }: Foreign) {
        let (store, db) = (self.store, self.id.db);
        let merge = |key: &Key, mine: &mut Entry, before: Status, theirs: Option<Entry>| {
            if merge_entry(store, &clocks, mine, theirs)
                && let Some(observer) = store.observer()
            {
                let kind = mine.status(&store.origins).kind;
                let (existed, exists) = (before.kind.is_some(), kind.is_some());
                if existed || exists {
                    observer.touched(Touch { db, key, event: event_for(kind), existed, exists });
                }
            }
        };
        self.rebuild(|key, mine, before| merge(key, mine, before, entries.remove(key)));
        self.reserve(entries.len());
        // Sorted, so that a simulation replays exactly although the map's hashing is keyed at random.
        let mut rest: Vec<_> = entries.into_iter().collect();
        rest.sort_by_cached_key(|(key, _)| store.keyspace.hash(key));
        for (key, theirs) in rest {
            let mut entry = Entry::new(Kind::String);
            merge(&key, &mut entry, Status::default(), Some(theirs));
            self.put(key, entry, Status::default());
        }
    }
}

/// A merge does not know which commands made the difference, so it announces the plainest write of the key's type.
fn event_for(kind: Option<Kind>) -> Event {
    match kind {
        Some(Kind::Zset) => Event::Zadd,
        Some(Kind::Hash) => Event::Hset,
        Some(Kind::String) => Event::Set,
        Some(_) => Event::Sadd,
        None => Event::Del,
    }
}

/// Returns whether any live write changed.
fn merge_entry(store: &Store, clocks: &Clocks, entry: &mut Entry, theirs: Option<Entry>) -> bool {
    let mut theirs = theirs.map(|mut entry| entry.take_parts()).unwrap_or_default();
    let mut parts: Parts = entry.take_parts();
    let mut changed = false;
    for mine in &mut parts {
        match theirs.iter().position(|theirs| theirs.kind() == mine.kind()) {
            Some(index) => changed |= merge_part(store, clocks, mine, &theirs.remove(index)),
            None if mine.summary().is_unseen_by(&clocks.theirs) => {}
            None => changed |= merge_part(store, clocks, mine, &Part::new(mine.kind())),
        }
    }
    for theirs in theirs {
        if theirs.summary().is_unseen_by(&clocks.mine) {
            changed = true;
            parts.push(theirs);
        } else {
            let mut mine = Part::new(theirs.kind());
            changed |= merge_part(store, clocks, &mut mine, &theirs);
            parts.push(mine);
        }
    }
    parts.sort_by_key(Part::kind);
    *entry = parts.into();
    changed
}

fn merge_part(store: &Store, clocks: &Clocks, mine: &mut Part, theirs: &Part) -> bool {
    let ((kind, held), (_, offered)) = (mine.view(), theirs.view());
    let (mut differing, mut shared) = (Vec::<Key>::new(), 0);
    for record in offered.all() {
        let cell = held.get_any(record.member);
        shared += usize::from(cell.is_some());
        if cell != Some(record.value) {
            differing.push(record.member.into());
        }
    }
    if shared < held.total() {
        differing.extend(held.all().filter(|record| offered.get_any(record.member).is_none()).map(|r| r.member.into()));
    }
    let (mut scratch, mut changed) = (Vec::new(), false);
    for member in &differing {
        mine.update(member, &store.thresholds, &mut scratch, |old, out| {
            let before = Cell::decode(old.unwrap_or_default());
            let mut cell = before.clone();
            let other = Cell::decode(offered.get_any(member).unwrap_or_default());
            cell.merge(&clocks.mine, &other, &clocks.theirs, &store.origins);
            changed |= cell.assigns != before.assigns || !cell.live_runs().eq(before.live_runs());
            store_cell(kind, &cell, out)
        });
    }
    changed
}
