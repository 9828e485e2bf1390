//! A mesh as it is run: restarted node by node, behind the proxies of `config/`, under systemd and as in the image.

use std::fs;
use std::io::{Read, Write};
use std::net::{Ipv6Addr, TcpStream};
use std::process::Command;

use tempfile::TempDir;

use crate::clients::python;
use crate::harness::{Mesh, Node, PATIENCE, Port, Process, Wire, Writers, connect, eventually, output, shipped};

#[test]
fn a_rolling_restart_under_load_loses_no_write() {
    let mut mesh = Mesh::start("a-b-c", &["--requirepass", "sesame"]);
    let writers = Writers::start(mesh.running());
    for name in ["a", "b", "c", "a"] {
        writers.advance(mesh.running(), 50);
        mesh[name].stop();
        writers.advance(mesh.running(), 50);
        mesh[name].start();
    }
    writers.advance(mesh.running(), 50);
    let acknowledged = writers.finish();
    mesh.sync();
    mesh.running().for_each(|node| acknowledged.assert_counted_once(node));
}

/// Runs a proxy on a shipped file, in which each address is replaced. The first is the one that it listens on.
fn proxy(command: &mut Command, file: &str, addresses: &[(&str, &Port)], home: &TempDir) -> Process {
    let (mut text, path) = (fs::read_to_string(shipped(file)).unwrap(), home.path().join(addresses[0].1.to_string()));
    for (example, port) in addresses {
        assert!(text.contains(example), "no {example} in {file}");
        text = text.replace(example, &port.address.to_string());
    }
    fs::write(&path, text).unwrap();
    let process = Process::spawn(file, command.arg(path));
    eventually("the proxy listens", || TcpStream::connect(addresses[0].1.address).is_ok());
    process
}

fn is_ready(metrics: &Port) -> bool {
    let (mut stream, mut answer) = (TcpStream::connect(metrics.address).unwrap(), String::new());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(b"GET /readyz HTTP/1.0\r\n\r\n").unwrap();
    stream.read_to_string(&mut answer).unwrap();
    answer.split(' ').nth(1) == Some("200")
}

#[test]
#[ignore = "needs haproxy"]
fn haproxy_keeps_clients_together_as_nodes_die_and_return() {
    let (mut mesh, front, home) = (Mesh::new("a-b-c", &[]), Port::claim(), TempDir::new().unwrap());
    let checks = ["a", "b", "c"].map(|name| {
        let port = Port::claim();
        mesh[name].flags.extend(["--metrics-port".into(), port.to_string()]);
        mesh[name].start();
        port
    });
    // HAProxy takes every node to be ready until its first check.
    mesh.sync();
    eventually("the nodes are ready", || checks.iter().all(is_ready));
    let mut command = Command::new("haproxy");
    command
        .args(["-db", "-f"])
        .envs((1..).zip(&checks).map(|(number, port)| (format!("CHECK{number}"), port.to_string())));
    let [a, b, c] = ["a", "b", "c"].map(|name| &mesh[name].port);
    let addresses = [("127.0.0.1:6379", &front), ("10.0.1.5:6379", a), ("10.0.2.5:6379", b), ("10.0.3.5:6379", c)];
    let haproxy = proxy(&mut command, "config/haproxy/haproxy.cfg", &addresses, &home);
    let reaches = |name: &str| {
        let ask = |mut connection| redis::cmd("INFO").query::<String>(&mut connection);
        connect(front.address).and_then(ask).is_ok_and(|info| info.contains(&format!("node_id:{name}\r")))
    };
    let client_of = |name: &str| {
        eventually(&format!("clients reach {name}"), || reaches(name));
        Wire::to(front.address)
    };

    let mut client = client_of("a");
    assert_eq!(client.run_all("INCR n; WAIT 2 0"), "2");
    mesh["a"].kill();
    assert!(client.is_closed());
    client = client_of("b");
    assert_eq!(client.run("INCR n"), "2");
    assert_eq!(client.run("WAIT 1 0"), "1");
    mesh["b"].kill();
    assert!(client.is_closed());
    client = client_of("c");
    assert_eq!(client.run("INCR n"), "3");

    mesh["b"].start();
    haproxy.wait_for_output("zmesh/virginia is UP");
    assert!(reaches("c"), "a new client goes where the others are");
    assert_eq!(client.run("INCR n"), "4");

    mesh["a"].start();
    assert!(client.is_closed(), "a client of a backup is sent home");
    assert!(reaches("a"));
    mesh.sync();
    assert_eq!(Wire::to(front.address).run("GET n"), "4");

    mesh["a"].kill();
    eventually("the nearer backup is the first again", || reaches("b"));
}

/// twemproxy, in front of one node of each of two meshes.
struct Twemproxy {
    _process: Process,
    front: Port,
    _statistics: Port,
}

impl Twemproxy {
    fn start(nodes: [&Node; 2], home: &TempDir) -> Self {
        let (front, statistics, mut command) = (Port::claim(), Port::claim(), Command::new("nutcracker"));
        command.args(["--stats-addr", "127.0.0.1", "--stats-port", &statistics.to_string(), "--conf-file"]);
        let addresses =
            [("127.0.0.1:6379", &front), ("10.0.1.5:6379", &nodes[0].port), ("10.0.1.6:6379", &nodes[1].port)];
        let process = proxy(&mut command, "config/twemproxy/nutcracker.yml", &addresses, home);
        Self { _process: process, front, _statistics: statistics }
    }

