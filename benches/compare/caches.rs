//! The studies of bitmaps, HyperLogLogs and eviction.

use std::time::Duration;

use zmesh::resp::client::Frame;

use crate::Result;
use crate::growth::Figures;
use crate::load::{self, run};
use crate::measure::resting_bytes;
use crate::rows::{Fill, KEYSPACE, Scale};
use crate::servers::{Contender, Group, Links, Server};
use crate::template::letters;

/// Sets one bit in every 80, on average, of a bitmap of 10 MB.
pub const BITS: Fill = |number, random| format!("SETBIT seen {} 1", number * 80 + random % 80);

pub fn bits(contender: &Contender, scale: Scale) -> Result<Figures> {
    const VISITS: Fill = |number, _| format!("PFADD visitors:{} user:{number}", number % 100);
    let mut figures = Figures::new();
    let cases = [
        ("SETBIT", BITS, KEYSPACE, "a bitmap of 10 MB"),
        ("PFADD", VISITS, 2 * KEYSPACE, "100 HyperLogLogs of 20,000"),
    ];
    for (command, fill, count, data) in cases {
        let group = Group::start(contender, 2, Links::Proxied(Duration::ZERO))?;
        let (server, count, before) = (&group.servers[0], scale.of(count), group.link_bytes());
        load::fill(server, fill, count)?;
        group.settle()?;
        figures
            .push((format!("bytes to a peer for each {command}"), (group.link_bytes() - before) as f64 / count as f64));
        let keys = server.connect()?.call(&["KEYS", "[sv][ei]*"])?;
        let Frame::Array(keys) = keys else { return Err(format!("KEYS got {keys:?}").into()) };
        let (mut client, mut bytes) = (server.connect()?, 0.0);
        for key in keys {
            bytes += client.text(&["MEMORY", "USAGE", &zmesh::resp::client::text_of(key)?])?.parse::<f64>()?;
        }
        figures.push((format!("MB by MEMORY USAGE for {data}"), bytes / 1e6));
        drop(group);
        let group = Group::start(contender, 1, Links::Direct)?;
        let empty = group.servers[0].resident_bytes()?;
        load::fill(&group.servers[0], fill, count)?;
        group.settle()?;
        figures
            .push((format!("MB more resident for {data}"), (resting_bytes(&group.servers[0], scale)? - empty) / 1e6));
    }
    Ok(figures)
}

fn used_bytes(server: &Server) -> Result<f64> {
    let info = server.connect()?.text(&["INFO", "memory"])?;
    let figure = |name| info.lines().find_map(|line| line.strip_prefix(name)).unwrap_or("0").parse::<f64>();
    Ok(figure("used_memory:")? - figure("mem_not_counted_for_evict:")?)
}

/// Clients of one node read 300,000 pages of 200 bytes, the popular ones more often, and write those that they miss. There
/// is room for about a fifth.
pub fn eviction(contender: &Contender, scale: Scale) -> Result<Figures> {
    const BATCH: usize = 100;
    let group = Group::start(contender, if contender.is_zmesh() { 3 } else { 1 }, Links::Direct)?;
    let limit = used_bytes(&group.servers[0])? + scale.of(20_000_000).max(1_000_000) as f64;
    for server in &group.servers {
        run(server, &format!("CONFIG SET maxmemory-policy allkeys-lru maxmemory {limit:.0}"))?;
    }
    let (mut client, mut random, page) = (group.servers[0].connect()?, fastrand::Rng::with_seed(5), letters(200));
    let (batches, pages) = (scale.of(20_000), scale.of(300_000) as f64);
    let (mut hits, mut least, mut most) = (0, f64::INFINITY, 0f64);
    for batch in 0..batches {
        let keys: Vec<_> =
            (0..BATCH).map(|_| format!("page:{:012}", (random.f64().powi(4) * pages) as usize)).collect();
        keys.iter().for_each(|key| client.queue(&["GET", key]));
        let mut writes = Vec::new();
        for key in &keys {
            if !matches!(client.reply()?, Frame::BulkString(_)) {
                writes.push(format!("SET {key} {page}"));
            }
        }
        let is_warm = batch >= batches / 2;
        hits += if is_warm { BATCH - writes.len() } else { 0 };
        load::pipeline(&mut client, writes)?;
        for server in group.servers.iter().filter(|_| is_warm && batch % 200 == 0 || batch + 1 == batches) {
            let share = used_bytes(server)? / limit * 100.0;
            (least, most) = (least.min(share), most.max(share));
        }
    }
    Ok(vec![
        ("hits in 100 reads".into(), hits as f64 / (batches - batches / 2) as f64),
        ("thousands of keys kept".into(), client.text(&["DBSIZE"])?.parse::<f64>()? / 1000.0),
        ("the least in use on any node, in % of the limit".into(), least),
        ("the most".into(), most),
    ])
}
