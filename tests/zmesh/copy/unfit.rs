//! Servers with which a copy cannot be whole, although they give no error.

use std::net::TcpListener;

use super::relay::Step;
use super::waiting::once;
use super::{WRITES, assert_copies, assert_refuses, copy, url};
use crate::harness::{Mesh, Node, Port, Redis, Wire, connect, eventually, eventually_eq};

const MODES: [&[&str]; 3] = [&[], &["--verify"], &["--verify-only"]];

#[test]
fn a_source_that_cannot_have_the_data_is_refused() {
    let (to, mute) = (Node::started(&[]), Port::claim());
    assert!(
        matches!(copy(&(url(&to.port) + "/99"), &(url(&to.port) + "/1"), &[]), (1, said) if said.contains("no database 99"))
    );
    let _listener = TcpListener::bind(mute.address).unwrap();
    let mut filling = Node::new("filling", &["--peer", &mute.address.to_string()]);
    // It waits only a few seconds for that peer.
    eventually("the copy is refused", || {
        filling.start();
        let (_, said) = copy(&url(&filling.port), &url(&to.port), &[]);
        filling.kill();
        said.contains("not in step")
    });
}

#[test]
#[ignore = "needs redis-server"]
fn a_replica_that_has_lost_its_primary_is_no_source() {
    let (to, absent) = (Node::started(&[]), Port::claim());
    let replica = Redis::start("redis-server", &["--replicaof".into(), "127.0.0.1".into(), absent.to_string()]);
    assert!(matches!(copy(&url(&replica.port), &url(&to.port), &[]), (1, said) if said.contains("not in step")));
}

#[test]
fn an_empty_node_that_has_never_reached_its_peers_is_no_source() {
    let absent = Port::claim();
    let (from, to) = (Node::started(&["--peer", &absent.address.to_string()]), Node::started(&[]));
    eventually("it gives up", || ["filling", "catching_up"].map(|field| from.info("crdt", field)) == ["0", "0"]);
    assert_refuses(&url(&from.port), &url(&to.port), &["--verify"], "not in step");
    assert_copies(&url(&to.port), &url(&from.port), &["--verify"]);
}

#[test]
fn a_node_that_is_cut_off_is_copied_with_a_warning_and_one_that_was_forgotten_is_refused() {
    let (mut mesh, other) = (Mesh::start("a-b", &[]), Node::started(&[]));
    mesh["a"].run("SET k v");
    mesh.sync();
    mesh["b"].stop();
    eventually_eq(|| mesh["a"].peer("b", "state"), Some("unreachable".to_owned()));
    let (status, said) = copy(&url(&mesh["a"].port), &url(&other.port), &["--verify"]);
    assert!(status == 0 && said.contains("cannot reach 1 of its peers"), "{said}");

    assert_eq!(mesh["a"].run("CRDT.PEER FORGET b"), "OK");
    mesh["b"].start();
    eventually_eq(|| mesh["b"].info("crdt", "forgotten"), "1");
    for flags in MODES {
        assert_refuses(&url(&mesh["b"].port), &url(&other.port), flags, "forgotten by its mesh");
        assert_refuses(&url(&other.port), &url(&mesh["b"].port), flags, "forgotten by its mesh");
    }
}

#[test]
fn a_server_that_restarts_during_the_copy_fails_it() {
    let [from, to, empty] = [(); 3].map(|()| Node::started(&[]));
    from.wire().run_all(WRITES);
    for flags in MODES {
        let gone = once(from.port.address, "TYPE", Step::HangUp);
        assert_refuses(&url(&gone), &url(&to.port), flags, "the copy is unfinished");
        // Behind a proxy, the connection outlives the server.
        let replaced = once(from.port.address, "SCAN", Step::MoveTo(empty.port.address));
        assert_refuses(&url(&replaced), &url(&to.port), flags, "restarted");
    }
    let replaced = once(to.port.address, "MULTI", Step::MoveTo(empty.port.address));
    assert_refuses(&url(&from.port), &url(&replaced), &[], "restarted");
}

#[test]
#[ignore = "needs redis-server"]
fn a_sentinel_is_neither_source_nor_target() {
    let (sentinel, node) = (Redis::sentinel(), Node::started(&[]));
    for flags in MODES {
        assert_refuses(&url(&sentinel.port), &url(&node.port), flags, "is a Sentinel");
        assert_refuses(&url(&node.port), &url(&sentinel.port), flags, "is a Sentinel");
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_target_that_evicts_fails_the_copy_and_one_that_only_might_does_not() {
    let (from, to, mut keys) = (Node::started(&[]), Redis::newest(), redis::pipe());
    (0..20_000).for_each(|number| _ = keys.set(number, [b'v'; 500].as_slice()));
    keys.exec(&mut connect(from.port.address).unwrap()).unwrap();
    let mut target = Wire::to(to.port.address);
    assert_eq!(target.run("CONFIG SET maxmemory 8mb maxmemory-policy allkeys-lru"), "OK");
    for flags in &MODES[..2] {
        target.run("FLUSHALL");
        assert_refuses(&url(&from.port), &url(&to.port), flags, "raise its maxmemory");
    }
    target.run("CONFIG SET maxmemory 200mb");
    assert_copies(&url(&from.port), &url(&to.port), &["--verify"]);
    assert_eq!(target.run("DBSIZE"), "20000");
}
