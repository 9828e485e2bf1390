//! Where a dialled address leads, and links that must not be made or kept.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use crate::harness::{Mesh, Node, PATIENCE, Port, Proxy, eventually, eventually_eq, sync};

#[test]
fn an_address_that_led_to_the_node_itself_is_tried_again() {
    let (a, b) = (Node::named("a", &[]), Node::named("b", &[]));
    let balancer = Proxy::to(a.port.address);
    let address = balancer.port.address;
    assert_eq!(a.run(&format!("CRDT.PEER ADD {address}")), "OK");
    eventually_eq(|| a.run("CRDT.PEER LIST"), format!("[address={address} node=a state=self]"));

    balancer.redirect(b.port.address);
    eventually_eq(|| a.run("CRDT.PEER LIST"), format!("[address={address} node=b state=connected]"));
    sync(&[&a, &b]);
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
        let hello = format!("CRDT.LINK 2 odd 1 {:032x}\r\n", 1);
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
