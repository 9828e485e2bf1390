//! A list: an element for each [`position`]. An assign's payload is the plain value, and the newest wins.
//!
//! Concurrent pushes all stay, in the order of their times, so a queue is first in, first out across nodes.

mod position;

use std::ops::Range;

use super::LIST;
use super::collection::{Cells, Collection, Elements};
use super::sequence::{self, End, Member, Sequence};
use crate::collections::{Record, Sorting};
use crate::crdt::carried::Carried;
use crate::crdt::{Cell, Origins};
use crate::error::Result;
use crate::store::{DataType, Event, Threshold, Txn};

pub struct Type;

impl DataType for Type {
    const NAME: &str = "list";
    const SORTING: Sorting = Sorting::ByMember;
    const THRESHOLD: Option<Threshold> = Some(sequence::THRESHOLD);
    const MERGE_EVENT: Event = Event::Rpush;

    fn admits(member: &[u8]) -> bool {
        position::is_valid(member)
    }

    fn value_len(cell: &[u8]) -> usize {
        sequence::value_len(cell)
    }

    fn copy(cell: &Cell, _: Carried, _: &Origins) -> Option<Vec<u8>> {
        cell.assigns.last().map(|assign| assign.payload.into())
    }

    fn label(member: &[u8]) -> Option<Vec<u8>> {
        Some(position::describe(member).into())
    }
}

impl Elements for Type {
    type Item<'a> = &'a [u8];

    #[inline(always)]
    fn item(record: Record<'_>, cells: Cells) -> Self::Item<'_> {
        sequence::newest_payload(record.value, cells)
    }
}

/// Indexes count from the head.
pub type List<'a> = Collection<'a, Type>;

impl<'a> List<'a> {
    /// The values at those of the indexes that exist.
    #[inline]
    pub fn range(self, indexes: Range<usize>, from: End) -> impl Iterator<Item = &'a [u8]> {
        self.view.records(indexes, from == End::Tail).map(move |record| Type::item(record, self.cells))
    }

    /// The index of the first element that has a value.
    pub fn find(self, value: &[u8]) -> Option<usize> {
        // Values tend to differ at the end, so the last byte saves most calls to `memcmp`.
        self.range(0..self.count(), End::Head).position(|other| other.last() == value.last() && other == value)
    }

    /// The indexes of up to `count` elements at one end.
    #[inline]
    pub fn at(self, end: End, count: usize) -> Range<usize> {
        match end {
            End::Head => 0..count.min(self.count()),
            End::Tail => self.count().saturating_sub(count)..self.count(),
        }
    }

    /// The position of the element at an index, which is empty if there is none.
    #[inline]
    pub fn position(self, index: usize) -> &'a [u8] {
        self.view.records(index..index.saturating_add(1), false).next().map_or(&[], |record| record.member)
    }
}

#[inline]
pub fn read<'t>(txn: &'t Txn, key: &[u8]) -> Result<Option<List<'t>>> {
    Ok(txn.view(key, LIST)?.and_then(List::new))
}

fn elements(key: &[u8]) -> Sequence<'_> {
    Sequence { key, kind: LIST }
}

#[inline]
fn assign(txn: &mut Txn, key: &[u8], position: &[u8], value: &[u8], event: Event) -> Result<()> {
    elements(key).assign(txn, position, event, |payload| payload.extend_from_slice(value))
}

/// Adds values at one end, one after the other, and returns the new length.
#[inline]
pub fn push<'v>(
    txn: &mut Txn,
    key: &[u8],
    end: End,
    values: impl IntoIterator<Item = &'v [u8]>,
    event: Event,
) -> Result<usize> {
    let list = read(txn, key)?;
    let mut length = list.map_or(0, List::count);
    let mut outermost = Member::from_slice(list.map_or(&[], |list| list.position(list.at(end, 1).start)));
    for value in values {
        let (time, tag) = (txn.fresh_time(), txn.tag());
        outermost = match end {
            End::Tail => position::between(&outermost, &[], time, tag),
            End::Head if length == 0 => position::first_at_head(time, tag),
            End::Head => position::between(&[], &outermost, time, tag),
        };
        assign(txn, key, &outermost, value, event)?;
        length += 1;
    }
    Ok(length)
}

/// Adds a value to a list that exists, so that it has this index.
pub fn insert(txn: &mut Txn, key: &[u8], index: usize, value: &[u8]) -> Result<()> {
    let Some(list) = read(txn, key)? else { return Ok(()) };
    let lower = index.checked_sub(1).map_or(&[][..], |before| list.position(before));
    let position = position::between(lower, list.position(index), txn.fresh_time(), txn.tag());
    assign(txn, key, &position, value, Event::Linsert)
}

/// Gives the element at an index, which must exist, another value.
pub fn set(txn: &mut Txn, key: &[u8], index: usize, value: &[u8]) -> Result<()> {
    let Some(position) = read(txn, key)?.map(|list| Member::from_slice(list.position(index))) else { return Ok(()) };
    assign(txn, key, &position, value, Event::Lset)
}

/// Removes the elements at these indexes, which must exist.
#[inline]
pub fn remove(txn: &mut Txn, key: &[u8], indexes: Range<usize>, event: Event) -> Result<()> {
    elements(key).remove_ranks(txn, indexes, event)
}

/// Shows `take` the value at one end and removes it. Returns false if there is no list.
#[inline]
pub fn pop(txn: &mut Txn, key: &[u8], end: End, event: Event, take: impl FnOnce(&[u8])) -> Result<bool> {
    let Some(list) = read(txn, key)? else { return Ok(false) };
    let Some(record) = list.view.records(list.at(end, 1), false).next() else { return Ok(false) };
    take(Type::item(record, list.cells));
    let position = Member::from_slice(record.member);
    elements(key).remove(txn, &position, event)
}

/// Removes up to `most` elements that have a value, and returns how many.
pub fn remove_value(txn: &mut Txn, key: &[u8], value: &[u8], from: End, most: usize) -> Result<usize> {
    let Some(list) = read(txn, key)? else { return Ok(0) };
    let records = list.view.records(0..list.count(), from == End::Tail);
    let equal = records.filter(|&record| Type::item(record, list.cells) == value).take(most);
    let positions: Vec<_> = equal.map(|record| Member::from_slice(record.member)).collect();
    for position in &positions {
        elements(key).remove(txn, position, Event::Lrem)?;
    }
    Ok(positions.len())
}
