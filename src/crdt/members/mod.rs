//! Who belongs to the mesh, which version it writes, and who has each [`baton`].
//! Joining, forgetting and moving on are ops, so every node knows
//! every member, linked or not.
//!
//! A member is a directory, told apart by its id. A join outranks those under its name that it saw, and so replaces
//! them: that is how a wiped node takes its own place. A node that is replaced and still runs joins again as a *twin*,
//! which replaces nobody and which only its own next start replaces.

mod baton;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use baton::{Ask, Baton, MAX_PATTERN, Tenure};

use super::{NodeName, Origin};

/// The newest version of the disk format and the peer protocol. They are raised together.
pub const VERSION: u32 = 2;

/// A random number that a node keeps in its directory. Forgetting a node bans it, so only a wipe lets that node back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct MemberId(pub u128);

impl std::fmt::Display for MemberId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl MemberId {
    /// An id that no node has, whose ban says that an origin knows version 2. Version 1 has no other way to say that
    /// which its nodes would store and pass on.
    pub fn version_mark(origin: &Origin) -> Self {
        Self(u128::from(u64::from_be_bytes(*b"zmesh v2")) << 64 | u128::from(origin.incarnation))
    }
}

/// A node joins at every start.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Join {
    /// In version 1, the join's time.
    pub rank: u64,
    pub origin: Origin,
    pub id: MemberId,
    /// The newest version that the node knows, as far as the join itself says.
    pub version: u32,
}

/// What an op does to the members.
#[derive(Clone, Debug)]
pub enum Motion {
    Join(Join),
    JoinAsTwin(Join),
    Forget(MemberId),
    /// The mesh writes this version from now on.
    MoveOn(u32),
    /// News of the baton of a pattern.
    Baton(Vec<u8>, Box<Baton>),
}

/// The members as version 2 stores them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Roll {
    version: u32,
    /// Each id's newest join, twins' apart.
    joins: BTreeMap<MemberId, Join>,
    twins: BTreeMap<Origin, Join>,
    banned: BTreeSet<MemberId>,
    /// By their patterns, those of rules that have ended too.
    batons: BTreeMap<Vec<u8>, Baton>,
}

/// The members as version 1 stores them: the time, incarnation and id of each name's newest join.
#[derive(Default, Serialize, Deserialize)]
pub struct FirstRoll {
    joins: BTreeMap<NodeName, (u64, u64, MemberId)>,
    banned: BTreeSet<MemberId>,
}

/// It is cheap to clone and to read, however many members have come and gone.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Members {
    roll: Arc<Roll>,
    present: Arc<[Join]>,
}

impl Roll {
    fn apply(&mut self, motion: Motion) {
        fn keep_newest<K: Ord>(joins: &mut BTreeMap<K, Join>, key: K, join: Join) {
            if joins.get(&key).is_none_or(|held| *held < join) {
                joins.insert(key, join);
            }
        }
        match motion {
            Motion::Join(join) => keep_newest(&mut self.joins, join.id, join),
            Motion::JoinAsTwin(join) => keep_newest(&mut self.twins, join.origin.clone(), join),
            Motion::Forget(id) => _ = self.banned.insert(id),
            Motion::MoveOn(version) => self.version = self.version.max(version),
            Motion::Baton(pattern, news) => match self.batons.get_mut(&pattern) {
                Some(baton) => baton.merge(*news),
                None => _ = self.batons.insert(pattern, *news),
            },
        }
    }

    /// The join of the highest rank under each name, even if it was forgotten since.
    fn holders(&self) -> BTreeMap<&NodeName, &Join> {
        let mut holders = BTreeMap::new();
        for join in self.joins.values() {
            let held = holders.entry(&join.origin.node).or_insert(join);
            *held = join.max(held);
        }
        holders
    }
}

impl From<Roll> for Members {
    fn from(mut roll: Roll) -> Self {
        let Roll { joins, twins, .. } = &mut roll;
        twins.retain(|_, twin| joins.get(&twin.id).is_none_or(|own| own.rank < twin.rank));
        let mut present: Vec<Join> = roll.holders().into_values().chain(roll.twins.values()).cloned().collect();
        present.retain(|join| !roll.banned.contains(&join.id));
        for join in &mut present {
            if roll.banned.contains(&MemberId::version_mark(&join.origin)) {
                join.version = join.version.max(2);
            }
        }
        present.sort_by(|a, b| a.origin.cmp(&b.origin));
        present.dedup_by(|a, b| a.origin == b.origin);
        Self { roll: Arc::new(roll), present: present.into() }
    }
}

impl From<FirstRoll> for Members {
    fn from(FirstRoll { joins, banned }: FirstRoll) -> Self {
        let mut roll = Roll { banned, ..Roll::default() };
        for (node, (rank, incarnation, id)) in joins {
            roll.apply(Motion::Join(Join { rank, origin: Origin { node, incarnation }, id, version: 1 }));
        }
        roll.into()
    }
}

