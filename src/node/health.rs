//! Whether clients should be sent to this node, and what they are told when it cannot serve them.

use std::sync::atomic::Ordering;

use super::Node;
use crate::error::Error;
use crate::replication::{DialState, PeerState, PeerView, Stage};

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
            () if self.is_forgotten() => Err("forgotten by its mesh"),
            () if self.is_filling() => Err("filling from a peer"),
            () if self.stage() < Stage::Serving => Err("catching up with its peers"),
            () => Ok(()),
        }
    }

    #[inline]
    pub fn is_forgotten(&self) -> bool {
        self.running.get().is_some_and(|running| running.links.is_forgotten())
    }

    /// The error for a data command on a node that was forgotten. What it holds is out of date, and no write would spread.
    #[cold]
    pub fn forgotten(&self) -> Error {
        let name = &self.identity.node_id;
        Error::coded(format!("FORGOTTEN node {name} was forgotten by its mesh; wipe its dir to let it join again"))
    }

    /// The error for a write past `maxmemory`. It names the absent members that markers are kept for.
    #[cold]
    pub fn out_of_memory(&self) -> Error {
        const MOST_NAMES: usize = 5;
        let view = self.running.get().map(|running| running.links.view()).unwrap_or_default();
        let absent = view.peers.iter().filter(|peer| peer.holds_markers && !peer.state.is_in_reach());
        let names: Vec<_> = absent.take(MOST_NAMES).map(|peer| peer.node.as_str()).collect();
        let Some(first) = names.first() else { return Error::OutOfMemory };
        Error::coded(format!(
            "{} Markers of deleted counters are kept for members that are away ({}); bring them back, or run CRDT.PEER \
             FORGET {first}",
            Error::OutOfMemory,
            names.join(", ")
        ))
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
