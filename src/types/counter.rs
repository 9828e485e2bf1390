//! Text with increments on it: a string or a hash field that INCR and its kin add to.
//!
//! Integers are summed in 128 bits, so a total that a merge pushed past 64 loses nothing. Text that is no number
//! hides the increments beside it.

use std::borrow::Cow;

use crate::crdt::{Cell, Origins, Sum};
use crate::error::{Error, Result};
use crate::number::{LongDouble, parse_f64, parse_i64, parse_i128};
use crate::store::{Element, Event, Intent, Reach, Txn};

/// The element's value, where `assigned` is the text of its winning assign.
pub fn text<'a>(cell: &Cell<'a>, assigned: Option<&'a [u8]>) -> Option<Cow<'a, [u8]>> {
    match (cell.increments(), cell.exact()) {
        (None, _) => assigned.map(Cow::Borrowed),
        (Some(_), Some(exact)) => Some(Cow::Borrowed(exact)),
        (Some(increments), None) => Some(total(assigned, increments)),
    }
}

/// The text of `assigned` plus `increments`.
fn total(assigned: Option<&[u8]>, increments: Sum) -> Cow<'_, [u8]> {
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
        let mut new = 0;
        self.add(txn, Sum::from_integer(delta.into()), |old, text| {
            let old = old.map_or(Some(0), parse_i64).ok_or_else(|| self.fault.clone())?;
            new = old.checked_add(delta).ok_or(Error::Overflow)?;
            text.extend_from_slice(itoa::Buffer::new().format(new).as_bytes());
            Ok(())
        })?;
        Ok(new)
    }

    /// `read` gives the element's text as its type reads it.
    pub fn add_float(
        &self,
        txn: &mut Txn,
        delta: LongDouble,
        read: impl Fn(&Txn) -> Result<Option<Vec<u8>>>,
    ) -> Result<FloatSum> {
        let add = |old: Option<&[u8]>, text: &mut Vec<u8>| {
            let sum = LongDouble::parse(old.unwrap_or(b"0")).ok_or_else(|| self.fault.clone())? + delta;
            if !sum.is_finite() {
                return Err(Error::NanOrInfinity);
            }
            sum.write(text);
            Ok(sum)
        };
        let (old, mut new) = (read(txn)?, Vec::new());
        let sum = add(old.as_deref(), &mut new)?;
        let fits = [sum, delta].iter().all(|number| number.to_f64().is_finite())
            && old.is_none_or(|old| parse_f64(&old).is_some());
        if !fits {
            return Ok(FloatSum::TooLarge(new));
        }
        let exact = delta.to_i128_exact().filter(|whole| whole.unsigned_abs() < 1 << 96);
        let delta = exact.map_or_else(|| Sum::from_float(delta.to_f64()), Sum::from_integer);
        self.add(txn, delta, |old, text| add(old, text).map(drop))?;
        Ok(FloatSum::Written(read(txn)?.unwrap_or_default()))
    }

    /// `add` gets the present text and writes the result as Redis would compute it.
    #[inline]
    fn add(
        &self,
        txn: &mut Txn,
        delta: Sum,
        mut add: impl FnMut(Option<&[u8]>, &mut Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        let (me, origins) = (txn.me(), txn.origins());
        txn.edit(self.element, self.event, Reach::Element, |cell, result| {
            let assigned = (self.assigned)(cell, origins);
            add(text(cell, assigned).as_deref(), result)?;
            let exact = cell.has_sole_writer(me) && *total(assigned, cell.increments_after(me, delta)) != **result;
            Ok(Some(Intent::Increment { delta, exact }))
        })
    }
}
