//! A *baton*: the right to write the keys that match one pattern. One origin has it at a time.
//!
//! Its state only grows, and an op carries a piece of that state, so ops and state merges combine in the same way. A
//! *claim* outranks all that it saw. A *pass* keeps its claim's rank, and counts one further. Both are ops, so whoever has
//! the baton has every write that was made under it.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::MemberId;
use crate::crdt::{Origin, Time};

/// The longest pattern.
pub const MAX_PATTERN: usize = 512;

/// Who has a baton, and by which right. The greatest counts.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Tenure {
    /// These three are the claim's rank.
    pub count: u64,
    pub time: Time,
    pub claimant: Origin,
    /// A claim cannot be used until its claimant has passed the baton to itself.
    pub passes: u64,
    /// With none, the rule has ended.
    pub holder: Option<Origin>,
    /// How long the holder's ask lay at the one who passed it.
    pub lay_micros: u64,
}

/// A member's latest request for a baton.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Ask {
    /// Higher than all that it saw. The lowest is served first.
    pub ticket: u64,
    pub origin: Origin,
    /// Whether it was served or withdrawn.
    pub is_over: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Baton {
    pub tenure: Tenure,
    /// Those who know of that tenure's claim, and have stopped writing under any other.
    pub acknowledged: BTreeSet<Origin>,
    pub asks: BTreeMap<MemberId, Ask>,
}

impl From<Tenure> for Baton {
    fn from(tenure: Tenure) -> Self {
        Self { tenure, acknowledged: BTreeSet::new(), asks: BTreeMap::new() }
    }
}

impl Tenure {
    pub fn claim(seen: Option<&Self>, time: Time, claimant: &Origin) -> Self {
        let count = seen.map_or(0, |seen| seen.count.saturating_add(1));
        Self { count, time, claimant: claimant.clone(), passes: 0, holder: Some(claimant.clone()), lay_micros: 0 }
    }

    pub fn passed_to(&self, holder: &Origin, lay_micros: u64) -> Self {
        Self { passes: self.passes.saturating_add(1), holder: Some(holder.clone()), lay_micros, ..self.clone() }
    }

    /// It outranks a claim that is concurrent with it.
    pub fn ended(&self) -> Self {
        Self { count: self.count.saturating_add(2), holder: None, ..self.clone() }
    }

    pub fn is_confirmed(&self) -> bool {
        self.passes > 0
    }

    pub fn is_held_by(&self, origin: &Origin) -> bool {
        self.is_confirmed() && self.holder.as_ref() == Some(origin)
    }
}

impl Baton {
    pub fn merge(&mut self, Self { tenure, mut acknowledged, asks }: Self) {
        if tenure > self.tenure {
            (self.tenure, self.acknowledged) = (tenure, acknowledged);
        } else if tenure == self.tenure {
            self.acknowledged.append(&mut acknowledged);
        }
        for (member, ask) in asks {
            if self.asks.get(&member).is_none_or(|held| *held < ask) {
                self.asks.insert(member, ask);
            }
        }
    }

    /// The asks that are not over, in the order in which they are served.
    pub fn queue(&self) -> Vec<(MemberId, &Ask)> {
        let mut queue: Vec<_> = self.asks.iter().filter(|(_, ask)| !ask.is_over).map(|(&id, ask)| (id, ask)).collect();
        queue.sort_by_key(|&(_, ask)| ask);
        queue
    }

    pub fn new_ask(&self, origin: &Origin) -> Ask {
        let highest = self.asks.values().map(|ask| ask.ticket).max().unwrap_or(0);
        Ask { ticket: highest.saturating_add(1), origin: origin.clone(), is_over: false }
    }
}

impl Ask {
    pub fn over(&self) -> Self {
        Self { is_over: true, ..self.clone() }
    }
}
