//! MULTI and WATCH among peers.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use crate::harness::{Mesh, Node, Wire, eventually, eventually_eq};

#[test]
fn a_peers_write_breaks_a_watch_on_that_key_only() {
    let mesh = Mesh::start("a-b", &[]);
    let mut client = mesh["a"].wire();
    let writes = ["SET other 1", "ZADD k 1 x", "ZINCRBY k 1 x", "EXPIRE k 1000", "DEL k", "HSET k f v", "FLUSHALL"];
    for write in writes {
        assert_eq!(client.run("WATCH k"), "OK");
        mesh["b"].run(write);
        mesh.sync();
        let expected = if write.contains("other") { "[PONG]" } else { "nil" };
        assert_eq!(client.run_all("MULTI; PING; EXEC"), expected, "after {write}");
    }
}

#[test]
fn a_state_merge_breaks_the_watches_on_the_keys_that_it_changes() {
    let mesh = Mesh::start("a-b", &["--repl-backlog-size", "0"]);
    mesh["a"].run("MSET changed 1 deleted 1 same 1");
    mesh.sync();
    mesh.partition(&[]);
    let watchers = [("changed", "nil"), ("deleted", "nil"), ("new", "nil"), ("same", "[PONG]"), ("absent", "[PONG]")];
    let watchers = watchers.map(|(key, expected)| {
        let mut client = mesh["a"].wire();
        assert_eq!(client.run(&format!("WATCH {key}")), "OK");
        (client, key, expected)
    });
    let merges = mesh["a"].info("crdt", "state_merges");
    assert_eq!(mesh["b"].wire().run_all("INCR changed; DEL deleted; SADD new x"), "1");
    mesh.heal();
    mesh.sync();
    eventually("the merge is counted", || mesh["a"].info("crdt", "state_merges") != merges);
    for (mut client, key, expected) in watchers {
        assert_eq!(client.run_all("MULTI; PING; EXEC"), expected, "watching {key}");
    }
}

#[test]
fn a_watched_key_that_expires_breaks_the_watch() {
    let node = Node::started(&[]);
    let mut client = node.wire();
    assert_eq!(client.run_all("SET k v EX 1000; MULTI; PEXPIRE k 500; EXEC; WATCH k"), "OK");
    let was_there = client.run("EXISTS k") == "1";
    eventually_eq(|| node.run("EXISTS k"), "0");
    let reply = client.run_all("MULTI; PING; EXEC");
    // On a machine that stalls, the key may have gone before it was watched.
    assert!(reply == "nil" || (!was_there && reply == "[PONG]"), "{reply}");
}

#[test]
fn watches_on_one_node_lose_no_update() {
    let node = Node::started(&["--io-threads", "4"]);
    thread::scope(|scope| {
        for mut client in [(); 8].map(|()| node.wire()) {
            scope.spawn(move || {
                for _ in 0..25 {
                    while {
                        let next = client.run_all("WATCH n; GET n").parse().unwrap_or(0) + 1;
                        client.run_all(&format!("MULTI; SET n {next}; EXEC")) == "nil"
                    } {}
                }
            });
        }
    });
    assert_eq!(node.run("GET n"), "200");
}

/// Checks, in both ways that a client can read several keys at once, that the transfers add up.
fn assert_balanced(client: &mut Wire) {
    for read in ["MGET from to", "MULTI; GET from; ZSCORE board to; EXEC"] {
        let reply = client.run_all(read);
        let sum: i64 = reply.trim_matches(['[', ']']).split(' ').map(|number| number.parse().unwrap_or(0)).sum();
        assert_eq!(sum, 0, "{read} gave {reply}");
    }
}

fn transfer_while_reading(flags: &[&str]) {
    const ROUNDS: usize = 3;
    const TRANSFERS: usize = 60;
    let (mesh, is_done) = (Mesh::start("a-b b-c", flags), AtomicBool::new(false));
    thread::scope(|scope| {
        for mut client in mesh.running().flat_map(|node| [node.wire(), node.wire()]) {
            let is_done = &is_done;
            scope.spawn(move || {
                while !is_done.load(Ordering::Relaxed) {
                    assert_balanced(&mut client);
                }
            });
        }
        let writing = scope.spawn(|| {
            let mut writers = [mesh["a"].wire(), mesh["c"].wire()];
            for step in 0..ROUNDS * TRANSFERS {
                match step % TRANSFERS {
                    20 => mesh.cut("b", "c"),
                    40 => (mesh.heal(), mesh.sync()).1,
                    _ => {}
                }
                writers[step % 2].run_all("MULTI; DECRBY from 7; ZINCRBY board 7 to; INCRBY to 7; EXEC");
            }
            mesh.sync();
        });
        let written = writing.join();
        is_done.store(true, Ordering::Relaxed);
        written.unwrap();
    });
    mesh.running().for_each(|node| assert_eq!(node.run("GET to"), (ROUNDS * TRANSFERS * 7).to_string()));
}

#[test]
fn no_client_sees_half_a_transaction_that_is_replayed() {
    transfer_while_reading(&[]);
}

#[test]
fn no_client_sees_half_a_transaction_that_comes_in_a_state_merge() {
    transfer_while_reading(&["--repl-backlog-size", "0"]);
}
