//! `zmesh cluster [N]`: a mesh of child processes on this machine, for trying zmesh out.
//!
//! Each node's standard input is a pipe from this process, and the node stops when it closes. So however this process
//! ends, no node outlives it. A node that stops by itself leaves the others running: that is what a mesh is for.

mod links;

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{self, Child, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use clap::{Arg, ArgMatches, Command, value_parser};
use tokio::runtime::{self, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};

use self::links::Links;
use super::endpoint::info_field;
use super::{node, say};
use crate::config::{DIRECTIVES, Directive, Secret};
use crate::resp::client::Client;

pub(super) const NAME: &str = "cluster";
const COUNT: &str = "N";
const MAX_NODES: i64 = 32;
/// The directives that the cluster sets for each node, and those that it turns off. The others are passed on.
const OWN_DIRECTIVES: [&str; 6] = ["node-id", "port", "metrics-port", "bind", "dir", "peer"];
const OFF: [(&str, &str); 5] =
    [("logfile", ""), ("pidfile", ""), ("daemonize", "no"), ("tls-port", "0"), ("tls-replication", "no")];

const POLL: Duration = Duration::from_millis(25);
const IDLE_POLL: Duration = Duration::from_millis(250);
const PROBE_TIMEOUT: Duration = Duration::from_secs(1);
const SLOW_START: Duration = Duration::from_secs(10);

pub(super) fn command() -> Command {
    let count = Arg::new(COUNT).value_parser(value_parser!(u16).range(1..=MAX_NODES)).default_value("3");
    let port = |name| Arg::new(name).long(name).value_name("NUMBER").value_parser(value_parser!(u16).range(1..));
    let dir = Arg::new("dir").long("dir").value_name("PATH").value_parser(value_parser!(PathBuf));
    Command::new(NAME)
        .about("Run a mesh of linked nodes on this machine, until Ctrl-C")
        .after_help("A node's settings, such as --appendfsync always, apply to every node, except those of its name, addresses, TLS ports and process.")
        .arg(count.help("The number of nodes"))
        .arg(port("port").short('p').default_value("6379").help("The first node's port; the others take the next ones"))
        .arg(port("metrics-port").help("The same, for metrics and health checks over HTTP [default: none]"))
        .arg(dir.default_value("./zmesh-cluster").help("The directory for the nodes' data and messages"))
        .args(passed_on().map(|directive| node::flag(directive).hide(true)))
}

fn passed_on() -> impl Iterator<Item = &'static Directive> {
    DIRECTIVES.iter().filter(|directive| {
        !OWN_DIRECTIVES.into_iter().chain(OFF.map(|(name, _)| name)).any(|own| own == directive.name)
    })
}

pub(super) fn run(matches: &ArgMatches) -> Result<(), String> {
    let number = |name| *matches.get_one::<u16>(name).expect("it has a default");
    let dir = matches.get_one::<PathBuf>("dir").expect("it has a default");
    let sources = node::sources(matches, passed_on());
    let password = sources.load()?.0.requirepass;
    let flags = sources.flags.iter().map(|(directive, words)| format!("--{}={}", directive.name, words.join(" ")));
    let flags: Vec<_> = flags.collect();
    let addresses = free_addresses("port", number("port"), number(COUNT))?;
    let metrics = matches.get_one("metrics-port").map(|&first| free_addresses("metrics-port", first, number(COUNT)));
    let metrics = metrics.transpose()?.unwrap_or_default();
    if let Some(shared) = metrics.iter().find(|address| addresses.contains(address)) {
        return Err(format!("port {} would serve both clients and metrics; move --metrics-port", shared.port()));
    }
    fs::create_dir_all(dir)
        .map_err(|error| format!("cannot create {}: {error}; choose another directory with --dir", dir.display()))?;

    let signals = Signals::listen().map_err(|error| format!("cannot listen for signals: {error}"))?;
    let mut cluster = Cluster { nodes: Vec::new(), signals, password };
    let outcome = cluster.start(&addresses, &metrics, dir, &flags).and_then(|()| {
        say(directions(&cluster.nodes, dir));
        cluster.watch()
    });
    cluster.stop();
    match outcome {
        Ok(()) | Err(Halt::Asked) => Ok(()),
        Err(Halt::Failed(error)) => Err(error),
    }
}

