//! A node's first moments, when what it read from its disk may be out of date.

use std::time::Duration;

use crate::harness::{Mesh, Port, Wire, eventually_eq, throughout};
use crate::monitoring::{monitor, readiness};

/// Restarts `a` out of reach of `b`, with hashes that look expired to it and that `b` has extended.
fn restart_behind(keys: &[&str]) -> (Mesh, Port) {
    let mut mesh = Mesh::new("a-b", &[]);
    let http = monitor(&mut mesh["a"]);
    mesh.start_all();
    keys.iter().for_each(|key| _ = mesh["a"].run(&format!("HSET {key} old 1")));
    mesh.sync();
    mesh.partition(&[]);
    for key in keys {
        assert_eq!(mesh["b"].run(&format!("EXPIRE {key} 1000")), "1");
        assert_eq!(mesh["a"].run(&format!("PEXPIRE {key} 1")), "1");
    }
    eventually_eq(|| mesh["a"].run("DBSIZE"), "0");
    mesh["a"].kill();
    mesh["a"].start();
    (mesh, http)
}

#[test]
fn a_node_is_not_ready_and_holds_writes_to_keys_that_look_expired_until_it_has_caught_up() {
    let keys = ["plain", "queued", "scripted"];
    let (mesh, http) = restart_behind(&keys);
    let [mut plain, mut queued, mut scripted] = keys.map(|_| mesh["a"].wire());
    plain.send("HINCRBY plain old 1");
    assert_eq!(queued.run_all("MULTI; HINCRBY queued old 1"), "QUEUED");
    queued.send("EXEC");
    scripted.send("EVAL return(redis.call('HINCRBY',KEYS[1],'old',1)) 1 scripted");

    assert_eq!(mesh["a"].run("SET other v"), "OK");
    throughout(Duration::from_millis(200), || {
        assert_eq!(mesh["a"].run("EXISTS plain queued scripted"), "0");
        let (code, reason) = readiness(&http);
        assert!(code == 503 && reason.contains("catching up"), "{code} {reason}");
    });

    mesh.heal();
    assert_eq!([&mut plain, &mut queued, &mut scripted].map(Wire::read), ["2", "[2]", "2"]);
    eventually_eq(|| readiness(&http).0, 200);
    mesh.sync();
    keys.iter().for_each(|key| assert_eq!(mesh["b"].run(&format!("HGET {key} old")), "2"));
}

#[test]
fn a_node_that_finds_nobody_in_reach_goes_on_with_what_it_has() {
    let (mut mesh, http) = restart_behind(&["written", "untouched"]);
    assert_eq!(mesh["a"].run("HINCRBY written old 1"), "1");
    mesh["a"].process().wait_for_output("it goes on with what it has");
    assert_eq!(readiness(&http).0, 200);

    mesh.heal();
    mesh.sync();
    assert_eq!(mesh["a"].run("HGETALL untouched"), "[old 1]");
}
