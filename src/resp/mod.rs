//! The Redis protocol: requests in, replies out. Nothing here knows what a command means.
//!
//! The server's side is written here, so that a request is scanned in place and a reply is encoded straight into the
//! output, with no frame built for either. The `redis-protocol` crate serves [`client`], and checks both in the tests.

pub mod client;
mod reply;
mod request;
mod scanner;

pub use reply::{Deferred, Protocol, Reply};
pub use request::{OwnedRequest, Request};
pub use scanner::{Limits, ProtocolError, Requests};

/// The version of Redis whose replies zmesh gives, as text and as a script's number.
pub const REDIS_VERSION: &str = "7.4.0";
pub const REDIS_VERSION_NUMBER: i64 = 0x07_02_00;
