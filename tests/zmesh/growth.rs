//! Memory and ops stay bounded, whatever has been written before and whichever peer lags. Each test prints its figures.
#![cfg(target_os = "linux")]

use std::time::Instant;

use crate::harness::{Mesh, Node, Signal, eventually, eventually_eq};

fn resident_mb(node: &Node) -> u64 {
    node.figure("memory", "used_memory_rss") >> 20
}

#[test]
#[ignore = "it writes a million members"]
fn a_million_members_that_come_and_go_leave_memory_flat() {
    const BATCH: u32 = 10_000;
    let mesh = Mesh::start("a-b", &[]);
    let (mut adder, mut remover, mut readings) = (mesh["a"].connect(), mesh["b"].connect(), Vec::new());
    for batch in 0..100 {
        let members: Vec<_> = (0..BATCH).map(|index| format!("player:{}", batch * BATCH + index)).collect();
        let mut increments = redis::pipe();
        members.iter().for_each(|member| _ = increments.zincr("board", member, 1).ignore());
        increments.cmd("WAIT").arg(1).arg(0).exec(&mut adder).unwrap();
        assert_eq!(redis::cmd("ZREM").arg("board").arg(members).query(&mut remover), Ok(BATCH));
        if batch % 20 == 19 {
            mesh.sync();
            eventually("the markers are gone", || mesh.running().all(|node| node.figure("crdt", "markers") == 0));
            readings.push(["a", "b"].map(|name| resident_mb(&mesh[name])));
        }
    }
    println!("resident MB after each 200,000 members: {readings:?}");
    // Members that stayed would take over 40 bytes each, or 30 MB from the first reading to the last.
    for (name, first) in ["a", "b"].into_iter().zip(readings[0]) {
        eventually("memory is as it was", || resident_mb(&mesh[name]) <= first + 16);
        assert_eq!(mesh[name].run("DBSIZE"), "0");
    }
}

#[test]
#[ignore = "it writes 400 MB twice"]
fn a_frozen_peer_costs_the_writer_no_memory_and_catches_up() {
    // The first backlog holds all that the peer misses, and the second does not.
    for (backlog, merges) in [("1gb", 0), ("256mb", 1)] {
        let mut mesh = Mesh::start("a-b", &["--repl-backlog-size", backlog]);
        mesh["b"].process().signal(Signal::STOP);
        let (writer, began) = (&mesh["a"], Instant::now());
        let (before, mut peak) = (resident_mb(writer), 0);
        for count in 0..6400 {
            writer.fill(&format!("k{}", count % 100), 64 << 10).unwrap();
            writer.run("INCR n");
            peak = peak.max(resident_mb(writer));
        }
        assert!(peak < before + 100, "{before} MB grew to {peak} MB");
        if merges > 0 {
            eventually_eq(|| writer.figure("crdt", "connected_peers"), 0);
        }
        let written = began.elapsed();
        mesh["b"].process().signal(Signal::CONT);
        mesh.sync();
        let caught_up = began.elapsed() - written;
        println!("backlog {backlog}: {before} MB grew to {peak} MB in {written:.1?}; caught up in {caught_up:.1?}");
        assert_eq!(mesh["b"].run("GET n"), "6400");
        eventually_eq(|| mesh["b"].figure("crdt", "state_merges"), merges);
    }
}

/// Increments a key many times, and returns the bytes that each op took in the log. A link carries the same bytes.
fn measure(mesh: &Mesh, key: &str, label: &str) -> f64 {
    const OPS: u32 = 5000;
    mesh.sync();
    let sizes = || [mesh["a"].figure("persistence", "aof_current_size"), mesh.bytes("a", "b")];
    let (mut increments, mut connection) = (redis::pipe(), mesh["a"].connect());
    (0..OPS).for_each(|_| _ = increments.incr(key, 1).ignore());
    let (before, began) = (sizes(), Instant::now());
    increments.exec(&mut connection).unwrap();
    let took = began.elapsed() / OPS;
    mesh.sync();
    let [logged, sent] = [0, 1].map(|index| (sizes()[index] - before[index]) as f64 / f64::from(OPS));
    println!("{label}: INCR {key} takes {took:.1?}, {logged:.1} bytes in the log and {sent:.1} on the wire");
    assert!(sent < logged + 4.0);
    logged
}

#[test]
#[ignore = "it starts a node a thousand times"]
fn a_thousand_restarts_do_not_lengthen_ops() {
    let mut mesh = Mesh::start("a>b", &[]);
    let fresh = measure(&mesh, "one", "first life");
    let began = Instant::now();
    for life in 1..=1000 {
        assert_eq!(mesh["a"].run("INCR all"), life.to_string());
        mesh["a"].kill();
        mesh["a"].start();
    }
    println!("a restart takes {:.1?}; the directory has {} files", began.elapsed() / 1000, mesh["a"].files("").len());
    assert!(mesh["a"].files("").len() < 100);
    for key in ["two", "all"] {
        // An origin's number takes three bytes from 251 on, and the times in an op vary with the machine's speed.
        assert!(measure(&mesh, key, "after 1,000 restarts") < fresh + 6.0);
    }
    assert_eq!(mesh["b"].run("GET all"), "6000");
    assert!(mesh["a"].run("CRDT.CLOCK").len() < 100);
}
