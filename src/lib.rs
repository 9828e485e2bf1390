//! zmesh: an active-active server that speaks the Redis protocol.
//!
//! This crate is a program, and [`cli`] is all of the library's interface. The hidden modules are public only for the
//! project's own tests, benchmarks and fuzzers, and may change in any release.

pub mod cli;
#[doc(hidden)]
pub mod codec;
mod collections;
#[doc(hidden)]
pub mod command;
#[doc(hidden)]
pub mod config;
#[doc(hidden)]
pub mod crdt;
#[doc(hidden)]
pub mod error;
mod json;
mod logging;
mod net;
mod node;
#[doc(hidden)]
pub mod number;
mod pattern;
#[doc(hidden)]
pub mod replication;
#[doc(hidden)]
pub mod resp;
mod script;
mod server;
#[doc(hidden)]
pub mod storage;
#[doc(hidden)]
pub mod store;
mod tally;
mod time;
#[doc(hidden)]
pub mod types;
mod words;
