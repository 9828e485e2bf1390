//! One node's files: stopping, saving, compacting, loading, and what it does about damage.

use std::fs;
use std::path::Path;
use std::thread;
use std::time::Duration;

use crate::harness::{Node, Process, Signal, connect, eventually, eventually_eq, run, zmesh};

#[track_caller]
fn shut_down(node: &mut Node, options: &[&str]) {
    let ended = redis::cmd("SHUTDOWN").arg(options).exec(&mut node.connect());
    assert!(ended.as_ref().is_err_and(redis::RedisError::is_io_error), "{ended:?}");
    assert!(node.wait().success());
}

/// Runs `zmesh check`, and returns whether it passed and what it said.
fn check(node: &Node) -> (bool, String) {
    let mut process = Process::spawn("check", zmesh().arg("check").arg(node.dir()));
    (process.wait().success(), process.output())
}

fn contents(node: &Node) -> Vec<Vec<u8>> {
    node.files("").iter().map(|path| fs::read(path).unwrap()).collect()
}

fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

/// Both a start and a check must fail, name the file, say these words and change nothing.
#[track_caller]
fn assert_refused(node: &mut Node, file: &Path, words: &[&str]) {
    let before = contents(node);
    let start = (node.spawn().wait().success(), node.process().output());
    for (passed, output) in [start, check(node)] {
        assert!(!passed && output.contains(file.to_str().unwrap()), "{output}");
        assert!(words.iter().all(|word| output.contains(word)), "{output}");
    }
    assert!(contents(node) == before, "the files were changed");
}

/// A stopped node with a snapshot and three segments, in each of which `n` went up by 20.
fn three_lives() -> Node {
    let mut node = Node::new("solo", &[]);
    for life in 0..3 {
        node.start();
        (0..20).for_each(|_| _ = node.run("INCR n"));
        if life == 0 {
            assert_eq!(node.run("SAVE"), "OK");
        }
        node.stop();
    }
    node
}

#[test]
fn every_clean_stop_keeps_the_data_while_there_is_a_log() {
    let mut node = Node::started(&[]);
    for (count, options) in [&[][..], &["NOSAVE"], &["SAVE"], &["NOW", "FORCE"]].into_iter().enumerate() {
        assert_eq!(node.run("INCR n"), (count + 1).to_string());
        shut_down(&mut node, options);
        assert_eq!(node.files("snapshot").len(), usize::from(count >= 2));
        node.start();
    }
    node.restart();
    assert_eq!(node.run("GET n"), "4");
    assert!(!node.process().output().contains("torn"));
}

#[test]
fn a_stop_hands_the_last_writes_to_the_peers() {
    let mut mesh = crate::harness::Mesh::start("a-b", &["--appendonly", "no", "--save", ""]);
    mesh["a"].fill("large", 4 << 20).unwrap();
    mesh["a"].stop();
    eventually_eq(|| mesh["b"].run("STRLEN large"), (4 << 20).to_string());
}

#[test]
fn each_way_to_save_shows_in_lastsave_and_info() {
    let node = Node::started(&[]);
    let started: u64 = node.run("LASTSAVE").parse().unwrap();
    eventually("a second has begun", || !node.run("TIME").starts_with(&format!("[{started} ")));
    let replies = [
        ("SAVE", "OK"),
        ("BGSAVE", "Background saving started"),
        ("BGREWRITEAOF", "Background append only file rewriting started"),
    ];
    for (saves, (command, reply)) in (1..).zip(replies) {
        node.run("INCR n");
        assert!(node.figure("persistence", "rdb_changes_since_last_save") > 0);
        assert_eq!(node.run(command), reply);
        eventually_eq(|| node.figure("persistence", "rdb_bgsave_in_progress"), 0);
        assert_eq!(node.figure("persistence", "rdb_saves"), saves);
        assert_eq!(node.figure("persistence", "rdb_changes_since_last_save"), 0);
        assert_eq!(node.info("persistence", "rdb_last_bgsave_status"), "ok");
    }
    assert_eq!(node.run("LASTSAVE"), node.info("persistence", "rdb_last_save_time"));
    assert!(node.figure("persistence", "rdb_last_save_time") > started);
    assert_eq!(node.figure("persistence", "aof_base_size"), node.files("snapshot")[0].metadata().unwrap().len());
}

#[test]
fn without_a_log_a_node_keeps_what_its_last_snapshot_holds() {
    let mut node = Node::started(&["--appendonly", "no"]);
    node.run("SET k stopped");
    node.restart();
    assert_eq!(node.run("SET k unsaved GET"), "stopped");
    shut_down(&mut node, &["NOSAVE"]);
    node.start();
    assert_eq!(node.run("SET k saved GET"), "stopped");
    redis::cmd("CONFIG").arg(&["SET", "save", "1 1"]).exec(&mut node.connect()).unwrap();
    eventually_eq(|| node.figure("persistence", "rdb_saves"), 1);
    node.kill();
    node.start();
    assert_eq!(node.run("GET k"), "saved");
    assert!(node.files("log").is_empty());
}

#[test]
fn without_a_log_or_save_points_a_node_keeps_nothing() {
    let mut node = Node::started(&["--appendonly", "no", "--save", ""]);
    node.run("SET k v");
    node.restart();
    assert_eq!(node.run("DBSIZE"), "0");
    assert_eq!(node.files(""), [node.dir().join("identity")]);
}

