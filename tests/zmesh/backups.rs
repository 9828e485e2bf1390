//! Backups, wipes and copied directories, by the steps that the operations page gives.

use std::fs;

use crate::harness::{Mesh, Node, Writers, eventually, replace_tree, sync};

const BACKLOGS: [&str; 2] = ["256mb", "0"];

#[test]
fn a_backup_of_a_busy_node_is_one_point_in_time() {
    let node = Node::started(&[]);
    let writers = Writers::start([&node; 3]);
    for _ in 0..3 {
        writers.advance([&node], 100);
        let before = Writers::assert_whole(&node).len();
        let mut copy = Node::new("copy", &[]);
        copy.start_from(&node.snapshot());
        assert!(Writers::assert_whole(&copy).len() >= before);
    }
}

#[test]
fn a_restored_or_wiped_node_neither_loses_nor_revives_anything() {
    for (backlog, is_restored) in BACKLOGS.into_iter().flat_map(|backlog| [(backlog, true), (backlog, false)]) {
        let mut mesh = Mesh::start("a-b-c", &["--repl-backlog-size", backlog]);
        for write in ["INCRBY n 10", "SET gone v", "ZINCRBY board 5 gone", "SADD s gone kept"] {
            mesh["a"].run(write);
        }
        mesh.sync();
        let backup = mesh["a"].snapshot();
        mesh["a"].run("INCRBY n 100");
        for write in ["DEL gone", "ZREM board gone", "SREM s gone"] {
            mesh["b"].run(write);
        }
        mesh.sync();
        eventually("the markers are gone", || mesh.running().all(|node| node.figure("crdt", "markers") == 0));

        mesh["a"].kill();
        mesh["a"].wipe();
        mesh.partition(&[&["b", "c"]]);
        if is_restored {
            mesh["a"].start_from(&backup);
        } else {
            mesh["a"].start();
        }
        assert_eq!(mesh["a"].run("INCR n"), if is_restored { "11" } else { "1" });
        mesh["a"].run("ZINCRBY board 2 gone");
        mesh.heal();
        mesh.sync();
        for node in mesh.running() {
            let reads = ["MGET n gone", "ZSCORE board gone", "SMEMBERS s"].map(|read| node.run(read));
            assert_eq!(reads, ["[111 nil]", "2", "[kept]"], "on {} with a backlog of {backlog}", node.name);
            assert_eq!(node.figure("crdt", "members"), 3);
        }
    }
}

#[test]
fn a_copied_directory_seeds_a_node_of_another_name() {
    let (mut first, mut second) = (Node::started(&[]), Node::new("second", &[]));
    first.run("INCRBY n 10");
    first.stop();
    replace_tree(&first.dir(), &second.dir());
    first.start();
    second.start();
    assert_eq!([first.run("INCR n"), second.run("INCR n")], ["11", "11"]);
    second.dial(&first);
    sync(&[&first, &second]);
    assert_eq!([first.run("GET n"), second.run("GET n")], ["12", "12"]);
}

#[test]
fn a_copy_under_the_same_name_is_refused_until_it_is_renamed() {
    let (mut first, mut copy) = (Node::started(&[]), Node::new("solo", &[]));
    first.run("INCRBY n 10");
    first.stop();
    replace_tree(&first.dir(), &copy.dir());
    first.start();
    copy.start();
    copy.run("INCR n");
    copy.dial(&first);
    let reason = "two live nodes are named solo; give one of them another node-id";
    eventually("the reason is listed", || copy.run("CRDT.PEER LIST").contains(reason));
    first.process().wait_for_output(reason);
    assert_eq!(first.run("INCR n"), "11");

    copy.name = "second".into();
    copy.restart();
    sync(&[&first, &copy]);
    assert_eq!(first.run("GET n"), "12");
    eventually("each knows just the other", || [&first, &copy].iter().all(|node| node.figure("crdt", "members") == 2));
}

#[test]
fn deleted_data_comes_back_by_writing_it_again_from_a_backup_kept_apart() {
    let mesh = Mesh::start("a-b", &[]);
    mesh["a"].run("ZADD board 1 x 2 y");
    let backup = mesh["a"].snapshot();
    mesh["a"].run("FLUSHALL");

    let mut rescue = Node::new("rescue", &[]);
    rescue.start_from(&backup);
    let members: Vec<(String, f64)> =
        redis::cmd("ZRANGE").arg(&["board", "0", "-1", "WITHSCORES"]).query(&mut rescue.connect()).unwrap();
    members.iter().for_each(|(member, score)| _ = mesh["a"].run(&format!("ZADD board {score} {member}")));
    mesh.sync();
    assert_eq!(mesh["b"].run("ZRANGE board 0 -1 WITHSCORES"), "[x 1 y 2]");
}

#[test]
fn a_backup_under_another_name_stops_the_start_until_it_is_renamed() {
    let (source, mut node) = (Node::started(&["--dir", ".", "--logfile", "a.zmesh.log"]), Node::new("restored", &[]));
    source.wire().run_all("SET k v; SAVE");
    fs::create_dir(node.dir()).unwrap();
    let mut path = node.dir().join("snapshot-monday.zmesh");
    fs::copy(source.dir().with_file_name("snapshot.zmesh"), &path).unwrap();
    for next in ["snapshot.zmesh.1", "snapshot.zmesh"].map(|name| node.dir().join(name)) {
        assert!(!node.spawn().wait().success());
        assert!(node.process().output().contains(&format!("{} looks like a backup", path.display())));
        fs::rename(std::mem::replace(&mut path, next.clone()), next).unwrap();
    }
    node.start();
    assert_eq!(node.run("GET k"), "v");
    node.process().wait_for_output("keys read from disk: 1");
}
