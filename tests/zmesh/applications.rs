//! What applications build on expiry: a rate limiter, sliding sessions and a daily leaderboard.

use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Barrier};
use std::thread;
use std::time::{Duration, Instant};

use redis::TypedCommands;

use crate::harness::{Client, Line, Mesh, Node, eventually_eq};

const NAMES: [&str; 3] = ["a", "b", "c"];
/// How long a session lasts without a visit.
const SESSION_MS: u64 = 3000;
const DAY_MS: u128 = 200;

/// It is a script, since a client that is cut off between the two commands would never set the expiry.
const LIMIT: &str = "if redis.call('INCR', KEYS[1]) == 1 then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end";
const VISIT: &str = "if redis.call('PEXPIRE', KEYS[1], ARGV[1]) == 1 then \
                     return redis.call('HINCRBY', KEYS[1], 'visits', 1) end";

#[track_caller]
fn assert_every_key_expires(node: &Node) {
    let mut connection = node.connect();
    let mut keys = connection.keys("*").unwrap();
    assert!(!keys.is_empty());
    keys.retain(|key| node.run(&format!("TTL {key}")) == "-1");
    assert!(keys.is_empty(), "{} keys on {} never expire: {keys:?}", keys.len(), node.name);
}

#[test]
fn a_del_that_races_the_usual_limiter_leaves_no_counter_without_its_time_to_live() {
    let mesh = Mesh::start("a-b-c", &[]);
    let limit = |node: &Node, key: &str| {
        if node.run(&format!("INCR {key}")) == "1" {
            node.run(&format!("EXPIRE {key} 1000"));
        }
    };
    for user in 0..500 {
        let (key, start) = (format!("limit:{user}"), Barrier::new(2));
        limit(&mesh["a"], &key);
        thread::scope(|scope| {
            scope.spawn(|| {
                start.wait();
                mesh["b"].run(&format!("DEL {key}"));
            });
            start.wait();
            limit(&mesh[["a", "c"][user % 2]], &key);
        });
    }
    mesh.sync();
    mesh.running().for_each(assert_every_key_expires);
}

/// Counts requests, and now and then resets a counter. The users change as time goes by, so that a later reset does
/// not cover up a counter that lost its expiry.
fn limiter(node: &Node, began: Instant) -> Client<()> {
    let mut line = Line::to(node);
    Client::start(move |_| {
        let mut request = redis::pipe();
        for (window, window_ms) in [("short", 30), ("long", 1_000_000)] {
            let key = format!("limit:{window}:{}", began.elapsed().as_millis() / 50 + fastrand::u128(..2));
            if fastrand::u8(..4) == 0 {
                request.del(key);
            } else {
                request.cmd("EVAL").arg(LIMIT).arg(1).arg(key).arg(window_ms);
            }
        }
        line.send(&request)
    })
}

/// Scores a point a request on the day's board, which is kept for long. A cheat's entry comes and goes on the next day's,
/// and empties it. It keeps the board of each point.
fn player(node: &Node, began: Instant) -> Client<String> {
    let mut line = Line::to(node);
    Client::start(move |_| {
        let day = began.elapsed().as_millis() / DAY_MS;
        let (today, tomorrow) = (format!("board:{day}"), format!("board:{}", day + 1));
        let mut request = redis::pipe();
        request.atomic().zincr(&today, "ada", 1).cmd("EXPIRE").arg(&today).arg(1000).arg("NX");
        if fastrand::bool() {
            request.zincr(&tomorrow, "cheat", 1).cmd("EXPIRE").arg(&tomorrow).arg(1000).arg("NX");
        } else {
            request.zrem(&tomorrow, "cheat");
        }
        line.send::<()>(&request).map(|()| today)
    })
}

