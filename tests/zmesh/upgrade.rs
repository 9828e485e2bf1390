//! The way from the first release to version 2, with the released program that `ZMESH_RELEASED` names.

use std::path::PathBuf;

use crate::harness::{Client, Line, Mesh, Node, Writers, built, eventually, eventually_eq, released, sync};

/// A time in 2096.
const DEADLINE: i64 = 4_000_000_000;

fn released_mesh(topology: &str, flags: &[&str]) -> Mesh {
    let mut mesh = Mesh::new(topology, flags);
    mesh.nodes_mut().for_each(|node| node.program = released());
    mesh.start_all();
    mesh
}

#[track_caller]
fn restart_as(node: &mut Node, program: PathBuf) {
    node.program = program;
    node.restart();
}

/// Waits until a node that dials says why it has no link.
#[track_caller]
fn wait_for_refusal(node: &Node, reason: &str) {
    eventually(&format!("{} lists {reason:?}", node.name), || node.run("CRDT.PEER LIST").contains(reason));
}

/// Writes keys with expiries and members of a set, and removes some of each. It keeps what names each request.
fn expiring_writer(node: &Node) -> Client<String> {
    let (mut line, writer) = (Line::to(node), node.name.clone());
    Client::start(move |attempt| {
        let name = format!("{writer}{attempt}");
        let (lease, limit) = (format!("lease:{name}"), format!("limit:{name}"));
        let mut request = redis::pipe();
        request.atomic().cmd("SET").arg(&lease).arg("v").arg("EXAT").arg(DEADLINE).append(&lease, "w");
        request.incr(&limit, 1).expire_at(&limit, DEADLINE).incr(&limit, 1);
        request.sadd("names", &[&name, "passing"]).srem("names", "passing");
        request.pset_ex(format!("brief:{name}"), "v", 20);
        line.send::<()>(&request).map(|()| name)
    })
}

#[track_caller]
fn assert_written(node: &Node, names: &[String]) {
    let mut client = node.wire();
    for name in names {
        let reads = format!(
            "MULTI; MGET lease:{name} limit:{name}; EXPIRETIME lease:{name}; EXPIRETIME limit:{name}; \
             SISMEMBER names {name}; EXEC"
        );
        assert_eq!(client.run_all(&reads), format!("[[vw 2] {DEADLINE} {DEADLINE} 1]"), "{name} on {}", node.name);
    }
    assert_eq!(node.run("SISMEMBER names passing"), "0");
    eventually_eq(|| node.run("KEYS brief:*"), "[]");
}

/// `b` comes last, so in a chain it relays as version 1 between two nodes of version 2.
fn upgrade_under_load(topology: &str, flags: &[&str]) -> Mesh {
    let mut mesh = released_mesh(topology, flags);
    let (counting, expiring) = (Writers::start(mesh.running()), Vec::from_iter(mesh.running().map(expiring_writer)));
    let work = |mesh: &Mesh| {
        counting.advance(mesh.running(), 50);
        expiring.iter().for_each(|client| client.advance(5));
    };
    for name in ["a", "c", "b"] {
        work(&mesh);
        mesh[name].stop();
        counting.advance(mesh.running(), 50);
        mesh[name].program = built();
        mesh[name].start();
        work(&mesh);
        mesh.catch_up();
        if name != "b" {
            assert_eq!(mesh[name].info("crdt", "mesh_version"), "1");
        }
    }
    mesh.await_version_2();
    work(&mesh);

    let (increments, names) = (counting.finish(), Vec::from_iter(expiring.into_iter().flat_map(Client::finish)));
    mesh.sync();
    assert!(mesh.running().all(|node| node.figure("crdt", "digest_mismatches") == 0));
    // Its log has ops of both versions.
    mesh["a"].kill();
    mesh["a"].start();
    mesh.sync();
    for node in mesh.running() {
        increments.assert_counted_once(node);
        assert_written(node, &names);
    }
    mesh
}

fn state_merges(mesh: &Mesh) -> u64 {
    mesh.running().map(|node| node.figure("crdt", "state_merges")).sum()
}

#[test]
#[ignore = "it needs the released zmesh"]
fn a_busy_mesh_is_upgraded_one_node_at_a_time_by_replay() {
    assert_eq!(state_merges(&upgrade_under_load("a-b-c", &[])), 0);
}

#[test]
#[ignore = "it needs the released zmesh"]
fn a_busy_mesh_is_upgraded_one_node_at_a_time_by_state_merge() {
    assert!(state_merges(&upgrade_under_load("a-b-c", &["--repl-backlog-size", "0"])) > 0);
}

#[test]
#[ignore = "it needs the released zmesh"]
fn a_busy_chain_with_a_secret_is_upgraded_while_a_node_of_version_1_relays() {
    for backlog in ["256mb", "0"] {
        upgrade_under_load("a-b b-c", &["--peer-secret", "between-the-three", "--repl-backlog-size", backlog]);
    }
}

