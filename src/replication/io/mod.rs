//! What drives the state machine: sockets, TLS, the system's clocks, and a thread for all links.
//!
//! A dialler for each address, and the server for each call that it takes, shake hands and then give the connection to
//! the driver. The driver moves bytes between connections and the machine, ticks it and runs its jobs.
//!
//! - Only the driver's thread touches the machine. Other threads send it commands through [`Links`], and read there
//!   what it shared last.
//! - Once a connection is attached, only the machine looks at its bytes.
//! - A job runs on another thread, so that heartbeats go on.

mod dial;
mod driver;
mod handshake;
mod links;
pub mod proof;

pub use links::{Connection, DialState, Links, Setup};
