//! Checking that nodes let go of markers only when they may, and lose no increment but those that the manual names.
//!
//! The marker of an origin that has ended goes once every member has seen its cut. But a node that was restored from a
//! backup, or that no member knew of, may hold a later increment of that run. If the two states are then merged, nothing
//! says how much of the run was erased, and it is removed whole.

use std::collections::BTreeMap;

use zmesh::store::{Acknowledged, Store};

use super::machine::{Machine, Process};
use crate::model::{Seen, Writer};
use crate::oracle::{Oracle, named, writer};

#[derive(Default)]
pub struct Ledger {
    /// What each origin that has stopped held durably at its end.
    stopped: BTreeMap<Writer, Seen>,
    collections: Vec<Collection>,
}

/// One time that markers went.
struct Collection {
    /// The ops that every member had acknowledged.
    acknowledged: Seen,
    /// Those that the collector had.
    seen: Seen,
    members: Vec<Writer>,
}

/// The members that a store knows, apart from itself.
fn other_members(store: &Store) -> Vec<Writer> {
    let members = store.members();
    let origins = members.present().iter().map(|join| &join.origin);
    origins.filter(|&origin| *origin != store.writer().origin).map(writer).collect()
}

fn durable(oracle: &Oracle, process: &Process) -> Seen {
    oracle.covered(&named(&process.store, &process.storage.durable()))
}

impl Ledger {
    pub fn note_stop(&mut self, oracle: &Oracle, process: &Process) {
        self.stopped.insert(process.writer(), durable(oracle, process));
    }

    /// A store has collected the markers that `acknowledged` covers.
    pub fn check_collection(
        &mut self,
        oracle: &Oracle,
        store: &Store,
        acknowledged: &Acknowledged,
        machines: &[Machine],
    ) {
        let (by_all, seen) = (oracle.covered(&named(store, &acknowledged.by_all)), oracle.seen(store));
        let has_all_before = |member: &Writer, cuts: &Seen| {
            let mut ops = oracle.history.ops.iter().enumerate().filter(|(_, op)| op.writer == *member);
            ops.all(|(index, op)| seen.has(index) || op.seen.covers(cuts))
        };
        for member in other_members(store) {
            let running = machines.iter().flat_map(|machine| &machine.process).find(|other| other.writer() == member);
            let durable = running.map_or_else(|| self.stopped[&member].clone(), |process| durable(oracle, process));
            assert!(durable.covers(&by_all), "markers went before {member:?} held their cuts");
            assert!(
                has_all_before(&member, &by_all),
                "markers went before all that {member:?} wrote without their cuts"
            );
        }
        for (&origin, clock) in &acknowledged.by_origin {
            let (origin, cuts) = (writer(&store.origins().get(origin)), oracle.covered(&named(store, clock)));
            assert!(has_all_before(&origin, &cuts), "the markers of {origin:?} went before its last increments");
        }
        self.collections.push(Collection { acknowledged: by_all, seen, members: other_members(store) });
    }

    /// A merge has removed the increments of these ops. Each must have been missing, though every member had been heard,
    /// when the marker of its run went; and no member may have had it then.
    pub fn check_loss(&self, oracle: &Oracle, increments: &[usize]) {
        let crossings = oracle.history.crossings();
        for &increment in increments {
            let writer = &oracle.history.ops[increment].writer;
            let was_missed = |cut: usize| {
                let lacked = |held: &&Collection| held.acknowledged.has(cut) && !held.seen.has(increment);
                self.collections.iter().filter(lacked).any(|held| !held.members.contains(writer))
            };
            // An op's later increments of the same run go with the first that crossed the cut.
            let is_late = |&(cut, crossed): &(usize, usize)| {
                oracle.history.ops[crossed].writer == *writer && crossed <= increment && was_missed(cut)
            };
            assert!(crossings.iter().any(is_late), "a merge removed the increment of op {increment}");
        }
    }
}
