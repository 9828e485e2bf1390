//! `zmesh status`, the HTTP port, the alert rules and JSON messages.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use serde_json::Value;

use crate::harness::{
    Mesh, Node, PATIENCE, Pki, Port, Signal, eventually, eventually_eq, outcome, output, shipped, zmesh,
};

fn request(port: &Port, request: &str) -> (u16, String) {
    let (mut stream, mut answer) = (TcpStream::connect(port.address).unwrap(), String::new());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    stream.read_to_string(&mut answer).unwrap();
    (answer[9..12].parse().unwrap(), answer.split_once("\r\n\r\n").unwrap().1.into())
}

pub fn get(port: &Port, path: &str) -> (u16, String) {
    request(port, &format!("GET {path} HTTP/1.1\r\nHost: node\r\n\r\n"))
}

/// The status and the text that a balancer gets.
pub fn readiness(port: &Port) -> (u16, String) {
    get(port, "/readyz")
}

/// Gives a node an HTTP port, from its next start.
pub fn monitor(node: &mut Node) -> Port {
    let port = Port::claim();
    node.flags.extend(["--metrics-port".into(), port.to_string()]);
    port
}

/// A chain of three, of which the first has a port for metrics.
fn monitored_mesh() -> (Mesh, Port) {
    let mut mesh = Mesh::new("a-b b-c", &[]);
    let port = monitor(&mut mesh["a"]);
    ["a", "b", "c"].into_iter().for_each(|name| mesh[name].start());
    mesh["a"].run("SET k v");
    eventually_eq(|| mesh["a"].run("CRDT.EXCLUSIVE ADD lock:*"), "OK");
    mesh.sync();
    eventually("digests are compared", || get(&port, "/metrics").1.contains("zmesh_peer_digest_equal{peer=\"b\"} 1"));
    (mesh, port)
}

#[test]
fn status_shows_every_member_and_fails_while_one_is_missing() {
    let mut mesh = Mesh::start("a-b b-c", &["--requirepass", "p@ss"]);
    let url = format!("redis://:p%40ss@{}", mesh["a"].port.address);
    let status = |flags: &[&str]| outcome(zmesh().args(["status", &url]).args(flags));
    eventually_eq(|| status(&[]).0, 0);
    let start = |row: &str| row.split_whitespace().take(2).collect::<Vec<_>>().join(" ");
    eventually_eq(
        || Vec::from_iter(status(&[]).1.lines().take_while(|line| !line.is_empty()).map(start)),
        ["NODE STATE", "a self", "b connected", "c relayed"],
    );
    let json: Value = serde_json::from_str(&status(&["--json"]).1).unwrap();
    assert!(
        json["healthy"] == true && json["nodes"][2]["node"] == "c" && json["nodes"][1]["lag_ms"].is_u64(),
        "{json}"
    );

    let bare =
        |password| outcome(zmesh().args(["status", &mesh["a"].port.to_string()]).env("ZMESH_REQUIREPASS", password));
    assert!(bare("p@ss").0 == 0 && bare("").1.contains("NOAUTH") && bare("x").1.contains("refused the password"));
    mesh["c"].kill();
    eventually("c is missed", || matches!(status(&[]), (1, said) if said.contains("c is unreachable")));
    assert_eq!(mesh["a"].run("CRDT.PEER FORGET c"), "OK");
    assert_eq!(status(&[]).0, 0, "it need not be asked again");
    mesh["a"].kill();
    assert!(
        matches!(status(&["--json"]), (1, said) if said.contains("\"healthy\": false") && !said.contains("p%40ss"))
    );
}

#[test]
fn status_gives_the_address_keys_and_memory_of_every_member_linked_or_not() {
    let mesh = Mesh::start("a-b b-c", &[]);
    mesh["c"].wire().run_all("SET k v; SELECT 3; SET k v");
    mesh["c"].fill("large", 8 << 20).unwrap();
    let status = |flags: &[&str]| outcome(zmesh().args(["status", &mesh["a"].port.to_string()]).args(flags)).1;
    for (index, node) in mesh.running().enumerate() {
        let member = || serde_json::from_str::<Value>(&status(&["--json"])).unwrap()["nodes"][index].clone();
        eventually_eq(|| member()["keys"].clone(), 3);
        eventually("its memory is shown", || member()["memory_bytes"].as_u64() > Some(8 << 20));
        assert_eq!(member()["address"], node.port.address.to_string());
        assert_eq!(member()["release"], env!("CARGO_PKG_VERSION"));
        assert!(status(&[]).lines().nth(index + 1).unwrap().ends_with(&format!(" MB  {}", node.port.address)));
    }
    assert!(status(&[]).contains("a - under DIGEST means not compared"));
}

#[test]
fn info_has_the_peak_the_fragmentation_and_percentiles_of_latency() {
    let node = Node::started(&[]);
    node.fill("large", 32 << 20).unwrap();
    node.run("DEL large");
    eventually("the memory is freed", || node.figure("memory", "used_memory") < 16 << 20);
    assert!(node.figure("memory", "used_memory_peak") >= 32 << 20);
    assert!(node.info("memory", "mem_fragmentation_ratio").parse::<f64>().unwrap() > 0.0);

    let line = node.info("all", "latency_percentiles_usec_del");
    let (names, micros): (Vec<_>, Vec<f64>) = line
        .split(',')
        .filter_map(|part| part.split_once('='))
        .map(|(name, micros)| (name, micros.parse::<f64>().unwrap()))
        .unzip();
    assert!(names == ["p50", "p99", "p99.9"] && micros[0] > 0.0 && micros.is_sorted(), "{line}");
    node.run("CONFIG RESETSTAT");
    assert!(!node.run("INFO latencystats").contains("usec_del"));
}