#[test]
#[ignore = "it needs the released zmesh"]
fn what_version_1_lacks_is_refused_in_a_mixed_mesh() {
    let mut mesh = released_mesh("a-b", &[]);
    mesh["b"].run("HSET h f v");
    mesh.sync();
    restart_as(&mut mesh["a"], built());
    let commands = "RPUSH k a; XADD k * f v; XGROUP CREATE k g 0 MKSTREAM; CRDT.EXCLUSIVE ADD k; SETBIT k 1 1; \
        BITFIELD k SET u8 0 1; PFADD k a; PFMERGE k; CRDT.CREATE k lowest-first; HEXPIRE h 9 FIELDS 1 f; \
        HSETEX k EX 9 FIELDS 1 f v; HGETEX h EX 9 FIELDS 1 f";
    for command in commands.split("; ") {
        assert!(mesh["a"].run(command).contains("need every member to be upgraded"), "{command}");
    }
    assert_eq!(mesh["a"].run("MSETEX 1 new v EX 999"), "1");
    mesh.sync();
    assert_eq!(mesh["b"].run("EXISTS k h new"), "2");
}

#[test]
#[ignore = "it needs the released zmesh"]
fn a_node_can_go_back_until_the_mesh_has_moved_on() {
    let mut mesh = released_mesh("a-b", &[]);
    restart_as(&mut mesh["a"], built());
    let writer = expiring_writer(&mesh["a"]);
    writer.advance(5);
    assert_eq!(mesh["a"].run("SAVE"), "OK");
    writer.advance(5);
    let names = writer.finish();

    // Alone, it can have these from its own files only.
    mesh.partition(&[]);
    mesh["a"].kill();
    mesh["a"].program = released();
    mesh["a"].start();
    assert_written(&mesh["a"], &names);
    mesh.heal();
    mesh.sync();

    // It counts as version 1 again.
    restart_as(&mut mesh["b"], built());
    mesh.sync();
    eventually_eq(|| mesh["b"].info("crdt", "members_to_upgrade"), "a");
    assert_eq!(mesh["b"].info("crdt", "mesh_version"), "1");
    assert_written(&mesh["b"], &names);
}

#[test]
#[ignore = "it needs the released zmesh"]
fn once_the_mesh_has_moved_on_the_released_program_refuses_the_directory_and_harms_nothing() {
    let mut mesh = released_mesh("a-b", &[]);
    mesh["a"].run("INCR n");
    mesh.nodes_mut().for_each(|node| restart_as(node, built()));
    mesh.await_version_2();
    mesh["a"].run("INCR n");
    mesh.sync();
    mesh.partition(&[]);
    mesh["b"].stop();
    mesh["a"].wait_for_new_format();
    mesh["a"].kill();
    for node in mesh.nodes_mut() {
        node.program = released();
        assert!(!node.spawn().wait().success());
        let said = node.process().output();
        assert!(said.contains("has format version 2") && said.contains("Run a newer zmesh"), "{said}");
        node.program = built();
        node.start();
        assert_eq!(node.run("GET n"), "2");
    }
}

#[test]
#[ignore = "it needs the released zmesh"]
fn a_new_node_joins_a_mixed_mesh_through_a_member_of_either_version() {
    let mut mesh = released_mesh("a-b", &[]);
    restart_as(&mut mesh["a"], built());
    mesh["b"].run("INCR n");
    let join = |name, through: &Node| Node::named(name, &["--peer", &through.port.address.to_string()]);
    let newcomers = [join("c", &mesh["a"]), join("d", &mesh["b"])];
    for node in &newcomers {
        assert_eq!(node.wire().run_all(&format!("INCR n; EXPIREAT n {DEADLINE}")), "1");
    }
    sync(&Vec::from_iter(mesh.running().chain(&newcomers)));
    assert_eq!([mesh["b"].run("GET n"), mesh["b"].run("EXPIRETIME n")], ["3".into(), DEADLINE.to_string()]);
    for node in &newcomers {
        eventually_eq(|| ["mesh_version", "members_to_upgrade"].map(|field| node.info("crdt", field)), ["1", "b"]);
    }

    restart_as(&mut mesh["b"], built());
    mesh.await_version_2();
    newcomers.iter().for_each(|node| eventually_eq(|| node.info("crdt", "mesh_version"), "2"));
}

#[test]
#[ignore = "it needs the released zmesh"]
fn a_mesh_that_has_moved_on_refuses_a_node_of_version_1_with_the_reason() {
    let (mesh, mut old) = (Mesh::start("a-b", &[]), Node::new("old", &[]));
    mesh.await_version_2();
    old.program = released();
    old.start();
    old.run("INCR n");
    old.dial(&mesh["a"]);
    mesh["b"].dial(&old);
    let reason = "node old knows only protocol version 1, and this mesh has moved on to version 2; upgrade old";
    wait_for_refusal(&old, reason);
    wait_for_refusal(&mesh["b"], reason);
    assert_eq!(mesh["a"].run("GET n"), "nil");

    restart_as(&mut old, built());
    sync(&[&mesh["a"], &mesh["b"], &old]);
    assert_eq!(mesh["a"].run("GET n"), "1");
}

