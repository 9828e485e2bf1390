//! Messages and keyspace notifications across a mesh.

use std::thread;

use crate::harness::{Mesh, Node, Wire};

#[track_caller]
fn subscriber(node: &Node, commands: &str) -> Wire {
    let mut client = node.wire();
    assert!(client.run_all(commands).contains("subscribe "));
    client
}

fn publish_from_every_node(topology: &str) {
    let mesh = Mesh::start(topology, &[]);
    mesh.wait_for_links();
    let mut clients: Vec<_> = mesh.running().map(|node| subscriber(node, "SUBSCRIBE news")).collect();
    // A repeat of any message would come in place of a later one.
    for node in mesh.running().chain(mesh.running()) {
        for number in 0..20 {
            assert_eq!(node.run(&format!("PUBLISH news {}{number}", node.name)), "1");
        }
        for client in &mut clients {
            (0..20).for_each(|number| assert_eq!(client.read(), format!("[message news {}{number}]", node.name)));
        }
    }
}

#[test]
fn a_message_reaches_every_node_of_a_full_mesh_once() {
    publish_from_every_node("a-b-c");
}

#[test]
fn a_message_reaches_every_node_of_a_chain_once() {
    publish_from_every_node("a>b b>c c>d");
}

#[test]
fn a_message_that_can_come_both_ways_round_a_ring_comes_once() {
    publish_from_every_node("a-b b-c c-d d-a");
}

#[test]
fn a_message_is_not_kept_for_a_node_that_is_out_of_reach() {
    let mesh = Mesh::start("a-b", &[]);
    let mut client = subscriber(&mesh["b"], "SUBSCRIBE news");
    mesh.partition(&[]);
    mesh.wait_for_links();
    assert_eq!(mesh["a"].run("PUBLISH news lost"), "0");
    mesh["a"].run("SET after lost");
    mesh.heal();
    mesh.sync();
    mesh["a"].run("PUBLISH news heard");
    assert_eq!(client.read(), "[message news heard]");
}

#[test]
fn whoever_hears_a_message_can_read_all_that_its_script_or_transaction_wrote() {
    const SCRIPT: &str = "redis.call('INCR', 'before') redis.call('PUBLISH', 'news', 'v') \
                          for i = 1, 2000 do redis.call('SET', 'work', i) end redis.call('INCR', 'after')";
    let mut script = redis::pipe();
    script.cmd("EVAL").arg(SCRIPT).arg(0);
    let mut transaction = redis::pipe();
    transaction.atomic().incr("before", 1).publish("news", "v");
    (0..2000).for_each(|number| _ = transaction.set("work", number));
    transaction.incr("after", 1);

    for topology in ["a-b-c", "a-b b-c"] {
        let mesh = Mesh::start(topology, &[]);
        mesh.wait_for_links();
        let (mut publisher, mut client) = (mesh["a"].connect(), subscriber(&mesh["c"], "SUBSCRIBE news"));
        for (round, request) in (1..=30).zip([&script, &transaction].into_iter().cycle()) {
            thread::scope(|scope| {
                scope.spawn(|| request.exec(&mut publisher).unwrap());
                assert_eq!(client.read(), "[message news v]");
                assert_eq!(mesh["c"].run("MGET before after"), format!("[{round} {round}]"), "in {topology}");
            });
        }
    }
}

#[test]
fn resp3_subscribers_get_pushes_and_may_run_any_command() {
    let mesh = Mesh::start("a-b", &[]);
    mesh.wait_for_links();
    let mut client = subscriber(&mesh["b"], "HELLO 3; SUBSCRIBE news; PSUBSCRIBE n*; SSUBSCRIBE news");
    mesh["a"].run("PUBLISH news plain");
    mesh["a"].run("SPUBLISH news sharded");
    for push in [">[message news plain]", ">[pmessage n* news plain]", ">[smessage news sharded]"] {
        assert_eq!(client.read(), push);
    }
    assert_eq!(client.run("INCR n"), "1");
}

#[test]
fn subscriptions_are_confirmed_while_replies_are_off() {
    let node = Node::started(&[]);
    let mut client = node.wire();
    client.send("CLIENT REPLY OFF");
    client.send("BZPOPMIN jobs 0.001");
    assert_eq!(client.run("SUBSCRIBE news"), "[subscribe news 1]");
}

#[test]
fn a_peers_writes_are_notified_as_on_their_own_node() {
    let mesh = Mesh::start("a-b b-c", &["--notify-keyspace-events", "KA"]);
    let mut clients: Vec<_> = mesh.running().map(|node| subscriber(node, "SUBSCRIBE __keyspace@0__:k")).collect();
    let steps = [
        ("HSET k theme dark size 9", "hset"),
        ("HDEL k theme size", "hdel del"),
        ("ZINCRBY k 1 x", "zincr"),
        ("RENAME k other", "rename_from"),
        ("SET k v PX 50", "set expire expired"),
        ("SADD k x", "sadd"),
    ];
    for (write, events) in steps {
        mesh["a"].run(write);
        for client in &mut clients {
            for event in events.split(' ') {
                assert_eq!(client.read(), format!("[message __keyspace@0__:k {event}]"), "after {write}");
            }
        }
    }
}

#[test]
fn a_state_merge_is_notified_for_the_keys_that_it_changes() {
    let mesh = Mesh::start("a-b", &["--notify-keyspace-events", "KA", "--repl-backlog-size", "0"]);
    mesh["a"].run("MSET same 1 gone 1");
    mesh.sync();
    mesh.partition(&[]);
    let mut client = subscriber(&mesh["b"], "PSUBSCRIBE *");
    mesh["a"].wire().run_all("HSET prefs theme dark; DEL gone");
    mesh.heal();
    mesh.sync();
    mesh["b"].run("SET last 1");
    let mut heard = [(); 3].map(|()| client.read().replace("pmessage * __keyspace@0__:", ""));
    heard[..2].sort();
    assert_eq!(heard, ["[gone del]", "[prefs hset]", "[last set]"]);
}
