//! What a script returned or raised as a reply, by Redis's rules.

use mlua::{Result, Value};

use super::machine::{Item, Table};
use super::pieces::Name;
use crate::error::Error;
use crate::resp::{Protocol, Reply};
use crate::script::Sha;
use crate::script::native::{self, Budget, COUNTED, Raised, raise};

const MAX_DEPTH: usize = 1000;
/// A table that holds itself twice is too deep in more places than could ever be visited.
const MAX_CUTS: usize = 100;
/// The fields that make a table something other than a list. The first that fits counts.
const TAGS: [Name; 7] = [Name::Err, Name::Ok, Name::Double, Name::BigNumber, Name::Verbatim, Name::Map, Name::Set];
/// Walking so many keys is cheaper than looking for every tag.
const FEW_KEYS: usize = 4;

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
        let (failure, name, line): (mlua::Table, Option<String>, Option<usize>) =
            (report.raw_get(1)?, report.raw_get(2)?, report.raw_get(3)?);
        let text = match failure.raw_get("err")? {
            Value::String(text) => text.to_string_lossy(),
            _ => "ERR unknown error".into(),
        };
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
#[inline]
pub fn write(budget: &Budget, value: Item, spoken: Protocol, out: &mut Reply) -> Result<Vec<Failure>> {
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
    fn value(&mut self, value: Item, depth: usize) -> Result<()> {
        self.budget.check_alive()?;
        if self.out.len() > self.end {
            return raise("the reply is larger than lua-memory-limit");
        }
        match value {
            Item::Text(text) => self.out.bulk(text),
            // C's conversion, as x86 does it.
            Item::Number(number) if number.abs() < i64::MAX as f64 => self.out.integer(number as i64),
            Item::Number(_) => self.out.integer(i64::MIN),
            Item::Boolean(truth) if self.spoken == Protocol::Resp3 => self.out.boolean(truth),
            Item::Boolean(true) => self.out.integer(1),
            Item::Table(table) if depth < MAX_DEPTH => return self.table(table, depth + 1),
            Item::Table(_) if self.cuts < MAX_CUTS => {
                self.cuts += 1;
                self.error(Error::err("reached lua stack limit"), false);
            }
            Item::Table(_) => return raise("reached lua stack limit"),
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

    fn table(&mut self, table: Table, depth: usize) -> Result<()> {
        if may_have_tag(table) {
            for tag in TAGS {
                if table.field(tag, |field| self.tagged(table, tag, field, depth))? {
                    return Ok(());
                }
            }
        }
        let (header, mut count) = (self.out.defer(), 0);
        while table.get(count + 1, |item| match item {
            Item::Nil => Ok(false),
            _ => self.value(item, depth).map(|()| true),
        })? {
            count += 1;
        }
        self.out.finish_array(header, count as usize);
        Ok(())
    }

    /// Writes a table as its `tag` says, if that `field` has the right type. Returns whether it has.
    fn tagged(&mut self, table: Table, tag: Name, field: Item, depth: usize) -> Result<bool> {
        match (tag, field) {
            (Name::Err, Item::Text(text)) => {
                let is_counted = table.field(Name::Counted, |mark| !matches!(mark, Item::Nil | Item::Boolean(false)));
                self.error(Error::coded(String::from_utf8_lossy(text).trim_end_matches(['\r', '\n'])), is_counted);
            }
            (Name::Ok, Item::Text(text)) => self.out.simple(text),
            (Name::Double, Item::Number(number)) => self.out.double(number),
            (Name::BigNumber, Item::Text(digits)) => {
                let blank = |&byte| if byte == b'\r' || byte == b'\n' { b' ' } else { byte };
                self.out.big_number(digits.iter().map(blank).collect::<Vec<_>>());
            }
            (Name::Verbatim, Item::Table(parts)) => {
                return Ok(
                    parts.field(Name::Format, |format| parts.field(Name::String, |text| self.verbatim(format, text)))
                );
            }
            (Name::Map, Item::Table(map)) => {
                let (header, mut count) = (self.out.defer(), 0);
                map.try_for_each(|key, value| {
                    count += 1;
                    self.value(key, depth)?;
                    self.value(value, depth)
                })?;
                self.out.finish_map(header, count);
            }
            (Name::Set, Item::Table(set)) => {
                let (header, mut count) = (self.out.defer(), 0);
                set.try_for_each(|member, _| {
                    count += 1;
                    self.value(member, depth)
                })?;
                self.out.finish_set(header, count);
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// Returns whether both parts are text.
    fn verbatim(&mut self, format: Item, text: Item) -> bool {
        let (Item::Text(format), Item::Text(text)) = (format, text) else { return false };
        self.out.verbatim(&std::array::from_fn(|index| format.get(index).copied().unwrap_or(b' ')), text);
        true
    }
}

/// Whether a table is anything but a short list.
fn may_have_tag(table: Table) -> bool {
    let mut keys = 0;
    let walked = table.try_for_each(|key, _| {
        keys += 1;
        if keys <= FEW_KEYS && matches!(key, Item::Number(_)) { Ok(()) } else { Err(()) }
    });
    walked.is_err()
}
