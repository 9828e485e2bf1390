//! A sorted set: an element for each member, kept in the order of the scores that their cells come to.

pub mod board;
mod score;

use std::ops::Range;

pub use score::{Assigned, Condition, packed_score, score, write_payload};

use self::score::{Step, short_score};
use super::ZSET;
use super::collection::{Cells, Collection, Elements};
use crate::collections::{Record, Sorting};
use crate::crdt::carried::Carried;
use crate::crdt::cell::Assign;
use crate::crdt::{Cell, Origins, Stamp, Sum, Time};
use crate::error::{Error, Result};
use crate::store::{DataType, Description, Event, Intent, Reach, Threshold, Txn};

pub struct Type;

impl DataType for Type {
    const NAME: &str = "zset";
    const COUNTS: bool = true;
    const SORTING: Sorting = Sorting::ByScore(packed_score);
    const SHORT_SORTING: Sorting = Sorting::ByScore(short_score);
    const THRESHOLD: Option<Threshold> = Some(Threshold { entries: 128, value: 64, integers: 0 });
    const MERGE_EVENT: Event = Event::Zadd;
    const EXPIRED_EVENT: Event = Event::Zexpired;

    fn winner(cell: &Cell, _: &Origins) -> Option<Stamp> {
        score::winner(cell).map(|assign| assign.stamp)
    }

    fn copy(cell: &Cell, _: Carried, _: &Origins) -> Option<Vec<u8>> {
        let mut payload = Vec::new();
        write_payload(score(cell)?, Condition::Always, &mut payload);
        Some(payload)
    }

    fn describe(_: &[u8], assign: &Assign, _: &Origins) -> Description {
        let Assigned { score, condition, .. } = score::read_payload(assign.payload);
        let write = match condition {
            Condition::Always => "assign",
            Condition::Greater => "assign-gt",
            Condition::Less => "assign-lt",
        };
        Description { write, value: Sum::from_float(score).text(), device: None }
    }
}

#[inline]
fn stored_score(cell: &[u8], cells: Cells) -> f64 {
    if cells == Cells::Short { short_score(cell) } else { packed_score(cell) }
}

impl Elements for Type {
    type Item<'a> = (&'a [u8], f64);

    #[inline]
    fn item(record: Record<'_>, cells: Cells) -> Self::Item<'_> {
        (record.member, stored_score(record.value, cells))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Order {
    LowestFirst,
    HighestFirst,
}

/// Ranks count from the lowest score.
pub type Zset<'a> = Collection<'a, Type>;

impl<'a> Zset<'a> {
    #[inline]
    pub fn score(self, member: &[u8]) -> Option<f64> {
        self.view.get(member).map(|cell| stored_score(cell, self.cells))
    }

    /// The member's rank and score.
    #[inline]
    pub fn rank(self, member: &[u8]) -> Option<(usize, f64)> {
        self.view.rank(member)
    }

    /// How many members have a lower score.
    pub fn count_below(self, score: f64) -> usize {
        self.view.count_below(score, false)
    }

    /// How many have no higher one.
    pub fn count_up_to(self, score: f64) -> usize {
        self.view.count_below(score, true)
    }

    /// The rank of the first member for which `before` is false, where all scores are equal.
    pub fn partition_point(self, before: impl FnMut(&[u8]) -> bool) -> usize {
        self.view.partition_point(before)
    }

    /// The members with these ranks, in this order.
    pub fn range(self, ranks: Range<usize>, order: Order) -> impl Iterator<Item = (&'a [u8], f64)> {
        self.view.range(ranks, order == Order::HighestFirst)
    }
}

#[inline]
pub fn read<'t>(txn: &'t Txn, key: &[u8]) -> Result<Option<Zset<'t>>> {
    Ok(txn.view(key, ZSET)?.and_then(Zset::new))
}

/// A score for a member.
#[derive(Clone, Copy)]
pub struct Add<'m> {
    pub member: &'m [u8],
    pub score: f64,
    /// It settles a conflict with a concurrent assign, and does not stop this one.
    pub condition: Condition,
    /// For a board that ranks ties, when the member got that score, if not now.
    pub since: Option<Time>,
}

/// Assigns a score if `allow` accepts the member's present one, and returns that.
#[inline]
pub fn add(
    txn: &mut Txn,
    key: &[u8],
    add: Add,
    event: Event,
    allow: impl Fn(Option<f64>) -> bool,
) -> Result<Option<f64>> {
    // Adding zero turns -0 into 0, as Redis's small sorted sets do.
    let (new, mut old, mut is_written) = (add.score + 0.0, None, false);
    let element = txn.element(key, ZSET, add.member);
    let variant = txn.variant(element.place);
    txn.edit(element, event, Reach::Element, |cell, payload| {
        old = score(cell);
        is_written = allow(old);
        let is_same = old == Some(new);
        let since = if is_same && variant.is_some() { Some(board::arrival(cell)) } else { add.since };
        Assigned { score: new, condition: add.condition, since }.write(payload);
        Ok(is_written.then_some(if is_same { Intent::Reassign } else { Intent::Assign }))
    })?;
    if let Some(kind) = variant.filter(|_| is_written) {
        txn.confirm_variant(element.place, kind, event);
    }
    Ok(old)
}

/// Adds to a score if `allow` accepts the present score and the sum. Returns the new score if it did. A sum that is NaN is
/// an error only if `allow` accepts it.
#[inline]
pub fn increment(
    txn: &mut Txn,
    key: &[u8],
    member: &[u8],
    delta: f64,
    allow: impl Fn(Option<f64>, f64) -> bool,
) -> Result<Option<f64>> {
    let (me, mut new) = (txn.me(), None);
    let element = txn.element(key, ZSET, member);
    let variant = txn.variant(element.place);
    txn.edit(element, Event::Zincr, Reach::Element, |cell, payload| {
        let old = score(cell);
        let sum = old.map_or(delta, |old| old + delta);
        if !allow(old, sum) {
            return Ok(None);
        }
        if sum.is_nan() {
            return Err(Error::NanScore);
        }
        // An increment would move the member behind those that it is level with.
        if variant.is_some() && delta == 0.0 && old.is_some() {
            new = old;
            return Ok(None);
        }
        let (result, intent) = match score::step(cell, me, delta, sum) {
            Step::Increment { result, exact } => (result, Intent::Increment { delta: Sum::from_float(delta), exact }),
            Step::Assign { result } => (result, Intent::Amend),
        };
        write_payload(result, Condition::Always, payload);
        new = Some(result);
        Ok(Some(intent))
    })?;
    if let Some(kind) = variant.filter(|_| new.is_some()) {
        txn.confirm_variant(element.place, kind, Event::Zincr);
    }
    Ok(new)
}

/// Removes a member, and returns whether it was there.
#[inline]
pub fn remove(txn: &mut Txn, key: &[u8], member: &[u8], event: Event) -> Result<bool> {
    txn.remove(txn.element(key, ZSET, member), event)
}
