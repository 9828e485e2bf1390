//! Moving an op past another of this node's that was logged first: its bytes, and then the cells that it wrote.

use std::ops::RangeInclusive;

use smallvec::SmallVec;

use crate::codec;
use crate::collections::Outcome;
use crate::crdt::members::Motion;
use crate::crdt::shift::{Contents, Shift};
use crate::crdt::{Cell, Change, OriginId, Stamp, Time, packed};
use crate::store::entry::{Entry, Kind, Schema};
use crate::store::errand;
use crate::store::journal::Write;
use crate::store::keyspace::{Keyspace, Locked};

pub struct Restamp<'a> {
    keyspace: &'a Keyspace,
    origin: OriginId,
    body: &'a [u8],
    times: RangeInclusive<Time>,
    /// More than the op spans, so that a time that has been moved is not moved again.
    by: u64,
    /// The time of an errand's assigns and their new one, if they move too.
    assigned: Option<(Time, Time)>,
    /// The keys that it writes, each with the time of its next write.
    keys: SmallVec<[Keyed<'a>; 4]>,
}

#[derive(Clone, Copy)]
struct Keyed<'a> {
    from: Time,
    db: u8,
    key: &'a [u8],
    /// Whether an errand's assigns are in it.
    is_filled: bool,
}

impl Keyed<'_> {
    fn is_same(&self, other: &Self) -> bool {
        self.db == other.db && self.key == other.key
    }
}

fn contents(kind: Kind, member: &[u8]) -> Contents<'_> {
    match () {
        () if kind == Kind::LIFE => Contents::Record(member),
        () if kind.carries_life() => Contents::Carrier,
        () => Contents::Value,
    }
}

