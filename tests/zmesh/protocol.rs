//! What one connection may send, and what it can learn of the node.

use crate::harness::{Node, Wire};

#[test]
fn a_protocol_error_closes_that_connection_only() {
    let node = Node::started(&[]);
    let mut bystander = node.wire();
    assert_eq!(bystander.run_all("MULTI; INCR n"), "QUEUED");
    let faults = [
        ("*x\r\n", "invalid multibulk length"),
        ("*99999999999\r\n", "invalid multibulk length"),
        ("*1\r\n$-5\r\n", "invalid bulk length"),
        ("*1\r\n$99999999999\r\n", "invalid bulk length"),
        ("*1\r\n:1\r\n", "expected '$', got ':'"),
        ("SET k \"v\r\n", "unbalanced quotes in request"),
    ];
    for (bytes, fault) in faults {
        let mut client = node.wire();
        client.write(format!("PING\r\n{bytes}SET after 1\r\n"));
        assert_eq!([client.read(), client.read()], ["PONG".into(), format!("-ERR Protocol error: {fault}")]);
        assert!(client.is_closed(), "after {bytes:?}");
    }
    assert_eq!(bystander.run_all("EXISTS after; EXEC"), "[1 0]");
}

#[test]
fn a_pipeline_larger_than_every_buffer_may_be_written_before_any_read() {
    const REQUESTS: usize = 20_000;
    let (node, word) = (Node::started(&[]), "x".repeat(2000));
    let mut client = node.wire();
    client.write((Wire::encode(&format!("ECHO {word}")) + &Wire::encode("INCR n")).repeat(REQUESTS));
    assert_eq!(node.run("PING"), "PONG");
    for count in 1..=REQUESTS {
        assert_eq!([client.read(), client.read()], [word.clone(), count.to_string()]);
    }
}

#[test]
fn a_missing_command_says_so_and_fails_its_transaction() {
    let node = Node::started(&[]);
    let mut client = node.wire();
    assert_eq!(
        client.run_all("MULTI; SET k v; SWAPDB 0 1"),
        "-ERR unknown command 'SWAPDB', which is not supported by zmesh"
    );
    assert!(client.run("EXEC").starts_with("-EXECABORT"));
    assert_eq!(client.run("DBSIZE"), "0");
}

#[test]
fn reads_count_as_hits_and_misses_and_a_miss_is_notified() {
    let node = Node::started(&["--notify-keyspace-events", "Em"]);
    let mut listener = node.wire();
    listener.run("SUBSCRIBE __keyevent@0__:keymiss");
    node.wire().run_all("INCR a; ZADD z 1 x; GET a; MGET a b a; ZSCORE z absent; HGET c f; ZUNION 2 z d");
    let counts = || ["keyspace_hits", "keyspace_misses"].map(|field| node.info("stats", field));
    assert_eq!(counts(), ["5", "3"]);
    for key in ["b", "c", "d"] {
        assert_eq!(listener.read(), format!("[message __keyevent@0__:keymiss {key}]"));
    }
    node.run("CONFIG RESETSTAT");
    assert_eq!(counts(), ["0", "0"]);
}

#[test]
fn a_monitor_and_the_slow_log_show_commands_without_their_secrets() {
    let node = Node::started(&["--slowlog-log-slower-than", "0"]);
    let (mut monitor, mut client) = (node.wire(), node.wire());
    assert_eq!(monitor.run("MONITOR"), "OK");
    client.write("SET k \"a\\r\\nb\"\r\nAUTH default secret\r\n");
    assert!(monitor.read().ends_with(r#"] "SET" "k" "a\r\nb""#));
    assert!(monitor.read().ends_with(r#"] "AUTH" "(redacted)" "(redacted)""#));
    assert!(node.run("SLOWLOG GET").contains("[AUTH (redacted) (redacted)]"));
}

#[test]
fn a_client_is_listed_until_it_is_killed() {
    let node = Node::started(&[]);
    let mut client = node.wire();
    let id = client.run_all("CLIENT SETNAME worker; SELECT 3; CLIENT ID");
    let line = client.run("CLIENT INFO");
    for field in ["name=worker", "db=3", "qbuf=26", "omem=0", "cmd=client|info"] {
        assert!(line.split(' ').any(|shown| shown == field), "no {field} in {line}");
    }
    assert_eq!(node.run(&format!("CLIENT KILL ID {id}")), "1");
    assert!(client.is_closed());
    assert!(!node.run("CLIENT LIST").contains("worker"));
}

#[test]
fn connections_that_share_a_hot_key_lose_no_reply_and_still_get_messages() {
    const ROUNDS: usize = 100;
    let (node, batch) = (Node::started(&["--io-threads", "2"]), "ZINCRBY board 1 x;".repeat(63) + "ZINCRBY board 1 x");
    let mut clients = [(); 8].map(|()| node.wire());
    clients.iter_mut().for_each(|client| drop(client.run_all("HELLO 3; SUBSCRIBE news")));
    std::thread::scope(|scope| {
        for client in &mut clients {
            scope.spawn(|| (0..ROUNDS).for_each(|_| drop(client.run_all(&batch))));
        }
    });
    assert_eq!([node.run("ZSCORE board x"), node.run("PUBLISH news hi")], [(8 * 64 * ROUNDS).to_string(), "8".into()]);
    clients.iter_mut().for_each(|client| assert_eq!(client.read(), ">[message news hi]"));
}
