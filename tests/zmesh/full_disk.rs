//! A disk that has no room: by a limit on the size of files, and by a small file system.
#![cfg(target_os = "linux")]

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use crate::harness::{Mesh, Node, eventually, eventually_eq};

/// Writes keys until one is refused, checks that the refusal changed nothing, and returns how many were taken.
#[track_caller]
fn fill_up(node: &Node, size: usize) -> usize {
    let refusal = |count| node.fill(&format!("k{count}"), size).err().map(|error| (count, error));
    let (count, error) = (0..10_000).find_map(refusal).expect("the disk fills up");
    assert_eq!(error.code(), Some("MISCONF"), "{error}");
    assert_eq!(node.run(&format!("EXISTS k{count}")), "0");
    count
}

#[track_caller]
fn assert_reads_only(node: &Node) {
    eventually_eq(|| node.info("persistence", "aof_last_write_status"), "err");
    let digest = node.run("CRDT.DIGEST");
    for command in ["INCR refused", "DEL k0", "FLUSHALL", "CRDT.PEER FORGET b"] {
        assert!(node.run(command).starts_with("error MISCONF"), "{command}");
    }
    let replies = ["MULTI", "INCR refused", "EXEC"].map(|command| node.run(command));
    assert!(replies[2].starts_with("error EXECABORT"), "{replies:?}");
    assert_eq!((node.run("EXISTS k0 refused"), node.run("CRDT.DIGEST")), ("1".into(), digest));
}

#[track_caller]
fn assert_resumes(node: &Node) {
    eventually_eq(|| node.run("INCR resumed"), "1");
    assert_eq!(node.info("persistence", "aof_last_write_status"), "ok");
}

#[test]
fn a_node_that_reaches_its_limit_refuses_writes_and_resumes() {
    let mut node = Node::new("solo", &[]);
    node.prelude = Some("ulimit -S -f 2048".into());
    node.start();
    node.wait_for_new_format();
    let count = fill_up(&node, 10_000);
    assert_reads_only(&node);
    node.process().limit_file_size(None);
    assert_resumes(&node);
    node.kill();
    node.start();
    assert_eq!(node.run("DBSIZE"), (count + 1).to_string());
}

#[test]
fn a_write_that_is_larger_than_the_room_left_changes_nothing() {
    let mut node = Node::started(&[]);
    node.wait_for_new_format();
    node.process().limit_file_size(Some(3 << 20));
    assert_eq!(fill_up(&node, 2 << 20), 1);
    let (mut together, value) = (redis::pipe(), vec![b'x'; 10_000]);
    (0..200).for_each(|index| _ = together.set(format!("p{index}"), &value));
    let error = together.clone().atomic().exec(&mut node.connect()).unwrap_err();
    assert_eq!(node.run("DBSIZE"), "1", "after {error}");

    let mut connection = node.connect();
    connection.send_packed_command(&together.get_packed_pipeline()).unwrap();
    let taken = (0..200).filter(|_| connection.recv_response().unwrap() == redis::Value::Okay).count();
    assert!((1..200).contains(&taken));
    assert_eq!(node.run("DBSIZE"), (1 + taken).to_string());
}

#[test]
fn a_write_that_outgrows_its_arguments_and_the_disk_says_that_it_is_applied() {
    let mut node = Node::started(&[]);
    node.wait_for_new_format();
    node.process().limit_file_size(Some(3 << 20));
    node.fill("k0", 2 << 20).unwrap();
    assert!(node.run("COPY k0 copy").starts_with("error IOERR the write is applied"));
    assert_reads_only(&node);
    node.process().limit_file_size(None);
    assert_resumes(&node);
    node.kill();
    node.start();
    assert_eq!(node.run("EXISTS k0 copy resumed"), "3");
}