impl<'a> Restamp<'a> {
    /// For an op with these times, which is to begin at `first`. With `assigned`, those assigns move to just before that.
    pub fn new(
        keyspace: &'a Keyspace,
        origin: OriginId,
        (body, times): (&'a [u8], RangeInclusive<Time>),
        first: Time,
        assigned: Option<Time>,
    ) -> Self {
        debug_assert!(first > *times.end());
        let (by, assigned) = (first.0 - times.start().0, assigned.map(|time| (time, Time(first.0 - 1))));
        let (mut keys, mut filled) = (SmallVec::<[Keyed; 4]>::new(), Vec::new());
        for (from, write) in writes(body, *times.start()) {
            match write {
                Write::Key { db, key, .. } => keys.push(Keyed { from, db, key, is_filled: false }),
                Write::Rewrite { rewrite, .. } if rewrite.assigned_at.is_some() => filled.extend(keys.last().copied()),
                _ => {}
            }
        }
        keys.iter_mut().for_each(|keyed| keyed.is_filled = filled.iter().any(|filled| filled.is_same(keyed)));
        Self { keyspace, origin, body, times, by, assigned, keys }
    }

    pub fn moved(&self, time: Time) -> Time {
        Time(time.0 + self.by)
    }

    /// Another origin's write may have had the same time as one of the op's, but hardly on the same key.
    fn shift<'b>(&'b self, keyed: &'b Keyed, contents: Contents<'b>) -> Shift<'b, impl Fn(Time) -> Time> {
        let moved = move |time: Time| {
            let is_own = || {
                self.keys[..self.keys.partition_point(|other| other.from <= time)]
                    .last()
                    .is_some_and(|other| other.is_same(keyed))
            };
            match self.assigned {
                Some((from, to)) if time == from && keyed.is_filled => to,
                _ if self.times.contains(&time) && is_own() => self.moved(time),
                _ => time,
            }
        };
        Shift { origin: self.origin, moved, contents, origins: self.keyspace.schema().origins() }
    }

    /// The writes, each with its time and the key that was named last.
    fn keyed_writes(&self) -> impl Iterator<Item = (Time, Write<'a>, Option<&Keyed<'a>>)> {
        let (mut keys, mut keyed) = (self.keys.iter(), None);
        writes(self.body, *self.times.start()).map(move |(time, write)| {
            if let Write::Key { .. } = write {
                keyed = keys.next();
            }
            (time, write, keyed)
        })
    }

    /// Writes the op's new body, and returns what it then does to the members.
    pub fn write_body(&self, out: &mut Vec<u8>) -> Vec<Motion> {
        let (schema, mut motions) = (self.keyspace.schema(), Vec::new());
        for (time, write, keyed) in self.keyed_writes() {
            let new_payload;
            let mut write = write;
            match (&mut write, keyed) {
                (Write::Element { kind, member, change }, Some(keyed)) => {
                    let shift = self.shift(keyed, contents(schema.kind(*kind), member));
                    change.mirror_times(time);
                    shift.change(change);
                    change.mirror_times(self.moved(time));
                    let is_term = matches!(change, Change::Term { .. });
                    if let Change::Assign { payload, .. } | Change::Term { payload, .. } = change {
                        new_payload = if is_term { Some(shift.term(payload)) } else { shift.payload(payload) };
                        *payload = new_payload.as_deref().unwrap_or(payload);
                    }
                }
                (Write::Patch { age, .. }, _) if !self.times.contains(&Time(time.0 - *age)) => *age += self.by,
                (Write::Rewrite { rewrite, .. }, _) => {
                    rewrite.assigned_at = rewrite.assigned_at.map(|old| self.assigned.map_or(old, |(_, to)| to));
                }
                _ => {}
            }
            motions.extend(write.motion(Stamp { origin: self.origin, time: self.moved(time) }, schema.origins()));
            codec::encode(&write, out);
        }
        motions
    }

    /// Gives the cells their new times.
    pub fn move_cells(&self, locked: &mut Locked, scratch: &mut Vec<u8>) {
        let (schema, mut filled) = (self.keyspace.schema(), Vec::new());
        for (_, write, keyed) in self.keyed_writes() {
            let Some(keyed) = keyed else { continue };
            let (kind, member) = match write {
                Write::Element { kind, member, .. } => (schema.kind(kind), member),
                Write::Patch { kind, .. } => (schema.kind(kind), &b""[..]),
                Write::Rewrite { kind, .. } if keyed.is_filled => {
                    filled.push((keyed, schema.kind(kind)));
                    continue;
                }
                _ => continue,
            };
            let (place, shift) = (self.keyspace.place(keyed.db, keyed.key), self.shift(keyed, contents(kind, member)));
            locked.get_mut(place.shard).modify(place, kind, |entry| {
                if !kind.carries_life() || move_in_place(entry, kind, &shift).is_none() {
                    move_cell(entry, (kind, member), schema, &shift, scratch);
                }
            });
        }
        let Some((time, to)) = self.assigned else { return };
        for (keyed, kind) in filled {
            let (place, from) = (self.keyspace.place(keyed.db, keyed.key), Stamp { origin: self.origin, time });
            let restamp =
                |entry: &mut Entry| entry.with_part(kind, schema, |part| errand::restamp(part, schema, from, to));
            locked.get_mut(place.shard).modify(place, kind, restamp);
        }
    }
}

fn move_cell(
    entry: &mut Entry,
    (kind, member): (Kind, &[u8]),
    schema: &Schema,
    shift: &Shift<impl Fn(Time) -> Time>,
    scratch: &mut Vec<u8>,
) {
    entry.update(kind, member, schema, scratch, |old, out| {
        let Some(old) = old else { return Outcome::Keep };
        shift.cell(old, out);
        if kind.lists(&Cell::skim(out)) { Outcome::Listed } else { Outcome::Hidden }
    });
}

/// A string may be long, and mostly only its stamp moves.
fn move_in_place(entry: &mut Entry, kind: Kind, shift: &Shift<impl Fn(Time) -> Time>) -> Option<()> {
    let old = entry.contents(kind)?.cells()?.get(b"")?;
    let assign = packed::sole_assign(old).filter(|assign| assign.stamp.origin == shift.origin)?;
    let (len, stamp) = (old.len(), assign.stamp);
    if shift.payload(assign.payload).is_some() {
        return None;
    }
    packed::restamp(entry.resize_sole_cell(kind, len)?, stamp, (shift.moved)(stamp.time));
    Some(())
}

/// The writes of one of this node's own bodies, each with the time that it has, or the next one has.
fn writes(body: &[u8], first: Time) -> impl Iterator<Item = (Time, Write<'_>)> {
    codec::peek(body).scan(first, |next: &mut Time, write: Write| {
        let time = *next;
        if !matches!(write, Write::Key { .. }) {
            *next = time.next();
        }
        Some((time, write))
    })
}
