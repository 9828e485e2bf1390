//! Three real processes, driven by the `redis` crate while the network or a node fails.

use redis::TypedCommands;

use crate::harness::{Mesh, Node, Signal, eventually, eventually_eq};

#[track_caller]
fn assert_score_everywhere(mesh: &Mesh, score: f64) {
    for node in mesh.running() {
        assert_eq!(node.connect().zscore("board", "x"), Ok(Some(score)), "on {}", node.name);
    }
}

#[test]
fn the_readme_example_adds_up_across_a_pause() {
    let mesh = Mesh::start("a-b-c", &[]);
    let (mut a, mut b) = (mesh["a"].connect(), mesh["b"].connect());
    assert_eq!(a.zadd("board", "x", 1.1), Ok(1));
    mesh.sync();

    redis::cmd("CRDT.PAUSE").exec(&mut a).unwrap();
    assert_eq!(a.zincr("board", "x", 1), Ok(2.1));
    assert_eq!(b.zincr("board", "x", 1), Ok(2.1));
    redis::cmd("CRDT.RESUME").exec(&mut a).unwrap();

    mesh.sync();
    assert_score_everywhere(&mesh, 3.1);
}

#[test]
fn both_sides_of_a_partition_take_writes_and_lose_none() {
    const ROUNDS: u32 = 200;
    let mesh = Mesh::start("a-b-c", &[]);
    std::thread::scope(|scope| {
        for node in mesh.running() {
            let mut connection = node.connect();
            let mesh = &mesh;
            scope.spawn(move || {
                for round in 0..ROUNDS {
                    connection.zincr("board", "x", 1).unwrap();
                    connection.sadd("seen", format!("{}{round}", node.name)).unwrap();
                    if node.name == "a" && round == ROUNDS / 4 {
                        mesh.partition(&[&["a"], &["b", "c"]]);
                    }
                }
            });
        }
    });
    mesh.sync();
    assert_eq!(mesh["b"].run(&format!("SISMEMBER seen a{}", ROUNDS - 1)), "0");

    mesh.heal();
    mesh.sync();
    assert_score_everywhere(&mesh, f64::from(3 * ROUNDS));
    assert_eq!(mesh["c"].connect().scard("seen"), Ok(3 * ROUNDS as usize));
}

#[test]
fn writes_find_their_way_round_a_link_that_went_silent() {
    let mesh = Mesh::start("a-b-c", &[]);
    mesh.black_hole("a", "b");
    assert_eq!(mesh["a"].run("ZINCRBY board 4 x"), "4");
    mesh["b"].run("ZINCRBY board 3 x");
    mesh.sync();
    assert_score_everywhere(&mesh, 7.0);
}

#[test]
fn a_link_that_went_silent_is_given_up_and_dialled_again() {
    let mesh = Mesh::start("a>b", &[]);
    mesh.black_hole("a", "b");
    assert_eq!(mesh["a"].run("ZINCRBY board 4 x"), "4");
    assert_eq!(mesh["b"].run("ZINCRBY board 3 x"), "3");
    mesh.heal();
    mesh.sync();
    assert_score_everywhere(&mesh, 7.0);
}

#[test]
fn a_frozen_node_holds_nobody_up_and_catches_up_when_it_thaws() {
    let mut mesh = Mesh::start("a-b-c", &[]);
    mesh["c"].process().signal(Signal::STOP);
    // More than the sockets to the frozen node can hold.
    let mut random = fastrand::Rng::with_seed(1);
    let mut a = mesh["a"].connect();
    for key in 0..256 {
        let mut value = vec![0; 64 << 10];
        random.fill(&mut value);
        a.set(key, value).unwrap();
    }
    assert_eq!(a.zincr("board", "x", 5), Ok(5.0));
    eventually_eq(|| mesh["b"].run("ZSCORE board x"), "5");

    mesh["c"].process().signal(Signal::CONT);
    mesh.sync();
    assert_score_everywhere(&mesh, 5.0);
    assert_eq!(mesh["c"].run("DBSIZE"), "257");
}

