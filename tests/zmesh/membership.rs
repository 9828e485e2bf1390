//! Nodes that join and leave, and links that must not be made or kept.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use crate::harness::{Mesh, Node, PATIENCE, Port, Writers, eventually, eventually_eq, sync};

#[test]
fn added_and_removed_peers_stay_so_across_restarts() {
    let (b, c) = (Node::named("b", &[]), Node::named("c", &[]));
    let mut a = Node::named("a", &["--peer", &b.port.address.to_string()]);
    sync(&[&a, &b]);
    a.dial(&c);
    assert_eq!(a.run(&format!("CRDT.PEER REMOVE {}", b.port.address)), "OK");
    let listed = format!("[address={} node=c state=connected address=? node=b state=unreachable]", c.port.address);
    eventually_eq(|| a.run("CRDT.PEER LIST"), listed.as_str());
    a.kill();
    a.start();
    eventually_eq(|| a.run("CRDT.PEER LIST"), listed.as_str());

    a.dial(&b);
    a.restart();
    sync(&[&a, &b, &c]);
}

#[test]
fn mistakes_in_crdt_peer_are_explained() {
    let node = Node::started(&[]);
    let unused = Port::claim();
    let mistakes = [
        ("ADD no-port".into(), "port"),
        (format!("REMOVE {}", unused.address), "does not dial"),
        ("FORGET solo".into(), "cannot forget itself"),
        ("FORGET nobody".into(), "no member"),
    ];
    for (arguments, words) in mistakes {
        let reply = node.run(&format!("CRDT.PEER {arguments}"));
        assert!(reply.starts_with("error ERR") && reply.to_lowercase().contains(words), "{reply}");
    }
    assert_eq!(node.run("CRDT.PEER LIST"), "[]");
}

#[test]
fn an_absent_member_holds_markers_until_it_is_forgotten_and_is_then_refused_until_wiped() {
    let mut mesh = Mesh::start("a-b-c", &[]);
    mesh["c"].run("ZINCRBY board 1 x");
    mesh["c"].run("SET from-c v");
    mesh.sync();
    mesh["c"].stop();
    mesh["a"].run("ZREM board x");
    for name in ["a", "b"] {
        eventually_eq(|| mesh[name].info("crdt", "markers_held_by"), "c");
        assert_eq!(mesh[name].figure("crdt", "markers"), 1);
    }
    assert_eq!(mesh["b"].run("CRDT.PEER FORGET c"), "OK");
    mesh.sync();
    mesh["a"].restart();
    for name in ["a", "b"] {
        eventually_eq(|| ["markers", "members"].map(|field| mesh[name].figure("crdt", field)), [0, 2]);
    }

    mesh["c"].start();
    mesh["c"].process().wait_for_output("node c was forgotten; wipe its dir");
    assert_eq!(mesh["c"].run("ZSCORE board x"), "1");
    mesh["c"].stop();
    mesh["c"].wipe();
    mesh["c"].start();
    mesh.sync();
    assert_eq!(mesh["c"].run("KEYS *"), "[from-c]");
    eventually_eq(|| mesh["a"].figure("crdt", "members"), 3);
}

#[test]
fn a_node_joins_a_busy_mesh_and_the_merges_end() {
    for backlog in ["256mb", "0"] {
        let flags = ["--repl-backlog-size", backlog];
        let (mesh, d) = (Mesh::start("a-b-c", &flags), Node::named("d", &flags));
        let all: Vec<_> = mesh.running().chain([&d]).collect();
        let writers = Writers::start(all.iter().copied());
        writers.advance(all.iter().copied(), 200);
        mesh.running().for_each(|node| d.dial(node));

        let merges = || all.iter().map(|node| node.figure("crdt", "state_merges")).sum::<u64>();
        eventually("writes flow with no merge", || {
            let before = merges();
            writers.advance(all.iter().copied(), 200);
            sync_clocks(&all);
            let is_streaming = |node: &&Node| node.run("INFO crdt").matches("state=connected").count() == 3;
            all.iter().all(is_streaming) && merges() == before
        });
        println!("{} merges with a backlog of {backlog}", merges());
        assert!(if backlog == "0" { merges() > 0 } else { merges() == 0 });
        let acknowledged = writers.finish();
        sync(&all);
        all.iter().for_each(|node| acknowledged.assert_counted_once(node));
    }
}

/// Waits until every node has what the others hold now, while they go on writing.
fn sync_clocks(nodes: &[&Node]) {
    for token in nodes.iter().map(|node| node.run("CRDT.CLOCK")) {
        let wait = format!("CRDT.WAIT {token} {}", PATIENCE.as_millis());
        nodes.iter().for_each(|node| assert_eq!(node.run(&wait), "1"));
    }
}

