//! Giving a string a new value, whatever the key was.

use super::payload::{self, Payload};
use crate::crdt::carried::{Carried, Lifetime};
use crate::store::{Event, Intent, Reach, Txn};
use crate::types::STRING;

/// The expiry that goes with a string's new value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    Never,
    /// The one in force, as for APPEND and KEEPTTL.
    Keep,
    /// In milliseconds since 1970.
    At(u64),
}

#[inline]
pub fn set(txn: &mut Txn, key: &[u8], value: &[u8], expiry: Expiry, event: Event) {
    assign(txn, key, Payload { value, ..Default::default() }, expiry, event);
}

/// Assigns `new`, with the life that `expiry` calls for.
#[inline]
pub(super) fn assign(txn: &mut Txn, key: &[u8], new: Payload, expiry: Expiry, event: Event) {
    let element = txn.element(key, STRING, b"");
    let (reach, deadline) = match expiry {
        Expiry::Never => (Reach::Key, None),
        Expiry::At(deadline) => (Reach::Key, Some(deadline)),
        Expiry::Keep if txn.records_lives() && txn.shown(element.place).is_some() => (Reach::Value, None),
        Expiry::Keep if txn.records_lives() => (Reach::Element, None),
        Expiry::Keep => (Reach::Key, txn.deadline(key)),
    };
    let (origins, earliest, born) = (txn.origins(), txn.earliest_stamp(), txn.new_lifetime());
    let written = txn.edit(element, event, reach, |cell, out| {
        let lifetime = if reach == Reach::Key { born } else { Lifetime::keeping(cell) };
        let new = Payload { life: Carried { deadline, lifetime }, ..new };
        match new.time {
            Some(_) => new.write(out),
            None => new.timed(payload::time_for_set(cell, earliest, origins).as_ref()).write(out),
        }
        Ok(Some(Intent::Assign))
    });
    debug_assert!(written.is_ok());
}
