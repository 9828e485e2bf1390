//! Who belongs to the mesh. Joining and forgetting are ops, so every node knows every member, linked or not.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{NodeName, Origin, Time};

/// A random number that a node keeps in its directory. Forgetting a node bans it, so only a wipe lets that node back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct MemberId(pub u128);

/// A node's newest join. It joins again at every start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Join {
    pub time: Time,
    pub incarnation: u64,
    pub id: MemberId,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Members {
    joins: BTreeMap<NodeName, Join>,
    banned: BTreeSet<MemberId>,
}

impl Members {
    pub fn join(&mut self, name: &NodeName, join: Join) {
        let held = self.joins.entry(name.clone()).or_insert(join);
        *held = join.max(*held);
    }

    pub fn forget(&mut self, id: MemberId) {
        self.banned.insert(id);
    }

    pub fn merge(&mut self, other: &Self) {
        other.joins.iter().for_each(|(name, &join)| self.join(name, join));
        self.banned.extend(&other.banned);
    }

    pub fn is_banned(&self, id: MemberId) -> bool {
        self.banned.contains(&id)
    }

    /// The newest join under this name, even if it was forgotten since.
    pub fn get(&self, name: &NodeName) -> Option<Join> {
        self.joins.get(name).copied()
    }

    /// The present origin of each member.
    pub fn origins(&self) -> impl Iterator<Item = Origin> + '_ {
        let active = self.joins.iter().filter(|(_, join)| !self.is_banned(join.id));
        active.map(|(name, join)| Origin { node: name.clone(), incarnation: join.incarnation })
    }
}
