//! How each kind of row is measured, once.

use std::time::{Duration, Instant};

use zmesh::resp::client::Frame;

use crate::load::{self, Service};
use crate::mixes::Mix;
use crate::report::Spread;
use crate::rounds::Load;
use crate::rows::{Fill, KEYSPACE, MESH_KEYSPACE, Method, Row, Scale, Speed, ZINCRBY};
use crate::servers::{Contender, Group, Links, Server};
use crate::stalls::{self, Stalled, Waits};
use crate::{Result, wait};

#[derive(Default)]
pub struct Sample {
    /// In the unit that the row or its table names.
    pub figure: f64,
    /// Present in the rows on speed.
    pub service: Option<Service>,
    /// Present in the rows on stalls.
    pub waits: Option<Waits>,
    /// What went wrong on the servers, although there is a figure.
    pub fault: Option<String>,
}

/// `kept` holds the servers of the row before, if that [left its data](Row::leaves_data_for) for this one.
pub fn measure(row: &Row, contender: &Contender, kept: &mut Option<Group>, scale: Scale) -> Result<Sample> {
    let figure = match &row.method {
        Method::Speed(load) => return speed(kept_or(kept, || prepare(contender, load, scale))?, load, scale),
        Method::Stall(stall) => {
            let members = scale.of(KEYSPACE);
            let Stalled { waits, fault } =
                stall.measure(kept_or(kept, || stalls::prepare(contender, members))?, members, scale)?;
            return Ok(Sample { figure: waits.reader_ms, waits: Some(waits), fault, service: None });
        }
        Method::Rounds(mix) => mix_speeds(std::slice::from_ref(contender), mix, scale).map(|speeds| speeds[0]),
        &Method::Memory { fill, elements, nodes } => memory(contender, fill, scale.of(elements), nodes, scale),
        Method::LinkBytes => link_bytes(contender, 3, scale),
        Method::Delay => delay(contender, scale),
    }?;
    Ok(Sample { figure, ..Sample::default() })
}

fn kept_or(kept: &mut Option<Group>, prepare: impl FnOnce() -> Result<Group>) -> Result<&Group> {
    let group = kept.take().map_or_else(prepare, Ok)?;
    Ok(kept.insert(group))
}

fn prepare(contender: &Contender, speed: &Speed, scale: Scale) -> Result<Group> {
    let group = Group::start(contender, speed.nodes, Links::Direct)?;
    if let Some(fill) = &speed.fill {
        load::fill_in_bulk(&group.servers[0], fill, scale.of(speed.keyspace))?;
    }
    Ok(group)
}

/// What `load` returns, and the seconds of CPU that it cost the servers.
fn cost<T>(group: &Group, load: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    group.settle()?;
    let before = group.cpu_seconds()?;
    let result = load()?;
    // Work that the load caused counts, even if it is done after the last reply.
    group.settle()?;
    Ok((result, group.cpu_seconds()? - before))
}

fn speed(group: &Group, speed: &Speed, scale: Scale) -> Result<Sample> {
    let (service, seconds) = cost(group, || load::drive(group.writers(), speed, scale))?;
    Ok(Sample { figure: service.requests / seconds / 1000.0, service: Some(service), ..Sample::default() })
}

/// The contenders take short turns, since the machine's speed drifts by a quarter from one second to the next. All the CPU
/// that a server uses from the first turn to the last counts, also between its own.
pub fn mix_speeds(contenders: &[Contender], mix: &Mix, scale: Scale) -> Result<Vec<f64>> {
    let groups = contenders.iter().map(|contender| Group::start(contender, 1, Links::Direct));
    speeds_in_turns(&groups.collect::<Result<Vec<_>>>()?, mix, scale)
}

