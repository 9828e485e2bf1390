//! The handlers of the commands that concern a client's own session, one file a family.

pub mod client;
pub mod connection;
pub mod link;
pub mod pubsub;
pub mod script;
pub mod tracking;
pub mod transaction;
