//! The contenders, and their running processes: what each has used, and when a group of them is in step.
//!
//! Three zmesh nodes are a full mesh in which each takes writes. Three of a peer are a primary and two replicas.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;
use zmesh::resp::client::{Client, Frame};

use crate::ports::Port;
use crate::proxy::Proxy;
use crate::{Result, wait};

const MESSAGES: &str = "messages";
const POLL: Duration = Duration::from_millis(10);

#[derive(Clone)]
pub struct Contender {
    pub name: &'static str,
    pub version: String,
    program: PathBuf,
    flags: Vec<&'static str>,
}

impl Contender {
    /// zmesh, then its peers.
    pub fn find_all(zmesh: Option<PathBuf>) -> Result<Vec<Self>> {
        version("redis-benchmark".as_ref(), "install redis-tools")?;
        let find = |name, program: PathBuf, advice| {
            Ok(Self { name, version: version(&program, advice)?, program, flags: Vec::new() })
        };
        let mut all = vec![
            find("zmesh", zmesh.unwrap_or(env!("CARGO_BIN_EXE_zmesh").into()), "check --zmesh"),
            find("Redis", "redis-server".into(), "install redis-server"),
        ];
        let valkey = std::env::var_os("VALKEY_SERVER").filter(|program| !program.is_empty());
        all.extend(valkey.map(|program| find("Valkey", program.into(), "check VALKEY_SERVER")));
        all.into_iter().collect()
    }

