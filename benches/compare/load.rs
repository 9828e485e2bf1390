//! Requests: redis-benchmark for the timed load, and plain pipelines for exact, repeatable data.

use std::io::{Read, Seek};
use std::process::{Command, Stdio};
use std::time::Duration;

use zmesh::resp::client::{Client, Frame};

use crate::rows::{Bulk, CONNECTIONS, Fill, Scale, Speed};
use crate::servers::{Running, Server};
use crate::{Result, wait};

/// What the clients saw.
#[derive(Clone, Copy, Default)]
pub struct Service {
    pub requests: f64,
    pub seconds: f64,
    pub p50_ms: f64,
    pub p99_ms: f64,
}

/// Shares a load evenly between servers. The time and the latencies are the worst that any of them gave.
pub fn drive(servers: &[Server], speed: &Speed, scale: Scale) -> Result<Service> {
    let connections = CONNECTIONS.div_ceil(servers.len());
    // redis-benchmark sends whole pipelines.
    let requests = (scale.of(speed.requests) / servers.len()).next_multiple_of(speed.depth);
    let mut loads = Vec::new();
    for server in servers {
        let output = tempfile::tempfile()?;
        let mut command = Command::new("redis-benchmark");
        command.args(["--csv", "-h", "127.0.0.1", "-p", &server.port.to_string()]);
        for (flag, number) in
            [("-c", connections), ("-n", requests), ("-P", speed.depth), ("-r", scale.of(speed.keyspace))]
        {
            command.args([flag, &number.to_string()]);
        }
        command
            .args(speed.command.split(' '))
            .stdin(Stdio::null())
            .stdout(output.try_clone()?)
            .stderr(output.try_clone()?);
        loads.push((Running(command.spawn()?), output));
    }

    let mut total = Service::default();
    for (Running(child), output) in &mut loads {
        wait::until("redis-benchmark ends", Duration::from_millis(20), || Ok(child.try_wait()?.is_some()))?;
        let mut text = String::new();
        output.rewind()?;
        output.read_to_string(&mut text)?;
        // It exits with a failure at the first error reply, so errors are never counted as speed.
        let figures = ["rps", "p50_latency_ms", "p99_latency_ms"].map(|name| column(&text, name));
        let (true, [Some(rate), Some(p50), Some(p99)]) = (child.wait()?.success(), figures) else {
            return Err(format!("redis-benchmark (6.2 or later) gave no figures:\n{text}").into());
        };
        total = Service {
            requests: total.requests + requests as f64,
            seconds: total.seconds.max(requests as f64 / rate),
            p50_ms: total.p50_ms.max(p50),
            p99_ms: total.p99_ms.max(p99),
        };
    }
    Ok(total)
}

fn column(csv: &str, name: &str) -> Option<f64> {
    let mut rows =
        csv.lines().filter_map(|line| line.strip_prefix('"')?.strip_suffix('"')).map(|row| row.split("\",\""));
    let (_, value) = rows.next()?.zip(rows.next()?).find(|(heading, _)| *heading == name)?;
    value.parse().ok()
}

/// The numbers below `count` in a random order, each with a random score. Both are the same every time.
fn elements(count: usize) -> impl Iterator<Item = (usize, usize)> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut numbers: Vec<_> = (0..count).collect();
    random.shuffle(&mut numbers);
    numbers.into_iter().map(move |number| (number, random.usize(..count)))
}

/// Writes `count` elements, each with commands of its own.
pub fn fill(server: &Server, fill: Fill, count: usize) -> Result<()> {
    // Few enough that the connection's buffers add nothing to the server's memory.
    const DEPTH: usize = 500;
    let (mut client, mut queued) = (server.connect()?, 0);
    for (number, score) in elements(count) {
        queued += queue(&mut client, fill(number, score).split("; "));
        if queued >= DEPTH {
            check_replies(&mut client, std::mem::take(&mut queued))?;
        }
    }
    check_replies(&mut client, queued)
}

/// Writes `count` elements, a hundred to a command.
pub fn fill_in_bulk(server: &Server, bulk: &Bulk, count: usize) -> Result<()> {
    let command = |elements: &[(usize, usize)]| {
        let arguments: Vec<_> = elements.iter().map(|&(number, score)| (bulk.element)(number, score)).collect();
        format!("{} {}", bulk.command, arguments.join(" "))
    };
    let (mut client, elements) = (server.connect()?, elements(count).collect::<Vec<_>>());
    elements.chunks(2000).try_for_each(|batch| pipeline(&mut client, batch.chunks(100).map(command)))
}

pub fn run(server: &Server, command: &str) -> Result<()> {
    pipeline(&mut server.connect()?, [command])
}

/// Sends the commands in one write, and checks their replies.
pub fn pipeline(client: &mut Client, commands: impl IntoIterator<Item: AsRef<str>>) -> Result<()> {
    let queued = queue(client, commands);
    check_replies(client, queued)
}

/// Returns how many there were.
fn queue(client: &mut Client, commands: impl IntoIterator<Item: AsRef<str>>) -> usize {
    let mut queued = 0;
    for command in commands {
        client.queue(&command.as_ref().split(' ').collect::<Vec<_>>());
        queued += 1;
    }
    queued
}

fn check_replies(client: &mut Client, count: usize) -> Result<()> {
    wait::check_signals()?;
    (0..count).try_for_each(|_| check(&client.reply()?))
}

fn check(reply: &Frame) -> Result<()> {
    match reply {
        Frame::Error(error) => Err(format!("the server replied {error:?}").into()),
        Frame::Array(replies) => replies.iter().try_for_each(check),
        _ => Ok(()),
    }
}
