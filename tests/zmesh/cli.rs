//! The command line of a single node, `zmesh ping` and `zmesh check`.

use std::fs;
use std::io::Write;
use std::net::TcpListener;

use tempfile::TempDir;
use zmesh::config::DIRECTIVES;

use crate::harness::{Node, Port, Process, Signal, connect, eventually, outcome, run, zmesh};

/// Runs zmesh to its end in an empty directory, and returns its exit status and output.
#[track_caller]
pub fn finish(arguments: &[&str]) -> (i32, String) {
    let home = TempDir::new().unwrap();
    outcome(zmesh().args(arguments).current_dir(&home))
}

#[track_caller]
pub fn assert_fails(arguments: &[&str], status: i32, words: &[&str]) {
    let (actual, output) = finish(arguments);
    assert!(actual == status && words.iter().all(|word| output.contains(word)), "status {actual}: {output}");
}

#[test]
fn help_lists_every_directive_and_subcommand() {
    let (status, help) = finish(&["--help"]);
    assert_eq!(status, 0);
    assert!(help.lines().all(|line| !line.starts_with(&" ".repeat(90))), "the descriptions have no room:\n{help}");
    let flags = DIRECTIVES.iter().map(|directive| format!("--{} <", directive.name));
    for word in
        flags.chain(["cluster", "status", "explain", "copy", "ping", "check"].map(|name| format!("\n  {name} ")))
    {
        assert!(help.contains(&word), "no {word:?} in {help}");
    }
}

#[test]
fn the_short_help_is_one_screen_and_begins_with_examples() {
    let (status, help) = outcome(zmesh().arg("-h").env("COLUMNS", "80"));
    assert!(status == 0 && help.starts_with("Examples:\n  zmesh cluster") && help.contains("\n  status "), "{help}");
    assert!(help.lines().count() < 24 && help.lines().all(|line| line.len() <= 80), "{help}");
}

#[test]
fn a_node_and_its_tools_take_the_port_as_redis_cli_does() {
    let (home, port) = (TempDir::new().unwrap(), Port::claim());
    let process = Process::spawn("zmesh", zmesh().args(["-p", &port.to_string()]).current_dir(&home));
    process.wait_for_output("Ready to accept connections");
    for (tool, flag) in [(&["status"][..], "-p"), (&["status"], "--port"), (&["ping"], "-p"), (&["explain", "k"], "-p")]
    {
        assert_eq!(finish(&[tool, &[flag, &port.to_string()]].concat()).0, 0, "{tool:?} {flag}");
    }
}

#[test]
fn version_is_the_crates() {
    assert_eq!(finish(&["--version"]), (0, format!("zmesh {}\n", env!("CARGO_PKG_VERSION"))));
}

#[test]
fn a_mistake_on_the_command_line_names_the_fix() {
    assert_fails(&["--pear", "a:1"], 2, &["--pear", "--peer"]);
    assert_fails(&["--port"], 2, &["--port", "value"]);
    assert_fails(&["--port", "-1"], 1, &["--port \"-1\"", "between 0 and 65535"]);
    assert_fails(&["--peer", "somewhere"], 1, &["--peer", "needs a port"]);
    assert_fails(&["absent.conf"], 1, &["cannot read the configuration file absent.conf"]);
    assert_fails(&["status", "--tls"], 2, &["rediss://"]);
    assert_fails(&["--dir", "data", "check"], 1, &["comes before its flags"]);
    assert_fails(&["ping", "-h", "127.0.0.1", "-p", &Port::claim().to_string()], 1, &["refused"]);
    assert_fails(&["stauts"], 1, &["did you mean \"status\""]);
    assert_fails(&["--maxmemory", "1.5gb"], 1, &["such as 1500mb"]);
    assert_fails(&["--port", "1", "--metrics-port", "1"], 1, &["port and metrics-port are both 1"]);
    assert_fails(&["check", env!("CARGO_BIN_EXE_zmesh")], 1, &["name the directory"]);
    assert_fails(&["copy", "old/dump.rdb", "1"], 1, &["FROM is a file"]);
    assert_fails(&["--logfile", "absent/node.log"], 1, &["absent/node.log", "--logfile"]);
}

#[test]
fn a_node_takes_flags_over_variables_over_its_file() {
    let (home, port) = (TempDir::new().unwrap(), Port::claim());
    let file = format!("port {port}\nmaxclients 101\ntimeout 101\ntcp-keepalive 101\n");
    fs::write(home.path().join("node.conf"), file).unwrap();
    let mut command = zmesh();
    command.args(["node.conf", "--tcp-keepalive", "303", "--save", "10", "1", "--save", "20 2", "--stop-with-stdin"]);
    command.envs([("ZMESH_TIMEOUT", "202"), ("ZMESH_TCP_KEEPALIVE", "202"), ("ZMESH_LOGLEVL", "debug")]);
    let process = Process::spawn("zmesh", command.current_dir(&home));
    process.wait_for_output("Ready to accept connections");

    let mut connection = connect(port.address).unwrap();
    for (name, value) in [("maxclients", "101"), ("timeout", "202"), ("tcp-keepalive", "303"), ("save", "10 1 20 2")] {
        assert_eq!(run(&mut connection, &format!("CONFIG GET {name}")), format!("[{name} {value}]"));
    }
    process.wait_for_output("did you mean ZMESH_LOGLEVEL?");
    assert!(home.path().join("zmesh-data").is_dir());
}

#[test]
fn a_port_in_use_is_named_with_the_flag_that_moves_it() {
    let port = Port::claim();
    let _holder = TcpListener::bind(port.address).unwrap();
    assert_fails(&["--port", &port.to_string()], 1, &[&port.to_string(), "--port"]);
}

