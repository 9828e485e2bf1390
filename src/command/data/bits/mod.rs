//! Bitmaps. Bits count from the highest of the first byte.

mod field;

pub use field::bitfield;

use crate::command::{Args, Keyword};
use crate::error::{Error, Result};
use crate::number::parse_i64;
use crate::resp::Reply;
use crate::store::{Event, Txn};
use crate::types::string::{self, Expiry, MAX_BITMAP_BYTES, Text};

/// Reads an offset, which counts in `unit` bits.
#[inline]
fn parse_offset(text: &[u8], unit: u64, txn: &Txn) -> Result<u64> {
    let offset = parse_i64(text).and_then(|offset| u64::try_from(offset).ok()?.checked_mul(unit));
    let is_within = |offset: &u64| offset / 8 < txn.max_string().min(MAX_BITMAP_BYTES) as u64;
    offset.filter(is_within).ok_or_else(|| Error::err("bit offset is not an integer or out of range"))
}

#[inline]
fn byte_and_mask(offset: u64) -> (usize, u8) {
    ((offset / 8) as usize, 0x80 >> (offset % 8))
}

pub fn setbit(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (key, (byte, mask)) = (args.bytes()?, byte_and_mask(parse_offset(args.bytes()?, 1, txn)?));
    let is_set = match args.bytes()? {
        b"0" => false,
        b"1" => true,
        _ => return Err(Error::err("bit is not an integer or out of range")),
    };
    string::set_bits(txn, key, byte, mask, is_set).map(|old| out.count((old & mask != 0).into()))
}

pub fn getbit(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (key, (byte, mask)) = (args.bytes()?, byte_and_mask(parse_offset(args.bytes()?, 1, txn)?));
    string::open(txn, key).map(|text| out.count((text.unwrap_or_default().byte(byte) & mask != 0).into()))
}

/// Reads BYTE or BIT, as a number of bits.
fn parse_unit(word: Option<&[u8]>) -> Result<i64> {
    match word.map(Keyword::new).as_deref() {
        None | Some(b"byte") => Ok(8),
        Some(b"bit") => Ok(1),
        Some(_) => Err(Error::Syntax),
    }
}

/// Some bits of a string, of which there is at least one.
#[derive(Clone, Copy)]
struct Bits {
    first: u64,
    last: u64,
}

impl Bits {
    /// From two indexes, which count from the end if they are negative.
    fn between(first: i64, last: i64, unit: i64, text: &Text) -> Option<Self> {
        let len = text.size() as i64 * 8 / unit;
        let place = |index: i64| if index < 0 { (index + len).max(0) } else { index };
        let (first, last) = (place(first), place(last).min(len - 1));
        (first <= last).then(|| Self { first: (first * unit) as u64, last: (last * unit + unit - 1) as u64 })
    }

    fn bytes(self) -> std::ops::Range<usize> {
        (self.first / 8) as usize..(self.last / 8) as usize + 1
    }

    /// Those that lie in the byte at an offset.
    fn mask(self, offset: usize) -> u8 {
        let start = offset as u64 * 8;
        0xff >> self.first.saturating_sub(start) & 0xff << (start + 7).saturating_sub(self.last)
    }

    fn count(self, text: &Text) -> u64 {
        let (bytes, mut count) = (self.bytes(), 0);
        text.for_each_piece(bytes.clone(), |_, piece| {
            let (words, rest) = piece.as_chunks();
            let ones = words.iter().map(|&word| u64::from_ne_bytes(word)).chain(rest.iter().map(|&byte| byte.into()));
            count += ones.map(|word| u64::from(word.count_ones())).sum::<u64>();
            true
        });
        let outside = |offset: usize| u64::from((text.byte(offset) & !self.mask(offset)).count_ones());
        count - outside(bytes.start) - if bytes.len() > 1 { outside(bytes.end - 1) } else { 0 }
    }

    /// The first that has this value.
    fn find(self, text: &Text, is_set: bool) -> Option<u64> {
        let (bytes, other) = (self.bytes(), if is_set { 0 } else { 0xff });
        let in_byte = |offset: usize, byte: u8| {
            let hits = (byte ^ other) & self.mask(offset);
            (hits != 0).then(|| offset as u64 * 8 + u64::from(hits.leading_zeros()))
        };
        let (mut found, mut reached) = (None, bytes.start);
        text.for_each_piece(bytes.clone(), |start, piece| {
            let in_gap = if start > reached { in_byte(reached, 0) } else { None };
            let mut differing = (start..).zip(piece).filter(|&(_, &byte)| byte != other);
            found = in_gap.or_else(|| differing.find_map(|(offset, &byte)| in_byte(offset, byte)));
            reached = start + piece.len();
            found.is_none()
        });
        found.or_else(|| if reached < bytes.end { in_byte(reached, 0) } else { None })
    }
}

