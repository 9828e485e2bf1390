//! The protocol as a state machine: links come and go, bytes and ticks go in, bytes and jobs come out.
//!
//! Whoever drives a [`Mesh`] calls:
//!
//! - `link_up` and `link_down`, and `receive` with whatever bytes arrive, while `accepts_input`;
//! - `tick` about every 50 ms, and then lets its [`Frontier`] free markers and expired keys;
//! - `poll` after any of those and after local writes, and again at once if it returns true;
//! - `output` and `sent` for each link, `next_output` for all else, and `finish` with the result of each [`Job`].
//!
//! Nothing here opens a socket, starts a thread or reads a clock. The time comes with each call, as a [`Now`], and files
//! are reached only through the storage. So the same calls give the same bytes, and a seed replays a whole mesh.

mod jobs;
mod link;
mod mesh;
mod reports;
mod time;

pub use jobs::{Done, Job};
pub use link::{Fault, LinkId};
pub use mesh::{Counters, Dismissal, Frontier, MAX_BACKLOG, Mesh, Output, PeerState, PeerView, Settings, Stage, View};
pub use time::{Now, TICK_MS};
