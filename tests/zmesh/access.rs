//! Passwords, the peer secret, protected mode, and what must never show a secret.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;

use tempfile::TempDir;

use crate::cli::{assert_fails, finish};
use crate::harness::{Mesh, Node, Port, Process, Signal, Wire, eventually, output, sync, zmesh};
use crate::monitoring::get;

const NOAUTH: &str = "-NOAUTH Authentication required.";
const WRONGPASS: &str = "-WRONGPASS invalid username-password pair or user is disabled.";

#[test]
fn without_the_password_a_client_gets_nothing() {
    let node = Node::started(&["--requirepass", "sesame"]);
    node.run("SET k v");
    let mut client = node.wire();
    for command in ["GET k", "SET k w", "PING", "INFO", "MULTI", "SUBSCRIBE c", "MONITOR", "COMMAND", "EVAL x 0"] {
        assert_eq!(client.run(command), NOAUTH, "{command}");
    }
    for command in ["AUTH sesam", "AUTH sesame2", "AUTH \"\"", "AUTH other sesame", "HELLO 3 AUTH default x"] {
        assert_eq!([client.run(command), client.run("GET k")], [WRONGPASS, NOAUTH], "{command}");
    }
    assert!(client.run("HELLO 3").starts_with("-NOAUTH HELLO must be called"));
    for login in ["AUTH sesame", "AUTH default sesame", "HELLO 3 AUTH default sesame"] {
        assert_eq!(client.run_all(&format!("{login}; AUTH wrong; GET k")), "v");
        assert_eq!(client.run_all("RESET; GET k"), NOAUTH);
    }
}

#[test]
fn requests_are_small_until_the_password_is_given() {
    let node = Node::started(&["--requirepass", "sesame"]);
    for (bytes, fault) in [("*11\r\n", "multibulk"), ("*2\r\n$4\r\nAUTH\r\n$16385\r\n", "bulk")] {
        let mut client = node.wire();
        client.write(bytes);
        assert_eq!(client.read(), format!("-ERR Protocol error: unauthenticated {fault} length"));
        assert!(client.is_closed());
    }
    let large = format!("AUTH sesame; SADD s a b c d e f g h i j {}", "k".repeat(20_000));
    assert_eq!(node.wire().run_all(&large), "11");
}

#[test]
fn a_password_set_at_run_time_binds_new_clients_and_ends_unproved_links() {
    let mut mesh = Mesh::start("a-b", &[]);
    let mut old = mesh["a"].wire();
    assert_eq!(old.run("CONFIG SET requirepass sesame"), "OK");
    assert_eq!([old.run("PING"), mesh["a"].wire().run("PING")], ["PONG", NOAUTH]);
    mesh["b"].process().wait_for_output("needs proof of its peer-secret");
    mesh["b"].run("SET k v");
    assert_eq!([mesh["a"].info("crdt", "connected_peers"), mesh["a"].run("GET k")], ["0", "nil"]);
    mesh["b"].run("CONFIG SET requirepass sesame");
    mesh.sync();
}

#[test]
fn nodes_link_only_if_their_secrets_agree() {
    let (one, two): (&[&str], &[&str]) = (&["--peer-secret", "one"], &["--peer-secret", "two"]);
    for (dialler, listener, reason) in [
        (one, two, "different values"),
        (&[], one, "needs proof"),
        (one, &[], "has no peer-secret"),
        (&[], &["--requirepass", "one"], "needs proof"),
        (&["--requirepass", "one"], &[], "has no peer-secret"),
        (&["--requirepass", "one"], &["--requirepass", "one", "--peer-secret", "two"], "different values"),
    ] {
        let nodes = [Node::named("a", dialler), Node::named("b", listener)];
        nodes.iter().for_each(|node| drop(node.run(&format!("SET {} v", node.name))));
        nodes[0].dial(&nodes[1]);
        eventually(reason, || nodes[0].run("CRDT.PEER LIST").contains(reason));
        for node in &nodes {
            assert_eq!([node.run("DBSIZE"), node.info("crdt", "members")], ["1", "1"], "{dialler:?} {listener:?}");
            node.run("CONFIG SET peer-secret same");
        }
        sync(&[&nodes[0], &nodes[1]]);
    }
}

