//! zmesh: an active-active server that speaks the Redis protocol.
//!
//! This crate is a program, and [`cli::main`] is all of the library's interface. The hidden modules are public only for
//! the project's own tests, benchmarks and fuzzers, and may change in any release.

pub mod cli;
#[doc(hidden)]
pub mod codec;
#[doc(hidden)]
pub mod collections;
#[doc(hidden)]
pub mod command;
#[doc(hidden)]
pub mod config;
#[doc(hidden)]
pub mod crdt;
#[doc(hidden)]
pub mod error;
#[doc(hidden)]
pub mod json;
mod logging;
mod net;
#[doc(hidden)]
pub mod node;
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
mod time;
mod words;
