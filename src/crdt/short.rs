//! A *short* cell: a packed cell whose stamp is told by its distance from a *base*, which a small collection's cells share.
//!
//! It is only a way of holding a cell in memory. Its value can be read without the base.
//!
//! ```text
//! assign   [origin]  distance 00  payload
//! word     [origin]  distance 01  a payload of four bytes, without the zeros at its end
//! run      [origin]  distance 10  last-start  total
//! origin   number+1 11            if it is not the base's
//! whole    0 11  any packed cell
//! ```
//!
//! Each of those heads is one number, seven bits to a byte.

use super::packed::{self, Input, put_number};
use super::{OriginId, Stamp, Time};

const FORM_BITS: u32 = 2;
const FORM: u64 = (1 << FORM_BITS) - 1;
const ASSIGN: u64 = 0;
const WORD: u64 = 1;
const RUN: u64 = 2;
const ESCAPE: u64 = 3;

/// A time, and the lowest byte of an origin's number.
#[derive(Clone, Copy)]
pub struct Base(pub [u8; 8]);

impl Base {
    /// One that suits this cell, and those written after it.
    #[inline]
    pub fn of(cell: &[u8]) -> Option<Self> {
        let stamp = packed::sole_assign(cell).map(|assign| assign.stamp);
        let Stamp { origin, time } = stamp.or_else(|| Some(packed::sole_whole_run(cell)?.0))?;
        Some(Self((time.0 << 8 | u64::from(origin.0 as u8)).to_le_bytes()))
    }

    #[inline]
    pub fn time(self) -> Time {
        Time(u64::from_le_bytes(self.0) >> 8)
    }

    #[inline]
    fn origin(self) -> OriginId {
        OriginId(self.0[0].into())
    }
}

/// What a reader of a collection wants of the payloads.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Payloads {
    /// To borrow them, so none becomes a word.
    Borrowed,
    /// To read a number from them.
    Numbers,
}

/// What a short cell comes to.
#[derive(Debug, PartialEq)]
pub enum Value<'a> {
    /// The payload of its one write, an assign.
    Payload(&'a [u8]),
    /// The same, as a number of four bytes with the lowest first.
    Word(u32),
    /// The total of its one write, a run.
    Total(i64),
    /// The packed cell.
    Whole(&'a [u8]),
}

/// Appends the short form of a packed cell.
#[inline(always)]
pub fn shorten(cell: &[u8], base: Base, payloads: Payloads, out: &mut Vec<u8>) {
    let write = match packed::sole_assign(cell) {
        Some(assign) => Some(match <[u8; 4]>::try_from(assign.payload) {
            Ok(word) if payloads == Payloads::Numbers => {
                let zeros = u32::from_le_bytes(word).leading_zeros() as usize / 8;
                (WORD, assign.stamp, &assign.payload[..word.len() - zeros])
            }
            _ => (ASSIGN, assign.stamp, assign.payload),
        }),
        None => packed::sole_whole_run(cell).map(|(first, rest)| (RUN, first, rest)),
    };
    let Some((form, stamp, rest)) = write.filter(|(_, stamp, _)| stamp.time >= base.time()) else {
        out.push(ESCAPE as u8);
        return out.extend_from_slice(cell);
    };
    if stamp.origin != base.origin() {
        put_number((u64::from(stamp.origin.0) + 1) << FORM_BITS | ESCAPE, out);
    }
    put_number((stamp.time.0 - base.time().0) << FORM_BITS | form, out);
    out.extend_from_slice(rest);
}

/// The packed cell that was shortened. It may be written to `room`.
#[inline]
pub fn restore<'a>(short: &'a [u8], base: Base, room: &'a mut Vec<u8>) -> &'a [u8] {
    let mut input = Input(short);
    let (origin, head) = match input.number().unwrap_or_default() {
        ESCAPE => return input.0,
        head if head & FORM == ESCAPE => {
            (OriginId(((head >> FORM_BITS) - 1) as u32), input.number().unwrap_or_default())
        }
        head => (base.origin(), head),
    };
    let stamp = Stamp { origin, time: Time(base.time().0 + (head >> FORM_BITS)) };
    room.clear();
    match head & FORM {
        RUN => packed::begin_whole_run(stamp, room),
        _ => packed::begin_sole_assign(stamp, room),
    }
    match head & FORM {
        WORD => room.extend_from_slice(&word(input.0).to_le_bytes()),
        _ => room.extend_from_slice(input.0),
    }
    room
}

#[inline(always)]
pub fn value(short: &[u8]) -> Value<'_> {
    let (mut first, mut rest) = skip_head(short);
    if first == ESCAPE {
        return Value::Whole(rest);
    }
    if first & FORM == ESCAPE {
        (first, rest) = skip_head(rest);
    }
    match first & FORM {
        WORD => Value::Word(word(rest)),
        RUN => Value::Total(packed::whole_run_total(rest).unwrap_or_default()),
        _ => Value::Payload(rest),
    }
}

/// The first byte of a head, and what follows the head.
#[inline(always)]
fn skip_head(short: &[u8]) -> (u64, &[u8]) {
    let rest = match short {
        [..0x80, rest @ ..] | [_, ..0x80, rest @ ..] | [_, _, ..0x80, rest @ ..] | [_, _, _, ..0x80, rest @ ..] => rest,
        _ => &short[short.iter().take_while(|&&byte| byte >= 0x80).count() + 1..],
    };
    (short[0].into(), rest)
}

#[inline(always)]
fn word(bytes: &[u8]) -> u32 {
    match *bytes {
        [a] => a.into(),
        [a, b] => u32::from_le_bytes([a, b, 0, 0]),
        [a, b, c] => u32::from_le_bytes([a, b, c, 0]),
        [a, b, c, d] => u32::from_le_bytes([a, b, c, d]),
        _ => 0,
    }
}
