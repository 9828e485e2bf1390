//! Giving a string a new value, whatever the key was.

use super::paged::bitmap;
use super::payload::{self, Payload};
use super::text::{self, Text};
use crate::crdt::carried::{Carried, Lifetime};
use crate::error::{Error, Result};
use crate::store::{Event, Intent, Reach, Splice, Txn};
use crate::types::STRING;

/// A string that is shorter is always sent whole, and so leaves nothing behind when it is erased.
const SHORT: usize = 64;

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

/// Writes `part` at an offset, or at the end, with zeros in any gap before it. Returns the new length.
pub fn write_at(txn: &mut Txn, key: &[u8], offset: Option<usize>, part: &[u8], event: Event) -> Result<usize> {
    let old = text::open(txn, key)?.unwrap_or_default();
    let (old_len, is_bitmap) = (old.size(), matches!(old, Text::Bitmap(_)));
    let offset = offset.unwrap_or(old_len);
    let end = offset.saturating_add(part.len());
    if end > txn.max_string() {
        return Err(Error::err("string exceeds maximum allowed size (proto-max-bulk-len)"));
    }
    let (len, splice) = (end.max(old_len), Splice { from_end: offset as i64 - old_len as i64, bytes: part });
    if is_bitmap && end <= bitmap::MAX_BYTES {
        bitmap::write(txn, key, offset, part, event)?;
    } else if old_len < SHORT || !txn.patch(txn.element(key, STRING, b""), event, splice) {
        let mut value = vec![0; len];
        value[..old_len].copy_from_slice(&text::read(txn, key)?.unwrap_or_default());
        value[offset..end].copy_from_slice(part);
        let is_open = len >= SHORT && txn.records_lives();
        assign(txn, key, Payload { value: &value, is_open, ..Default::default() }, Expiry::Keep, event);
    }
    Ok(len)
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
