//! The version that the mesh writes: when it moves on, and which nodes cannot be linked with for their version.

use super::Mesh;
use crate::crdt::NodeName;
use crate::crdt::members::Join;
use crate::replication::machine::link::Fault;
use crate::replication::machine::time::Now;
use crate::replication::wire::{Hello, Refusal};

/// A member of version 1 that was heard this lately keeps the mesh from linking with a node that has moved on.
const OUTDATED_MS: u64 = 5000;
/// The same for a node that is no member, and so may have moved on only because it knew of nobody.
const STRANGER_MS: u64 = 600_000;

impl Mesh {
    /// The members that must be upgraded before the mesh can move on.
    pub(super) fn members_to_upgrade(&self) -> Vec<NodeName> {
        let members = self.store.members();
        let linked = self.links.values().map(|link| &link.hello).filter(|hello| hello.version < 2);
        let origins = members
            .outdated(&self.store.writer().origin.node)
            .map(|join| &join.origin)
            .chain(linked.map(|hello| &hello.origin));
        let mut names: Vec<_> = origins.map(|origin| origin.node.clone()).collect();
        names.sort();
        names.dedup();
        names
    }

    /// Whether the node writes version 1 only because it has yet to make sure that no member needs that.
    pub(super) fn is_version_open(&self) -> bool {
        self.store.version() < self.store.version_known() && self.members_to_upgrade().is_empty()
    }

    /// Whether it has peers, and has caught up with each. Until then it may not know all of their members.
    pub(super) fn knows_peers_members(&self) -> bool {
        !self.links.is_empty() && self.links.values().all(|link| self.is_level_with(link.peer))
    }

    pub(super) fn should_move_on(&self) -> bool {
        if self.store.version() >= self.store.version_known() {
            return false;
        }
        let has_looked = self.has_tried_addresses || !self.settings.expects_peers;
        // A member may have gone back to version 1 while this node was down.
        let needs_no_answer = !self.roster.is_warned && (self.arrival.began_empty || self.other_members().is_empty());
        let has_asked = self.knows_peers_members() || (self.links.is_empty() && needs_no_answer);
        (has_looked && has_asked && self.is_version_open()) || self.links.values().any(|link| link.hello.writes >= 2)
    }

    /// Closes the links with nodes that cannot read what the mesh now writes.
    pub(super) fn close_outdated_links(&mut self, now: Now) {
        let version = self.store.version();
        while let Some((&id, _)) = self.links.iter().find(|(_, link)| link.hello.version < version) {
            self.close(id, Fault::Outdated, now);
        }
    }

    /// Fails if one of the two ends could not read the other, or its members could not.
    pub(super) fn check_version(&self, hello: &Hello, now: Now) -> Result<(), Refusal> {
        let (members, node) = (self.store.members(), hello.origin.node.clone());
        if hello.version < members.version() {
            return Err(Refusal::Outdated(node));
        }
        if hello.writes <= members.version() {
            return Ok(());
        }
        // Members that are not heard may be those of an old backup, and were upgraded long ago.
        let is_stranger = members.under(&node).all(|join| join.id != hello.member);
        let is_alive = |join: &Join| {
            let known = self.store.origins().find(&join.origin).and_then(|origin| self.reports.others.get(&origin));
            let silence_ms = known.map_or(u64::MAX, |known| known.silence_ms(now));
            let is_lately = if is_stranger {
                silence_ms < STRANGER_MS || now.steady_ms - self.started_ms < OUTDATED_MS
            } else {
                silence_ms < OUTDATED_MS
            };
            is_lately && join.origin.node != node
        };
        let has_linked = self.links.values().any(|link| link.hello.version < 2 && link.hello.origin.node != node);
        if has_linked || members.outdated(&self.store.writer().origin.node).any(is_alive) {
            let names: Vec<_> = self.members_to_upgrade().iter().take(3).map(NodeName::to_string).collect();
            return Err(Refusal::MovedOn { node, outdated: names.join(", ") });
        }
        Ok(())
    }
}
