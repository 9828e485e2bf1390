//! The `cmsgpack` library: Lua values to and from MessagePack, in the smallest form for each.

use mlua::{Result, Table, Value};

use super::native::{self, Library, MAX_RESULTS, Native, fail};

/// Tables that lie deeper are packed as nil, which also ends a cycle.
const MAX_PACKED_DEPTH: usize = 16;
const MAX_UNPACKED_DEPTH: usize = 1000;
const NIL: u8 = 0xc0;

pub fn define(library: &Library) -> Result<()> {
    library.define("pack", |call| {
        if call.count() == 0 {
            return fail("bad argument #0 to 'pack' (MessagePack pack needs input.)");
        }
        let mut out = Vec::new();
        call.values.iter().try_for_each(|value| pack(call, value, 0, &mut out))?;
        call.string(&out)
    })?;
    library.define("unpack", |call| unpack(call, 0, 0))?;
    library.define("unpack_one", |call| unpack(call, 1, call.integer_or(1, 0)?))?;
    library.define("unpack_limit", |call| unpack(call, call.number(1)? as i64, call.integer_or(2, 0)?))
}

/// Writes a marker and the low `size` bytes of a number.
fn put(out: &mut Vec<u8>, marker: u8, bits: u64, size: usize) {
    out.push(marker);
    out.extend_from_slice(&bits.to_be_bytes()[8 - size..]);
}

/// Writes a length inside the marker `short` if it is below `fits`, or else after the marker `long` or the next.
fn put_length(out: &mut Vec<u8>, length: usize, (short, fits): (u8, usize), long: u8) {
    match length {
        _ if length < fits => out.push(short | length as u8),
        ..=0xffff => put(out, long, length as u64, 2),
        _ => put(out, long + 1, length as u64, 4),
    }
}

fn pack(call: &Native, value: &Value, depth: usize, out: &mut Vec<u8>) -> Result<()> {
    call.check(out.len())?;
    match *value {
        Value::Boolean(truth) => out.push(0xc2 + u8::from(truth)),
        Value::Integer(integer) => match integer {
            -32..=127 => out.push(integer as u8),
            128..=0xff => put(out, 0xcc, integer as u64, 1),
            0x100..=0xffff => put(out, 0xcd, integer as u64, 2),
            0x1_0000..=0xffff_ffff => put(out, 0xce, integer as u64, 4),
            0x1_0000_0000.. => put(out, 0xcf, integer as u64, 8),
            -0x80..-32 => put(out, 0xd0, integer as u64, 1),
            -0x8000..-0x80 => put(out, 0xd1, integer as u64, 2),
            -0x8000_0000..-0x8000 => put(out, 0xd2, integer as u64, 4),
            _ => put(out, 0xd3, integer as u64, 8),
        },
        Value::Number(0.0) => out.push(0),
        Value::Number(number) if f64::from(number as f32) == number => {
            put(out, 0xca, (number as f32).to_bits().into(), 4);
        }
        Value::Number(number) => put(out, 0xcb, number.to_bits(), 8),
        Value::String(ref text) => {
            let text = text.as_bytes();
            match text.len() {
                length @ 32..=0xff => put(out, 0xd9, length as u64, 1),
                length => put_length(out, length, (0xa0, 32), 0xda),
            }
            out.extend_from_slice(&text);
        }
        Value::Table(ref table) if depth < MAX_PACKED_DEPTH => {
            let (mut count, mut highest) = (0, 0);
            table.for_each(|key: Value, _: Value| {
                let index = key.as_usize().filter(|&index| index > 0).unwrap_or(usize::MAX);
                (count, highest) = (count + 1, highest.max(index));
                Ok(())
            })?;
            if highest == count {
                put_length(out, count, (0x90, 16), 0xdc);
                return (1..=count).try_for_each(|index| pack(call, &table.raw_get(index)?, depth + 1, out));
            }
            put_length(out, count, (0x80, 16), 0xde);
            table.for_each(|key: Value, value: Value| {
                [key, value].iter().try_for_each(|part| pack(call, part, depth + 1, out))
            })?;
        }
        _ => out.push(NIL),
    }
    Ok(())
}

