//! Replies as Lua values, and Lua values as replies, by Redis's rules.

use mlua::{Lua, LuaString, Result, Table, Value};

use super::Sha;
use super::native::{self, Budget, COUNTED, Raised, fail, raise};
use crate::error::Error;
use crate::number::{parse_f64_loosely, parse_i64};
use crate::resp::{Protocol, Reply};

const MAX_DEPTH: usize = 1000;
/// A table that holds itself twice is too deep in more places than could ever be visited.
const MAX_CUTS: usize = 100;

/// Takes one reply from the front of `bytes`, which a command of this node wrote.
pub fn to_lua(lua: &Lua, budget: &Budget, bytes: &mut &[u8]) -> Result<Value> {
    let Some(end @ 1..) = memchr::memchr(b'\r', bytes) else { return fail("the command gave no reply") };
    let (kind, line) = (bytes[0], &bytes[1..end]);
    *bytes = &bytes[end + 2..];
    let length = || parse_i64(line).and_then(|length| usize::try_from(length).ok());
    let tagged = |tag: &str, value: Value| lua.create_table_from([(tag, value)]).map(Value::Table);
    match kind {
        // A counter that merged past 64 bits is still a number.
        b':' => Ok(Value::Number(parse_i64(line).map(|n| n as f64).or_else(|| parse_f64_loosely(line)).unwrap_or(0.0))),
        b'+' => tagged("ok", budget.string(lua, line)?),
        b'-' => native::error_table(lua, line, true).map(Value::Table),
        b'_' => Ok(Value::Nil),
        b'#' => Ok(Value::Boolean(line == b"t")),
        b',' => tagged("double", Value::Number(parse_f64_loosely(line).unwrap_or(f64::NAN))),
        b'(' => tagged("big_number", budget.string(lua, line)?),
        b'$' | b'=' => {
            let Some(length) = length() else { return Ok(Value::Boolean(false)) };
            let text = &bytes[..length];
            *bytes = &bytes[length + 2..];
            if kind == b'$' {
                return budget.string(lua, text);
            }
            let parts = [("format", budget.string(lua, &text[..3])?), ("string", budget.string(lua, &text[4..])?)];
            tagged("verbatim_string", Value::Table(lua.create_table_from(parts)?))
        }
        b'%' | b'~' => {
            let table = lua.create_table()?;
            for _ in 0..length().unwrap_or(0) {
                budget.check(lua, 0)?;
                let key = to_lua(lua, budget, bytes)?;
                table.raw_set(key, if kind == b'%' { to_lua(lua, budget, bytes)? } else { Value::Boolean(true) })?;
            }
            tagged(if kind == b'%' { "map" } else { "set" }, Value::Table(table))
        }
        _ => {
            let Some(length) = length() else { return Ok(Value::Boolean(false)) };
            budget.check(lua, length * 16)?;
            let table = lua.create_table_with_capacity(length, 0)?;
            (1..=length).try_for_each(|index| table.raw_set(index, to_lua(lua, budget, bytes)?))?;
            Ok(Value::Table(table))
        }
    }
}

/// An error in a script's reply.
pub struct Failure {
    pub error: Error,
    /// Whether it came from a command, and so is in the statistics already.
    pub is_counted: bool,
}

impl Failure {
    /// From the error that ended a script: what `report` in `sandbox.lua` made of it, or text if that could not run.
    pub(super) fn raised(report: &Value, sha: Sha) -> Result<Self> {
        let report = match report {
            Value::Table(report) => report,
            Value::Error(error) => return Ok(Self::of(error, sha)),
            other => return Ok(Self::of(&mlua::Error::runtime(other.to_string()?), sha)),
        };
        let (failure, name, line): (Table, Option<String>, Option<usize>) =
            (report.raw_get(1)?, report.raw_get(2)?, report.raw_get(3)?);
        let text = string_field(&failure, "err")?.map_or("ERR unknown error".into(), |text| text.to_string_lossy());
        let place = name.zip(line).map(|(name, line)| format!(", on {name}:{line}.")).unwrap_or_default();
        let error = Error::coded(format!("{} script: {sha}{place}", text.trim_end_matches(['\r', '\n'])));
        Ok(Self { error, is_counted: failure.raw_get(COUNTED)? })
    }

    pub(super) fn of(error: &mlua::Error, sha: Sha) -> Self {
        match Raised::within(error) {
            Some(Raised { text, is_counted }) => {
                Self { error: Error::coded(format!("{text} script: {sha}")), is_counted: *is_counted }
            }
            None => {
                Self { error: Error::err(format_args!("{} script: {sha}", native::describe(error))), is_counted: false }
            }
        }
    }
}

