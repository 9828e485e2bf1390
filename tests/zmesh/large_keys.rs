//! Commands on large keys, which are prepared with no lock held while others go on writing.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use crate::harness::{Mesh, Node, eventually, eventually_eq};

/// Enough for an op's annex to go into the log in several pieces.
const MEMBERS: usize = 20_000;

fn fill(node: &Node, key: &str) {
    let mut pipeline = redis::pipe();
    (0..MEMBERS).for_each(|member| _ = pipeline.zincr(key, format!("member:{member}"), member + 1));
    pipeline.exec(&mut node.connect()).unwrap();
}

/// A chain whose ends have both incremented every member of `board`.
fn counted_mesh() -> Mesh {
    let mesh = Mesh::start("a-b b-c", &[]);
    ["a", "c"].into_iter().for_each(|name| fill(&mesh[name], "board"));
    mesh.sync();
    mesh
}

fn total(node: &Node, key: &str) -> usize {
    let scores: Vec<(String, usize)> =
        redis::cmd("ZRANGE").arg(key).arg(&["0", "-1", "WITHSCORES"]).query(&mut node.connect()).unwrap();
    scores.into_iter().map(|(_, score)| score).sum()
}

/// Runs `work` while clients on these nodes increment `board`, and returns how often they did.
fn while_counting(nodes: &[&Node], work: impl FnOnce()) -> usize {
    let is_done = &AtomicBool::new(false);
    thread::scope(|scope| {
        let count = |node: &&Node| {
            let mut wire = node.wire();
            let mut increment =
                move |round: &usize| wire.run(&format!("ZINCRBY board 1 member:{}", round * 7919 % MEMBERS));
            scope.spawn(move || {
                (0..).take_while(|_| !is_done.load(Ordering::Relaxed)).inspect(|round| _ = increment(round)).count()
            })
        };
        let counters: Vec<_> = nodes.iter().map(count).collect();
        let worked = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        is_done.store(true, Ordering::Relaxed);
        worked.unwrap();
        counters.into_iter().map(|counter| counter.join().unwrap()).sum()
    })
}

/// They agree, by ops alone, and have let go of their markers. So does one that reads its log back.
fn assert_settled(mesh: &mut Mesh) {
    mesh.sync();
    let digest = mesh["a"].run("CRDT.DIGEST");
    for node in mesh.running() {
        assert_eq!((node.run("CRDT.DIGEST"), node.figure("crdt", "state_merges")), (digest.clone(), 0));
        eventually_eq(|| node.figure("crdt", "markers"), 0);
    }
    mesh.partition(&[]);
    for name in ["a", "b"] {
        mesh[name].kill();
        mesh[name].start();
        assert_eq!(mesh[name].run("CRDT.DIGEST"), digest);
    }
}

#[test]
fn a_board_that_is_renamed_while_it_is_written_loses_no_increment() {
    let mut mesh = counted_mesh();
    let before = total(&mesh["a"], "board");
    let counted = while_counting(&[&mesh["a"], &mesh["a"], &mesh["c"]], || {
        assert_eq!(
            mesh["a"].wire().run_all("MULTI; ZINCRBY board 5 extra; RENAME board old; EXPIRE old 1000; EXEC"),
            "[5 OK 1]"
        );
        eventually_eq(|| mesh["c"].run("EXISTS old"), "1");
    });
    assert_settled(&mut mesh);
    assert_eq!(total(&mesh["c"], "old") + total(&mesh["c"], "board"), before + counted + 5);
}

#[test]
fn later_commands_of_a_transaction_work_on_what_earlier_ones_made() {
    let mut mesh = counted_mesh();
    while_counting(&[&mesh["a"]], || {
        let commands =
            "ZUNIONSTORE twice 2 board board; ZREMRANGEBYRANK twice 0 -11; ZINTERSTORE gap 2 twice board WEIGHTS 1 -2";
        let reply = mesh["a"].wire().run_all(&format!(
            "MULTI; {commands}; ZCOUNT gap 0 0; COPY board copy; ZREMRANGEBYRANK board 0 -1001; EXEC"
        ));
        assert_eq!(reply, format!("[{MEMBERS} {} 10 10 1 {}]", MEMBERS - 10, MEMBERS - 1000));
    });
    assert_settled(&mut mesh);
    assert_eq!(mesh["c"].run("ZCARD copy"), MEMBERS.to_string());
}

