//! `zmesh explain`.

use crate::harness::{Mesh, Node, outcome, zmesh};

/// Its status and its lines, with single spaces, and with `TIME` for each time of this century.
fn explain(node: &Node, arguments: &[&str]) -> (i32, Vec<String>) {
    let (status, said) = outcome(zmesh().arg("explain").args(arguments).env("ZMESH_PORT", node.port.to_string()));
    let is_date = |word: &str| word.len() == 10 && word.starts_with("20") && word.split('-').count() == 3;
    let word = |word| if is_date(word) { Some("TIME") } else { (word.split(':').count() != 3).then_some(word) };
    (status, said.lines().map(|line| line.split_whitespace().filter_map(word).collect::<Vec<_>>().join(" ")).collect())
}

const TITLES: &str = "TIME (UTC) NODE MEMBER WRITE VALUE STANDING";

#[test]
fn concurrent_writes_are_a_short_table_with_the_value_that_they_come_to() {
    let mesh = Mesh::start("a-b", &[]);
    mesh["a"].run("ZADD board 1.1 x 5 y");
    mesh.sync();
    mesh.cut("a", "b");
    for node in mesh.running() {
        node.let_pass(20);
        node.run("ZINCRBY board 1 x");
    }
    mesh.heal();
    mesh.sync();
    let rows = ["TIME a x assign 1.1 won", "TIME a x increment +1 added", "TIME b x increment +1 added"];
    assert_eq!(explain(&mesh["b"], &["board", "x"]).1, [&[TITLES], &rows[..], &["", "x = 3.1"]].concat());
    assert_eq!(explain(&mesh["b"], &["board"]).1[4..], ["TIME a y assign 5 won", "", "x = 3.1", "y = 5"]);
}

#[test]
fn every_type_an_expiry_and_what_is_absent_are_explained() {
    let node = Node::named("a", &[]);
    node.wire().run_all("SET motd hi; EXPIRE motd 1000; SADD tags red; SELECT 2; HSET user name ann");
    let rows =
        [TITLES, "TIME a - assign hi won", "TIME a - expiry TIME won", "", "motd = hi", "motd expires at TIME UTC"];
    assert_eq!(explain(&node, &["motd"]).1, rows);
    assert_eq!(explain(&node, &["tags"]).1[1..], ["TIME a red add - won", "", "red is a member"]);
    assert_eq!(explain(&node, &["user", "-n", "2"]).1[1..], ["TIME a name assign ann won", "", "name = ann"]);
    node.run(
        r#"CRDT.MERGE lang {"value":"es","timestamp":{"physical_time":1700000000000,"logical":0},"device_id":"tv"}"#,
    );
    assert_eq!(explain(&node, &["lang"]).1[1], "TIME a - update by tv at TIME es won");
    assert_eq!(explain(&node, &["tags", "blue"]), (0, vec!["blue is no member".into()]));
    assert_eq!(explain(&node, &["user"]), (0, vec!["user does not exist".into()]));
    assert!(matches!(explain(&node, &["motd", "x"]), (1, lines) if lines[0].ends_with("which has no members")));
}

#[test]
fn a_large_key_and_a_hostile_value_stay_short_and_plain() {
    let node = Node::named("a", &[]);
    let add = |count: usize| {
        node.run(&(0..count).fold("SADD many".into(), |line: String, number| format!("{line} {number}")))
    };
    add(50);
    let lines = explain(&node, &["many"]).1;
    assert_eq!((lines.len(), &*lines[42]), (43, "30 more members are not shown; name one after the key"));
    add(10_000);
    assert!(
        matches!(explain(&node, &["many"]), (1, lines) if lines[0].ends_with("has 10000 members; name one after the key"))
    );

    node.run(&format!("SET k \x1b[2J{}", "x".repeat(100)));
    assert_eq!(explain(&node, &["k"]).1[3], format!("k = \\u{{1b}}[2J{}...", "x".repeat(44)));
}
