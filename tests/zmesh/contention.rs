//! Transactions and scripts beside each other: each holds only its own keys, and is as if it ran alone.

use std::sync::mpsc;
use std::thread;

use redis::Connection;

use crate::harness::{Mesh, Node, PATIENCE, Wire, eventually, eventually_eq, render};

const FLAGS: [&str; 6] = ["--io-threads", "1", "--busy-reply-threshold", "600000", "--slowlog-log-slower-than", "0"];

fn send_script(connection: &mut Connection, script: &str, keys: &[&str]) {
    let command = redis::cmd("EVAL").arg(script).arg(keys.len()).arg(keys).get_packed_command();
    connection.send_packed_command(&command).unwrap();
}

fn eval(connection: &mut Connection, script: &str, keys: &[&str]) -> String {
    send_script(connection, script, keys);
    render(&connection.recv_response().unwrap())
}

/// A script that has written to `held`, and goes on once somebody subscribes to `go`.
struct Holder(Connection);

impl Holder {
    fn start(node: &Node, then: &str) -> Self {
        let wait = "while redis.call('PUBSUB', 'NUMSUB', 'go')[2] == 0 do end";
        let mut connection = node.connect();
        send_script(&mut connection, &format!("redis.call('INCR', KEYS[1]) {wait} {then}"), &["held"]);
        eventually("the script waits", || node.run("SLOWLOG GET 20").contains("[PUBSUB NUMSUB go]"));
        Self(connection)
    }

    fn release(mut self, node: &Node) -> String {
        let mut subscriber = node.wire();
        subscriber.run("SUBSCRIBE go");
        render(&self.0.recv_response().unwrap())
    }
}

/// The first reply to the same commands on three keys, of which hardly all share a shard with a fourth.
fn first_reply(node: &Node, commands: &str) -> String {
    let (sender, replies) = mpsc::channel();
    for key in ["one", "two", "three"] {
        let (sender, mut wire, commands) = (sender.clone(), node.wire(), commands.replace('?', key));
        thread::spawn(move || sender.send(wire.run_all(&commands)));
    }
    replies.recv_timeout(PATIENCE).unwrap()
}

#[test]
fn a_long_script_holds_up_neither_other_keys_nor_the_clients_behind_those_who_wait_for_its_own() {
    let node = Node::started(&FLAGS);
    let holder = Holder::start(&node, "return redis.call('INCRBY', KEYS[1], 10)");
    let mut waiting: Vec<Wire> = (0..100).map(|_| node.wire()).collect();
    waiting.iter_mut().for_each(|wire| wire.send("GET held"));
    assert_eq!(first_reply(&node, "SET plain:? 1"), "OK");
    assert_eq!(first_reply(&node, "MULTI; INCR queued:?; EXPIRE queued:? 100; EXEC"), "[1 1]");
    assert_eq!(first_reply(&node, "EVAL return(redis.call('INCR',KEYS[1])) 1 scripted:?"), "1");
    assert_eq!(holder.release(&node), "11");
    waiting.iter_mut().for_each(|wire| assert_eq!(wire.read(), "11"));
}

#[test]
fn a_script_that_others_have_passed_replicates_and_recovers_with_its_expiry() {
    let mut mesh = Mesh::start("a-b", &FLAGS);
    let holder = Holder::start(&mesh["a"], "redis.call('EXPIRE', KEYS[1], 1000) return redis.call('INCR', KEYS[1])");
    assert_eq!(first_reply(&mesh["a"], "INCR local:?"), "1");
    mesh["b"].run("MSET remote 1");
    mesh["b"].run("INCRBY held 100");
    assert_eq!(holder.release(&mesh["a"]), "2");
    eventually_eq(|| mesh["a"].run("MGET local:one local:two local:three"), "[1 1 1]");
    mesh.sync();
    let digest = mesh["b"].run("CRDT.DIGEST");
    mesh["a"].kill();
    mesh["a"].start();
    for node in mesh.running() {
        assert_eq!((node.run("GET held"), node.run("CRDT.DIGEST")), ("102".into(), digest.clone()));
        assert!(node.run("TTL held").parse::<i64>().unwrap() > 0);
    }
}

