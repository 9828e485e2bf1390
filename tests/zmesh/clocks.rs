//! A node's time, while wall clocks are wrong or members are away.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use crate::harness::{Mesh, Node, eventually, eventually_eq, throughout};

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

#[test]
#[ignore = "it needs libfaketime"]
fn a_step_of_one_wall_clock_erases_nothing() {
    for topology in ["a-b", "a-b-c"] {
        let mut mesh = Mesh::new(topology, &[]);
        let clock = WallClock::of(&mut mesh["a"], "+0");
        mesh.start_all();
        eventually("the clocks are compared", || mesh["a"].peer("b", "skew_ms").is_some_and(|skew| skew != "unknown"));
        // The first step is within max-clock-skew, and both are past the deadline.
        for step in ["+45", "+1h"] {
            mesh["a"].run(&format!("HSET cart{step} visits 0"));
            mesh["a"].run(&format!("EXPIRE cart{step} 40"));
            let mut visits = 0;
            let mut visit = || {
                visits += 1;
                assert_eq!(mesh["a"].run(&format!("HINCRBY cart{step} visits 1")), visits.to_string(), "{topology}");
            };
            clock.set(step);
            throughout(Duration::from_millis(1500), &mut visit);
            let (code, said) = mesh["a"].status();
            assert!(code == 1 && said.contains("a does not follow its wall clock"), "{said}");
            clock.set("+0");
            eventually_eq(|| mesh["a"].info("crdt", "wall_clock_lead_ms"), "0");
            visit();
            mesh.sync();
            assert_eq!(mesh["b"].run(&format!("HGET cart{step} visits")), visits.to_string());
        }
    }
}

#[test]
#[ignore = "it needs libfaketime"]
fn one_start_with_a_clock_a_year_ahead_does_not_break_newest_wins() {
    for is_cut_off in [false, true] {
        let mut mesh = Mesh::start("a-b-c", &[]);
        mesh["c"].stop();
        let clock = WallClock::of(&mut mesh["c"], "+1y");
        if is_cut_off {
            mesh.partition(&[&["a", "b"]]);
        }
        mesh["c"].start();
        assert_eq!(mesh["c"].run("SET k ahead"), "OK");
        mesh.heal();
        mesh.sync();
        mesh["a"].process().wait_for_output("clock skew: c's clock is +3153");
        mesh["c"].stop();
        clock.set("+0");
        mesh["c"].start();
        mesh.sync();
        assert_eq!(mesh["b"].run("SET k later"), "OK");

        mesh.partition(&[]);
        let pairs = [("a", "b"), ("b", "a"), ("a", "c"), ("c", "a"), ("b", "c"), ("c", "b")];
        for (first, second) in pairs {
            mesh[first].run(&format!("SET {first}{second} older"));
            mesh[first].let_pass(5);
            mesh[second].run(&format!("SET {first}{second} newer"));
        }
        mesh.heal();
        mesh.sync();
        for (first, second) in pairs {
            assert_eq!(mesh["a"].run(&format!("GET {first}{second}")), "newer", "{second} wrote after {first}");
        }
        assert_eq!(mesh["c"].run("GET k"), "later");
    }
}

#[test]
#[ignore = "it needs libfaketime"]
fn a_node_that_starts_with_a_clock_far_ahead_waits_for_a_peer_before_it_writes() {
    let mut mesh = Mesh::start("a>b", &[]);
    mesh["a"].run("SET k v");
    mesh.sync();
    mesh["b"].stop();
    let _clock = WallClock::of(&mut mesh["b"], "+1y");
    mesh.cut("a", "b");
    mesh["b"].start();
    std::thread::scope(|scope| {
        let write = scope.spawn(|| mesh["b"].run("SET lease v EX 600"));
        mesh["a"].let_pass(1500);
        mesh.heal();
        assert_eq!(write.join().unwrap(), "OK");
    });
    mesh.sync();
    assert!((500..=600).contains(&mesh["a"].run("TTL lease").parse::<u64>().unwrap()));
}

#[test]
fn the_old_reports_of_dead_members_do_not_set_a_restarted_nodes_time_back() {
    let mut mesh = Mesh::start("a-b-c-d-e", &["--max-clock-skew", "2s"]);
    for name in ["c", "d", "e"] {
        eventually("b has its report", || mesh["b"].peer(name, "skew_ms").is_some_and(|skew| skew != "unknown"));
    }
    ["a", "c", "d", "e"].into_iter().for_each(|name| mesh[name].kill());
    mesh["b"].let_pass(3000);
    mesh["a"].start();
    mesh.sync();
    throughout(Duration::from_millis(1500), || {
        let before_ms = mesh["b"].figure("server", "server_time_usec") / 1000;
        mesh["a"].run("SET lease v PX 60000");
        let deadline_ms: u64 = mesh["a"].run("PEXPIRETIME lease").parse().unwrap();
        assert!(deadline_ms + 500 > before_ms + 60_000, "a is {} ms behind", before_ms + 60_000 - deadline_ms);
    });
}