#[test]
fn a_script_that_resets_a_board_runs_its_other_writes_once() {
    let mut mesh = counted_mesh();
    let script = "redis.call('INCR', 'resets') return redis.call('DEL', KEYS[1])";
    while_counting(&[&mesh["a"]], || {
        assert_eq!(redis::cmd("EVAL").arg(script).arg(1).arg("board").query(&mut mesh["a"].connect()), Ok(1));
    });
    assert_settled(&mut mesh);
    assert_eq!(mesh["c"].run("GET resets"), "1");
}

#[test]
fn a_flush_and_an_expiry_keep_the_increments_that_they_did_not_see() {
    let mut mesh = counted_mesh();
    mesh.cut("b", "c");
    mesh["c"].run("ZINCRBY board 3 member:1");
    assert_eq!(mesh["a"].run("FLUSHALL ASYNC"), "OK");
    mesh.heal();
    mesh.sync();
    assert_eq!(mesh["a"].run("ZRANGE board 0 -1 WITHSCORES"), "[member:1 3]");
    ["a", "c"].into_iter().for_each(|name| fill(&mesh[name], "board"));
    mesh.sync();
    mesh["a"].run("PEXPIRE board 1");
    eventually("it is erased", || mesh.running().all(|node| node.run("CRDT.EXPLAIN board member:1") == "[]"));
    assert_settled(&mut mesh);
}

#[test]
fn small_appends_cost_their_own_size_in_the_log_and_on_the_link() {
    let mut mesh = Mesh::start("a-b", &[]);
    let (mut pipeline, mut rng) = (redis::pipe(), fastrand::Rng::with_seed(1));
    for round in 0..1500 {
        pipeline.append("text", std::iter::repeat_with(|| rng.alphanumeric()).take(100).collect::<String>());
        pipeline.setrange("text", round, "!");
    }
    pipeline.exec(&mut mesh["a"].connect()).unwrap();
    mesh.sync();
    assert!(mesh["a"].figure("persistence", "aof_current_size") < 400_000 && mesh.bytes("a", "b") < 400_000);
    assert_eq!(mesh["b"].run("STRLEN text"), "150000");
    mesh.partition(&[]);
    mesh["b"].run("DEL text");
    mesh["a"].run("APPEND text end");
    mesh.heal();
    assert_settled(&mut mesh);
    assert_eq!(mesh["b"].wire().run_all("MULTI; STRLEN text; GETRANGE text -3 -1; EXEC"), "[150003 end]");
}

/// Sends each transaction from a client of its own, all at once, and returns the replies to EXEC.
fn race(transactions: &[(&Node, String)]) -> Vec<String> {
    let start = std::sync::Barrier::new(transactions.len());
    thread::scope(|scope| {
        let send = |(node, commands): &(&Node, String)| {
            let mut wire = node.wire();
            wire.run_all(&format!("MULTI; {commands}"));
            let start = &start;
            scope.spawn(move || (start.wait(), wire.run("EXEC")).1)
        };
        let clients: Vec<_> = transactions.iter().map(send).collect();
        clients.into_iter().map(|client| client.join().unwrap()).collect()
    })
}

#[test]
fn transactions_that_write_much_to_each_others_sources_all_end() {
    let mesh = Mesh::start("a-b", &[]);
    let (a, members) = (&mesh["a"], (0..6500).map(|member| format!("m{member} ")).collect::<String>());
    let add = |key: &str| format!("SADD {key} {members}");
    a.wire().run_all(&format!("{}; {}", add("one"), add("two")));
    for [first, second] in [[("one", "union one"); 2], [("one", "left two"), ("two", "right one")]] {
        let transactions = [first, second, first].map(|(key, keys)| (a, format!("{}; SUNIONSTORE {keys}", add(key))));
        (0..3).for_each(|_| assert_eq!(race(&transactions), ["[0 6500]"; 3]));
    }
}

#[test]
fn a_peers_large_op_and_a_clients_on_the_same_key_both_end() {
    let mesh = counted_mesh();
    let union = |name| (&mesh[name], "ZUNIONSTORE copy 1 board".to_owned());
    for _ in 0..3 {
        assert_eq!(race(&["a", "b", "b", "b", "c"].map(union)), vec![format!("[{MEMBERS}]"); 5]);
    }
    mesh.sync();
    mesh.running().for_each(|node| assert_eq!(total(node, "copy"), total(node, "board")));
}
