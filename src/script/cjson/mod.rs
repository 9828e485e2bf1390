//! The `cjson` library and its settings, which last until SCRIPT FLUSH.
//!
//! Its JSON is not the standard's, so no crate fits: strings are bytes, and numbers may be `nan` or hexadecimal.

mod decode;
mod encode;

use std::cell::Cell;
use std::ops::RangeInclusive;
use std::rc::Rc;

use mlua::{Result, Value};

use super::native::{Library, Native};

/// Nesting past this fails whatever the settings say.
const MAX_DEPTH: i64 = 1500;
const ANY: RangeInclusive<i64> = 0..=i32::MAX as i64;
const POSITIVE: RangeInclusive<i64> = 1..=i32::MAX as i64;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Switch {
    Off,
    On,
    Null,
}

struct Settings {
    /// Whether an array with too many holes becomes an object, and not an error.
    sparse_convert: Cell<Switch>,
    sparse_ratio: Cell<i64>,
    sparse_safe: Cell<i64>,
    encode_max_depth: Cell<i64>,
    decode_max_depth: Cell<i64>,
    precision: Cell<i64>,
    keep_buffer: Cell<Switch>,
    encode_invalid_numbers: Cell<Switch>,
    decode_invalid_numbers: Cell<Switch>,
}

pub fn define(library: &Library) -> Result<()> {
    let settings = Rc::new(Settings {
        sparse_convert: Switch::Off.into(),
        sparse_ratio: 2.into(),
        sparse_safe: 10.into(),
        encode_max_depth: 1000.into(),
        decode_max_depth: 1000.into(),
        precision: 14.into(),
        keep_buffer: Switch::On.into(),
        encode_invalid_numbers: Switch::Off.into(),
        decode_invalid_numbers: Switch::On.into(),
    });
    let define = |name, most: usize, function: fn(&Native, &Settings) -> Result<Value>| {
        let settings = settings.clone();
        library.define(name, move |call| match call.count() {
            count if most == 0 && count != 1 => call.bad(0, "expected 1 argument"),
            count if count > most.max(1) => call.bad(most, "found too many arguments"),
            _ => function(call, &settings),
        })
    };
    define("encode", 0, encode::encode)?;
    define("decode", 0, decode::decode)?;
    define("encode_max_depth", 1, |call, all| integer(call, 0, &all.encode_max_depth, POSITIVE))?;
    define("decode_max_depth", 1, |call, all| integer(call, 0, &all.decode_max_depth, POSITIVE))?;
    define("encode_number_precision", 1, |call, all| integer(call, 0, &all.precision, 1..=14))?;
    define("encode_keep_buffer", 1, |call, all| switch(call, &all.keep_buffer, false))?;
    define("encode_invalid_numbers", 1, |call, all| switch(call, &all.encode_invalid_numbers, true))?;
    define("decode_invalid_numbers", 1, |call, all| switch(call, &all.decode_invalid_numbers, false))?;
    library.define("encode_sparse_array", move |call| {
        let convert = switch(call, &settings.sparse_convert, false)?;
        Ok((convert, integer(call, 1, &settings.sparse_ratio, ANY)?, integer(call, 2, &settings.sparse_safe, ANY)?))
    })?;
    library.table.raw_set("null", Value::NULL)
}

/// Changes a setting if the argument is there, and returns it.
fn integer(call: &Native, index: usize, setting: &Cell<i64>, range: RangeInclusive<i64>) -> Result<Value> {
    let value = call.integer_or(index, setting.get())?;
    if !range.contains(&value) {
        return call.bad(0, format_args!("expected integer between {} and {}", range.start(), range.end()));
    }
    setting.set(value);
    Ok(Value::Integer(value))
}

fn switch(call: &Native, setting: &Cell<Switch>, may_be_null: bool) -> Result<Value> {
    setting.set(match call.values.front() {
        None | Some(Value::Nil) => setting.get(),
        Some(Value::Boolean(true)) => Switch::On,
        Some(Value::Boolean(false)) => Switch::Off,
        Some(_) => match &call.text(0)?.as_bytes()[..] {
            b"on" => Switch::On,
            b"off" => Switch::Off,
            b"null" if may_be_null => Switch::Null,
            other => return call.bad(0, format_args!("invalid option '{}'", String::from_utf8_lossy(other))),
        },
    });
    if setting.get() == Switch::Null { call.string(b"null") } else { Ok(Value::Boolean(setting.get() == Switch::On)) }
}
