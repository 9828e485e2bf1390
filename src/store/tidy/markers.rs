//! Collecting markers: the runs that are wholly erased and kept only in case their origin added to them meanwhile.
//!
//! New markers are sealed in an *epoch*, with a clock that covers their cuts. Once the run's own origin has acknowledged
//! that clock, and this node has all that it had written by then, no such increment can still come. An origin that has
//! ended acknowledges nothing, and any member may hold its last increments, so its markers wait for them all. A later
//! start of its node is no substitute: that may be a backup which lacks them. Age proves nothing, so nothing is
//! collected by age.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::collections::{Frozen, Outcome, Record, View};
use crate::crdt::{Cell, Clock, OriginId, Stamp, packed};
use crate::store::entry::{Entry, Key, Kind, covers, store_cell};
use crate::store::journal::{Journal, Marked, Marker, Runs, Site};
use crate::store::keyspace::{Access, Keyspace, Place};
use crate::store::txn::Replica;

/// While a member is away, later epochs join the last of this many.
const MAX_EPOCHS: usize = 32;
/// So many elements are dealt with under one lock, or before others get a turn at it.
const SLICE: usize = 256;

/// Who must acknowledge a cut.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Awaited {
    Origin(OriginId),
    EveryMember,
}

/// What has been acknowledged. With each clock, this node has all that had been written by whoever acknowledged it.
#[derive(Clone, Debug, Default)]
pub struct Acknowledged {
    /// What each other origin that still runs has applied.
    pub by_origin: BTreeMap<OriginId, Arc<Clock>>,
    /// What every member holds durably.
    pub by_all: Clock,
}

#[derive(Default)]
struct Epoch {
    clock: Arc<Clock>,
    sites: BTreeMap<Site, Runs>,
    count: usize,
}

impl Epoch {
    fn add(&mut self, site: Site, runs: Runs) {
        let held = self.sites.entry(site).or_default();
        self.count += runs.count.saturating_sub(held.count);
        *held = Runs { last: runs.last.max(held.last), count: runs.count.max(held.count) };
    }
}

/// The epochs that wait for each, oldest first. No queue is empty.
#[derive(Default)]
struct Epochs(BTreeMap<Awaited, VecDeque<Epoch>>);

impl Epochs {
    /// The epoch for cuts that `clock` covers.
    fn open(&mut self, awaited: Awaited, clock: &Arc<Clock>) -> &mut Epoch {
        let epochs = self.0.entry(awaited).or_default();
        if epochs.len() < MAX_EPOCHS && epochs.back().is_none_or(|last| !Arc::ptr_eq(&last.clock, clock)) {
            epochs.push_back(Epoch::default());
        }
        let last = epochs.back_mut().expect("it has an epoch");
        last.clock = clock.clone();
        last
    }

    fn pop(&mut self, is_due: impl Fn(Awaited, &Clock) -> bool) -> Option<Epoch> {
        let (&awaited, epochs) = self.0.iter_mut().find(|(awaited, epochs)| is_due(**awaited, &epochs[0].clock))?;
        let epoch = epochs.pop_front();
        if epochs.is_empty() {
            self.0.remove(&awaited);
        }
        epoch
    }
}

/// The markers that have been sealed.
#[derive(Default)]
pub struct Markers {
    epochs: Mutex<Epochs>,
    /// How many are in those or are being dropped, to be read without the lock.
    sealed: AtomicUsize,
}

impl Markers {
    /// Drops the markers whose cuts are acknowledged, and returns how many.
    pub fn collect(&self, replica: &Replica, acknowledged: &Acknowledged) -> usize {
        let (keyspace, me) = (replica.keyspace(), replica.journal().writer().id);
        self.seal(replica.journal(), |origin| origin == me || acknowledged.by_origin.contains_key(&origin));
        let is_due = |awaited, cuts: &Clock| match awaited {
            Awaited::Origin(origin) => origin == me || acknowledged.by_origin[&origin].covers(cuts),
            Awaited::EveryMember => acknowledged.by_all.covers(cuts),
        };
        let (mut collector, mut count) = (Collector { keyspace, scratch: Vec::new(), since_turn: 0 }, 0);
        while let Some(epoch) = { self.epochs.lock().pop(is_due) } {
            count += epoch.count;
            // A key is gone through once, however many origins have markers in it.
            let mut sites = epoch.sites.into_iter().peekable();
            while let Some((site, runs)) = sites.next() {
                let is_beside = |(next, _): &(Site, Runs)| {
                    (next.db, &next.key, next.kind, &next.members) == (site.db, &site.key, site.kind, &site.members)
                };
                let mut markers = SmallVec::<[Stamp; 2]>::from_slice(&[Stamp { origin: site.origin, time: runs.last }]);
                while let Some((next, runs)) = sites.next_if(is_beside) {
                    markers.push(Stamp { origin: next.origin, time: runs.last });
                }
                let (place, kind) = (keyspace.place(site.db, &site.key), keyspace.schema().kind(site.kind));
                match &site.members {
                    Marked::One(member) => collector.drop_slice(place, kind, &[&member[..]], &markers),
                    Marked::Listed(list) => collector.drop_all(place, kind, list.members(), &markers),
                    Marked::All => {
                        let (frozen, few) = counted(keyspace, place, kind);
                        let many = frozen.all().filter(has_runs).map(|record| record.member);
                        collector.drop_all(place, kind, many.chain(few.iter().map(|member| &member[..])), &markers);
                    }
                }
            }
            self.sealed.fetch_sub(epoch.count, Ordering::Relaxed);
        }
        count
    }

