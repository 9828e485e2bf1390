//! Taking in an op that was made elsewhere, or before this start. It is checked whole before any of it is applied.

use smallvec::SmallVec;

use super::Txn;
use crate::codec::{self, Malformed};
use crate::crdt::members::VERSION;
use crate::crdt::{Change, OriginId, Stamp, Time};
use crate::store::entry::Seen;
use crate::store::journal::{Applied, Op, Write};
use crate::store::keyspace::{Access, DATABASES, Keyspace, ShardId};

/// Checks an op from outside, and writes its body to `out` with this node's origin numbers. Returns its shards.
fn check(
    keyspace: &Keyspace,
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
                shards.push(keyspace.place(*db, key).shard);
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
            }
            Write::Flush { db, seen } => {
                let flushed = flushed.get_mut(usize::from(*db)).ok_or(Malformed("an op names an unknown database"))?;
                if !std::mem::replace(flushed, true) {
                    shards.extend(keyspace.shards_of(*db));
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
        let journal = self.replica.journal();
        let origin = *numbering.get(op.origin.index()).ok_or(Malformed("an op names an unknown origin"))?;
        let (first, last) = op.times(previous)?;
        self.payload.clear();
        let shards = check(self.keyspace(), op, first, numbering, &mut self.payload)?;
        self.lock_shards(shards, Access::Write);
        journal.times().observe(last);
        self.applier.body(&mut self.locked, Stamp { origin, time: first }, &self.payload);
        journal.record(Applied { origin, first, last, body: &self.payload }, &mut self.applier.aftermath);
        Ok(())
    }
}
