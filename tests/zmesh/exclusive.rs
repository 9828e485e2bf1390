//! Exclusive keys: one decision at a time, from whichever node, and what becomes of a baton in each fault.

use std::thread;

use crate::harness::{Mesh, Node, Wire, eventually, eventually_eq};

/// For tests in which a command must time out.
const IMPATIENT: &[&str] = &["--exclusive-timeout", "300ms"];
/// For those in which none may, however slow the machine.
const PATIENT: &[&str] = &["--exclusive-timeout", "25s"];

/// A mesh in which `a` has the baton of each pattern.
#[track_caller]
fn ruled(topology: &str, patterns: &[&str], flags: &[&str]) -> Mesh {
    let mesh = Mesh::start(topology, flags);
    for pattern in patterns {
        eventually_eq(|| mesh["a"].run(&format!("CRDT.EXCLUSIVE ADD {pattern}")), "OK");
    }
    mesh.sync();
    mesh
}

/// A part of a node's line of INFO on its first rule.
fn figure(node: &Node, name: &str) -> String {
    let line = node.info("crdt", "exclusive0");
    line.split(',').find_map(|part| part.strip_prefix(name)?.strip_prefix('=')).unwrap().into()
}

/// Cuts every link, and waits until the nodes know.
fn isolate(mesh: &Mesh) {
    mesh.partition(&[]);
    mesh.wait_for_links();
}

/// Runs `client` on several connections to each node at once, and returns all that they give.
fn everywhere<T: Send>(mesh: &Mesh, client: impl Fn(&mut Wire) -> Vec<T> + Sync) -> Vec<T> {
    let wires: Vec<_> = mesh.running().flat_map(|node| [node.wire(), node.wire()]).collect();
    thread::scope(|scope| {
        let client = &client;
        let threads: Vec<_> = wires.into_iter().map(|mut wire| scope.spawn(move || client(&mut wire))).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    })
}

#[track_caller]
fn assert_each_once(replies: Vec<String>, count: usize) {
    let mut numbers: Vec<usize> = replies.iter().map(|reply| reply.parse().expect(reply)).collect();
    numbers.sort_unstable();
    assert_eq!(numbers, Vec::from_iter(1..=count));
}

#[test]
fn commands_transactions_and_scripts_take_turns_also_through_a_relay() {
    let mesh = ruled("a-b b-c", &["n:*"], PATIENT);
    // The script names no key, and has written another before it comes to this one.
    let script = "EVAL redis.call('INCR','runs')redis.call('SET','n:1',(redis.call('GET','n:1')or(0))+1)\
                  return(redis.call('GET','n:1')) 0";
    let watched = |wire: &mut Wire| loop {
        let next = wire.run_all("WATCH n:1; GET n:1").parse().unwrap_or(0) + 1;
        if wire.run_all(&format!("MULTI; SET n:1 {next}; EXEC")) == "[OK]" {
            break next.to_string();
        }
    };
    let round = |wire: &mut Wire| [wire.run("INCR n:1"), wire.run(script), watched(wire)];
    assert_each_once(everywhere(&mesh, |wire| (0..20).flat_map(|_| round(wire)).collect()), 360);
    mesh.sync();
    assert_eq!(mesh["c"].run("MGET n:1 runs"), "[360 120]");
}

#[test]
fn commands_that_need_two_batons_in_either_order_never_wait_for_each_other() {
    let mesh = ruled("a-b-c", &["left*", "right*", "*:both"], PATIENT);
    let round = |wire: &mut Wire| {
        wire.run_all("MULTI; INCR right; INCR left; EXEC; MULTI; INCR left; INCR right; EXEC");
        wire.run("INCR left:both")
    };
    assert_each_once(everywhere(&mesh, |wire| (0..15).map(|_| round(wire)).collect()), 90);
    mesh.sync();
    assert_eq!(mesh["b"].run("MGET left right"), "[180 180]");
}

#[test]
fn blocked_workers_on_every_node_get_each_job_once() {
    let mesh = ruled("a-b-c", &["q:*"], PATIENT);
    mesh["a"].run("XGROUP CREATE q:events all $ MKSTREAM");
    for (take, give) in [
        ("BLPOP q:list 0", "RPUSH q:list N"),
        ("BLMOVE q:list q:doing RIGHT LEFT 0", "LPUSH q:list N"),
        ("BZPOPMIN q:zset 0", "ZADD q:zset 0 N"),
        ("XREADGROUP GROUP all ann COUNT 1 BLOCK 0 STREAMS q:events >", "XADD q:events * n N"),
    ] {
        let number =
            |reply: String| reply.split([' ', ']']).find_map(|word| word.strip_prefix("job")).expect(&reply).to_owned();
        let mut producers: Vec<_> = mesh.running().map(Node::wire).collect();
        thread::scope(|scope| {
            scope.spawn(move || {
                (1..=120).for_each(|job| _ = producers[job % 3].run(&give.replace('N', &format!("job{job}"))))
            });
            assert_each_once(everywhere(&mesh, |wire| (0..20).map(|_| number(wire.run(take))).collect()), 120);
        });
    }
}

