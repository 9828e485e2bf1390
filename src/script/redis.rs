//! The `redis` table, but for `call` and `pcall`, which are in `run`.

use mlua::Result;

use super::native::{self, Library, Native, Raised, raise};
use super::run::{Spoken, Word, fill};
use super::{IsCommand, Sha};
use crate::resp::{OwnedRequest, Protocol, REDIS_VERSION, REDIS_VERSION_NUMBER};

/// The most bytes in a line that a script logs.
const MAX_LOGGED: usize = 1024;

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

pub fn define(library: &Library, spoken: &Spoken, is_command: IsCommand) -> Result<()> {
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
        1 => call.string(call.text(0).map_or_else(|_| Sha::digest(b""), |text| Sha::digest(&text.as_bytes())).as_ref()),
        _ => raise("wrong number of arguments"),
    })?;
    library.define("log", log)?;
    let spoken = spoken.clone();
    library.define("setresp", move |call| {
        spoken.set(match (call.count(), call.number(0).map(|version| version as i64)) {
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
        let texts: Vec<_> = call.values.iter().map(|value| value.as_string().map(|text| text.as_bytes())).collect();
        let words = call.values.iter().zip(&texts).map(|(value, text)| match text {
            Some(text) => Word::Text(text),
            None => native::number(value).map_or(Word::Other, Word::Number),
        });
        if let Err(error) = fill(&mut request, words, call.budget.limit()) {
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