/// Writes what a script returned, and gives the errors in it. After a failure, part of the reply is left in `out`.
pub fn to_reply(budget: &Budget, value: &Value, spoken: Protocol, out: &mut Reply) -> Result<Vec<Failure>> {
    let end = out.len().saturating_add(budget.limit());
    let mut writer = Writer { budget, spoken, end, out, failures: Vec::new(), cuts: 0 };
    writer.value(value, 0)?;
    Ok(writer.failures)
}

struct Writer<'a> {
    budget: &'a Budget,
    /// The protocol that the script chose, which decides what its booleans mean.
    spoken: Protocol,
    /// The length that the output may reach.
    end: usize,
    out: &'a mut Reply,
    failures: Vec<Failure>,
    cuts: usize,
}

impl Writer<'_> {
    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        self.budget.check_alive()?;
        if self.out.len() > self.end {
            return raise("the reply is larger than lua-memory-limit");
        }
        match *value {
            Value::String(ref text) => self.out.bulk(text.as_bytes()),
            Value::Integer(integer) => self.out.integer(integer),
            // C's conversion, as x86 does it.
            Value::Number(number) if number.abs() < i64::MAX as f64 => self.out.integer(number as i64),
            Value::Number(_) => self.out.integer(i64::MIN),
            Value::Boolean(truth) if self.spoken == Protocol::Resp3 => self.out.boolean(truth),
            Value::Boolean(true) => self.out.integer(1),
            Value::Table(ref table) if depth < MAX_DEPTH => return self.table(table, depth + 1),
            Value::Table(_) if self.cuts < MAX_CUTS => {
                self.cuts += 1;
                self.error(Error::err("reached lua stack limit"), false);
            }
            Value::Table(_) => return raise("reached lua stack limit"),
            _ => self.out.null(),
        }
        Ok(())
    }

    fn error(&mut self, error: Error, is_counted: bool) {
        self.out.error(&error);
        // Only the statistics miss those past this.
        if self.failures.len() < MAX_CUTS {
            self.failures.push(Failure { error, is_counted });
        }
    }

    fn table(&mut self, table: &Table, depth: usize) -> Result<()> {
        if let Some(text) = string_field(table, "err")? {
            let text = text.to_string_lossy();
            self.error(Error::coded(text.trim_end_matches(['\r', '\n'])), table.raw_get(COUNTED)?);
        } else if let Some(text) = string_field(table, "ok")? {
            self.out.simple(text.as_bytes());
        } else if let Some(number) = native::number(&table.raw_get("double")?) {
            self.out.double(number);
        } else if let Some(digits) = string_field(table, "big_number")? {
            let blank = |&byte| if byte == b'\r' || byte == b'\n' { b' ' } else { byte };
            self.out.big_number(digits.as_bytes().iter().map(blank).collect::<Vec<_>>());
        } else if let Value::Table(parts) = table.raw_get("verbatim_string")?
            && let (Some(format), Some(text)) = (string_field(&parts, "format")?, string_field(&parts, "string")?)
        {
            let format = std::array::from_fn(|index| format.as_bytes().get(index).copied().unwrap_or(b' '));
            self.out.verbatim(&format, text.as_bytes());
        } else if let Value::Table(map) = table.raw_get("map")? {
            let (header, mut count) = (self.out.defer(), 0);
            for pair in map.pairs::<Value, Value>() {
                let (key, value) = pair?;
                count += 1;
                self.value(&key, depth)?;
                self.value(&value, depth)?;
            }
            self.out.finish_map(header, count);
        } else if let Value::Table(set) = table.raw_get("set")? {
            let (header, mut count) = (self.out.defer(), 0);
            for pair in set.pairs::<Value, Value>() {
                count += 1;
                self.value(&pair?.0, depth)?;
            }
            self.out.finish_set(header, count);
        } else {
            let (header, mut count) = (self.out.defer(), 0);
            while let Some(item) = table.raw_get::<Option<Value>>(count + 1)? {
                count += 1;
                self.value(&item, depth)?;
            }
            self.out.finish_array(header, count);
        }
        Ok(())
    }
}

fn string_field(table: &Table, name: &str) -> Result<Option<LuaString>> {
    Ok(if let Value::String(text) = table.raw_get(name)? { Some(text) } else { None })
}
