//! How costs grow: with the data, with the mesh, with distance and with threads. It also finds the longest waits.
//!
//! Each study runs on one contender and gives several figures. A peer gives only those that mean something for it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use zmesh::resp::client::Frame;

use crate::load::run;
use crate::measure::{link_bytes, resting_bytes};
use crate::report::Spread;
use crate::rows::{BOARD, KEYSPACE, MESH_KEYSPACE, SET, Scale, Speed, ZADD, ZINCRBY};
use crate::servers::{Contender, Group, Links, Server};
use crate::stalls::Stalled;
use crate::{Result, boards, caches, load, queues, stalls, wait};

pub type Figures = Vec<(String, f64)>;

pub struct Study {
    pub name: &'static str,
    pub title: &'static str,
    run: fn(&Contender, Scale) -> Result<Figures>,
}

pub const STUDIES: [Study; 12] = [
    Study { name: "size", title: "One million members and ten million", run: size },
    Study { name: "waits", title: "The longest wait of a request, in ms, at a million members", run: waits },
    Study { name: "large-stalls", title: "Stalls at ten million members: the longest wait, in ms", run: large_stalls },
    Study { name: "recovery", title: "Seconds until a million members are served", run: recovery },
    Study { name: "distance", title: "Larger and wider meshes", run: distance },
    Study { name: "threads", title: "ZADD over 100 keys, with one thread and with two", run: threads },
    Study { name: "long-lists", title: "Long queues and long lists", run: queues::long_lists },
    Study { name: "batons", title: "Exclusive keys", run: queues::batons },
    Study { name: "ties", title: "A board with ties, to a plain sorted set", run: boards::ties },
    Study { name: "falling-due", title: "A million elements that expire at one moment", run: boards::falling_due },
    Study { name: "bits", title: "Bitmaps and HyperLogLogs", run: caches::bits },
    Study { name: "eviction", title: "A cache under allkeys-lru", run: caches::eviction },
];

impl Study {
    /// Runs the study, and returns its table.
    pub fn report(&self, contenders: &[Contender], rounds: u32, scale: Scale) -> Result<String> {
        let mut rows: Vec<(String, Vec<Vec<f64>>)> = Vec::new();
        for round in 1..=rounds {
            for (column, contender) in contenders.iter().enumerate() {
                let place = format!("round {round} of {rounds}, {}, {}", self.name, contender.name);
                for (label, figure) in (self.run)(contender, scale).map_err(|error| format!("{place}: {error}"))? {
                    eprintln!("{place}: {label}: {figure:.3}");
                    let row = rows.iter().position(|row| row.0 == label).unwrap_or(rows.len());
                    rows.extend((row == rows.len()).then(|| (label, vec![Vec::new(); contenders.len()])));
                    rows[row].1[column].push(figure);
                }
            }
        }
        let names: Vec<_> = contenders.iter().map(|contender| contender.name.as_str()).collect();
        let mut text =
            format!("\n### {}\n\n| | {} |\n| --- |{}\n", self.title, names.join(" | "), " ---: |".repeat(names.len()));
        for (label, columns) in rows {
            let cell =
                |figures: Vec<f64>| if figures.is_empty() { String::new() } else { Spread::of(figures).to_string() };
            text += &format!("| {label} | {} |\n", columns.into_iter().map(cell).collect::<Vec<_>>().join(" | "));
        }
        Ok(text)
    }
}

fn size(contender: &Contender, scale: Scale) -> Result<Figures> {
    let group = Group::start(contender, 1, Links::Direct)?;
    let (server, mut figures, mut costs) = (&group.servers[0], Figures::new(), Vec::new());
    let empty = server.resident_bytes()?;
    for millions in [1, 10] {
        let keyspace = millions * KEYSPACE;
        load::fill(server, ZADD, scale.of(keyspace))?;
        group.settle()?;
        let bytes = (resting_bytes(server, scale)? - empty) / scale.of(keyspace) as f64;
        let before = group.cpu_seconds()?;
        let requests = load::drive(&group.servers, &Speed { keyspace, requests: KEYSPACE, ..BOARD }, scale)?.requests;
        costs.push((group.cpu_seconds()? - before) / requests * 1e6);
        figures.push((format!("bytes for each member, at {millions} million"), bytes));
        figures.push((format!("µs of CPU for each ZINCRBY, at {millions} million"), costs[costs.len() - 1]));
    }
    figures.push(("growth of that cost".into(), costs[1] / costs[0]));
    run(server, "DEL board")?;
    group.settle()?;
    figures.push(("MB still resident after DEL".into(), (resting_bytes(server, scale)? - empty) / 1e6));
    Ok(figures)
}

/// The longest that another client's write to the same key waits while `work` runs.
fn longest_wait(server: &Server, work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let (mut client, is_done) = (server.connect()?, AtomicBool::new(false));
    std::thread::scope(|scope| {
        let probe = scope.spawn(|| -> Result<f64> {
            let mut longest = Duration::ZERO;
            while !is_done.load(Ordering::Relaxed) || longest.is_zero() {
                let start = Instant::now();
                client.call(&["ZADD", "board", "1", "probe"])?;
                longest = longest.max(start.elapsed());
                std::thread::sleep(Duration::from_micros(500));
            }
            Ok(longest.as_secs_f64() * 1000.0)
        });
        let worked = work();
        is_done.store(true, Ordering::Relaxed);
        worked.and(probe.join().map_err(|_| "the probe panicked")?)
    })
}

