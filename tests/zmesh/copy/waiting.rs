//! Servers that are busy or loading for a while.

use std::net::SocketAddr;
use std::sync::mpsc;

use super::relay::{Step, relay};
use super::{WRITES, assert_refuses, copy, fill_board, url, values};
use crate::harness::{Node, Port, Process, Redis, Wire, connect, eventually, zmesh};

const BUSY: &str = "BUSY Redis is busy running a script.";
const LOADING: &str = "LOADING Redis is loading the dataset in memory";

/// Refuses the first request of a copy, then the second of another copy, and so on. Returns the commands refused.
fn refuse_each_request(is_at_source: bool, refusal: fn(usize) -> Step) -> Vec<String> {
    let (from, to) = (Node::started(&[]), Node::started(&[]));
    from.wire().run_all("SELECT 3; SET k v PXAT 4102444800456; SET empty \"\"; SELECT 0; SADD s a b");
    fill_board(from.port.address, 200);
    let state = |node: &Node| {
        ["ZRANGE board 0 -1 WITHSCORES", "SCARD s", "SELECT 3; MGET k empty", "SELECT 3; PEXPIRETIME k"]
            .map(|read| node.wire().run_all(read))
    };
    let mut refused = Vec::new();
    loop {
        to.wire().run_all("FLUSHALL; SADD s stale");
        let (turn, mut seen, (sender, names)) = (refused.len(), 0, mpsc::channel());
        let port = relay(if is_at_source { from.port.address } else { to.port.address }, move |name| {
            seen += 1;
            if seen != turn + 1 {
                return Step::Pass;
            }
            sender.send(name.to_owned()).unwrap();
            refusal(turn)
        });
        let (relayed, direct) = (format!("redis://:unneeded@{}", port.address), [url(&from.port), url(&to.port)]);
        let ends = if is_at_source { [&relayed, &direct[1]] } else { [&direct[0], &relayed] };
        let (status, said) = copy(ends[0], ends[1], &["--verify"]);
        let name = names.try_recv();
        assert!(status == 0 && said.matches("4 keys with 204 elements").count() == 2, "{name:?}: {said}");
        assert_eq!(state(&to), state(&from), "{name:?}");
        let Ok(name) = name else { return refused };
        assert!(said.contains("; waiting"), "{name}: {said}");
        refused.push(name);
    }
}

#[track_caller]
fn assert_among(refused: &[String], names: &str) {
    assert!(names.split(' ').all(|name| refused.iter().any(|refused| refused == name)), "{refused:?}");
}

#[test]
fn any_request_to_the_source_may_be_refused() {
    let refused = refuse_each_request(true, |turn| Step::Refuse([BUSY, LOADING][turn % 2]));
    assert_among(&refused, "AUTH INFO SELECT SCAN TYPE ZSCAN GET PEXPIRETIME CRDT.WAIT");
    assert_eq!(refused.iter().take_while(|name| *name != "SCAN").filter(|name| *name == "INFO").count(), 1);
}

#[test]
fn any_request_to_the_target_may_be_refused() {
    let refused = refuse_each_request(false, |turn| Step::Refuse([BUSY, LOADING][turn % 2]));
    assert_among(&refused, "AUTH INFO SELECT MULTI UNLINK ZADD PEXPIREAT EXEC ZMSCORE TIME CRDT.CLOCK");
}

/// A way to `server` on which the first `command` takes this step.
pub fn once(server: SocketAddr, command: &'static str, step: Step) -> Port {
    let mut step = Some(step);
    relay(server, move |name| step.take_if(|_| name == command).unwrap_or(Step::Pass))
}

#[test]
fn a_transaction_that_a_refused_exec_leaves_open_is_begun_again_and_a_reloaded_target_is_verified() {
    let (from, to) = (Node::started(&[]), Node::started(&[]));
    from.wire().run_all(WRITES);
    for error in [BUSY, LOADING] {
        to.run("FLUSHALL");
        let (status, said) = copy(&url(&from.port), &url(&once(to.port.address, "EXEC", Step::Intercept(error))), &[]);
        assert!(status == 0 && said.contains("compared 11 keys") == (error == LOADING), "{said}");
        assert_eq!(values(to.port.address), values(from.port.address));
    }
}

