//! A string: one element, whose assigns carry a value and the expiry that was set with it.
//!
//! A string is also a counter, and a [`register`] that devices update.

mod assign;
mod payload;
pub mod register;

use std::borrow::Cow;

pub use assign::{Expiry, set};
pub use payload::time;

use self::payload::Payload;
use super::STRING;
use super::counter::{self, Counter, FloatSum};
use crate::crdt::carried::Carried;
use crate::crdt::cell::Assign;
use crate::crdt::{Cell, Origins, Stamp};
use crate::error::{Error, Result};
use crate::number::LongDouble;
use crate::store::{DataType, Description, Event, Txn};

pub struct Type;

impl DataType for Type {
    const NAME: &str = "string";
    const COUNTS: bool = true;
    const CARRIES_LIFE: bool = true;
    const MERGE_EVENT: Event = Event::Set;

    fn admits(member: &[u8]) -> bool {
        member.is_empty()
    }

    fn winner(cell: &Cell, origins: &Origins) -> Option<Stamp> {
        payload::winner(cell, origins).map(|assign| assign.stamp)
    }

    fn copy(cell: &Cell, life: Carried, origins: &Origins) -> Option<Vec<u8>> {
        let held = payload::winner(cell, origins).map(|assign| Payload::read(assign.payload));
        let value = &counter::text(cell, held.map(|held| held.value))?;
        // A device's time goes along, or its update would win again over the increments that followed it.
        let time = held.and_then(|held| held.time).and_then(|_| time(cell, origins));
        let is_json = cell.increments().is_none() && held.is_some_and(|held| held.is_json);
        let mut payload = Vec::new();
        Payload { life, time: None, is_json, value }.timed(time.as_ref()).write(&mut payload);
        Some(payload)
    }

    fn describe(_: &[u8], assign: &Assign, origins: &Origins) -> Description {
        let Payload { value, time, .. } = Payload::read(assign.payload);
        Description { device: time.map(|_| payload::time_of(assign, origins)), ..Description::assign(value.into()) }
    }
}

#[inline]
pub fn read<'t>(txn: &'t Txn, key: &[u8]) -> Result<Option<Cow<'t, [u8]>>> {
    let cell = txn.view(key, STRING)?.and_then(|view| view.cells()?.get(b""));
    Ok(cell.and_then(|cell| payload::packed_value(cell, txn.origins())))
}

#[inline]
fn counter<'k>(txn: &Txn, key: &'k [u8], event: Event, fault: Error) -> Counter<'k> {
    Counter { element: txn.element(key, STRING, b""), assigned: payload::assigned, event, fault }
}

/// Returns the new value.
pub fn increment(txn: &mut Txn, key: &[u8], delta: i64) -> Result<i64> {
    counter(txn, key, Event::IncrBy, Error::NotInteger).add_integer(txn, delta)
}

/// Returns the new value's text.
pub fn increment_float(txn: &mut Txn, key: &[u8], delta: LongDouble) -> Result<Vec<u8>> {
    let text = |txn: &Txn| Ok(read(txn, key)?.map(Vec::from));
    match counter(txn, key, Event::IncrByFloat, Error::NotFloat).add_float(txn, delta, text)? {
        FloatSum::Written(text) => Ok(text),
        FloatSum::TooLarge(text) => {
            set(txn, key, &text, Expiry::Keep, Event::IncrByFloat);
            Ok(text)
        }
    }
}