#[test]
fn a_push_without_the_baton_does_not_erase_a_list_that_its_holder_has_extended() {
    let mesh = ruled("a-b", &["x:*"], IMPATIENT);
    mesh["a"].wire().run_all("RPUSH x:list job; PEXPIRE x:list 2500");
    mesh.sync();
    isolate(&mesh);
    assert_eq!(mesh["a"].run("PERSIST x:list"), "1");
    eventually_eq(|| mesh["b"].run("LLEN x:list"), "0");
    assert!(mesh["b"].run("RPUSH x:list more").contains("TRYAGAIN"));
}

#[test]
fn without_the_baton_a_write_changes_nothing_and_all_else_goes_on() {
    let mesh = ruled("a-b", &["x:*"], IMPATIENT);
    mesh["a"].wire().run_all("SET x:k 1; RPUSH x:list job");
    mesh.sync();
    isolate(&mesh);
    let mut client = mesh["b"].wire();
    for request in [
        "SET x:k 2",
        "MSET plain 1 x:k 2",
        "LPOP x:list",
        "SORT x:list ALPHA GET store STORE x:k",
        "MULTI; SET plain 1; RPUSH x:list more; EXEC",
        "WATCH x:k; MULTI; SET plain 1; EXEC",
        "EVAL redis.call('SET','plain',1)redis.pcall('GET','x:k') 0",
        "CRDT.EXCLUSIVE REMOVE x:*",
        "SELECT 1; SET x:k 2",
    ] {
        let reply = client.run_all(request);
        assert!(reply.starts_with("-TRYAGAIN the baton of 'x:*' is with node a"), "{request}: {reply}");
    }
    assert_eq!(client.run_all("SELECT 0; MGET x:k plain"), "[1 nil]");
    assert_eq!(client.run("EVAL_RO return(redis.call('GET',KEYS[1])) 1 x:k"), "1");
    assert_eq!(client.run("COPY x:k copy"), "1");
    assert_eq!(client.run("RPUSH x:list more"), "2");
    assert_eq!(client.run("BLPOP x:list 0.6"), "nil");
    assert_eq!([figure(&mesh["b"], "baton"), figure(&mesh["b"], "timeouts")], ["away", "9"]);
    let (status, said) = mesh["b"].status();
    assert!(status == 1 && said.contains("the baton of x:*, last with a, is away"), "{said}");

    client.send("BLPOP x:list 0");
    let mut quitter = mesh["b"].wire();
    quitter.send("SET x:k 3");
    drop(quitter);
    assert_eq!(mesh["a"].run("LPOP x:list"), "job");
    mesh.heal();
    assert_eq!(client.read(), "[x:list more]");
    mesh.sync();
    assert_eq!(mesh["a"].run("MGET x:k plain"), "[1 nil]");
}

#[test]
fn a_pipeline_waits_once_for_a_baton_that_is_away() {
    let mesh = ruled("a-b", &["x:*"], &["--exclusive-timeout", "1s"]);
    isolate(&mesh);
    let mut client = mesh["b"].wire();
    client.write(Wire::encode("INCR x:k").repeat(100));
    assert!((0..100).all(|_| client.read().starts_with("-TRYAGAIN")));
    assert!(figure(&mesh["b"], "wait_usec").parse::<u64>().unwrap() < 20_000_000);
}

#[test]
fn a_waiter_for_two_batons_does_not_keep_one_while_the_other_is_away() {
    let mesh = ruled("a-b-c", &["from", "to"], PATIENT);
    mesh["a"].run("RPUSH from job");
    mesh["c"].run("DEL to");
    mesh.sync();
    mesh.partition(&[&["a", "b"]]);
    let mut mover = mesh["b"].wire();
    mover.send("BLMOVE from to LEFT LEFT 0");
    eventually("it waits for the second", || mesh["b"].info("crdt", "exclusive1").contains("waiting=1"));
    assert_eq!(mesh["a"].run("LSET from 0 changed"), "OK");
    mesh.heal();
    assert_eq!(mover.read(), "changed");
}

#[test]
fn a_rule_stays_that_not_every_member_has_and_can_be_removed_and_added_again() {
    let mesh = Mesh::start("a-b", IMPATIENT);
    isolate(&mesh);
    for request in ["CRDT.EXCLUSIVE ADD x:*", "SET x:k 1"] {
        let reply = mesh["a"].run(request);
        assert!(reply.starts_with("error TRYAGAIN") && reply.contains("not in reach: b"), "{reply}");
    }
    mesh["b"].run("SET x:k early");
    mesh.heal();
    eventually_eq(|| mesh["a"].run("SET x:k 1 NX GET"), "early");
    mesh.sync();
    let clock = mesh["b"].run("CRDT.CLOCK");
    assert_eq!(mesh["b"].run("CRDT.EXCLUSIVE ADD x:*"), "OK");
    assert_eq!([mesh["b"].run("CRDT.CLOCK"), mesh["b"].run("CRDT.EXCLUSIVE LIST")], [&clock, "[[x:* a]]"]);
    mesh["b"].run("FLUSHALL");
    eventually_eq(|| mesh["b"].run("CRDT.EXCLUSIVE REMOVE x:*"), "OK");
    mesh.sync();
    isolate(&mesh);
    assert!(mesh.running().all(|node| node.run("INCR x:n") == "1" && node.run("CRDT.EXCLUSIVE LIST") == "[]"));
    mesh.heal();
    eventually_eq(|| mesh["a"].run("CRDT.EXCLUSIVE ADD x:*"), "OK");
    assert_eq!(mesh["a"].run("INCR x:n"), "3");
}

