//! Expired keys leave memory without being read.

use std::time::{Duration, Instant};

use crate::harness::{Mesh, Node, Wire, eventually, eventually_eq};

/// A member may have seen the keys that are born up to 4 s after its last word. This is safely past that.
pub const LINK_OUTLIVES_MS: u64 = 4500;

fn expired_keys(node: &Node) -> usize {
    node.info("stats", "expired_keys").parse().unwrap()
}

/// Writes keys of every type, four for each of `count`, that last `ms`.
fn write_keys(node: &Node, count: usize, ms: u64) {
    let mut client = node.wire();
    for n in 0..count {
        let writes = format!("SET s{n} v; ZADD z{n} 1 x; HSET h{n} f v; SADD t{n} x");
        let expiries = ['s', 'z', 'h', 't'].map(|kind| format!("PEXPIRE {kind}{n} {ms}")).join(";");
        assert_eq!(client.run_all(&format!("{writes}; {expiries}")), "1");
    }
}

#[test]
fn a_lone_node_erases_expired_keys_that_nobody_reads() {
    let node = Node::started(&[]);
    node.run("SET stays v EX 1000");
    write_keys(&node, 50, 20);
    eventually_eq(|| expired_keys(&node), 200);
    assert_eq!(node.run("KEYS *"), "[stays]");
}

#[test]
fn a_mesh_erases_expired_keys_once_every_member_has_been_heard() {
    let mesh = Mesh::start("a-b b-c", &[]);
    let empty = mesh["a"].run("CRDT.DIGEST");
    mesh.cut("b", "c");
    write_keys(&mesh["a"], 50, 20);
    eventually_eq(|| mesh["a"].run("DBSIZE"), "0");
    mesh.sync();
    assert_eq!(mesh.running().map(expired_keys).sum::<usize>(), 0);
    mesh.heal();
    mesh.running().for_each(|node| eventually_eq(|| node.run("CRDT.DIGEST"), empty.clone()));
}

#[test]
fn the_grace_ends_the_wait_for_a_member_that_is_gone_if_it_cannot_have_seen_the_keys() {
    let mut mesh = Mesh::start("a-b", &["--expire-grace", "1s"]);
    mesh["a"].run("SET seen v");
    mesh.sync();
    mesh["b"].kill();
    mesh["a"].run("PEXPIRE seen 1");
    mesh["a"].let_pass(LINK_OUTLIVES_MS);
    write_keys(&mesh["a"], 5, 20);
    eventually_eq(|| expired_keys(&mesh["a"]), 20);
    assert_ne!(mesh["a"].run("CRDT.EXPLAIN seen"), "[]");
}

#[test]
#[ignore = "it writes a million keys"]
fn clients_are_served_while_a_million_keys_expire() {
    const KEYS: usize = 1_000_000;
    const BATCH: usize = 10_000;
    // A member that is away holds the erasing back, so that all the keys fall due in one moment: when it is forgotten.
    let mut mesh = Mesh::start("a>b", &["--appendonly", "no", "--save", ""]);
    mesh["b"].kill();
    let (node, mut client) = (&mesh["a"], mesh["a"].wire());
    for first in (0..KEYS).step_by(BATCH) {
        client.write((first..first + BATCH).map(|n| Wire::encode(&format!("SET k{n} v PX 1"))).collect::<String>());
        (0..BATCH).for_each(|_| assert_eq!(client.read(), "OK"));
    }
    assert_eq!(expired_keys(node), 0);
    assert_eq!(node.run("CRDT.PEER FORGET b"), "OK");
    node.run("CONFIG SET expire-grace 1s");
    eventually("the erasing begins", || expired_keys(node) > 0);

    // Progress is the measure, not time: between two rounds of requests only a small part of the keys may go.
    let (mut erased, mut largest_step, mut slowest) = (expired_keys(node), 0, Duration::ZERO);
    while erased < KEYS {
        let start = Instant::now();
        assert_eq!(client.run_all("INCR n; MULTI; DEL n; EXEC"), "[1]");
        slowest = slowest.max(start.elapsed());
        let before = std::mem::replace(&mut erased, expired_keys(node));
        largest_step = largest_step.max(erased - before);
    }
    println!("the slowest round took {slowest:?}, and at most {largest_step} keys went during one");
    assert!((1..KEYS / 4).contains(&largest_step), "{largest_step} keys went while a client waited");
}
