//! An image leaves out what the store held when it was decoded. The store may change in any way before the merge.

use fastrand::Rng;

use super::rig::{NOW, Rig, Snapshot};
use crate::oracle::Oracle;
use crate::seeds::{self, pair};
use crate::workload::Workload;

const NODES: usize = 3;

fn step(rng: &mut Rng, rig: &mut Rig, oracle: &mut Oracle, workload: &Workload) {
    let (at, other) = pair(rng, NODES);
    match rng.u8(..10) {
        0..5 => _ = oracle.request(rig.store(at), NOW, &workload.request(rng)),
        5..7 => rig.send_ops(other, at, rng.usize(1..8)),
        7..9 => rig.sync(rng, other, at),
        _ => rig.collect(at),
    }
}

#[test]
fn changes_between_decoding_and_merging_follow_the_model() {
    seeds::for_each(300, |rng| {
        let (mut rig, mut oracle, workload) = (Rig::new(rng, NODES), Oracle::default(), Workload::new(rng, 60));
        rig.stores().for_each(|store| oracle.begun(store));
        for _ in 0..12 {
            (0..rng.usize(..20)).for_each(|_| step(rng, &mut rig, &mut oracle, &workload));
            let (at, from) = pair(rng, NODES);
            let image = Snapshot::read(rig.store(from).capture()).image(rig.store(at)).unwrap();
            (0..rng.usize(..12)).for_each(|_| step(rng, &mut rig, &mut oracle, &workload));
            rig.store(at).merge(image, 0);
            oracle.check(rig.store(at), NOW);
        }
        rig.converge(rng);
    });
}
