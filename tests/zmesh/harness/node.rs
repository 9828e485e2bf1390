//! One zmesh node, which keeps its port, directory and flags from one start to the next.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::sync::{Mutex, PoisonError};

use redis::{Connection, RedisResult, Value};
use tempfile::TempDir;

use super::process::command;
use super::{PATIENCE, Port, Process, Signal, Wire, built, eventually, outcome, zmesh};

/// Each holds a file open.
const KEPT_LIVES: usize = 8;

pub struct Node {
    pub name: String,
    /// Flags for the next start. They override the node's own name, port and directory.
    pub flags: Vec<String>,
    /// The program for the next start.
    pub program: PathBuf,
    /// A shell command that prepares the next start, such as `ulimit` or `export`.
    pub prelude: Option<String>,
    /// The last few processes that have been this node, oldest first. They come before what they use, to be dropped first.
    lives: Vec<Process>,
    starts: usize,
    /// Present while the node runs.
    connection: Option<Mutex<Connection>>,
    pub port: Port,
    home: TempDir,
}

impl Node {
    /// A node that has not been started.
    pub fn new(name: &str, flags: &[&str]) -> Self {
        Self {
            name: name.into(),
            flags: flags.iter().map(|&flag| flag.into()).collect(),
            program: built(),
            prelude: None,
            lives: Vec::new(),
            starts: 0,
            connection: None,
            port: Port::claim(),
            home: TempDir::new().unwrap(),
        }
    }

    /// A running node with no peers.
    pub fn started(flags: &[&str]) -> Self {
        Self::named("solo", flags)
    }

    /// A running node with a name, by which others can link with it.
    pub fn named(name: &str, flags: &[&str]) -> Self {
        let mut node = Self::new(name, flags);
        node.start();
        node
    }

    /// Starts the node, and waits until it answers.
    #[track_caller]
    pub fn start(&mut self) {
        self.spawn();
        let (name, address, password) = (self.name.clone(), self.port.address, self.password());
        eventually(&format!("{name} answers"), || {
            assert_eq!(self.process().exit_status(), None, "{name} did not start");
            log_in(address, password.as_deref())
                .is_ok_and(|mut connection| redis::cmd("PING").exec(&mut connection).is_ok())
        });
        self.connection = Some(Mutex::new(self.connect()));
    }

    /// Starts the node without waiting, for a start that is meant to fail.
    #[track_caller]
    pub fn spawn(&mut self) -> &mut Process {
        assert!(!self.is_running(), "{} is running already", self.name);
        let mut command = command(&self.program, self.prelude.as_deref());
        command.args(["--stop-with-stdin", "--node-id", &self.name, "--port", &self.port.to_string()]);
        command.arg("--dir").arg(self.dir()).args(&self.flags).current_dir(&self.home);
        self.starts += 1;
        self.lives.drain(..self.lives.len().saturating_sub(KEPT_LIVES));
        self.lives.push(Process::spawn(&format!("{}, start {}", self.name, self.starts), &mut command));
        self.process()
    }

    /// The newest process, for its output and for signals such as SIGSTOP and SIGCONT.
    pub fn process(&mut self) -> &mut Process {
        self.lives.last_mut().expect("the node has been started")
    }

    pub fn is_running(&self) -> bool {
        self.connection.is_some()
    }

    /// Stops the node cleanly.
    #[track_caller]
    pub fn stop(&mut self) {
        self.process().signal(Signal::TERM);
        let status = self.wait();
        assert!(status.success(), "{} stopped with {status}", self.name);
    }

    /// Ends the node as `kill -9` does.
    #[track_caller]
    pub fn kill(&mut self) {
        self.process().signal(Signal::KILL);
        self.wait();
    }

