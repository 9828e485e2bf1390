//! A mesh as it is run: restarted node by node, behind the proxies of `config/`, and under systemd.

use std::fs;
use std::net::TcpStream;
use std::process::Command;

use tempfile::TempDir;

use crate::harness::{Mesh, Port, Process, Wire, Writers, connect, eventually, output, shipped};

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

#[test]
#[ignore = "needs haproxy"]
fn haproxy_moves_clients_when_their_node_dies() {
    let (mut mesh, front, home) = (Mesh::new("a-b-c", &[]), Port::claim(), TempDir::new().unwrap());
    let checks = ["a", "b", "c"].map(|name| {
        let port = Port::claim();
        mesh[name].flags.extend(["--metrics-port".into(), port.to_string()]);
        mesh[name].start();
        port
    });
    let mut command = Command::new("haproxy");
    command
        .args(["-db", "-f"])
        .envs((1..).zip(&checks).map(|(number, port)| (format!("CHECK{number}"), port.to_string())));
    let [a, b, c] = ["a", "b", "c"].map(|name| &mesh[name].port);
    let addresses = [("127.0.0.1:6379", &front), ("10.0.1.5:6379", a), ("10.0.2.5:6379", b), ("10.0.3.5:6379", c)];
    let _haproxy = proxy(&mut command, "config/haproxy/haproxy.cfg", &addresses, &home);
    let await_node = |name: &str| {
        let ask = |mut connection| redis::cmd("INFO").query::<String>(&mut connection);
        eventually(name, || {
            connect(front.address).and_then(ask).is_ok_and(|info| info.contains(&format!("node_id:{name}\r")))
        });
    };
    await_node("a");
    let mut client = Wire::to(front.address);
    assert_eq!(client.run_all("INCR n; WAIT 2 0"), "2");
    mesh["a"].kill();
    assert!(client.is_closed());
    await_node("b");
    assert_eq!(Wire::to(front.address).run("INCR n"), "2");
    mesh["a"].start();
    await_node("a");
    mesh.sync();
    assert_eq!(Wire::to(front.address).run("GET n"), "2");
}

#[test]
#[ignore = "needs nutcracker"]
fn twemproxy_shards_keys_alike_in_every_region() {
    const KEYS: usize = 200;
    let (meshes, home) =
        ([(); 2].map(|()| Mesh::start("eu-us", &["--requirepass", "change-me"])), TempDir::new().unwrap());
    let regions = ["eu", "us"].map(|region| {
        let (front, statistics, mut command) = (Port::claim(), Port::claim(), Command::new("nutcracker"));
        command.args(["--stats-addr", "127.0.0.1", "--stats-port", &statistics.to_string(), "--conf-file"]);
        let addresses = [
            ("127.0.0.1:6379", &front),
            ("10.0.1.5:6379", &meshes[0][region].port),
            ("10.0.1.6:6379", &meshes[1][region].port),
        ];
        (proxy(&mut command, "config/twemproxy/nutcracker.yml", &addresses, &home), front, statistics)
    });
    let mut clients = regions.each_ref().map(|region| Wire::to(region.1.address));
    clients.iter_mut().for_each(|client| assert_eq!(client.run("AUTH change-me"), "OK"));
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
#[ignore = "needs systemd-analyze"]
fn the_systemd_unit_is_sound() {
    let (home, unit) = (TempDir::new().unwrap(), fs::read_to_string(shipped("config/systemd/zmesh.service")).unwrap());
    let path = home.path().join("zmesh.service");
    fs::write(&path, unit.replace("/usr/local/bin/zmesh", env!("CARGO_BIN_EXE_zmesh"))).unwrap();
    assert!(!output(Command::new("systemd-analyze").arg("verify").arg(path)).contains("zmesh.service"));
}
