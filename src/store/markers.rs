//! Collecting markers: the runs that are wholly erased and kept only in case their origin added to them meanwhile.
//!
//! New markers are sealed in an *epoch*, with a clock that covers their cuts. Once every member has acknowledged that
//! clock, and this node has all that they had written by then, no such increment can still come. Age proves nothing, so
//! nothing is collected by age.

use std::collections::{BTreeMap, VecDeque};

use super::apply::Element;
use super::key::Key;
use super::keyspace::Place;
use super::part::store_cell;
use super::{Access, Kind, Store};
use crate::collections::{Frozen, View};
use crate::crdt::{Cell, Clock, OriginId, Stamp, Time};

/// While a member is away, later epochs join the last of this many.
const MAX_EPOCHS: usize = 32;

/// One origin's run in one element. It is listed once, however often it is cut.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Site {
    db: u8,
    key: Key,
    kind: Kind,
    /// None stands for all elements, so that the DEL of a large key makes one site and not millions.
    member: Option<Key>,
    origin: OriginId,
}

#[derive(Clone, Copy, Default)]
struct Runs {
    /// None of them goes on past this.
    last: Time,
    count: usize,
}

pub struct Marker {
    site: Site,
    runs: Runs,
}

impl Marker {
    pub fn new(db: u8, key: &[u8], kind: Kind, member: Option<&[u8]>, last: Stamp) -> Self {
        let site = Site { db, key: key.into(), kind, member: member.map(Key::from), origin: last.origin };
        Self { site, runs: Runs { last: last.time, count: 1 } }
    }

    pub fn stamp(&self) -> Stamp {
        Stamp { origin: self.site.origin, time: self.runs.last }
    }

    pub fn count_another(&mut self) {
        self.runs.count += 1;
    }
}

#[derive(Default)]
pub struct Markers {
    /// Oldest first, each with its count of runs.
    epochs: VecDeque<(Clock, BTreeMap<Site, Runs>, usize)>,
}

impl Store {
    /// Seals the markers made since the last call.
    pub fn seal_markers(&self) {
        let (made, clock) = {
            let mut state = self.journal.state.lock();
            if state.markers.is_empty() {
                return;
            }
            (std::mem::take(&mut state.markers), state.clock.clone())
        };
        let epochs = &mut self.markers.lock().epochs;
        let (_, mut sites, mut count) =
            if epochs.len() < MAX_EPOCHS { None } else { epochs.pop_back() }.unwrap_or_default();
        for Marker { site, runs } in made {
            let held = sites.entry(site).or_default();
            count += runs.count.saturating_sub(held.count);
            *held = Runs { last: runs.last.max(held.last), count: runs.count.max(held.count) };
        }
        epochs.push_back((clock, sites, count));
    }

    /// The clock that must be acknowledged for the oldest markers to go.
    pub fn oldest_marker_clock(&self) -> Option<Clock> {
        self.markers.lock().epochs.front().map(|(clock, ..)| clock.clone())
    }

    pub fn marker_count(&self) -> usize {
        let sealed: usize = self.markers.lock().epochs.iter().map(|(.., count)| count).sum();
        sealed + self.journal.state.lock().markers.iter().map(|marker| marker.runs.count).sum::<usize>()
    }

    /// Drops the sealed markers whose cuts `acknowledged` covers. Every member must hold that clock durably, and this
    /// node must have applied all that each had written when it said so.
    pub fn collect_markers(&self, acknowledged: &Clock) {
        let next_epoch = || {
            let epochs = &mut self.markers.lock().epochs;
            epochs.front().is_some_and(|(clock, ..)| acknowledged.covers(clock)).then(|| epochs.pop_front())?
        };
        let mut scratch = Vec::new();
        while let Some((_, sites, _)) = next_epoch() {
            for (Site { db, key, kind, member, origin }, runs) in sites {
                let (place, marker) = (self.keyspace.place(db, &key), Stamp { origin, time: runs.last });
                let mut collect = |member: &[u8]| self.collect(Element { place, kind, member }, marker, &mut scratch);
                match member {
                    Some(member) => collect(&member),
                    None => self.for_each_member(place, kind, collect),
                }
            }
        }
    }

    fn collect(&self, Element { place, kind, member }: Element, marker: Stamp, scratch: &mut Vec<u8>) {
        let _gate = self.gate.read();
        self.lock_shard(place.shard, Access::Write).modify(place, kind, |entry| {
            entry.update(kind, member, &self.thresholds, scratch, |old, out| {
                let mut cell = Cell::decode(old.unwrap_or_default());
                cell.collect(marker);
                store_cell(kind, &cell, out)
            });
        });
    }

    /// Visits, with no lock held, the members that a part has now, hidden ones too.
    fn for_each_member(&self, place: Place, kind: Kind, mut visit: impl FnMut(&[u8])) {
        let (mut frozen, mut few) = (Frozen::default(), Vec::new());
        {
            let _gate = self.gate.read();
            match self.lock_shard(place.shard, Access::Read).get(place).and_then(|entry| entry.view(kind)) {
                Some(View::Table(table)) => frozen = table.freeze(),
                view => few.extend(view.into_iter().flat_map(View::all).map(|record| Key::from(record.member))),
            }
        }
        frozen.all().for_each(|record| visit(record.member));
        few.iter().for_each(|member| visit(member));
    }
}
