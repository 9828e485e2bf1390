//! What the other members are known to hold and to have written. It decides what this node may let go of.

use std::sync::Arc;

use crate::crdt::{Clock, NodeName, Stamp};

/// One other member.
#[derive(Clone, Debug)]
pub struct Witness {
    /// Nothing stands for members that this node may have and has yet to meet.
    pub node: Option<NodeName>,
    /// It holds this durably, and this node has all that it had written by then.
    pub holds: Arc<Clock>,
    /// This node has all that it wrote before this, in milliseconds since 1970.
    pub until_ms: u64,
    /// It has not seen any key that was born after this.
    pub blind_ms: u64,
}

#[derive(Clone, Debug)]
pub struct Witnesses {
    pub members: Vec<Witness>,
    /// `expire-grace` has passed for the deadlines before this.
    pub graced_ms: u64,
}

impl Default for Witnesses {
    /// Nothing is known.
    fn default() -> Self {
        let unmet = Witness { node: None, holds: Arc::default(), until_ms: 0, blind_ms: u64::MAX };
        Self { members: vec![unmet], graced_ms: 0 }
    }
}

impl Witnesses {
    /// Nobody is waited for.
    pub fn none() -> Self {
        Self { members: Vec::new(), graced_ms: 0 }
    }

    /// No member can have extended, unheard, a key whose deadline is before this.
    pub fn horizon_ms(&self) -> u64 {
        self.members.iter().map(|member| member.until_ms).min().unwrap_or(u64::MAX)
    }

    /// Whether every member that may have seen a key holds one of its records.
    pub fn all_hold(&self, record: Stamp, born_ms: u64) -> bool {
        self.members.iter().all(|member| member.holds.has(record) || born_ms > member.blind_ms)
    }

    /// Whether the grace has passed for a key that no absent member can have seen, and whose records the others hold.
    pub fn is_past_grace(&self, deadline: u64, born_ms: u64, records: &[Stamp]) -> bool {
        let is_harmless = |member: &Witness| {
            born_ms > member.blind_ms
                || (deadline < member.until_ms && records.iter().all(|&record| member.holds.has(record)))
        };
        deadline < self.graced_ms && self.members.iter().all(is_harmless)
    }

    /// Whether this node has all that `node` wrote up to a deadline.
    pub fn has_heard(&self, node: &NodeName, deadline: u64) -> bool {
        let may_be_it = |member: &&Witness| member.node.as_ref().is_none_or(|name| name == node);
        self.members.iter().filter(may_be_it).all(|member| deadline < member.until_ms)
    }
}