#[test]
fn a_handshake_holds_no_secret_and_cannot_be_replayed_or_answered_blindly() {
    let flags = ["--peer-secret", "open-sesame"];
    let (dialler, listener, port) = (Node::named("a", &flags), Node::named("b", &flags), Port::claim());
    let (mock, mut relay) = (TcpListener::bind(port.address).unwrap(), listener.wire());
    dialler.run(&format!("CRDT.PEER ADD {}", port.address));
    let mut dialled = Wire::over(mock.accept().unwrap().0);
    assert_eq!(dialled.read(), "[CRDT.LINK CHALLENGE]");
    dialled.write(format!("$32\r\n{}\r\n", relay.run("CRDT.LINK CHALLENGE")));
    let hello = dialled.read().replace(['[', ']'], "");
    assert!(!hello.contains("sesame"), "{hello}");

    assert!(listener.wire().run(&hello).starts_with("-NOAUTH"));
    assert!(listener.wire().run_all(&format!("CRDT.LINK CHALLENGE; {hello}")).starts_with("-WRONGPASS"));
    let proof = hello.split(' ').rfind(|word| !word.contains('=')).unwrap();
    dialled.write(Wire::encode(&format!("2 b 1 1 {proof}")));
    assert!(dialled.is_closed());
    eventually("the reason is listed", || dialler.run("CRDT.PEER LIST").contains("did not prove"));
    assert!(relay.run(&hello).starts_with("[2 b "), "the handshake itself is sound");
}

#[test]
fn a_listener_cannot_end_the_dialling_by_claiming_to_be_the_dialler() {
    let (node, port) = (Node::started(&[]), Port::claim());
    let mock = TcpListener::bind(port.address).unwrap();
    mock.set_nonblocking(true).unwrap();
    node.run(&format!("CRDT.PEER ADD {}", port.address));
    let mut dials = 0;
    eventually("it dials again", || {
        if let Ok((stream, _)) = mock.accept() {
            let mut dialled = Wire::over(stream);
            assert!(dialled.read().starts_with("[CRDT.LINK 2 solo "));
            dialled.write("-SELF that address is this node itself\r\n");
            dials += 1;
        }
        dials == 2
    });
}

#[test]
fn secrets_come_from_files_and_show_nowhere() {
    let (home, metrics) = (TempDir::new().unwrap(), Port::claim());
    let [password, secret] = [("password", "\u{feff}hunter1\r\n"), ("secret", "hunter2\n")].map(|(name, text)| {
        fs::write(home.path().join(name), text).unwrap();
        home.path().join(name).to_str().unwrap().to_owned()
    });
    let mut node =
        Node::new("a", &["--requirepass-file", &password, "--peer-secret-file", &secret, "--loglevel", "debug"]);
    node.flags.extend(["--slowlog-log-slower-than", "0", "--metrics-port", &metrics.to_string()].map(String::from));
    node.spawn().wait_for_output("Ready");
    let (mut client, mut monitor, peer) = (node.wire(), node.wire(), Node::named("b", &["--peer-secret", "hunter2"]));
    assert_eq!(monitor.run_all("AUTH hunter1; MONITOR"), "OK");
    peer.run("SET k v");
    peer.dial(&node);
    let telling = "AUTH hunter1; HELLO 2 SETNAME auth AUTH default hunter1; AUTH hunter3; \
                   CONFIG SET timeout 0 REQUIREPASS hunter4 peer-secret hunter5; CONFIG SET masterauth hunter6";
    eventually("the peer links", || client.run_all("AUTH hunter1; GET k") == "v");
    client.run_all(telling);
    let mut shown =
        ["SLOWLOG GET -1", "INFO all", "CLIENT LIST", "CONFIG GET peer-secret"].map(|read| client.run(read)).join("\n");
    client.run("ECHO end");
    while !shown.ends_with("\"end\"") {
        shown += &monitor.read();
    }
    shown += &(node.process().output() + &get(&metrics, "/metrics").1);
    assert!(!shown.contains("hunter") && shown.contains("REQUIREPASS (redacted)"), "{shown}");

    assert_fails(&["--requirepass-file", "absent"], 1, &["requirepass-file", "absent"]);
    assert_fails(&["--peer-secret-file", "/dev/null"], 1, &["is empty"]);
    assert_fails(&["--requirepass-file", &password, "--requirepass", "x"], 1, &["keep one"]);
    fs::write(&secret, b"hunter\xff").unwrap();
    assert_fails(&["--peer-secret-file", &secret], 1, &["is not text"]);
    for mistake in [
        "requirepass=hunter1",
        "requirepas=hunter1",
        "requirepass hunter 1",
        "user default on >hunter1",
        "peer redis://:hunter1@a:1",
        "peer hunter1@a:1",
    ] {
        fs::write(&secret, mistake).unwrap();
        let (status, said) = finish(&[&secret]);
        assert!(status == 1 && !said.contains("hunter"), "{said}");
    }
}

