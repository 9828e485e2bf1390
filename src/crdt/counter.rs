//! Text with increments on it: how a string or a hash field reads once INCR and its kin have added to it.
//!
//! Integers are summed in 128 bits, so a total that a merge pushed past 64 loses nothing. Text that is no number
//! hides the increments beside it.

use std::borrow::Cow;

use super::{Cell, Sum};
use crate::number::{parse_f64, parse_i128};

/// The element's value, where `assigned` is the text of its winning assign.
pub fn text<'a>(cell: &Cell<'a>, assigned: Option<&'a [u8]>) -> Option<Cow<'a, [u8]>> {
    match (cell.increments(), cell.exact()) {
        (None, _) => assigned.map(Cow::Borrowed),
        (Some(_), Some(exact)) => Some(Cow::Borrowed(exact)),
        (Some(increments), None) => Some(total(assigned, increments)),
    }
}

/// The text of `assigned` plus `increments`.
pub fn total(assigned: Option<&[u8]>, increments: Sum) -> Cow<'_, [u8]> {
    let text = assigned.unwrap_or(b"0");
    let float = || parse_f64(text).filter(|float| float.is_finite()).map(Sum::from_float);
    let Some(base) = parse_i128(text).map(Sum::from_integer).or_else(float) else {
        return Cow::Borrowed(text);
    };
    let sum = base + increments;
    Cow::Owned(match sum.integer() {
        Some(whole) => itoa::Buffer::new().format(whole).into(),
        None => sum.float().to_string().into_bytes(),
    })
}

/// A hash field's value. Its assigns' payloads are plain text, and the newest wins.
pub fn field<'a>(cell: &Cell<'a>) -> Option<Cow<'a, [u8]>> {
    text(cell, cell.assigns.last().map(|assign| assign.payload))
}
