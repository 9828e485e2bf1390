//! The memory that state merges and the backlog take, and what `maxmemory` makes of it.
#![cfg(target_os = "linux")]

use std::ops::Range;
use std::time::Instant;

use crate::harness::{Mesh, Node, PATIENCE, eventually, sync};

const MB: u64 = 1 << 20;
const ELEMENTS: u32 = 100_000;
const BATCH: u32 = 1000;

#[derive(Clone, Copy)]
enum Shape {
    Zset,
    Hash,
    Keys,
}

/// Writes numbered elements of some 200 bytes that do not compress.
fn write(node: &Node, shape: Shape, numbers: Range<u32>, score: u32) {
    let mut connection = node.connect();
    for first in numbers.clone().step_by(BATCH as usize) {
        let mut command = match shape {
            Shape::Zset => redis::cmd("ZADD").arg("large").clone(),
            Shape::Hash => redis::cmd("HSET").arg("large").clone(),
            Shape::Keys => redis::cmd("MSET"),
        };
        for number in first..numbers.end.min(first + BATCH) {
            let mut bytes = [0; 200];
            fastrand::Rng::with_seed(number.into()).fill(&mut bytes);
            match shape {
                Shape::Zset => command.arg(score).arg(&bytes[..]),
                Shape::Hash | Shape::Keys => command.arg(number).arg(&bytes[..]),
            };
        }
        command.exec(&mut connection).unwrap();
    }
}

/// Two nodes that hold the same elements, and need a state merge after any pause.
fn filled(shape: Shape, appendonly: &str) -> Mesh {
    let mesh = Mesh::start("a-b", &["--appendonly", appendonly, "--save", ""]);
    write(&mesh["a"], shape, 0..ELEMENTS, 1);
    mesh.sync();
    for node in mesh.running() {
        assert_eq!(node.run("CONFIG SET repl-backlog-size 0"), "OK");
        assert_eq!(node.run("SAVE"), "OK");
        eventually("the backlog is short", || node.figure("persistence", "aof_current_size") < 18 * MB);
    }
    mesh
}

/// Lets `b` write while it is cut off, until its log no longer holds that.
fn diverge(b: &Node, change: impl FnOnce()) {
    assert_eq!(b.run("CRDT.PAUSE"), "OK");
    eventually("the link is down", || b.info("crdt", "connected_peers") == "0");
    change();
    (0..48).for_each(|_| b.fill("filler", 64 << 10).unwrap());
    assert_eq!(b.run("DEL filler"), "1");
    eventually("the log is trimmed", || b.run("SAVE") == "OK" && b.figure("persistence", "aof_current_size") < 2 * MB);
}

fn peak_resident(node: &mut Node) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", node.process().id())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<u64>().unwrap() << 10
}

/// Checks what a merge into `a`, and then a start, add to the resident memory, in percent of the data.
fn merge_and_start_add_less_than(percent: u64, shape: Shape, appendonly: &str, changed: u32) {
    let mut mesh = filled(shape, appendonly);
    mesh["a"].flags.extend(["--repl-backlog-size".into(), "0".into()]);
    diverge(&mesh["b"], || write(&mesh["b"], shape, 0..changed, 2));
    // A new process has no peak from the writing, and no freed memory that a merge could hide in.
    mesh["a"].restart();
    let (data, before) = (mesh["a"].figure("memory", "used_memory"), mesh["a"].figure("memory", "used_memory_rss"));
    let check = |what: &str, node: &mut Node| {
        let added = peak_resident(node).saturating_sub(before);
        println!("{what} added {} MB to {} MB of data", added / MB, data / MB);
        assert!(added * 100 < data * percent, "{what} added {added} bytes to {data}");
    };
    assert_eq!(mesh["b"].run("CRDT.RESUME"), "OK");
    mesh.sync();
    assert!(mesh["a"].figure("crdt", "state_merges") > 0);
    check("the merge", &mut mesh["a"]);
    if appendonly == "yes" {
        mesh["a"].kill();
        mesh["a"].start();
        check("the start", &mut mesh["a"]);
        mesh.sync();
    }
}

#[test]
fn a_large_table_that_is_nearly_equal_is_not_held_twice() {
    merge_and_start_add_less_than(70, Shape::Zset, "yes", 100);
}

#[test]
fn small_keys_that_are_nearly_equal_are_not_held_twice() {
    merge_and_start_add_less_than(70, Shape::Keys, "yes", 100);
}

#[test]
fn without_a_log_the_snapshot_in_transit_is_not_in_memory() {
    merge_and_start_add_less_than(70, Shape::Hash, "no", 100);
}

#[test]
fn a_large_table_that_is_all_different_is_held_twice_at_most() {
    // The rest is buffers, which do not grow with the data.
    merge_and_start_add_less_than(150, Shape::Hash, "no", ELEMENTS);
}

