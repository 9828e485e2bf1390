//! Snapshots and merges while other threads write. The seed fixes the commands, but not how the threads interleave.

use std::sync::atomic::{AtomicUsize, Ordering};

use zmesh::crdt::{Clock, Stamp};
use zmesh::store::Store;

use super::rig::{self, NOW, Rig, Snapshot};
use crate::oracle::named;
use crate::seeds;
use crate::workload::{self, Command, Workload};

const WRITERS: usize = 3;
const REQUESTS: usize = 400;

fn request(store: &Store, commands: &[Command]) {
    let is_exclusive = commands.len() > 1 || commands.iter().any(Command::needs_exclusive);
    let mut txn = if is_exclusive { store.exclusive(NOW) } else { store.shared(NOW) };
    // Listing keys is no point in time, and nor is counting them, so the two may differ here.
    for command in commands.iter().filter(|command| !matches!(command.verb, workload::Verb::Keys)) {
        workload::execute(&mut txn, command);
    }
}

/// A snapshot must equal what a replica holds once it has replayed the log up to the snapshot's clock, and no further.
#[test]
fn a_snapshot_taken_during_writes_is_a_point_in_time() {
    seeds::for_each(10, |rng| {
        let (mut rig, workload, done) = (Rig::new(rng, 2), Workload::new(rng, 100), AtomicUsize::new(0));
        let (store, mut snapshots) = (rig.store(0), Vec::new());
        std::thread::scope(|scope| {
            let writer = |_| {
                let (mut rng, workload, done) = (rng.fork(), &workload, &done);
                scope.spawn(move || {
                    for _ in 0..REQUESTS {
                        request(store, &workload.request(&mut rng));
                        done.fetch_add(1, Ordering::Relaxed);
                        std::thread::yield_now();
                    }
                })
            };
            let writers: Vec<_> = (0..WRITERS).map(writer).collect();
            let await_writes = || {
                let wanted = done.load(Ordering::Relaxed) + 10;
                while done.load(Ordering::Relaxed) < wanted && !writers.iter().all(|writer| writer.is_finished()) {
                    std::thread::yield_now();
                }
            };
            while snapshots.is_empty() || !writers.iter().all(|writer| writer.is_finished()) {
                let capture = store.capture();
                await_writes();
                snapshots.push(Snapshot::read(capture));
            }
        });
        let writer = store.writer().id;
        let replica = rig::numbering(store, rig.store(1))[writer.index()];
        for snapshot in snapshots {
            let time = snapshot.checkpoint.clock.get(writer);
            rig.offer_ops(0, 1, |store, offer| offer.previous < time && store.shared(NOW).receive(offer).is_ok());
            let copy = snapshot.load(rng);
            let reached = Clock::from_iter([Stamp { origin: replica, time: rig.store(1).time_of(replica) }]);
            assert_eq!(named(&copy, &copy.clock()), named(rig.store(1), &reached));
            assert_eq!(copy.digest().0, rig.store(1).digest().0);
        }
    });
}

/// Large parts are merged while clients go on writing to them. The result must be what the ops alone give.
#[test]
fn a_merge_during_writes_equals_a_replay_of_the_ops() {
    seeds::for_each(20, |rng| {
        let (mut rig, workload) = (Rig::new(rng, 3), Workload::new(rng, 100));
        let (mut own_rng, (busy, other)) = (rng.fork(), (rig.store(0), rig.store(1)));
        std::thread::scope(|scope| {
            let writer =
                scope.spawn(|| (0..REQUESTS * 10).for_each(|_| request(busy, &workload.request(&mut own_rng))));
            while !writer.is_finished() {
                rig.merge(&Snapshot::read(busy.capture()), 1);
                (0..10).for_each(|_| request(other, &workload.request(rng)));
                rig.merge(&Snapshot::read(other.capture()), 0);
            }
        });
        // Its join.
        rig.send_ops(2, 0, 1);
        let mut before = None;
        while before.replace(rig.store(2).clock()) != Some(rig.store(2).clock()) {
            (0..2).for_each(|from| rig.send_ops(from, 2, usize::MAX));
        }
        assert_eq!(named(rig.store(2), &rig.store(2).clock()), named(rig.store(0), &rig.store(0).clock()));
        assert_eq!(rig.store(2).digest().0, rig.store(0).digest().0);
    });
}
