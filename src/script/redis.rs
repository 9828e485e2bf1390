//! The `redis` table.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use mlua::{Lua, MultiValue, Result, Value};

use super::native::{self, Budget, Library, Native, Raised, raise};
use super::{Host, IsCommand, Sha, convert};
use crate::error::Error;
use crate::number::write_f64;
use crate::resp::{OwnedRequest, Protocol, REDIS_VERSION, REDIS_VERSION_NUMBER, Reply};

/// The most bytes in a line that a script logs.
const MAX_LOGGED: usize = 1024;
/// A request that grew past this is given back.
const KEPT_BYTES: usize = 64 << 10;

const CONSTANTS: [(&str, i64); 10] = [
    ("LOG_DEBUG", 0),
    ("LOG_VERBOSE", 1),
    ("LOG_NOTICE", 2),
    ("LOG_WARNING", 3),
    ("REPL_NONE", 0),
    ("REPL_AOF", 1),
    ("REPL_SLAVE", 2),
    ("REPL_REPLICA", 2),
    ("REPL_ALL", 3),
    ("REDIS_VERSION_NUM", REDIS_VERSION_NUMBER),
];

/// What `redis.call` keeps from one command to the next.
#[derive(Default)]
pub struct Caller {
    /// The protocol in which the script gets its replies.
    protocol: Cell<Protocol>,
    buffers: RefCell<(OwnedRequest, Reply)>,
}

impl Caller {
    pub fn reset(&self) {
        self.protocol.take();
    }

    pub fn protocol(&self) -> Protocol {
        self.protocol.get()
    }

    /// `redis.call` if it `raises` an error reply, and `redis.pcall` if it returns it.
    pub fn call(
        &self,
        lua: &Lua,
        budget: &Budget,
        host: &mut dyn Host,
        words: MultiValue,
        raises: bool,
    ) -> Result<Value> {
        budget.check_alive()?;
        let (request, reply) = &mut *self.buffers.borrow_mut();
        reply.set_protocol(self.protocol());
        reply.set_limit(budget.limit());
        match fill(request, words, budget.limit()) {
            Ok(()) => host.call(request.as_request(), reply),
            Err(error) => {
                host.count_error(&error);
                reply.error(&error);
            }
        }
        let value = match reply.as_bytes() {
            [b'-', text @ .., _, _] if raises => {
                Err(mlua::Error::external(Raised { text: String::from_utf8_lossy(text).into(), is_counted: true }))
            }
            mut bytes => convert::to_lua(lua, budget, &mut bytes),
        };
        reply.advance(reply.len());
        if request.bytes() > KEPT_BYTES {
            *request = OwnedRequest::default();
        }
        value
    }
}

fn fill(request: &mut OwnedRequest, words: MultiValue, limit: usize) -> crate::error::Result<()> {
    if words.is_empty() {
        return Err(Error::err("Please specify at least one argument for this redis lib call"));
    }
    request.clear();
    for word in words {
        match word {
            Value::String(text) => request.push(&text.as_bytes()),
            Value::Integer(integer) if integer.unsigned_abs() < 1 << 53 => {
                request.push(itoa::Buffer::new().format(integer).as_bytes());
            }
            other => {
                let complaint = || Error::err("Lua redis lib command arguments must be strings or integers");
                let mut digits = Vec::new();
                write_f64(&mut digits, native::number(&other).ok_or_else(complaint)?);
                request.push(&digits);
            }
        }
        if request.bytes() > limit {
            return Err(Error::err("the command is larger than lua-memory-limit"));
        }
    }
    Ok(())
}

pub fn define(library: &Library, caller: &Rc<Caller>, is_command: IsCommand) -> Result<()> {
    CONSTANTS.into_iter().try_for_each(|(name, value)| library.table.raw_set(name, value))?;
    library.table.raw_set("REDIS_VERSION", REDIS_VERSION)?;
    library.define("error_reply", |call| match sole_string(call) {
        Some(text) => native::error_table(call.lua, with_code(&text.as_bytes()), false),
        None => native::error_table(call.lua, "ERR wrong number or type of arguments", false),
    })?;
    library.define("status_reply", |call| match sole_string(call) {
        Some(text) => call.lua.create_table_from([("ok", text)]),
        None => native::error_table(call.lua, "ERR wrong number or type of arguments", false),
    })?;
    library.define("sha1hex", |call| match call.count() {
        1 => call.string(call.text(0).map_or_else(|_| Sha::of(b""), |text| Sha::of(&text.as_bytes())).as_ref()),
        _ => raise("wrong number of arguments"),
    })?;
    library.define("log", log)?;
    let caller = caller.clone();
    library.define("setresp", move |call| {
        caller.protocol.set(match (call.count(), call.number(0).map(|version| version as i64)) {
            (1, Ok(2)) => Protocol::Resp2,
            (1, Ok(3)) => Protocol::Resp3,
            (1, _) => return raise("RESP version must be 2 or 3."),
            _ => return raise("redis.setresp() requires one argument."),
        });
        Ok(())
    })?;
    library.define("set_repl", |call| match (call.count(), call.number(0).map_or(0, |flags| flags as i64)) {
        (1, 0..=3) => Ok(()),
        (1, _) => raise("Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE."),
        _ => raise("redis.set_repl() requires one argument."),
    })?;
    library.define("replicate_commands", |_| Ok(true))?;
    // As in Redis when no debugger is attached.
    library.define("breakpoint", |_| Ok(false))?;
    library.define("debug", |_| Ok(()))?;
    library.define("acl_check_cmd", move |call| {
        let mut request = OwnedRequest::default();
        if let Err(error) = fill(&mut request, call.values.clone(), call.budget.limit()) {
            return Err(mlua::Error::external(Raised { text: error.to_string(), is_counted: false }));
        }
        if is_command(request.as_request()) {
            Ok(true)
        } else {
            raise("Invalid command passed to redis.acl_check_cmd()")
        }
    })
}

fn sole_string<'a>(call: &'a Native) -> Option<&'a mlua::LuaString> {
    call.values.front().filter(|_| call.count() == 1)?.as_string()
}

/// The first of several words is the error's code.
fn with_code(text: &[u8]) -> Vec<u8> {
    let mut text = text.strip_prefix(b"-").unwrap_or(text);
    while let [rest @ .., b'\r' | b'\n'] = text {
        text = rest;
    }
    [if text.contains(&b' ') { &b""[..] } else { b"ERR " }, text].concat()
}

fn log(call: &Native) -> Result<()> {
    if call.count() < 2 {
        return raise("redis.log() requires two arguments or more.");
    }
    let Ok(level) = call.number(0) else { return raise("First argument must be a number (log level).") };
    let mut line = Vec::new();
    for word in (1..call.count()).filter_map(|index| call.text(index).ok()) {
        line.extend(b" ".iter().chain(word.as_bytes().iter()).take(MAX_LOGGED - line.len()));
    }
    let line = line.escape_ascii();
    match level as i64 {
        0 => tracing::trace!("script:{line}"),
        1 => tracing::debug!("script:{line}"),
        2 => tracing::info!("script:{line}"),
        3 => tracing::warn!("script:{line}"),
        _ => return raise("Invalid debug level."),
    }
    Ok(())
}