    pub fn with(&self, flags: &[&'static str]) -> Self {
        Self { flags: flags.into(), ..self.clone() }
    }

    pub fn is_zmesh(&self) -> bool {
        self.name == "zmesh"
    }
}

fn version(program: &Path, advice: &str) -> Result<String> {
    let output = Command::new(program).arg("--version").output();
    let output = output.map_err(|error| format!("cannot run {}: {error}; {advice}", program.display()))?;
    let text = String::from_utf8_lossy(&output.stdout);
    let number = text.split([' ', '=']).find(|word| word.starts_with(|c: char| c.is_ascii_digit()));
    Ok(number.ok_or_else(|| format!("{} printed no version; {advice}", program.display()))?.trim().into())
}

/// A process that is killed when it is dropped.
pub struct Running(pub Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub struct Server {
    process: Running,
    command: Command,
    pub port: Port,
    dir: TempDir,
}

impl Server {
    pub fn start(contender: &Contender, upstream: &[SocketAddr]) -> Result<Self> {
        // The system's temporary directory may be in memory, and the log is meant to be on disk.
        let (port, dir) = (Port::claim(), TempDir::new_in(env!("CARGO_TARGET_TMPDIR"))?);
        let messages = File::create(dir.path().join(MESSAGES))?;
        let mut command = Command::new(&contender.program);
        command
            .args(["--bind", "127.0.0.1", "--port", &port.to_string()])
            .args([OsStr::new("--dir"), dir.path().as_ref()]);
        if contender.is_zmesh() {
            command.arg("--stop-with-stdin").args(upstream.iter().map(|peer| format!("--peer={peer}")));
        } else {
            command.args(["--appendonly", "yes", "--appendfsync", "everysec", "--save", ""]);
            command.args(["--repl-diskless-sync-delay", "0"]);
            for primary in upstream {
                command.args(["--replicaof", "127.0.0.1", &primary.port().to_string()]);
            }
        }
        command.args(&contender.flags).stdin(Stdio::piped()).stdout(messages.try_clone()?).stderr(messages);
        let mut server = Self { process: Running(command.spawn()?), command, port, dir };
        server.await_port()?;
        Ok(server)
    }

    fn await_port(&mut self) -> Result<()> {
        wait::until("the server listens", POLL, || match self.process.0.try_wait()? {
            Some(status) => {
                Err(format!("the server stopped ({status}):\n{}", fs::read_to_string(self.dir.path().join(MESSAGES))?)
                    .into())
            }
            None => Ok(self.connect().is_ok()),
        })
    }

    /// Kills it and starts it again. Returns when it was started.
    pub fn restart(&mut self) -> Result<Instant> {
        self.process.0.kill()?;
        self.process.0.wait()?;
        let start = Instant::now();
        self.process = Running(self.command.spawn()?);
        self.await_port().map(|()| start)
    }

    pub fn connect(&self) -> Result<Client> {
        Ok(Client::connect(self.port.address, wait::PATIENCE)?)
    }

    /// User and system time of all threads. A peer's forked children, which rewrite its log, are not counted.
    fn cpu_seconds(&self) -> Result<f64> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.process.0.id()))?;
        // The 14th and 15th fields. The second is a name in brackets, which may have spaces.
        let fields = stat.rsplit(')').next().unwrap_or_default().split_whitespace().skip(11).take(2);
        let ticks = fields.map(str::parse::<f64>).sum::<std::result::Result<f64, _>>()?;
        Ok(ticks / rustix::param::clock_ticks_per_second() as f64)
    }

    pub fn resident_bytes(&self) -> Result<f64> {
        let statm = fs::read_to_string(format!("/proc/{}/statm", self.process.0.id()))?;
        let pages: f64 = statm.split_whitespace().nth(1).unwrap_or_default().parse()?;
        Ok(pages * rustix::param::page_size() as f64)
    }

    pub fn await_idle(&self) -> Result<()> {
        wait::until("the server is idle", POLL, || Ok(!self.is_busy()?))
    }

    /// Whether it is loading, or writing a snapshot or a new log.
    fn is_busy(&self) -> Result<bool> {
        const BUSY: [&str; 4] =
            ["loading:1", "rdb_bgsave_in_progress:1", "aof_rewrite_in_progress:1", "aof_rewrite_scheduled:1"];
        Ok(self.connect()?.text(&["INFO", "persistence"])?.lines().any(|line| BUSY.contains(&line)))
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Links {
    Direct,
    /// Through proxies that count the bytes, and delay them by so much each way.
    Proxied(Duration),
}

/// One or more servers of one contender, which replicate to each other.
pub struct Group {
    pub servers: Vec<Server>,
    proxies: Vec<Proxy>,
    writers: usize,
}

impl Group {
    pub fn start(contender: &Contender, nodes: usize, links: Links) -> Result<Self> {
        let writers = if contender.is_zmesh() { nodes } else { 1 };
        let mut group = Self { servers: Vec::new(), proxies: Vec::new(), writers };
        for _ in 0..nodes {
            let mut upstream: Vec<_> = group.servers.iter().take(writers).map(|server| server.port.address).collect();
            if let Links::Proxied(delay) = links {
                for address in &mut upstream {
                    let proxy = Proxy::delayed(*address, delay);
                    *address = proxy.port.address;
                    group.proxies.push(proxy);
                }
            }
            group.servers.push(Server::start(contender, &upstream)?);
        }
        group.settle()?;
        Ok(group)
    }

    /// The servers that take writes.
    pub fn writers(&self) -> &[Server] {
        &self.servers[..self.writers]
    }

    /// Waits until every server has every write. Each writer's writes arrive in order, so a last one stands for all.
    pub fn sync(&self) -> Result<()> {
        let mark = |writer: &Server| {
            let key = format!("sync:{}", writer.port);
            Ok((Frame::BulkString(writer.connect()?.text(&["INCR", &key])?.into()), key))
        };
        for (mark, key) in self.writers().iter().map(mark).collect::<Result<Vec<_>>>()? {
            for server in &self.servers {
                let mut client = server.connect()?;
                wait::until("the writes are replicated", POLL, || Ok(client.call(&["GET", &key])? == mark))?;
            }
        }
        Ok(())
    }

    /// Waits until the servers are in step and have no work left over.
    pub fn settle(&self) -> Result<()> {
        self.sync()?;
        self.servers.iter().try_for_each(Server::await_idle)
    }

    pub fn cpu_seconds(&self) -> Result<f64> {
        self.servers.iter().map(Server::cpu_seconds).sum()
    }

    /// The bytes on all counted links, in both directions.
    pub fn link_bytes(&self) -> u64 {
        self.proxies.iter().map(Proxy::bytes).sum()
    }
}
