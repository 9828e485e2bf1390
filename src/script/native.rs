//! What all functions written in Rust share: their budget, their arguments, and the way their errors reach a script.
//!
//! Such an error travels as an opaque value. `sandbox.lua` turns it into text wherever a script could catch it.

use std::cell::Cell;
use std::fmt::{self, Display};
use std::rc::Rc;
use std::sync::Arc;

use mlua::{Error, IntoLuaMulti, Lua, LuaString, MultiValue, Result, Table, Value};

use super::Activity;
use super::activity::KILLED_TEXT;

/// The name of `sandbox.lua` in Lua's messages.
pub const SANDBOX: &str = "=sandbox";
/// Marks an error's table if the statistics have that error already.
pub const COUNTED: &str = "ignore_error_stats_update";
/// Lua 5.1 gives a function written in C or Rust no more slots than this.
pub const MAX_RESULTS: usize = 7990;

/// An error that is a whole error reply, with its code. Others are messages, as Lua's own are.
#[derive(Debug)]
pub struct Raised {
    pub text: String,
    pub is_counted: bool,
}

impl Display for Raised {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.text.fmt(formatter)
    }
}

impl std::error::Error for Raised {}

impl Raised {
    pub fn within(error: &Error) -> Option<&Self> {
        root(error).downcast_ref()
    }
}

/// Fails with an `ERR` reply.
pub fn raise<T>(text: impl Display) -> Result<T> {
    Err(Error::external(Raised { text: format!("ERR {text}"), is_counted: false }))
}

/// Fails with a message, which gets the script's line in front.
pub fn fail<T>(text: impl Display) -> Result<T> {
    Err(Error::runtime(text))
}

fn root(error: &Error) -> &Error {
    match error {
        Error::CallbackError { cause, .. } => root(cause),
        _ => error,
    }
}

pub fn describe(error: &Error) -> String {
    match root(error) {
        Error::RuntimeError(message) | Error::MemoryError(message) | Error::SyntaxError { message, .. } => {
            message.clone()
        }
        Error::StackError => "stack overflow".into(),
        other => other.to_string(),
    }
}

/// The memory and the time that a script has.
pub struct Budget {
    pub activity: Arc<Activity>,
    limit: Cell<usize>,
}

impl Budget {
    pub fn new(activity: Arc<Activity>) -> Self {
        Self { activity, limit: Cell::new(0) }
    }

    /// Runs Lua code with the allocator's limit on.
    pub fn enforce<T>(&self, lua: &Lua, limit: usize, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.limit.set(limit);
        lua.set_memory_limit(limit)?;
        let result = work();
        lua.set_memory_limit(0)?;
        result
    }

    /// Runs Rust code that Lua called, with the allocator's limit off.
    pub fn outside_lua<T>(&self, lua: &Lua, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let limit = lua.set_memory_limit(0)?;
        let result = work().map_err(|error| match (error, caller(lua)) {
            (Error::RuntimeError(message), Some((name, line))) => {
                Error::runtime(format_args!("{}:{line}: {message}", name.trim_start_matches('@')))
            }
            (error, _) => error,
        });
        lua.set_memory_limit(limit)?;
        result
    }

    pub fn limit(&self) -> usize {
        self.limit.get()
    }

    #[inline]
    pub fn check_alive(&self) -> Result<()> {
        match self.activity.is_killed() {
            true => Err(Error::external(Raised { text: KILLED_TEXT.into(), is_counted: false })),
            false => Ok(()),
        }
    }

    /// Fails if the script was killed, or has no room for `more` bytes.
    #[inline]
    pub fn check(&self, lua: &Lua, more: usize) -> Result<()> {
        if lua.used_memory().saturating_add(more) > self.limit() {
            return Err(Error::MemoryError("not enough memory".into()));
        }
        self.check_alive()
    }

    pub fn string(&self, lua: &Lua, bytes: &[u8]) -> Result<Value> {
        self.check(lua, bytes.len())?;
        lua.create_string(bytes).map(Value::String)
    }
}

/// The name and line of the innermost script code on the stack.
fn caller(lua: &Lua) -> Option<(String, usize)> {
    const DEEPEST: usize = 8;
    let frames = (1..DEEPEST).map_while(|level| {
        lua.inspect_stack(level, |frame| {
            let source = frame.source();
            let name = source.source.filter(|name| name != SANDBOX)?;
            let name = if name.starts_with('@') { name } else { source.short_src? };
            Some((name.into_owned(), frame.current_line()?))
        })
    });
    frames.flatten().next()
}

