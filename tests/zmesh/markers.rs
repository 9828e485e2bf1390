//! The markers of deleted increments: whom they wait for, and what returns after they have gone.

use crate::expiry::LINK_OUTLIVES_MS;
use crate::harness::{Mesh, Node, eventually, eventually_eq, sync};

const BACKLOGS: [&str; 2] = ["256mb", "0"];

fn markers(node: &Node) -> u64 {
    node.figure("crdt", "markers")
}

#[test]
fn a_limiters_keys_and_markers_go_while_one_of_three_nodes_is_down() {
    const USERS: usize = 300;
    let mut mesh = Mesh::start("a-b-c", &["--expire-grace", "1s"]);
    let empty = mesh["a"].run("CRDT.DIGEST");
    mesh["c"].kill();
    mesh["a"].let_pass(LINK_OUTLIVES_MS);
    for user in 0..USERS {
        for node in mesh.running() {
            if node.run(&format!("INCR limit:{user}")) == "1" {
                node.run(&format!("PEXPIRE limit:{user} 200"));
            }
        }
    }
    for node in mesh.running() {
        eventually_eq(|| node.run("CRDT.DIGEST"), empty.clone());
        eventually_eq(|| markers(node), 0);
    }

    mesh["c"].start();
    mesh.sync();
    assert_eq!(mesh["c"].run("CRDT.DIGEST"), empty);
}

#[test]
fn running_out_of_memory_names_the_absent_member_that_markers_wait_for() {
    let mut mesh = Mesh::start("a-b-c", &[]);
    mesh["c"].run("INCR n");
    mesh.sync();
    mesh["c"].kill();
    let a = &mesh["a"];
    assert_eq!(a.run("DEL n"), "1");
    assert_eq!(a.run("CONFIG SET maxmemory 1"), "OK");
    eventually("the error names c and the way out", || {
        let reply = a.run("SET k v");
        reply.starts_with("error OOM") && reply.contains("away (c)") && reply.contains("CRDT.PEER FORGET c")
    });

    assert_eq!(a.run("CRDT.PEER FORGET c"), "OK");
    eventually_eq(|| markers(a), 0);
    eventually_eq(|| a.run("SET k v"), "error OOM command not allowed when used memory > 'maxmemory'.");
}

#[test]
fn a_later_start_of_a_node_cannot_release_the_marker_of_an_earlier_one() {
    for backlog in BACKLOGS {
        let mut mesh = Mesh::start("a-b-c", &["--repl-backlog-size", backlog]);
        mesh["a"].run("INCRBY n 100");
        mesh.sync();
        let backup = mesh["a"].snapshot();
        mesh.partition(&[&["a", "c"]]);
        assert_eq!(mesh["a"].run("INCR n"), "101");
        mesh.sync();
        assert_eq!(mesh["b"].run("GETDEL n"), "100");

        mesh["a"].kill();
        mesh["a"].wipe();
        mesh.partition(&[&["a", "b"]]);
        mesh["a"].start_from(&backup);
        // Once the marker of this later delete has gone, the restored node has acknowledged both.
        mesh["a"].run("INCR later");
        mesh.sync();
        let before = markers(&mesh["b"]);
        assert_eq!(mesh["b"].run("DEL later"), "1");
        eventually("the later marker goes", || markers(&mesh["b"]) <= before);
        assert_ne!(markers(&mesh["b"]), 0);

        mesh.heal();
        mesh.sync();
        mesh.running().for_each(|node| assert_eq!(node.run("GET n"), "1", "with a backlog of {backlog}"));
    }
}

/// How the data of a node that was replaced comes back.
#[derive(Clone, Copy, Debug)]
enum Return {
    OldMachine,
    Backup,
    BackupUnderAnotherName,
}

#[test]
fn deleted_increments_never_come_back_with_an_old_machine() {
    BACKLOGS.into_iter().for_each(|backlog| return_after_the_marker_has_gone(Return::OldMachine, backlog));
}