#[test]
fn nodes_can_share_one_peer_list() {
    let mut nodes = ["a", "b"].map(|name| Node::new(name, &[]));
    let flags: Vec<_> = nodes.iter().flat_map(|node| ["--peer".into(), node.port.address.to_string()]).collect();
    for node in &mut nodes {
        node.flags.clone_from(&flags);
        node.start();
        node.process().wait_for_output("is this node itself");
        let own = format!("address={} node={} state=self", node.port.address, node.name);
        assert!(node.run("CRDT.PEER LIST").contains(&own));
    }
    sync(&[&nodes[0], &nodes[1]]);
    eventually_eq(|| nodes[0].figure("crdt", "members"), 2);
}

#[test]
fn a_silent_link_is_reported_dead_at_both_ends() {
    let mut mesh = Mesh::start("a>b", &[]);
    mesh.black_hole("a", "b");
    for name in ["a", "b"] {
        mesh[name].process().wait_for_output("it went silent");
    }
    mesh["a"].run("SET k v");
    mesh.heal();
    mesh.sync();
}

#[test]
fn a_third_node_links_with_only_one_of_two_that_share_a_name() {
    let (hub, first, second) = (Node::named("hub", &[]), Node::named("twin", &[]), Node::named("twin", &[]));
    first.dial(&hub);
    sync(&[&hub, &first]);
    second.run("INCR n");
    second.dial(&hub);
    eventually("the second is refused", || second.run("CRDT.PEER LIST").contains("two live nodes are named twin"));
    first.run("INCR n");
    drop(second.run("CRDT.PAUSE"));
    sync(&[&hub, &first]);
    drop(first);
    second.run("CRDT.RESUME");
    sync(&[&hub, &second]);
    assert_eq!(second.run("GET n"), "2");
}

/// A frame with a good checksum.
fn frame(body: &[u8]) -> Vec<u8> {
    let word = (body.len() as u32).to_le_bytes();
    [&word, &crc32fast::hash(&[&word, body].concat()).to_le_bytes(), body].concat()
}

#[test]
fn a_link_that_sends_nonsense_is_closed_and_changes_nothing() {
    let mut mesh = Mesh::start("a-b", &[]);
    mesh["a"].run("SET k v");
    let (digest, mut random) = (mesh["a"].run("CRDT.DIGEST"), fastrand::Rng::with_seed(1));
    for round in 0..60 {
        let mut link = TcpStream::connect(mesh["a"].port.address).unwrap();
        link.set_read_timeout(Some(PATIENCE)).unwrap();
        let body: Vec<_> =
            (0..random.usize(1..200)).map(|_| random.u8(..if round % 2 == 0 { 12 } else { 255 })).collect();
        let hello = format!("CRDT.LINK 1 odd 1 {:032x}\r\n", 1);
        link.write_all(&[hello.as_bytes(), &frame(&body), &[0xff; 16]].concat()).unwrap();
        if let Err(error) = link.read_to_end(&mut Vec::new()) {
            assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
        }
    }
    mesh["a"].process().wait_for_output("it sent nonsense");
    assert_eq!(mesh["a"].run("CRDT.DIGEST"), digest);
    eventually_eq(|| mesh["a"].figure("crdt", "members"), 2);
    mesh["b"].run("SET k w");
    mesh.sync();
}

#[test]
fn an_address_that_is_no_zmesh_node_is_listed_as_such() {
    let (node, port) = (Node::started(&[]), Port::claim());
    let listener = TcpListener::bind(port.address).unwrap();
    node.run(&format!("CRDT.PEER ADD {}", port.address));
    let mut dialled = listener.accept().unwrap().0;
    dialled.write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n").unwrap();
    eventually("the reason is listed", || node.run("CRDT.PEER LIST").contains("it is not a zmesh node"));
}

#[test]
fn an_empty_node_takes_a_snapshot_in_place_of_a_long_log() {
    for (rounds, merges) in [(1, 0), (12, 1)] {
        let (old, mut new) = (Node::started(&[]), Node::new("new", &[]));
        (0..rounds).for_each(|_| old.fill("large", 1 << 20).unwrap());
        new.start();
        new.run("INCR n");
        new.dial(&old);
        sync(&[&old, &new]);
        assert_eq!([new.run("STRLEN large"), old.run("GET n")], ["1048576", "1"]);
        eventually("the merges are counted", || new.figure("crdt", "state_merges") == merges);
    }
}
