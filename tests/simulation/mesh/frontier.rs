//! Checking that nodes let go of markers and expired keys only when they may, and knowing the one case in which that is
//! not enough.
//!
//! A marker goes once every member has seen its cut. But a node that was restored from a backup, or that no member knew
//! of, may lack the cut and hold a later increment that the collector lacked. If the two states are then merged, nothing
//! says how much of that run was erased. No value is promised after that, so a run that gets there ends.

use std::collections::BTreeMap;

use zmesh::crdt::Clock;
use zmesh::store::Store;

use super::machine::{Machine, Process};
use crate::model::{Seen, Writer};
use crate::oracle::{Oracle, named, writer};

/// A state merge has met an increment that was missing when its run's marker was collected.
#[derive(Debug)]
pub struct PastTheLimit;

#[derive(Default)]
pub struct Ledger {
    /// What each origin that has stopped held durably at its end.
    stopped: BTreeMap<Writer, Seen>,
    /// For each time that markers went: the ops that counted as acknowledged, and those that the collector had.
    collections: Vec<(Seen, Seen)>,
}

/// The members that a store knows, apart from itself.
fn other_members(store: &Store) -> Vec<Writer> {
    let members = store.members();
    members.origins().filter(|origin| origin.node != store.writer().origin.node).map(|origin| writer(&origin)).collect()
}

fn durable(oracle: &Oracle, process: &Process) -> Seen {
    oracle.covered(&named(&process.store, &process.storage.durable()))
}

impl Ledger {
    pub fn note_stop(&mut self, oracle: &Oracle, process: &Process) {
        self.stopped.insert(process.writer(), durable(oracle, process));
    }

    /// A store has collected the markers that `acknowledged` covers.
    pub fn check_collection(&mut self, oracle: &Oracle, (store, acknowledged): (&Store, &Clock), machines: &[Machine]) {
        let (acknowledged, seen) = (oracle.covered(&named(store, acknowledged)), oracle.seen(store));
        for member in other_members(store) {
            let running = machines.iter().flat_map(|machine| &machine.process).find(|other| other.writer() == member);
            let durable = running.map_or_else(|| self.stopped[&member].clone(), |process| durable(oracle, process));
            assert!(durable.covers(&acknowledged), "markers went before {member:?} held their cuts");
            let mut ops = oracle.history.ops.iter().enumerate().filter(|(_, op)| op.writer == member);
            let is_caught_up = ops.all(|(index, op)| seen.has(index) || op.seen.covers(&acknowledged));
            assert!(is_caught_up, "markers went before what {member:?} wrote without their cuts had arrived");
        }
        self.collections.push((acknowledged, seen));
    }

    /// A store has gone from `before` to `after` by a state merge. `is_member` says whether an origin still is one.
    pub fn check_merge(
        &self,
        oracle: &Oracle,
        (before, after): (&Seen, &Seen),
        is_member: impl Fn(&Writer) -> bool,
    ) -> Result<(), PastTheLimit> {
        let have_met = |seen: &Seen, (cut, increment): (usize, usize)| seen.has(cut) && seen.has(increment);
        let was_missed = |&(cut, increment): &(usize, usize)| {
            self.collections.iter().any(|(acknowledged, seen)| acknowledged.has(cut) && !seen.has(increment))
        };
        let mut missed = oracle.history.crossings().into_iter().filter(was_missed);
        let Some((_, increment)) = missed.find(|&pair| have_met(after, pair) && !have_met(before, pair)) else {
            return Ok(());
        };
        assert!(!is_member(&oracle.history.ops[increment].writer), "markers went without a running member's increment");
        Err(PastTheLimit)
    }
}

/// A store has erased a key with this deadline. It must have every write that could have extended it. That holds only
/// while no wall clock jumps back or is corrected.
pub fn check_expiry(oracle: &Oracle, store: &Store, deadline: u64) {
    let (seen, members) = (oracle.seen(store), other_members(store));
    let mut unseen = oracle.history.ops.iter().enumerate().filter(|(index, _)| !seen.has(*index));
    let missed = unseen.find(|(_, op)| op.wall_ms <= deadline && members.contains(&op.writer));
    assert!(missed.is_none(), "a key was erased that this op could have extended: {missed:?}");
}