    fn client(&self) -> Wire {
        let mut client = Wire::to(self.front.address);
        assert_eq!(client.run("AUTH change-me"), "OK");
        client
    }
}

#[test]
#[ignore = "needs nutcracker"]
fn twemproxy_shards_keys_alike_in_every_region() {
    const KEYS: usize = 200;
    let (meshes, home) =
        ([(); 2].map(|()| Mesh::start("eu-us", &["--requirepass", "change-me"])), TempDir::new().unwrap());
    let regions = ["eu", "us"].map(|region| Twemproxy::start(meshes.each_ref().map(|mesh| &mesh[region]), &home));
    let mut clients = regions.each_ref().map(Twemproxy::client);
    meshes.iter().for_each(|mesh| mesh.cut("eu", "us"));
    for client in &mut clients {
        (0..KEYS).for_each(|key| assert_eq!(client.run(&format!("ZINCRBY board:{key} 1 x")), "1"));
    }
    meshes.iter().for_each(|mesh| (mesh.heal(), mesh.sync()).1);
    for client in &mut clients {
        (0..KEYS).for_each(|key| assert_eq!(client.run(&format!("ZSCORE board:{key} x")), "2"));
    }
    let sizes = meshes.each_ref().map(|mesh| mesh["us"].run("DBSIZE").parse::<usize>().unwrap());
    assert!(sizes[0] + sizes[1] == KEYS && sizes.iter().all(|&size| size > KEYS / 4), "{sizes:?}");
}

#[test]
#[ignore = "needs nutcracker and redis-py"]
fn twemproxy_serves_clients_that_follow_the_manual() {
    let (nodes, home) = ([(); 2].map(|()| Node::started(&["--requirepass", "change-me"])), TempDir::new().unwrap());
    let twemproxy = Twemproxy::start(nodes.each_ref(), &home);
    let (program, manual) = (shipped("tests/clients/with_twemproxy.py"), shipped("docs/deployment.md"));
    for file in [&program, &manual] {
        assert!(fs::read_to_string(file).unwrap().contains("protocol=2, driver_info=None)"), "{file:?}");
    }
    for packages in ["current", "old"] {
        let printed = output(python(packages).arg(&program).arg(twemproxy.front.to_string()));
        assert!(printed.ends_with("done\n"), "{printed}");
    }
    let unknown = "HELLO 2; CLIENT SETINFO lib-name x; CLIENT SETNAME x; SELECT 0; AUTH default change-me; MULTI; WATCH k; \
        WAIT 0 1; SCAN 0; INFO; SCRIPT LOAD return; PUBLISH news x; BZPOPMIN k 1; CRDT.DIGEST; ZMPOP 1 k MIN; EXPIRE k 1 NX";
    for command in unknown.split(';') {
        let mut client = twemproxy.client();
        client.send(command);
        assert!(client.is_closed(), "{command}");
    }
}

/// The test runs itself again on networks of its own, which lead nowhere. This variable says which one it is on.
const NETWORK: &str = "OWN_NETWORK";

#[test]
#[ignore = "needs root, unshare and ip, for a network of its own"]
fn the_images_addresses_take_ipv6_where_there_is_any() {
    let Ok(network) = std::env::var(NETWORK) else {
        for (network, change) in [("dual", "true"), ("ipv4", "ip -6 address flush dev lo")] {
            let script = format!("ip link set lo up && {change} && exec \"$0\" --ignored the_images_addresses");
            let mut again = Command::new("unshare");
            again.args(["--net", "sh", "-c", &script]).arg(std::env::current_exe().unwrap()).env(NETWORK, network);
            assert!(output(&mut again).contains("1 passed"));
        }
        return;
    };
    let dockerfile = fs::read_to_string(shipped("Dockerfile")).unwrap();
    let variables = dockerfile.lines().find_map(|line| line.strip_prefix("ENV ")).unwrap();
    let mut node = Node::new("a", &[]);
    node.prelude = Some(format!("export {variables} && unset ZMESH_DIR"));
    node.start();
    // A kernel without IPv6 cannot be had here. The hyphen is what lets a node start on one.
    assert_eq!(node.run("CONFIG GET bind"), "[bind * -::*]");
    let reply =
        TcpStream::connect((Ipv6Addr::LOCALHOST, node.port.number())).map(|stream| Wire::over(stream).run("PING"));
    assert_eq!(reply.ok().as_deref(), (network == "dual").then_some("PONG"));
}

#[test]
#[ignore = "needs systemd-analyze"]
fn the_systemd_unit_is_sound() {
    let (home, unit) = (TempDir::new().unwrap(), fs::read_to_string(shipped("config/systemd/zmesh.service")).unwrap());
    let path = home.path().join("zmesh.service");
    fs::write(&path, unit.replace("/usr/local/bin/zmesh", env!("CARGO_BIN_EXE_zmesh"))).unwrap();
    assert!(!output(Command::new("systemd-analyze").arg("verify").arg(path)).contains("zmesh.service"));
}