#[test]
#[ignore = "it needs the released zmesh"]
fn a_mixed_mesh_refuses_a_node_that_moved_on_alone_until_it_is_upgraded() {
    let (mut mesh, early) = (released_mesh("a-b", &[]), Node::named("early", &[]));
    restart_as(&mut mesh["a"], built());
    mesh.sync();
    eventually_eq(|| early.info("crdt", "mesh_version"), "2");
    early.run("INCR n");
    early.dial(&mesh["a"]);
    early.dial(&mesh["b"]);
    wait_for_refusal(&early, "node early has moved on to protocol version 2, and this mesh has members of version 1");
    wait_for_refusal(&early, "node b knows only protocol version 1");
    assert_eq!(mesh["a"].run("INCRBY n 10"), "10");
    mesh.sync();
    assert_eq!(mesh["a"].info("crdt", "mesh_version"), "1");

    restart_as(&mut mesh["b"], built());
    sync(&[&mesh["a"], &mesh["b"], &early]);
    assert_eq!(mesh["b"].run("GET n"), "11");
}

#[test]
#[ignore = "it needs the released zmesh"]
fn a_backup_of_version_1_is_restored_into_a_mesh_that_has_moved_on() {
    for backlog in ["256mb", "0"] {
        let mut mesh = released_mesh("a-b-c", &["--repl-backlog-size", backlog]);
        mesh["a"].wire().run_all(&format!("INCRBY n 10; EXPIREAT n {DEADLINE}; SET gone v"));
        mesh.sync();
        let backup = mesh["a"].snapshot();
        mesh.nodes_mut().for_each(|node| restart_as(node, built()));
        mesh.await_version_2();
        mesh["b"].wire().run_all("INCRBY n 100; DEL gone");

        mesh["a"].kill();
        mesh["a"].wipe();
        mesh.partition(&[&["b", "c"]]);
        mesh["a"].start_from(&backup);
        assert_eq!(mesh["a"].run("INCR n"), "11");
        mesh.heal();
        mesh.sync();
        mesh.await_version_2();
        for node in mesh.running() {
            assert_eq!([node.run("MGET n gone"), node.run("EXPIRETIME n")], ["[111 nil]".into(), DEADLINE.to_string()]);
            eventually_eq(|| ["members", "members_to_upgrade"].map(|field| node.info("crdt", field)), ["3", ""]);
        }
    }
}

/// Each node's name and version in `zmesh status`, and what that says of the mesh's version.
fn versions_in_status(node: &Node) -> (Vec<String>, String) {
    let said = node.status().1;
    let (table, rest) = said.split_once("\n\n").unwrap_or((&said, ""));
    let column = table.find("VERSION").unwrap_or_else(|| panic!("{said}"));
    let first = |text: &str| text.split(' ').next().unwrap().to_owned();
    let rows = table.lines().map(|row| format!("{} {}", first(row), first(&row[column..])));
    (rows.collect(), rest.lines().filter(|line| line.contains("version")).collect())
}

#[test]
#[ignore = "it needs the released zmesh"]
fn info_and_status_show_each_members_version_linked_or_not() {
    let mut mesh = released_mesh("a-b b-c", &[]);
    let info = |node: &Node| ["version", "mesh_version", "members_to_upgrade"].map(|field| node.info("crdt", field));
    let peers = |node: &Node| ["b", "c"].map(|name| node.peer(name, "version").unwrap_or_default());
    restart_as(&mut mesh["a"], built());
    eventually_eq(|| info(&mesh["a"]), ["2", "1", "b,c"]);
    eventually_eq(|| peers(&mesh["a"]), ["1", "1"]);

    restart_as(&mut mesh["c"], built());
    eventually_eq(|| info(&mesh["a"]), ["2", "1", "b"]);
    eventually_eq(|| peers(&mesh["a"]), ["1", "2"]);
    eventually_eq(|| mesh["a"].status().0, 0);
    let (rows, note) = versions_in_status(&mesh["a"]);
    assert_eq!(rows, ["NODE VERSION", "a 2", "b 1", "c 2"]);
    assert!(note.starts_with("the mesh writes version 1 until every member knows a newer one"), "{note}");
    eventually_eq(|| mesh["b"].status().0, 0);

    restart_as(&mut mesh["b"], built());
    eventually_eq(|| info(&mesh["a"]), ["2", "2", ""]);
    eventually_eq(|| versions_in_status(&mesh["a"]).1, "");
    assert_eq!(versions_in_status(&mesh["a"]).0, ["NODE VERSION", "a 2", "b 2", "c 2"]);
}
