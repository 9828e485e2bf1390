//! Each limit is met with a quick, clear refusal, by a node that dies if it takes much memory.

use std::io::Write;
use std::net::TcpStream;

use crate::harness::{Mesh, Node, PATIENCE, Wire, eventually, eventually_eq};

const OOM: &str = "OOM command not allowed when used memory > 'maxmemory'.";
/// Each test asks for far more than this.
const PEAK_KB: u64 = 200_000;

/// A node with a hard cap on its memory. Its peak, which is checked at the end, must be well below that.
struct Capped(Node);

impl Capped {
    fn started(flags: &[&str]) -> Self {
        let mut node = Node::new("solo", &[flags, &["--appendonly", "no"]].concat());
        node.prelude = Some("ulimit -d 2000000".into());
        node.start();
        Self(node)
    }

    fn assert_unharmed(mut self) {
        assert_eq!(self.0.run("PING"), "PONG");
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.process().id())).unwrap();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        assert!(peak.trim().trim_end_matches(" kB").parse::<u64>().unwrap() < PEAK_KB, "its peak was {peak}");
    }

    /// Sends `first`, and then `more` again and again without reading. Fails unless the node hangs up within 4 GB.
    #[track_caller]
    fn assert_cuts_off(&self, first: &str, more: &str) {
        let (mut stream, more) =
            (TcpStream::connect(self.0.port.address).unwrap(), more.repeat(1 + 100_000 / more.len()));
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(first.as_bytes()).unwrap();
        let error = (0..40_000).find_map(|_| stream.write_all(more.as_bytes()).err()).expect("it hangs up");
        assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock);
    }
}

#[test]
fn a_client_past_maxclients_is_told_so() {
    let node = Capped::started(&["--maxclients", "3"]);
    eventually_eq(|| node.0.figure("clients", "connected_clients"), 1);
    let mut admitted = [(); 2].map(|()| node.0.wire());
    admitted.iter_mut().for_each(|client| assert_eq!(client.run("PING"), "PONG"));
    assert_eq!(node.0.wire().read(), "-ERR max number of clients reached");
    drop(admitted);
    eventually_eq(|| node.0.figure("clients", "connected_clients"), 1);
    assert_eq!(node.0.wire().run("PING"), "PONG");
    node.assert_unharmed();
}

#[test]
fn no_word_or_string_passes_proto_max_bulk_len() {
    let node = Capped::started(&["--proto-max-bulk-len", "1mb"]);
    let mut client = node.0.wire();
    client.write("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1048577\r\n");
    assert_eq!(client.read(), "-ERR Protocol error: invalid bulk length");
    node.0.fill("k", 1 << 20).unwrap();
    for command in ["APPEND k x", "SETRANGE other 4000000000 x"] {
        assert!(node.0.run(command).contains("exceeds maximum allowed size"), "{command}");
    }
    node.assert_unharmed();
}

#[test]
fn input_that_piles_up_ends_the_connection() {
    let mut node = Capped::started(&["--client-query-buffer-limit", "8mb"]);
    node.assert_cuts_off("*2000000000\r\n", "$0\r\n\r\n");
    node.assert_cuts_off("*2\r\n$4\r\nECHO\r\n$500000000\r\n", "x");
    node.assert_cuts_off("BZPOPMIN z 0\r\n", "PING\r\n");
    node.0.fill("k", 1 << 20).unwrap();
    node.assert_cuts_off("", "GET k\r\n");
    node.0.process().wait_for_output("client-query-buffer-limit");
    node.assert_unharmed();
}

#[test]
fn a_stranger_gets_little_room_and_little_time() {
    let node = Capped::started(&["--requirepass", "sesame", "--handshake-timeout", "0"]);
    node.assert_cuts_off("", "PING\r\n");
    node.0.run("CONFIG SET handshake-timeout 300ms");
    let mut admitted = node.0.wire();
    assert_eq!(admitted.run("AUTH sesame"), "OK");
    assert!(node.0.wire().is_closed());
    let mut peer = node.0.wire();
    assert_eq!(peer.run("CRDT.LINK CHALLENGE").len(), 32);
    assert!(peer.is_closed());
    let mut insistent = TcpStream::connect(node.0.port.address).unwrap();
    eventually("it is dropped", || insistent.write_all(b"RESET\r\nCRDT.LINK CHALLENGE\r\n").is_err());
    assert_eq!(admitted.run("PING"), "PONG");
    node.assert_unharmed();
}

