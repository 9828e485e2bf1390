//! Members that are forgotten, by command or by `forget-after`, and what becomes of them.

use std::time::Duration;

use crate::harness::{Mesh, Node, Port, eventually, eventually_eq, throughout};
use crate::monitoring::{monitor, readiness};

#[test]
fn an_absent_member_holds_markers_until_it_is_forgotten_and_is_then_refused_until_wiped() {
    let mut mesh = Mesh::start("a-b-c", &[]);
    mesh["c"].run("ZINCRBY board 1 x");
    mesh["c"].run("SET from-c v");
    mesh.sync();
    mesh["c"].stop();
    mesh["a"].run("ZREM board x");
    for name in ["a", "b"] {
        eventually_eq(|| mesh[name].info("crdt", "markers_held_by"), "c");
        assert_eq!(mesh[name].figure("crdt", "markers"), 1);
    }
    assert_eq!(mesh["b"].run("CRDT.PEER FORGET c"), "OK");
    mesh.sync();
    mesh["a"].restart();
    for name in ["a", "b"] {
        eventually_eq(|| ["markers", "members"].map(|field| mesh[name].figure("crdt", field)), [0, 2]);
    }

    mesh["c"].start();
    mesh["c"].process().wait_for_output("node c was forgotten; wipe its dir");
    eventually("c refuses reads", || mesh["c"].run("ZSCORE board x").starts_with("error FORGOTTEN"));
    mesh["c"].stop();
    mesh["c"].wipe();
    mesh["c"].start();
    mesh.sync();
    assert_eq!(mesh["c"].run("KEYS *"), "[from-c]");
    eventually_eq(|| mesh["a"].figure("crdt", "members"), 3);
}

#[track_caller]
fn assert_out_of_service(node: &Node, http: &Port) {
    let (code, reason) = readiness(http);
    assert!(code == 503 && reason.contains("forgotten"), "{code} {reason}");
    for command in ["GET k", "SET k w", "DEL k", "KEYS *", "EVAL return(1) 0", "PUBLISH news v"] {
        let reply = node.run(command);
        assert!(reply.starts_with("error FORGOTTEN") && reply.contains("wipe its dir"), "{command} gave {reply}");
    }
    assert_eq!(node.run("PING"), "PONG");
}

#[test]
fn a_forgotten_node_is_not_ready_and_refuses_data_commands_even_after_a_restart() {
    for topology in ["gone>a", "a>gone"] {
        let mut mesh = Mesh::new(topology, &[]);
        let http = monitor(&mut mesh["gone"]);
        mesh.start_all();
        mesh["a"].run("SET k v");
        mesh.sync();
        mesh.partition(&[]);
        assert_eq!(mesh["a"].run("CRDT.PEER FORGET gone"), "OK");
        assert_eq!(mesh["gone"].run("GET k"), "v", "it has not been told");

        mesh.heal();
        eventually_eq(|| mesh["gone"].info("crdt", "forgotten"), "1");
        assert_out_of_service(&mesh["gone"], &http);
        let (code, said) = mesh["gone"].status();
        assert!(code == 1 && said.contains("gone was forgotten"), "{said}");

        mesh.partition(&[]);
        mesh["gone"].kill();
        mesh["gone"].start();
        assert_out_of_service(&mesh["gone"], &http);
        assert_eq!(mesh["a"].figure("crdt", "members"), 1);
    }
}

#[test]
fn forget_after_forgets_a_member_that_stays_away_and_that_member_forgets_nobody() {
    let mut mesh = Mesh::start("a-b-c", &["--forget-after", "1s"]);
    mesh.wait_for_links();
    mesh.partition(&[&["a", "b"]]);
    for name in ["a", "b"] {
        eventually_eq(|| mesh[name].figure("crdt", "members"), 2);
    }
    throughout(Duration::from_secs(2), || assert_eq!(mesh["c"].figure("crdt", "members"), 3));

    mesh.heal();
    eventually_eq(|| mesh["c"].info("crdt", "forgotten"), "1");
    mesh["c"].stop();
    assert_eq!(mesh["a"].run("INCR n"), "1");
    mesh.sync();
    assert_eq!(mesh["b"].run("GET n"), "1");
}

#[test]
fn a_node_that_is_cut_off_during_a_rolling_restart_forgets_nobody() {
    let mut mesh = Mesh::start("a-b-c", &[]);
    mesh["c"].run("CONFIG SET forget-after 1h");
    mesh["a"].stop();
    mesh["c"].let_pass(500);
    mesh["b"].restart();
    mesh.sync();
    mesh.partition(&[]);
    mesh.wait_for_links();
    mesh["c"].run("CONFIG SET forget-after 1s");
    throughout(Duration::from_secs(5), || assert_eq!(mesh["c"].figure("crdt", "members"), 3));
}