/// Keeps a session alive on its home node, or on another while that one is down or does not show it.
fn visitor(mesh: &Mesh, home: &str, has_stalled: Arc<AtomicBool>) -> Client<u64> {
    let key = format!("session:{home}");
    let log_in = format!("MULTI; HSET {key} user {home}; PEXPIRE {key} {SESSION_MS}; EXEC");
    assert_eq!(mesh[home].wire().run_all(&log_in), "[1 1]");
    let others = mesh.running().filter(|node| node.name != home);
    let mut lines: Vec<_> = [&mesh[home]].into_iter().chain(others).map(Line::to).collect();
    let mut visit = redis::pipe();
    visit.cmd("EVAL").arg(VISIT).arg(1).arg(key).arg(SESSION_MS);
    let mut visited = Instant::now();
    Client::start(move |_| {
        let visits = lines.iter_mut().find_map(|line| line.send::<(Option<u64>,)>(&visit)?.0);
        has_stalled.fetch_or(visited.elapsed() > Duration::from_millis(SESSION_MS / 2), SeqCst);
        visited = Instant::now();
        visits
    })
}

fn go_through_faults(mesh: &mut Mesh, players: &[Client<String>]) {
    let play = || players.iter().for_each(|player| player.advance(10));
    play();
    mesh.catch_up();

    // Each side comes to see the other's sessions as expired, and for longer than the grace.
    mesh.partition(&[&["a"], &["b", "c"]]);
    eventually_eq(|| mesh["a"].run("EXISTS session:b session:c"), "0");
    mesh["a"].let_pass(1200);
    mesh.heal();
    mesh.catch_up();

    // Every session on its disk looks expired by the time that it is back.
    mesh["b"].kill();
    mesh["a"].let_pass(SESSION_MS);
    mesh["b"].start();
    play();
    mesh.catch_up();

    // It dies with writes that nobody else has.
    mesh.partition(&[&["a", "b"], &["c"]]);
    players[2].advance(10);
    mesh["c"].kill();
    mesh.heal();
    mesh["c"].start();
    play();
    mesh.catch_up();
}

/// A session rightly ends if the whole machine stands still for its length. Such a run shows nothing, and is repeated.
fn run_applications(backlog: &str) {
    assert!((0..3).any(|_| try_applications(backlog)), "visits stalled until a session ended, in every run");
}

fn try_applications(backlog: &str) -> bool {
    let mut mesh = Mesh::start("a-b-c", &["--expire-grace", "1s", "--repl-backlog-size", backlog]);
    let began = Instant::now();
    let limiters = NAMES.map(|name| limiter(&mesh[name], began));
    let players = NAMES.map(|name| player(&mesh[name], began));
    let has_stalled = Arc::<AtomicBool>::default();
    let visitors = NAMES.map(|name| visitor(&mesh, name, has_stalled.clone()));
    go_through_faults(&mut mesh, &players);

    let mut visits = Vec::new();
    for (home, visitor) in NAMES.into_iter().zip(visitors) {
        visits.push(visitor.finish().len());
        if mesh[home].run(&format!("EXPIRE session:{home} 1000")) != "1" {
            assert!(has_stalled.load(SeqCst), "the session at {home} was lost");
            return false;
        }
    }
    limiters.into_iter().for_each(|limiter| assert!(!limiter.finish().is_empty()));
    let mut points = HashMap::<String, usize>::new();
    for board in players.into_iter().flat_map(Client::finish) {
        *points.entry(board).or_default() += 1;
    }
    mesh.sync();

    for node in mesh.running() {
        assert_every_key_expires(node);
        // A request whose reply was lost to one of the two kills may have run all the same.
        let assert_count = |read: String, acknowledged: usize| {
            let reply = node.run(&read);
            let is_right = reply.parse().is_ok_and(|count| (acknowledged..=acknowledged + 2).contains(&count));
            assert!(is_right, "{}> {read} gave {reply}, not {acknowledged}", node.name);
        };
        for (home, &count) in NAMES.into_iter().zip(&visits) {
            assert_eq!(node.run(&format!("HGET session:{home} user")), home);
            assert_count(format!("HGET session:{home} visits"), count);
        }
        points.iter().for_each(|(board, &count)| assert_count(format!("ZSCORE {board} ada"), count));
    }
    true
}

#[test]
fn a_limiter_sessions_and_a_daily_board_lose_nothing_to_kills_and_partitions() {
    run_applications("256mb");
}

#[test]
fn a_limiter_sessions_and_a_daily_board_lose_nothing_to_state_merges() {
    run_applications("0");
}
