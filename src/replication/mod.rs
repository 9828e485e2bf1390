//! How nodes keep each other equal.
//!
//! The life of a link:
//!
//! 1. One end dials the other's Redis port, and they exchange a [`Hello`] in RESP. From then on the link carries
//!    checksummed frames both ways, and it no longer matters who dialled.
//! 2. Each end *subscribes* with its clock, and names the origins that it hears directly on other links.
//! 3. The other end streams its log from there and skips those origins. Where it skips, it says what later ops come
//!    after. So in a healthy full mesh an op crosses once to each node, and still arrives in causal order.
//! 4. The receiver drops what it has, applies what it can and holds the rest. If what it waits for does not come, it
//!    subscribes again and skips nothing until it has caught up. That is how a dead node's last writes spread.
//! 5. If the sender's log cannot give what is missing, the receiver asks for a snapshot, merges it and subscribes again.
//! 6. All along, reports say what each member holds. They decide when markers and expired keys may go.
//!
//! [`Mesh`] is all of that as a state machine, with no sockets and no clock of its own. Whoever drives it calls:
//!
//! - `link_up` and `link_down`, and `receive` with whatever bytes arrive, while `accepts_input`;
//! - `tick` about every 50 ms, and then lets its [`Frontier`] free markers and expired keys;
//! - `poll` after any of those and after local writes, and again at once if it returns true;
//! - `output` and `sent` for each link, `next_output` for all else, and `finish` with the result of each [`Job`].
//!
//! `driver.rs` does so with tokio, and the simulation with a seed.

mod arrival;
mod broadcast;
mod delay;
mod dial;
mod digests;
mod driver;
mod frame;
mod frontier;
mod handshake;
mod jobs;
mod link;
mod links;
mod mesh;
mod message;
mod profile;
pub mod proof;
mod receiver;
mod reports;
mod roster;
mod sender;
mod subscriptions;
mod timekeeper;
mod transfer;
mod view;
mod votes;

pub use arrival::Stage;
pub use broadcast::{MAX_BACKLOG, Publication};
pub use dial::DialState;
pub use frontier::Frontier;
pub use handshake::{Hello, Refusal};
pub use jobs::{Done, Job};
pub use link::{Fault, LinkId};
pub use links::{Connection, Links, Setup};
pub use mesh::{Mesh, Now, Output, Settings};
pub use profile::Profile;
pub use view::{Counters, PeerState, PeerView, View};