#[test]
fn timeout_drops_an_idle_client_but_none_that_listens_or_is_sending() {
    let node = Node::started(&["--timeout", "2"]);
    let [mut subscriber, mut blocked, mut sender] = [(); 3].map(|()| node.wire());
    subscriber.run("SUBSCRIBE c");
    blocked.send("BZPOPMIN z 0");
    sender.write("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$100000\r\n");
    let (mut idle, mut sent) = (node.wire(), 0);
    let entry = format!("id={} ", idle.run("CLIENT ID"));
    eventually("the idle client is gone", || {
        sender.write("x");
        sent += 1;
        !node.run("CLIENT LIST").contains(&entry)
    });
    sender.write("x".repeat(100_000 - sent) + "\r\n");
    assert!(idle.is_closed());
    assert_eq!([sender.read(), node.run("PUBLISH c m"), node.run("ZADD z 1 m")], ["OK", "1", "1"]);
    assert_eq!(blocked.read(), "[z m 1]");
}

#[test]
fn a_reader_that_stalls_is_paused_or_by_a_limit_dropped() {
    let node = Capped::started(&[]);
    node.0.fill("k", 1 << 20).unwrap();
    for (limit, clients) in [("0 0 0", 2), ("8mb 0 0", 1), ("0 8mb 1", 1)] {
        let mut setter = node.0.wire();
        setter.write(format!("CONFIG SET client-output-buffer-limit \"normal {limit}\"\r\nQUIT\r\n"));
        assert_eq!(setter.read(), "OK");
        let mut stalled = node.0.wire();
        stalled.write("GET k\r\n".repeat(4000));
        assert!(!stalled.is_closed());
        eventually_eq(|| node.0.figure("clients", "connected_clients"), clients);
    }
    node.assert_unharmed();
}

#[test]
fn a_subscriber_or_monitor_that_stalls_is_dropped() {
    let (mut node, message) = (Capped::started(&[]), "m".repeat(1 << 20));
    let _stalled = ["SUBSCRIBE c", "MONITOR"].map(|command| {
        let mut client = node.0.wire();
        client.run(command);
        client
    });
    eventually("both are gone", || {
        (0..8).for_each(|_| drop(node.0.run(&format!("PUBLISH c {message}"))));
        node.0.figure("clients", "connected_clients") == 1
    });
    node.0.process().wait_for_output("client-output-buffer-limit");
    node.assert_unharmed();
}

#[test]
fn a_count_cannot_make_a_huge_reply() {
    let node = Capped::started(&["--proto-max-bulk-len", "8mb"]);
    let (mut client, word) = (node.0.wire(), "w".repeat(1 << 20));
    client.run_all(&format!("SADD s {word}; ZADD z 1 {word}; HSET h f {word}; SET k {word}"));
    let repeated = [format!("MGET{}", " k".repeat(5000)), format!("HMGET h{}", " f".repeat(5000))];
    let counted =
        ["SRANDMEMBER s -9000000000", "SRANDMEMBER s -5000", "ZRANDMEMBER z -5000", "HRANDFIELD h -5000 WITHVALUES"];
    for command in counted.into_iter().chain(repeated.iter().map(String::as_str)) {
        assert_eq!(client.run(command), "-ERR the reply would be too large", "{command:.20}");
    }
    for (command, fault) in [("GET k", "the reply would be too large]"), ("GETEX k", "its reply would be too large]")] {
        let replies = client.run_all(&format!("MULTI;{}EXEC", format!("{command};").repeat(3000)));
        assert!(replies.ends_with(fault) && replies.len() < 12 << 20);
    }
    node.assert_unharmed();
}

#[test]
fn a_transaction_past_the_query_buffer_is_refused_whole() {
    let node = Capped::started(&["--client-query-buffer-limit", "4mb"]);
    let (mut client, set) = (node.0.wire(), Wire::encode(&format!("SET k {}", "v".repeat(1 << 20))));
    client.run("MULTI");
    let replies = [(); 300].map(|()| (client.write(&set), client.read()).1);
    assert_eq!(replies[3], "-ERR the transaction is larger than client-query-buffer-limit");
    assert!(client.run("EXEC").starts_with("-EXECABORT"));
    assert_eq!(client.run("DBSIZE"), "0");
    node.assert_unharmed();
}

#[test]
fn short_commands_that_write_much_do_not_pile_up() {
    let node = Capped::started(&["--client-query-buffer-limit", "8mb", "--proto-max-bulk-len", "3mb"]);
    let (mut client, appends) = (node.0.wire(), "APPEND k y;".repeat(150));
    assert_eq!(client.run_all(&format!("SETRANGE k 1999999 x; {appends} STRLEN k")), "2000150");
    assert!(client.run_all(&format!("MULTI; {appends} EXEC")).ends_with(" 2000300]"), "an append writes little");
    let moves = ["RENAME k l; RENAME l k;", "RENAMENX k l; RENAMENX l k;", "MOVE k 1; SELECT 1; MOVE k 0; SELECT 0;"];
    for pair in moves.into_iter().chain(["COPY k l REPLACE; COPY l k REPLACE;"]) {
        let replies =
            client.run_all(&format!("DEL k l; SETRANGE k 1999999 x; MULTI; {} DEL k l; EXEC", pair.repeat(150)));
        assert!(replies.contains("larger than client-query-buffer-limit"), "{pair}");
    }
    assert_eq!(client.run("SETRANGE k 2000000 x"), "2000001");
    client.write("MGET k\r\n".repeat(10));
    (0..10).for_each(|_| assert!(client.read().len() > 2_000_000, "the limit is on one reply"));
    node.assert_unharmed();
}

