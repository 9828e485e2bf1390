//! Applying many ops of other origins side by side.
//!
//! All their shards are locked, and dealt out to *lanes*. Each lane makes the writes to its own shards, in the ops' order.
//! Then the ops are logged in that order, and only then can anyone see them. So they show as if applied one by one.

use rayon_core::ThreadPool;

use super::check::{Needs, Offer, check};
use crate::codec;
use crate::crdt::{Stamp, Time};
use crate::store::event::Event;
use crate::store::journal::{Applied, Write};
use crate::store::keyspace::{Access, Keyspace, Place, Presence, Shard, ShardId};
use crate::store::txn::Txn;
use crate::store::txn::op::{Applier, Effects, Element};

/// An op that has been checked, and only writes elements.
struct Plain {
    first: Stamp,
    last: Time,
    body: Vec<u8>,
    needs: Needs,
}

impl Plain {
    fn of(keyspace: &Keyspace, offer: &Offer) -> Option<Self> {
        let (origin, (time, last)) =
            (*offer.numbering.get(offer.op.origin.index())?, offer.op.times(offer.previous).ok()?);
        let mut body = Vec::with_capacity(offer.op.body.len());
        let needs =
            check(keyspace, offer, time, &mut body).ok().filter(|needs| !needs.may_stop && !needs.has_motion)?;
        Some(Self { first: Stamp { origin, time }, last, body, needs })
    }
}

/// What some of an op's writes did to a key.
struct Touched<'k> {
    /// The op's number, and the time of the first of them.
    order: (usize, Time),
    place: Place<'k>,
    event: Event,
    presence: Option<Presence>,
}

struct Lane<'l, 'a, 's> {
    /// In ascending order.
    shards: Vec<&'l mut Shard<'s>>,
    /// The ops that write to any of them, with their numbers.
    ops: Vec<(usize, &'a Plain)>,
    applier: Applier<'s>,
    touched: Vec<Touched<'a>>,
}

// SAFETY: only a shard's guard keeps this from being `Send`, since a lock must be released where it was taken. A lane
// borrows its shards and so releases none, and what the guards protect may be changed from any thread.
unsafe impl Send for Lane<'_, '_, '_> {}

impl Lane<'_, '_, '_> {
    fn apply(&mut self) {
        let keyspace = self.applier.keyspace;
        for &(number, op) in &self.ops {
            let (mut stamp, mut subject) = (op.first, None);
            for write in codec::peek(&op.body) {
                match (write, subject) {
                    (Write::Key { db, event, key }, _) => {
                        let place = keyspace.place(db, key);
                        subject = self
                            .shards
                            .binary_search_by_key(&place.shard, |shard| shard.id())
                            .ok()
                            .map(|at| (at, place));
                        if subject.is_some() {
                            self.touched.push(Touched { order: (number, stamp.time), place, event, presence: None });
                        }
                        continue;
                    }
                    (Write::Element { kind, member, mut change }, Some((at, place))) => {
                        change.mirror_times(stamp.time);
                        let element = Element { place, kind: keyspace.schema().kind(kind), member };
                        let presence = self.applier.element(self.shards[at], element, stamp, &change);
                        if let Some(touched) = self.touched.last_mut() {
                            touched.presence.get_or_insert(presence).exists = presence.exists;
                        }
                    }
                    _ => {}
                }
                stamp.time = stamp.time.next();
            }
        }
    }
}

impl Txn<'_> {
    /// Applies and logs as many of the first ops as only write elements, unless a key of theirs is held. Returns how many.
    /// Each must be what this node lacks next once those before it are applied.
    pub fn receive_together(&mut self, offers: &[Offer], pool: &ThreadPool) -> usize {
        let (keyspace, count) = (self.keyspace(), pool.current_num_threads());
        let mut checked: Vec<Vec<Option<Plain>>> = (0..count).map(|_| Vec::new()).collect();
        pool.in_place_scope(|scope| {
            for (offers, checked) in offers.chunks(offers.len().div_ceil(count).max(1)).zip(&mut checked) {
                scope.spawn(move |_| checked.extend(offers.iter().map(|offer| Plain::of(keyspace, offer))));
            }
        });
        let ops: Vec<Plain> = checked.into_iter().flatten().map_while(|op| op).collect();
        self.attempt(None);
        if !self.lock_shards(ops.iter().flat_map(|op| op.needs.shards.iter().copied()), Access::Write) {
            self.take_retry();
            return 0;
        }

        let lane_of = |id: ShardId| usize::from(id.index) % count;
        let applier = || Applier { keyspace, cell: Vec::new(), effects: Effects::default(), errand: None };
        let lane = |_| Lane { shards: Vec::new(), ops: Vec::new(), applier: applier(), touched: Vec::new() };
        let mut lanes: Vec<Lane> = (0..count).map(lane).collect();
        self.locked.iter_mut().for_each(|shard| lanes[lane_of(shard.id())].shards.push(shard));
        for (number, op) in ops.iter().enumerate() {
            for &id in &op.needs.shards {
                let ops = &mut lanes[lane_of(id)].ops;
                if ops.last().is_none_or(|&(last, _)| last != number) {
                    ops.push((number, op));
                }
            }
        }
        pool.in_place_scope(|scope| lanes.iter_mut().for_each(|lane| scope.spawn(move |_| lane.apply())));

        let (mut touched, mut markers) = (Vec::new(), Vec::new());
        for mut lane in lanes {
            markers.append(&mut lane.applier.effects.aftermath.markers);
            touched.extend(lane.touched.into_iter().filter(|_| keyspace.observer().is_some()));
        }
        touched.sort_by_key(|touched| touched.order);
        for Touched { place, event, presence, .. } in touched {
            let presence = presence.unwrap_or_else(|| self.locked.get(place.shard).presence(place));
            self.applier.effects.herald.announce(keyspace, place.shard.db, place.key, event, presence);
        }
        let (journal, aftermath) = (self.replica.journal(), &mut self.applier.effects.aftermath);
        for (number, Plain { first, last, body, .. }) in ops.iter().enumerate() {
            // With the last, since the clock must cover their cuts.
            if number + 1 == ops.len() {
                aftermath.markers.append(&mut markers);
            }
            journal.times().observe(*last);
            journal
                .open()
                .record(Applied { origin: first.origin, first: first.time, last: *last, body, annex: None }, aftermath);
        }
        self.commit();
        ops.len()
    }
}
