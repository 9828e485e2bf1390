//! Text with increments on it: a string or a hash field that INCR and its kin add to.
//!
//! Integers are summed in 128 bits, so a total that a merge pushed past 64 loses nothing. Text that is no number
//! hides the increments beside it.

use std::borrow::Cow;

use crate::crdt::{Cell, Origins, Sum};
use crate::error::{Error, Result};
use crate::number::{LongDouble, is_plain_text_of, parse_f64, parse_i64, parse_i128};
use crate::store::{Element, Event, Intent, Reach, Txn};

/// The element's value, where `assigned` is the text of its winning assign.
pub fn text<'a>(cell: &Cell<'a>, assigned: Option<&'a [u8]>) -> Option<Cow<'a, [u8]>> {
    match (cell.increments(), cell.exact()) {
        (None, _) => assigned.map(Cow::Borrowed),
        (Some(_), Some(exact)) => Some(Cow::Borrowed(exact)),
        (Some(increments), None) => Some(total(assigned, increments)),
    }
}

/// `assigned` plus `increments`, unless that text is no number.
#[inline]
fn sum(assigned: Option<&[u8]>, increments: Sum) -> Option<Sum> {
    let Some(text) = assigned else { return Some(Sum::ZERO + increments) };
    let float = || parse_f64(text).filter(|float| float.is_finite()).map(Sum::from_float);
    Some(parse_i128(text).map(Sum::from_integer).or_else(float)? + increments)
}

/// The text of `assigned` plus `increments`.
fn total(assigned: Option<&[u8]>, increments: Sum) -> Cow<'_, [u8]> {
    let Some(sum) = sum(assigned, increments) else { return Cow::Borrowed(assigned.unwrap_or_default()) };
    Cow::Owned(match sum.integer() {
        Some(whole) => match i64::try_from(whole) {
            Ok(small) => itoa::Buffer::new().format(small).into(),
            Err(_) => itoa::Buffer::new().format(whole).into(),
        },
        None => sum.float().to_string().into_bytes(),
    })
}

/// Whether [`total`] would give the text of this `result`.
#[inline]
fn is_total(assigned: Option<&[u8]>, increments: Sum, result: &[u8]) -> bool {
    let Some(sum) = sum(assigned, increments) else { return assigned == Some(result) };
    match sum.integer() {
        Some(whole) => parse_i64(result).map(i128::from).or_else(|| parse_i128(result)) == Some(whole),
        None => is_plain_text_of(sum.float(), result),
    }
}

/// An element that is to be incremented.
pub struct Counter<'k> {
    pub element: Element<'k>,
    /// Gives the text of a cell's winning assign.
    pub assigned: for<'a> fn(&Cell<'a>, &Origins) -> Option<&'a [u8]>,
    pub event: Event,
    /// The error for text that is no such number.
    pub fault: Error,
}

/// The text that an increment by a float gives.
pub enum FloatSum {
    Written(Vec<u8>),
    /// No total can hold a number past a double's range, so this is left to be assigned.
    TooLarge(Vec<u8>),
}

impl Counter<'_> {
    /// Returns the new value.
    #[inline]
    pub fn add_integer(&self, txn: &mut Txn, delta: i64) -> Result<i64> {
        let (me, origins, mut new) = (txn.me(), txn.origins(), 0);
        txn.edit(self.element, self.event, Reach::Element, |cell, result| {
            let assigned = (self.assigned)(cell, origins);
            let old = text(cell, assigned).map_or(Some(0), |old| parse_i64(&old)).ok_or_else(|| self.fault.clone())?;
            new = old.checked_add(delta).ok_or(Error::Overflow)?;
            result.extend_from_slice(itoa::Buffer::new().format(new).as_bytes());
            let delta = Sum::from_integer(delta.into());
            let exact = cell.has_sole_writer(me) && !is_total(assigned, cell.increments_after(me, delta), result);
            Ok(Some(Intent::Increment { delta, exact }))
        })?;
        Ok(new)
    }

    pub fn add_float(&self, txn: &mut Txn, delta: LongDouble) -> Result<FloatSum> {
        let (me, origins, mut new) = (txn.me(), txn.origins(), None);
        txn.edit(self.element, self.event, Reach::Element, |cell, result| {
            let assigned = (self.assigned)(cell, origins);
            let old = text(cell, assigned);
            let old = old.as_deref().unwrap_or(b"0");
            let sum = LongDouble::parse(old).ok_or_else(|| self.fault.clone())? + delta;
            if !sum.is_finite() {
                return Err(Error::NanOrInfinity);
            }
            // This is the result as Redis would compute it.
            sum.write(result);
            if !(sum.to_f64().is_finite() && delta.to_f64().is_finite() && is_double(old)) {
                new = Some(FloatSum::TooLarge(result.clone()));
                return Ok(None);
            }
            let whole = delta.to_i128_exact().filter(|whole| whole.unsigned_abs() < 1 << 96);
            let delta = whole.map_or_else(|| Sum::from_float(delta.to_f64()), Sum::from_integer);
            let is_sole = cell.has_sole_writer(me);
            new = is_sole.then(|| FloatSum::Written(result.clone()));
            let exact = is_sole && !is_total(assigned, cell.increments_after(me, delta), result);
            Ok(Some(Intent::Increment { delta, exact }))
        })?;
        // Beside other writers it is the total that shows, and not the result.
        Ok(new.unwrap_or_else(|| {
            let mut room = Vec::new();
            let cell = txn.cell(self.element, &mut room);
            FloatSum::Written(text(&cell, (self.assigned)(&cell, origins)).unwrap_or_default().into_owned())
        }))
    }
}

/// Whether text that reads as a long double is within a double's range too.
#[inline]
fn is_double(text: &[u8]) -> bool {
    /// Without an exponent it takes more digits than this to leave that range.
    const SHORT: usize = 300;
    (text.len() < SHORT && text.iter().all(|&byte| byte <= b'9')) || parse_f64(text).is_some()
}
