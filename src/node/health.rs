//! Whether clients should be sent to this node.

use std::sync::atomic::Ordering;

use super::Node;
use crate::replication::{DialState, PeerState, PeerView};
use crate::store::{Census, DATABASES};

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
        let Some(running) = self.running.get().filter(|_| self.is_unfilled.load(Ordering::Relaxed)) else {
            return false;
        };
        let (dials, view) = (running.links.dials(), running.links.view());
        // With its first report come those of the nodes behind it, which it may itself be filling from.
        let is_level = |peer: &PeerView| peer.state == PeerState::Connected && peer.skew_ms.is_some();
        let is_pending = |state: &DialState| match state {
            DialState::Dialling => !running.links.is_paused(),
            DialState::Linked(node) => !view.peers.iter().any(|peer| peer.node == *node && is_level(peer)),
            DialState::Failing(_) | DialState::Myself => false,
        };
        let is_filling = view.is_behind
            || dials.iter().any(|(_, state)| is_pending(state))
            || view.peers.iter().any(|peer| peer.state.is_linked() && !is_level(peer));
        if !is_filling && view.peers.iter().any(is_level) {
            self.is_unfilled.store(false, Ordering::Relaxed);
        }
        is_filling
    }

    /// The databases that have keys, unless a script holds the store.
    pub fn key_counts(&self) -> Option<Vec<(u8, Census)>> {
        let txn = self.enter(false)?;
        Some((0..DATABASES).map(|db| (db, txn.census(db))).filter(|(_, census)| census.keys > 0).collect())
    }
}
