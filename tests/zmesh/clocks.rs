//! Knowing where a write is, and wall clocks that are wrong.

use std::fs;
use std::path::PathBuf;
use std::thread;

use crate::harness::{Mesh, Node, eventually, eventually_eq, run};

#[test]
fn wait_counts_the_nodes_that_hold_the_clients_writes() {
    let mesh = Mesh::start("a-b b-c", &[]);
    mesh["a"].run("SET k 1");
    assert_eq!(mesh["a"].run("WAIT 2 0"), "2");
    assert_eq!(mesh["c"].run("GET k"), "1");

    mesh.cut("b", "c");
    mesh["a"].run("SET k 2");
    assert_eq!(mesh["a"].run("WAIT 1 0"), "1");
    assert_eq!(mesh["a"].run("WAIT 2 100"), "1");
    thread::scope(|scope| {
        let waiting = scope.spawn(|| mesh["a"].run("WAIT 2 0"));
        let mut other = mesh["a"].connect();
        eventually("it waits", || run(&mut other, "INFO clients").contains("blocked_clients:1"));
        mesh.heal();
        assert_eq!(waiting.join().unwrap(), "2");
    });
    assert_eq!(mesh["c"].run("GET k"), "2");
}

#[test]
fn a_write_that_wait_counted_survives_the_loss_of_its_node_and_a_kill_of_the_other() {
    let mut mesh = Mesh::start("a-b", &[]);
    mesh["a"].run("SET k v");
    assert_eq!(mesh["a"].run("WAIT 1 0"), "1");
    mesh["b"].kill();
    mesh["a"].kill();
    mesh["b"].start();
    assert_eq!(mesh["b"].run("GET k"), "v");
}

#[test]
fn a_token_lets_a_user_read_their_writes_elsewhere_even_across_restarts() {
    let mut mesh = Mesh::start("a-b", &[]);
    mesh.cut("a", "b");
    mesh["a"].run("SET k v");
    let before = mesh["a"].run("CRDT.CLOCK");
    mesh["a"].restart();
    let tokens = [before, mesh["a"].run("CRDT.CLOCK")];
    for token in &tokens {
        assert_eq!(mesh["a"].run(&format!("CRDT.WAIT {token} 1")), "1");
        assert_eq!(mesh["b"].run(&format!("CRDT.WAIT {token} 50")), "0");
    }
    mesh.heal();
    assert_eq!(mesh["b"].run(&format!("CRDT.WAIT {} 0", tokens[1])), "1");
    assert_eq!(mesh["b"].run("GET k"), "v");
    assert!(mesh["b"].run("CRDT.WAIT nonsense 1").starts_with("error ERR invalid token"));
}

#[test]
fn idle_peers_compare_digests_by_themselves() {
    let mesh = Mesh::start("a-b", &[]);
    mesh["a"].run("ZINCRBY board 1.5 x");
    for node in mesh.running() {
        eventually("the digests were compared", || node.info("crdt", "peer0").contains("digest=equal"));
        assert_eq!(node.figure("crdt", "digest_mismatches"), 0);
    }
}

/// One node's wall clock, set through libfaketime.
struct WallClock(PathBuf);

impl WallClock {
    /// It takes effect at the node's next start.
    fn of(node: &mut Node, offset: &str) -> Self {
        let mut found = glob::glob("/usr/lib/*/faketime/libfaketimeMT.so.1").unwrap();
        let library = found.next().expect("libfaketime is installed").unwrap();
        let clock = Self(node.dir().with_file_name("faketime"));
        clock.set(offset);
        node.prelude = Some(format!(
            "export LD_PRELOAD={library:?} FAKETIME_TIMESTAMP_FILE={:?} FAKETIME_NO_CACHE=1 DONT_FAKE_MONOTONIC=1",
            clock.0
        ));
        clock
    }

    fn set(&self, offset: &str) {
        let draft = self.0.with_extension("new");
        fs::write(&draft, offset).unwrap();
        fs::rename(draft, &self.0).unwrap();
    }
}

#[test]
#[ignore = "it needs libfaketime"]
fn a_wall_clock_that_jumps_back_loses_no_write() {
    let mut mesh = Mesh::new("a-b-c", &[]);
    let clock = WallClock::of(&mut mesh["a"], "+0");
    ["a", "b", "c"].into_iter().for_each(|name| mesh[name].start());
    for (count, offset) in (1..).zip(["+0", "-1h", "-1y"]) {
        clock.set(offset);
        for is_restarted in [false, true] {
            if is_restarted {
                mesh["a"].kill();
                mesh["a"].start();
            }
            mesh["a"].run(&format!("MSET k {offset}{is_restarted}"));
            mesh["a"].run("INCR n");
            mesh.sync();
            assert_eq!(mesh["b"].run("GET k"), format!("{offset}{is_restarted}"));
        }
        assert_eq!(mesh["c"].run("GET n"), (2 * count).to_string());
    }
    eventually_eq(|| mesh["b"].info("crdt", "skewed_peers"), "a");
    clock.set("+0");
    eventually_eq(|| mesh["b"].info("crdt", "skewed_peers"), "");
}

#[test]
#[ignore = "it needs libfaketime"]
fn save_points_still_come_after_the_wall_clock_jumps_back() {
    let mut node = Node::new("solo", &["--appendonly", "no", "--save", "1 5"]);
    let clock = WallClock::of(&mut node, "+0");
    node.start();
    clock.set("-1y");
    (0..5).for_each(|_| _ = node.run("INCR n"));
    eventually("it has saved", || node.figure("persistence", "rdb_saves") > 0);
}

#[test]
#[ignore = "it needs libfaketime"]
fn a_peer_that_is_a_year_ahead_is_reported_loses_no_write_and_expires_nothing_early() {
    for topology in ["a-b", "a-b-c"] {
        let mut mesh = Mesh::new(topology, &[]);
        let clock = WallClock::of(&mut mesh["b"], "+1y");
        topology.split('-').for_each(|name| mesh[name].start());
        mesh["a"].run("SET lease 1 EX 1000");
        mesh["b"].run("SET k ahead");
        mesh.sync();
        mesh["a"].process().wait_for_output("clock skew: b's clock is +3153");
        eventually_eq(|| mesh["a"].info("crdt", "skewed_peers"), "b");
        eventually_eq(|| mesh["b"].run("GET lease"), "1");
        assert_eq!(mesh["a"].run("SET k later GET"), "ahead");
        mesh["b"].run("SET brief v PX 100");
        mesh.sync();
        eventually_eq(|| mesh["a"].run("GET brief"), "nil");

        clock.set("+0");
        eventually_eq(|| mesh["a"].info("crdt", "skewed_peers"), "");
        mesh["b"].restart();
        assert_eq!(mesh["b"].run("INCR lease"), "2");
        mesh.sync();
        mesh.running().for_each(|node| assert_eq!(node.run("MGET k lease"), "[later 2]"));
    }
}
