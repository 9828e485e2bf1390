//! Client-side caching, and CLIENT PAUSE.

use std::net::SocketAddr;

use crate::harness::{Mesh, Node, Redis, Wire};

/// What a client in RESP3 sends, what another sends then, and the keys that the first is told of.
const CASES: &[(&str, &str, &str)] = &[
    ("CLIENT TRACKING ON; GET a; HGET h f", "SET a 1; SET a 2; SET b 1; HSET h g 1", "[a] [h]"),
    ("CLIENT TRACKING ON; MGET a b", "SELECT 3; SET b 1", "[b]"),
    ("CLIENT TRACKING ON; GET a; CLIENT TRACKING OFF", "SET a 1", ""),
    ("SET a 1; CLIENT TRACKING ON; GET a", "FLUSHALL", "nil"),
    ("CLIENT TRACKING ON; MULTI; GET a; EXEC; EVAL return(redis.call('GET','b')) 1 b", "SET b 1; SET a 1", "[b] [a]"),
    ("CLIENT TRACKING ON NOLOOP; MGET a b; SET a 1", "SET a 2; SET b 2", "[b]"),
    ("CLIENT TRACKING ON OPTIN; GET a; CLIENT CACHING YES; GET b; GET c", "MSET a 1 b 1 c 1", "[b]"),
    ("CLIENT TRACKING ON OPTOUT; CLIENT CACHING NO; GET a; GET b", "MSET a 1 b 1", "[b]"),
    ("CLIENT TRACKING ON BCAST PREFIX user: PREFIX a", "SET user:1 1; SET b 1", "[user:1]"),
    ("SET a 1; CLIENT TRACKING ON; GET a", "DEL none; SET a 2 NX; RENAME a b", "[a]"),
];

/// The invalidations that have been sent to a client by now.
fn told(client: &mut Wire) -> String {
    // Redis sends a broadcast only once the commands that it has read are done.
    client.write(Wire::encode("ECHO 1"));
    let mut lines = Vec::new();
    for end in ["1", "2"] {
        lines.extend(std::iter::repeat_with(|| client.read()).take_while(|line| line != end));
        client.write(Wire::encode(if end == "1" { "ECHO 2" } else { "ECHO 3" }));
    }
    assert_eq!(client.read(), "3");
    let keys = lines.iter().map(|line| line.strip_prefix(">[invalidate ").unwrap().strip_suffix(']').unwrap());
    keys.collect::<Vec<_>>().join(" ")
}

fn check_cases(reader: SocketAddr, writer: SocketAddr, settle: impl Fn()) {
    for (reads, writes, expected) in CASES {
        let (mut client, mut other) = (Wire::to(reader), Wire::to(writer));
        other.run("FLUSHALL");
        settle();
        client.run_all(&format!("HELLO 3; {reads}"));
        settle();
        other.run_all(writes);
        settle();
        assert_eq!(told(&mut client), *expected, "{reads}");
    }
}

#[test]
#[ignore = "it needs redis-server"]
fn the_cases_are_as_in_redis() {
    let redis = Redis::start("redis-server", &[]);
    check_cases(redis.port.address, redis.port.address, || {});
}

#[test]
fn a_client_is_told_of_writes_on_its_own_node() {
    let node = Node::started(&[]);
    check_cases(node.port.address, node.port.address, || {});
}

#[test]
fn a_client_is_told_of_writes_on_a_peer() {
    let mesh = Mesh::start("a-b", &[]);
    mesh.await_version_2();
    check_cases(mesh["a"].port.address, mesh["b"].port.address, || mesh.catch_up());
}

#[test]
fn a_client_is_told_of_a_state_merge_and_of_what_expires_while_peers_are_away() {
    let mesh = Mesh::start("a-b", &["--repl-backlog-size", "0"]);
    mesh.await_version_2();
    mesh.cut("a", "b");
    let mut client = mesh["a"].wire();
    client.run_all("HELLO 3; CLIENT TRACKING ON");
    for (commands, key) in [("SET k v PX 300; GET k", "k"), ("HSET h a 1; HSETEX h PX 300 FIELDS 1 b 1; HLEN h", "h")] {
        client.run_all(commands);
        assert_eq!(client.read(), format!(">[invalidate [{key}]]"));
    }
    client.run("GET merged");
    mesh["b"].run("SET merged 1");
    mesh.heal();
    assert_eq!(client.read(), ">[invalidate [merged]]");
}

#[test]
fn a_client_in_resp2_is_told_through_another() {
    let node = Node::started(&[]);
    let (mut listener, mut client) = (node.wire(), node.wire());
    let id = listener.run("CLIENT ID");
    listener.run("SUBSCRIBE __redis__:invalidate");
    client.run_all(&format!("CLIENT TRACKING ON REDIRECT {id}; GET k; SET k v"));
    assert_eq!(listener.read(), "[message __redis__:invalidate [k]]");
    assert_eq!(client.run("CLIENT GETREDIR"), id);
}

#[test]
fn a_full_table_invalidates_what_it_forgets() {
    let node = Node::started(&["--tracking-table-max-keys", "1"]);
    let mut client = node.wire();
    client.run_all("HELLO 3; CLIENT TRACKING ON");
    client.send("MGET a b");
    let lines = [client.read(), client.read()];
    assert!(lines.iter().any(|line| line.starts_with(">[invalidate [")), "{lines:?}");
}

#[test]
fn a_pause_holds_clients_writes_and_not_those_of_peers() {
    let mesh = Mesh::start("a-b", &[]);
    mesh.await_version_2();
    let (mut operator, mut writer) = (mesh["a"].wire(), mesh["a"].wire());
    assert_eq!(operator.run("CLIENT PAUSE 600000 WRITE"), "OK");
    writer.send("INCR n");
    mesh["b"].run("INCRBY n 10");
    mesh.catch_up();
    assert_eq!(operator.run("GET n"), "10");
    assert_eq!(operator.run("CLIENT UNPAUSE"), "OK");
    assert_eq!(writer.read(), "11");
    let start = std::time::Instant::now();
    assert_eq!(operator.run_all("CLIENT PAUSE 100; GET n"), "11");
    assert!(start.elapsed().as_millis() >= 100);
}
