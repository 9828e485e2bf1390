//! Eviction at `maxmemory`, on one node and in a mesh.

use crate::harness::{Mesh, Node, Wire, eventually, eventually_eq};

const ROOM: u64 = 2 << 20;

/// Leaves a node room for about 2,000 pages.
fn limit(node: &Node, policy: &str) -> u64 {
    let limit = node.figure("memory", "used_memory") + ROOM;
    assert_eq!(node.run(&format!("CONFIG SET maxmemory-policy {policy} maxmemory {limit}")), "OK");
    limit
}

/// Returns the last reply.
fn write_pages(client: &mut Wire, first: usize, options: &str) -> String {
    let page = "x".repeat(1000);
    client.run_all(&Vec::from_iter((first..first + 100).map(|key| format!("SET page:{key} {page}{options}"))).join(";"))
}

#[test]
fn every_policy_makes_room_and_a_volatile_one_spares_keys_that_last() {
    for order in ["lru", "lfu", "random", "ttl"] {
        for keys in ["volatile", "allkeys"].into_iter().filter(|&keys| (keys, order) != ("allkeys", "ttl")) {
            let node = Node::started(&[]);
            let (limit, mut client) = (limit(&node, &format!("{keys}-{order}")), node.wire());
            client.run("SET lasting 1");
            (0..60).for_each(|batch| assert_eq!(write_pages(&mut client, batch * 100, " EX 9999"), "OK"));
            let (held, evicted) = (node.run("DBSIZE").parse::<u64>().unwrap(), node.figure("stats", "evicted_keys"));
            assert!(held > 800 && held + evicted == 6001, "{keys}-{order} holds {held}, and evicted {evicted}");
            assert!(node.figure("memory", "used_memory") < limit + ROOM / 2);
            if keys == "volatile" {
                assert!((60..120).any(|batch| write_pages(&mut client, batch * 100, "").starts_with("-OOM")));
                assert_eq!(client.run("GET lasting"), "1");
            }
        }
    }
}

#[test]
fn idle_nodes_evict_nothing_and_hot_and_exclusive_keys_stay() {
    ["allkeys-lru", "allkeys-lfu"].into_iter().for_each(check_mesh_under);
}

fn check_mesh_under(policy: &str) {
    let mesh = Mesh::start("a-b-c", &[]);
    mesh.await_version_2();
    mesh.running().for_each(|node| _ = limit(node, policy));
    let mut client = mesh["a"].wire();
    assert_eq!(client.run_all("CRDT.EXCLUSIVE ADD lock; SET lock mine; SET hot 1"), "OK");
    for batch in 0..100 {
        assert_eq!(client.run_all(&["GET hot"; 20].join(";")), "1");
        assert_eq!(write_pages(&mut client, batch * 100, ""), "OK");
    }
    mesh.sync();
    assert!(mesh["a"].figure("stats", "evicted_keys") > 5000);
    for node in [&mesh["b"], &mesh["c"]] {
        assert_eq!((node.run("MGET hot lock"), node.figure("stats", "evicted_keys")), ("[1 mine]".into(), 0));
    }
}

#[test]
fn a_large_write_and_a_catch_up_leave_the_room_for_data() {
    let mesh = Mesh::start("a-b", &[]);
    mesh.await_version_2();
    let data = |node: &Node| node.figure("memory", "used_memory") - node.figure("memory", "mem_not_counted_for_evict");
    let before: Vec<_> = mesh.running().map(data).collect();
    mesh.cut("a", "b");
    let mut client = mesh["a"].wire();
    (0..30).for_each(|batch| _ = write_pages(&mut client, batch * 100, ""));
    let large: String = std::iter::repeat_with(fastrand::alphanumeric).take(6 << 20).collect();
    client.run(&format!("SET large {large}"));
    mesh.heal();
    mesh.sync();
    client.run("FLUSHALL");
    drop(client);
    mesh.sync();
    for (node, before) in mesh.running().zip(before) {
        eventually("only data counts", || data(node) < before + (400 << 10));
    }
}

#[test]
fn reads_reset_the_idle_time_unless_the_client_asks_that_they_do_not() {
    let node = Node::started(&[]);
    let mut client = node.wire();
    client.run_all("SET k v; CLIENT NO-TOUCH ON");
    eventually_eq(|| client.run_all("GET k; OBJECT IDLETIME k"), "2");
    assert!(client.run_all("CLIENT NO-TOUCH OFF; TTL k; OBJECT IDLETIME k").parse::<u64>().unwrap() >= 2);
    eventually_eq(|| client.run_all("GET k; OBJECT IDLETIME k"), "0");
    assert!(client.run("OBJECT FREQ k").starts_with("-ERR An LFU maxmemory policy is not selected"));
    assert_eq!(client.run_all("CONFIG SET maxmemory-policy allkeys-lfu; SET new v; GET new; OBJECT FREQ new"), "6");
}