#[test]
fn a_write_crosses_a_healthy_mesh_once_to_each_node() {
    const SIZE: u64 = 1 << 20;
    let mesh = Mesh::start("a-b-c", &[]);
    let mut value = vec![0; SIZE as usize];
    fastrand::Rng::with_seed(1).fill(&mut value);
    // Links that have just come up, or that a busy machine has stalled, may relay for a while.
    eventually("a write is not relayed", || {
        let carried = || [("a", "b"), ("a", "c"), ("b", "c")].map(|(x, y)| mesh.bytes(x, y));
        let before = carried();
        mesh["a"].connect().set("large", &value).unwrap();
        mesh.sync();
        let after = carried();
        [0, 1, 2].map(|link| (after[link] - before[link]) / SIZE) == [1, 1, 0]
    });
}

#[test]
fn a_snapshot_transfer_goes_on_after_a_dropped_link() {
    const MB: u64 = 1 << 20;
    let mesh = Mesh::start("a>b", &["--repl-backlog-size", "0"]);
    mesh.partition(&[]);
    mesh.wait_for_links();
    (0..16 * 16).for_each(|key| mesh["a"].fill(&format!("k{key}"), 64 << 10).unwrap());
    // No link lasts for the whole of the 16 MB.
    for _ in 0..2 {
        mesh.cut_after("a", "b", 6 * MB);
        mesh.wait_for_links();
    }
    mesh.heal();
    mesh.sync();
    assert_eq!(mesh["b"].run("DBSIZE"), "256");
    eventually_eq(|| mesh["b"].figure("crdt", "transfers_resumed"), 2);
    assert!(mesh.bytes("a", "b") < 22 * MB, "{} bytes were sent", mesh.bytes("a", "b"));
}

#[test]
fn so_does_the_transfer_to_a_node_that_is_no_member_yet() {
    const MB: u64 = 1 << 20;
    let mut mesh = Mesh::new("new>a", &[]);
    mesh.partition(&[]);
    mesh.nodes_mut().for_each(Node::start);
    (0..16 * 16).for_each(|key| mesh["a"].fill(&format!("k{key}"), 64 << 10).unwrap());
    mesh.cut_after("new", "a", 10 * MB);
    mesh.wait_for_links();
    mesh["new"].let_pass(200);
    mesh.heal();
    mesh.sync();
    assert_eq!(mesh["new"].run("DBSIZE"), "256");
    eventually_eq(|| mesh["new"].figure("crdt", "transfers_resumed"), 1);
}

/// The timelines count on this to cover both ways of catching up.
#[test]
fn a_node_catches_up_by_replay_unless_there_is_no_backlog() {
    for (backlog, merges) in [("256mb", false), ("0", true)] {
        let mesh = Mesh::start("a-b", &["--repl-backlog-size", backlog]);
        let before = mesh["b"].info("crdt", "state_merges");
        mesh.cut("a", "b");
        for node in mesh.running() {
            eventually_eq(|| node.info("crdt", "connected_peers"), "0");
        }
        mesh["a"].run("ZINCRBY board 4 x");
        mesh.heal();
        mesh.sync();
        assert_score_everywhere(&mesh, 4.0);
        eventually_eq(|| mesh["b"].info("crdt", "state_merges") != before, merges);
    }
}

#[test]
fn an_older_increment_that_arrives_late_still_moves_a_registers_time() {
    let mesh = Mesh::start("a-b", &[]);
    mesh.cut("a", "b");
    mesh["a"].run("INCR n");
    mesh["b"].let_pass(5);
    mesh["b"].run("INCR n");
    let time = |node: &Node| {
        let export: serde_json::Value = serde_json::from_str(&node.run("CRDT.EXPORT n")).unwrap();
        ["physical_time", "logical"].map(|part| export["timestamp"][part].as_u64().unwrap())
    };
    let before = time(&mesh["b"]);
    mesh.heal();
    mesh.sync();
    assert!(time(&mesh["b"]) > before && time(&mesh["a"]) == time(&mesh["b"]));
}