impl Members {
    pub fn apply(&mut self, motions: impl IntoIterator<Item = Motion>) {
        let mut roll = Arc::unwrap_or_clone(std::mem::take(&mut self.roll));
        motions.into_iter().for_each(|motion| roll.apply(motion));
        *self = roll.into();
    }

    pub fn merge(&mut self, other: &Self) {
        let Roll { version, joins, twins, banned, batons } = &*other.roll;
        let joins = joins.values().cloned().map(Motion::Join).chain(twins.values().cloned().map(Motion::JoinAsTwin));
        let batons = batons.iter().map(|(pattern, baton)| Motion::Baton(pattern.clone(), Box::new(baton.clone())));
        let bans = banned.iter().copied().map(Motion::Forget);
        self.apply(joins.chain(bans).chain(batons).chain([Motion::MoveOn(*version)]));
    }

    pub fn roll(&self) -> &Roll {
        &self.roll
    }

    pub fn first_roll(&self) -> FirstRoll {
        let entry = |join: &Join| (join.origin.node.clone(), (join.rank, join.origin.incarnation, join.id));
        FirstRoll { joins: self.roll.holders().into_values().map(entry).collect(), banned: self.roll.banned.clone() }
    }

    /// The version that the mesh writes.
    pub fn version(&self) -> u32 {
        self.roll.version.max(1)
    }

    /// The baton of a pattern, even if its rule has ended.
    pub fn baton(&self, pattern: &[u8]) -> Option<&Baton> {
        self.roll.batons.get(pattern)
    }

    /// The patterns of the exclusive keys in their order, each with its baton and who has or claims that.
    pub fn rules(&self) -> impl Iterator<Item = (&[u8], &Baton, &Origin)> {
        self.roll
            .batons
            .iter()
            .filter_map(|(pattern, baton)| Some((&pattern[..], baton, baton.tenure.holder.as_ref()?)))
    }

    pub fn is_banned(&self, id: MemberId) -> bool {
        self.roll.banned.contains(&id)
    }

    /// The join of each member's present origin, in the order of their names.
    pub fn present(&self) -> &[Join] {
        &self.present
    }

    /// The members that know only version 1. A join under the asking node's own name is of an earlier start.
    pub fn outdated<'a>(&'a self, me: &'a NodeName) -> impl Iterator<Item = &'a Join> {
        self.present.iter().filter(move |join| join.version < 2 && join.origin.node != *me)
    }

    pub fn find(&self, origin: &Origin) -> Option<&Join> {
        self.present.binary_search_by(|join| join.origin.cmp(origin)).ok().map(|index| &self.present[index])
    }

    /// Every join that is kept under this name, of members that were replaced or forgotten too.
    pub fn under<'a>(&'a self, name: &'a NodeName) -> impl Iterator<Item = &'a Join> {
        self.roll.joins.values().chain(self.roll.twins.values()).filter(move |join| join.origin.node == *name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn join(id: u128, incarnation: u64, rank: u64) -> Join {
        Join { rank, origin: Origin { node: NodeName::new("a").unwrap(), incarnation }, id: MemberId(id), version: 2 }
    }

    /// The incarnations that are present, which must not depend on the order or on how the motions arrive.
    fn present_after(motions: &[Motion]) -> Vec<u64> {
        let (mut forwards, mut merged) = (Members::default(), Members::default());
        forwards.apply(motions.iter().cloned());
        for motion in motions.iter().rev() {
            let mut one = Members::default();
            one.apply([motion.clone()]);
            merged.merge(&one);
        }
        assert_eq!(forwards, merged);
        forwards.present().iter().map(|join| join.origin.incarnation).collect()
    }

    #[test]
    fn a_new_id_replaces_its_namesake_until_that_one_joins_as_a_twin() {
        let mut motions = vec![Motion::Join(join(1, 10, 1)), Motion::Join(join(2, 20, 2))];
        assert_eq!(present_after(&motions), [20]);
        motions.push(Motion::JoinAsTwin(join(1, 10, 3)));
        assert_eq!(present_after(&motions), [10, 20]);
        motions.push(Motion::Join(join(2, 21, 4)));
        assert_eq!(present_after(&motions), [10, 21]);
        motions.push(Motion::Forget(MemberId(2)));
        assert_eq!(present_after(&motions), [10]);
        motions.push(Motion::Join(join(1, 11, 5)));
        assert_eq!(present_after(&motions), [11]);
    }

    #[test]
    fn a_members_version_survives_being_stored_by_version_1() {
        let (mut members, join) = (Members::default(), Join { version: 1, ..join(1, 10, 1) });
        members.apply([Motion::Join(join.clone())]);
        assert_eq!(Members::from(members.first_roll()).present()[0].version, 1);
        members.apply([Motion::Forget(MemberId::version_mark(&join.origin))]);
        assert_eq!(Members::from(members.first_roll()).present()[0].version, 2);
    }
}
