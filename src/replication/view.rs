//! The mesh as one node sees it, for INFO and for monitoring.

use super::message::Mode;
use super::reports::Known;
use super::{Mesh, Now};
use crate::crdt::{NodeName, OriginId, Time};

/// A member counts as reachable through others while its reports keep coming.
const RELAYED_MS: u64 = 3000;

/// Totals since the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    pub bytes_sent: u64,
    pub bytes_received: u64,
    pub ops_sent: u64,
    pub ops_applied: u64,
    /// Ops that arrived although they were applied already.
    pub ops_repeated: u64,
    pub state_merges: u64,
    pub snapshots_sent: u64,
    pub digest_checks: u64,
    pub digest_mismatches: u64,
    /// Published messages that a peer missed because it was far behind.
    pub messages_dropped: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PeerState {
    /// Linked, and its ops arrive as it makes them.
    Connected,
    /// Linked, and this node is taking what it missed.
    CatchingUp,
    /// Linked, and this node is taking its snapshot.
    Merging,
    /// Not linked, but heard through other nodes.
    Relayed,
    Unreachable,
}

impl PeerState {
    pub fn name(self) -> &'static str {
        match self {
            Self::Connected => "connected",
            Self::CatchingUp => "catching-up",
            Self::Merging => "merging",
            Self::Relayed => "relayed",
            Self::Unreachable => "unreachable",
        }
    }

    pub fn is_in_reach(self) -> bool {
        self != Self::Unreachable
    }

    pub fn is_linked(self) -> bool {
        !matches!(self, Self::Relayed | Self::Unreachable)
    }
}

/// One other member.
#[derive(Clone, Debug)]
pub struct PeerView {
    pub node: NodeName,
    pub state: PeerState,
    /// How long it has lacked a write that this node has.
    pub lag_ms: u64,
    /// How far its wall clock is ahead, if it has been heard.
    pub skew_ms: Option<i64>,
    pub is_skewed: bool,
    /// The result of the last comparison of digests.
    pub is_equal: Option<bool>,
    /// Whether markers wait for it.
    pub holds_markers: bool,
}

#[derive(Clone, Debug, Default)]
pub struct View {
    pub peers: Vec<PeerView>,
    pub counters: Counters,
    /// Whether some node is being heard from, all of whose writes this one has not yet had at any time.
    pub is_behind: bool,
}

impl Mesh {
    pub fn view(&self, now: Now) -> View {
        let (leading, awaited) = (self.leading_links(), self.store.oldest_marker_clock());
        let peer = |origin: OriginId| {
            let known = self.reports.others.get(&origin);
            let link = leading.iter().find(|(peer, _)| *peer == origin).map(|(_, id)| &self.links[id].receiver);
            let state = match link {
                Some(receiver) if receiver.mode == Mode::Snapshot => PeerState::Merging,
                Some(receiver) if receiver.is_caught_up => PeerState::Connected,
                Some(_) => PeerState::CatchingUp,
                None if self.is_relayed(origin, now) => PeerState::Relayed,
                None => PeerState::Unreachable,
            };
            let settled = known.and_then(|known| known.settled.as_ref());
            PeerView {
                node: self.store.origins().get(origin).node,
                state,
                lag_ms: known.map_or(now.steady_ms - self.started_ms, |known| known.lag_ms(now)),
                skew_ms: known.map(|known| known.skew_ms),
                is_skewed: known.is_some_and(|known| known.is_skewed),
                is_equal: self.digests.peers.get(&origin).and_then(|digest| digest.is_equal),
                holds_markers: awaited
                    .as_ref()
                    .is_some_and(|clock| !settled.is_some_and(|held| held.durable.covers(clock))),
            }
        };
        let mut peers: Vec<_> = self.other_members().into_iter().map(peer).collect();
        // A node that has restarted has two origins here until its new join is applied.
        peers.sort_by(|a, b| a.node.cmp(&b.node).then(b.state.is_linked().cmp(&a.state.is_linked())));
        peers.dedup_by(|later, first| later.node == first.node);
        let is_unmet = |(&origin, known): (_, &Known)| known.settled.is_none() && self.is_relayed(origin, now);
        View { peers, counters: self.counters(), is_behind: self.reports.others.iter().any(is_unmet) }
    }

    fn is_relayed(&self, origin: OriginId, now: Now) -> bool {
        let is_fresh = |heard_ms: u64| heard_ms > self.unlinked_ms && now.steady_ms - heard_ms < RELAYED_MS;
        self.reports.others.get(&origin).is_some_and(|known| is_fresh(known.heard_ms))
    }

    pub fn counters(&self) -> Counters {
        Counters { ops_applied: self.tally.applied, ops_repeated: self.tally.repeated, ..self.counters }
    }

    /// For each member in reach, the newest of this node's writes that it is known to hold.
    pub fn holders(&self, now: Now) -> Vec<Time> {
        let is_in_reach =
            |origin: &OriginId| self.links.values().any(|link| link.peer == *origin) || self.is_relayed(*origin, now);
        let held = |origin| Some(self.reports.others.get(&origin)?.latest.applied.get(self.store.writer().id));
        self.other_members().into_iter().filter(is_in_reach).map(|origin| held(origin).unwrap_or_default()).collect()
    }
}