/// `flag` is the one that gave the first port.
fn free_addresses(flag: &str, first: u16, count: u16) -> Result<Vec<SocketAddr>, String> {
    let last =
        first.checked_add(count - 1).ok_or(format!("{count} ports do not fit from {first} up; lower --{flag}"))?;
    let other = if first == 7379 { 8379 } else { 7379 };
    let check = |port| {
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        TcpListener::bind(address).map(|_| address).map_err(|error| {
            let fault = match error.kind() {
                ErrorKind::AddrInUse => format!("port {port} is in use"),
                _ => format!("cannot listen on port {port}: {error}"),
            };
            format!("{fault}; move the cluster with --{flag}, as in \"zmesh cluster --{flag} {other}\"")
        })
    };
    (first..=last).map(check).collect()
}

fn directions(nodes: &[Node], dir: &Path) -> String {
    let heading = match nodes.len() {
        1 => "1 node is ready:".into(),
        count => format!("{count} nodes are linked, and each takes writes:"),
    };
    let line = |node: &Node| {
        let metrics = node.metrics.map_or(String::new(), |address| format!("  http://{address}/metrics"));
        format!("  {:7} redis-cli -p {:<7} pid {}{metrics}\n", node.name, node.address.port(), node.child.id())
    };
    let lines: String = nodes.iter().map(line).collect();
    let (steps, dir) = (suggestions(nodes), dir.display());
    format!(
        "{heading}\n\n{lines}\nTry this in another terminal:\n\n{steps}\n\nData and messages are in {dir}. Ctrl-C stops every node."
    )
}

fn suggestions(nodes: &[Node]) -> String {
    let [first, second] = [0, 1].map(|index| nodes.get(index).map(|node| node.address.port()));
    let first = first.unwrap_or_default();
    let mut steps = vec![format!("redis-cli -p {first} ZINCRBY board 1 ann")];
    if let Some(second) = second {
        steps.insert(0, format!("redis-cli -p {first} CRDT.PAUSE     # cuts node1 off"));
        steps.push(format!("redis-cli -p {second} ZINCRBY board 2 ann"));
        steps.push(format!("redis-cli -p {first} CRDT.RESUME    # both increments count"));
    }
    steps.extend([format!("zmesh explain -p {first} board ann"), format!("zmesh status -p {first}")]);
    steps.iter().map(|step| format!("  {step}")).collect::<Vec<_>>().join("\n")
}

/// Why the cluster ends early.
enum Halt {
    Asked,
    Failed(String),
}

impl From<String> for Halt {
    fn from(error: String) -> Self {
        Self::Failed(error)
    }
}

struct Cluster {
    nodes: Vec<Node>,
    signals: Signals,
    password: Option<Secret>,
}

impl Cluster {
    /// Starts the nodes in turn. Each dials the earlier ones, which are listening by then.
    fn start(
        &mut self,
        addresses: &[SocketAddr],
        metrics: &[SocketAddr],
        dir: &Path,
        flags: &[String],
    ) -> Result<(), Halt> {
        for (index, &address) in addresses.iter().enumerate() {
            let (name, metrics) = (format!("node{}", index + 1), metrics.get(index).copied());
            self.nodes.push(Node::spawn(name, address, metrics, &addresses[..index], dir, flags)?);
            self.wait_for_links(index)?;
        }
        Ok(())
    }

    /// There is no deadline, because recovering a large directory takes as long as it takes.
    fn wait_for_links(&mut self, links: usize) -> Result<(), Halt> {
        let mut remark_at = Some(Instant::now() + SLOW_START);
        let is_late = |node: &Node| node.links(self.password.as_ref()).is_none_or(|linked| linked < links);
        while let Some(late) = self.nodes.iter().position(is_late) {
            if remark_at.take_if(|time| *time < Instant::now()).is_some() {
                let Node { name, log, .. } = &self.nodes[late];
                say(format_args!("Still waiting for {name} to start and link; see {}.", log.display()));
            }
            self.signals.sleep(POLL)?;
            for node in &mut self.nodes {
                if let Some(status) = node.exit_status() {
                    return Err(format!("{} did not start ({status}); see {}", node.name, node.log.display()).into());
                }
            }
        }
        Ok(())
    }

