//! The studies of lists and exclusive keys.

use std::time::{Duration, Instant};

use zmesh::resp::client::Frame;

use crate::Result;
use crate::growth::Figures;
use crate::load::{self, run};
use crate::measure::{resting_bytes, speeds_in_turns};
use crate::mixes::{JOBS, Mix};
use crate::report::Spread;
use crate::rounds::Load;
use crate::rows::{Bulk, CONNECTIONS, KEYSPACE, Scale};
use crate::servers::{Contender, Group, Links, Server};

const ONE_WAY: Duration = Duration::from_millis(80);

pub fn long_lists(contender: &Contender, scale: Scale) -> Result<Figures> {
    let mut figures = Figures::new();
    pass_jobs(contender, scale, &mut figures)?;
    let (group, length) = (Group::start(contender, 1, Links::Direct)?, scale.of(KEYSPACE));
    let elements = Bulk { command: "RPUSH list", element: |number, _| format!("element:{number:012}") };
    load::fill_in_bulk(&group.servers[0], &elements, length)?;
    let (mut client, mut random) = (group.servers[0].connect()?, fastrand::Rng::with_seed(4));
    let lindex: fn(usize) -> String = |index| format!("LINDEX list {index}");
    let linsert: fn(usize) -> String = |index| format!("LINSERT list AFTER element:{index:012} inserted");
    for (name, command, count) in [("LINDEX", lindex, scale.of(100_000)), ("LINSERT", linsert, scale.of(200))] {
        group.settle()?;
        let before = group.cpu_seconds()?;
        for _ in 0..count.div_ceil(20) {
            load::pipeline(&mut client, (0..20).map(|_| command(random.usize(..length))))?;
        }
        let micros = (group.cpu_seconds()? - before) / count.next_multiple_of(20) as f64 * 1e6;
        figures.push((format!("µs of CPU for {name} at random in a million elements"), micros));
    }
    Ok(figures)
}

/// Passes ten million jobs through a queue of 10,000. A zmesh has another member, which is away.
fn pass_jobs(contender: &Contender, scale: Scale, figures: &mut Figures) -> Result<()> {
    let group = Group::start(contender, if contender.is_zmesh() { 2 } else { 1 }, Links::Direct)?;
    let server = &group.servers[0];
    load::fill(server, JOBS, scale.of(500))?;
    group.settle()?;
    group.servers[1..].iter().try_for_each(|other| run(other, "CRDT.PAUSE"))?;
    let mut load = Load::open(server, &Mix::new("LPUSH queue {bytes:100}; RPOP queue"), scale)?;
    for (label, millions) in [("the first million jobs", 1), ("", 9), ("the tenth million", 10)] {
        let (before, answered) = (group.cpu_seconds()?, load.answered);
        while load.answered < scale.of(millions * KEYSPACE).max(answered + 1) {
            load.drive(Duration::from_millis(scale.of(100) as u64))?;
        }
        if !label.is_empty() {
            let speed = (load.answered - answered) as f64 / (group.cpu_seconds()? - before) / 1000.0;
            figures.push((format!("thousands of jobs for each second of CPU, {label}"), speed));
            server.await_idle()?;
            figures.push((format!("MB resident after {label}"), resting_bytes(server, scale)? / 1e6));
        }
    }
    Ok(())
}

pub fn batons(contender: &Contender, scale: Scale) -> Result<Figures> {
    if !contender.is_zmesh() {
        return Ok(Figures::new());
    }
    let groups = [None, Some("hits:*"), Some("other:*")].into_iter().map(|pattern| {
        let group = Group::start(contender, 1, Links::Direct)?;
        pattern.iter().try_for_each(|pattern| run(&group.servers[0], &format!("CRDT.EXCLUSIVE ADD {pattern}")))?;
        Ok(group)
    });
    let speeds = speeds_in_turns(&groups.collect::<Result<Vec<_>>>()?, &Mix::new("INCR hits:{key}"), scale)?;
    let mut figures = vec![
        ("INCR where the baton is, to the rate without a rule".into(), speeds[1] / speeds[0]),
        ("INCR of keys that no rule matches, to the same".into(), speeds[2] / speeds[0]),
    ];
    let group = Group::start(contender, 3, Links::Proxied(ONE_WAY))?;
    group.settle()?;
    run(&group.servers[0], "CRDT.EXCLUSIVE ADD stock")?;
    let mut fetches = Vec::new();
    for server in group.servers.iter().cycle().skip(1).take(scale.of(12)) {
        std::thread::sleep(3 * ONE_WAY);
        fetches.extend(increment_until(server, Instant::now())?);
    }
    figures.push(("ms to fetch the baton, with 80 ms each way".into(), Spread::of(fetches).median));
    let end = Instant::now() + Duration::from_millis(scale.of(10_000) as u64);
    let clients = std::thread::scope(|scope| {
        let servers = group.servers.iter().flat_map(|server| [server; CONNECTIONS]);
        let clients: Vec<_> = servers.map(|server| scope.spawn(move || increment_until(server, end))).collect();
        clients.into_iter().map(|client| client.join().map_err(|_| "a client panicked")?).collect::<Result<Vec<_>>>()
    })?;
    let counts = clients.iter().map(Vec::len);
    let (total, fewest) = (counts.clone().sum::<usize>() as f64, counts.min().unwrap_or(0) as f64);
    let longest = clients.iter().flatten().copied().fold(0.0, f64::max);
    figures.push(("50 clients on each of three such nodes: the longest wait, in ms".into(), longest));
    figures.push(("the writes of the least served, to the mean".into(), fewest * clients.len() as f64 / total));
    figures.push(("thousands of writes a second in all".into(), total / scale.of(10_000) as f64));
    Ok(figures)
}

/// Writes an exclusive key at least once, and returns how many milliseconds each write took.
fn increment_until(server: &Server, end: Instant) -> Result<Vec<f64>> {
    let (mut client, mut waits) = (server.connect()?, Vec::new());
    while waits.is_empty() || Instant::now() < end {
        let start = Instant::now();
        match client.call(&["INCR", "stock"])? {
            Frame::Integer(_) => waits.push(start.elapsed().as_secs_f64() * 1000.0),
            reply => return Err(format!("INCR got {reply:?}").into()),
        }
    }
    Ok(waits)
}
