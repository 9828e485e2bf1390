//! The whole core on virtual time: the production store, storage and protocol, on disks and links in memory.
//!
//! A run has three phases. First clients write while faults strike. Then the faults stop, and every node must catch up
//! although the clients go on. Last the clients stop, and the nodes must become equal and let go of their markers.
//! Throughout, every reply is checked against the model.

mod absence;
mod applications;
mod elements;
mod faults;
mod frontier;
mod machine;
mod meeting;
mod network;
mod phases;
mod promises;
mod queues;
mod slow_links;
mod upkeep;
mod world;

use std::process::Command;

use fastrand::Rng;

use crate::seeds;

use world::{Shape, Totals, World};

/// One run with faults. Returns a hash of all that the nodes sent, and when.
fn run(rng: &mut Rng, totals: &mut Totals) -> u128 {
    let shape = if rng.u8(..4) == 0 { Shape::Full } else { Shape::Any };
    let mut world = World::new(rng.fork(), shape, totals);
    world.suffer();
    world.recover();
    world.shut_down();
    world.network.fingerprint.digest128()
}

#[test]
fn a_mesh_follows_the_model_through_faults_and_ends_equal() {
    let (mut totals, mut runs) = (Totals::default(), 0);
    seeds::for_each(120, |rng| {
        run(rng, &mut totals);
        runs += 1;
    });
    println!("{runs} runs: {totals:#?}");
    if runs >= 100 {
        let Totals { state_merges, ops_applied, collections, digest_checks, upgrades, .. } = totals;
        let Totals { expired_keys, void_expiries, .. } = totals;
        let counts = [state_merges, ops_applied, collections, digest_checks, upgrades, expired_keys, void_expiries];
        assert!(!counts.contains(&0), "a path is unused");
        // It takes a long absence and a short grace, which few runs have. `absence.rs` has them in every run.
        assert!(runs < 1000 || totals.keys_past_grace > 0, "no key went by the grace");
    }
}

#[test]
fn a_healthy_full_mesh_sends_each_op_once_to_each_node() {
    seeds::for_each(10, |rng| {
        let mut totals = Totals::default();
        let mut world = World::new(rng.fork(), Shape::Full, &mut totals);
        world.recover();
        world.check_each_op_crosses_once();
    });
}

/// Hashing that is keyed at random differs only between processes, so the test runs itself once more in another.
#[test]
fn a_seed_replays_exactly() {
    const IS_CHILD: &str = "ZMESH_REPLAYING";
    let mut fingerprints = Vec::new();
    seeds::for_each(10, |rng| fingerprints.push(run(rng, &mut Totals::default())));
    let line = format!("fingerprints: {fingerprints:x?}");
    println!("{line}");
    if std::env::var_os(IS_CHILD).is_none() {
        let mut child = Command::new(std::env::current_exe().unwrap());
        let output = child.args(["a_seed_replays_exactly", "--nocapture"]).env(IS_CHILD, "1").output().unwrap();
        let output = String::from_utf8_lossy(&output.stdout);
        assert!(output.contains(&line), "the second process printed {output}");
    }
}