/// Gives a list and its length: all values, or with a limit or an offset, the next offset and so many values.
fn unpack(call: &Native, limit: i64, offset: i64) -> Result<(Table, usize)> {
    let data = call.text(0)?.as_bytes();
    if limit < 0 || offset < 0 {
        return fail(format_args!("Invalid request to unpack with offset of {offset} and limit of {}.", data.len()));
    }
    let Some(rest) = data.get(offset as usize..) else {
        return fail(format_args!("Start offset {offset} greater than input length {}.", data.len()));
    };
    let (is_whole, mut reader, values) = (limit == 0 && offset == 0, Reader { call, rest }, call.lua.create_table()?);
    let mut count = usize::from(!is_whole);
    while !reader.rest.is_empty() && (is_whole || count as i64 <= limit) {
        count += 1;
        if count > MAX_RESULTS {
            return fail("too many return values at once; use unpack_one or unpack_limit instead.");
        }
        values.raw_set(count, reader.value(0)?)?;
    }
    if !is_whole {
        values.raw_set(1, if reader.rest.is_empty() { -1 } else { (data.len() - reader.rest.len()) as i64 })?;
    }
    Ok((values, count))
}

struct Reader<'a> {
    call: &'a Native<'a>,
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    fn take(&mut self, count: u64) -> Result<&'a [u8]> {
        self.rest.split_off(..count as usize).map_or_else(|| fail("Missing bytes in input."), Ok)
    }

    fn unsigned(&mut self, size: u64) -> Result<u64> {
        Ok(self.take(size)?.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte)))
    }

    fn value(&mut self, depth: usize) -> Result<Value> {
        let marker = self.take(1)?[0];
        let length = match marker {
            0x80..=0x9f => u64::from(marker & 0xf),
            0xa0..=0xbf => u64::from(marker & 0x1f),
            0xd9 => self.unsigned(1)?,
            0xda | 0xdc | 0xde => self.unsigned(2)?,
            0xdb | 0xdd | 0xdf => self.unsigned(4)?,
            _ => 1 << (marker & 3),
        };
        Ok(match marker {
            NIL => Value::Nil,
            0xc2 | 0xc3 => Value::Boolean(marker == 0xc3),
            ..0x80 | 0xe0.. => Value::Number((marker as i8).into()),
            0xca => Value::Number(f32::from_bits(self.unsigned(4)? as u32).into()),
            0xcb => Value::Number(f64::from_bits(self.unsigned(8)?)),
            0xcc..=0xcf => Value::Number(self.unsigned(length)? as f64),
            0xd0..=0xd3 => {
                let unused = 64 - 8 * length;
                Value::Number(((self.unsigned(length)? as i64) << unused >> unused) as f64)
            }
            0xa0..=0xbf | 0xd9..=0xdb => self.call.string(self.take(length)?)?,
            0x90..=0x9f | 0xdc | 0xdd => self.table(length, false, depth)?,
            0x80..=0x8f | 0xde | 0xdf => self.table(length, true, depth)?,
            _ => return fail("Bad data format in input."),
        })
    }

    fn table(&mut self, length: u64, has_keys: bool, depth: usize) -> Result<Value> {
        if depth >= MAX_UNPACKED_DEPTH {
            return fail("Too many nested tables in input.");
        }
        let table = self.call.lua.create_table()?;
        for index in 1..=length {
            self.call.check(0)?;
            let key = if has_keys { self.value(depth + 1)? } else { Value::Number(index as f64) };
            if key.is_nil() || native::number(&key).is_some_and(f64::is_nan) {
                return fail(if key.is_nil() { "table index is nil" } else { "table index is NaN" });
            }
            table.raw_set(key, self.value(depth + 1)?)?;
        }
        Ok(Value::Table(table))
    }
}
