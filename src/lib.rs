//! zmesh: an active-active server that speaks the Redis protocol.

mod words;
