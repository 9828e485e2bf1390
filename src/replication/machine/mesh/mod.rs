//! The [`Mesh`]: all of one node's links, and what it concludes from them.
//!
//! It is one struct, and each file here gives it the methods of one concern. `linking`, `input` and `output` take the
//! driver's calls. Most of the others have a *review*, which [`Mesh::tick`] runs: it looks at the state as it is and
//! does what is due, so no conclusion depends on the event that led to it.
//!
//! - However many links join two nodes, this one subscribes to ops on only one, the *leading* link.
//! - At most one snapshot is on its way here or being merged.
//! - Only what is in the log is streamed, and no ops are taken while the log refuses writes.

mod arrival;
mod broadcast;
mod digests;
mod frontier;
mod input;
mod linking;
mod output;
mod reporting;
mod roster;
mod subscriptions;
mod transfer;
mod versions;
mod view;
mod votes;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use rayon_core::ThreadPool;

pub use arrival::Stage;
pub use broadcast::MAX_BACKLOG;
pub use frontier::Frontier;
pub use roster::Dismissal;
pub use view::{Counters, PeerState, PeerView, View};

use super::jobs::{Done, Job};
use super::link::{Applying, Fault, Link, LinkId, Tally};
use super::reports::Reports;
use super::time::{Now, Timekeeper};
use crate::replication::wire::{Mode, Publication};
use crate::storage::Storage;
use crate::store::Store;
use crate::tally::Buffers;
use arrival::Arrival;
use broadcast::Broadcast;
use digests::Digests;
use roster::Roster;
use transfer::Shelf;

#[derive(Clone, Debug)]
pub struct Settings {
    pub backlog: u64,
    pub max_clock_skew_ms: u64,
    pub expire_grace_ms: u64,
    pub forget_after_ms: Option<u64>,
    /// Whether the node has any address to dial.
    pub expects_peers: bool,
}

pub enum Output {
    /// The link is gone, and its connection should be closed.
    Close(LinkId, Fault),
    Job(Job),
    /// A message from another node, for this one's subscribers.
    Deliver(Publication<'static>),
}

pub struct Mesh {
    store: Arc<Store>,
    storage: Arc<Storage>,
    settings: Settings,
    links: BTreeMap<LinkId, Link>,
    next_link: u64,
    /// The link whose snapshot is on its way or being merged.
    merging: Option<LinkId>,
    applying: Option<Applying>,
    lanes: Option<ThreadPool>,
    reports: Reports,
    frontier: Frontier,
    timekeeper: Timekeeper,
    arrival: Arrival,
    roster: Roster,
    shelf: Shelf,
    digests: Digests,
    broadcast: Broadcast,
    outputs: VecDeque<Output>,
    counters: Counters,
    tally: Tally,
    has_caught_up: bool,
    has_tried_addresses: bool,
    is_paused: bool,
    started_ms: u64,
    /// When a link last went.
    unlinked_ms: u64,
    has_export_failed: bool,
    ticked_ms: u64,
    packet: Vec<u8>,
    buffers: Buffers,
}

impl Mesh {
    /// The store must have begun.
    pub fn new(store: Arc<Store>, storage: Arc<Storage>, settings: Settings, now: Now) -> Self {
        let arrival = Arrival::new(store.origins().count() == 1);
        let mut mesh = Self {
            store,
            storage,
            settings,
            links: BTreeMap::new(),
            next_link: 0,
            merging: None,
            applying: None,
            lanes: None,
            reports: Reports::default(),
            frontier: Frontier::default(),
            timekeeper: Timekeeper::default(),
            arrival,
            roster: Roster::default(),
            shelf: Shelf::default(),
            digests: Digests::default(),
            broadcast: Broadcast::default(),
            outputs: VecDeque::new(),
            counters: Counters::default(),
            tally: Tally::default(),
            has_caught_up: false,
            has_tried_addresses: false,
            is_paused: false,
            started_ms: now.steady_ms,
            unlinked_ms: 0,
            has_export_failed: false,
            ticked_ms: now.steady_ms,
            packet: Vec::new(),
            buffers: Buffers::default(),
        };
        mesh.timekeeper.steady_since_ms = now.steady_ms;
        mesh.roster.listening_ms = now.steady_ms;
        // A node that is alone has nothing to wait for.
        mesh.review(now);
        mesh
    }

    /// Says whether each address that the node dials has been tried since it was given.
    pub fn set_tried(&mut self, has_tried_addresses: bool) {
        self.has_tried_addresses = has_tried_addresses;
    }

    /// Says whether links are refused for now.
    pub fn set_paused(&mut self, is_paused: bool) {
        self.is_paused = is_paused;
    }

    /// Gives it threads on which to apply ops side by side, when a stream has fallen behind.
    pub fn set_lanes(&mut self, lanes: ThreadPool) {
        self.lanes = Some(lanes);
    }

    pub fn set_settings(&mut self, settings: Settings) {
        self.settings = settings;
    }

    /// Does what only the passing of time makes due.
    pub fn tick(&mut self, now: Now) {
        self.review_links(now);
        self.retry_held(now);
        self.review_subscriptions(now);
        // A new subscription drops what was held, and so may let packets through that waited behind it.
        for id in self.links.keys().copied().collect::<Vec<_>>() {
            self.read_packets(id, now);
        }
        self.review(now);
        self.drop_stranded_posts(now);
        self.review_digests(now);
        self.count_buffers(0);
    }

    /// Draws the conclusions from what the members have reported.
    fn review(&mut self, now: Now) {
        let members = self.other_members();
        self.review_reports(&members, now);
        self.review_time(&members, now);
        self.review_roster(&members, now);
        self.review_arrival(&members, now);
        self.review_frontier(&members, now);
        self.send_reports(&members, now);
        self.shelf.tidy(&members, &self.store.clock(), now);
    }

    /// Takes the result of a [`Job`].
    pub fn finish(&mut self, done: Done, now: Now) {
        if let Done::Exported { result, .. } = &done {
            self.has_export_failed = result.is_err();
        }
        match done {
            Done::Exported { link: id, number, result: Ok(export) } => {
                self.counters.snapshots_sent += 1;
                if let Some(link) = self.links.get_mut(&id) {
                    link.sender.exported(number, self.counters.snapshots_sent, export);
                }
            }
            Done::Exported { link: id, result: Err(error), .. } => self.close(id, error.into(), now),
            Done::Merged { link: id, result } => {
                self.merging = None;
                match result {
                    Ok(()) => {
                        self.counters.state_merges += 1;
                        self.shelf.clear_incoming();
                    }
                    Err(error) => self.close(id, error.into(), now),
                }
                debug_assert!(self.links.get(&id).is_none_or(|link| link.receiver.mode == Mode::Snapshot));
                self.retry_held(now);
                self.review_subscriptions(now);
            }
            Done::Applied(result) => self.finish_applying(result, now),
            Done::Digested { clock, digest } => self.digests.computed(clock, digest, now),
        }
    }

    /// What is on its way to or from a peer is not this node's data. `in_hand` is the packet that is being read.
    fn count_buffers(&mut self, in_hand: usize) {
        let links: usize = self.links.values().map(Link::buffered_bytes).sum();
        self.buffers.set(links + self.broadcast.waiting_bytes + self.packet.capacity() + in_hand);
    }
}
