//! Sorted sets in which, of equal scores, the member that got there first ranks higher.
//!
//! Both kinds are [variants](Kind::variant) of the plain one: the same elements, in another order. So a write that is
//! concurrent with the declaration counts, and a node that has yet to see it does no harm.

use super::score::{self, Assigned, Condition, packed_score, short_score};
use crate::collections::Sorting;
use crate::crdt::carried::Carried;
use crate::crdt::cell::Assign;
use crate::crdt::{Cell, Origins, Stamp, Time, packed};
use crate::error::{Error, Result};
use crate::store::{DataType, Description, Event, Intent, Kind, Threshold, Txn};
use crate::types::{HIGHEST_FIRST, LOWEST_FIRST, ZSET};

pub struct Type<const HIGHEST_FIRST: bool>;

impl<const HIGHEST_FIRST: bool> DataType for Type<HIGHEST_FIRST> {
    const NAME: &str = super::Type::NAME;
    const COUNTS: bool = true;
    const SORTING: Sorting = Sorting::ByScoreAndTie(packed_score, tie::<HIGHEST_FIRST>);
    /// Only a key that has yet to be declared is ever in the short form.
    const SHORT_SORTING: Sorting = Sorting::ByScore(short_score);
    const THRESHOLD: Option<Threshold> = super::Type::THRESHOLD;
    const MERGE_EVENT: Event = super::Type::MERGE_EVENT;
    const EXPIRED_EVENT: Event = super::Type::EXPIRED_EVENT;

    fn winner(cell: &Cell, origins: &Origins) -> Option<Stamp> {
        super::Type::winner(cell, origins)
    }

    fn copy(cell: &Cell, _: Carried, _: &Origins) -> Option<Vec<u8>> {
        let mut payload = Vec::new();
        Assigned { score: score::score(cell)?, condition: Condition::Always, since: Some(arrival(cell)) }
            .write(&mut payload);
        Some(payload)
    }

    fn describe(member: &[u8], assign: &Assign, origins: &Origins) -> Description {
        super::Type::describe(member, assign, origins)
    }

    fn describe_declaration() -> String {
        if HIGHEST_FIRST { "highest-first" } else { "lowest-first" }.into()
    }
}

/// Ranks count from the lowest, so where the highest is best the first to arrive comes last.
fn tie<const HIGHEST_FIRST: bool>(cell: &[u8]) -> u64 {
    let time = packed_arrival(cell).0.clamp(1, Time::END.0 - 1);
    if HIGHEST_FIRST { Time::END.0 - time } else { time }
}

/// When a member got its score: the time of the last write that changed it, with the assigns replayed oldest first.
pub(super) fn arrival(cell: &Cell) -> Time {
    let assigned = cell.assigns.iter().map(|assign| {
        let read = score::read_payload(assign.payload);
        (read.since.unwrap_or(assign.stamp.time), read)
    });
    let assigned = assigned.reduce(|(since, held), (next_since, next)| match () {
        () if next.score == held.score => (since.min(next_since), held),
        () if next.replaces(held.score) => (next_since, next),
        () => (since, held),
    });
    cell.live_runs().map(|run| run.last).chain(assigned.map(|(since, _)| since)).max().unwrap_or_default()
}

#[inline]
pub(in crate::types) fn packed_arrival(cell: &[u8]) -> Time {
    let of_sole = |bytes| {
        packed::sole_assign(bytes).map(|assign| score::read_payload(assign.payload).since.unwrap_or(assign.stamp.time))
    };
    let time = of_sole(cell).or_else(|| match packed::last_increment(cell)? {
        (last, []) => last,
        (last, assigns) => Some(of_sole(assigns)?.max(last.unwrap_or_default())),
    });
    debug_assert!(time.is_none_or(|time| time == any_arrival(cell)));
    time.unwrap_or_else(|| any_arrival(cell))
}

#[inline(never)]
fn any_arrival(cell: &[u8]) -> Time {
    arrival(&Cell::skim(cell))
}

/// The kind with this name.
pub fn named(name: &str) -> Option<Kind> {
    [HIGHEST_FIRST, LOWEST_FIRST].into_iter().find(|kind| kind.describe_declaration() == name)
}

/// Makes an empty board of this kind, or gives that to a plain sorted set.
pub fn create(txn: &mut Txn, key: &[u8], kind: Kind) -> Result<()> {
    txn.check_version("sorted sets that rank ties")?;
    let place = txn.place(key);
    txn.exists_as(place, ZSET)?;
    match txn.variant(place) {
        Some(held) if held.code() != kind.code() => return Err(Error::WrongType),
        Some(_) => {}
        None => txn.declare(place, kind, Event::Zadd, Intent::Assign),
    }
    Ok(())
}

/// Fails if members of one score are not in the order of their names.
pub fn check_by_name(txn: &Txn, key: &[u8]) -> Result<()> {
    txn.variant(txn.place(key)).map_or(Ok(()), |kind| {
        let name = kind.describe_declaration();
        Err(Error::err(format_args!("a {name} sorted set orders equal scores by time, and has no ranges of names")))
    })
}

/// The kind of what is stored in `target`. That keeps its own, and a new key gets the one that all sources share.
pub fn kind_to_store(txn: &Txn, target: &[u8], sources: &[&[u8]]) -> Kind {
    let shown = |key: &[u8]| txn.shown(txn.place(key)).map(|shown| shown.kind);
    let mut kinds = sources.iter().filter_map(|key| shown(key)).filter(|&kind| kind == ZSET);
    let shared = kinds.next().filter(|first| kinds.all(|kind| kind.code() == first.code()));
    shown(target).or(shared).filter(|&kind| kind == ZSET).unwrap_or(ZSET)
}

/// When a member got the last of its scores in some keys.
pub fn last_arrival(txn: &Txn, sources: &[&[u8]], member: &[u8]) -> Option<Time> {
    let in_source = |key: &&[u8]| {
        let (element, mut room) = (txn.element(key, ZSET, member), Vec::new());
        txn.element_deadline(element).map(|_| arrival(&txn.cell(element, &mut room)))
    };
    sources.iter().filter_map(in_source).max()
}
