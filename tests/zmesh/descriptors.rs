//! A node whose limit on open files is too low for `maxclients`.

use crate::harness::{Node, Wire, eventually_eq};
use crate::monitoring::{get, monitor};

#[test]
fn maxclients_is_lowered_so_that_a_crowd_leaves_room_for_a_snapshot_and_a_health_check() {
    let mut node = Node::new("solo", &[]);
    node.prelude = Some("ulimit -n 256".into());
    let http = monitor(&mut node);
    node.start();
    node.process().wait_for_output("maxclients is lowered from 10000 to 128");
    assert_eq!(node.run("CONFIG GET maxclients"), "[maxclients 128]");
    assert!(node.run("CONFIG SET maxclients 300").ends_with("number of clients, try with 128"));
    assert_eq!([node.run("CONFIG SET maxclients 100"), node.run("CONFIG SET maxclients 128")], ["OK", "OK"]);

    // Blocked clients would like two descriptors each.
    let mut crowd: Vec<Wire> = (0..127).map(|_| node.wire()).collect();
    crowd.iter_mut().for_each(|client| client.send("BZPOPMIN jobs 0"));
    eventually_eq(|| node.figure("clients", "blocked_clients"), 127);
    let mut late: Vec<Wire> = (0..200).map(|_| node.wire()).collect();
    assert_eq!((node.run("SAVE"), get(&http, "/livez").0), ("OK".into(), 200));
    late.iter_mut().for_each(|client| assert_eq!(client.read(), "-ERR max number of clients reached"));

    node.run("ZADD jobs 1 first");
    eventually_eq(|| node.figure("clients", "blocked_clients"), 126);
}
