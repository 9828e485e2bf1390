//! Commands: one table that describes them all, and the handlers that it names.
//!
//! A command is a row of the table and a handler. Those in `data` get a [`Txn`] and nothing else. Those in `session`
//! and `admin` get a `Call`, which also reaches the client's state and the node. None sees a socket. Whatever else
//! treats a command specially asks for a [`flag`] or a property of its row.

mod admin;
mod args;
pub(crate) mod call;
mod data;
pub mod flag;
mod keys;
mod lookup;
mod prefetch;
mod secrets;
mod session;
mod spec;
mod syntax;
mod table;
#[cfg(test)]
mod tests;
mod wait;

pub use args::{Args, Keyword};
pub use lookup::{find, is_unsupported, lookup, missing_name, resolve};
pub use prefetch::wanted;
pub use spec::{Conflict, Group, Spec};
pub use table::COMMANDS;
pub use wait::Wait;

use self::spec::Handler;
use crate::error::{Error, Result};
use crate::resp::{Reply, Request};
use crate::store::{Access, Txn};

/// Locks the keys of a resolved request and runs its handler. The caller commits, and sends the error if there is one:
/// a failed command leaves nothing in `out`. If an attempt is set back, the result and the reply mean nothing.
#[inline]
pub fn run(spec: &'static Spec, request: Request, db: u8, txn: &mut Txn, out: &mut Reply) -> Result<Option<Wait>> {
    let access = if spec.has(flag::WRITE) { Access::Write } else { Access::Read };
    match spec.key_specs {
        [keys::KeySpec { find: keys::Find::At(place), .. }] => txn.lock(db, request.get(*place), access),
        // As a DEL of one key is.
        [keys::KeySpec { find: keys::Find::From { first: 1, spare: 0, .. }, .. }] if request.len() == 2 => {
            txn.lock(db, request.get(1), access);
        }
        _ => txn.lock_several(db, spec.keys(request), access),
    }
    // A push would erase a list that looks expired, although the holder may have extended it.
    let is_shared = |txn: &Txn| spec.has(flag::SHARES) && !spec.keys(request).any(|key| txn.looks_expired(key));
    if access == Access::Write
        && txn.has_rules()
        && !txn.is_set_back()
        && (txn.is_joint() || !(spec.has(flag::BLOCKING) || is_shared(txn)))
    {
        txn.need_batons(spec.written_keys(request))?;
    }
    if txn.is_set_back() {
        return Ok(None);
    }
    let (mut args, start) = (Args::new(spec, request), out.len());
    let result = match spec.handler {
        Handler::Data(handler) => handler(&mut args, txn, out).map(|()| None),
        Handler::Blocking(handler) => handler(&mut args, txn, out),
        Handler::Server(_) => Err(Error::err(format_args!("'{}' needs a connection", spec.name))),
    };
    result.inspect_err(|_| out.truncate(start))
}