pub fn bitcount(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let key = args.bytes()?;
    let (first, last, unit) = match args.len() {
        0 => (0, -1, 8),
        2 | 3 => (args.integer()?, args.integer()?, parse_unit(args.next())?),
        _ => return Err(Error::Syntax),
    };
    let (text, is_backwards) = (string::open(txn, key)?.unwrap_or_default(), first < 0 && last < first);
    let bits = Bits::between(first, last, unit, &text).filter(|_| !is_backwards);
    out.integer(bits.map_or(0, |bits| bits.count(&text) as i64));
    Ok(())
}

pub fn bitpos(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let key = args.bytes()?;
    let is_set = match args.integer()? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err(Error::err("The bit argument must be 1 or 0.")),
    };
    if args.len() > 3 {
        return Err(Error::Syntax);
    }
    let first = if args.is_done() { 0 } else { args.integer()? };
    let (last, unit) = (args.next(), parse_unit(args.next())?);
    let last = last.map(|last| parse_i64(last).ok_or(Error::NotInteger)).transpose()?;
    let found = match string::open(txn, key)? {
        None => (!is_set).then_some(0),
        // With no end given, the string goes on in zeros.
        Some(text) => Bits::between(first, last.unwrap_or(-1), unit, &text)
            .and_then(|bits| bits.find(&text, is_set).or((!is_set && last.is_none()).then_some(bits.last + 1))),
    };
    out.integer(found.map_or(-1, |offset| offset as i64));
    Ok(())
}

/// Folds a string into `sum`, with zeros where it has nothing.
fn fold(sum: &mut [u8], text: &Text, combine: impl Fn(u8, u8) -> u8) {
    let mut reached = 0;
    let zeros = |gap: &mut [u8]| gap.iter_mut().for_each(|held| *held = combine(*held, 0));
    text.for_each_piece(0..sum.len(), |start, piece| {
        zeros(&mut sum[reached.min(start)..start]);
        sum[start..].iter_mut().zip(piece).for_each(|(held, &byte)| *held = combine(*held, byte));
        reached = start + piece.len();
        true
    });
    zeros(&mut sum[reached..]);
}

fn combine(operation: &[u8], texts: &[Text]) -> Vec<u8> {
    let len = texts.iter().map(Text::size).max().unwrap_or(0);
    let (mut sum, first, others) = (vec![if operation == b"and" { 0xff } else { 0 }; len], &texts[0], &texts[1..]);
    match operation {
        b"and" => texts.iter().for_each(|text| fold(&mut sum, text, |held, byte| held & byte)),
        b"xor" => texts.iter().for_each(|text| fold(&mut sum, text, |held, byte| held ^ byte)),
        b"one" => {
            let mut in_several = vec![0; len];
            for text in texts {
                let mut shared = sum.clone();
                fold(&mut shared, text, |held, byte| held & byte);
                in_several.iter_mut().zip(shared).for_each(|(held, shared)| *held |= shared);
                fold(&mut sum, text, |held, byte| held | byte);
            }
            sum.iter_mut().zip(in_several).for_each(|(held, in_several)| *held &= !in_several);
        }
        _ => {
            others.iter().for_each(|text| fold(&mut sum, text, |held, byte| held | byte));
            match operation {
                b"not" => fold(&mut sum, first, |_, first| !first),
                b"diff" => fold(&mut sum, first, |others, first| first & !others),
                b"diff1" => fold(&mut sum, first, |others, first| !first & others),
                b"andor" => fold(&mut sum, first, |others, first| first & others),
                _ => fold(&mut sum, first, |others, first| first | others),
            }
        }
    }
    sum
}

pub fn bitop(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (operation, target) = (Keyword::new(args.bytes()?), args.bytes()?);
    match &*operation {
        b"not" if args.len() > 1 => return Err(Error::err("BITOP NOT must be called with a single source key.")),
        b"diff" | b"diff1" | b"andor" if args.len() < 2 => {
            let name = String::from_utf8_lossy(&operation).to_uppercase();
            return Err(Error::err(format_args!("BITOP {name} must be called with at least two source keys.")));
        }
        b"and" | b"or" | b"xor" | b"not" | b"diff" | b"diff1" | b"andor" | b"one" => {}
        _ => return Err(Error::Syntax),
    }
    let texts = args.map(|key| Ok(string::open(txn, key)?.unwrap_or_default())).collect::<Result<Vec<_>>>()?;
    let result = combine(&operation, &texts);
    if result.is_empty() {
        txn.delete(target, Event::Del);
    } else {
        string::set(txn, target, &result, Expiry::Never, Event::Set);
    }
    out.count(result.len());
    Ok(())
}
