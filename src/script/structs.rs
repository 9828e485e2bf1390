//! The `struct` library: values to and from the bytes of C structures, by a format such as `>I2s`.

use mlua::{Result, Table, Value};

use super::native::{self, Library, MAX_RESULTS, Native, fail};

const MAX_INTEGER_BYTES: usize = 32;
const NATIVE_ALIGNMENT: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// So many bytes. With none, the length comes from elsewhere.
    Bytes,
    Terminated,
}

struct Format<'a> {
    call: &'a Native<'a>,
    rest: &'a [u8],
    is_big_endian: bool,
    alignment: usize,
}

impl<'a> Format<'a> {
    fn new(call: &'a Native, rest: &'a [u8]) -> Self {
        Self { call, rest, is_big_endian: cfg!(target_endian = "big"), alignment: 1 }
    }

    fn size_or(&mut self, default: usize) -> Result<usize> {
        let digits;
        (digits, self.rest) = self.rest.split_at(self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        match String::from_utf8_lossy(digits).parse::<i32>() {
            _ if digits.is_empty() => Ok(default),
            Ok(size) => Ok(size as usize),
            Err(_) => fail("integral size overflow"),
        }
    }

    /// The next field's kind, where it starts if the previous one ended at `at`, and its size.
    fn next(&mut self, at: usize) -> Result<Option<(Kind, usize, usize)>> {
        while let Some(&letter) = self.rest.split_off_first() {
            let integer = if letter.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
            let (kind, size) = match letter {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => match self.size_or(4)? {
                    size @ ..=MAX_INTEGER_BYTES => (integer, size),
                    size => {
                        return fail(format_args!("integral size {size} is larger than limit of {MAX_INTEGER_BYTES}"));
                    }
                },
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Float, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => return Ok(Some((Kind::Bytes, at, self.size_or(1)?))),
                b's' => (Kind::Terminated, 0),
                setting => {
                    self.set(setting)?;
                    continue;
                }
            };
            let mask = size.min(self.alignment).saturating_sub(1);
            return Ok(Some((kind, at + ((mask + 1 - (at & mask)) & mask), size)));
        }
        Ok(None)
    }

    fn set(&mut self, letter: u8) -> Result<()> {
        match letter {
            b' ' => {}
            b'<' | b'>' => self.is_big_endian = letter == b'>',
            b'!' => match self.size_or(NATIVE_ALIGNMENT)? {
                alignment if alignment.is_power_of_two() => self.alignment = alignment,
                alignment => return fail(format_args!("alignment {alignment} is not a power of 2")),
            },
            _ => return self.call.bad(0, format_args!("invalid format option '{}'", letter.escape_ascii())),
        }
        Ok(())
    }
}

pub fn define(library: &Library) -> Result<()> {
    library.define("pack", pack)?;
    library.define("unpack", unpack)?;
    library.define("size", |call| {
        let text = call.text(0)?.as_bytes();
        let (mut format, mut end) = (Format::new(call, &text), 0);
        while let Some(field) = format.next(end)? {
            end = match field {
                (Kind::Terminated, ..) => return call.bad(0, "option 's' has no fixed size"),
                (Kind::Bytes, _, 0) => return call.bad(0, "option 'c0' has no fixed size"),
                (_, start, size) => start + size,
            };
        }
        Ok(end)
    })
}

fn pack(call: &Native) -> Result<Value> {
    let text = call.text(0)?.as_bytes();
    let (mut format, mut out, mut index) = (Format::new(call, &text), Vec::new(), 0);
    while let Some((kind, start, size)) = format.next(out.len())? {
        call.check(start)?;
        out.resize(start, 0);
        index += usize::from(kind != Kind::Padding);
        match kind {
            Kind::Padding => out.push(0),
            Kind::Bytes | Kind::Terminated => {
                let bytes = call.text(index)?.as_bytes();
                let taken = if size == 0 { Some(&bytes[..]) } else { bytes.get(..size) };
                out.extend_from_slice(taken.map_or_else(|| call.bad(index, "string too short"), Ok)?);
                out.extend((kind == Kind::Terminated).then_some(0));
            }
            Kind::Signed | Kind::Unsigned | Kind::Float => {
                let bits = match (kind, call.number(index)?) {
                    (Kind::Float, number) if size == 4 => (number as f32).to_bits().into(),
                    (Kind::Float, number) => number.to_bits(),
                    (_, number) if number < 0.0 => number as i64 as u64,
                    (_, number) => number as u64,
                };
                out.extend(bits.to_le_bytes().into_iter().chain(std::iter::repeat(0)).take(size));
                if format.is_big_endian {
                    out[start..].reverse();
                }
            }
        }
    }
    call.string(&out)
}

/// Gives the values and then the next position, as a list and its length.
fn unpack(call: &Native) -> Result<(Table, usize)> {
    let (text, data) = (call.text(0)?.as_bytes(), call.text(1)?.as_bytes());
    let Ok(mut end) = usize::try_from(call.integer_or(2, 1)?.saturating_sub(1)) else {
        return call.bad(2, "offset must be 1 or greater");
    };
    let (mut format, values) = (Format::new(call, &text), call.lua.create_table()?);
    while let Some((kind, start, mut size)) = format.next(end)? {
        if kind == Kind::Bytes && size == 0 {
            let length = native::number(&values.raw_pop()?);
            size = length.map_or_else(|| fail("format 'c0' needs a previous size"), Ok)? as i64 as usize;
        }
        let Some(rest) = data.get(start..).filter(|rest| rest.len() >= size) else {
            return call.bad(1, "data string too short");
        };
        end = start + size;
        let bits = || {
            let (bytes, append) = (rest[..size].iter(), |sum: u64, &byte| sum << 8 | u64::from(byte));
            if format.is_big_endian { bytes.fold(0, append) } else { bytes.rfold(0, append) }
        };
        values.raw_push(match kind {
            Kind::Padding => continue,
            Kind::Bytes => call.string(&rest[..size])?,
            Kind::Terminated => {
                let Some(length) = memchr::memchr(0, rest) else { return fail("unfinished string in data") };
                end += length + 1;
                call.string(&rest[..length])?
            }
            Kind::Float if size == 4 => Value::Number(f32::from_bits(bits() as u32).into()),
            Kind::Float => Value::Number(f64::from_bits(bits())),
            Kind::Unsigned => Value::Number(bits() as f64),
            Kind::Signed => {
                let unused = 64 - 8 * size.clamp(1, 8);
                Value::Number(((bits() as i64) << unused >> unused) as f64)
            }
        })?;
        if values.raw_len() >= MAX_RESULTS {
            return fail("too many results");
        }
    }
    values.raw_push(end + 1)?;
    let count = values.raw_len();
    Ok((values, count))
}
