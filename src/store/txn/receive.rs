//! Taking in an op that was made elsewhere, or before this start. It is checked whole before any of it is applied.

use std::sync::Arc;

use smallvec::SmallVec;

use super::Txn;
use super::bulk::name;
use super::op::{Element, Keeping};
use crate::codec::{self, Malformed};
use crate::crdt::members::VERSION;
use crate::crdt::{Change, OriginId, Stamp, Time};
use crate::store::entry::{Kind, Seen, Sweep};
use crate::store::errand::{Errand, List, Order, Prepared, Received, Task};
use crate::store::event::Event;
use crate::store::journal::{Applied, Op, Rewrite, Scope, Write};
use crate::store::keyspace::{Access, DATABASES, Keyspace, Place, Presence, ShardId};

/// A string's payload is longer than its value by no more than this.
const PAYLOAD_HEAD: usize = 64;

/// An op of another origin, with what it takes to read it.
#[derive(Clone, Copy)]
pub struct Offer<'a> {
    pub op: Op<'a>,
    /// The time that this node has from that origin.
    pub previous: Time,
    /// The op's origin numbers index this.
    pub numbering: &'a [OriginId],
    pub annex: Option<&'a Arc<Vec<u8>>>,
}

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

/// What an op needs.
#[derive(Default)]
struct Needs {
    shards: SmallVec<[ShardId; 8]>,
    /// Whether it may come to a write that cannot be applied now.
    may_stop: bool,
    has_patch: bool,
}

/// Checks an op from outside, and writes its body to `out` with this node's origin numbers.
fn check(keyspace: &Keyspace, offer: &Offer, first: Time, out: &mut Vec<u8>) -> Result<Needs, Malformed> {
    let Offer { op, previous, numbering, annex } = *offer;
    let (mut needs, mut unlisted) = (Needs::default(), annex.map_or(0, |annex| annex.len()));
    let ensure = |holds: bool, fault| if holds { Ok(()) } else { Err(Malformed(fault)) };
    let names_origins = std::cell::Cell::new(false);
    let translate = |origin: &mut OriginId| {
        names_origins.set(true);
        *origin = *numbering.get(origin.index()).ok_or(Malformed("an op names an unknown origin"))?;
        Ok(())
    };
    let translate_seen = |seen: &mut Seen| seen.iter_mut().try_for_each(|stamp| translate(&mut stamp.origin));
    let (mut body, mut time, mut has_key, mut flushed) = (op.body, first, false, [false; DATABASES as usize]);
    while !body.is_empty() {
        let (bytes, mut write): (_, Write) = (body, codec::take(&mut body)?);
        match &mut write {
            Write::Key { db, key, .. } => {
                ensure(*db < DATABASES, "an op names an unknown database")?;
                needs.shards.push(keyspace.place(*db, key).shard);
                has_key = true;
            }
            Write::Element { kind, member, change } => {
                ensure(has_key, "a write names no key")?;
                let kind = keyspace.schema().find(*kind)?;
                let is_increment = matches!(change, Change::Increment { .. });
                let fits = keyspace.schema().admits(kind, member) && (kind.counts() || !is_increment);
                ensure(fits, "a write does not fit its type")?;
                change.mirror_times(time);
                ensure(change.is_possible_at(time), "an increment's times are impossible")?;
                change.mirror_times(time);
                change.translate(translate)?;
            }
            Write::Sweep { kind, sweep } => {
                keyspace.schema().find(*kind)?;
                ensure(has_key, "a write names no key")?;
                sweep.check()?;
                translate_seen(&mut sweep.seen)?;
                needs.may_stop = true;
            }
            Write::Rewrite { kind, rewrite: Rewrite { seen, assigned_at, edits, .. } } => {
                let (kind, annex) = (keyspace.schema().find(*kind)?, annex.ok_or(Malformed("an op lacks its annex"))?);
                ensure(has_key, "a write names no key")?;
                ensure(kind.family().first_threshold().is_some(), "a write does not fit its type")?;
                ensure(assigned_at.is_none_or(|time| previous < time && time < first), "an op's time is impossible")?;
                for range in edits.iter() {
                    let listed = annex.get(range.clone()).and_then(|edits| unlisted.checked_sub(edits.len()));
                    unlisted = listed.ok_or(Malformed("an op lists more than its annex holds"))?;
                }
                translate_seen(seen)?;
                needs.may_stop = true;
            }
            Write::Patch { kind, age, .. } => {
                ensure(has_key, "a write names no key")?;
                ensure(keyspace.schema().find(*kind)?.carries_life(), "a write does not fit its type")?;
                ensure((1..time.0).contains(age), "an op's time is impossible")?;
                needs.may_stop = true;
                needs.has_patch = true;
            }
            Write::Flush { db, seen } => {
                let flushed = flushed.get_mut(usize::from(*db)).ok_or(Malformed("an op names an unknown database"))?;
                if !std::mem::replace(flushed, true) {
                    needs.shards.extend(keyspace.shards_of(*db));
                }
                translate_seen(seen)?;
                needs.may_stop = true;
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
    Ok(needs)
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
        let Needs { shards, may_stop, has_patch } = check(self.keyspace(), &offer, first, &mut body)?;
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
        let part = self.entry(place).and_then(|entry| entry.part_where(self.schema(), |held| held == kind));
        let effort = part.filter(|part| part.large.is_some()).map_or(0, |part| sweep.effort(part, stamp.origin));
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
        let (keyspace, first) = (self.keyspace(), received());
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
