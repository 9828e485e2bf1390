//! How a tool is told which server to talk to, and which certificate to trust.

use std::process::Command;

use tempfile::TempDir;

use crate::cli::{assert_fails, finish};
use crate::harness::{Node, Pki, Port, Redis, output};
use crate::tls::secured;

#[track_caller]
fn assert_succeeds(arguments: &[&str]) {
    let (status, said) = finish(arguments);
    assert_eq!(status, 0, "{said}");
}

/// A node that asks for no certificate, and its URL.
fn serving(pki: &Pki) -> (Node, Port, String) {
    let (node, port) = secured("a", pki, pki, &["--tls-auth-clients", "no"]);
    let url = format!("rediss://{}", port.address);
    (node, port, url)
}

#[test]
fn a_node_can_be_named_with_the_flags_of_redis_cli() {
    let node = Node::started(&["--requirepass", "sesame"]);
    let port = node.port.to_string();
    assert_succeeds(&["status", "127.0.0.1", "-p", &port, "-a", "sesame"]);
    assert_eq!(finish(&["ping", "--host", "127.0.0.1", "--port", &port, "--pass", "sesame"]), (0, "PONG\n".into()));
    assert_fails(&["status", &node.port.address.to_string(), "-p", &port], 1, &["both give a port"]);
    assert!(matches!(finish(&["status", "-h"]), (0, help) if help.contains("-p, --port")));
}

#[test]
fn a_self_signed_certificate_is_trusted_if_it_is_the_one_given_and_has_not_expired() {
    let [own, other, expired] = [4000, 4000, 2001].map(Pki::self_signed);
    let ((_node, _port, url), (_old, _old_port, old_url)) = (serving(&own), serving(&expired));
    assert_succeeds(&["ping", &url, "--cacert", &own.path("cert")]);
    assert_fails(&["ping", &url, "--cacert", &other.path("cert")], 1, &["self-signed", "--cacert", "--insecure"]);
    assert_fails(&["ping", &old_url, "--cacert", &expired.path("cert")], 1, &["renew", "--insecure"]);
    assert_succeeds(&["ping", &old_url, "--insecure"]);
}

#[test]
fn a_certificate_for_another_name_needs_sni_or_insecure() {
    let (pki, other) = (Pki::new("db.example"), Pki::new("db.example"));
    let ((_node, _port, url), ca) = (serving(&pki), pki.path("ca"));
    assert_fails(&["status", &url, "--cacert", &ca], 1, &["--sni", "--insecure"]);
    assert_fails(&["status", &url, "--cacert", &ca, "--sni", "other.example"], 1, &["not for that name"]);
    assert_fails(&["status", &url, "--cacert", &other.path("ca"), "--sni", "db.example"], 1, &["another authority"]);
    assert_succeeds(&["status", &url, "--cacert", &ca, "--sni", "db.example"]);
    assert_succeeds(&["status", &url, "--cacert", &pki.path("cert")]);
    assert_succeeds(&["status", &url, "--insecure"]);
}

#[test]
fn the_target_of_a_copy_has_flags_of_its_own() {
    let (own, named) = (Pki::self_signed(4000), Pki::new("db.example"));
    let ((source, _source_port, from), (target, _target_port, to)) = (serving(&own), serving(&named));
    let (cert, ca) = (own.path("cert"), named.path("ca"));
    source.run("SET k v");
    assert_fails(&["copy", &from, &to, "--cacert", &cert], 1, &["--to-cacert", "--to-insecure"]);
    assert_fails(&["copy", &from, &to, "--insecure", "--to-cacert", &ca], 1, &["--to-sni"]);
    assert_fails(&["copy", &from, &to, "--cacert", &ca, "--to-insecure"], 1, &["with --insecure"]);
    assert_succeeds(&["copy", &from, &to, "--insecure"]);
    assert_succeeds(&["copy", &from, &to, "--cacert", &cert, "--to-insecure"]);
    assert_succeeds(&["copy", &from, &to, "--cacert", &cert, "--to-cacert", &ca, "--to-sni", "db.example"]);
    assert_eq!(target.run("GET k"), "v");
}

#[test]
fn sni_and_insecure_are_refused_without_tls() {
    let port = Port::claim();
    let (plain, secure) = (port.address.to_string(), format!("rediss://{}", port.address));
    assert_fails(&["status", &plain, "--insecure"], 1, &["--insecure", "rediss://"]);
    assert_fails(&["ping", &plain, "--sni", "db"], 1, &["--sni", "rediss://"]);
    assert_fails(&["copy", &plain, &plain, "--insecure"], 1, &["--insecure", "rediss://"]);
    assert_fails(&["copy", &secure, &plain, "--to-insecure"], 1, &["--to-insecure", "rediss://"]);
    assert_fails(&["copy", &secure, &plain, "--to-sni", "db"], 1, &["--to-sni", "rediss://"]);
    assert_fails(&["ping", &secure, "--sni", "no name"], 2, &["--sni"]);
}

#[test]
#[ignore = "needs redis-server and openssl"]
fn a_redis_with_a_certificate_from_openssl_is_reached() {
    let dir = TempDir::new().unwrap();
    let path = |name: &str| dir.path().join(name).to_str().unwrap().to_owned();
    // Before OpenSSL 3.2, the last makes X.509 v1.
    for line in [
        "req -x509 -newkey rsa:2048 -nodes -subj /CN=redis -keyout key -out self-signed",
        "req -new -key key -subj /CN=server -out request",
        "x509 -req -in request -CA self-signed -CAkey key -CAcreateserial -out bare",
    ] {
        output(Command::new("openssl").args(line.split(' ')).current_dir(&dir));
    }
    for version in ["TLSv1.2", "TLSv1.3"] {
        for certificate in ["self-signed", "bare"].map(path) {
            let port = Port::claim();
            let flags = format!("--tls-port {port} --tls-auth-clients no --tls-protocols {version} --tls-cert-file");
            let files = [certificate.clone(), "--tls-key-file".into(), path("key")];
            let redis = Redis::start("redis-server", &Vec::from_iter(flags.split(' ').map(String::from).chain(files)));
            // Once it answers, it listens on both ports.
            assert_succeeds(&["ping", &redis.port.address.to_string()]);
            let url = format!("rediss://{}", port.address);
            assert_fails(&["ping", &url], 1, &["--cacert", "--insecure"]);
            assert_succeeds(&["ping", &url, "--cacert", &certificate]);
            assert_succeeds(&["ping", &url, "--insecure"]);
        }
    }
}
