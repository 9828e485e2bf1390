//! A string: one element, whose assigns carry a value and the expiry that was set with it.
//!
//! The expiry travels in the assign so that it wins or loses with its value. A payload is a byte of flags, the
//! deadline if there is one, and the value.

use std::borrow::Cow;

use super::cell::Assign;
use super::packed::{self, Input, put_number};
use super::{Cell, counter};

const HAS_DEADLINE: u8 = 1;

/// What one SET assigned.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Payload<'a> {
    /// In milliseconds since 1970.
    pub deadline: Option<u64>,
    pub value: &'a [u8],
}

impl<'a> Payload<'a> {
    #[inline]
    pub fn write(&self, out: &mut Vec<u8>) {
        out.push(if self.deadline.is_some() { HAS_DEADLINE } else { 0 });
        self.deadline.inspect(|&deadline| put_number(deadline, out));
        out.extend_from_slice(self.value);
    }

    /// Any bytes read as some payload.
    #[inline]
    pub fn read(payload: &'a [u8]) -> Self {
        let mut input = Input(payload);
        let [flags] = input.array().unwrap_or_default();
        let deadline = if flags & HAS_DEADLINE == 0 { None } else { input.number() };
        Self { deadline, value: input.0 }
    }
}

/// The assign whose value shows.
#[inline]
pub fn winner<'a>(cell: &Cell<'a>) -> Option<Assign<'a>> {
    cell.assigns.last().copied()
}

/// [`winner`] of a packed cell.
#[inline]
pub fn packed_winner(bytes: &[u8]) -> Option<Assign<'_>> {
    packed::sole_assign(bytes).or_else(|| winner(&Cell::decode(bytes)))
}

/// The text of the winning assign, without the increments.
pub fn assigned<'a>(cell: &Cell<'a>) -> Option<&'a [u8]> {
    winner(cell).map(|assign| Payload::read(assign.payload).value)
}

/// The value of a packed cell.
#[inline]
pub fn packed_value(bytes: &[u8]) -> Option<Cow<'_, [u8]>> {
    if let Some(assign) = packed::sole_assign(bytes) {
        return Some(Cow::Borrowed(Payload::read(assign.payload).value));
    }
    let cell = Cell::decode(bytes);
    counter::text(&cell, assigned(&cell))
}
