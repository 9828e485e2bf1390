//! The Redis protocol: requests in, replies out. Nothing here knows what a command means.

pub mod client;
mod reply;
mod request;
mod scanner;

pub use reply::{Deferred, Protocol, Reply};
pub use request::{OwnedRequest, Request};
pub use scanner::{Limits, ProtocolError, Requests};
