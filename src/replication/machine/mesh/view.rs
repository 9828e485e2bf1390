//! The mesh as one node sees it, for INFO and for monitoring.

use std::sync::Arc;

use super::Mesh;
use crate::crdt::{Clock, MemberId, NodeName, Origin, OriginId, Time};
use crate::replication::machine::reports::Known;
use crate::replication::machine::time::Now;
use crate::replication::wire::{Mode, Profile};
use crate::store::Awaited;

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
    /// Snapshots whose transfer to this node went on after a dropped link.
    pub transfers_resumed: u64,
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
    pub id: MemberId,
    pub incarnation: u64,
    /// The newest version that it knows.
    pub version: u32,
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
    pub profile: Option<Arc<Profile>>,
}

#[derive(Clone, Debug, Default)]
pub struct View {
    pub peers: Vec<PeerView>,
    pub counters: Counters,
    /// Whether some node is being heard from, all of whose writes this one has not yet had at any time.
    pub is_behind: bool,
    /// The names that several members have.
    pub namesakes: Vec<NodeName>,
    /// The members that keep the mesh at version 1.
    pub to_upgrade: Vec<NodeName>,
    /// How far the wall clock is ahead of the node's time.
    pub lead_ms: i64,
}

impl View {
    /// The other nodes that are in reach, each with whether it is linked.
    pub fn heard(&self) -> Vec<(Origin, bool)> {
        let origin = |peer: &PeerView| Origin { node: peer.node.clone(), incarnation: peer.incarnation };
        self.peers
            .iter()
            .filter(|peer| peer.state.is_in_reach())
            .map(|peer| (origin(peer), peer.state.is_linked()))
            .collect()
    }
}

impl Mesh {
    pub fn view(&self, now: Now) -> View {
        let (leading, members) = (self.leading_links(), self.store.members());
        let awaited = self.store.awaited_cuts().unwrap_or_default();
        let peer = |origin: OriginId| {
            let (known, name) = (self.reports.others.get(&origin), self.store.origins().get(origin));
            let link = leading.iter().find(|link| link.peer == origin).map(|link| &self.links[&link.id]);
            let state = match link.map(|link| &link.receiver) {
                Some(receiver) if receiver.mode == Mode::Snapshot => PeerState::Merging,
                Some(receiver) if receiver.is_caught_up => PeerState::Connected,
                Some(_) => PeerState::CatchingUp,
                None if self.is_relayed(origin, now) => PeerState::Relayed,
                None => PeerState::Unreachable,
            };
            let (id, version) = match link {
                Some(link) => (link.hello.member, link.hello.version),
                None => members.find(&name).map(|join| (join.id, join.version))?,
            };
            let settled = known.and_then(|known| known.settled.clone()).unwrap_or_default();
            let lacks = |who, held: &Clock| awaited.get(&who).is_some_and(|cuts| !held.covers(cuts));
            Some(PeerView {
                node: name.node,
                incarnation: name.incarnation,
                id,
                version,
                state,
                lag_ms: known.map_or(0, |known| known.lag_ms(now)),
                skew_ms: known.and_then(|known| known.vote(now)).map(|vote| vote.wall_ms),
                is_skewed: known.is_some_and(|known| known.is_skewed),
                is_equal: self.digests.peers.get(&origin).and_then(|digest| digest.is_equal),
                profile: known.and_then(|known| known.latest.profile.clone()),
                holds_markers: lacks(Awaited::Origin(origin), &settled.applied)
                    || lacks(Awaited::EveryMember, &settled.durable),
            })
        };

        // A node that has restarted, this one too, has two origins here until its new join is applied.
        let me = &self.store.writer().origin;
        let running = self.links.values().map(|link| &link.hello.origin).chain([me]);
        let joining: Vec<_> =
            running.filter(|origin| members.find(origin).is_none()).map(|origin| &origin.node).collect();
        let mut peers: Vec<_> = self.other_members().into_iter().filter_map(peer).collect();
        peers.retain(|peer| peer.state.is_linked() || !joining.contains(&&peer.node));
        peers.sort_by(|a, b| (&a.node, a.id).cmp(&(&b.node, b.id)));

        let pairs = members.present().windows(2).filter(|pair| pair[0].origin.node == pair[1].origin.node);
        let mut namesakes: Vec<_> = pairs.map(|pair| pair[0].origin.node.clone()).collect();
        namesakes.dedup();
        let is_unmet = |(&origin, known): (_, &Known)| known.settled.is_none() && self.is_relayed(origin, now);
        View {
            peers,
            counters: self.counters(),
            is_behind: self.reports.others.iter().any(is_unmet),
            namesakes,
            to_upgrade: self.members_to_upgrade(),
            lead_ms: self.timekeeper.lead_ms(),
        }
    }

    /// Whether its reports keep coming, over the links that there are now.
    pub(super) fn is_relayed(&self, origin: OriginId, now: Now) -> bool {
        self.reports
            .others
            .get(&origin)
            .is_some_and(|known| known.received_ms > self.unlinked_ms && known.is_fresh(now))
    }

    pub fn counters(&self) -> Counters {
        Counters { ops_applied: self.tally.applied, ops_repeated: self.tally.repeated, ..self.counters }
    }

    /// For each member in reach, the newest of this node's writes that it is known to hold.
    pub fn holders(&self, now: Now) -> Vec<Time> {
        let is_in_reach = |origin: &OriginId| self.is_linked(*origin) || self.is_relayed(*origin, now);
        let held = |origin| Some(self.reports.others.get(&origin)?.latest.applied.get(self.store.writer().id));
        self.other_members().into_iter().filter(is_in_reach).map(|origin| held(origin).unwrap_or_default()).collect()
    }
}
