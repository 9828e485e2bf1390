//! Knowing where a write is: WAIT, tokens and digests.

use std::thread;

use crate::harness::{Mesh, eventually, run};

#[test]
fn wait_counts_the_nodes_that_hold_the_clients_writes() {
    let mesh = Mesh::start("a-b b-c", &[]);
    mesh["a"].run("SET k 1");
    assert_eq!(mesh["a"].run("WAIT 2 0"), "2");
    assert_eq!(mesh["c"].run("GET k"), "1");

    mesh.cut("b", "c");
    mesh["a"].run("SET k 2");
    assert_eq!(mesh["a"].run("WAIT 1 0"), "1");
    assert_eq!(mesh["a"].run("WAIT 2 100"), "1");
    thread::scope(|scope| {
        let waiting = scope.spawn(|| mesh["a"].run("WAIT 2 0"));
        let mut other = mesh["a"].connect();
        eventually("it waits", || run(&mut other, "INFO clients").contains("blocked_clients:1"));
        mesh.heal();
        assert_eq!(waiting.join().unwrap(), "2");
    });
    assert_eq!(mesh["c"].run("GET k"), "2");
}

#[test]
fn a_write_that_wait_counted_survives_the_loss_of_its_node_and_a_kill_of_the_other() {
    let mut mesh = Mesh::start("a-b", &[]);
    mesh["a"].run("SET k v");
    assert_eq!(mesh["a"].run("WAIT 1 0"), "1");
    mesh["b"].kill();
    mesh["a"].kill();
    mesh["b"].start();
    assert_eq!(mesh["b"].run("GET k"), "v");
}

#[test]
fn a_token_lets_a_user_read_their_writes_elsewhere_even_across_restarts() {
    let mut mesh = Mesh::start("a-b", &[]);
    mesh.cut("a", "b");
    mesh["a"].run("SET k v");
    let before = mesh["a"].run("CRDT.CLOCK");
    mesh["a"].restart();
    let tokens = [before, mesh["a"].run("CRDT.CLOCK")];
    for token in &tokens {
        assert_eq!(mesh["a"].run(&format!("CRDT.WAIT {token} 1")), "1");
        assert_eq!(mesh["b"].run(&format!("CRDT.WAIT {token} 50")), "0");
    }
    mesh.heal();
    assert_eq!(mesh["b"].run(&format!("CRDT.WAIT {} 0", tokens[1])), "1");
    assert_eq!(mesh["b"].run("GET k"), "v");
    assert!(mesh["b"].run("CRDT.WAIT nonsense 1").starts_with("error ERR invalid token"));
}

#[test]
fn idle_peers_compare_digests_by_themselves() {
    let mesh = Mesh::start("a-b", &[]);
    mesh["a"].run("ZINCRBY board 1.5 x");
    for node in mesh.running() {
        eventually("the digests were compared", || node.info("crdt", "peer0").contains("digest=equal"));
        assert_eq!(node.figure("crdt", "digest_mismatches"), 0);
    }
}
