//! Requests: redis-benchmark for the timed load, and plain pipelines for exact, repeatable data.

use std::io::{Read, Seek};
use std::process::{Command, Stdio};
use std::time::Duration;

use zmesh::resp::client::{Client, Frame};

use crate::rows::{CONNECTIONS, Fill, Scale, Speed};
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

/// Writes `count` elements, one to a command, in a random order and with random scores that are the same every time.
pub fn fill(server: &Server, fill: Fill, count: usize) -> Result<()> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut numbers: Vec<_> = (0..count).collect();
    random.shuffle(&mut numbers);
    let mut client = server.connect()?;
    for batch in numbers.chunks(500) {
        pipeline(&mut client, batch.iter().map(|&number| fill(number, random.usize(..count))))?;
    }
    Ok(())
}

/// Sends the commands in one write, and checks their replies.
pub fn pipeline(client: &mut Client, commands: impl Iterator<Item = String>) -> Result<()> {
    wait::check_signals()?;
    let mut sent = 0;
    for command in commands {
        client.queue(&command.split(' ').collect::<Vec<_>>());
        sent += 1;
    }
    for _ in 0..sent {
        if let Frame::Error(error) = client.reply()? {
            return Err(format!("the server replied {error:?}").into());
        }
    }
    Ok(())
}
