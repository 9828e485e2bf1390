//! zmesh: an active-active server that speaks the Redis protocol.

pub mod config;
mod words;