#[test]
fn the_log_can_be_turned_off_and_on_between_starts() {
    let mut node = Node::new("solo", &[]);
    for (count, appendonly) in (1..).zip(["yes", "no", "no", "yes", "yes"]) {
        node.flags = vec!["--appendonly".into(), appendonly.into()];
        node.start();
        assert_eq!(node.run("INCR n"), count.to_string());
        node.stop();
    }
}

#[test]
fn disk_use_follows_the_data_and_not_the_writes() {
    let mut node = Node::started(&["--repl-backlog-size", "1mb", "--save", ""]);
    for count in 0..240 {
        node.fill(&format!("k{}", count % 4), 256 << 10).unwrap();
        node.run("INCR n");
    }
    let used = || node.files("").iter().filter_map(|path| path.metadata().ok()).map(|file| file.len()).sum::<u64>();
    eventually("60 MB of writes take under 20 MB", || used() < 20 << 20);
    let digest = node.run("CRDT.DIGEST");
    node.kill();
    node.start();
    assert_eq!((node.run("GET n"), node.run("CRDT.DIGEST")), ("240".into(), digest));
}

#[test]
fn a_torn_tail_takes_a_whole_transaction_with_it_and_is_logged() {
    let mut node = Node::started(&[]);
    node.run("MSET a 1 b 1");
    ["MULTI", "INCR a", "INCR b", "EXEC"].iter().for_each(|command| _ = node.run(command));
    node.kill();
    let segment = node.files("log-").pop().unwrap();
    edit(&segment, |bytes| bytes.truncate(bytes.len() - 3));
    let (passed, output) = check(&node);
    assert!(passed && output.contains("torn tail"), "{output}");
    node.start();
    assert!(node.process().output().contains(&format!("torn tail of {}", segment.display())));
    assert_eq!(node.run("MGET a b"), "[1 1]");
    node.run("INCR a");
    node.restart();
    assert_eq!(node.run("MGET a b"), "[2 1]");
}

#[test]
fn damage_in_any_file_stops_the_start() {
    let mut node = three_lives();
    for file in [node.files("log-"), node.files("snapshot")].concat() {
        let flip = |bytes: &mut Vec<u8>| {
            let middle = bytes.len() / 2;
            bytes[middle] ^= 0x10;
        };
        edit(&file, flip);
        assert_refused(&mut node, &file, &["damaged at offset", "Restore the directory"]);
        edit(&file, flip);
    }
    assert!(check(&node).0);
    node.start();
    assert_eq!(node.run("GET n"), "60");
}

#[test]
fn the_way_out_that_a_damaged_log_names_works() {
    let mut node = three_lives();
    let last = node.files("log-").pop().unwrap();
    edit(&last, |bytes| {
        let late = bytes.len() - 200;
        bytes[late] ^= 1;
    });
    let advice = check(&node).1;
    let size = advice.split_once("truncate -s ").and_then(|(_, rest)| rest.split_once(')')).expect(&advice).0;
    edit(&last, |bytes| bytes.truncate(size.parse().unwrap()));
    fs::remove_file(node.dir().join("log.head")).unwrap();
    node.start();
    assert!((41..60).contains(&node.run("GET n").parse().unwrap()));
}

#[test]
fn a_missing_segment_stops_the_start() {
    let mut node = three_lives();
    node.backup();
    // The snapshot holds all of the first.
    for segment in &node.files("log-")[1..] {
        fs::remove_file(segment).unwrap();
        assert_refused(&mut node, segment, &["is missing", "Restore the directory"]);
        node.restore();
    }
}

#[test]
fn a_newer_format_stops_the_start() {
    let mut node = three_lives();
    for file in [node.files("log-"), node.files("snapshot")].concat() {
        let version = fs::read(&file).unwrap()[8];
        edit(&file, |bytes| bytes[8] = 3);
        assert_refused(&mut node, &file, &["format version 3", "Run a newer zmesh"]);
        edit(&file, |bytes| bytes[8] = version);
    }
}

#[test]
#[ignore = "it recovers a million members"]
fn a_long_recovery_answers_loading_and_logs_its_progress() {
    let mut node = Node::started(&["--save", ""]);
    let mut connection = node.connect();
    for batch in 0..100 {
        let members: Vec<_> = (0..10_000).map(|index| (fastrand::u32(..), batch * 10_000 + index)).collect();
        redis::cmd("ZADD").arg("board").arg(members).exec(&mut connection).unwrap();
    }
    node.kill();
    let metrics = crate::harness::Port::claim();
    node.flags.extend(["--metrics-port".into(), metrics.to_string()]);
    node.spawn();
    eventually("it listens", || connect(node.port.address).is_ok());
    let mut connection = node.connect();
    for command in ["ZCARD board", "SET k v", "PING"] {
        assert!(run(&mut connection, command).starts_with("error LOADING"), "{command}");
    }
    assert!(run(&mut connection, "INFO persistence").contains("loading:1"));
    assert_eq!(["/readyz", "/livez", "/metrics"].map(|path| crate::monitoring::get(&metrics, path).0), [503, 200, 200]);
    // Progress is logged once a second, and this makes the recovery last that long on any machine.
    node.process().signal(Signal::STOP);
    thread::sleep(Duration::from_secs(1));
    node.process().signal(Signal::CONT);
    node.process().wait_for_output("recovering: ");
    node.stop();
    node.start();
    assert_eq!(node.run("ZCARD board"), "1000000");
}
