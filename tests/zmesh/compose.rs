//! The real Dockerfile and docker-compose.yml, through a partition of Docker's own network.
//!
//! `BUILD_IMAGE` and `RUNTIME_IMAGE` replace the base images; `.ci/base-images` makes a pair without a registry.

use std::process::{Command, Stdio};

use crate::harness::{self, PATIENCE, Port, eventually, eventually_eq};

/// A Compose project of its own, which is removed with all that it made.
struct Project {
    name: String,
    ports: Vec<Port>,
    /// Whether Compose is `docker compose`, and not the older `docker-compose`.
    is_plugin: bool,
}

impl Project {
    fn new() -> Self {
        let probe = Command::new("docker").args(["compose", "version"]).output().expect("docker is installed");
        let name = format!("zmesh-test-{:08x}", fastrand::u32(..));
        Self { name, ports: Port::claim_block(3), is_plugin: probe.status.success() }
    }

    fn compose(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(if self.is_plugin { "docker" } else { "docker-compose" });
        command.args(self.is_plugin.then_some("compose")).args(["--project-name", &self.name]).args(arguments);
        command.envs((1..).zip(&self.ports).map(|(node, port)| (format!("NODE{node}_PORT"), port.to_string())));
        command.current_dir(env!("CARGO_MANIFEST_DIR"));
        command
    }

    fn container(&self, node: usize) -> String {
        output(&mut self.compose(&["ps", "-q", &format!("node{node}")]))
    }

    /// A network for one container, which keeps its published port working while it is cut off from the others.
    fn island(&self) -> String {
        format!("{}_island", self.name)
    }

    /// Runs a command on a new connection, because a change of network breaks the old ones.
    fn run(&self, node: usize, command: &str) -> String {
        let mut connection = None;
        eventually(&format!("node{node} answers"), || {
            connection = harness::connect(self.ports[node - 1].address).ok();
            connection.as_mut().is_some_and(|connection| redis::cmd("PING").exec(connection).is_ok())
        });
        harness::run(&mut connection.unwrap(), command)
    }

    #[track_caller]
    fn assert_equal_everywhere(&self, board: &str) {
        for source in 1..=3 {
            let wait = format!("CRDT.WAIT {} {}", self.run(source, "CRDT.CLOCK"), PATIENCE.as_millis());
            assert_eq!([1, 2, 3].map(|node| self.run(node, &wait)), ["1"; 3]);
        }
        assert_eq!([1, 2, 3].map(|node| self.run(node, "ZRANGE board 0 -1 WITHSCORES")), [board; 3]);
        let digests = [1, 2, 3].map(|node| self.run(node, "CRDT.DIGEST"));
        assert!(!digests[0].starts_with("error") && digests.iter().all(|digest| *digest == digests[0]), "{digests:?}");
    }
}

impl Drop for Project {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let _ = self.compose(&["logs", "--no-color"]).status();
        }
        let _ = self.compose(&["down", "--volumes", "--rmi", "local", "--timeout", "5"]).output();
        let _ = Command::new("docker").args(["network", "rm", &self.island()]).output();
    }
}

#[track_caller]
fn output(command: &mut Command) -> String {
    let output = command.stdin(Stdio::null()).output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "{command:?} failed:\n{stdout}{stderr}");
    stdout.trim().into()
}

#[track_caller]
fn docker(arguments: &[&str]) -> String {
    output(Command::new("docker").args(arguments))
}

#[test]
#[ignore = "needs Docker and Compose, and makes a release build"]
fn containers_converge_after_one_is_cut_off_its_network() {
    let project = Project::new();
    output(&mut project.compose(&["up", "--detach", "--build"]));
    for (node, port) in (1..).zip(&project.ports) {
        let container = project.container(node);
        eventually_eq(|| docker(&["inspect", "--format", "{{.State.Health.Status}}", &container]), "healthy");
        assert_eq!(docker(&["exec", &container, "id", "-u"]), "10001");
        assert_eq!(docker(&["port", &container, "6379"]), port.address.to_string());
        assert_eq!(project.run(node, "CONFIG GET bind"), "[bind * -::*]");
    }
    assert_eq!(project.run(1, "ZADD board 10 x 20 y"), "2");
    project.assert_equal_everywhere("[x 10 y 20]");

    let (mainland, island, third) = (format!("{}_default", project.name), project.island(), project.container(3));
    docker(&["network", "create", &island]);
    docker(&["network", "connect", &island, &third]);
    docker(&["network", "disconnect", &mainland, &third]);
    assert_eq!(project.run(1, "ZINCRBY board 1 x"), "11");
    assert_eq!(project.run(2, "ZREM board y"), "1");
    eventually_eq(|| project.run(2, "ZSCORE board x"), "11");
    assert_eq!(project.run(3, "ZINCRBY board 5 x"), "15");
    assert_eq!(project.run(3, "ZINCRBY board 2 y"), "22");
    assert_eq!(project.run(1, &format!("CRDT.WAIT {} 1000", project.run(3, "CRDT.CLOCK"))), "0");

    docker(&["network", "connect", "--alias", "node3", &mainland, &third]);
    docker(&["network", "disconnect", &island, &third]);
    project.assert_equal_everywhere("[y 2 x 16]");

    // New containers find the data in the volumes.
    output(&mut project.compose(&["down"]));
    output(&mut project.compose(&["up", "--detach"]));
    project.assert_equal_everywhere("[y 2 x 16]");
}
