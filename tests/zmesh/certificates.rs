//! Certificates that are about to end.

use std::fs;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rcgen::{CertificateParams, KeyPair, date_time_ymd};
use tempfile::TempDir;

use crate::harness::{Node, Port};
use crate::monitoring::{get, monitor};

const DAY: u64 = 86_400;

/// Writes a certificate and its key, as `cert` and `key`.
fn issue(dir: &TempDir, ends: u64) {
    let (mut params, key) = (CertificateParams::new(["localhost".into()]).unwrap(), KeyPair::generate().unwrap());
    params.not_after = date_time_ymd(1970, 1, 1) + Duration::from_secs(ends);
    fs::write(dir.path().join("cert"), params.self_signed(&key).unwrap().pem()).unwrap();
    fs::write(dir.path().join("key"), key.serialize_pem()).unwrap();
}

#[test]
fn the_end_of_a_certificate_shows_in_the_log_the_metrics_and_the_status() {
    let (dir, secure) = (TempDir::new().unwrap(), Port::claim());
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
    let [cert, key] = ["cert", "key"].map(|name| dir.path().join(name).display().to_string());
    let files = ["--tls-cert-file", &cert, "--tls-key-file", &key, "--tls-auth-clients", "no"];
    let mut node = Node::new("solo", &[&files[..], &["--tls-port", &secure.to_string()]].concat());
    let http = monitor(&mut node);
    issue(&dir, now + 3 * DAY + 3600);
    node.start();
    node.process().wait_for_output("WARN the certificate in tls-cert-file expires in 3 days");

    for (ends, status, words) in [
        (now + 3 * DAY + 3600, 0, "; renew it soon"),
        (now + 90 * DAY + 3600, 0, "tls-cert-file expires in 90 days"),
        (now - DAY, 1, "on solo, the certificate in tls-cert-file expired at"),
    ] {
        issue(&dir, ends);
        assert_eq!(node.run(&format!("CONFIG SET tls-cert-file {cert}")), "OK");
        let metric = format!("zmesh_certificate_expiry_timestamp_seconds{{setting=\"tls-cert-file\"}} {ends}\n");
        assert!(get(&http, "/metrics").1.contains(&metric));
        let (code, said) = node.status();
        assert!(code == status && said.contains(words), "{code} {said}");
    }
    assert!(!node.process().output().contains("90 days"));
}