#[test]
fn a_directory_in_use_is_refused() {
    let node = Node::started(&[]);
    let (dir, port) = (node.dir().display().to_string(), Port::claim());
    assert_fails(&["--port", &port.to_string(), "--dir", &dir], 1, &[&dir, "--dir"]);
}

#[test]
fn ctrl_c_stops_a_node_cleanly_with_its_data() {
    let mut node = Node::started(&[]);
    node.run("SET motd hello");
    node.process().signal(Signal::INT);
    assert!(node.wait().success());
    node.start();
    assert_eq!(node.run("GET motd"), "hello");
}

#[test]
fn a_node_stops_with_its_input_only_if_told_to() {
    let (home, port) = (TempDir::new().unwrap(), Port::claim());
    let mut command = zmesh();
    command.args(["--port", &port.to_string()]).current_dir(&home);

    let mut process = Process::spawn("zmesh", &mut command);
    process.close_input();
    process.wait_for_output("Ready to accept connections");
    assert_eq!(run(&mut connect(port.address).unwrap(), "PING"), "PONG");
    drop(process);

    let mut process = Process::spawn("zmesh", command.arg("--stop-with-stdin"));
    process.wait_for_output("Ready to accept connections");
    process.close_input();
    assert!(process.wait().success());
}

#[test]
fn a_node_that_cannot_save_outlasts_a_signal_but_not_its_input() {
    let mut node = Node::started(&["--appendonly", "no"]);
    node.run("SET k v");
    fs::remove_dir_all(node.dir()).unwrap();
    node.process().signal(Signal::TERM);
    node.process().wait_for_output("cannot stop cleanly");
    assert_eq!(node.run("GET k"), "v");
    node.process().close_input();
    node.wait();
    assert_eq!(node.process().output().matches("cannot stop cleanly").count(), 2);
}

#[test]
fn messages_go_to_the_logfile_without_colour() {
    let home = TempDir::new().unwrap();
    let log = home.path().join("node.log");
    fs::write(&log, "earlier\n").unwrap();
    let mut node = Node::started(&["--logfile", log.to_str().unwrap()]);
    node.stop();
    let messages = fs::read_to_string(&log).unwrap();
    assert!(
        messages.starts_with("earlier\n") && messages.contains(" INFO ") && !messages.contains('\x1b'),
        "{messages}"
    );
    assert_eq!(node.process().output(), "");
}

#[test]
fn the_log_level_can_change_while_the_node_runs() {
    let mut node = Node::started(&["--loglevel", "nothing"]);
    assert_eq!(node.process().output(), "");
    assert_eq!(node.run("CONFIG SET loglevel notice"), "OK");
    node.stop();
    let messages = node.process().output();
    assert!(messages.contains(" INFO ") && !messages.contains('\x1b'), "{messages}");
}

#[test]
fn ping_succeeds_only_while_the_node_answers() {
    let mut node = Node::started(&[]);
    let (address, port) = (node.port.address.to_string(), node.port.to_string());
    assert_eq!(finish(&["ping", &address]), (0, "PONG\n".into()));
    assert_eq!(finish(&["ping", &port]), (0, "PONG\n".into()));
    assert!(zmesh().arg("ping").env("ZMESH_PORT", &port).output().unwrap().status.success());

    node.process().signal(Signal::STOP);
    assert_fails(&["ping", &port], 1, &[&address, "timed out"]);
    node.kill();
    assert_fails(&["ping", &port], 1, &[&address, "refused"]);
}

#[test]
fn ping_fails_on_any_other_reply() {
    for (reply, words) in [("-LOADING \x1b[2J\r\n", r"LOADING \u{1b}[2J"), ("HTTP/1.1 400\r\n", "not RESP")] {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut ping = Process::spawn("ping", zmesh().args(["ping", &listener.local_addr().unwrap().to_string()]));
        listener.set_nonblocking(true).unwrap();
        let mut server = None;
        eventually("ping connects", || {
            server = listener.accept().ok();
            server.is_some()
        });
        server.as_mut().unwrap().0.write_all(reply.as_bytes()).unwrap();
        assert_eq!(ping.wait().code(), Some(1));
        assert!(ping.output().contains(words), "{}", ping.output());
    }
}

#[test]
fn check_passes_a_sound_directory_and_names_a_damaged_file() {
    let mut node = Node::started(&["--appendonly", "no"]);
    let dir = node.dir().display().to_string();
    for member in 0..500 {
        node.run(&format!("ZADD board {member} {member}"));
    }
    assert_fails(&["check", &dir], 1, &[&dir, "stop its node"]);
    node.stop();
    let (status, summary) = finish(&["check", &dir]);
    assert!(status == 0 && summary.contains(&node.name) && summary.contains("sound"), "{summary}");

    let files = fs::read_dir(&dir).unwrap().map(|entry| entry.unwrap().path());
    let snapshot = files.max_by_key(|file| file.metadata().unwrap().len()).unwrap();
    let mut bytes = fs::read(&snapshot).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    fs::write(&snapshot, &bytes).unwrap();
    assert_fails(&["check", &dir], 1, &[snapshot.to_str().unwrap(), "damaged"]);
    assert_eq!(fs::read(&snapshot).unwrap(), bytes);
}

#[test]
fn check_refuses_what_is_not_a_data_directory() {
    assert_fails(&["check", "."], 1, &["holds no zmesh"]);
    assert_fails(&["check", "absent"], 1, &["cannot open absent"]);
}
