//! Merging another node's whole state into this one's. It is never a replace: each side keeps the writes that the
//! other has not seen, and loses those that the other has seen and erased.

use std::sync::Arc;

use ahash::AHashSet;

use super::duty::Duty;
use super::entry::{Entry, Parts, Status};
use super::image::{Image, Offer};
use super::journal::Record;
use super::key::Key;
use super::mending::Loss;
use super::part::{Part, store_cell};
use super::premerge::Prepared;
use super::rivals::{Name, recall_twin};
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

/// The part that is being merged.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub store: &'a Store,
    pub db: u8,
    pub key: &'a [u8],
    pub kind: Kind,
}

/// The other side's keys for one shard.
pub struct Foreign {
    moment: Arc<Moment>,
    offer: Offer,
}

/// The clocks of one state merge.
struct Moment {
    mine: Clock,
    theirs: Clock,
    /// This node's, from before the snapshot was decoded.
    seen: Clock,
}

/// How to read the other side's part.
enum Plan {
    /// It is all there.
    Whole,
    /// It is left out, as it was equal to this node's.
    Twin,
    Prepared(Prepared),
}

impl Store {
    /// Merges a snapshot that is kept as the numbered `file`. The merge shows at once; [`Self::finish_merges`] does
    /// the work that no access to a shard has done by then.
    pub fn merge(&self, mut image: Image, file: u64) {
        self.prepare_merge(&mut image);
        let _gate = self.gate.write();
        let state = &mut *self.journal.state.lock();
        self.journal.log(state, &Record::Merge { file, clock: image.clock.clone() });
        let moment = Arc::new(Moment { mine: state.clock.clone(), theirs: image.clock.clone(), seen: image.seen });
        self.record_merge(state, &image.clock, &image.members);
        state.markers.append(&mut image.markers);
        state.changes += 1;

        for id in self.keyspace.used_shards() {
            let offer = image.shards.remove(&id).unwrap_or_default();
            self.assign_duty(id, Duty::Merge(Box::new(Foreign { moment: moment.clone(), offer })));
        }
    }
}

impl Shard<'_> {
    pub(super) fn merge(&mut self, Foreign { moment, mut offer }: Foreign) {
        let mut rivals = std::mem::take(&mut offer.rivals);
        let mut twins = AHashSet::with_capacity(rivals.len());
        for (name, pack) in rivals.drain() {
            match pack {
                Some(pack) => offer.add(name.key.into(), Part::Pack(pack)),
                None => twins.insert(name),
            };
        }
        let (store, db, Offer { mut entries, mut prepared, .. }) = (self.store, self.id.db, offer);
        let mut merge = |key: &Key, mine: &mut Entry, before: Status, theirs: Option<Entry>| {
            let plan = |kind| {
                if twins.contains(&Name { kind, key }) {
                    return Plan::Twin;
                }
                let prepared = if prepared.is_empty() { None } else { prepared.remove(&(key.clone(), kind)) };
                prepared.map_or(Plan::Whole, Plan::Prepared)
            };
            if merge_entry(|kind| Target { store, db, key, kind }, &moment, mine, theirs, plan)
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
fn merge_entry<'a>(
    target_of: impl Fn(Kind) -> Target<'a>,
    moment: &Moment,
    entry: &mut Entry,
    theirs: Option<Entry>,
    mut plan: impl FnMut(Kind) -> Plan,
) -> bool {
    let clocks = Clocks { mine: &moment.mine, theirs: &moment.theirs };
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
        let target = target_of(kind);
        let mut theirs =
            theirs.iter().position(|part| part.kind() == kind).map_or_else(|| Part::new(kind), |at| theirs.remove(at));
        let changes = if let Part::Table(large) = mine { large.changes.take() } else { None };
        changed |= match (plan(kind), changes) {
            (Plan::Whole, _) => merge_part(target, clocks, mine, theirs),
            (Plan::Twin, _) if mine.summary().is_seen_by(&moment.seen) => false,
            (Plan::Twin, _) => {
                let twin = recall_twin(mine, &moment.seen, &target.store.thresholds);
                merge_into(target, clocks, mine, &twin)
            }
            (Plan::Prepared(Prepared::Patch(patch)), changes) => patch.apply(target, clocks, mine, &theirs, changes),
            (Plan::Prepared(Prepared::Replacement(mut replacement)), Some(changes)) => {
                replacement.take_changes(target, &mut theirs, changes, clocks.mine);
                *mine = theirs;
                replacement.is_news
            }
            // The table that it was prepared from has been swept since.
            (Plan::Prepared(Prepared::Replacement(replacement)), None) => {
                merge_part(target, Clocks { theirs: &replacement.clock, ..clocks }, mine, theirs)
            }
        };
    }
    parts.sort_by_key(Part::kind);
    *entry = parts.into();
    changed
}

/// Merges the smaller part into the larger, if none of the larger one's own elements can be affected.
fn merge_part(target: Target, clocks: Clocks, mine: &mut Part, mut theirs: Part) -> bool {
    if theirs.view().1.total() > mine.view().1.total() && theirs.summary().is_unseen_by(clocks.mine) {
        std::mem::swap(mine, &mut theirs);
        if !theirs.is_empty() {
            merge_into(target, Clocks { mine: clocks.theirs, theirs: clocks.mine }, mine, &theirs);
        }
        return true;
    }
    merge_into(target, clocks, mine, &theirs)
}

fn merge_into(target: Target, clocks: Clocks, mine: &mut Part, theirs: &Part) -> bool {
    let ((_, held), (_, offered)) = (mine.view(), theirs.view());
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
        mine.update(member, &target.store.thresholds, &mut scratch, |old, out| {
            let cells = (old.unwrap_or_default(), offered.get_any(member).unwrap_or_default());
            merge_cell(target, member, clocks, cells, &mut changed, out)
        });
    }
    changed
}

/// Writes the merge of two packed cells to `out`, and sets `changed` if its live writes are not those of the first.
pub(super) fn merge_cell(
    target: Target,
    member: &[u8],
    clocks: Clocks,
    (mine, theirs): (&[u8], &[u8]),
    changed: &mut bool,
    out: &mut Vec<u8>,
) -> Outcome {
    let before = Cell::decode(mine);
    let mut cell = before.clone();
    let Target { store, db, key, kind } = target;
    let erase = cell.merge(clocks.mine, &Cell::decode(theirs), clocks.theirs, &store.origins);
    if !erase.runs.is_empty() {
        store.losses.lock().push(Loss { db, key: key.into(), kind, member: member.into(), erase });
    }
    *changed |= cell.assigns != before.assigns || !cell.live_runs().eq(before.live_runs());
    store_cell(kind, &cell, out)
}

/// Whether the merge of two packed cells is the first.
pub(super) fn is_idle(target: Target, clocks: Clocks, (mine, theirs): (&[u8], &[u8])) -> bool {
    if mine == theirs {
        return true;
    }
    let before = Cell::decode(mine);
    let mut cell = before.clone();
    let _ = cell.merge(clocks.mine, &Cell::decode(theirs), clocks.theirs, &target.store.origins);
    cell == before
}

/// Whether two packed cells hold the same, which they may do in different bytes.
pub(super) fn is_same_cell(one: &[u8], other: &[u8]) -> bool {
    one == other || Cell::decode(one) == Cell::decode(other)
}
