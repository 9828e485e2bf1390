//! zmesh: an active-active server that speaks the Redis protocol.

pub mod cli;
pub mod codec;
pub mod collections;
pub mod command;
pub mod config;
pub mod crdt;
pub mod error;
pub mod json;
pub mod logging;
pub mod net;
pub mod node;
pub mod number;
pub mod pattern;
pub mod replication;
pub mod resp;
pub mod script;
pub mod server;
pub mod storage;
pub mod store;
mod time;
mod words;
