//! Starting a node as one would start Redis.

use std::fs;
use std::path::Path;

use rustix::process::{Pid, kill_process};
use tempfile::TempDir;

use crate::cli::assert_fails;
use crate::harness::{Port, Process, Signal, Wire, eventually, outcome, zmesh};

/// Starts a node on a file for Redis, and returns its line about what it ignores.
fn ignored_in(file: &Path) -> String {
    let (home, port) = (TempDir::new().unwrap(), Port::claim());
    let mut command = zmesh();
    command.args(["--hz", "10"]).arg(file).args([
        "--dir",
        ".",
        "--logfile",
        "",
        "--pidfile",
        "node.pid",
        "--daemonize",
        "no",
    ]);
    let mut node = Process::spawn("zmesh", command.args(["--port", &port.to_string()]).current_dir(&home));
    node.wait_for_output("Ready");
    assert_eq!(Wire::to(port.address).run("INCR n"), "1");
    assert_eq!(fs::read_to_string(home.path().join("node.pid")).unwrap(), format!("{}\n", node.id()));
    node.signal(Signal::TERM);
    assert!(node.wait().success() && !home.path().join("node.pid").exists());
    let said = node.output();
    let [line] = said.lines().filter(|line| line.contains("ignored")).collect::<Vec<_>>()[..] else { panic!("{said}") };
    line.into()
}

#[test]
fn directives_that_do_not_apply_are_listed_once() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let text = "HZ 10\nhz 20\ndaemonize yes\ncluster-enabled no\nreplicaof no one\nmaxmemory-policy noeviction\n\
                masterauth hunter2\ndatabases 1\nclient-output-buffer-limit replica 256mb 64mb 60\nmaxmemory 1GB\nbind 127.0.0.1 -::1";
    fs::write(&file, text).unwrap();
    assert!(ignored_in(file.path()).ends_with("ignored: cluster-enabled, hz, masterauth, replicaof"));
}

#[test]
#[ignore = "needs Debian's redis-server package, and root to read its file"]
fn debians_stock_file_starts_a_node() {
    assert!(ignored_in(Path::new("/etc/redis/redis.conf")).contains("rdbcompression"));
}

#[test]
fn a_directive_whose_loss_would_harm_stops_the_start() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for (name, value, why) in [
        ("replicaof", "10.0.0.1 6379", "zmesh copy"),
        ("slaveof", "10.0.0.1 6379", "no replica"),
        ("cluster-enabled", "yes", "no cluster mode"),
        ("user", "ann on +get", "requirepass"),
        ("aclfile", "users.acl", "no ACL"),
        ("rename-command", "FLUSHALL x", "stay open"),
        ("min-replicas-to-write", "1", "WAIT"),
    ] {
        fs::write(&file, format!("hz 10\n{name} {value}")).unwrap();
        let port = Port::claim();
        assert_fails(&[file.path().to_str().unwrap(), "--port", &port.to_string()], 1, &[&format!(":2: {name}"), why]);
        assert_fails(&[&format!("--{name}"), value, "--port", &port.to_string()], 1, &[name, why]);
    }
}

#[test]
fn the_files_of_redis_in_dir_point_to_zmesh_copy() {
    let (home, port) = (TempDir::new().unwrap(), Port::claim());
    fs::write(home.path().join("dump.rdb"), "REDIS0011").unwrap();
    assert_fails(
        &["--dir", home.path().to_str().unwrap(), "--port", &port.to_string()],
        1,
        &["dump.rdb", "zmesh copy"],
    );
}

#[test]
fn a_daemon_returns_once_it_is_ready_or_says_why_it_cannot() {
    struct Daemon(Pid);
    impl Drop for Daemon {
        fn drop(&mut self) {
            kill_process(self.0, Signal::TERM).unwrap();
        }
    }
    let (home, port) = (TempDir::new().unwrap(), Port::claim());
    let (arguments, pidfile) =
        (["--daemonize", "yes", "--pidfile", "pid", "--port", &port.to_string()], home.path().join("pid"));
    assert_eq!(outcome(zmesh().args(arguments).current_dir(&home)), (0, String::new()));
    let daemon = Daemon(Pid::from_raw(fs::read_to_string(&pidfile).unwrap().trim().parse().unwrap()).unwrap());
    assert_eq!(Wire::to(port.address).run("ECHO up"), "up");
    assert_fails(&arguments, 1, &["is in use"]);
    drop(daemon);
    eventually("it stops", || !pidfile.exists());
    fs::write(home.path().join("zmesh-data/snapshot.zmesh"), "damaged, and long enough to be read").unwrap();
    eventually(
        "the damage is named",
        || matches!(outcome(zmesh().args(arguments).current_dir(&home)), (1, said) if said.contains("snapshot.zmesh")),
    );
    assert_fails(&["/dev/null", "--daemonize", "yes"], 1, &["ordinary file"]);
}
