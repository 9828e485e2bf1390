//! Checking that equal clocks mean equal data.
//!
//! When a node has been level with a peer for a while, it computes its digest and sends it with its clock. A digest
//! reads all the data, so the time between two grows with how long one takes.

use std::collections::BTreeMap;

use super::subscriptions::LeadingLink;
use super::{Mesh, Output};
use crate::crdt::{Clock, OriginId};
use crate::replication::machine::jobs::Job;
use crate::replication::machine::time::Now;
use crate::replication::wire::Message;

/// How long the clock must have stood still.
const QUIET_MS: u64 = 2000;
const MIN_INTERVAL_MS: u64 = 5000;
/// Digests take at most one part in this many of one core.
const DUTY_CYCLE: u64 = 100;

/// A digest of all the data, as it was at a clock.
struct Digest {
    clock: Clock,
    value: u128,
}

#[derive(Default)]
pub struct Digests {
    own: Option<Digest>,
    /// The clock at the last tick, and since when it has been that.
    quiet_clock: Clock,
    quiet_since_ms: u64,
    started_ms: Option<u64>,
    next_ms: u64,
    pub peers: BTreeMap<OriginId, PeerDigest>,
}

#[derive(Default)]
pub struct PeerDigest {
    offered: Option<Digest>,
    has_own: bool,
    /// The result of the last comparison.
    pub is_equal: Option<bool>,
}

impl Digests {
    pub fn offered(&mut self, peer: OriginId, clock: Clock, digest: u128) {
        self.peers.entry(peer).or_default().offered = Some(Digest { clock, value: digest });
    }

    pub fn computed(&mut self, clock: Clock, digest: u128, now: Now) {
        let took_ms = now.steady_ms - self.started_ms.take().unwrap_or(now.steady_ms);
        self.next_ms = now.steady_ms + MIN_INTERVAL_MS.max(took_ms * DUTY_CYCLE);
        self.own = Some(Digest { clock, value: digest });
        self.peers.values_mut().for_each(|peer| peer.has_own = false);
    }
}

impl Mesh {
    pub(super) fn review_digests(&mut self, now: Now) {
        let (leading, clock) = (self.leading_links(), self.store.clock());
        let digests = &mut self.digests;
        if digests.quiet_clock != clock {
            digests.quiet_clock = clock.clone();
            digests.quiet_since_ms = now.steady_ms;
        }
        digests.peers.retain(|origin, _| leading.iter().any(|link| link.peer == *origin));
        let is_level = |link: &LeadingLink| {
            self.reports.others.get(&link.peer).is_some_and(|known| *known.latest.applied == clock)
        };
        if digests.started_ms.is_none()
            && now.steady_ms >= digests.next_ms.max(digests.quiet_since_ms + QUIET_MS)
            && digests.own.as_ref().is_none_or(|own| own.clock != clock)
            && leading.iter().any(is_level)
        {
            digests.started_ms = Some(now.steady_ms);
            self.outputs.push_back(Output::Job(Job::Digest));
        }
        let Some(Digest { clock: own_clock, value: own }) = &digests.own else { return };
        for LeadingLink { peer: origin, id } in leading {
            let peer = digests.peers.entry(origin).or_default();
            let Some(link) = self.links.get_mut(&id) else { continue };
            if !std::mem::replace(&mut peer.has_own, true) {
                link.wire
                    .send(&Message::Digest { clock: own_clock.stamps().collect(), digest: *own }, self.store.origins());
            }
            if let Some(Digest { value: theirs, .. }) = peer.offered.take_if(|offered| offered.clock == *own_clock) {
                peer.is_equal = Some(theirs == *own);
                self.counters.digest_checks += 1;
                if theirs != *own {
                    self.counters.digest_mismatches += 1;
                    tracing::error!(
                        "DIGEST MISMATCH: {} has seen the same writes as this node and holds other data ({theirs:032x}, \
                         here {own:032x}); back up both, then wipe one so that it fills again",
                        link.hello.origin.node
                    );
                }
            }
        }
    }
}