#[test]
fn no_command_of_an_http_request_runs() {
    let mut node = Node::started(&[]);
    node.run("SET / kept");
    for first in ["POST / HTTP/1.1", "GET / HTTP/1.0", "DEL / HTTP/1.1", "PUT /a\"b HTTP/1.1", "post", "Host: x"] {
        let mut client = node.wire();
        client.write(format!("{first}\r\nFLUSHALL\r\nHost: x\r\n\r\nFLUSHALL\r\n"));
        assert!(client.is_closed(), "{first}");
    }
    assert_eq!([node.run("GET /"), node.run("SET /a HTTP/1.1")], ["kept", "OK"]);
    node.process().wait_for_output("HTTP request");
}

#[test]
fn config_set_cannot_move_any_file_that_the_node_writes() {
    let node = Node::started(&[]);
    for name in ["dir", "logfile", "pidfile"] {
        assert!(node.run(&format!("CONFIG SET {name} /tmp")).ends_with("can't set immutable config"));
    }
}

#[test]
fn a_cluster_with_a_password_links() {
    let (ports, home) = (Port::claim_block(2), TempDir::new().unwrap());
    let arguments = ["cluster", "2", "--port", &ports[0].to_string(), "--requirepass", "sesame"];
    let mut cluster = Process::spawn("the cluster", zmesh().args(arguments).current_dir(&home));
    cluster.wait_for_output("Ctrl-C");
    assert_eq!(Wire::to(ports[1].address).run("PING"), NOAUTH);
    assert_eq!(output(zmesh().args(["ping", &ports[1].to_string()])), "NOAUTH\n");
    cluster.signal(Signal::TERM);
    assert!(cluster.wait().success());
}

/// An address of this machine that is not a loopback one. It is on a network of its own, which leads nowhere.
const OUTSIDE: &str = "192.0.2.1";
const IS_INSIDE: &str = "IN_OWN_NETWORK";

#[test]
#[ignore = "needs root, unshare and ip, for a network of its own"]
fn protected_mode_admits_only_a_password_or_a_proved_peer_from_outside() {
    if std::env::var_os(IS_INSIDE).is_none() {
        let script =
            format!("ip link set lo up && ip address add {OUTSIDE} dev lo && exec \"$0\" --ignored protected_mode");
        let mut again = Command::new("unshare");
        again.args(["--net", "sh", "-c", &script]).arg(std::env::current_exe().unwrap()).env(IS_INSIDE, "1");
        return assert!(output(&mut again).contains("1 passed"));
    }
    let (node, peer) = (Node::named("a", &["--bind", "*"]), Node::named("b", &[]));
    let outside = format!("{OUTSIDE}:{}", node.port);
    let answer = |request: &str| {
        let (mut stream, mut answer) = (TcpStream::connect(&outside).unwrap(), String::new());
        // A refusal may come, and the connection go, before this is read.
        let _ = stream.write_all(format!("{request}\r\nQUIT\r\n").as_bytes());
        let _ = stream.read_to_string(&mut answer);
        answer
    };
    assert!(answer("SET k v").starts_with("-DENIED"));
    peer.run(&format!("CRDT.PEER ADD {outside}"));
    eventually("the peer is refused", || peer.run("CRDT.PEER LIST").contains("DENIED"));

    [&node, &peer].iter().for_each(|node| drop(node.run("CONFIG SET peer-secret sesame")));
    sync(&[&node, &peer]);
    for request in ["SET k v", "AUTH default x", "HELLO 3 AUTH default x", "RESET", "CRDT.LINK CHALLENGE\r\nSET k v"] {
        assert!(answer(request).contains("-DENIED"), "{request}");
    }
    assert_eq!(node.run("CONFIG SET requirepass word"), "OK");
    assert_eq!(answer("AUTH word\r\nDBSIZE"), "+OK\r\n:0\r\n+OK\r\n");
    assert_eq!(node.run("CONFIG SET requirepass \"\" protected-mode no"), "OK");
    assert_eq!(answer("PING"), "+PONG\r\n+OK\r\n");
}