#[test]
fn deleted_increments_never_come_back_with_a_backup() {
    for way in [Return::Backup, Return::BackupUnderAnotherName] {
        BACKLOGS.into_iter().for_each(|backlog| return_after_the_marker_has_gone(way, backlog));
    }
}

/// `a` adds 100, and then 1 that it never passes on. The 100 is deleted while an empty node stands in for `a`.
fn return_after_the_marker_has_gone(way: Return, backlog: &str) {
    let flags = ["--repl-backlog-size", backlog];
    let (mut mesh, mut d) = (Mesh::start("a-b-c", &flags), Node::new("d", &flags));
    mesh["a"].run("INCRBY n 100");
    mesh.sync();
    mesh.partition(&[&["b", "c"]]);
    assert_eq!(mesh["a"].run("INCR n"), "101");
    let backup = mesh["a"].snapshot();
    mesh["a"].kill();
    mesh["a"].backup();
    mesh["a"].wipe();

    mesh.heal();
    mesh["a"].start();
    mesh.sync();
    assert_eq!(mesh["b"].run("GETDEL n"), "100");
    mesh.sync();
    eventually("the markers are gone", || mesh.running().all(|node| markers(node) == 0));

    match way {
        Return::OldMachine => {
            mesh["a"].kill();
            mesh["a"].restore();
            mesh["a"].start();
        }
        Return::Backup => {
            mesh["a"].kill();
            mesh["a"].wipe();
            mesh["a"].start_from(&backup);
        }
        Return::BackupUnderAnotherName => {
            d.start_from(&backup);
            d.dial(&mesh["c"]);
        }
    }
    let nodes: Vec<_> = mesh.running().chain([&d]).filter(|node| node.is_running()).collect();
    println!("{way:?} with a backlog of {backlog}");
    sync(&nodes);
    // The 1 that was never passed on may be lost.
    eventually("the nodes agree, without the 100", || {
        let counts: Vec<_> = nodes.iter().map(|node| node.run("GET n")).collect();
        ["1", "nil"].iter().any(|allowed| counts.iter().all(|count| count == allowed))
    });
}

#[test]
fn keys_that_are_reset_and_made_again_go_while_one_of_three_nodes_is_down() {
    let mut mesh = Mesh::start("a-b-c", &["--expire-grace", "1s"]);
    let empty = mesh["a"].run("CRDT.DIGEST");
    mesh["c"].kill();
    mesh["a"].let_pass(LINK_OUTLIVES_MS);
    let mut client = mesh["a"].wire();
    for key in (0..100).map(|user| format!("limit:{user}")) {
        let hit = format!("INCR {key}; PEXPIRE {key} 300");
        assert_eq!(client.run_all(&format!("{hit}; DEL {key}; {hit}")), "1");
    }
    mesh.running().for_each(|node| eventually_eq(|| node.run("CRDT.DIGEST"), empty.clone()));
}

#[test]
fn near_maxmemory_the_keys_that_no_absent_member_has_seen_go_first() {
    let mesh = Mesh::start("a-b", &[]);
    mesh["a"].run("HSET session user ann");
    mesh.sync();
    mesh.cut("a", "b");
    mesh["b"].run("EXPIRE session 1000");
    mesh["a"].run("PEXPIRE session 1");
    mesh["a"].let_pass(LINK_OUTLIVES_MS);
    mesh["a"].fill("young", 4 << 20).unwrap();
    mesh["a"].run("PEXPIRE young 1");

    // Near the limit and not over it, where nothing would wait for anybody.
    let limit = mesh["a"].figure("memory", "used_memory") * 21 / 20;
    mesh["a"].run(&format!("CONFIG SET maxmemory {limit}"));
    eventually_eq(|| mesh["a"].run("CRDT.EXPLAIN young"), "[]");
    assert_ne!(mesh["a"].run("CRDT.EXPLAIN session"), "[]");
    mesh.heal();
    mesh.sync();
    assert_eq!(mesh["a"].run("HGET session user"), "ann");
}