/// The same on servers that the caller starts.
pub fn speeds_in_turns(groups: &[Group], mix: &Mix, scale: Scale) -> Result<Vec<f64>> {
    const TURNS: u32 = 20;
    let whole = Duration::from_millis(scale.of(1000) as u64);
    let mut runs = Vec::new();
    for group in groups {
        if let Some(fill) = mix.fill {
            load::fill(&group.servers[0], fill, scale.of(mix.keys))?;
        }
        group.settle()?;
        runs.push((Load::open(&group.servers[0], mix, scale)?, group, Duration::ZERO));
    }
    let before = runs.iter().map(|(_, group, _)| group.cpu_seconds()).collect::<Result<Vec<_>>>()?;
    for turn in 1..=TURNS {
        for (load, _, spent) in runs.iter_mut().filter(|(.., spent)| *spent < whole * turn / TURNS) {
            let start = Instant::now();
            load.drive(whole / TURNS)?;
            *spent += start.elapsed();
        }
    }
    let speed = |((load, group, _), before): (&(Load, &Group, _), f64)| {
        group.settle()?;
        Ok(load.answered as f64 / (group.cpu_seconds()? - before) / 1000.0)
    };
    runs.iter().zip(before).map(speed).collect()
}

fn memory(contender: &Contender, fill: Fill, count: usize, nodes: usize, scale: Scale) -> Result<f64> {
    let group = Group::start(contender, nodes, Links::Direct)?;
    let before = group.servers[0].resident_bytes()?;
    group.writers().iter().try_for_each(|writer| load::fill(writer, fill, count))?;
    group.settle()?;
    Ok((resting_bytes(&group.servers[0], scale)? - before) / count as f64)
}

/// Resident memory once it has stopped falling, since allocators give freed pages back after a delay.
pub fn resting_bytes(server: &Server, scale: Scale) -> Result<f64> {
    let rest = Duration::from_millis(scale.of(3000) as u64);
    let (mut level, mut since) = (f64::INFINITY, Instant::now());
    wait::until("memory comes to rest", rest / 30, || {
        let now = server.resident_bytes()?;
        if now < level * 0.995 {
            (level, since) = (now, Instant::now());
        }
        Ok(since.elapsed() >= rest)
    })?;
    server.resident_bytes()
}

/// Increments go 20 at a time to each writer in turn. Acknowledgements and heartbeats count too.
pub fn link_bytes(contender: &Contender, nodes: usize, scale: Scale) -> Result<f64> {
    const BATCH: usize = 20;
    let group = Group::start(contender, nodes, Links::Proxied(Duration::ZERO))?;
    let mut clients = group.writers().iter().map(Server::connect).collect::<Result<Vec<_>>>()?;
    let mut random = fastrand::Rng::with_seed(1);
    let (batches, before) = (scale.of(10_000), group.link_bytes());
    for turn in (0..clients.len()).cycle().take(batches) {
        load::pipeline(&mut clients[turn], (0..BATCH).map(|_| ZINCRBY(random.usize(..scale.of(MESH_KEYSPACE)), 1)))?;
    }
    group.sync()?;
    Ok((group.link_bytes() - before) as f64 / (batches * BATCH * (group.servers.len() - 1)) as f64)
}

/// From sending a write to one node until a read on another returns it, with nothing else going on.
fn delay(contender: &Contender, scale: Scale) -> Result<f64> {
    let group = Group::start(contender, 3, Links::Direct)?;
    let (mut writer, mut reader) = (group.servers[0].connect()?, group.servers[1].connect()?);
    let mut delays = Vec::new();
    for _ in 0..scale.of(500) {
        std::thread::sleep(Duration::from_millis(1));
        let start = Instant::now();
        let score = Frame::BulkString(writer.text(&["ZINCRBY", "board", "1", "user"])?.into());
        wait::until("the write shows", Duration::ZERO, || Ok(reader.call(&["ZSCORE", "board", "user"])? == score))?;
        delays.push(start.elapsed().as_secs_f64() * 1000.0);
    }
    Ok(Spread::of(delays).median)
}
