//! Clients write on all sides while nodes are killed and links are cut.

use crate::harness::{Mesh, Node, Writers};

const NAMES: [&str; 3] = ["a", "b", "c"];

/// Returns how many state merges the nodes' last processes made.
fn increments_count_once_through_faults(flags: &[&str], rounds: u64) -> u64 {
    let seed = fastrand::u64(..);
    println!("seed {seed}");
    let (mut random, mut mesh) = (fastrand::Rng::with_seed(seed), Mesh::start("a-b-c", flags));
    let writers = Writers::start(mesh.running());
    for _ in 0..rounds {
        let mut names = NAMES;
        random.shuffle(&mut names);
        match random.u8(..4) {
            0 => mesh.partition(&[&names[..1], &names[1..]]),
            1 => mesh.cut(names[0], names[1]),
            _ => mesh.heal(),
        }
        writers.advance(mesh.running(), random.usize(1..60));
        random.shuffle(&mut names);
        let victims = &names[..[1, 1, 2, 3][random.usize(..4)]];
        for name in victims {
            if random.bool() {
                mesh[name].run("BGSAVE");
            }
            mesh[name].kill();
        }
        writers.advance(mesh.running(), random.usize(1..20));
        for name in victims {
            mesh[name].start();
            Writers::assert_whole(&mesh[name]);
        }
    }
    mesh.heal();
    let acknowledged = writers.finish();
    mesh.sync();
    mesh.running().for_each(|node| acknowledged.assert_counted_once(node));
    mesh.running().map(|node| node.figure("crdt", "state_merges")).sum()
}

#[test]
fn acknowledged_increments_count_once_through_kills_and_partitions() {
    increments_count_once_through_faults(&[], 6);
}

#[test]
fn acknowledged_increments_count_once_by_state_merges_alone() {
    assert!(increments_count_once_through_faults(&["--repl-backlog-size", "0"], 6) > 0);
}

#[test]
#[ignore = "it kills nodes about 100 times"]
fn acknowledged_increments_count_once_through_many_faults() {
    for backlog in ["256mb", "0"] {
        increments_count_once_through_faults(&["--repl-backlog-size", backlog], 30);
    }
}

#[test]
fn a_lone_node_keeps_what_it_acknowledged_under_every_appendfsync() {
    for policy in ["always", "everysec", "no"] {
        let mut node = Node::started(&["--appendfsync", policy]);
        let writers = Writers::start([&node; 4]);
        for _ in 0..3 {
            writers.advance([&node], 10);
            node.kill();
            node.start();
        }
        writers.finish().assert_counted_once(&node);
    }
}

#[test]
fn a_dead_nodes_last_writes_reach_the_nodes_that_it_did_not() {
    let mut mesh = Mesh::start("a-b-c", &[]);
    mesh.cut("a", "c");
    mesh.cut("b", "c");
    assert_eq!(mesh["a"].run("INCRBY n 5"), "5");
    mesh.sync();
    mesh["a"].kill();
    mesh.heal();
    mesh.sync();
    assert_eq!(mesh["c"].run("GET n"), "5");
}
