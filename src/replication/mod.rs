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
//! There are two halves. `machine` is all of that as a state machine, the [`Mesh`], with no sockets, threads or clock.
//! `io` drives it with those, and gives the rest of the node a handle, the [`Links`]. The simulation drives the same
//! machine with a seed. Both halves speak what `wire` defines.

mod io;
mod machine;
mod wire;

pub use io::{Connection, DialState, Links, Setup, proof};
pub use machine::{
    Counters, Done, Fault, Frontier, Job, LinkId, MAX_BACKLOG, Mesh, Now, Output, PeerState, PeerView, Settings, Stage,
    View,
};
pub use wire::{Hello, Profile, Publication, Refusal};
