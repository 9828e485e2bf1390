//! The programs in `examples/`, which assert what they show.

use std::process::Command;

use tempfile::TempDir;

use crate::harness::{Port, Process, Signal, zmesh};

#[test]
#[ignore = "runs cargo, to build the examples"]
fn every_example_runs_twice_against_one_cluster() {
    let (ports, home) = (Port::claim_block(3), TempDir::new().unwrap());
    let port = ports[0].to_string();
    let mut cluster = Process::spawn("the cluster", zmesh().args(["cluster", "--port", &port]).current_dir(&home));
    cluster.wait_for_output("Ctrl-C");
    for example in ["leaderboard", "watchlist", "progress"].repeat(2) {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["run", "--quiet", "--example", example, &port]).current_dir(env!("CARGO_MANIFEST_DIR"));
        // Cargo sets these for a test. A build script watches them, so they would have half the crates built again.
        for (name, _) in std::env::vars_os() {
            if ["CARGO_PKG_", "CARGO_MANIFEST_"]
                .iter()
                .any(|start| name.as_encoded_bytes().starts_with(start.as_bytes()))
            {
                cargo.env_remove(name);
            }
        }
        let output = cargo.output().unwrap();
        assert!(output.status.success(), "{example} failed:\n{}", String::from_utf8_lossy(&output.stderr));
    }
    cluster.signal(Signal::TERM);
    assert!(cluster.wait().success());
}
