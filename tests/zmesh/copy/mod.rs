//! `zmesh copy`, between nodes and with real servers.

mod relay;
mod rights;
mod unfit;
mod waiting;

use std::net::SocketAddr;
use std::process::Command;

use crate::harness::{Mesh, Node, Pki, Port, Redis, Wire, connect, outcome, output, zmesh};
use crate::tls::secured;

const WRITES: &str = "ZADD z 0.1 a inf b -1e300 c; SADD s a b; SET k v; SET empty \"\"; HSET h f v g \"\"; INCR n; \
                      PEXPIREAT z 4102444800123; SET t v PXAT 4102444800456; RPUSH l b a \"\" a; \
                      XADD x 1-1 f 1; XADD x 2-1 f 2 g 3; XADD x 3-1 f 4; XGROUP CREATE x readers 0; XDEL x 3-1; \
                      XREADGROUP GROUP readers ann COUNT 1 STREAMS x >; XGROUP CREATECONSUMER x readers bob; \
                      XGROUP CREATE none idle $ MKSTREAM; PEXPIREAT none 4102444800789; SELECT 3; SET k three";
const READS: [&str; 15] = [
    "ZRANGE z 0 -1",
    "SCARD s",
    "MGET k empty n t",
    "HMGET h f g",
    "PEXPIRETIME z",
    "PEXPIRETIME t",
    "TTL k",
    "LRANGE l 0 -1",
    "XRANGE x - +",
    "XINFO GROUPS x",
    "XPENDING x readers",
    "XINFO GROUPS none",
    "PEXPIRETIME none",
    "DBSIZE",
    "SELECT 3; GET k",
];

fn url(port: &Port) -> String {
    format!("redis://{}", port.address)
}

/// Without the harness's deadline, since a large copy may take longer.
fn copy(from: &str, to: &str, flags: &[&str]) -> (i32, String) {
    let ran = zmesh().args(["copy", from, to]).args(flags).output().unwrap();
    (ran.status.code().unwrap(), String::from_utf8_lossy(&[ran.stdout, ran.stderr].concat()).into())
}

#[track_caller]
fn assert_copies(from: &str, to: &str, flags: &[&str]) {
    let (status, said) = copy(from, to, flags);
    assert_eq!(status, 0, "{said}");
}

#[track_caller]
fn assert_refuses(from: &str, to: &str, flags: &[&str], why: &str) {
    let (status, said) = copy(from, to, flags);
    assert!(status == 1 && said.contains(why) && !said.contains("; 0 "), "{said}");
}

fn values(address: SocketAddr) -> [String; 15] {
    let mut client = Wire::to(address);
    READS.map(|read| client.run_all(read))
}

fn fill_board(address: SocketAddr, members: usize) {
    let mut connection = connect(address).unwrap();
    for batch in Vec::from_iter(0..members).chunks(10_000) {
        let scored: Vec<_> = batch.iter().map(|&number| (number as f64 / 7.0, format!("user:{number}"))).collect();
        redis::cmd("ZADD").arg("board").arg(scored).exec(&mut connection).unwrap();
    }
}