#[test]
fn a_bad_or_unknown_pattern_is_named() {
    let node = Node::started(&[]);
    for (request, error) in [
        ("ADD lock:[a", "invalid pattern 'lock:[a': a [ is not closed"),
        (&format!("ADD {}", "k".repeat(513)), "longer than 512 bytes"),
        ("REMOVE lock:*", "no rule has the pattern 'lock:*'"),
        ("TAKE lock:*", "no rule has the pattern 'lock:*'"),
    ] {
        let reply = node.run(&format!("CRDT.EXCLUSIVE {request}"));
        assert!(reply.starts_with("error ERR") && reply.contains(error), "{reply}");
    }
    assert_eq!(node.run("CRDT.EXCLUSIVE LIST"), "[]");
    assert_eq!(node.run("CRDT.EXCLUSIVE ADD a=b,c"), "OK");
    assert_eq!([figure(&node, "pattern"), figure(&node, "holder")], ["a\\x3db\\x2cc", node.name.as_str()]);
}

#[test]
fn a_clean_stop_hands_the_baton_on_and_after_a_crash_every_member_must_agree() {
    let mut mesh = ruled("a-b-c", &["x:*"], IMPATIENT);
    mesh.wait_for_links();
    mesh["a"].run("INCR x:n");
    mesh["a"].stop();
    eventually_eq(|| mesh["b"].run("INCR x:n"), "2");
    mesh["b"].kill();
    mesh["b"].start();
    for name in ["b", "c"] {
        eventually("it names the member", || mesh[name].run("GETEX x:n").contains("every member must agree"));
    }
    mesh["a"].start();
    eventually_eq(|| mesh["c"].run("INCR x:n"), "3");
}

#[test]
fn a_dead_holders_baton_is_taken_or_claimed_once_that_is_forgotten() {
    let mut mesh = ruled("a-b-c", &["x:*", "y:*"], &["--exclusive-timeout", "300ms", "--forget-after", "200ms"]);
    mesh["a"].kill();
    assert_eq!(mesh["b"].run("CRDT.EXCLUSIVE TAKE x:*"), "OK");
    eventually_eq(|| mesh["c"].run("INCR x:n"), "1");
    // Time enough for forget-after, which must not act.
    mesh["c"].let_pass(4000);
    assert!(mesh["c"].run("INCR y:n").starts_with("error TRYAGAIN"));
    mesh["b"].run("CRDT.PEER FORGET a");
    eventually_eq(|| mesh["c"].run("INCR y:n"), "1");
}

#[test]
fn a_state_merge_brings_the_rules_and_breaks_a_watch_on_their_keys() {
    let mesh = ruled("a-b", &["x:*"], &["--exclusive-timeout", "25s", "--repl-backlog-size", "0"]);
    let [mut watcher, mut other] = [(); 2].map(|()| mesh["b"].wire());
    watcher.run("WATCH x:k");
    other.run("WATCH plain");
    isolate(&mesh);
    mesh["a"].wire().run_all("SET x:k 1; DEL x:k");
    mesh["a"].wire().send("CRDT.EXCLUSIVE ADD y:*");
    eventually("a has the rule", || mesh["a"].run("CRDT.EXCLUSIVE LIST").contains("y:*"));
    let merges = mesh["b"].figure("crdt", "state_merges");
    mesh.heal();
    eventually("b has merged", || mesh["b"].figure("crdt", "state_merges") > merges);
    assert_eq!(watcher.run_all("MULTI; SET x:k 2; EXEC"), "nil");
    assert_eq!(other.run_all("MULTI; SET y:k 2; EXEC"), "[OK]");
    assert_eq!(mesh["b"].run("CRDT.EXCLUSIVE LIST"), "[[x:* b] [y:* b]]");
}

#[test]
fn only_the_holder_erases_an_expired_key() {
    let mesh = ruled("a-b", &["x:*"], PATIENT);
    (0..20).for_each(|key| _ = mesh["a"].run(&format!("SET x:{key} 1 PX 300")));
    eventually_eq(|| mesh["a"].figure("stats", "expired_keys"), 20);
    mesh.sync();
    assert_eq!([mesh["b"].figure("stats", "expired_keys").to_string(), figure(&mesh["b"], "arrivals")], ["0", "0"]);
}
