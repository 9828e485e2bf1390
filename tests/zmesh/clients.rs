//! Real clients, unchanged, against a mesh. The programs are in `tests/clients`, and `.ci/run` installs what they need.

use std::fs;
use std::io::Write;
use std::process::Command;

use redis::{Commands, ProtocolVersion};

use crate::harness::{Mesh, Node, Wire, eventually, output, shipped};

fn tool(name: &str, node: &Node, arguments: &str) -> Command {
    let mut command = Command::new(name);
    command.args(["-h", "127.0.0.1", "-p", &node.port.to_string()]).args(arguments.split(' '));
    command
}

/// Runs a program of `tests/clients` with the ports of two nodes. It makes its own checks, and then prints `done`.
#[track_caller]
fn run_program(interpreter: &mut Command, file: &str) {
    let mesh = Mesh::start("a-b", &[]);
    mesh.wait_for_links();
    interpreter.arg(shipped("tests/clients").join(file)).args(mesh.running().map(|node| node.port.to_string()));
    let printed = output(interpreter);
    assert!(printed.ends_with("done\n"), "{printed}");
    mesh.sync();
}

/// The standard output of a program that may take longer than `output` waits. It must have a deadline of its own.
#[track_caller]
pub fn long_output(command: &mut Command) -> String {
    let ended = command.output().unwrap();
    let printed = String::from_utf8_lossy(&ended.stdout).into_owned();
    assert!(ended.status.success(), "{command:?} failed:\n{printed}\n{}", String::from_utf8_lossy(&ended.stderr));
    printed
}

/// Python with the packages that `tests/clients/NAME.txt` lists.
pub fn python(name: &str) -> Command {
    let packages = shipped("target/python").join(name);
    assert!(packages.exists(), "run: python3 -m pip install --target {packages:?} -r tests/clients/{name}.txt");
    let mut command = Command::new("python3");
    command.env("PYTHONPATH", packages);
    command
}

#[test]
fn the_manual_lists_the_versions_that_are_tested() {
    let read = |path: &str| fs::read_to_string(shipped(path)).unwrap();
    let (manual, manifest) = (read("docs/clients.md"), read("Cargo.toml"));
    let requirements =
        ["current", "old", "jobs", "arq"].map(|name| read(&format!("tests/clients/{name}.txt"))).concat();
    let packages = requirements.lines().filter(|line| !line.starts_with('#')).map(|line| {
        let (name, version) = line.split_once("==").unwrap();
        (name.trim_end_matches("[redis]"), "Python", version.trim_end_matches(".*"))
    });
    let dependency = manifest.lines().find(|line| line.starts_with("redis = ")).unwrap();
    for (name, language, version) in packages.chain([("redis", "Rust", dependency.split('"').nth(1).unwrap())]) {
        let (start, cells) = (format!("| `{name}` "), format!("| {language} | {version} |"));
        assert!(manual.lines().any(|row| row.starts_with(&start) && row.contains(&cells)), "no row for {name} {cells}");
    }
}

#[test]
fn two_nodes_can_take_one_lock_or_job_on_a_healthy_link() {
    let mesh = Mesh::start("a-b-c", &[]);
    mesh.wait_for_links();
    let mut clients = ["a", "b"].map(|name| mesh[name].wire());
    eventually("both take one lock", || {
        let request = format!("SET lock:{} mine NX", fastrand::u64(..));
        clients.iter_mut().for_each(|client| client.send(&request));
        clients.each_mut().map(Wire::read) == ["OK"; 2]
    });
    eventually("both take one job", || {
        let queue = format!("jobs:{}", fastrand::u64(..));
        clients.iter_mut().for_each(|client| client.send(&format!("BZPOPMIN {queue} 0.2")));
        mesh["c"].run(&format!("ZADD {queue} 1 job"));
        clients.each_mut().map(Wire::read).iter().all(|reply| *reply == format!("[{queue} job 1]"))
    });
}

