//! zmesh: an active-active server that speaks the Redis protocol.

pub mod codec;
pub mod collections;
pub mod command;
pub mod config;
pub mod crdt;
pub mod error;
pub mod logging;
pub mod number;
pub mod pattern;
pub mod replication;
pub mod resp;
pub mod storage;
pub mod store;
mod words;
