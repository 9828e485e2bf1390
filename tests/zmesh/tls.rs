//! TLS for clients and for peers.

use std::fs;
use std::net::TcpListener;
use std::process::Command;

use tempfile::TempDir;

use crate::cli::assert_fails;
use crate::harness::{Node, Pki, Port, Wire, eventually, outcome, output, shipped, sync, zmesh};

const HOST: &str = "127.0.0.1";

/// A node, whose plain port is open too, and its TLS port.
pub fn secured(name: &str, own: &Pki, trusted: &Pki, flags: &[&str]) -> (Node, Port) {
    let (mut node, port) = (Node::new(name, flags), Port::claim());
    node.flags.extend(own.server_flags(trusted).into_iter().chain(["--tls-port".into(), port.to_string()]));
    node.start();
    (node, port)
}

fn answers(port: &Port, flags: &[String]) -> bool {
    outcome(zmesh().args(["ping", &format!("rediss://{}", port.address)]).args(flags)).0 == 0
}

#[test]
fn a_clients_certificate_is_checked_as_tls_auth_clients_says() {
    let (ours, other) = (Pki::new(HOST), Pki::new(HOST));
    let (node, port) = secured("a", &ours, &ours, &[]);
    let clients = [ours.client_flags(&ours), other.client_flags(&ours), vec!["--cacert".into(), ours.path("ca")]];
    for (setting, admitted) in [("yes", [true, false, false]), ("optional", [true, false, true]), ("no", [true; 3])] {
        assert_eq!(node.run(&format!("CONFIG SET tls-auth-clients {setting}")), "OK");
        assert_eq!(clients.each_ref().map(|flags| answers(&port, flags)), admitted, "{setting}");
    }
    assert!(!answers(&port, &ours.client_flags(&other)), "the tool checks the server's too");
}

#[test]
fn certificates_change_at_run_time_or_not_at_all() {
    let (old, new) = (Pki::new(HOST), Pki::new(HOST));
    let (node, port) = secured("a", &old, &old, &[]);
    let change = format!("CONFIG SET tls-cert-file {}", new.path("cert"));
    assert!(node.run(&change).contains("cannot use"));
    assert!(answers(&port, &old.client_flags(&old)));
    assert_eq!(node.run(&format!("{change} tls-key-file {}", new.path("key"))), "OK");
    assert!(answers(&port, &old.client_flags(&new)) && !answers(&port, &old.client_flags(&old)));
}

#[test]
fn peers_replicate_over_tls_by_ops_and_by_snapshot() {
    let (pki, flags) = (Pki::new(HOST), ["--tls-replication", "yes", "--peer-secret", "s", "--repl-backlog-size", "0"]);
    let ((mut a, _), (mut b, port)) = (secured("a", &pki, &pki, &flags), secured("b", &pki, &pki, &flags));
    a.fill("before", 3 << 20).unwrap();
    a.run(&format!("CRDT.PEER ADD {}", port.address));
    sync(&[&a, &b]);
    [&a, &b].iter().for_each(|node| node.fill(&node.name, 6 << 20).unwrap());
    sync(&[&a, &b]);
    assert_eq!(b.run("DBSIZE"), "3");
    b.stop();
    a.process().wait_for_output("lost the link");
    assert!(!a.process().output().contains("close_notify"));
}

#[test]
fn a_peer_whose_certificate_does_not_verify_gets_no_link() {
    let (ours, other, misnamed) = (Pki::new(HOST), Pki::new(HOST), Pki::new("elsewhere.example"));
    let flags = ["--tls-replication", "yes", "--tls-auth-clients", "no"];
    for (dialler, listener, trusted, reason) in [
        (&ours, &other, &ours, "is from another authority"),
        (&other, &ours, &ours, "state=failing"),
        (&misnamed, &misnamed, &misnamed, "as IP:address"),
    ] {
        let ((a, _), (b, port)) = (secured("a", dialler, trusted, &flags), secured("b", listener, trusted, &flags));
        a.run(&format!("CRDT.PEER ADD {}", port.address));
        eventually(reason, || a.run("CRDT.PEER LIST").contains(reason));
        assert_eq!([a.info("crdt", "members"), b.info("crdt", "members")], ["1", "1"]);
    }
    let ((b, port), plain) = (secured("b", &ours, &ours, &flags), Node::started(&[]));
    plain.dial(&b);
    plain.run(&format!("CRDT.PEER ADD {}", port.address));
    for reason in ["links only over TLS", "that is a TLS port"] {
        eventually(reason, || plain.run("CRDT.PEER LIST").contains(reason));
    }
}

#[test]
fn a_tool_that_cannot_connect_says_what_to_change() {
    let (pki, other) = (Pki::new(HOST), Pki::new(HOST));
    let (node, port) = secured("a", &pki, &pki, &["--requirepass", "sesame"]);
    let (secure, mute) = (format!("rediss://{}", port.address), Port::claim());
    let fails = |address: &str, flags: &[String], advice: &str| {
        // A refusal can be overtaken by the reset that follows it.
        eventually(
            advice,
            || matches!(outcome(zmesh().args(["status", address]).args(flags)), (1, said) if said.contains(advice)),
        );
    };
    fails(&port.to_string(), &[], "use rediss://");
    fails(&secure, &pki.client_flags(&other), "--cacert");
    fails(&secure, &other.client_flags(&pki), "does not trust the authority");
    fails(&secure, &["--cacert".into(), pki.path("ca")], "give --cert and --key");
    fails(&node.port.to_string(), &[], "give its password");
    let _listener = TcpListener::bind(mute.address).unwrap();
    assert_fails(&["copy", &format!("rediss://{}", mute.address), &secure], 1, &["use redis://"]);
}