#[test]
fn a_source_that_only_gives_times_to_live_may_refuse_to_tell_the_time() {
    let (from, to) = (Node::started(&[]), Node::started(&[]));
    from.run("SET k v EX 1000");
    let mut refusals = vec![("TIME", BUSY), ("PTTL", BUSY), ("TIME", LOADING), ("PEXPIRETIME", "ERR unknown command")];
    let old = relay(from.port.address, move |name| {
        refusals.pop_if(|(next, _)| *next == name).map_or(Step::Pass, |(_, error)| Step::Intercept(error))
    });
    let (status, said) = copy(&url(&old), &url(&to.port), &[]);
    assert!(status == 0 && said.matches(&format!("{}: it is", old.address)).count() == 3, "{said}");
    assert!((900..=1100).contains(&to.run("TTL k").parse().unwrap()));
}

/// Checks that a copy gives up on one that stays as it is, and that another waits until it is released.
fn assert_waits(from: &Port, to: &Port, why: &str, release: impl FnOnce()) {
    assert_refuses(&url(from), &url(to), &["--verify-only", "--wait", "0"], "longer --wait");
    let mut copy = Process::spawn("copy", zmesh().args(["copy", &url(from), &url(to), "--verify"]));
    copy.wait_for_output(&format!("({why}); waiting"));
    release();
    assert!(copy.wait().success());
    assert_eq!(values(to.address), values(from.address));
}

fn assert_waits_for_a_script(from: &Port, to: &Port) {
    Wire::to(from.address).run_all(WRITES);
    for busy in [from, to] {
        Wire::to(to.address).run("FLUSHALL");
        let (mut script, mut other) = (Wire::to(busy.address), Wire::to(busy.address));
        other.run("CONFIG SET lua-time-limit 1");
        script.write(redis::cmd("EVAL").arg("for i = 1, 1e11 do end").arg(0).get_packed_command());
        eventually("the script runs", || other.run("GET k").starts_with("-BUSY"));
        assert_waits(from, to, "BUSY", || assert_eq!(other.run("SCRIPT KILL"), "OK"));
    }
}

#[test]
fn a_node_that_runs_a_script_is_waited_for() {
    let (from, to) = (Node::started(&[]), Node::started(&[]));
    assert_waits_for_a_script(&from.port, &to.port);
}

#[test]
#[ignore = "needs redis-server"]
fn a_redis_that_runs_a_script_is_waited_for() {
    let (from, to) = (Redis::start("redis-server", &[]), Redis::newest());
    assert_waits_for_a_script(&from.port, &to.port);
}

#[test]
fn the_wait_for_a_server_that_stays_busy_ends() {
    let (from, to) = (Node::started(&[]), Node::started(&[]));
    from.run("SET k v");
    let busy = relay(to.port.address, |name| if name == "EXEC" { Step::Refuse(BUSY) } else { Step::Pass });
    assert_refuses(&url(&from.port), &url(&busy), &["--wait", "1"], "after 1 s");
    assert_eq!(to.run("DBSIZE"), "0");
}

#[test]
#[ignore = "needs redis-server"]
fn a_redis_that_is_loading_is_waited_for() {
    let flags = ["--enable-debug-command", "yes", "--loading-process-events-interval-bytes", "1024"].map(String::from);
    let [from, to] = [(); 2].map(|()| Redis::start("redis-server", &flags));
    Wire::to(from.port.address).run_all(WRITES);
    let mut keys = redis::pipe();
    (0..10_000).for_each(|number| _ = keys.set(format!("a key with a name of some length: {number}"), number));
    keys.exec(&mut connect(from.port.address).unwrap()).unwrap();
    for loading in [&from, &to] {
        let (mut reload, mut other) = (Wire::to(loading.port.address), Wire::to(loading.port.address));
        assert_eq!(other.run("CONFIG SET key-load-delay 5000"), "OK");
        reload.send("DEBUG RELOAD");
        eventually("it loads", || other.run("GET k").starts_with("-LOADING"));
        assert_waits(&from.port, &to.port, "LOADING", || assert_eq!(other.run("CONFIG SET key-load-delay 0"), "OK"));
    }
}
