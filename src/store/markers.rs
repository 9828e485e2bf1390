//! Collecting markers: the runs that are wholly erased and kept only in case their origin added to them meanwhile.
//!
//! New markers are sealed in an *epoch*, with a clock that covers their cuts. Once every member has acknowledged that
//! clock, and this node has all that they had written by then, no such increment can still come. Age proves nothing, so
//! nothing is collected by age.

use std::collections::{BTreeMap, VecDeque};

use super::key::Key;
use super::part::store_cell;
use super::{Access, Kind, Store};
use crate::crdt::{Cell, Clock, OriginId, Stamp, Time};

/// While a member is away, later epochs join the last of this many.
const MAX_EPOCHS: usize = 32;

/// One origin's run in one element. It is listed once, however often it is cut.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Site {
    db: u8,
    key: Key,
    kind: Kind,
    member: Key,
    origin: OriginId,
}

pub struct Marker {
    site: Site,
    last: Time,
}

impl Marker {
    pub fn new(db: u8, key: &[u8], kind: Kind, member: &[u8], last: Stamp) -> Self {
        Self { site: Site { db, key: key.into(), kind, member: member.into(), origin: last.origin }, last: last.time }
    }
}

#[derive(Default)]
pub struct Markers {
    /// Oldest first. Each marker is given with its run's last time.
    epochs: VecDeque<(Clock, BTreeMap<Site, Time>)>,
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
        let mut sites = if epochs.len() < MAX_EPOCHS { None } else { epochs.pop_back() }.unwrap_or_default().1;
        for Marker { site, last } in made {
            let held = sites.entry(site).or_default();
            *held = last.max(*held);
        }
        epochs.push_back((clock, sites));
    }

    /// The clock that must be acknowledged for the oldest markers to go.
    pub fn oldest_marker_clock(&self) -> Option<Clock> {
        self.markers.lock().epochs.front().map(|(clock, _)| clock.clone())
    }

    pub fn marker_count(&self) -> usize {
        let sealed: usize = self.markers.lock().epochs.iter().map(|(_, sites)| sites.len()).sum();
        sealed + self.journal.state.lock().markers.len()
    }

    /// Drops the sealed markers whose cuts `acknowledged` covers. Every member must hold that clock durably, and this
    /// node must have applied all that each had written when it said so.
    pub fn collect_markers(&self, acknowledged: &Clock) {
        let mut scratch = Vec::new();
        let next_epoch = || {
            let epochs = &mut self.markers.lock().epochs;
            epochs.front().is_some_and(|(clock, _)| acknowledged.covers(clock)).then(|| epochs.pop_front())?
        };
        while let Some((_, sites)) = next_epoch() {
            for (Site { db, key, kind, member, origin }, time) in sites {
                let place = self.keyspace.place(db, &key);
                let _gate = self.gate.read();
                self.lock_shard(place.shard, Access::Write).modify(place, kind, |entry| {
                    entry.update(kind, &member, &self.thresholds, &mut scratch, |old, out| {
                        let mut cell = Cell::decode(old.unwrap_or_default());
                        cell.collect(Stamp { origin, time });
                        store_cell(kind, &cell, out)
                    });
                });
            }
        }
    }
}