#[test]
fn a_merge_counts_against_maxmemory_only_what_it_brings() {
    let mesh = filled(Shape::Hash, "no");
    let (a, b) = (&mesh["a"], &mesh["b"]);
    assert_eq!(a.run("CONFIG SET maxmemory 36mb"), "OK");
    // The whole table is replaced, so for a while there are two.
    diverge(b, || write(b, Shape::Hash, 0..ELEMENTS, 2));
    let wait = format!("CRDT.WAIT {} 1", b.run("CRDT.CLOCK"));
    assert_eq!(b.run("CRDT.RESUME"), "OK");
    let deadline = Instant::now() + PATIENCE;
    while a.run(&wait) != "1" {
        assert_eq!(a.run("SET small 1"), "OK");
        assert!(Instant::now() < deadline, "the merge did not come");
    }
    sync(&[a, b]);
    assert!(a.figure("crdt", "state_merges") > 0);
    assert_eq!(a.run("SET small 1"), "OK");

    diverge(b, || write(b, Shape::Hash, ELEMENTS..2 * ELEMENTS, 2));
    assert_eq!(b.run("CRDT.RESUME"), "OK");
    sync(&[a, b]);
    eventually("what the merge brought counts", || a.run("SET small 1").contains("OOM"));
}

#[test]
fn the_backlog_in_memory_refuses_no_write_and_gives_way_to_data() {
    let mesh = Mesh::start("a-b", &["--appendonly", "no", "--maxmemory", "24mb"]);
    let (a, b) = (&mesh["a"], &mesh["b"]);
    assert_eq!(b.run("CRDT.PAUSE"), "OK");
    eventually("the link is down", || a.info("crdt", "connected_peers") == "0");
    (0..1000).for_each(|count| a.fill(&format!("k{}", count % 200), 64 << 10).unwrap());
    eventually("the backlog has given way", || a.figure("memory", "used_memory") < 30 * MB);
    assert_eq!(b.run("CRDT.RESUME"), "OK");
    mesh.sync();
    assert_eq!(b.figure("crdt", "state_merges"), 1);
}

fn data_bytes(node: &Node) -> u64 {
    node.figure("memory", "used_memory") - node.figure("memory", "mem_not_counted_for_evict")
}

#[test]
fn one_large_op_leaves_nothing_behind_that_counts_as_data() {
    let mesh = Mesh::start("a-b", &[]);
    write(&mesh["a"], Shape::Hash, 0..ELEMENTS, 1);
    mesh.sync();
    let before = data_bytes(&mesh["a"]);
    assert_eq!(mesh["a"].run("RENAME large renamed"), "OK");
    mesh.sync();
    for node in mesh.running() {
        eventually("the buffers are freed", || data_bytes(node) < before + 12 * MB);
    }
}

/// Two nodes that are cut off from each other. On `a` the cart has expired, and `b` has extended it.
fn with_a_cart_that_only_looks_expired() -> Mesh {
    let mesh = Mesh::start("a-b", &[]);
    let a = &mesh["a"];
    a.run("HSET cart book 1");
    mesh.sync();
    mesh.cut("a", "b");
    assert_eq!([mesh["b"].run("EXPIRE cart 600"), a.run("PEXPIRE cart 1")], ["1", "1"]);
    mesh
}

#[track_caller]
fn assert_the_cart_is_back(mesh: &Mesh) {
    mesh.heal();
    mesh.sync();
    assert_eq!(mesh["a"].run("HGET cart book"), "1");
}

#[test]
fn a_client_that_is_slow_to_read_costs_no_key_that_a_peer_has_extended() {
    let mesh = with_a_cart_that_only_looks_expired();
    let a = &mesh["a"];
    a.fill("large", 16 << 20).unwrap();
    a.run("CONFIG SET maxmemory 40mb");
    let mut reader = a.wire();
    reader.send("MGET large large large");
    eventually("its reply fills the memory", || a.run("SET k v").starts_with("error OOM"));
    a.let_pass(1500);
    assert_the_cart_is_back(&mesh);
}

#[test]
fn what_a_running_command_holds_costs_no_key_that_a_peer_has_extended() {
    let mesh = with_a_cart_that_only_looks_expired();
    let a = &mesh["a"];
    a.fill("text", 8000).unwrap();
    let maxmemory = a.figure("memory", "used_memory") + 2 * MB;
    a.run(&format!("CONFIG SET maxmemory {maxmemory}"));
    let now_ms = || a.figure("server", "server_time_usec") / 1000;
    let end_ms = now_ms() + 1500;
    // Each of these works in a table of 8 MB.
    while now_ms() < end_ms {
        assert!(a.run("LCS text text IDX").contains("len 8000"));
    }
    assert!(a.figure("memory", "used_memory_peak") > maxmemory);
    assert_the_cart_is_back(&mesh);
}

#[test]
fn a_scripts_garbage_costs_no_key_that_a_peer_has_extended() {
    let mesh = with_a_cart_that_only_looks_expired();
    let a = &mesh["a"];
    a.run("EVAL return 0");
    let maxmemory = a.figure("memory", "used_memory") + 2 * MB;
    a.run(&format!("CONFIG SET maxmemory {maxmemory}"));
    assert_eq!(a.run("EVAL_RO return(#string.rep('x',4e6)) 0"), "4000000");
    assert!(a.figure("memory", "used_memory") > maxmemory);
    a.let_pass(1500);
    assert_the_cart_is_back(&mesh);
}
