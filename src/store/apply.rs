//! Applying writes. This node's own, its peers' and those read back from its log all come through [`Applier`].

use std::collections::BTreeMap;

use smallvec::SmallVec;

use super::entry::Entry;
use super::journal::Aftermath;
use super::keyspace::{Place, ShardId};
use super::markers::Marker;
use super::op::{Seen, Write};
use super::part::{Part, store_cell};
use super::shard::{Presence, Shard};
use super::sweep::Sweep;
use super::txn::Locked;
use super::{Access, DATABASES, Event, Op, Store, Touch, Txn};
use crate::codec::{self, Malformed};
use crate::collections::Outcome;
use crate::crdt::members::VERSION;
use crate::crdt::{Cell, Change, Kind, OriginId, Stamp, Time};

pub struct Applier<'s> {
    pub store: &'s Store,
    /// Room for the cell being written.
    pub cell: Vec<u8>,
    pub aftermath: Aftermath,
}

/// One element of one key.
#[derive(Clone, Copy)]
pub struct Element<'a> {
    pub place: Place<'a>,
    pub kind: Kind,
    pub member: &'a [u8],
}

/// Applies a change to an element's cell, and writes the result to `out`.
#[inline]
pub fn change_cell<'a>(
    store: &Store,
    element: Element,
    cell: &mut Cell<'a>,
    (stamp, change): (Stamp, &Change<'a>),
    aftermath: &mut Aftermath,
    out: &mut Vec<u8>,
) -> Outcome {
    cell.apply(stamp, change, &store.origins);
    if let Change::Assign { erase, .. } | Change::Remove { erase } | Change::Erase { erase } = change
        && !erase.runs.is_empty()
    {
        let Element { place, kind, member } = element;
        let is_named = |last: &Stamp| erase.runs.iter().any(|(origin, _)| *origin == last.origin);
        aftermath.markers.extend(
            cell.markers()
                .filter(is_named)
                .map(|last| Marker::new(place.shard.db, place.key, kind, Some(member), last)),
        );
    }
    store_cell(element.kind, cell, out)
}

impl<'s> Applier<'s> {
    pub fn new(store: &'s Store, cell: Vec<u8>) -> Self {
        Self { store, cell, aftermath: Aftermath::default() }
    }

    #[inline]
    pub fn element(&mut self, shard: &mut Shard, element: Element, stamp: Stamp, change: &Change) -> Presence {
        let Self { store, cell, aftermath } = self;
        let update = |entry: &mut Entry| {
            entry.update(element.kind, element.member, &store.thresholds, cell, |old, out| {
                let mut cell = Cell::default();
                cell.fill(old.unwrap_or_default());
                cell.open_to(stamp.origin, change);
                change_cell(store, element, &mut cell, (stamp, change), aftermath, out)
            });
        };
        shard.modify(element.place, element.kind, update).1
    }

    pub fn sweep(&mut self, shard: &mut Shard, place: Place, kind: Kind, origin: OriginId, sweep: &Sweep) -> Presence {
        let mut markers = BTreeMap::<OriginId, Marker>::new();
        let marked = |seen: Stamp, member: Option<&[u8]>| {
            let marker = || Marker::new(place.shard.db, place.key, kind, member, seen);
            match member {
                Some(_) => self.aftermath.markers.push(marker()),
                None => _ = markers.entry(seen.origin).and_modify(Marker::count_another).or_insert_with(marker),
            }
        };
        let apply = |part: &mut Part| sweep.apply(part, origin, &self.store.thresholds, marked);
        let (_, presence) = shard.modify(place, kind, |entry| entry.with_part(kind, apply));
        self.aftermath.markers.extend(markers.into_values());
        presence
    }

    pub fn flush(&self, locked: &mut Locked, db: u8, origin: OriginId, seen: &Seen) {
        let (store, mut sweep) = (self.store, Sweep { seen: seen.clone(), runs: &[] });
        // No run refers to this order, so it is sorted once for all keys.
        sweep.seen.sort_unstable_by_key(|stamp| stamp.origin);
        for id in store.keyspace.shards_of(db) {
            locked.get_mut(id).rebuild(|key, entry, before| {
                let mut parts = entry.take_parts();
                parts.iter_mut().for_each(|part| sweep.apply(part, origin, &store.thresholds, |_, _| {}));
                *entry = parts.into();
                if let Some(observer) = store.observer().filter(|_| before.kind.is_some()) {
                    let exists = entry.status(&store.origins).kind.is_some();
                    observer.touched(Touch { db, key, event: Event::Silent, existed: true, exists });
                }
            });
        }
    }

