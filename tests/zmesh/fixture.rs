//! A directory that format version 1 wrote must open for ever, with every value as it was.
//!
//! `tests/fixtures/README.md` says how to add one for a new version.

use std::path::{Path, PathBuf};
use std::{env, fs};

use crate::harness::{Mesh, Node, eventually, replace_tree, shipped};

/// The ways in which data lies in a directory. Every write below is made in each, on keys that begin with its name.
const PLACES: [&str; 3] = ["snapshot", "merge", "log"];

/// The node that writes, and the command. `@` stands for the place. Each write sees those before it.
const WRITES: &[(&str, &str)] = &[
    ("a", "ZADD @zset 1 one 2.5 half -inf low 7 gone"),
    ("b", "ZINCRBY @zset 0.1 half"),
    ("b", "ZINCRBY @zset 4 marker"),
    ("a", "ZREM @zset gone marker"),
    ("b", "ZADD @zset GT 3 one"),
    ("a", "SADD @set 1 2 gone"),
    ("b", "SMOVE @set @moved gone"),
    ("a", "SET @string text"),
    ("b", "APPEND @string +more"),
    ("a", "SET @counter 10"),
    ("a", "INCRBY @counter 5"),
    ("b", "DECRBY @counter 2"),
    ("a", "INCRBYFLOAT @float 0.1"),
    ("a", "INCRBYFLOAT @float 0.2"),
    ("a", "HSET @hash name ada gone x"),
    ("b", "HINCRBY @hash visits 3"),
    ("b", "HDEL @hash gone"),
    ("a", "SET @lease v PXAT 4102444800000"),
    ("b", "PEXPIREAT @hash 4102444800001"),
    ("a", "SET @kept v EX 100"),
    ("b", "PERSIST @kept"),
    ("a", "SET @expired v PX 1"),
    ("a", "SADD @deleted x"),
    ("b", "DEL @deleted"),
    ("a", "COPY @string @elsewhere DB 3"),
    ("a", r#"CRDT.MERGE @g {"type":"g-set","e":["x"]}"#),
    ("b", r#"CRDT.MERGE @2p {"type":"2p-set","a":["x","y"],"r":["y"]}"#),
    ("a", r#"CRDT.MERGE @u {"type":"u-set","a":["x"]}"#),
    ("b", r#"CRDT.MERGE @lww-a {"type":"lww-e-set","bias":"a","e":[["x",1,1]]}"#),
    ("a", r#"CRDT.MERGE @lww-r {"type":"lww-e-set","bias":"r","e":[["x",1,1]]}"#),
    ("b", r#"CRDT.MERGE @or {"type":"or-set","e":[["x",[1,2],[2]]]}"#),
    (
        "a",
        r#"CRDT.MERGE @tagged {"elements":{"x":[{"device_id":"tv","hlc":{"physical_time":300,"logical":1},"sequence":2}]}}"#,
    ),
    ("a", r#"CRDT.MERGE @mc {"type":"mc-set","e":[["x",1],["y",2]]}"#),
    ("b", r#"CRDT.MERGE @register {"value":"es","timestamp":{"physical_time":5,"logical":1},"device_id":"tv"}"#),
];

const READS: &[(&str, &str)] = &[
    ("ZRANGE @zset 0 -1 WITHSCORES", "[low -inf half 2.6 one 3]"),
    ("SMISMEMBER @set 1 2 gone", "[1 1 0]"),
    ("SMEMBERS @moved", "[gone]"),
    ("MGET @string @counter @float @lease @kept @expired", "[text+more 13 0.3 v v nil]"),
    ("HMGET @hash name visits gone", "[ada 3 nil]"),
    ("PEXPIRETIME @lease", "4102444800000"),
    ("PEXPIRETIME @hash", "4102444800001"),
    ("TTL @kept", "-1"),
    ("EXISTS @deleted", "0"),
    ("ZCOUNT @large 0 199", "200"),
    ("ZRANK @large m150", "150"),
    ("CRDT.EXPORT @g", r#"{"type":"g-set","e":["x"]}"#),
    ("CRDT.EXPORT @2p", r#"{"type":"2p-set","a":["x","y"],"r":["y"]}"#),
    ("CRDT.EXPORT @u", r#"{"type":"u-set","a":["x"]}"#),
    ("CRDT.EXPORT @lww-a", r#"{"type":"lww-e-set","bias":"a","e":[["x",1,1]]}"#),
    ("CRDT.EXPORT @lww-r", r#"{"type":"lww-e-set","bias":"r","e":[["x",1,1]]}"#),
    ("CRDT.EXPORT @or", r#"{"type":"or-set","e":[["x",[1,2],[2]]]}"#),
    (
        "CRDT.EXPORT @tagged TAGGED",
        r#"{"elements":{"x":[{"device_id":"tv","hlc":{"physical_time":300,"logical":1},"sequence":2}]},"tombstones":{}}"#,
    ),
    ("CRDT.EXPORT @mc", r#"{"type":"mc-set","e":[["x",1],["y",2]]}"#),
    ("CRDT.EXPORT @register", r#"{"value":"es","timestamp":{"physical_time":5,"logical":1},"device_id":"tv"}"#),
    ("SELECT 3", "OK"),
    ("GET @elsewhere", "text+more"),
    ("SELECT 0", "OK"),
];

fn stored(version: u32) -> PathBuf {
    shipped(&format!("tests/fixtures/format-{version}"))
}

/// Makes the writes on `a` and `b`, while `z`, whose directory this is about, only receives them.
fn write(mesh: &Mesh, place: &str) {
    let large: String = (0..200).map(|index| format!(" {index} m{index}")).collect();
    for (name, command) in WRITES.iter().copied().chain([("b", &*format!("ZADD @large{large}"))]) {
        let reply = mesh[name].run(&command.replace('@', &format!("{place}:")));
        assert!(!reply.starts_with("error"), "{command}: {reply}");
        let wait = format!("CRDT.WAIT {} 0", mesh[name].run("CRDT.CLOCK"));
        mesh.running().for_each(|node| assert_eq!(node.run(&wait), "1"));
    }
}

/// Returns a mesh whose node `z` is stopped, with data in every place.
fn build() -> Mesh {
    let mut mesh = Mesh::start("a-b a-z a-absent", &[]);
    // It holds up the expired keys, and the markers of its own increments.
    PLACES.iter().for_each(|place| _ = mesh["absent"].run(&format!("ZINCRBY {place}:zset 1 marker")));
    mesh.sync();
    mesh["absent"].stop();
    write(&mesh, "snapshot");
    assert_eq!(mesh["z"].run("SAVE"), "OK");
    mesh["z"].stop();

    write(&mesh, "merge");
    mesh["a"].flags.extend(["--repl-backlog-size", "0"].map(String::from));
    mesh["a"].restart();
    mesh["z"].start();
    mesh.sync();
    write(&mesh, "log");
    mesh["z"].stop();
    mesh
}

#[track_caller]
fn assert_opens(dir: &Path, marked: &str) -> Node {
    let mut node = Node::new("z", &[]);
    replace_tree(dir, &node.dir());
    assert!(node.files("log-").len() > 1 && !node.files("merge-").is_empty() && !node.files("snapshot").is_empty());
    node.start();
    for _ in ["as it was written", "as today's snapshot"] {
        for (place, (read, expected)) in PLACES.iter().flat_map(|place| READS.iter().map(move |read| (place, read))) {
            let read = read.replace('@', &format!("{place}:"));
            assert_eq!(node.run(&read), *expected, "{read}");
        }
        assert_eq!(node.run("KEYS *").split(' ').count(), 19 * PLACES.len());
        assert_eq!(node.figure("crdt", "members"), 4);
        eventually("the markers are held", || {
            node.info("crdt", "markers_held_by").split(',').any(|name| name == marked)
        });
        assert!(node.figure("crdt", "markers") >= PLACES.len() as u64);
        assert_eq!(node.run("SAVE"), "OK");
        node.restart();
    }
    node
}

#[test]
fn the_stored_directory_of_version_1_opens_with_every_value() {
    assert_eq!(assert_opens(&stored(1), "b").run("CRDT.DIGEST"), "ff8b5a339f4ea508094404775a9ae065");
}

#[test]
fn a_directory_written_today_opens_with_every_value() {
    let mesh = build();
    assert_opens(&mesh["z"].dir(), "absent");
    if env::var_os("WRITE_FIXTURE").is_some() {
        let snapshot = fs::read(mesh["z"].dir().join("snapshot.zmesh")).unwrap();
        let dir = stored(u32::from_le_bytes(snapshot[8..12].try_into().unwrap()));
        assert!(!dir.exists(), "{dir:?} must stay as it is; a new format needs a new version");
        replace_tree(&mesh["z"].dir(), &dir);
    }
}
