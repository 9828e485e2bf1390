//! Merging another node's whole state into this one's. It is never a replace: each side keeps the writes that the
//! other has not seen, and loses those that the other has seen and erased.

use std::sync::Arc;

use super::duty::Duty;
use super::entry::{Entry, Parts, Status};
use super::image::{Entries, Image, PreparedParts};
use super::journal::Record;
use super::key::Key;
use super::part::{Part, store_cell};
use super::premerge::Prepared;
use super::shard::Shard;
use super::{Event, Kind, Store, Touch};
use crate::collections::Outcome;
use crate::crdt::{Cell, Clock};

/// Both sides' clocks as they were before the merge.
#[derive(Clone, Copy)]
pub struct Clocks<'a> {
    pub mine: &'a Clock,
    pub theirs: &'a Clock,
}

/// The other side's keys for one shard.
pub struct Foreign {
    /// This node's and the other's.
    clocks: Arc<[Clock; 2]>,
    entries: Entries,
    prepared: PreparedParts,
}

impl Store {
    /// Merges a snapshot that is kept as the numbered `file`. The merge shows at once; [`Self::finish_merges`] does
    /// the work that no access to a shard has done by then.
    pub fn merge(&self, mut image: Image, file: u64) {
        self.prepare_merge(&mut image);
        let _gate = self.gate.write();
        let state = &mut *self.journal.state.lock();
        self.journal.log(state, &Record::Merge { file, clock: image.clock.clone() });
        let clocks = Arc::new([state.clock.clone(), image.clock.clone()]);
        self.record_merge(state, &image.clock, &image.members);
        state.markers.append(&mut image.markers);
        state.changes += 1;

        for id in self.keyspace.used_shards() {
            let entries = image.shards.remove(&id).unwrap_or_default();
            let prepared = image.prepared.remove(&id).unwrap_or_default();
            self.assign_duty(id, Duty::Merge(Foreign { clocks: clocks.clone(), entries, prepared }));
        }
    }
}

impl Shard<'_> {
    pub(super) fn merge(&mut self, Foreign { clocks, mut entries, mut prepared }: Foreign) {
        let (store, db, clocks) = (self.store, self.id.db, Clocks { mine: &clocks[0], theirs: &clocks[1] });
        let mut merge = |key: &Key, mine: &mut Entry, before: Status, theirs: Option<Entry>| {
            let prepared = |kind| if prepared.is_empty() { None } else { prepared.remove(&(key.clone(), kind)) };
            if merge_entry(store, clocks, mine, theirs, prepared)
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
fn merge_entry(
    store: &Store,
    clocks: Clocks,
    entry: &mut Entry,
    theirs: Option<Entry>,
    mut prepared: impl FnMut(Kind) -> Option<Prepared>,
) -> bool {
    let mut theirs = theirs.map(|mut entry| entry.take_parts()).unwrap_or_default();
    let mut parts: Parts = entry.take_parts();
    for kind in theirs.iter().map(Part::kind) {
        if parts.iter().all(|mine| mine.kind() != kind) {
            parts.push(Part::new(kind));
        }
    }
    let mut changed = false;
    for mine in &mut parts {
        let kind = mine.kind();
        let mut theirs =
            theirs.iter().position(|part| part.kind() == kind).map_or_else(|| Part::new(kind), |at| theirs.remove(at));
        let changes = if let Part::Table(large) = mine { large.changes.take() } else { None };
        changed |= match (prepared(kind), changes) {
            (Some(mut prepared), Some(changes)) => {
                prepared.take_changes(store, &mut theirs, &changes, clocks.mine);
                *mine = theirs;
                prepared.is_news
            }
            // The table that it was prepared from has been swept since.
            (Some(prepared), None) => merge_part(store, Clocks { theirs: &prepared.clock, ..clocks }, mine, theirs),
            (None, _) => merge_part(store, clocks, mine, theirs),
        };
    }
    parts.sort_by_key(Part::kind);
    *entry = parts.into();
    changed
}

/// Merges the smaller part into the larger, if none of the larger one's own elements can be affected.
fn merge_part(store: &Store, clocks: Clocks, mine: &mut Part, mut theirs: Part) -> bool {
    if theirs.view().1.total() > mine.view().1.total() && theirs.summary().is_unseen_by(clocks.mine) {
        std::mem::swap(mine, &mut theirs);
        if !theirs.is_empty() {
            merge_into(store, Clocks { mine: clocks.theirs, theirs: clocks.mine }, mine, &theirs);
        }
        return true;
    }
    merge_into(store, clocks, mine, &theirs)
}

fn merge_into(store: &Store, clocks: Clocks, mine: &mut Part, theirs: &Part) -> bool {
    let ((kind, held), (_, offered)) = (mine.view(), theirs.view());
    let (mut differing, mut shared) = (Vec::<Key>::new(), 0);
    for record in offered.all() {
        let cell = held.get_any(record.member);
        shared += usize::from(cell.is_some());
        if cell != Some(record.value) {
            differing.push(record.member.into());
        }
    }
    if shared < held.total() && !mine.summary().is_unseen_by(clocks.theirs) {
        let only_mine = held.all().filter(|record| offered.get_any(record.member).is_none());
        differing.extend(only_mine.map(|record| record.member.into()));
    }
    let (mut scratch, mut changed) = (Vec::new(), false);
    for member in &differing {
        mine.update(member, &store.thresholds, &mut scratch, |old, out| {
            let cells = (old.unwrap_or_default(), offered.get_any(member).unwrap_or_default());
            merge_cell(store, kind, clocks, cells, &mut changed, out)
        });
    }
    changed
}

/// Writes the merge of two packed cells to `out`, and sets `changed` if its live writes are not those of the first.
pub(super) fn merge_cell(
    store: &Store,
    kind: Kind,
    clocks: Clocks,
    (mine, theirs): (&[u8], &[u8]),
    changed: &mut bool,
    out: &mut Vec<u8>,
) -> Outcome {
    let before = Cell::decode(mine);
    let mut cell = before.clone();
    cell.merge(clocks.mine, &Cell::decode(theirs), clocks.theirs, &store.origins);
    *changed |= cell.assigns != before.assigns || !cell.live_runs().eq(before.live_runs());
    store_cell(kind, &cell, out)
}