/// A table that is being filled with functions.
pub struct Library<'a> {
    pub lua: &'a Lua,
    pub budget: &'a Rc<Budget>,
    pub table: Table,
}

impl Library<'_> {
    /// Adds a function. It may return only a few values, for which Lua's stack always has room.
    pub fn define<R: IntoLuaMulti>(
        &self,
        name: &'static str,
        function: impl Fn(&Native) -> Result<R> + 'static,
    ) -> Result<()> {
        let budget = self.budget.clone();
        let function = self.lua.create_function(move |lua, values| {
            budget.outside_lua(lua, || function(&Native { lua, budget: &budget, name, values }))
        })?;
        self.table.raw_set(name, function)
    }
}

/// One call of a function written in Rust. Arguments count from 0.
pub struct Native<'a> {
    pub lua: &'a Lua,
    pub budget: &'a Budget,
    name: &'static str,
    pub values: MultiValue,
}

impl Native<'_> {
    pub fn count(&self) -> usize {
        self.values.len()
    }

    /// Whether an argument is there, and not nil.
    pub fn has(&self, index: usize) -> bool {
        self.values.get(index).is_some_and(|value| !value.is_nil())
    }

    pub fn bad<T>(&self, index: usize, why: impl Display) -> Result<T> {
        fail(format_args!("bad argument #{} to '{}' ({why})", index + 1, self.name))
    }

    fn mismatch<T>(&self, index: usize, wanted: &str) -> Result<T> {
        self.bad(index, format_args!("{wanted} expected, got {}", self.values.get(index).map_or("no value", type_name)))
    }

    pub fn number(&self, index: usize) -> Result<f64> {
        let number = match self.values.get(index) {
            Some(text @ Value::String(_)) => self.lua.coerce_number(text.clone())?,
            other => other.and_then(number),
        };
        number.map_or_else(|| self.mismatch(index, "number"), Ok)
    }

    pub fn integer_or(&self, index: usize, default: i64) -> Result<i64> {
        if self.has(index) { Ok(self.number(index)? as i64) } else { Ok(default) }
    }

    pub fn text(&self, index: usize) -> Result<LuaString> {
        let text = self.lua.coerce_string(self.values.get(index).cloned().unwrap_or(Value::Nil))?;
        text.map_or_else(|| self.mismatch(index, "string"), Ok)
    }

    pub fn string(&self, bytes: &[u8]) -> Result<Value> {
        self.budget.string(self.lua, bytes)
    }

    pub fn check(&self, more: usize) -> Result<()> {
        self.budget.check(self.lua, more)
    }
}

/// Lua 5.1 has one type of number, which mlua splits in two.
pub fn number(value: &Value) -> Option<f64> {
    match *value {
        Value::Integer(integer) => Some(integer as f64),
        Value::Number(number) => Some(number),
        _ => None,
    }
}

pub fn type_name(value: &Value) -> &'static str {
    match value {
        Value::Integer(_) => "number",
        Value::LightUserData(_) => "userdata",
        other => other.type_name(),
    }
}

/// The table that stands for an error reply.
pub fn error_table(lua: &Lua, text: impl AsRef<[u8]>, is_counted: bool) -> Result<Table> {
    let table = lua.create_table()?;
    table.raw_set("err", lua.create_string(text)?)?;
    table.raw_set(COUNTED, is_counted.then_some(true))?;
    Ok(table)
}

/// Defines what `sandbox.lua` needs to handle errors.
pub fn define_error_handling(library: &Library) -> Result<()> {
    library.define("check_alive", |call| call.budget.check_alive())?;
    // An error as a script may see it.
    library.define("reveal", |call| match call.values.front() {
        Some(Value::Error(error)) => match Raised::within(error) {
            Some(raised) => error_table(call.lua, &raised.text, raised.is_counted).map(Value::Table),
            None => call.lua.create_string(describe(error)).map(Value::String),
        },
        other => Ok(other.cloned().unwrap_or(Value::Nil)),
    })?;
    library.define("locate", |call| Ok(caller(call.lua).unzip()))
}
