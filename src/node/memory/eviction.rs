//! Evicting keys when a client of this node needs room. Peers' writes never cause that: only this node knows what its own
//! clients read, and an eviction reaches every node.
//!
//! Only data counts. Evicting would not free clients' buffers, Lua's memory or markers, and a counter that is evicted
//! leaves markers until the other members have confirmed that.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use crate::config::Config;
use crate::node::Node;
use crate::node::clients::Client;
use crate::store::{Eviction, Policy};
use crate::tally;

/// About what a marker takes, with its key and its place in the list of those to collect.
const MARKER_BYTES: u64 = 256;
/// A little more is freed than is needed, so that not every write has to evict.
const MAX_SLACK: u64 = 16 << 10;
/// A client evicts for so long before the others on its thread have a turn.
const SLICE: Duration = Duration::from_millis(1);
/// A client's own buffers count as they are now, if they have grown past this.
const LARGE_BUFFERS: u64 = 256 << 10;

#[derive(Default)]
pub struct Evictor {
    /// The bytes of clients' buffers and of Lua, a moment ago.
    overhead: AtomicU64,
    /// Whether the limit has been set below what is used, so that any command makes room.
    is_asked: AtomicBool,
}

impl Evictor {
    #[inline]
    pub fn is_asked(&self) -> bool {
        self.is_asked.load(Ordering::Relaxed)
    }
}

impl Node {
    pub(in crate::node) fn review_overhead(&self) {
        let (_, lua_bytes) = self.scripts.usage();
        self.evictor.overhead.store(self.clients.buffered_bytes() + lua_bytes as u64, Ordering::Relaxed);
    }

    /// The limit or the policy has been changed.
    pub fn review_limit(&self, config: &Config, client: &Client) {
        self.review_overhead();
        let is_past = config.maxmemory > 0 && self.has_more_than(config.maxmemory, client);
        self.evictor.is_asked.store(is_past, Ordering::Relaxed);
    }

    /// Whether the data is past a limit.
    #[inline]
    pub fn has_more_than(&self, limit: u64, client: &Client) -> bool {
        let own = Some(client.buffers.load(Ordering::Relaxed) as u64).filter(|&bytes| bytes > LARGE_BUFFERS);
        let overhead = self.evictor.overhead.load(Ordering::Relaxed) + own.unwrap_or(0);
        let excess = tally::data().saturating_sub(overhead).saturating_sub(limit);
        excess > 0 && excess > self.store.marker_count() as u64 * MARKER_BYTES
    }

    /// Evicts for a short while. It is done once the data fits. No transaction may be open.
    pub fn evict_for(&self, client: &Client, config: &Config, policy: Policy) -> Eviction {
        let (goal, began) = (config.maxmemory - MAX_SLACK.min(config.maxmemory / 1000), Instant::now());
        let mut random = fastrand::Rng::new();
        let outcome = loop {
            match () {
                () if !self.has_more_than(goal, client) => break Eviction::Done,
                () if self.is_halted() || began.elapsed() > SLICE => return Eviction::Later,
                () if self.check_writable().is_err() => break Eviction::NoCandidate,
                () => {}
            }
            match self.store.evict(self.now(), policy, config.maxmemory_samples, &mut random) {
                Eviction::Done => {}
                Eviction::Later => return Eviction::Later,
                Eviction::NoCandidate if self.has_more_than(config.maxmemory, client) => break Eviction::NoCandidate,
                Eviction::NoCandidate => break Eviction::Done,
            }
        };
        if self.evictor.is_asked() {
            self.evictor.is_asked.store(false, Ordering::Relaxed);
        }
        outcome
    }
}
