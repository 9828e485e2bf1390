//! Checking that equal clocks mean equal data.
//!
//! When a node has been level with a peer for a while, it computes its digest and sends it with its clock. A digest
//! reads all the data, so the time between two grows with how long one takes.

use std::collections::BTreeMap;

use super::message::Message;
use super::{Job, Mesh, Now, Output};
use crate::crdt::{Clock, OriginId};

/// How long the clock must have stood still.
const QUIET_MS: u64 = 2000;
const MIN_INTERVAL_MS: u64 = 5000;
/// Digests take at most one part in this many of one core.
const DUTY_CYCLE: u64 = 100;

#[derive(Default)]
pub struct Digests {
    own: Option<(Clock, u128)>,
    /// The clock at the last tick, and since when it has been that.
    quiet: (Clock, u64),
    started_ms: Option<u64>,
    next_ms: u64,
    pub peers: BTreeMap<OriginId, PeerDigest>,
}

#[derive(Default)]
pub struct PeerDigest {
    offered: Option<(Clock, u128)>,
    has_own: bool,
    /// The result of the last comparison.
    pub is_equal: Option<bool>,
}

impl Digests {
    pub fn offered(&mut self, peer: OriginId, clock: Clock, digest: u128) {
        self.peers.entry(peer).or_default().offered = Some((clock, digest));
    }

    pub fn computed(&mut self, clock: Clock, digest: u128, now: Now) {
        let took_ms = now.steady_ms - self.started_ms.take().unwrap_or(now.steady_ms);
        self.next_ms = now.steady_ms + MIN_INTERVAL_MS.max(took_ms * DUTY_CYCLE);
        self.own = Some((clock, digest));
        self.peers.values_mut().for_each(|peer| peer.has_own = false);
    }
}

impl Mesh {
    pub(super) fn review_digests(&mut self, now: Now) {
        let (leading, clock) = (self.leading_links(), self.store.clock());
        let digests = &mut self.digests;
        if digests.quiet.0 != clock {
            digests.quiet = (clock.clone(), now.steady_ms);
        }
        digests.peers.retain(|origin, _| leading.iter().any(|(peer, _)| peer == origin));
        let is_level = |(peer, _): &(OriginId, _)| {
            self.reports.others.get(peer).is_some_and(|known| *known.latest.applied == clock)
        };
        if digests.started_ms.is_none()
            && now.steady_ms >= digests.next_ms.max(digests.quiet.1 + QUIET_MS)
            && digests.own.as_ref().is_none_or(|(own, _)| *own != clock)
            && leading.iter().any(is_level)
        {
            digests.started_ms = Some(now.steady_ms);
            self.outputs.push_back(Output::Job(Job::Digest));
        }
        let Some((own_clock, own)) = &digests.own else { return };
        for (origin, id) in leading {
            let (peer, Some(link)) = (digests.peers.entry(origin).or_default(), self.links.get_mut(&id)) else {
                continue;
            };
            if !std::mem::replace(&mut peer.has_own, true) {
                link.wire
                    .send(&Message::Digest { clock: own_clock.stamps().collect(), digest: *own }, self.store.origins());
            }
            if let Some((_, theirs)) = peer.offered.take_if(|(clock, _)| clock == own_clock) {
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
