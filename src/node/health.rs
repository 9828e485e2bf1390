//! Whether clients should be sent to this node.

use std::sync::atomic::Ordering;

use super::Node;
use crate::replication::{DialState, PeerState, PeerView};

/// What has become of the peers' data, for a node that started with none.
#[derive(PartialEq)]
enum Supply {
    OutOfReach,
    Flowing,
    Taken,
}

impl Node {
    /// Fails, with the reason, if they should not. Being cut off is no reason.
    pub fn readiness(&self) -> Result<(), &'static str> {
        match () {
            () if self.is_loading() => Err("recovering"),
            () if self.is_halted() => Err("stopping"),
            () if self.is_filling() => Err("filling from a peer"),
            () => Ok(()),
        }
    }

    /// Whether it started with no keys, and is taking a peer's or has yet to find out whether it can.
    pub fn is_filling(&self) -> bool {
        self.supply() == Some(Supply::Flowing)
    }

    /// Notes when the node has all that its peers had. Falling behind after that is not filling.
    pub(super) fn review_filling(&self) {
        if self.supply() == Some(Supply::Taken) {
            self.is_unfilled.store(false, Ordering::Relaxed);
        }
    }

    /// Nothing, once the node is filled.
    fn supply(&self) -> Option<Supply> {
        let running = self.running.get().filter(|_| self.is_unfilled.load(Ordering::Relaxed))?;
        let (dials, view) = (running.links.dials(), running.links.view());
        // With its first report come those of the nodes behind it, which it may itself be filling from.
        let is_level = |peer: &PeerView| peer.state == PeerState::Connected && peer.skew_ms.is_some();
        let is_pending = |state: &DialState| match state {
            DialState::Dialling => !running.links.is_paused(),
            DialState::Linked(node) => !view.peers.iter().any(|peer| peer.node == *node && is_level(peer)),
            DialState::Failing(_) | DialState::Myself => false,
        };
        let is_flowing = view.is_behind
            || dials.iter().any(|(_, state)| is_pending(state))
            || view.peers.iter().any(|peer| peer.state.is_linked() && !is_level(peer));
        Some(match () {
            () if is_flowing => Supply::Flowing,
            () if view.peers.iter().any(is_level) => Supply::Taken,
            () => Supply::OutOfReach,
        })
    }
}