#[test]
fn an_unfinished_tls_handshake_is_dropped() {
    let pki = Pki::new(HOST);
    let (node, port) = secured("a", &pki, &pki, &["--handshake-timeout", "200ms"]);
    let mut client = Wire::to(port.address);
    client.write([22, 3, 1]);
    assert!(client.is_closed());
    assert_eq!(node.info("clients", "connected_clients"), "1");
}

#[test]
fn settings_that_cannot_work_stop_the_start() {
    let pki = Pki::new(HOST);
    let (cert, key) = (pki.path("cert"), pki.path("key"));
    assert_fails(&["--port", "0"], 1, &["no tls-port"]);
    assert_fails(&["--tls-port", "1"], 1, &["needs tls-cert-file"]);
    assert_fails(&["--tls-port", "1", "--tls-cert-file", &cert, "--tls-key-file", &key], 1, &["tls-ca-cert-file"]);
    let swapped = ["--tls-port", "1", "--tls-auth-clients", "no", "--tls-cert-file", &key, "--tls-key-file", &cert];
    assert_fails(&swapped, 1, &[&key, "no certificate"]);
}

#[test]
#[ignore = "needs redis-cli"]
fn redis_cli_works_over_tls() {
    let (pki, value) = (Pki::new(HOST), "v".repeat(100_000));
    for version in ["TLSv1.2", "TLSv1.3"] {
        let (_node, port) = secured("a", &pki, &pki, &["--tls-protocols", version, "--requirepass", "sesame"]);
        let run = |words: &[&str]| {
            let mut cli = Command::new("redis-cli");
            cli.args(["--tls", "-h", HOST, "-p", &port.to_string()]).args(pki.client_flags(&pki));
            output(cli.env("REDISCLI_AUTH", "sesame").args(words))
        };
        assert_eq!([run(&["SET", "k", &value]), run(&["GET", "k"])], ["OK\n".into(), format!("{value}\n")]);
    }
}

#[test]
#[ignore = "needs openssl and python3"]
fn the_manuals_certificates_pass_strict_checks_and_link_nodes() {
    let manual = fs::read_to_string(shipped("docs/security.md")).unwrap().replace("\\\n", "");
    let commands: Vec<_> = manual.lines().filter(|line| line.starts_with("    openssl ")).collect();
    let [authority, paris] = commands[..] else { panic!("the manual's commands are {commands:?}") };
    let by_address = paris.replace("DNS:paris.example.com", &format!("IP:{HOST}"));
    let tokyo = by_address.replace("paris", "tokyo").replace("node.", "tokyo.");
    let home = TempDir::new().unwrap();
    for command in [authority, paris, &tokyo] {
        output(Command::new("sh").args(["-c", command]).current_dir(&home));
    }

    let path = |file: &str| home.path().join(file).to_str().unwrap().to_owned();
    let [(paris, paris_port), (tokyo, tokyo_port)] = [("paris", "node"), ("tokyo", "tokyo")].map(|(name, files)| {
        let (port, mut node) = (Port::claim(), Node::new(name, &["--tls-replication", "yes"]));
        node.flags.extend([
            format!("--tls-port={port}"),
            format!("--tls-ca-cert-file={}", path("ca.crt")),
            format!("--tls-cert-file={}", path(&format!("{files}.crt"))),
            format!("--tls-key-file={}", path(&format!("{files}.key"))),
        ]);
        node.start();
        (node, port)
    });
    for (port, name) in [(&paris_port, "paris.example.com"), (&tokyo_port, HOST)] {
        let mut python = Command::new("python3");
        python.arg(shipped("tests/clients/with_strict_tls.py")).args([&port.to_string(), name]);
        assert_eq!(output(python.args(["ca.crt", "node.crt", "node.key"].map(path))), "done\n");
    }

    assert_eq!(paris.run(&format!("CRDT.PEER ADD {}", tokyo_port.address)), "OK");
    assert_eq!(paris.run("SET greeting bonjour"), "OK");
    sync(&[&paris, &tokyo]);
    assert_eq!(tokyo.run("GET greeting"), "bonjour");
}

#[test]
fn a_tool_that_is_given_a_certificate_does_not_go_on_without_tls() {
    let port = Port::claim();
    let (plain, secure) = (port.address.to_string(), format!("rediss://{}", port.address));
    assert_fails(&["status", &plain, "--cacert", "ca.crt"], 1, &["--cacert", "rediss://"]);
    assert_fails(&["ping", &plain, "--key", "node.key"], 1, &["--key", "rediss://"]);
    assert_fails(&["copy", &plain, &plain, "--cert", "node.crt"], 1, &["--cert", "rediss://"]);
    assert_fails(&["copy", &secure, &plain, "--to-cacert", "ca.crt"], 1, &["--to-cacert", "rediss://"]);
}