#[test]
fn every_type_and_size_is_copied_and_a_second_run_changes_no_value() {
    let (from, to) = (Node::started(&[]), Node::started(&[]));
    from.wire().run_all(WRITES);
    from.fill("long", 3 << 20).unwrap();
    fill_board(from.port.address, 20_000);
    let mut many = redis::pipe();
    (0..1000).for_each(|number| _ = many.set(format!("key:{number}"), number).hset("wide", number, vec![0xff; 3000]));
    for number in 0..2500 {
        many.rpush("queue", number).cmd("XADD").arg("events").arg("*").arg("number").arg(number);
    }
    many.cmd("XGROUP").arg(&["CREATE", "events", "all", "0"]);
    many.cmd("XREADGROUP").arg(&["GROUP", "all", "ann", "COUNT", "2100", "STREAMS", "events", ">"]);
    many.sadd(b"\xff\0\r\n", b"\xfe").exec(&mut from.connect()).unwrap();
    to.wire().run_all("SET z other-type; SADD s stale; SET k old EX 100");
    for _ in 0..2 {
        assert_copies(&url(&from.port), &url(&to.port), &["--verify"]);
        assert_eq!(values(to.port.address), values(from.port.address));
        assert_eq!(to.run("ZSCORE board user:19999"), from.run("ZSCORE board user:19999"));
        assert_eq!([to.run("ZCARD board"), to.run("HLEN wide"), to.run("STRLEN long")], ["20000", "1000", "3145728"]);
    }
    let (status, said) = copy(&url(&from.port), &(url(&to.port) + "/1"), &[]);
    assert!(status == 1 && said.contains("skipped database 3"), "{said}");
    assert_copies(&(url(&from.port) + "/3"), &(url(&to.port) + "/5"), &[]);
    assert_eq!([to.wire().run_all("SELECT 5; DBSIZE"), to.wire().run_all("SELECT 5; GET k")], ["1", "three"]);
}

#[test]
fn verifying_names_each_key_that_differs() {
    let (from, to) = (Node::started(&[]), Node::started(&[]));
    from.wire().run_all(WRITES);
    let (from_url, to_url) = (url(&from.port), url(&to.port));
    for (damage, line) in [
        ("ZINCRBY z 1e-9 a", "\"z\" in database 0 differs in its members or scores"),
        ("SADD s extra", "\"s\" in database 0 differs in its size"),
        ("SREM s a; SADD s c", "\"s\" in database 0 differs in its members"),
        ("HSET h f w", "\"h\" in database 0 differs in its fields"),
        ("SET k w", "\"k\" in database 0 differs in its value"),
        ("PERSIST t", "\"t\" in database 0 differs in its expiry"),
        ("SELECT 3; DEL k; SADD k x", "\"k\" in database 3 differs in its presence or type"),
    ] {
        assert_copies(&from_url, &to_url, &[]);
        to.wire().run_all(damage);
        let (status, said) = copy(&from_url, &to_url, &["--verify-only"]);
        assert!(status == 1 && said.starts_with(line) && said.contains("; 1 missing or different"), "{damage}: {said}");
    }
}

#[test]
fn a_target_that_is_full_keeps_the_keys_that_it_has() {
    let (from, to) = (Node::started(&[]), Node::started(&[]));
    from.wire().run_all(WRITES);
    assert_copies(&url(&from.port), &url(&to.port), &[]);
    to.run("CONFIG SET maxmemory 1");
    assert!(matches!(copy(&url(&from.port), &url(&to.port), &[]), (1, said) if said.contains("OOM")));
    assert_eq!(values(to.port.address), values(from.port.address));
}

#[test]
fn an_empty_set_with_a_kind_is_copied_as_no_key() {
    let (from, to) = (Node::started(&[]), Node::started(&[]));
    from.wire().run_all("CRDT.CREATE s or-set; EXPIRE s 1000");
    to.run("SADD s stale");
    assert_eq!(copy(&url(&from.port), &url(&to.port), &["--verify-only"]).0, 1);
    assert_copies(&url(&from.port), &url(&to.port), &["--verify"]);
    assert_eq!(to.run("EXISTS s"), "0");
}

#[test]
fn keys_that_expire_meanwhile_are_no_difference() {
    let (from, to, mut sessions) = (Node::started(&[]), Node::started(&[]), redis::pipe());
    (0..20_000).for_each(|number| _ = sessions.pset_ex(number, "v", 1 + number / 5));
    sessions.exec(&mut from.connect()).unwrap();
    assert_copies(&url(&from.port), &url(&to.port), &["--verify"]);
}

