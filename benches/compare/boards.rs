//! The studies of boards with ties, and of members that expire.

use std::time::{Duration, Instant, SystemTime};

use crate::growth::Figures;
use crate::load::{self, run};
use crate::measure::{resting_bytes, speeds_in_turns};
use crate::mixes::Mix;
use crate::rows::{BULK_BOARD, Bulk, KEYSPACE, Scale};
use crate::servers::{Contender, Group, Links};
use crate::{Result, stalls, wait};

const ONE_SCORE: Bulk = Bulk { command: "ZADD board", element: |number, _| format!("7 user:{number:012}") };

/// Each figure is that of a board with ties, divided by that of a plain sorted set.
pub fn ties(contender: &Contender, scale: Scale) -> Result<Figures> {
    let mut figures = Figures::new();
    let spread = ("a million scores", BULK_BOARD, "ZADD board {below:1000000} user:{key}");
    let tied = ("one score", ONE_SCORE, "ZADD board 8 user:{key}; ZADD board 7 user:{key}");
    for (scores, bulk, zadd) in [spread, tied].into_iter().filter(|_| contender.is_zmesh()) {
        let (mut groups, mut sizes) = (Vec::new(), Vec::new());
        for create in [None, Some("CRDT.CREATE board highest-first")] {
            let group = Group::start(contender, 1, Links::Direct)?;
            let server = &group.servers[0];
            let empty = server.resident_bytes()?;
            create.iter().try_for_each(|create| run(server, create))?;
            load::fill_in_bulk(server, &bulk, scale.of(KEYSPACE))?;
            group.settle()?;
            sizes.push(resting_bytes(server, scale)? - empty);
            groups.push(group);
        }
        figures.push((format!("memory, {scores}"), sizes[1] / sizes[0]));
        for round in ["ZREVRANK board user:{key}", "ZREVRANGE board 0 9 WITHSCORES", zadd, "ZINCRBY board 1 user:{key}"]
        {
            let speeds = speeds_in_turns(&groups, &Mix { keys: KEYSPACE, ..Mix::new(round) }, scale)?;
            let command = round.split(' ').next().unwrap_or_default();
            figures.push((format!("speed of {command}, {scores}"), speeds[1] / speeds[0]));
        }
    }
    Ok(figures)
}

/// A million fields of a hash, and on zmesh members of a sorted set, fall due at one moment.
pub fn falling_due(contender: &Contender, scale: Scale) -> Result<Figures> {
    const FIELDS: Bulk = Bulk { command: "HSET large", element: |number, _| format!("user:{number:012} 1") };
    const MEMBERS: Bulk = Bulk { command: "ZADD large", ..BULK_BOARD };
    let hash = ("fields", FIELDS, "HPEXPIREAT", "HLEN");
    let board = ("members", MEMBERS, "ZPEXPIREAT", "ZCARD");
    let (count, mut figures) = (scale.of(KEYSPACE), Figures::new());
    let cases = [(hash, contender.name != "Redis 7"), (board, contender.is_zmesh())];
    for ((elements, bulk, expire, length), _) in cases.into_iter().filter(|(_, is_known)| *is_known) {
        let group = Group::start(contender, 2, Links::Direct)?;
        let (server, lead) = (&group.servers[0], Duration::from_millis(scale.of(6000).max(500) as u64));
        let empty = server.resident_bytes()?;
        load::fill_in_bulk(server, &bulk, count)?;
        let (due, deadline) = (Instant::now() + lead, (SystemTime::UNIX_EPOCH.elapsed()? + lead).as_millis());
        let mut client = server.connect()?;
        for first in (0..count).step_by(1000) {
            let names: Vec<_> = (first..count.min(first + 1000)).map(|number| format!("user:{number:012}")).collect();
            load::pipeline(
                &mut client,
                [format!("{expire} large {deadline} {elements} {} {}", names.len(), names.join(" "))],
            )?;
        }
        group.settle()?;
        let bytes = (server.resident_bytes()? - empty) / count as f64;
        let mut own_ms = 0.0;
        let others_ms = stalls::of_other_keys(&group, || {
            std::thread::sleep((due + Duration::from_millis(2)).saturating_duration_since(Instant::now()));
            let start = Instant::now();
            wait::until("all have expired", Duration::from_millis(10), || Ok(client.text(&[length, "large"])? == "0"))?;
            own_ms = start.elapsed().as_secs_f64() * 1000.0;
            stalls::await_rest(&group, 0.1, lead / 6)
        })?;
        figures.push((format!("{elements}: bytes for each, with its expiry"), bytes));
        figures.push((format!("{elements}: the longest wait of other keys' clients, in ms"), others_ms));
        figures.push((format!("{elements}: ms until {length} gives 0"), own_ms));
    }
    Ok(figures)
}
