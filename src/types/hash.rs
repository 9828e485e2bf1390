//! A hash: an element for each field. An assign's payload is the plain value, and the newest wins.

use std::borrow::Cow;

use super::HASH;
use super::collection::{Cells, Collection, Elements};
use super::counter::{self, Counter, FloatSum};
use crate::collections::Record;
use crate::crdt::carried::Carried;
use crate::crdt::short::{self, Value};
use crate::crdt::{Cell, Origins, packed};
use crate::error::{Error, Result};
use crate::number::LongDouble;
use crate::store::{DataType, Event, Intent, Reach, Threshold, Txn};

pub struct Type;

impl DataType for Type {
    const NAME: &str = "hash";
    const COUNTS: bool = true;
    const THRESHOLD: Option<Threshold> = Some(Threshold { entries: 512, value: 64, integers: 0 });
    const MERGE_EVENT: Event = Event::Hset;
    const EXPIRED_EVENT: Event = Event::Hexpired;

    fn value_len(cell: &[u8]) -> usize {
        packed::sole_assign(cell).map_or(0, |assign| assign.payload.len())
    }

    fn copy(cell: &Cell, _: Carried, _: &Origins) -> Option<Vec<u8>> {
        value(cell).map(Vec::from)
    }
}

fn assigned<'a>(cell: &Cell<'a>) -> Option<&'a [u8]> {
    cell.assigns.last().map(|assign| assign.payload)
}

fn value<'a>(cell: &Cell<'a>) -> Option<Cow<'a, [u8]>> {
    counter::text(cell, assigned(cell))
}

fn packed_value(cell: &[u8]) -> Cow<'_, [u8]> {
    value(&Cell::skim(cell)).unwrap_or_default()
}

#[inline]
fn stored_value(cell: &[u8], cells: Cells) -> Cow<'_, [u8]> {
    match if cells == Cells::Short { short::value(cell) } else { Value::Whole(cell) } {
        Value::Payload(payload) => Cow::Borrowed(payload),
        Value::Word(word) => Cow::Owned(word.to_le_bytes().into()),
        Value::Total(total) => Cow::Owned(itoa::Buffer::new().format(total).into()),
        Value::Whole(cell) => packed_value(cell),
    }
}

impl Elements for Type {
    type Item<'a> = (&'a [u8], Cow<'a, [u8]>);

    #[inline]
    fn item(record: Record<'_>, cells: Cells) -> Self::Item<'_> {
        (record.member, stored_value(record.value, cells))
    }
}

pub type Hash<'a> = Collection<'a, Type>;

impl<'a> Hash<'a> {
    pub fn get(self, field: &[u8]) -> Option<Cow<'a, [u8]>> {
        self.view.get(field).map(|cell| stored_value(cell, self.cells))
    }
}

#[inline]
pub fn read<'t>(txn: &'t Txn, key: &[u8]) -> Result<Option<Hash<'t>>> {
    Ok(txn.view(key, HASH)?.and_then(Hash::new))
}

/// Sets a field, and returns whether it was absent.
pub fn set(txn: &mut Txn, key: &[u8], field: &[u8], value: &[u8], event: Event) -> Result<bool> {
    assign(txn, key, field, value, Intent::Assign, event)
}

/// The same, by either sort of assign.
#[inline]
pub fn assign(txn: &mut Txn, key: &[u8], field: &[u8], value: &[u8], intent: Intent, event: Event) -> Result<bool> {
    let mut is_new = false;
    txn.edit(txn.element(key, HASH, field), event, Reach::Element, |cell, payload| {
        is_new = !cell.is_live();
        payload.extend_from_slice(value);
        Ok(Some(intent))
    })?;
    Ok(is_new)
}

/// Removes a field, and returns whether it was there.
pub fn remove(txn: &mut Txn, key: &[u8], field: &[u8], event: Event) -> Result<bool> {
    txn.remove(txn.element(key, HASH, field), event)
}

#[inline]
fn counter<'k>(txn: &Txn, key: &'k [u8], field: &'k [u8], event: Event, fault: Error) -> Counter<'k> {
    Counter { element: txn.element(key, HASH, field), assigned: |cell, _| assigned(cell), event, fault }
}

/// Returns the new value.
pub fn increment(txn: &mut Txn, key: &[u8], field: &[u8], delta: i64) -> Result<i64> {
    counter(txn, key, field, Event::HincrBy, Error::FieldNotInteger).add_integer(txn, delta)
}

/// Returns the new value's text.
pub fn increment_float(txn: &mut Txn, key: &[u8], field: &[u8], delta: LongDouble) -> Result<Vec<u8>> {
    match counter(txn, key, field, Event::HincrByFloat, Error::FieldNotFloat).add_float(txn, delta)? {
        FloatSum::Written(text) => Ok(text),
        FloatSum::TooLarge(text) => {
            assign(txn, key, field, &text, Intent::Amend, Event::HincrByFloat)?;
            Ok(text)
        }
    }
}
