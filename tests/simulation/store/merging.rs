//! Every command on several stores, against the model, among ops, lazy merges, captures, restarts and collection.

use fastrand::Rng;
use zmesh::crdt::Time;
use zmesh::store::{DATABASES, Witnesses};

use super::rig::{self, NOW, Rig, Snapshot};
use crate::oracle::{Oracle, named};
use crate::seeds::{self, pair, pick};
use crate::workload::Workload;

struct World {
    rig: Rig,
    oracle: Oracle,
    workload: Workload,
    /// Each node's wall clock, in milliseconds.
    walls: Vec<u64>,
    /// Snapshots still on their way.
    snapshots: Vec<Snapshot>,
}

impl World {
    fn new(rng: &mut Rng) -> Self {
        let (count, mut oracle) = (rng.usize(2..5), Oracle { are_clocks_close: true, ..Oracle::default() });
        let rig = Rig::new(rng, count);
        rig.stores().for_each(|store| oracle.begun(store));
        let walls = (0..count).map(|_| NOW.millis() + pick(rng, &[0, 0, 3, 200])).collect();
        let mut world = Self { rig, oracle, workload: Workload::new(rng, 60), walls, snapshots: Vec::new() };
        if rng.u8(..4) > 0 {
            (0..count).for_each(|at| world.move_on(at));
        }
        world
    }

    fn move_on(&mut self, at: usize) {
        let store = self.rig.store(at);
        self.oracle.op(store, (&store.clock(), Time::ZERO), |_| store.shared(Time::ZERO).move_on());
    }

    fn now(&self, at: usize) -> Time {
        Time::from_millis(self.walls[at])
    }

    fn step(&mut self, rng: &mut Rng) {
        let (at, other) = pair(rng, self.walls.len());
        let (store, now) = (self.rig.store(at), self.now(at));
        match rng.u8(..100) {
            0 => self.move_on(at),
            1..48 => _ = self.oracle.request(store, now, &self.workload.request(rng)),
            48..58 => self.rig.send_ops(other, at, rng.usize(1..4)),
            58..70 => self.rig.sync(rng, other, at),
            70..73 => self.capture_while_writing(rng, at),
            73..78 if !self.snapshots.is_empty() => self.rig.merge(&pick(rng, &self.snapshots), at),
            78..80 => {
                // A member that was heard a moment ago, and holds all or nothing.
                let mut witnesses = Witnesses::default();
                witnesses.members[0].until_ms = now.millis() - rng.u64(..10);
                witnesses.members[0].holds = if rng.bool() { store.clock().into() } else { Default::default() };
                self.oracle.erase_expired(store, now, &witnesses);
                store.set_witnesses(witnesses.into());
            }
            80..86 => self.rig.collect(at),
            86..90 => self.oracle.check(store, now),
            90 => {
                self.rig.restart(rng, at);
                self.oracle.begun(self.rig.store(at));
            }
            _ => {
                let millis = rng.u64(..10);
                self.walls.iter_mut().for_each(|wall| *wall += millis);
            }
        }
    }

    /// What comes after a capture's moment, be it a write or a merge, must not show in it.
    fn capture_while_writing(&mut self, rng: &mut Rng, at: usize) {
        let (store, now) = (self.rig.store(at), self.now(at));
        let (clock, capture) = (named(store, &store.clock()), store.capture());
        for _ in 0..rng.usize(..6) {
            match rng.u8(..6) {
                0 if !self.snapshots.is_empty() => self.rig.merge(&pick(rng, &self.snapshots), at),
                1 => self.rig.collect(at),
                _ => _ = self.oracle.request(store, now, &self.workload.request(rng)),
            }
        }
        let snapshot = Snapshot::read(capture);
        let copy = snapshot.load(rng);
        assert_eq!(named(&copy, &copy.clock()), clock);
        rig::begin(rng, &copy, self.walls.len());
        self.oracle.begun(&copy);
        self.oracle.check(&copy, now);
        self.snapshots.push(snapshot);
    }
}

/// How many markers a snapshot holds.
fn markers_in(rng: &mut Rng, snapshot: &Snapshot) -> usize {
    snapshot.load(rng).marker_count()
}

#[test]
fn stores_follow_the_model_and_end_equal() {
    seeds::for_each(600, |rng| {
        let mut world = World::new(rng);
        (0..200).for_each(|_| world.step(rng));
        world.rig.converge(rng);
        for (at, store) in world.rig.stores().enumerate() {
            let digest = store.digest();
            world.rig.collect(at);
            world.oracle.check(store, world.now(at));
            assert_eq!(store.digest(), digest, "collecting markers changed the digest");
            assert_eq!((store.marker_count(), markers_in(rng, &Snapshot::read(store.capture()))), (0, 0));
        }
        let (store, now) = (world.rig.store(0), world.now(0));
        // The first pass may only end a round.
        for _ in 0..2 {
            world.oracle.erase_expired(store, now, &Witnesses::none());
        }
        world.oracle.check(store, now);
        for db in 0..DATABASES {
            assert_eq!(store.shared(now).census(db).expired, 0, "an expired key was left");
        }
    });
}