#[test]
fn a_peers_frames_are_bounded_before_and_after_decompression() {
    let mut node = Capped::started(&[]);
    let frame = |flags: u32, plain: usize| {
        let body = lz4_flex::block::compress(&vec![0; plain]);
        let word = (body.len() as u32 | 1 << 31 | flags).to_le_bytes();
        [&word[..], &crc32fast::hash(&[&word[..], &body].concat()).to_le_bytes(), &body].concat()
    };
    for (bytes, fault) in [
        (vec![0xff, 0xff, 0xff, 0x3f, 0, 0, 0, 0], "a frame is too long"),
        (frame(0, 8 << 20), "does not decompress within the limit"),
        (frame(1 << 30, 512 << 10).repeat(1000), "a packet is too long"),
    ] {
        let mut link = TcpStream::connect(node.0.port.address).unwrap();
        // It may hang up before all is sent.
        let _ = link.write_all(&[b"CRDT.LINK 2 odd 1 1\r\n", &bytes[..]].concat());
        node.0.process().wait_for_output(fault);
    }
    node.assert_unharmed();
}

#[test]
fn no_pattern_takes_exponential_time() {
    let (node, name, pattern) = (Capped::started(&[]), "a".repeat(2000), "a*".repeat(200) + "b");
    let mut listener = node.0.wire();
    listener.run(&format!("PSUBSCRIBE {pattern}"));
    node.0.run(&format!("SADD {name} {name}"));
    let commands = [format!("KEYS {pattern}"), format!("SSCAN {name} 0 MATCH {pattern}"), format!("PUBLISH {name} m")];
    assert_eq!(commands.map(|command| node.0.run(&command)), ["[]", "[0 []]", "0"]);
    node.assert_unharmed();
}

#[test]
fn at_maxmemory_only_local_writes_that_add_are_refused() {
    let mesh = Mesh::start("a-b", &[]);
    let (full, mut client) = (&mesh["a"], mesh["a"].wire());
    client.run_all("ZADD z 1 x 2 y 3 z; SET k v; CONFIG SET maxmemory 20mb; MULTI; INCR early");
    let refused = (0..400).find_map(|number| full.fill(&format!("large{number}"), 100 << 10).err());
    assert_eq!(refused.unwrap().code(), Some("OOM"));
    (0..8).for_each(|number| mesh["b"].fill(&format!("large-b{number}"), 1 << 20).unwrap());
    mesh.sync();

    assert_eq!(client.run("EXEC"), format!("-EXECABORT Transaction discarded because of: {OOM}"));
    for command in ["SET k w", "ZINCRBY z 1 x", "COPY k l", "EVAL return(redis.pcall('incr','n')) 0"] {
        assert!(client.run(command).starts_with(&format!("-{OOM}")), "{command}");
    }
    let script = |flags| {
        redis::cmd("EVAL").arg(format!("#!lua{flags}\nreturn redis.call('incr','n')")).arg(0).query(&mut full.connect())
    };
    assert_eq!((script("").is_err(), script(" flags=allow-oom").ok()), (true, Some(1)));
    let allowed = [
        "GET k",
        "ZREM z x",
        "ZPOPMIN z",
        "EXPIRE z 100",
        "MULTI; DEL k; EXEC",
        "EVAL return(redis.call('del','z')) 0",
    ];
    assert_eq!(allowed.map(|command| client.run_all(command)), ["v", "1", "[y 2]", "1", "[1]", "1"]);
    full.run("FLUSHALL");
    eventually_eq(|| full.run("SET k w"), "OK");
    mesh.sync();
}

#[test]
fn at_maxmemory_expired_keys_do_not_wait_for_an_absent_member() {
    let mesh = Mesh::start("a-b", &[]);
    mesh.cut("a", "b");
    mesh["a"].fill("large", 8 << 20).unwrap();
    mesh["a"].run("PEXPIRE large 1000");
    mesh["a"].run("CONFIG SET maxmemory 1mb");
    eventually_eq(|| mesh["a"].figure("stats", "expired_keys"), 1);
}