#[test]
fn the_redis_crate_works_in_both_protocols() {
    let mesh = Mesh::start("a-b", &[]);
    mesh.wait_for_links();
    for (protocol, version) in [("resp2", ProtocolVersion::RESP2), ("resp3", ProtocolVersion::RESP3)] {
        let [mut a, mut b] = ["a", "b"].map(|name| {
            let client =
                redis::Client::open(format!("redis://{}/3?protocol={protocol}", mesh[name].port.address)).unwrap();
            assert_eq!(client.get_connection_info().redis_settings().protocol(), version);
            client.get_connection().unwrap()
        });
        let added: (u32, f64) = redis::transaction(&mut a, &[protocol], |connection, pipe| {
            pipe.zadd(protocol, "ada", 1.5).zincr(protocol, "bob", 4).expire(protocol, 1000).ignore().query(connection)
        })
        .unwrap();
        assert_eq!(added, (1, 4.0));
        assert_eq!(b.bzpopmax(protocol, 30.0), Ok((protocol.to_owned(), "bob".to_owned(), 4.0)));
        assert_eq!(b.zrange_withscores(protocol, 0, -1), Ok(vec![("ada".to_owned(), 1.5)]));

        let mut subscription = b.as_pubsub();
        subscription.subscribe(protocol).unwrap();
        assert_eq!(a.publish(protocol, "hi"), Ok(0));
        assert_eq!(subscription.get_message().unwrap().get_payload(), Ok("hi".to_owned()));
    }
}

#[test]
#[ignore = "it needs redis-cli"]
fn redis_cli_pipes_scans_and_finds_big_keys() {
    let (mesh, mut file) = (Mesh::start("a-b", &[]), tempfile::NamedTempFile::new().unwrap());
    for n in 0..1000 {
        write!(file, "{}{}", Wire::encode(&format!("SET key:{n} v")), Wire::encode(&format!("ZADD board {n} p{n}")))
            .unwrap();
    }
    let piped = tool("redis-cli", &mesh["a"], "--pipe").stdin(file.reopen().unwrap()).output().unwrap();
    assert!(String::from_utf8_lossy(&piped.stdout).contains("errors: 0, replies: 2000"), "{piped:?}");
    mesh.sync();
    let cli = |arguments| output(&mut tool("redis-cli", &mesh["b"], arguments));
    assert_eq!(cli("--scan --pattern key:*").lines().count(), 1000);
    assert!(cli("--bigkeys").contains("board\"' has 1000 members"));
    assert!(cli("--memkeys").contains("Sampled 1001 keys"));
    assert_eq!(cli("-3 ZSCORE board p7"), "7\n");
}

#[test]
#[ignore = "it needs redis-benchmark"]
fn redis_benchmark_runs_and_every_increment_counts() {
    let mesh = Mesh::start("a-b", &[]);
    for node in mesh.running() {
        let tests = "-t ping,set,get,incr,sadd,hset,spop,zadd,zpopmin,mset -n 1000 -c 10 -P 4 --csv";
        let printed = output(&mut tool("redis-benchmark", node, tests));
        assert!(printed.lines().all(|line| line.starts_with('"')), "{printed}");
    }
    mesh.sync();
    assert_eq!(mesh["a"].run("GET counter:__rand_int__"), "2000");
}

#[test]
#[ignore = "it needs redis-benchmark"]
fn redis_benchmark_runs_to_its_end_without_options() {
    let node = Node::started(&[]);
    let mut command = Command::new("timeout");
    command.args(["900", "redis-benchmark", "-h", "127.0.0.1", "-p", &node.port.to_string()]);
    let printed = long_output(&mut command);
    for test in ["LPUSH", "RPOP", "LRANGE_600", "MSET"] {
        assert!(printed.contains(&format!("====== {test} ")), "{printed}");
    }
}

#[test]
#[ignore = "it needs redis-py"]
fn redis_py_works_in_both_protocols() {
    run_program(&mut python("current"), "with_redis_py.py");
}

#[test]
#[ignore = "it needs the Python package limits"]
fn limits_shares_its_counters_between_nodes() {
    run_program(&mut python("current"), "with_limits.py");
}

#[test]
#[ignore = "it needs the Python package leaderboard"]
fn leaderboard_ranks_the_players_of_both_nodes() {
    run_program(&mut python("old"), "with_leaderboard.py");
}

#[test]
#[ignore = "it needs Debian's node-redis"]
fn node_redis_works() {
    run_program(Command::new("node").env("NODE_PATH", "/usr/share/nodejs"), "with_node_redis.js");
}

#[test]
#[ignore = "it needs Debian's ruby-redis"]
fn ruby_redis_works() {
    run_program(&mut Command::new("ruby"), "with_ruby_redis.rb");
}

#[test]
#[ignore = "it needs the Python packages redis and django"]
fn redis_py_caches_at_the_client_and_django_caches_past_maxmemory() {
    run_program(&mut python("current"), "with_caches.py");
}
