//! Checking an op from outside, whole, before any of it is applied.

use std::sync::Arc;

use smallvec::SmallVec;

use crate::codec::{self, Malformed};
use crate::crdt::members::{MAX_PATTERN, VERSION};
use crate::crdt::{Change, OriginId, Time};
use crate::store::entry::Seen;
use crate::store::journal::{Op, Rewrite, Write};
use crate::store::keyspace::{DATABASES, Keyspace, ShardId};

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

/// What an op needs.
#[derive(Default)]
pub struct Needs {
    pub shards: SmallVec<[ShardId; 8]>,
    /// Whether it may come to a write that cannot be applied now.
    pub may_stop: bool,
    pub has_patch: bool,
    pub has_motion: bool,
}

/// Checks an op from outside, and writes its body to `out` with this node's origin numbers.
pub fn check(keyspace: &Keyspace, offer: &Offer, first: Time, out: &mut Vec<u8>) -> Result<Needs, Malformed> {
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
                let fits = match change {
                    Change::Increment { .. } => kind.counts(),
                    Change::Term { .. } => kind.may_expire(),
                    Change::Assign { .. } | Change::Remove { .. } | Change::Erase { .. } => true,
                };
                ensure(fits && keyspace.schema().admits(kind, member), "a write does not fit its type")?;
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
                ensure(kind.threshold_owner().is_some(), "a write does not fit its type")?;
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
            Write::MoveOn(version) if *version > VERSION => return Err(Malformed("an op needs a newer zmesh")),
            Write::Baton { pattern, .. } if pattern.len() > MAX_PATTERN => {
                return Err(Malformed("a pattern is too long"));
            }
            Write::MoveOn(_) | Write::Join(_) | Write::Forget(_) | Write::Enter { .. } | Write::Baton { .. } => {
                needs.has_motion = true;
            }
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
