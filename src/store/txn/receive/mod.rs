//! Taking in an op that was made elsewhere, or before this start. It is checked whole before any of it is applied.

mod check;
mod together;

use std::sync::Arc;

pub use check::Offer;

use self::check::{Needs, check};
use super::Txn;
use super::bulk::name;
use super::op::{Element, Keeping};
use crate::codec::{self, Malformed};
use crate::crdt::{Stamp, Time};
use crate::store::entry::{Kind, Sweep};
use crate::store::errand::{Errand, List, Order, Prepared, Received, Task};
use crate::store::event::Event;
use crate::store::journal::{Applied, Rewrite, Scope, Write};
use crate::store::keyspace::{Access, Place, Presence};

/// A string's payload is longer than its value by no more than this.
const PAYLOAD_HEAD: usize = 64;

/// What has become of an op.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Receipt {
    Applied,
    /// This node has it already.
    Repeated,
    /// The attempt is set back.
    Later,
    /// It patches an assign that this node no longer has, so only a state merge can bring it.
    Lacking,
}

/// The key that an op's next writes are to.
struct Subject<'k> {
    place: Place<'k>,
    event: Event,
    /// What those so far have done to it.
    presence: Option<Presence>,
}

impl Txn<'_> {
    /// Applies and logs another origin's op, or changes nothing. The offer's time must have been read within this
    /// transaction, and no other thread may be applying ops of that origin. The op's keys stay locked until the next one's are.
    pub fn receive(&mut self, offer: Offer) -> Result<Receipt, Malformed> {
        let (journal, Offer { op, previous, numbering, annex }) = (self.replica.journal(), offer);
        let origin = *numbering.get(op.origin.index()).ok_or(Malformed("an op names an unknown origin"))?;
        let (first, last) = op.times(previous)?;
        let mut body = std::mem::take(&mut self.payload);
        body.clear();
        let Needs { shards, may_stop, has_patch, .. } = check(self.keyspace(), &offer, first, &mut body)?;
        let receipt = if !self.lock_shards(shards, Access::Write) {
            Receipt::Later
        } else {
            if has_patch || (may_stop && self.attempt.is_open) {
                self.applier.effects.undo.keeping = Keeping::Summaries;
                self.applier.effects.herald.hold();
            }
            self.apply_body(Stamp { origin, time: first }, &body, annex)
        };
        match receipt {
            Receipt::Applied => {
                journal.times().observe(last);
                self.conclude();
                let annex = self.applier.errand.as_ref().and_then(|errand| errand.annex());
                journal
                    .open()
                    .record(Applied { origin, first, last, body: &body, annex }, &mut self.applier.effects.aftermath);
                self.retire_errand();
            }
            Receipt::Lacking | Receipt::Repeated => {
                self.undo();
                self.retire_errand();
            }
            Receipt::Later => {}
        }
        self.payload = body;
        Ok(receipt)
    }

    /// Applies a body that has been checked, and has this node's origin numbers. All of its shards are locked.
    fn apply_body(&mut self, mut stamp: Stamp, mut body: &[u8], annex: Option<&Arc<Vec<u8>>>) -> Receipt {
        let (keyspace, schema, mut subject) = (self.keyspace(), self.schema(), None::<Subject>);
        // How many flushes are to come whose large parts have been swept.
        let (mut has_flushed, mut swept_ahead) = (false, 0);
        while !body.is_empty() && !self.is_set_back() {
            let rest = body;
            let Ok(write) = codec::take::<Write>(&mut body) else { break };
            let presence = match (write, subject.as_ref().map(|subject| subject.place)) {
                (Write::Key { db, event, key }, _) => {
                    let next = Subject { place: keyspace.place(db, key), event, presence: None };
                    self.announce_subject(subject.replace(next));
                    continue;
                }
                (Write::Element { kind, member, mut change }, Some(place)) => {
                    change.mirror_times(stamp.time);
                    let element = Element { place, kind: schema.kind(kind), member };
                    Some(self.applier.element(self.locked.get_mut(place.shard), element, stamp, &change))
                }
                (Write::Sweep { kind, sweep }, Some(place)) => {
                    self.receive_sweep(place, schema.kind(kind), stamp, &sweep, annex)
                }
                (Write::Rewrite { kind, rewrite }, Some(place)) => {
                    let Rewrite { scope, seen, assigned_at, edits } = rewrite;
                    let list = || List::Edits(annex.cloned().unwrap_or_default(), edits.clone());
                    let received = || Received { stamp, scope, seen: seen.clone(), assigned_at, list: list() };
                    self.receive_long(place, schema.kind(kind), received, annex)
                }
                (Write::Patch { kind, age, splice }, Some(place)) => {
                    let (element, base) =
                        (Element { place, kind: schema.kind(kind), member: b"" }, Time(stamp.time.0 - age));
                    let (most, shard) = (self.max_string() + PAYLOAD_HEAD, self.locked.get_mut(place.shard));
                    match self.applier.patch(shard, element, (stamp, base), splice, most) {
                        // After a flush, only an assign of this very op can be patched.
                        None if !has_flushed => return Receipt::Lacking,
                        patched => patched,
                    }
                }
                (Write::Flush { db, seen }, _) => {
                    if swept_ahead == 0 {
                        swept_ahead = self.sweep_large_parts(stamp, rest, annex);
                    }
                    swept_ahead -= 1;
                    if self.make_final() {
                        self.applier.flush(&mut self.locked, db, stamp.origin, &seen);
                    }
                    has_flushed = true;
                    None
                }
                (write, _) => {
                    self.applier.effects.aftermath.motions.extend(write.motion(stamp, schema.origins()));
                    None
                }
            };
            if let Some((subject, presence)) = subject.as_mut().zip(presence) {
                subject.presence.get_or_insert(presence).exists = presence.exists;
            }
            stamp.time = stamp.time.next();
        }
        self.announce_subject(subject);
        if self.is_set_back() { Receipt::Later } else { Receipt::Applied }
    }

    #[inline]
    fn announce_subject(&mut self, subject: Option<Subject>) {
        let keyspace = self.keyspace();
        if let Some(Subject { place, event, presence }) = subject.filter(|_| keyspace.observer().is_some()) {
            let presence = presence.unwrap_or_else(|| self.locked.get(place.shard).presence(place));
            self.applier.effects.herald.announce(keyspace, place.shard.db, place.key, event, presence);
        }
    }

    fn receive_sweep(
        &mut self,
        place: Place,
        kind: Kind,
        stamp: Stamp,
        sweep: &Sweep,
        annex: Option<&Arc<Vec<u8>>>,
    ) -> Option<Presence> {
        let effort = self.large(place, kind).map_or(0, |large| sweep.effort(kind, large, stamp.origin));
        if effort > self.keyspace().short_work() && (self.attempt.is_open || self.applier.errand.is_some()) {
            let (seen, list) = (|| sweep.seen.clone(), || List::Runs(sweep.runs.to_vec()));
            let received = || Received { stamp, scope: Scope::All, seen: seen(), assigned_at: None, list: list() };
            return self.receive_long(place, kind, received, annex);
        }
        Some(self.applier.sweep(self.locked.get_mut(place.shard), place, kind, stamp.origin, sweep))
    }

    /// Gives nothing if the attempt is set back.
    fn receive_long(
        &mut self,
        place: Place,
        kind: Kind,
        received: impl Fn() -> Received,
        annex: Option<&Arc<Vec<u8>>>,
    ) -> Option<Presence> {
        let (keyspace, first, kind) = (self.keyspace(), received(), self.ordered(place, kind));
        let origin = first.stamp.origin;
        let new_errand = || Errand::new(keyspace, origin, annex.cloned().unwrap_or_default());
        let order = |received| Order { target: name(place, kind), task: Task::Apply(received) };
        let job = match self.prepare(order(first), new_errand) {
            Prepared::Ready(job) => job,
            Prepared::Later => return None,
            Prepared::Not => {
                let errand = self.applier.errand.get_or_insert_with(|| Box::new(new_errand()));
                errand.force(keyspace, &mut self.locked, order(received()))
            }
        };
        let (_, presence) = self.applier.swap(self.locked.get_mut(place.shard), place, kind, Some(job));
        Some(presence)
    }

    /// Sweeps the large parts for the flushes that `rest` begins with, and returns how many those are. Nothing can be put
    /// off after the first of them.
    fn sweep_large_parts(&mut self, stamp: Stamp, rest: &[u8], annex: Option<&Arc<Vec<u8>>>) -> usize {
        let keyspace = self.keyspace();
        let flushes = codec::peek(rest)
            .map_while(|write| if let Write::Flush { db, seen } = write { Some((db, seen)) } else { None });
        let mut count = 0;
        for (db, seen) in flushes {
            count += 1;
            let sweep = Sweep { seen, runs: &[] };
            for (key, kind) in self.large_parts(db) {
                let place = keyspace.place(db, &key);
                if let Some(presence) = self.receive_sweep(place, kind, stamp, &sweep, annex) {
                    self.applier.effects.herald.announce(keyspace, db, &key, Event::Silent, presence);
                }
            }
        }
        count
    }
}