#[test]
fn a_copy_onto_its_own_source_is_refused() {
    let mesh = Mesh::start("a-b", &[]);
    mesh["a"].run("SADD s x");
    for to in ["a", "b"] {
        assert!(
            matches!(copy(&url(&mesh["a"].port), &url(&mesh[to].port), &[]), (1, said) if said.contains("the same data"))
        );
    }
    assert_copies(&url(&mesh["a"].port), &(url(&mesh["a"].port) + "/1"), &["--verify"]);
}

#[test]
fn passwords_and_tls_work_and_a_refusal_ends_the_copy() {
    let pki = Pki::new("127.0.0.1");
    let (from, (to, port)) =
        (Node::started(&["--requirepass", "a/b"]), secured("to", &pki, &pki, &["--requirepass", "hunter2"]));
    from.fill("k", 1 << 20).unwrap();
    let (from_url, to_url) =
        (format!("redis://default:a%2Fb@{}", from.port.address), format!("rediss://:hunter2@{}", port.address));
    let flags = pki.client_flags(&pki);
    let flags: Vec<_> = flags.iter().map(String::as_str).chain(["--verify"]).collect();
    assert_copies(&from_url, &to_url, &flags);
    to.run("CONFIG SET maxmemory 1");
    for (from_url, fault) in
        [(&from_url, "OOM"), (&url(&from.port), "NOAUTH"), (&from_url.replace("a%", "c%"), "password")]
    {
        let (status, said) = copy(from_url, &to_url, &flags);
        assert!(status == 1 && said.contains(fault) && !said.contains("hunter2"), "{said}");
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_million_members_go_from_redis_to_a_mesh_and_on_to_another_server() {
    let (redis, mesh, other) = (Redis::start("redis-server", &[]), Mesh::start("a-b", &[]), Redis::newest());
    Wire::to(redis.port.address).run_all(WRITES);
    fill_board(redis.port.address, 1_000_000);
    assert_copies(&url(&redis.port), &url(&mesh["a"].port), &["--verify"]);
    mesh.sync();
    assert_copies(&url(&mesh["b"].port), &url(&other.port), &[]);
    assert_copies(&url(&other.port), &url(&redis.port), &["--verify-only"]);
    assert_eq!(values(other.port.address), values(redis.port.address));
    assert_eq!(Wire::to(other.port.address).run("ZCARD board"), "1000000");
}

#[test]
#[ignore = "needs redis-server and script"]
fn what_zmesh_cannot_hold_is_listed_and_the_rest_is_copied() {
    // Without that command it stands for a Redis before 7.0.
    let flags = ["--databases", "20", "--rename-command", "PEXPIRETIME", ""].map(String::from);
    let (redis, node) = (Redis::start("redis-server", &flags), Node::started(&[]));
    Wire::to(redis.port.address).run_all("SET k v EX 1000; SELECT 17; SET far v");
    let (status, said) = copy(&url(&redis.port), &url(&node.port), &["--verify"]);
    for line in ["database 17, with 1 keys", "; 0 missing"] {
        assert!(status == 1 && said.matches(line).count() == 1, "{said}");
    }
    assert!((990..=1000).contains(&node.run("TTL k").parse().unwrap()));

    let line =
        format!("stty cols 100; {} copy {} {}/1", env!("CARGO_BIN_EXE_zmesh"), url(&node.port), url(&redis.port));
    let on_a_terminal = output(Command::new("script").args(["-qec", &line, "/dev/null"]).env("TERM", "xterm"));
    assert!(on_a_terminal.contains('█'), "{on_a_terminal}");
    assert_eq!(outcome(zmesh().args(["copy", "http://a", "b"])).0, 1);
}

#[test]
fn each_password_can_come_from_a_file() {
    let [from, to] = ["first", "second"].map(|password| {
        let (node, file) = (Node::started(&["--requirepass", password]), tempfile::NamedTempFile::new().unwrap());
        std::fs::write(&file, format!("{password}\n")).unwrap();
        (node, file)
    });
    from.0.run("SET k v");
    let [from_file, to_file] = [&from.1, &to.1].map(|file| file.path().to_str().unwrap());
    let (source, target) = (url(&from.0.port), format!("redis://default:@{}", to.0.port.address));
    assert!(copy(&source, &target, &["--from-password-file", from_file]).1.contains("NOAUTH"));
    assert_copies(&source, &target, &["--from-password-file", from_file, "--to-password-file", to_file]);
    assert_eq!(to.0.run("GET k"), "v");
}

#[test]
fn verifying_finds_each_difference_in_a_list_or_a_stream() {
    let (from, to) = (Node::started(&[]), Node::started(&[]));
    from.wire().run_all(WRITES);
    for (change, what) in [
        ("LSET l 1 other", "elements"),
        ("XDEL x 2-1; XADD x 4-1 f 2", "entries"),
        ("XSETID x 9-9", "last id"),
        ("XGROUP SETID x readers 0", "groups"),
        ("XGROUP DELCONSUMER x readers bob", "consumers"),
        ("XCLAIM x readers bob 0 1-1", "pending entries"),
        ("DEL none", "presence or type"),
    ] {
        assert_copies(&url(&from.port), &url(&to.port), &["--verify"]);
        to.wire().run_all(change);
        assert_refuses(&url(&from.port), &url(&to.port), &["--verify-only"], &format!("differs in its {what}"));
    }
}

#[test]
fn the_expiries_of_fields_and_members_are_copied() {
    let (from, to) = (Node::started(&[]), Node::started(&[]));
    let members: String = (0..500).map(|number| format!(" {number}")).collect();
    from.wire().run_all(&format!(
        "HSET h a 1 b 2; HPEXPIREAT h 4102444800123 FIELDS 1 a; ZADD z 1 a; ZPEXPIREAT z 4102444800456 MEMBERS 1 a; \
         SADD s{members}; SPEXPIREAT s 4102444800789 MEMBERS 500{members}; CRDT.CREATE g g-set; SADD g a"
    ));
    assert_copies(&url(&from.port), &url(&to.port), &["--verify"]);
    for read in
        ["HPEXPIRETIME h FIELDS 2 a b", "ZPEXPIRETIME z MEMBERS 1 a", &format!("SPEXPIRETIME s MEMBERS 500{members}")]
    {
        assert_eq!(to.run(read), from.run(read));
    }
    to.run("ZPERSIST z MEMBERS 1 a");
    assert_refuses(&url(&from.port), &url(&to.port), &["--verify-only"], "differs in its elements' expiries");
}

#[test]
#[ignore = "it needs Redis 8"]
fn sketches_bitmaps_and_expiring_fields_go_on_working_after_a_copy_either_way() {
    let (node, redis) = (Node::started(&[]), Redis::start(std::env::var_os("REDIS8_SERVER").unwrap(), &[]));
    let many = |first: u32| (first..first + 5000).map(|number| format!(" {number}")).collect::<String>();
    for (from, to) in [(&redis.port, &node.port), (&node.port, &redis.port)] {
        let mut clients = [from, to].map(|port| Wire::to(port.address));
        let writes = "FLUSHALL; PFADD sparse a b c; SETBIT bits 900000 1; HSETEX h PXAT 4102444800123 FIELDS 1 a 1";
        clients[0].run_all(&format!("{writes}; PFADD dense{}", many(0)));
        assert_copies(&url(from), &url(to), &["--verify"]);
        let more = format!("PFADD dense{}; PFADD sparse d; SETBIT bits 3 1; PFCOUNT dense", many(4000));
        for read in [&more, "PFCOUNT sparse", "PFCOUNT sparse dense", "BITCOUNT bits", "HPEXPIRETIME h FIELDS 1 a"] {
            assert_eq!(clients[1].run_all(read), clients[0].run_all(read));
        }
    }
    node.wire().run_all("SADD s a; SEXPIRE s 999 MEMBERS 1 a");
    assert_refuses(&url(&node.port), &url(&redis.port), &[], "skipped the expiries within \"s\"");
}