    /// Applies a body that [`check`] wrote. All of its shards are locked.
    fn body(&mut self, locked: &mut Locked, mut stamp: Stamp, mut body: &[u8]) {
        let store = self.store;
        let mut subject: Option<(Place, Event, Option<Presence>)> = None;
        let announce = |subject: Option<(Place, Event, Option<Presence>)>, locked: &Locked| {
            let (Some((place, event, presence)), Some(observer)) = (subject, store.observer()) else { return };
            let Presence { existed, exists } = presence.unwrap_or_else(|| locked.get(place.shard).presence(place));
            if existed || exists {
                observer.touched(Touch { db: place.shard.db, key: place.key, event, existed, exists });
            }
        };
        while !body.is_empty() {
            let Ok(write) = codec::take::<Write>(&mut body) else { break };
            let mut on_key = |apply: &mut dyn FnMut(&mut Shard, Place) -> Presence| {
                if let Some((place, _, presence)) = &mut subject {
                    let now = apply(locked.get_mut(place.shard), *place);
                    presence.get_or_insert(now).exists = now.exists;
                }
            };
            match write {
                Write::Key { db, event, key } => {
                    announce(subject.replace((store.keyspace.place(db, key), event, None)), locked);
                    continue;
                }
                Write::Element { kind, member, mut change } => {
                    change.mirror_times(stamp.time);
                    on_key(&mut |shard, place| self.element(shard, Element { place, kind, member }, stamp, &change));
                }
                Write::Sweep { kind, sweep } => {
                    on_key(&mut |shard, place| self.sweep(shard, place, kind, stamp.origin, &sweep))
                }
                Write::Flush { db, seen } => self.flush(locked, db, stamp.origin, &seen),
                Write::Join(_) | Write::Forget(_) | Write::MoveOn(_) | Write::Enter { .. } => {
                    self.aftermath.motions.extend(write.motion(stamp, &store.origins));
                }
            }
            stamp.time = stamp.time.next();
        }
        announce(subject, locked);
    }
}

/// Checks an op from outside, and writes its body to `out` with this node's origin numbers. Returns its shards.
fn check(
    store: &Store,
    op: &Op,
    first: Time,
    numbering: &[OriginId],
    out: &mut Vec<u8>,
) -> Result<SmallVec<[ShardId; 8]>, Malformed> {
    let ensure = |holds: bool, fault| if holds { Ok(()) } else { Err(Malformed(fault)) };
    let names_origins = std::cell::Cell::new(false);
    let translate = |origin: &mut OriginId| {
        names_origins.set(true);
        *origin = *numbering.get(origin.index()).ok_or(Malformed("an op names an unknown origin"))?;
        Ok(())
    };
    let translate_seen = |seen: &mut Seen| seen.iter_mut().try_for_each(|stamp| translate(&mut stamp.origin));
    let (mut body, mut time, mut has_key, mut flushed) = (op.body, first, false, [false; DATABASES as usize]);
    let mut shards = SmallVec::new();
    while !body.is_empty() {
        let (bytes, mut write): (_, Write) = (body, codec::take(&mut body)?);
        match &mut write {
            Write::Key { db, key, .. } => {
                ensure(*db < DATABASES, "an op names an unknown database")?;
                shards.push(store.keyspace.place(*db, key).shard);
                has_key = true;
            }
            Write::Element { kind, member, change } => {
                ensure(has_key, "a write names no key")?;
                ensure(
                    kind.admits(member, matches!(change, Change::Increment { .. })),
                    "a write does not fit its type",
                )?;
                change.mirror_times(time);
                ensure(change.is_possible_at(time), "an increment's times are impossible")?;
                change.mirror_times(time);
                change.translate(translate)?;
            }
            Write::Sweep { sweep, .. } => {
                ensure(has_key, "a write names no key")?;
                sweep.check()?;
                translate_seen(&mut sweep.seen)?;
            }
            Write::Flush { db, seen } => {
                let flushed = flushed.get_mut(usize::from(*db)).ok_or(Malformed("an op names an unknown database"))?;
                if !std::mem::replace(flushed, true) {
                    shards.extend(store.keyspace.shards_of(*db));
                }
                translate_seen(seen)?;
            }
            Write::MoveOn(version) => ensure(*version <= VERSION, "an op needs a newer zmesh")?,
            Write::Join(_) | Write::Forget(_) | Write::Enter { .. } => {}
        }
        if !matches!(write, Write::Key { .. }) {
            time = time.next();
        }
        if names_origins.take() {
            codec::encode(&write, out);
        } else {
            out.extend_from_slice(&bytes[..bytes.len() - body.len()]);
        }
    }
    ensure(time.0 - first.0 == op.span + 1, "an op's times do not match its writes")?;
    Ok(shards)
}

impl Txn<'_> {
    /// Applies and logs another origin's op, or changes nothing if it is malformed. `previous` is the time that this
    /// node has from that origin, read within this transaction, and the op's origin numbers index `numbering`. Only one
    /// thread may call this. The op's keys stay locked until the next one's are.
    pub fn receive(&mut self, op: &Op, previous: Time, numbering: &[OriginId]) -> Result<(), Malformed> {
        let store = self.store;
        let origin = *numbering.get(op.origin.index()).ok_or(Malformed("an op names an unknown origin"))?;
        let (first, last) = op.times(previous)?;
        self.payload.clear();
        let shards = check(store, op, first, numbering, &mut self.payload)?;
        self.lock_shards(shards, Access::Write);
        store.observe(last);
        self.applier.body(&mut self.locked, Stamp { origin, time: first }, &self.payload);
        store.record(origin, first, last, &self.payload, &mut self.applier.aftermath);
        Ok(())
    }
}
