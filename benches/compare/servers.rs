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
use crate::{Result, cpu, wait};

const MESSAGES: &str = "messages";
const POLL: Duration = Duration::from_millis(10);

pub const IDS: [&str; 4] = ["zmesh", "redis7", "redis8", "valkey"];
/// The peers that are measured only if a variable names their program.
const OPTIONAL: [(&str, &str); 2] = [("redis8", "REDIS8_SERVER"), ("valkey", "VALKEY_SERVER")];

#[derive(Clone)]
pub struct Contender {
    /// What `--only` calls it.
    id: &'static str,
    /// With the major version, for Redis.
    pub name: String,
    pub version: String,
    program: PathBuf,
    flags: Vec<&'static str>,
}

impl Contender {
    /// zmesh, then those of its peers that `only` names, or else all that there are.
    pub fn find_all(zmesh: Option<PathBuf>, only: &[&str]) -> Result<Vec<Self>> {
        version("redis-benchmark".as_ref(), "install redis-tools")?;
        let mut all = vec![Self::find("zmesh", zmesh.unwrap_or(env!("CARGO_BIN_EXE_zmesh").into()), "check --zmesh")?];
        if only.is_empty() || only.contains(&"redis7") {
            all.push(Self::find("redis7", "redis-server".into(), "install redis-server")?);
        }
        for (id, variable) in OPTIONAL.into_iter().filter(|(id, _)| only.is_empty() || only.contains(id)) {
            match std::env::var_os(variable).filter(|program| !program.is_empty()) {
                Some(program) => all.push(Self::find(id, program.into(), &format!("check {variable}"))?),
                None if only.is_empty() => {}
                None => return Err(format!("--only {id} needs its program; set {variable}").into()),
            }
        }
        Ok(all)
    }

    fn find(id: &'static str, program: PathBuf, advice: &str) -> Result<Self> {
        let version = version(&program, advice)?;
        let name = match id {
            "zmesh" => id.into(),
            "valkey" => "Valkey".into(),
            _ => format!("Redis {}", version.split('.').next().unwrap_or_default()),
        };
        Ok(Self { id, name, version, program, flags: Vec::new() })
    }

    /// The peers that are not among `contenders`.
    pub fn missing_from(contenders: &[Self]) -> Vec<&'static str> {
        IDS.into_iter().filter(|&id| contenders.iter().all(|contender| contender.id != id)).collect()
    }

    /// The product and its whole version.
    pub fn release(&self) -> String {
        format!("{} {}", self.name.split(' ').next().unwrap_or_default(), self.version)
    }

    pub fn with(&self, flags: &[&'static str]) -> Self {
        Self { flags: flags.into(), ..self.clone() }
    }

    pub fn is_zmesh(&self) -> bool {
        self.id == "zmesh"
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
            Some(status) => Err(format!("the server stopped ({status}):\n{}", self.messages()?).into()),
            None => Ok(self.connect().is_ok()),
        })
    }

    fn messages(&self) -> Result<String> {
        Ok(fs::read_to_string(self.dir.path().join(MESSAGES))?)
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
        Ok(cpu::seconds(self.process.0.id())?)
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
    is_mesh: bool,
}

impl Group {
    pub fn start(contender: &Contender, nodes: usize, links: Links) -> Result<Self> {
        let mut group = Self { servers: Vec::new(), proxies: Vec::new(), is_mesh: contender.is_zmesh() };
        for _ in 0..nodes {
            let mut upstream: Vec<_> = group.writers().iter().map(|server| server.port.address).collect();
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
        if self.is_mesh { &self.servers } else { &self.servers[..self.servers.len().min(1)] }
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

    /// The lines in which zmesh nodes have logged that a link dropped.
    pub fn lost_links(&self) -> Result<Vec<String>> {
        let messages = self.servers.iter().map(Server::messages).collect::<Result<String>>()?;
        Ok(messages.lines().filter(|line| line.contains("lost the link")).map(String::from).collect())
    }

    /// Says so if zmesh nodes that have the same writes hold different data. Nobody may be writing.
    pub fn difference(&self) -> Result<Option<String>> {
        if !self.is_mesh {
            return Ok(None);
        }
        self.settle()?;
        let digest = |server: &Server| Ok(server.connect()?.text(&["CRDT.DIGEST"])?);
        let digests = self.servers.iter().map(digest).collect::<Result<Vec<_>>>()?;
        let differ = digests.iter().any(|digest| *digest != digests[0]);
        Ok(differ.then(|| format!("the nodes ended unequal, with the digests {}", digests.join(" and "))))
    }

    pub fn cpu_seconds(&self) -> Result<f64> {
        self.servers.iter().map(Server::cpu_seconds).sum()
    }

    /// The bytes on all counted links, in both directions.
    pub fn link_bytes(&self) -> u64 {
        self.proxies.iter().map(Proxy::bytes).sum()
    }
}
