//! `redis.call` and `redis.pcall`: a script's words as a request to its host.

use std::cell::Cell;
use std::rc::Rc;

use mlua::{Lua, Result};

use super::machine::{Commands, Word, Words};
use crate::error::Error;
use crate::number::write_f64;
use crate::resp::{OwnedRequest, Protocol, Reply};
use crate::script::Host;
use crate::script::native::{Budget, Raised};

/// A request that grew past this is given back.
const KEPT_BYTES: usize = 64 << 10;

/// What is kept from one command to the next.
#[derive(Default)]
pub struct Buffers {
    request: OwnedRequest,
    reply: Reply,
}

impl Buffers {
    #[inline]
    pub fn clear(&mut self) {
        self.reply.advance(self.reply.len());
        if self.request.bytes() > KEPT_BYTES {
            self.request = OwnedRequest::default();
        }
    }
}

/// The protocol in which the script gets its replies. `redis.setresp` chooses it.
pub type Spoken = Rc<Cell<Protocol>>;

/// Makes the calls of one run.
pub struct Caller<'a> {
    pub lua: &'a Lua,
    pub budget: &'a Budget,
    pub spoken: &'a Spoken,
    pub buffers: &'a mut Buffers,
    pub host: &'a mut dyn Host,
}

impl Commands for Caller<'_> {
    fn call(&mut self, words: Words, raises: bool) -> Result<()> {
        self.budget.check_alive()?;
        self.buffers.clear();
        let Buffers { request, reply } = self.buffers;
        reply.set_protocol(self.spoken.get());
        reply.set_limit(self.budget.limit());
        match fill(request, words, self.budget.limit()) {
            Ok(()) => self.host.call(request.as_request(), reply),
            Err(error) => {
                self.host.count_error(&error);
                reply.error(&error);
            }
        }
        match reply.as_bytes() {
            [b'-', text @ .., _, _] if raises => {
                Err(mlua::Error::external(Raised { text: String::from_utf8_lossy(text).into(), is_counted: true }))
            }
            _ => Ok(()),
        }
    }

    fn reply(&self) -> &[u8] {
        self.buffers.reply.as_bytes()
    }

    fn check(&self, more: usize) -> Result<()> {
        self.budget.check(self.lua, more)
    }
}

#[inline]
pub fn fill<'a>(
    request: &mut OwnedRequest,
    words: impl Iterator<Item = Word<'a>>,
    limit: usize,
) -> crate::error::Result<()> {
    request.clear();
    for word in words {
        match word {
            Word::Text(text) => request.push(text),
            Word::Number(number) => request.push_with(|bytes| write_f64(bytes, number)),
            Word::Other => return Err(Error::err("Lua redis lib command arguments must be strings or integers")),
        }
        if request.bytes() > limit {
            return Err(Error::err("the command is larger than lua-memory-limit"));
        }
    }
    if request.as_request().is_empty() {
        return Err(Error::err("Please specify at least one argument for this redis lib call"));
    }
    Ok(())
}