#[test]
fn a_node_starts_reads_and_stops_with_no_room_at_all() {
    let mut node = Node::started(&[]);
    node.run("SET k0 v");
    node.stop();
    // The node's messages go to a file too.
    node.prelude = Some("ulimit -S -f 64".into());
    for _ in 0..2 {
        node.start();
        assert_reads_only(&node);
        node.stop();
    }
    node.start();
    node.process().limit_file_size(None);
    assert_resumes(&node);
}

#[test]
fn a_peers_writes_wait_for_a_node_whose_limit_was_lowered() {
    for backlog in ["256mb", "0"] {
        let mut mesh = Mesh::start("a-b", &["--repl-backlog-size", backlog]);
        mesh["a"].fill("k0", 100_000).unwrap();
        mesh.sync();
        mesh["a"].process().limit_file_size(Some(50_000));
        assert_reads_only_while_a_peer_writes(&mesh);
        assert!(mesh["a"].run("SAVE").starts_with("error"));
        assert_eq!(mesh["a"].info("persistence", "rdb_last_bgsave_status"), "err");

        mesh["a"].process().limit_file_size(None);
        assert_resumes(&mesh["a"]);
        mesh.sync();
        mesh["b"].stop();
        mesh["a"].kill();
        mesh["a"].start();
        assert_eq!(mesh["a"].run("MGET n resumed"), "[50 1]");
    }
}

fn assert_reads_only_while_a_peer_writes(mesh: &Mesh) {
    assert_reads_only(&mesh["a"]);
    (1..=50).for_each(|count| assert_eq!(mesh["b"].run("INCR n"), count.to_string()));
    assert_eq!(mesh["b"].run("WAIT 1 200"), "0");
}

/// A small file system in memory, mounted for as long as this lives.
struct Mount(PathBuf);

impl Mount {
    fn new(path: PathBuf, size: &str) -> Self {
        fs::create_dir_all(&path).unwrap();
        let mut mount = Command::new("mount");
        assert!(
            mount.args(["-t", "tmpfs", "-o", &format!("size={size}"), "tmpfs"]).arg(&path).status().unwrap().success()
        );
        Self(path)
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}

#[test]
#[ignore = "it mounts a file system, which needs root"]
fn a_node_on_a_full_file_system_restarts_and_resumes_with_its_peers_writes() {
    let mut mesh = Mesh::new("a-b", &[]);
    let _mount = Mount::new(mesh["a"].dir(), "24m");
    let ballast = mesh["a"].dir().join("ballast");
    fs::write(&ballast, vec![1; 20 << 20]).unwrap();
    mesh["a"].start();
    mesh["b"].start();
    let count = fill_up(&mesh["a"], 10_000);
    assert_reads_only(&mesh["a"]);
    assert!(mesh["a"].run("SAVE").contains("No space left"));
    (0..100).for_each(|index| mesh["b"].fill(&format!("b{index}"), 10_000).unwrap());

    mesh["a"].kill();
    mesh["a"].start();
    assert_eq!(mesh["a"].run(&format!("EXISTS k0 k{}", count - 1)), "2");
    eventually("the disk is full again", || mesh["a"].info("persistence", "aof_last_write_status") == "err");
    fs::remove_file(ballast).unwrap();
    assert_resumes(&mesh["a"]);
    mesh.sync();
    mesh["a"].restart();
    assert_eq!(mesh["a"].run("DBSIZE"), (count + 101).to_string());
}

#[test]
fn an_empty_node_gets_the_log_from_a_peer_that_cannot_write_a_snapshot() {
    let (mut old, mut new) = (Node::started(&["--save", ""]), Node::new("new", &[]));
    for number in 0..10 {
        old.fill(&format!("k{number}"), 1 << 20).unwrap();
    }
    // The log goes on in a new segment, which is within the limit.
    old.restart();
    old.process().limit_file_size(Some(4 << 20));
    new.start();
    new.dial(&old);
    crate::harness::sync(&[&old, &new]);
    assert_eq!([new.run("DBSIZE"), new.info("crdt", "state_merges")], ["10", "0"]);
}