#[test]
fn a_node_that_is_cut_off_is_ready_and_its_metrics_say_what_is_wrong() {
    let (mesh, port) = monitored_mesh();
    let shows = |line: &str| get(&port, "/metrics").1.lines().any(|shown| shown == line);
    for line in [r#"zmesh_keys{db="0"} 1"#, r#"zmesh_commands_total{command="set"} 1"#, r#"zmesh_peer_up{peer="c"} 1"#]
    {
        eventually(line, || shows(line));
    }
    mesh.cut("a", "b");
    eventually("the peer is down", || shows(r#"zmesh_peer_up{peer="b"} 0"#) && shows("zmesh_dials_failing 1"));
    assert_eq!([get(&port, "/readyz").0, get(&port, "/livez").0], [200, 200]);
}

#[test]
fn an_empty_node_is_not_ready_until_it_is_filled() {
    let (mut full, mut empty) = (Node::started(&[]), Node::new("empty", &[]));
    (0..12).for_each(|number| full.fill(&format!("k{number}"), 1 << 20).unwrap());
    let port = monitor(&mut empty);
    empty.flags.extend(["--peer".into(), full.port.address.to_string()]);
    full.process().signal(Signal::STOP);
    empty.start();
    assert_eq!(
        [get(&port, "/readyz"), get(&port, "/livez")],
        [(503, "filling from a peer\n".into()), (200, "live\n".into())]
    );
    full.process().signal(Signal::CONT);
    eventually_eq(|| get(&port, "/readyz").0, 200);
    assert_eq!(empty.run("DBSIZE"), "12");

    full.kill();
    empty.kill();
    empty.wipe();
    empty.start();
    eventually_eq(|| get(&port, "/readyz").0, 200);
}

#[test]
fn an_empty_node_is_not_ready_while_the_node_that_it_dials_is_filling() {
    let (first, mut last) = (Node::named("first", &[]), Node::new("last", &[]));
    (0..40).for_each(|number| first.fill(&format!("k{number}"), 1 << 20).unwrap());
    let (middle, port) = (Node::named("middle", &["--peer", &first.port.address.to_string()]), monitor(&mut last));
    eventually("the middle node has heard the first", || {
        middle.run("INFO crdt").lines().any(|line| line.starts_with("peer0:") && !line.contains("skew_ms=unknown"))
    });
    last.flags.extend(["--peer".into(), middle.port.address.to_string()]);
    last.start();
    eventually_eq(|| get(&port, "/readyz").0, 200);
    assert_eq!(last.run("DBSIZE"), "40");
}

#[test]
fn the_http_port_outlasts_bad_and_idle_clients() {
    let mut node = Node::new("solo", &[]);
    let port = monitor(&mut node);
    node.start();
    let _idle = [(); 100].map(|()| TcpStream::connect(port.address).unwrap());
    let long = format!("GET /{}", "a".repeat((8 << 10) - 5));
    for (text, status) in [("*1\r\n$4\r\nPING\r\n", 400), (&long, 400), ("PUT /metrics HTTP/1.1\r\n\r\n", 405)] {
        assert_eq!(request(&port, text).0, status);
    }
    assert_eq!([get(&port, "/nothing").0, get(&port, "/readyz?verbose").0], [404, 200]);
    assert_eq!(request(&port, "HEAD /livez HTTP/1.0\r\n\r\n"), (200, String::new()));
}

#[test]
fn the_alert_rules_and_the_manual_name_the_metrics_that_there_are() {
    let ((_mesh, port), pki) = (monitored_mesh(), Pki::new("localhost"));
    let secure = Port::claim();
    let _node = crate::tls::secured("secure", &pki, &pki, &["--metrics-port", &secure.to_string()]);
    let metrics = get(&port, "/metrics").1 + &get(&secure, "/metrics").1;
    let served: Vec<_> = metrics.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()).collect();
    let rules = fs::read_to_string(shipped("config/prometheus/alerts.yml")).unwrap();
    for name in rules.split(|c: char| c != '_' && !c.is_alphanumeric()).filter(|word| word.starts_with("zmesh_")) {
        assert!(served.contains(&name), "{name} is not served");
    }
    let manual = fs::read_to_string(shipped("docs/monitoring.md")).unwrap();
    for name in served {
        assert!(manual.contains(&format!("`{}`", &name["zmesh_".len()..])), "{name} is not in the manual");
    }
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics_and_the_rules() {
    let ((_mesh, port), page) = (monitored_mesh(), tempfile::NamedTempFile::new().unwrap());
    fs::write(&page, get(&port, "/metrics").1).unwrap();
    output(Command::new("sh").args(["-c", "promtool check metrics <\"$0\""]).arg(page.path()));
    for arguments in [["check", "rules", "alerts.yml"], ["test", "rules", "alerts-test.yml"]] {
        output(Command::new("promtool").args(arguments).current_dir(shipped("config/prometheus")));
    }
}

#[test]
fn json_messages_are_one_object_to_a_line() {
    let mut node = Node::new("solo", &["--log-format", "json", "--hz", "1"]);
    let dir = node.dir().with_file_name("a \"b\"\nc");
    node.flags.extend(["--dir".into(), dir.to_str().unwrap().into()]);
    node.start();
    node.run("SAVE");
    node.stop();
    let lines: Vec<Value> = node.process().output().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().all(|line| ["timestamp", "level", "message"].iter().all(|field| line[field].is_string())));
    assert!(lines.iter().any(|line| line["message"].as_str().unwrap().contains("a \"b\"\nc")), "{lines:?}");
}
