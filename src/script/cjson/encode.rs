//! Lua values as JSON. A table whose keys are all positive integers is an array, and an empty one is an object.

use std::io::Write;

use mlua::{Result, Table, Value};

use super::{MAX_DEPTH, Settings, Switch};
use crate::script::native::{self, Native, fail};

pub fn encode(call: &Native, settings: &Settings) -> Result<Value> {
    let mut encoder = Encoder { call, settings, out: Vec::new() };
    call.values.iter().try_for_each(|value| encoder.value(value, 1))?;
    call.string(&encoder.out)
}

struct Encoder<'a> {
    call: &'a Native<'a>,
    settings: &'a Settings,
    out: Vec<u8>,
}

fn refuse<T>(what: &str, why: &str) -> Result<T> {
    fail(format_args!("Cannot serialise {what}: {why}"))
}

impl Encoder<'_> {
    fn value(&mut self, value: &Value, depth: i64) -> Result<()> {
        self.call.check(self.out.len())?;
        match value {
            Value::Nil | Value::LightUserData(_) => self.out.extend_from_slice(b"null"),
            Value::Boolean(truth) => write!(self.out, "{truth}")?,
            Value::String(text) => self.string(&text.as_bytes())?,
            Value::Table(_) if depth > self.settings.encode_max_depth.get().min(MAX_DEPTH) => {
                return fail(format_args!("Cannot serialise, excessive nesting ({depth})"));
            }
            Value::Table(table) => match self.array_length(table)? {
                0 => self.object(table, depth)?,
                length => {
                    for index in 1..=length {
                        self.out.push(if index == 1 { b'[' } else { b',' });
                        self.value(&table.raw_get(index)?, depth + 1)?;
                    }
                    self.out.push(b']');
                }
            },
            other => match native::number(other) {
                Some(number) => self.number(number)?,
                None => return refuse(native::type_name(other), "type not supported"),
            },
        }
        Ok(())
    }

    /// Zero for an object.
    fn array_length(&self, table: &Table) -> Result<i64> {
        let (mut count, mut highest) = (0, 0);
        for pair in table.pairs::<Value, Value>() {
            let Value::Integer(index @ 1..) = pair?.0 else { return Ok(0) };
            (count, highest) = (count + 1, highest.max(index));
        }
        let (ratio, safe) = (self.settings.sparse_ratio.get(), self.settings.sparse_safe.get());
        match self.settings.sparse_convert.get() {
            _ if ratio == 0 || highest <= ratio.saturating_mul(count) || highest <= safe => Ok(highest),
            Switch::On => Ok(0),
            _ => refuse("table", "excessively sparse array"),
        }
    }

    fn object(&mut self, table: &Table, depth: i64) -> Result<()> {
        self.out.push(b'{');
        let start = self.out.len();
        // `for_each` would take one of Lua's 200 nested C calls for each level.
        for pair in table.pairs::<Value, Value>() {
            let (key, value) = pair?;
            self.out.extend((self.out.len() > start).then_some(b','));
            match (&key, native::number(&key)) {
                (Value::String(text), _) => self.string(&text.as_bytes())?,
                (_, Some(number)) => {
                    self.out.push(b'"');
                    self.number(number)?;
                    self.out.push(b'"');
                }
                _ => return refuse(native::type_name(&key), "table key must be a number or string"),
            }
            self.out.push(b':');
            self.value(&value, depth + 1)?;
        }
        self.out.push(b'}');
        Ok(())
    }

    fn string(&mut self, text: &[u8]) -> Result<()> {
        self.out.push(b'"');
        for piece in text.chunks(1 << 16) {
            self.call.check(self.out.len())?;
            for &byte in piece {
                match byte {
                    b'"' | b'\\' | b'/' => self.out.extend([b'\\', byte]),
                    8..=10 | 12 | 13 => self.out.extend([b'\\', b"btn fr"[usize::from(byte - 8)]]),
                    ..b' ' | 0x7f => write!(self.out, "\\u{byte:04x}")?,
                    _ => self.out.push(byte),
                }
            }
        }
        self.out.push(b'"');
        Ok(())
    }

    /// As C's `%.14g` does.
    fn number(&mut self, number: f64) -> Result<()> {
        if !number.is_finite() {
            match self.settings.encode_invalid_numbers.get() {
                Switch::Off => return refuse("number", "must not be NaN or Inf"),
                Switch::Null => self.out.extend_from_slice(b"null"),
                Switch::On => self.out.extend(number.to_string().to_lowercase().bytes()),
            }
            return Ok(());
        }
        fn trimmed(digits: &str) -> &str {
            if digits.contains('.') { digits.trim_end_matches('0').trim_end_matches('.') } else { digits }
        }
        let precision = self.settings.precision.get();
        let scientific = format!("{number:.*e}", precision as usize - 1);
        let (mantissa, exponent) = scientific.split_once('e').unwrap_or_default();
        match exponent.parse::<i64>().unwrap_or(0) {
            exponent if (-4..precision).contains(&exponent) => {
                self.out.extend(trimmed(&format!("{number:.*}", (precision - 1 - exponent) as usize)).bytes());
            }
            exponent => write!(self.out, "{}e{exponent:+03}", trimmed(mantissa))?,
        }
        Ok(())
    }
}
