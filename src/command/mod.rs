//! Commands: the table that describes them, and the handlers of those that need only the store.
//!
//! A handler parses, asks its [`Txn`] and replies. It knows nothing of sockets, clocks or peers. It makes its checks in
//! Redis's order, so that a request with two faults gets the same error, and all of them before its first write,
//! because there is no rollback.

mod args;
mod batch;
mod describe;
mod documents;
mod expiry;
mod explain;
mod geo;
mod hash;
mod introspect;
mod keys;
mod keyspace;
mod lcs;
mod lookup;
mod object;
mod prefetch;
mod random;
mod scan;
mod server;
mod set;
mod spec;
mod string;
mod syntax;
mod table;
#[cfg(test)]
mod tests;
mod zset;

use std::time::Duration;

pub use args::{Args, Keyword, excerpt};
pub use lookup::{find, is_unsupported, lookup, missing_name, resolve};
pub use prefetch::wanted;
pub use server::ServerCommand;
pub use spec::{Conflict, Group, Handler, Spec, flag};
pub use table::COMMANDS;

use crate::error::{Error, Result};
use crate::resp::{Reply, Request};
use crate::store::{Access, Txn};

/// The version of Redis whose replies zmesh gives, as text and as a script's number.
pub const REDIS_VERSION: &str = "7.2.0";
pub const REDIS_VERSION_NUMBER: i64 = 0x07_02_00;

/// A blocking command found nothing to take, and has not replied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wait {
    /// `None` waits for ever.
    pub timeout: Option<Duration>,
}

/// Locks the keys of a resolved request and runs its handler. The caller commits, and sends the error if there is one:
/// a failed command leaves nothing in `out`.
#[inline]
pub fn run(spec: &'static Spec, request: Request, db: u8, txn: &mut Txn, out: &mut Reply) -> Result<Option<Wait>> {
    let access = if spec.has(flag::WRITE) { Access::Write } else { Access::Read };
    match spec.key_specs {
        [keys::KeySpec { find: keys::Find::At(place), .. }] => txn.lock(db, request.get(*place), access),
        _ => txn.lock(db, spec.keys(request), access),
    }
    let (mut args, start) = (Args::new(spec, request), out.len());
    let result = match spec.handler {
        Handler::Data(handler) => handler(&mut args, txn, out).map(|()| None),
        Handler::Blocking(handler) => handler(&mut args, txn, out),
        Handler::Server(_) => Err(Error::err(format_args!("'{}' needs a connection", spec.name))),
    };
    result.inspect_err(|_| out.truncate(start))
}
