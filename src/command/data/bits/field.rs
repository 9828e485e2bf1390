//! BITFIELD and BITFIELD_RO: integers of any width, at any offset of a string.

use super::parse_offset;
use crate::command::{Args, flag};
use crate::error::{Error, Result};
use crate::number::parse_i64;
use crate::resp::Reply;
use crate::store::Txn;
use crate::types::string::{self, MAX_BITMAP_BYTES};

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    Get,
    Set(i64),
    Add(i64),
}

#[derive(Clone, Copy)]
struct Step {
    action: Action,
    offset: u64,
    width: u32,
    is_signed: bool,
    overflow: Overflow,
}

impl Step {
    /// Reads a type and an offset.
    fn parse(args: &mut Args, txn: &Txn, overflow: Overflow) -> Result<Self> {
        let (is_signed, width) = match args.bytes()? {
            [b'i', digits @ ..] => (true, parse_i64(digits).filter(|width| (1..=64).contains(width))),
            [b'u', digits @ ..] => (false, parse_i64(digits).filter(|width| (1..=63).contains(width))),
            _ => (false, None),
        };
        let complaint = "Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.";
        let width = width.ok_or_else(|| Error::err(complaint))? as u32;
        let offset = match args.bytes()? {
            [b'#', index @ ..] => parse_offset(index, width.into(), txn)?,
            offset => parse_offset(offset, 1, txn)?,
        };
        Ok(Self { action: Action::Get, offset, width, is_signed, overflow })
    }

    /// The lowest bits of a number, as a value of this type.
    fn wrap(self, number: i128) -> i128 {
        let unused = i128::BITS - self.width;
        if self.is_signed { number << unused >> unused } else { ((number as u128) << unused >> unused) as i128 }
    }

    fn fit(self, number: i128) -> Option<i128> {
        let min = if self.is_signed { -(1 << (self.width - 1)) } else { 0 };
        match self.overflow {
            Overflow::Wrap => Some(self.wrap(number)),
            Overflow::Saturate => Some(number.clamp(min, min + (1 << self.width) - 1)),
            Overflow::Fail => Some(number).filter(|&number| self.wrap(number) == number),
        }
    }

    /// Returns its reply, which is nothing for an overflow that fails.
    fn run(self, txn: &mut Txn, key: &[u8]) -> Result<Option<i64>> {
        let (start, bits_before) = ((self.offset / 8) as usize, (self.offset % 8) as u32);
        let (len, shift) = ((bits_before + self.width).div_ceil(8) as usize, u128::BITS - bits_before - self.width);
        let mut bytes = [0; size_of::<u128>()];
        string::open(txn, key)?.unwrap_or_default().copy_to(start, &mut bytes[..len]);
        let word = u128::from_be_bytes(bytes);
        let old = self.wrap((word >> shift) as i128);
        let new = match self.action {
            Action::Get => return Ok(Some(old as i64)),
            // Redis takes a negative value of an unsigned type for a huge one.
            Action::Set(value) => self.fit(if self.is_signed { value.into() } else { (value as u64).into() }),
            Action::Add(delta) => self.fit(old + i128::from(delta)),
        };
        // The string grows even if the step fails.
        let flips = ((new.unwrap_or(old) ^ old) as u128 & ((1 << self.width) - 1)) << shift;
        string::write_bits(txn, key, start, &(word ^ flips).to_be_bytes()[..len])?;
        Ok(new.map(|new| if let Action::Set(_) = self.action { old } else { new } as i64))
    }
}

fn parse_steps(args: &mut Args, txn: &Txn) -> Result<Vec<Step>> {
    let (mut steps, mut overflow) = (Vec::new(), Overflow::Wrap);
    while let Some(word) = args.keyword() {
        match (&*word, args.len()) {
            (b"get", 2..) => steps.push(Step::parse(args, txn, overflow)?),
            (b"set" | b"incrby", 3..) => {
                let (step, number) = (Step::parse(args, txn, overflow)?, args.integer()?);
                if step.offset + u64::from(step.width) > MAX_BITMAP_BYTES as u64 * 8 {
                    return Err(Error::err("bit offset is not an integer or out of range"));
                }
                steps.push(Step {
                    action: if *word == *b"set" { Action::Set(number) } else { Action::Add(number) },
                    ..step
                });
            }
            (b"overflow", 1..) => {
                overflow = match args.keyword().as_deref() {
                    Some(b"wrap") => Overflow::Wrap,
                    Some(b"sat") => Overflow::Saturate,
                    Some(b"fail") => Overflow::Fail,
                    _ => return Err(Error::err("Invalid OVERFLOW type specified")),
                }
            }
            _ => return Err(Error::Syntax),
        }
    }
    Ok(steps)
}

pub fn bitfield(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (key, steps) = (args.bytes()?, parse_steps(args, txn)?);
    if args.spec().has(flag::READONLY) && steps.iter().any(|step| step.action != Action::Get) {
        return Err(Error::err("BITFIELD_RO only supports the GET subcommand"));
    }
    string::open(txn, key)?;
    out.array(steps.len());
    for step in steps {
        match step.run(txn, key)? {
            Some(value) => out.integer(value),
            None => out.null(),
        }
    }
    Ok(())
}
