//! The moment of a state merge, and what it then takes in each shard.

use std::sync::Arc;

use ahash::AHashSet;

use super::cells::{Clocks, Target};
use super::image::{Image, Offer, Prepared};
use super::mending::Losses;
use super::premerge;
use super::rivals::{Name, recall_twin};
use crate::crdt::Clock;
use crate::store::entry::{Entry, Key, Kind, Part, Parts, Schema, Status};
use crate::store::event::{Event, Touch};
use crate::store::journal::Merged;
use crate::store::keyspace::{Duty, Gate, Shard};
use crate::store::txn::Replica;

/// The other side's keys for one shard.
struct Foreign {
    moment: Arc<Moment>,
    offer: Offer,
}

/// What all shards share of one state merge.
struct Moment {
    mine: Clock,
    theirs: Clock,
    /// This node's, from before the snapshot was decoded.
    seen: Clock,
    losses: Arc<Losses>,
}

/// How to read the other side's part.
enum Plan {
    /// It is all there.
    Whole,
    /// It is left out, as it was equal to this node's.
    Twin,
    Prepared(Prepared),
}

/// Merges a snapshot that is kept as the numbered `file`. The merge shows at once, and each shard has a duty to do it.
pub fn merge(replica: &Replica, losses: &Arc<Losses>, mut image: Image, file: u64) {
    premerge::prepare(replica, losses, &mut image);
    let (keyspace, Image { clock, seen, members, mut shards, markers }) = (replica.keyspace(), image);
    let _gate = keyspace.gate().pass(Gate::Exclusive);
    replica.journal().record_merge(Merged { file, clock: &clock, members: &members, markers }, |mine| {
        let moment = Arc::new(Moment { mine, theirs: clock.clone(), seen, losses: losses.clone() });
        for id in keyspace.used_shards() {
            let offer = shards.remove(&id).unwrap_or_default();
            keyspace.assign_duty(id, Box::new(Foreign { moment: moment.clone(), offer }));
        }
    });
}

impl Duty for Foreign {
    fn changes_keys(&self) -> bool {
        true
    }

    fn run(self: Box<Self>, shard: &mut Shard) {
        let Self { moment, mut offer } = *self;
        let (keyspace, schema, db) = (shard.keyspace(), shard.schema(), shard.id().db);
        let mut rivals = std::mem::take(&mut offer.rivals);
        let mut twins = AHashSet::with_capacity(rivals.len());
        for (name, pack) in rivals.drain() {
            match pack {
                Some(pack) => offer.add(name.key.into(), Part::Pack(schema.kind(name.kind), pack), schema),
                None => twins.insert(name),
            };
        }
        let Offer { mut entries, mut prepared, .. } = offer;
        let mut merge = |key: &Key, mine: &mut Entry, before: Status, theirs: Option<Entry>| {
            let plan = |kind: Kind| {
                if twins.contains(&Name { kind: kind.number(), key }) {
                    return Plan::Twin;
                }
                let prepared = if prepared.is_empty() { None } else { prepared.remove(&(key.clone(), kind)) };
                prepared.map_or(Plan::Whole, Plan::Prepared)
            };
            let target_of = |kind| Target { schema, losses: &moment.losses, db, key, kind };
            if merge_entry(schema, key, target_of, &moment, mine, theirs, plan)
                && let Some(observer) = keyspace.observer()
            {
                let kind = mine.status(schema).kind;
                let (existed, exists) = (before.kind.is_some(), kind.is_some());
                if existed || exists {
                    let event = kind.map_or(Event::Del, Kind::merge_event);
                    observer.merged(Touch { db, key, event, existed, exists });
                }
            }
        };
        shard.rebuild(|key, mine, before| merge(key, mine, before, entries.remove(key)));
        shard.reserve(entries.len());
        // Sorted, so that a simulation replays exactly although the map's hashing is keyed at random.
        let mut rest: Vec<_> = entries.into_iter().collect();
        rest.sort_by_cached_key(|(key, _)| keyspace.hash(key));
        for (key, theirs) in rest {
            let mut entry = Entry::default();
            merge(&key, &mut entry, Status::default(), Some(theirs));
            shard.put(&key, entry);
        }
    }
}

/// Returns whether any live write changed.
fn merge_entry<'a>(
    schema: &Schema,
    key: &[u8],
    target_of: impl Fn(Kind) -> Target<'a>,
    moment: &Moment,
    entry: &mut Entry,
    theirs: Option<Entry>,
    mut plan: impl FnMut(Kind) -> Plan,
) -> bool {
    let clocks = Clocks { mine: &moment.mine, theirs: &moment.theirs };
    let mut theirs = theirs.map(|mut entry| entry.take_parts(schema)).unwrap_or_default();
    let mut parts: Parts = entry.take_parts(schema);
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
        let changes = mine.unwatch();
        changed |= match (plan(kind), changes) {
            (Plan::Whole, _) => merge_part(target, clocks, mine, theirs),
            (Plan::Twin, _) if mine.summary().is_seen_by(&moment.seen) => false,
            (Plan::Twin, _) => {
                let twin = recall_twin(mine, &moment.seen, schema);
                merge_into(target, clocks, mine, &twin)
            }
            (Plan::Prepared(Prepared::Amendment(amendment)), changes) => {
                amendment.apply(target, clocks, mine, &theirs, changes)
            }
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
    parts.iter_mut().for_each(|part| part.repack_integers(schema));
    *entry = Entry::of_parts(key, parts, schema);
    changed
}

/// Merges the smaller part into the larger, if none of the larger one's own elements can be affected.
fn merge_part(target: Target, clocks: Clocks, mine: &mut Part, mut theirs: Part) -> bool {
    if theirs.view().total() > mine.view().total() && theirs.summary().is_unseen_by(clocks.mine) {
        std::mem::swap(mine, &mut theirs);
        if !theirs.is_empty() {
            merge_into(target, Clocks { mine: clocks.theirs, theirs: clocks.mine }, mine, &theirs);
        }
        return true;
    }
    merge_into(target, clocks, mine, &theirs)
}

fn merge_into(target: Target, clocks: Clocks, mine: &mut Part, theirs: &Part) -> bool {
    let (held, offered) = (mine.view(), theirs.view());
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
    target.merge_members(clocks, mine, &differing, |member| offered.get_any(member).unwrap_or_default())
}
