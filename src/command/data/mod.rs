//! The handlers of the commands on keys, one file a family. They need nothing but the store.
//!
//! A handler parses, asks its `Txn` and replies. It knows nothing of sockets, clocks or peers. It makes its checks in
//! Redis's order, so that a request with two faults gets the same error, and all of them before its first write,
//! because there is no rollback.

mod batch;
pub mod bits;
pub mod documents;
pub mod expiry;
pub mod explain;
pub mod geo;
pub mod hash;
pub mod hyperloglog;
pub mod keyspace;
pub mod lcs;
pub mod list;
pub mod object;
mod random;
pub mod scan;
pub mod set;
pub mod stream;
pub mod string;
pub mod zset;