    /// Reports the links that are cut or joined and the nodes that stop, until none is left.
    fn watch(&mut self) -> Result<(), Halt> {
        let (mut clean, mut links) = (true, Links::default());
        while !self.nodes.is_empty() {
            self.signals.sleep(IDLE_POLL)?;
            self.nodes.retain_mut(|node| {
                let Some(status) = node.exit_status() else { return true };
                say(format_args!("{} stopped ({status}); see {}.", node.name, node.log.display()));
                clean &= status.success();
                false
            });
            links.changes(&self.nodes, self.password.as_ref()).into_iter().for_each(say);
        }
        if clean { Ok(()) } else { Err(Halt::Failed("every node has stopped, and not all of them cleanly".into())) }
    }

    /// Lets the nodes stop cleanly, unless another signal says not to wait.
    fn stop(mut self) {
        for node in &mut self.nodes {
            node.child.stdin = None;
        }
        while self.nodes.iter_mut().any(|node| node.exit_status().is_none()) {
            if self.signals.sleep(POLL).is_err() {
                for node in &mut self.nodes {
                    let _ = node.child.kill();
                }
            }
        }
    }
}

struct Node {
    name: String,
    address: SocketAddr,
    metrics: Option<SocketAddr>,
    log: PathBuf,
    child: Child,
}

impl Node {
    fn spawn(
        name: String,
        address: SocketAddr,
        metrics: Option<SocketAddr>,
        peers: &[SocketAddr],
        dir: &Path,
        flags: &[String],
    ) -> Result<Self, String> {
        let log = dir.join(format!("{name}.log"));
        let messages = File::options().create(true).append(true).open(&log);
        let messages = messages.map_err(|error| format!("cannot open {}: {error}", log.display()))?;
        let program = std::env::current_exe().map_err(|error| format!("cannot find the zmesh program: {error}"))?;
        let peers: Vec<_> = peers.iter().map(SocketAddr::to_string).collect();
        let child = process::Command::new(program)
            .arg(format!("--{}", node::STOP_WITH_STDIN))
            .args([
                format!("--node-id={name}"),
                format!("--bind={}", address.ip()),
                format!("--port={}", address.port()),
                format!("--metrics-port={}", metrics.map_or(0, |address| address.port())),
            ])
            .arg(format!("--peer={}", peers.join(" ")))
            .args(OFF.map(|(name, value)| format!("--{name}={value}")))
            .arg(OsString::from_iter(["--dir=".as_ref(), dir.join(&name).as_os_str()]))
            .args(flags)
            .stdin(Stdio::piped())
            .stdout(messages)
            // Outside the terminal's group, a node is told to stop once, by its pipe, and not by Ctrl-C as well.
            .process_group(0)
            .spawn()
            .map_err(|error| format!("cannot start {name}: {error}"))?;
        Ok(Self { name, address, metrics, log, child })
    }

    fn connect(&self, password: Option<&Secret>) -> Option<Client> {
        let mut client = Client::connect(self.address, PROBE_TIMEOUT).ok()?;
        password.map(|password| client.text(&["AUTH", password.expose()])).transpose().ok()?;
        Some(client)
    }

    /// How many peers the node is linked to, if it answers.
    fn links(&self, password: Option<&Secret>) -> Option<usize> {
        info_field(&self.connect(password)?.text(&["INFO", "crdt"]).ok()?, "connected_peers")?.parse().ok()
    }

    fn exit_status(&mut self) -> Option<ExitStatus> {
        // Waiting fails only if the system has reaped the child already, as it does when SIGCHLD is ignored.
        self.child.try_wait().unwrap_or(Some(ExitStatus::default()))
    }
}

/// SIGINT and SIGTERM, which from its creation on no longer end the process.
struct Signals {
    runtime: Runtime,
    interrupt: Signal,
    terminate: Signal,
}

impl Signals {
    fn listen() -> io::Result<Self> {
        let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
        let listen = |kind| runtime.block_on(async { signal(kind) });
        Ok(Self { interrupt: listen(SignalKind::interrupt())?, terminate: listen(SignalKind::terminate())?, runtime })
    }

    /// Sleeps, unless a signal has come or comes meanwhile.
    fn sleep(&mut self, time: Duration) -> Result<(), Halt> {
        self.runtime.block_on(async {
            tokio::select! {
                _ = self.interrupt.recv() => Err(Halt::Asked),
                _ = self.terminate.recv() => Err(Halt::Asked),
                () = tokio::time::sleep(time) => Ok(()),
            }
        })
    }
}
