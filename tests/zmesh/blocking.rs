//! Blocking pops and reads: who is served, in which order, and by whose writes.

use crate::harness::{Mesh, Node, Wire, eventually, eventually_eq};

/// A new client that waits in `command`, behind those that wait already.
#[track_caller]
fn blocked(node: &Node, command: &str) -> Wire {
    let (mut client, before) = (node.wire(), node.info("clients", "blocked_clients").parse::<u32>().unwrap());
    client.send(command);
    eventually_eq(|| node.info("clients", "blocked_clients"), (before + 1).to_string());
    client
}

fn wake_across_a_partition(flags: &[&str]) -> Mesh {
    let mesh = Mesh::start("a-b", flags);
    mesh.partition(&[]);
    let pops = ["BZPOPMIN jobs 0", "BZPOPMAX idle jobs 0", "BZMPOP 0 1 jobs MIN COUNT 2", "BZPOPMIN jobs 0"];
    let mut clients = pops.map(|pop| blocked(&mesh["a"], pop));
    mesh["b"].run("ZADD jobs 1 w 2 x 3 y 4 z");
    mesh.heal();
    assert_eq!(clients[0].read(), "[jobs w 1]");
    assert_eq!(clients[1].read(), "[jobs z 4]");
    assert_eq!(clients[2].read(), "[jobs [[x 2] [y 3]]]");
    mesh["b"].run("ZINCRBY jobs 5 late");
    assert_eq!(clients[3].read(), "[jobs late 5]");
    mesh.sync();
    assert_eq!(mesh["b"].run("EXISTS jobs"), "0");
    mesh
}

#[test]
fn a_peers_write_serves_blocked_clients_in_the_order_of_arrival() {
    wake_across_a_partition(&[]);
}

#[test]
fn a_state_merge_serves_blocked_clients_in_the_order_of_arrival() {
    let mesh = wake_across_a_partition(&["--repl-backlog-size", "0"]);
    eventually("the merge is counted", || mesh["a"].figure("crdt", "state_merges") > 0);
}

#[test]
fn a_client_that_hangs_up_takes_no_member() {
    let mesh = Mesh::start("a-b", &[]);
    for writer in ["a", "b"].repeat(10) {
        let [quitter, mut next] = [(); 2].map(|()| blocked(&mesh["a"], "BZPOPMIN jobs 0"));
        drop(quitter);
        mesh[writer].run("ZADD jobs 1 x");
        assert_eq!(next.read(), "[jobs x 1]");
        mesh.sync();
        eventually_eq(|| mesh["a"].info("clients", "blocked_clients"), "0");
    }
}

#[test]
fn a_member_that_a_peers_transaction_adds_and_removes_serves_nobody() {
    let mesh = Mesh::start("a-b", &[]);
    let mut client = blocked(&mesh["a"], "BZPOPMIN jobs 0");
    assert_eq!(mesh["b"].wire().run_all("MULTI; ZADD jobs 1 gone; DEL jobs; EXEC; ZADD jobs 2 kept"), "1");
    assert_eq!(client.read(), "[jobs kept 2]");
}

#[test]
fn requests_behind_a_blocked_one_wait_for_it() {
    let node = Node::started(&[]);
    let mut client = blocked(&node, "BZPOPMIN jobs 0");
    client.send("ZCARD jobs");
    node.run("ZADD jobs 1 x 2 y");
    assert_eq!([client.read(), client.read()], ["[jobs x 1]", "1"]);
}

#[test]
fn a_wait_ends_at_its_timeout_or_when_unblocked() {
    let node = Node::started(&[]);
    let mut client = node.wire();
    assert_eq!(client.run("BZPOPMIN jobs 0.01"), "nil");
    let id = client.run("CLIENT ID");
    client.send("BZPOPMIN jobs 0");
    eventually_eq(|| node.run(&format!("CLIENT UNBLOCK {id} ERROR")), "1");
    assert!(client.read().starts_with("-UNBLOCKED"));
    assert_eq!(client.run_all("ZADD jobs 1 x; ZCARD jobs"), "1");
}

#[test]
fn client_reply_silences_a_reply_that_comes_later() {
    let node = Node::started(&[]);
    let mut client = node.wire();
    for late in ["BZPOPMIN k 0.01", "WAIT 1 10", "SAVE", "CRDT.PAUSE"] {
        client.write(format!("CLIENT REPLY SKIP\r\n{late}\r\nWAIT 1 10\r\nECHO skipped\r\n"));
        assert_eq!([client.read(), client.read()], ["0", "skipped"], "{late}");
        client.write(format!("CLIENT REPLY OFF\r\n{late}\r\nCLIENT REPLY ON\r\nECHO on\r\n"));
        assert_eq!([client.read(), client.read()], ["OK", "on"], "{late}");
    }
}

#[test]
fn a_peers_push_serves_each_kind_of_waiter_in_order_and_a_move_wakes_the_next() {
    let mesh = Mesh::start("a-b", &[]);
    let pops = [
        "BZPOPMIN jobs 0",
        "BRPOP idle jobs 0",
        "BLMOVE jobs doing LEFT LEFT 0",
        "BLMPOP 0 1 jobs LEFT COUNT 5",
        "BLPOP doing 0",
    ];
    let [mut of_another_type, clients @ ..] = pops.map(|pop| blocked(&mesh["a"], pop));
    mesh["b"].run("RPUSH jobs w x y z");
    assert_eq!(clients.map(|mut client| client.read()), ["[jobs z]", "w", "[jobs [x y]]", "[doing w]"]);
    mesh["a"].run("ZADD jobs 1 late");
    assert_eq!(of_another_type.read(), "[jobs late 1]");
}

#[test]
fn an_entry_wakes_every_reader_and_one_consumer_of_each_group() {
    let mesh = Mesh::start("a-b", &[]);
    mesh["b"].wire().run_all("XADD log 1-1 n old; XGROUP CREATE log all $");
    mesh.sync();
    let reads = ["XREAD BLOCK 0 STREAMS log $", "XREAD COUNT 1 BLOCK 0 STREAMS idle log + 1-1"];
    let readers = reads.map(|read| blocked(&mesh["a"], read));
    let [mut first, mut second] =
        ["ann", "bob"].map(|name| blocked(&mesh["a"], &format!("XREADGROUP GROUP all {name} BLOCK 0 STREAMS log >")));
    let mut far_ahead = blocked(&mesh["a"], "XREAD BLOCK 0 STREAMS log 8-1");
    mesh["b"].run("XADD log 2-1 n new");
    assert_eq!(first.read(), "[[log [[2-1 [n new]]]]]");
    assert_eq!(readers.map(|mut reader| reader.read()), ["[[log [[2-1 [n new]]]]]"; 2]);
    mesh["b"].run("DEL log");
    assert!(second.read().starts_with("-NOGROUP"));
    mesh["b"].run("XADD log 9-1 n anew");
    assert_eq!(far_ahead.read(), "[[log [[9-1 [n anew]]]]]");
}
