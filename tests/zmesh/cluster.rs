//! `zmesh cluster`.

use std::fs;
use std::net::{TcpListener, TcpStream};

use tempfile::TempDir;

use crate::cli::assert_fails;
use crate::harness::{Port, Process, Signal, connect, eventually, eventually_eq, run, zmesh};

struct Cluster {
    process: Process,
    ports: Vec<Port>,
    home: TempDir,
}

impl Cluster {
    fn start(nodes: u16, arguments: &[&str]) -> Self {
        let (ports, home) = (Port::claim_block(nodes), TempDir::new().unwrap());
        Self { process: launch(&ports, &home, arguments), ports, home }
    }

    fn run(&self, node: usize, command: &str) -> String {
        run(&mut connect(self.ports[node].address).unwrap(), command)
    }

    fn is_listening(&self) -> bool {
        self.ports.iter().any(|port| TcpStream::connect(port.address).is_ok())
    }
}

fn launch(ports: &[Port], home: &TempDir, arguments: &[&str]) -> Process {
    let mut command = zmesh();
    command.args(["cluster", "--port", &ports[0].to_string()]).args(arguments).current_dir(home);
    let process = Process::spawn("the cluster", &mut command);
    process.wait_for_output("Ctrl-C");
    process
}

#[test]
fn three_nodes_are_linked_by_the_time_their_ports_are_printed() {
    let cluster = Cluster::start(3, &[]);
    for (node, port) in cluster.ports.iter().enumerate() {
        assert!(cluster.process.output().contains(&format!("redis-cli -p {port}")));
        assert!(cluster.run(node, "INFO crdt").contains("connected_peers:2"));
        cluster.run(node, "INCR visits");
    }
    for node in 0..3 {
        eventually_eq(|| cluster.run(node, "GET visits"), "3");
    }
    assert!(cluster.home.path().join("zmesh-cluster/node3").is_dir());
}

#[test]
fn a_signal_stops_every_node_before_the_cluster_exits_and_the_data_stays() {
    let arguments = ["2", "--dir", "my data", "--appendonly", "no"];
    let mut cluster = Cluster::start(2, &arguments);
    assert_eq!(cluster.run(1, "CONFIG GET appendonly"), "[appendonly no]");
    for (signal, visits) in [(Signal::INT, "1"), (Signal::TERM, "2")] {
        assert_eq!(cluster.run(1, "INCR visits"), visits);
        cluster.process.signal(signal);
        assert!(cluster.process.wait().success());
        assert!(!cluster.is_listening());
        cluster.process = launch(&cluster.ports, &cluster.home, &arguments);
    }
    eventually_eq(|| cluster.run(0, "GET visits"), "2");
    assert!(cluster.home.path().join("my data/node2.log").is_file());
}

#[test]
fn a_killed_cluster_leaves_no_orphans() {
    let mut cluster = Cluster::start(2, &["2"]);
    assert!(cluster.is_listening());
    cluster.process.signal(Signal::KILL);
    eventually("the nodes have stopped", || !cluster.is_listening());
}

#[test]
fn the_others_carry_on_when_a_node_stops_and_the_cluster_ends_with_the_last() {
    let mut cluster = Cluster::start(2, &["2"]);
    let shut_down = |port: &Port| redis::cmd("SHUTDOWN").exec(&mut connect(port.address).unwrap()).unwrap_err();
    shut_down(&cluster.ports[0]);
    cluster.process.wait_for_output("node1 stopped");
    assert_eq!(cluster.run(1, "INCR visits"), "1");
    shut_down(&cluster.ports[1]);
    assert!(cluster.process.wait().success());
}

#[test]
fn a_port_in_use_is_named_with_the_flag_that_moves_it() {
    let ports = Port::claim_block(3);
    let _holder = TcpListener::bind(ports[1].address).unwrap();
    let message = format!("port {} is in use", ports[1]);
    assert_fails(&["cluster", "--port", &ports[0].to_string()], 1, &[&message, "--port"]);
}

#[test]
fn a_node_that_cannot_start_takes_the_others_down() {
    let (ports, home) = (Port::claim_block(3), TempDir::new().unwrap());
    fs::write(home.path().join("node2"), "a file, where its directory would be").unwrap();
    let arguments = ["cluster", "--port", &ports[0].to_string(), "--dir", home.path().to_str().unwrap()];
    assert_fails(&arguments, 1, &["node2 did not start"]);
    assert!(TcpStream::connect(ports[0].address).is_err());
}

#[test]
fn impossible_arguments_are_refused() {
    let ports = Port::claim_block(3);
    let port = ports[0].to_string();
    assert_fails(&["cluster", "0", "--port", &port], 2, &["1..=32"]);
    assert_fails(&["cluster", "--port", "65535"], 1, &["3 ports do not fit", "--port"]);
    assert_fails(&["cluster", "--port", &port, "--appendfsync", "often"], 1, &["--appendfsync \"often\""]);
}

#[test]
fn it_suggests_what_to_type_and_says_when_a_link_is_cut_or_joined() {
    let cluster = Cluster::start(3, &[]);
    let said = cluster.process.output();
    let steps = said.lines().filter_map(|line| line.strip_prefix("  redis-cli -p ")?.split_once(' '));
    for (port, step) in steps {
        let node = cluster.ports.iter().position(|known| known.to_string() == port).unwrap();
        let step = step.split('#').next().unwrap().trim();
        assert!(!cluster.run(node, step).starts_with("error"), "{step}");
        if step == "CRDT.PAUSE" {
            cluster.process.wait_for_output("The link between node1 and node2 is cut.");
            cluster.process.wait_for_output("The link between node1 and node3 is cut.");
        }
    }
    cluster.process.wait_for_output("The link between node1 and node3 is joined again.");
    eventually_eq(|| cluster.run(2, "ZSCORE board ann"), "3");
    assert!(!cluster.process.output().contains("node2 and node3"));
}

#[test]
fn each_node_gets_the_next_port_for_metrics() {
    let metrics = Port::claim_block(2);
    let cluster = Cluster::start(2, &["2", "--metrics-port", &metrics[0].to_string()]);
    for (port, node) in metrics.iter().zip(["node1", "node2"]) {
        assert!(cluster.process.output().contains(&format!("http://{}/metrics", port.address)));
        assert!(crate::monitoring::get(port, "/metrics").1.contains(&format!("zmesh_info{{node=\"{node}\"")));
    }
    let free = Port::claim_block(4);
    let arguments = ["cluster", "-p", &free[0].to_string(), "--metrics-port", &free[1].to_string()];
    assert_fails(&arguments, 1, &["both clients and metrics"]);
}