#[test]
fn scripts_that_reach_for_each_others_keys_each_run_once() {
    const ROUNDS: usize = 60;
    // The loop makes them overlap, and outlast the other's patience.
    const MOVE: &str = "
        redis.call('DECR', KEYS[1]) redis.call('PUBLISH', 'moved', KEYS[1]) redis.call('SADD', KEYS[1] .. ':set', 'x')
        for _ = 1, 300000 do end
        local other = KEYS[1] == 'left' and 'right' or 'left'
        return redis.call('INCR', other) + redis.call('GET', KEYS[1])";
    let mesh = Mesh::start("a-b", &["--io-threads", "2"]);
    let (node, mut subscriber) = (&mesh["a"], mesh["a"].wire());
    subscriber.run("SUBSCRIBE moved");
    thread::scope(|scope| {
        for key in ["left", "right"].repeat(3) {
            let mut connection = node.connect();
            scope.spawn(move || (0..ROUNDS).for_each(|_| assert_eq!(eval(&mut connection, MOVE, &[key]), "0")));
        }
    });
    node.run("PUBLISH moved end");
    assert_eq!(
        std::iter::repeat_with(|| subscriber.read()).position(|message| message.contains("end")),
        Some(6 * ROUNDS)
    );
    assert!(node.info("commandstats", "cmdstat_decr").starts_with(&format!("calls={},", 6 * ROUNDS)));
    mesh.sync();
    assert_eq!(mesh["b"].run("MGET left right"), "[0 0]");
}

#[test]
fn a_script_that_turns_out_to_need_every_key_has_written_once() {
    let node = Node::started(&["--notify-keyspace-events", "KA"]);
    let mut subscriber = node.wire();
    subscriber.run("SUBSCRIBE __keyspace@0__:n");
    let mut connection = node.connect();
    for (count, ending) in
        [(1, "redis.call('DBSIZE')"), (2, "#redis.call('SCAN', 0)[2]"), (3, "#redis.pcall('KEYS', '*')")]
    {
        let script = format!("return {{redis.call('INCR', KEYS[1]), {ending}}}");
        assert_eq!(eval(&mut connection, &script, &["n"]), format!("[{count} 1]"));
    }
    node.run("DEL n");
    for event in ["incrby", "incrby", "incrby", "del"] {
        assert_eq!(subscriber.read(), format!("[message __keyspace@0__:n {event}]"));
    }
}

#[test]
fn a_script_that_one_thread_loads_is_known_to_all_until_a_flush() {
    let node = Node::started(&["--io-threads", "4"]);
    let mut clients: Vec<Wire> = (0..16).map(|_| node.wire()).collect();
    let run = format!("EVALSHA {} 0", node.run("SCRIPT LOAD return(7)"));
    clients.iter_mut().for_each(|client| assert_eq!(client.run(&run), "7"));
    assert_eq!(node.run("SCRIPT FLUSH"), "OK");
    clients.iter_mut().for_each(|client| assert!(client.run(&run).contains("NOSCRIPT")));
}

#[test]
fn a_backlog_that_is_applied_side_by_side_comes_to_the_same() {
    let mesh = Mesh::start("a-b", &["--io-threads", "8"]);
    mesh["b"].run("INCRBY n:7 1000");
    mesh.sync();
    mesh.partition(&[]);
    let mut pipeline = redis::pipe();
    for round in 0..20_000 {
        pipeline.incr(format!("n:{}", round % 500), 1).zincr("board", round % 70, 1);
        if round % 97 == 0 {
            pipeline.mset(&[("left", round), ("right", round)]).expire(format!("n:{}", round % 500), 1000);
        }
        if round % 4001 == 0 {
            pipeline.del("n:7");
        }
    }
    pipeline.exec(&mut mesh["a"].connect()).unwrap();
    mesh.heal();
    eventually("all has arrived", || {
        let reply = mesh["b"].run("MGET left right");
        assert!(reply.trim_matches(['[', ']']).split_once(' ').is_some_and(|(left, right)| left == right), "{reply}");
        mesh["b"].run("GET n:499") == "40"
    });
    mesh.sync();
    assert_eq!(mesh["b"].run("CRDT.DIGEST"), mesh["a"].run("CRDT.DIGEST"));
    assert_eq!(mesh["b"].figure("crdt", "state_merges"), 0);
}