    /// Seals the markers made since the last call, and passes those of origins that have ended on to every member.
    fn seal(&self, journal: &Journal, is_running: impl Fn(OriginId) -> bool) {
        let markers = &mut *self.epochs.lock();
        let has_ended = |awaited: &Awaited| matches!(*awaited, Awaited::Origin(origin) if !is_running(origin));
        let ended: Vec<Awaited> = markers.0.keys().copied().filter(has_ended).collect();
        self.sealed.fetch_add(journal.count_markers(), Ordering::Relaxed);
        let made = journal.take_markers();
        if made.is_empty() && ended.is_empty() {
            return;
        }
        let clock = Arc::new(journal.clock());
        for awaited in ended {
            for (site, runs) in markers.0.remove(&awaited).into_iter().flatten().flat_map(|epoch| epoch.sites) {
                markers.open(Awaited::EveryMember, &clock).add(site, runs);
            }
        }
        for Marker { site, runs } in made {
            let awaited = if is_running(site.origin) { Awaited::Origin(site.origin) } else { Awaited::EveryMember };
            markers.open(awaited, &clock).add(site, runs);
        }
        self.sealed.store(markers.0.values().flatten().map(|epoch| epoch.count).sum(), Ordering::Relaxed);
    }

    /// For each who is waited for, the clock that must be acknowledged for the oldest markers to go. It gives nothing
    /// while markers are being sealed, which may take long.
    pub fn awaited_cuts(&self) -> Option<BTreeMap<Awaited, Arc<Clock>>> {
        let markers = self.epochs.try_lock()?;
        Some(markers.0.iter().map(|(&awaited, epochs)| (awaited, epochs[0].clock.clone())).collect())
    }

    /// How many there are, sealed or not. It takes no lock.
    pub fn count(&self, journal: &Journal) -> usize {
        self.sealed.load(Ordering::Relaxed) + journal.count_markers()
    }
}

struct Collector<'a> {
    keyspace: &'a Keyspace,
    scratch: Vec<u8>,
    /// How many elements it has dealt with since it last gave way.
    since_turn: usize,
}

impl Collector<'_> {
    fn drop_all<'m>(&mut self, place: Place, kind: Kind, members: impl Iterator<Item = &'m [u8]>, markers: &[Stamp]) {
        let mut members = members.peekable();
        while members.peek().is_some() {
            let slice: SmallVec<[_; SLICE]> = members.by_ref().take(SLICE).collect();
            self.drop_slice(place, kind, &slice, markers);
        }
    }

    /// Drops those of some elements' markers that `markers` covers, which is sorted by origin.
    fn drop_slice(&mut self, place: Place, kind: Kind, members: &[&[u8]], markers: &[Stamp]) {
        let drop_from = |entry: &mut Entry| {
            if let Some(large) = entry.large_mut(kind) {
                members.iter().for_each(|member| large.table().prefetch(member));
            }
            for member in members {
                entry.update(kind, member, self.keyspace.schema(), &mut self.scratch, |old, out| {
                    let mut cell = Cell::decode(old.unwrap_or_default());
                    if cell.collect(|last| covers(markers, last)) {
                        store_cell(kind, &cell, out)
                    } else {
                        Outcome::Keep
                    }
                });
            }
        };
        self.keyspace.visit(place.shard, Access::Write, |shard| shard.modify(place, kind, drop_from));
        self.since_turn += members.len();
        if self.since_turn >= SLICE {
            self.since_turn = 0;
            self.keyspace.give_way(place.shard);
        }
    }
}

fn has_runs(record: &Record) -> bool {
    packed::has_runs(record.value)
}

/// A part as it is now if it is large, or else those of its members that have runs, hidden ones too.
fn counted(keyspace: &Keyspace, place: Place, kind: Kind) -> (Frozen, Vec<Key>) {
    let (mut frozen, mut few) = (Frozen::default(), Vec::new());
    keyspace.visit(place.shard, Access::Read, |shard| {
        shard.get(place)?.inspect(kind, keyspace.schema(), |part| match part.view {
            View::Table(table) => frozen = table.freeze(),
            view => few.extend(view.all().filter(has_runs).map(|record| Key::from(record.member))),
        })
    });
    (frozen, few)
}