    /// Waits for the node to exit.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        let status = self.process().wait();
        self.connection = None;
        status
    }

    #[track_caller]
    pub fn restart(&mut self) {
        self.stop();
        self.start();
    }

    /// The data directory.
    pub fn dir(&self) -> PathBuf {
        self.home.path().join("data")
    }

    /// The files in the data directory whose names begin with `prefix`, in order.
    pub fn files(&self, prefix: &str) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.dir()).unwrap().map(Result::unwrap);
        let named = entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(prefix));
        let mut paths: Vec<_> = named.map(|entry| entry.path()).collect();
        paths.sort();
        paths
    }

    /// Waits until the log has gone on in a file of format 2, as it does soon after the mesh has moved on.
    #[track_caller]
    pub fn wait_for_new_format(&self) {
        let has_new_format = |file: PathBuf| fs::read(file).is_ok_and(|bytes| bytes.get(8) == Some(&2));
        eventually("the log has the new format", || self.files("log-").into_iter().any(has_new_format));
    }

    /// Deletes a stopped node's data directory.
    #[track_caller]
    pub fn wipe(&self) {
        assert!(!self.is_running(), "{} is running", self.name);
        fs::remove_dir_all(self.dir()).unwrap();
    }

    /// Copies a stopped node's data directory, in place of any earlier copy.
    #[track_caller]
    pub fn backup(&self) {
        assert!(!self.is_running(), "{} is running", self.name);
        replace_tree(&self.dir(), &self.home.path().join("backup"));
    }

    /// Puts the backup in place of a stopped node's data directory.
    #[track_caller]
    pub fn restore(&self) {
        assert!(!self.is_running(), "{} is running", self.name);
        replace_tree(&self.home.path().join("backup"), &self.dir());
    }

    /// Takes a backup of a running node, as the operations page says.
    #[track_caller]
    pub fn snapshot(&self) -> Vec<u8> {
        assert_eq!(self.run("SAVE"), "OK");
        fs::read(self.dir().join("snapshot.zmesh")).unwrap()
    }

    /// Starts a node that has no directory, on one that holds nothing but this snapshot.
    #[track_caller]
    pub fn start_from(&mut self, snapshot: &[u8]) {
        fs::create_dir(self.dir()).unwrap();
        fs::write(self.dir().join("snapshot.zmesh"), snapshot).unwrap();
        self.start();
    }

    /// The value of its `--requirepass`.
    pub fn password(&self) -> Option<String> {
        self.flags.iter().skip_while(|flag| *flag != "--requirepass").nth(1).cloned()
    }

    /// A new connection, which has given the password.
    #[track_caller]
    pub fn connect(&self) -> Connection {
        log_in(self.port.address, self.password().as_deref()).unwrap()
    }

    /// A new bare connection.
    #[track_caller]
    pub fn wire(&self) -> Wire {
        Wire::to(self.port.address)
    }

    /// Runs a command as [`run`] does, always on the same connection.
    #[track_caller]
    pub fn run(&self, command: &str) -> String {
        let connection = self.connection.as_ref().unwrap_or_else(|| panic!("{} is not running", self.name));
        run(&mut connection.lock().unwrap_or_else(PoisonError::into_inner), command)
    }

    /// One field of a section of INFO.
    #[track_caller]
    pub fn info(&self, section: &str, field: &str) -> String {
        let info = self.run(&format!("INFO {section}"));
        let value = info.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value.unwrap_or_else(|| panic!("no {field} in {info}")).into()
    }

    /// A field of INFO that is a number.
    #[track_caller]
    pub fn figure(&self, section: &str, field: &str) -> u64 {
        self.info(section, field).parse().unwrap()
    }

    /// One part of the line that `INFO crdt` has for a peer, if it has one.
    #[track_caller]
    pub fn peer(&self, name: &str, part: &str) -> Option<String> {
        let info = self.run("INFO crdt");
        let line = info.lines().find(|line| line.contains(&format!(":node={name},")))?;
        line.split(',').find_map(|each| each.strip_prefix(part)?.strip_prefix('=')).map(String::from)
    }

    /// The exit status and the output of `zmesh status`.
    #[track_caller]
    pub fn status(&self) -> (i32, String) {
        outcome(zmesh().arg("status").arg(self.port.address.to_string()))
    }

    /// Waits until so many milliseconds have passed by the node's time.
    #[track_caller]
    pub fn let_pass(&self, ms: u64) {
        let now_ms = || self.figure("server", "server_time_usec") / 1000;
        let end_ms = now_ms() + ms;
        eventually("the time has passed", || now_ms() > end_ms);
    }

    /// Sets a key to `size` bytes that do not compress, and returns the reply's error if there is one.
    pub fn fill(&self, key: &str, size: usize) -> RedisResult<()> {
        let mut value = vec![0; size];
        fastrand::fill(&mut value);
        let connection = self.connection.as_ref().unwrap_or_else(|| panic!("{} is not running", self.name));
        redis::cmd("SET").arg(key).arg(value).exec(&mut *connection.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// Makes this node dial another, with no proxy between them.
    #[track_caller]
    pub fn dial(&self, peer: &Node) {
        assert_eq!(self.run(&format!("CRDT.PEER ADD {}", peer.port.address)), "OK");
    }
}

/// A connection on which nothing blocks for ever.
pub fn connect(address: SocketAddr) -> RedisResult<Connection> {
    let connection = redis::Client::open(format!("redis://{address}"))?.get_connection_with_timeout(PATIENCE)?;
    connection.set_read_timeout(Some(2 * PATIENCE))?;
    connection.set_write_timeout(Some(PATIENCE))?;
    Ok(connection)
}

pub fn log_in(address: SocketAddr, password: Option<&str>) -> RedisResult<Connection> {
    let mut connection = connect(address)?;
    password.map(|password| redis::cmd("AUTH").arg(password).exec(&mut connection)).transpose()?;
    Ok(connection)
}

/// Runs a command whose words are separated by blanks, with `""` for an empty one.
///
/// The reply comes as text: `OK`, `3`, `nil`, `[a 1 [b]]` or `error ERR syntax error`.
#[track_caller]
pub fn run(connection: &mut Connection, command: &str) -> String {
    let mut request = redis::Cmd::new();
    for word in command.split_whitespace() {
        request.arg(if word == "\"\"" { "" } else { word });
    }
    let reply = connection.send_packed_command(&request.get_packed_command()).and_then(|()| connection.recv_response());
    match reply {
        Ok(reply) => render(&reply),
        Err(error) => panic!("{command}: {error}"),
    }
}

pub fn render(reply: &Value) -> String {
    match reply {
        Value::Nil => "nil".into(),
        Value::Okay => "OK".into(),
        Value::Int(number) => number.to_string(),
        Value::SimpleString(text) => text.clone(),
        Value::BulkString(bytes) => String::from_utf8_lossy(bytes).into(),
        Value::Array(items) => format!("[{}]", items.iter().map(render).collect::<Vec<_>>().join(" ")),
        Value::ServerError(error) => format!("error {} {}", error.code(), error.details().unwrap_or_default()),
        resp3 => format!("{resp3:?}"),
    }
}

/// Makes the directory `to` a copy of `from`.
pub fn replace_tree(from: &Path, to: &Path) {
    if to.exists() {
        fs::remove_dir_all(to).unwrap();
    }
    fs::create_dir(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let (from, to) = (entry.path(), to.join(entry.file_name()));
        if from.is_dir() {
            replace_tree(&from, &to);
        } else {
            fs::copy(from, to).unwrap();
        }
    }
}
