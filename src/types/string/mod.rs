//! A string: one element, whose assigns carry a value and the expiry that was set with it.
//!
//! A string is also a counter, and a [`register`] that devices update. A bitmap or a HyperLogLog is held as [`paged`].

mod assign;
pub mod hyperloglog;
mod paged;
mod payload;
pub mod register;
mod text;

pub use assign::{Expiry, set, write_at};
pub use paged::bitmap;
pub use paged::bitmap::MAX_BYTES as MAX_BITMAP_BYTES;
pub use paged::hyperloglog::Type as HyperLogLog;
pub use paged::sketch::Sketch;
pub use payload::time;
pub use text::{Text, open, read, set_bits, write_bits};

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
        Payload { life, time: None, is_json, is_open: false, value }.timed(time.as_ref()).write(&mut payload);
        Some(payload)
    }

    fn describe(_: &[u8], assign: &Assign, origins: &Origins) -> Description {
        let Payload { value, time, .. } = Payload::read(assign.payload);
        Description { device: time.map(|_| payload::time_of(assign, origins)), ..Description::assign(value.into()) }
    }
}

/// Returns the new value.
pub fn increment(txn: &mut Txn, key: &[u8], delta: i64) -> Result<i64> {
    counting(txn, key, Event::IncrBy, Error::NotInteger, |counter, txn| counter.add_integer(txn, delta))
}

/// Lets `add` at a string's counter. One that is held as pages is first made a plain one, if it is a number.
#[inline]
fn counting<R>(
    txn: &mut Txn,
    key: &[u8],
    event: Event,
    fault: Error,
    add: impl Fn(&Counter, &mut Txn) -> Result<R>,
) -> Result<R> {
    /// No number's text is longer.
    const LONGEST: usize = 5 << 10;
    let counter = Counter { element: txn.element(key, STRING, b""), assigned: payload::assigned, event, fault };
    match add(&counter, txn) {
        Err(Error::WrongType) => {
            let text = open(txn, key)?.filter(|text| text.size() <= LONGEST).unwrap_or_default();
            let value = text.slice(0..text.size()).into_owned();
            LongDouble::parse(&value).ok_or_else(|| counter.fault.clone())?;
            set(txn, key, &value, Expiry::Keep, Event::Silent);
            add(&counter, txn)
        }
        result => result,
    }
}

/// Returns the new value's text.
pub fn increment_float(txn: &mut Txn, key: &[u8], delta: LongDouble) -> Result<Vec<u8>> {
    match counting(txn, key, Event::IncrByFloat, Error::NotFloat, |counter, txn| counter.add_float(txn, delta))? {
        FloatSum::Written(text) => Ok(text),
        FloatSum::TooLarge(text) => {
            set(txn, key, &text, Expiry::Keep, Event::IncrByFloat);
            Ok(text)
        }
    }
}
