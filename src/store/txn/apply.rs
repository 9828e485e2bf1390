//! Applying writes. This node's own, its peers' and those read back from its log all come through [`Applier`].

use std::collections::BTreeMap;

use crate::codec;
use crate::collections::Outcome;
use crate::crdt::{Cell, Change, OriginId, Stamp};
use crate::store::entry::{Entry, Kind, Part, Seen, Sweep, store_cell};
use crate::store::event::{Event, Touch};
use crate::store::journal::{Aftermath, Marker, Write};
use crate::store::keyspace::{Keyspace, Locked, Place, Presence, Shard};

pub struct Applier<'s> {
    keyspace: &'s Keyspace,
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

impl Element<'_> {
    /// Writes its cell to `out`, once that has had a change applied, and notes the markers that the change left.
    #[inline]
    pub(super) fn store(self, cell: &Cell, change: &Change, aftermath: &mut Aftermath, out: &mut Vec<u8>) -> Outcome {
        let Self { place, kind, member } = self;
        if let Change::Assign { erase, .. } | Change::Remove { erase } | Change::Erase { erase } = change
            && !erase.runs.is_empty()
        {
            let is_named = |last: &Stamp| erase.runs.iter().any(|(origin, _)| *origin == last.origin);
            let marker = |last| Marker::new(place.shard.db, place.key, kind, Some(member), last);
            aftermath.markers.extend(cell.markers().filter(is_named).map(marker));
        }
        store_cell(kind, cell, out)
    }
}

/// The key that an op's next writes are to.
struct Subject<'k> {
    place: Place<'k>,
    event: Event,
    /// What those so far have done to it.
    presence: Option<Presence>,
}

impl Subject<'_> {
    fn note(&mut self, presence: Presence) {
        self.presence.get_or_insert(presence).exists = presence.exists;
    }
}

impl<'s> Applier<'s> {
    pub fn new(keyspace: &'s Keyspace, cell: Vec<u8>) -> Self {
        Self { keyspace, cell, aftermath: Aftermath::default() }
    }

    #[inline]
    pub fn element(&mut self, shard: &mut Shard, element: Element, stamp: Stamp, change: &Change) -> Presence {
        let schema = self.keyspace.schema();
        let update = |entry: &mut Entry| {
            entry.update(element.kind, element.member, schema, &mut self.cell, |old, out| {
                let mut cell = Cell::default();
                cell.fill(old.unwrap_or_default());
                cell.open_to(stamp.origin, change);
                cell.apply(stamp, change, schema.origins());
                element.store(&cell, change, &mut self.aftermath, out)
            });
        };
        shard.modify(element.place, element.kind, update).presence
    }

    pub fn sweep(&mut self, shard: &mut Shard, place: Place, kind: Kind, origin: OriginId, sweep: &Sweep) -> Presence {
        let schema = self.keyspace.schema();
        let mut markers = BTreeMap::<OriginId, Marker>::new();
        let marked = |seen: Stamp, member: Option<&[u8]>| {
            let marker = || Marker::new(place.shard.db, place.key, kind, member, seen);
            if member.is_some() {
                self.aftermath.markers.push(marker());
            } else {
                markers.entry(seen.origin).and_modify(Marker::count_another).or_insert_with(marker);
            }
        };
        let apply = |part: &mut Part| sweep.apply(part, origin, schema, marked);
        let erase = |entry: &mut Entry| match entry.part_where(schema, |held| held == kind) {
            Some(part)
                if sweep.seen.is_sorted_by_key(|stamp| stamp.origin)
                    && part.summary().is_swept_by(origin, &sweep.seen) =>
            {
                entry.discard(kind, schema)
            }
            _ => entry.with_part(kind, schema, apply),
        };
        let presence = shard.modify(place, kind, erase).presence;
        self.aftermath.markers.extend(markers.into_values());
        presence
    }

    pub fn flush(&self, locked: &mut Locked, db: u8, origin: OriginId, seen: &Seen) {
        let (schema, mut sweep) = (self.keyspace.schema(), Sweep { seen: seen.clone(), runs: &[] });
        // No run refers to this order, so it is sorted once for all keys.
        sweep.seen.sort_unstable_by_key(|stamp| stamp.origin);
        for id in self.keyspace.shards_of(db) {
            locked.get_mut(id).rebuild(|key, entry, before| {
                let mut parts = entry.take_parts(schema);
                parts.iter_mut().for_each(|part| sweep.apply(part, origin, schema, |_, _| {}));
                *entry = parts.into();
                if let Some(observer) = self.keyspace.observer().filter(|_| before.kind.is_some()) {
                    let exists = entry.status(schema).kind.is_some();
                    observer.touched(Touch { db, key, event: Event::Silent, existed: true, exists });
                }
            });
        }
    }

    /// Applies a body that has been checked, and has this node's origin numbers. All of its shards are locked.
    pub fn body(&mut self, locked: &mut Locked, mut stamp: Stamp, mut body: &[u8]) {
        let (schema, mut subject) = (self.keyspace.schema(), None::<Subject>);
        while !body.is_empty() {
            let Ok(write) = codec::take::<Write>(&mut body) else { break };
            match (write, &mut subject) {
                (Write::Key { db, event, key }, _) => {
                    let next = Subject { place: self.keyspace.place(db, key), event, presence: None };
                    self.announce(subject.replace(next), locked);
                    continue;
                }
                (Write::Element { kind, member, mut change }, Some(subject)) => {
                    change.mirror_times(stamp.time);
                    let element = Element { place: subject.place, kind: schema.kind(kind), member };
                    subject.note(self.element(locked.get_mut(element.place.shard), element, stamp, &change));
                }
                (Write::Sweep { kind, sweep }, Some(subject)) => {
                    let (place, kind) = (subject.place, schema.kind(kind));
                    subject.note(self.sweep(locked.get_mut(place.shard), place, kind, stamp.origin, &sweep));
                }
                (Write::Flush { db, seen }, _) => self.flush(locked, db, stamp.origin, &seen),
                (write, _) => self.aftermath.motions.extend(write.motion(stamp, schema.origins())),
            }
            stamp.time = stamp.time.next();
        }
        self.announce(subject, locked);
    }

    #[inline]
    fn announce(&self, subject: Option<Subject>, locked: &Locked) {
        let Some(Subject { place, event, presence }) = subject else { return };
        let Some(observer) = self.keyspace.observer() else { return };
        let Presence { existed, exists } = presence.unwrap_or_else(|| locked.get(place.shard).presence(place));
        if existed || exists {
            observer.touched(Touch { db: place.shard.db, key: place.key, event, existed, exists });
        }
    }
}