fn waits(contender: &Contender, scale: Scale) -> Result<Figures> {
    let (group, count) = (Group::start(contender, 1, Links::Direct)?, scale.of(KEYSPACE));
    let (server, mut figures) = (&group.servers[0], Figures::new());
    let mut note = |label: &str, server: &Server, work: &dyn Fn() -> Result<()>| {
        longest_wait(server, work).map(|longest| figures.push((label.into(), longest)))
    };
    note("a sorted set grows", server, &|| load::fill(server, ZADD, count))?;
    note("the keys grow", server, &|| load::fill(server, SET, count))?;
    group.settle()?;
    note("a snapshot", server, &|| run(server, "BGSAVE").and_then(|()| group.settle()))?;
    note("DEL", server, &|| run(server, "DEL board"))?;
    drop(group);
    if contender.is_zmesh() {
        let mesh = Group::start(&contender.with(&["--repl-backlog-size", "0"]), 2, Links::Direct)?;
        let [first, second] = &mesh.servers[..] else { unreachable!("two were started") };
        load::fill(first, ZADD, count)?;
        mesh.settle()?;
        run(second, "CRDT.PAUSE")?;
        load::fill(first, ZINCRBY, count)?;
        mesh.servers.iter().try_for_each(Server::await_idle)?;
        note("a state merge that changes every member", second, &|| {
            run(second, "CRDT.RESUME").and_then(|()| mesh.settle())
        })?;
    }
    Ok(figures)
}

fn large_stalls(contender: &Contender, scale: Scale) -> Result<Figures> {
    let (members, mut figures) = (scale.of(10 * KEYSPACE), Figures::new());
    for (name, stall) in [("DEL", stalls::DEL), ("RENAME", stalls::RENAME)].iter().filter(|_| contender.is_zmesh()) {
        let Stalled { waits, fault } = stall.measure(&stalls::prepare(contender, members)?, members, scale)?;
        if let Some(fault) = fault {
            return Err(format!("{name} held a reader up for {:.0} ms, and: {fault}", waits.reader_ms).into());
        }
        figures.push((format!("{name}: a client that reads the key and writes others"), waits.reader_ms));
        figures.push((format!("{name}: a client that increments its members"), waits.incrementer_ms));
        figures.push((format!("{name}: the client that sent it"), waits.sender_ms));
    }
    Ok(figures)
}

fn recovery(contender: &Contender, scale: Scale) -> Result<Figures> {
    let (mut group, count) = (Group::start(contender, 1, Links::Direct)?, scale.of(KEYSPACE));
    let until_full = |server: &Server, start: Instant| {
        let is_full = || {
            Ok(matches!(server.connect()?.call(&["ZCARD", "board"])?, Frame::Integer(held) if held as usize == count))
        };
        wait::until("every member is there", Duration::from_millis(5), is_full).map(|()| start.elapsed().as_secs_f64())
    };
    load::fill(&group.servers[0], ZADD, count)?;
    let mut figures = Figures::new();
    for label in ["a restart after the writes", "a restart after BGREWRITEAOF"] {
        group.settle()?;
        let start = group.servers[0].restart()?;
        figures.push((label.into(), until_full(&group.servers[0], start)?));
        let start = Instant::now();
        let joined = Server::start(contender, &[group.servers[0].port.address])?;
        figures.push((label.replace("a restart", "a new node"), until_full(&joined, start)?));
        drop(joined);
        group.settle()?;
        run(&group.servers[0], "BGREWRITEAOF")?;
    }
    Ok(figures)
}

fn distance(contender: &Contender, scale: Scale) -> Result<Figures> {
    let mut figures = Figures::new();
    for nodes in [2, 3, 5, 9] {
        figures.push((format!("bytes for each op and receiver, {nodes} nodes"), link_bytes(contender, nodes, scale)?));
    }
    for millis in [0, 80] {
        let group = Group::start(contender, 3, Links::Proxied(Duration::from_millis(millis)))?;
        let light = Speed { keyspace: MESH_KEYSPACE, requests: 30_000, depth: 1, ..BOARD };
        let p50_ms = load::drive(&group.servers[..1], &light, scale)?.p50_ms;
        figures.push((format!("p50 ms of a local ZINCRBY, {millis} ms each way"), p50_ms));
        let heavy =
            load::drive(group.writers(), &Speed { keyspace: MESH_KEYSPACE, requests: 600_000, ..BOARD }, scale)?;
        let start = Instant::now();
        group.sync()?;
        figures.push((
            format!("thousands of ZINCRBY a second, {millis} ms each way"),
            heavy.requests / heavy.seconds / 1000.0,
        ));
        figures.push((
            format!("ms from then until all have all, {millis} ms each way"),
            start.elapsed().as_secs_f64() * 1000.0,
        ));
    }
    Ok(figures)
}

fn threads(contender: &Contender, scale: Scale) -> Result<Figures> {
    let mut figures = Figures::new();
    for threads in ["1", "2"].into_iter().filter(|_| contender.is_zmesh()) {
        let group = Group::start(&contender.with(&["--io-threads", threads]), 1, Links::Direct)?;
        let load = Speed {
            command: "ZADD board:__rand_int__ __rand_int__ user:__rand_int__",
            keyspace: 100,
            requests: 2_000_000,
            ..BOARD
        };
        let before = group.cpu_seconds()?;
        let service = load::drive(&group.servers, &load, scale)?;
        figures
            .push((format!("thousands a second, `io-threads {threads}`"), service.requests / service.seconds / 1000.0));
        figures
            .push((format!("cores in use, `io-threads {threads}`"), (group.cpu_seconds()? - before) / service.seconds));
    }
    Ok(figures)
}
