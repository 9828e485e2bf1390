//! What a client and a link see: two linked nodes with default settings, and one command at a time.

use std::fmt::Write;
use std::io::{Error, Result};
use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use tempfile::TempDir;
use zmesh::resp::client::Client;

use crate::ports::Port;
use crate::{KEY, PLAIN, SETS, member};

const PATIENCE: Duration = Duration::from_secs(30);
const TIMED_CALLS: usize = 5_000;
const COUNTED_CALLS: usize = 200;

struct Node {
    process: Child,
    port: Port,
    _dir: TempDir,
}

impl Node {
    fn start(name: &str, peer: Option<SocketAddr>) -> Result<Self> {
        let (port, dir) = (Port::claim(), TempDir::new_in(env!("CARGO_TARGET_TMPDIR"))?);
        let mut command = Command::new(env!("CARGO_BIN_EXE_zmesh"));
        command.args(["--stop-with-stdin", "--node-id", name, "--port", &port.to_string(), "--dir"]).arg(dir.path());
        command.args(peer.map(|peer| format!("--peer={peer}")));
        let process = command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
        Ok(Self { process, port, _dir: dir })
    }

    fn connect(&self) -> Result<Client> {
        let start = Instant::now();
        loop {
            let attempt = Client::connect(self.port.address, PATIENCE);
            match attempt.and_then(|mut client| client.text(&["PING"]).map(|_| client)) {
                Err(_) if start.elapsed() < PATIENCE => std::thread::sleep(Duration::from_millis(10)),
                outcome => return outcome,
            }
        }
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

struct Pair {
    writer: Client,
    peer: Client,
}

impl Pair {
    fn sync(&mut self) -> Result<()> {
        let token = self.writer.text(&["CRDT.CLOCK"])?;
        let reply = self.peer.text(&["CRDT.WAIT", &token, &PATIENCE.as_millis().to_string()])?;
        if reply == "1" { Ok(()) } else { Err(Error::other("the peer did not catch up")) }
    }

    fn bytes_sent(&mut self) -> Result<f64> {
        self.sync()?;
        // INFO's counts are renewed every 50 ms.
        std::thread::sleep(std::time::Duration::from_millis(120));
        let info = self.writer.text(&["INFO", "crdt"])?;
        let bytes = info.lines().find_map(|line| line.strip_prefix("bytes_sent:")?.parse().ok());
        bytes.ok_or(Error::other("INFO has no bytes_sent"))
    }

    /// The 99th percentile of a command's time in milliseconds, and its bytes on the link when it has a frame to itself.
    fn measure(&mut self, name: &str, argument: impl Fn(usize) -> String) -> Result<(f64, f64)> {
        let call = |writer: &mut Client, number| {
            let (argument, start) = (argument(number), Instant::now());
            assert_eq!(writer.text(&[name, KEY, &argument])?, "1", "{name} changed nothing");
            Ok(start.elapsed())
        };
        let mut times = (0..TIMED_CALLS).map(|number| call(&mut self.writer, number)).collect::<Result<Vec<_>>>()?;
        times.sort();
        let before = self.bytes_sent()?;
        for number in TIMED_CALLS..TIMED_CALLS + COUNTED_CALLS {
            call(&mut self.writer, number)?;
            self.sync()?;
        }
        Ok((times[TIMED_CALLS * 99 / 100].as_secs_f64() * 1e3, (self.bytes_sent()? - before) / COUNTED_CALLS as f64))
    }
}

/// A table of the figures. For sets it gives the best kind's and the worst's.
pub fn measure() -> Result<String> {
    let first = Node::start("node1", None)?;
    let second = Node::start("node2", Some(first.port.address))?;
    let mut pair = Pair { writer: first.connect()?, peer: second.connect()? };
    let (mut adds, mut removes) = (Vec::new(), Vec::new());
    for kind in SETS {
        if kind != PLAIN {
            pair.writer.text(&["CRDT.CREATE", KEY, kind])?;
        }
        adds.push(pair.measure("SADD", member)?);
        if kind != "g-set" {
            removes.push(pair.measure("SREM", member)?);
        }
        pair.writer.text(&["DEL", KEY])?;
    }
    let now = SystemTime::now().duration_since(UNIX_EPOCH).map_err(Error::other)?.as_millis() as usize;
    let update = |number| {
        let time = format!(r#"{{"physical_time":{},"logical":0}}"#, now + number);
        format!(r#"{{"value":"es","timestamp":{time},"device_id":"living-room-tv"}}"#)
    };
    let registers = vec![pair.measure("CRDT.MERGE", update)?];

    let mut table = String::from("| figure | zmesh |\n| --- | --- |\n");
    for (name, figures) in [("SADD", adds), ("SREM", removes), ("register merge", registers)] {
        let (times, bytes) = figures.into_iter().unzip();
        let _ = writeln!(table, "| {name}, 99th percentile | {} ms |", span(times, 3));
        let _ = writeln!(table, "| {name}, on the wire | {} bytes |", span(bytes, 0));
    }
    Ok(table)
}

fn span(mut figures: Vec<f64>, decimals: usize) -> String {
    figures.sort_by(f64::total_cmp);
    let mut ends = [0, figures.len() - 1].map(|index| format!("{:.decimals$}", figures[index])).to_vec();
    ends.dedup();
    ends.join(" to ")
}
