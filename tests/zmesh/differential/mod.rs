//! Sends the same random commands, valid and invalid, to zmesh and to `REDIS8_SERVER` and `VALKEY_SERVER`, and
//! compares the replies and the final contents. `ZMESH_SEED=N` replays a seed, and `ZMESH_SEEDS=N` runs that many.

mod generator;

use std::collections::BTreeSet;
use std::env;

use fastrand::Rng;
use zmesh::command::{self, COMMANDS, Group, Spec};
use zmesh::resp::OwnedRequest;

use crate::harness::{Frame, Node, Redis, Wire};

const SEEDS: u64 = 10;
const PIPELINES_PER_SEED: usize = 20;
const LINES_PER_PIPELINE: usize = 100;

/// The commands whose replies are random, or describe the server or the moment, or end the conversation.
const NOT_COMPARED: &str = "\
    scan randomkey quit reset client|id client|list client|info info time role shutdown save bgsave bgrewriteaof \
    lastsave monitor memory|usage command command|count command|info command|docs object|idletime client|caching";
/// Neither peer has these, nor those that let members expire.
const NEWER: &str = "delex digest msetex";
/// The commands whose replies have no order.
const UNORDERED: &str = "\
    zrandmember zscan smembers spop srandmember sscan sunion sinter sdiff hkeys hvals hgetall hrandfield hscan keys";

/// Errors of Redis 7.2, each with a part of what Valkey says in its place.
const REWORDED: &[(&str, &str)] = &[("ERR could not decode requested zset member", "does not exist")];

fn is_among(names: &str, name: &str) -> bool {
    names.split(' ').any(|listed| listed == name)
}

fn spec_of(command: &str) -> Option<&'static Spec> {
    command::lookup(OwnedRequest::from_iter(command.split(' ')).as_request()).ok()
}

#[test]
fn the_generator_covers_every_command_with_a_deterministic_reply() {
    let mut rng = Rng::with_seed(0);
    let commands = generator::lines().flat_map(|line| [line; 50]).flat_map(|line| generator::generate(line, &mut rng));
    let covered: BTreeSet<_> = commands.filter_map(|command| Some(spec_of(&command)?.name)).collect();
    for spec in &COMMANDS {
        let is_own = (spec.group == Group::Mesh && spec.name != "wait") || spec.name.ends_with("|help");
        if !spec.subcommands().is_empty() {
            continue;
        }
        let is_exempt = is_own
            || is_among(NOT_COMPARED, spec.name)
            || is_among(NEWER, spec.name)
            || spec.usage().contains("MEMBERS nummembers");
        assert_ne!(covered.contains(spec.name), is_exempt, "{} must be either generated or exempt", spec.name);
    }
}

struct Pair {
    ours: Wire,
    theirs: Wire,
    is_redis_8: bool,
    differences: Vec<String>,
}

impl Pair {
    /// Sends the commands as one pipeline, and returns zmesh's replies.
    fn compare(&mut self, commands: &[String]) -> Vec<Frame> {
        let requests: String = commands.iter().map(|command| Wire::encode(command)).collect();
        self.theirs.write(&requests);
        self.ours.write(&requests);
        commands.iter().map(|command| self.compare_replies(command)).collect()
    }

    fn compare_replies(&mut self, command: &str) -> Frame {
        let name = spec_of(command).map_or("", |spec| spec.name);
        let [ours, theirs] = [self.ours.frame(), self.theirs.frame()].map(|mut reply| {
            if is_among(UNORDERED, name) {
                sort(
                    &mut reply,
                    (is_among("zscan hscan hgetall", name) && !command.ends_with("novalues"))
                        || (name.contains("rand") && command.contains("with")),
                );
            }
            reply
        });
        let [ours, theirs] = [ours, theirs].map(|mut reply| {
            blur(&mut reply, name);
            reply
        });
        if !self.agree(name, &ours, &theirs) {
            self.differences.push(format!("{command}\n   zmesh: {ours:?}\n  theirs: {theirs:?}"));
        }
        ours
    }

    fn agree(&self, name: &str, ours: &Frame, theirs: &Frame) -> bool {
        match (ours, theirs) {
            _ if ours == theirs => true,
            (Frame::List(a, ours), Frame::List(b, theirs)) if a == b && ours.len() == theirs.len() => {
                ours.iter().zip(theirs).all(|(ours, theirs)| self.agree(name, ours, theirs))
            }
            (Frame::Text('-', ours), Frame::Text('-', theirs)) => {
                REWORDED.iter().any(|(redis, valkey)| ours.starts_with(redis) && theirs.contains(valkey))
            }
            // zmesh stores no sign with a score of zero.
            (Frame::Text(a, ours), Frame::Text(b, theirs)) if a == b && ours == "0" && theirs == "-0" => true,
            (Frame::Text(a, ours), Frame::Text(b, theirs)) if a == b => {
                let (Ok(ours), Ok(theirs)) = (ours.parse::<f64>(), theirs.parse::<f64>()) else { return false };
                // The servers read their clocks at different moments.
                let slack = match name {
                    "ttl" | "expiretime" | "httl" | "hexpiretime" => 30.0,
                    "pttl" | "pexpiretime" | "hpttl" | "hpexpiretime" => 30_000.0,
                    // Redis 8 prints a coordinate's shortest digits, and 7.2 printed 17 places.
                    _ if self.is_redis_8 && name.starts_with("geo") => return (ours - theirs).abs() <= 1e-17,
                    // ZSCAN of a large sorted set gives 17 digits.
                    _ => return name == "zscan" && ours == theirs,
                };
                ours > 0.0 && theirs > 0.0 && (ours - theirs).abs() < slack
            }
            _ => false,
        }
    }

    fn compare_contents(&mut self) {
        for db in [1, 0] {
            let replies = self.compare(&[format!("select {db}"), "keys *".into()]);
            let Frame::List(_, keys) = &replies[1] else { panic!("KEYS gave no list") };
            for key in keys.iter().map(Frame::to_string).map(|key| if key.is_empty() { "\"\"".into() } else { key }) {
                let reads = [
                    "type ^",
                    "pexpiretime ^",
                    "get ^",
                    "smembers ^",
                    "hgetall ^",
                    "zrange ^ 0 -1 withscores",
                    "lrange ^ 0 -1",
                    "xrange ^ - +",
                ];
                self.compare(&reads.map(|read| read.replace('^', &key)));
            }
        }
    }
}

/// Blanks what a reply about a stream says of times, and of how Redis stores it.
fn blur(reply: &mut Frame, name: &str) {
    let Frame::List(_, items) = reply else { return };
    let (is_info, mut follows_name) = (name.starts_with("xinfo"), false);
    let is_pending = name == "xpending" && items.len() == 4 && matches!(items[0], Frame::Text('$', _));
    for (index, item) in items.iter_mut().enumerate() {
        let is_vague = std::mem::replace(
            &mut follows_name,
            is_info && is_among("idle inactive radix-tree-keys radix-tree-nodes", &item.to_string()),
        );
        match item {
            Frame::Text(':', number) if number == "-1" => {}
            Frame::Text(':', number) if is_vague || (is_info && number.len() == 13) || (is_pending && index == 2) => {
                number.clear();
            }
            _ => blur(item, name),
        }
    }
}

/// Sorts the lists in a reply. With `pairs`, a flat list keeps each name beside its value.
fn sort(reply: &mut Frame, pairs: bool) {
    let Frame::List(_, items) = reply else { return };
    match &mut items[..] {
        [Frame::Text(..), page @ Frame::List(..)] => sort(page, pairs),
        [Frame::Text(..), ..] if pairs => {
            let mut chunks: Vec<_> = items.chunks(2).collect();
            chunks.sort();
            *items = chunks.concat();
        }
        _ => items.sort(),
    }
}

fn compare_in(protocol: u8) {
    for (variable, is_redis_8) in [("REDIS8_SERVER", true), ("VALKEY_SERVER", false)] {
        let program = env::var_os(variable).unwrap_or_else(|| panic!("set {variable}, as .ci/run does"));
        compare_with(&Redis::start(program, &[]), is_redis_8, protocol);
    }
}

fn compare_with(other: &Redis, is_redis_8: bool, protocol: u8) {
    let node = Node::started(&[]);
    let number = |name| env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let mut failures = Vec::new();
    for seed in number("ZMESH_SEED").map_or(0..number("ZMESH_SEEDS").unwrap_or(SEEDS), |seed| seed..seed + 1) {
        let [mut ours, mut theirs] = [node.wire(), Wire::to(other.port.address)];
        for wire in [&mut ours, &mut theirs] {
            let limits = "hash-max-listpack-entries 128 zset-max-listpack-entries 128 slowlog-log-slower-than -1";
            assert_eq!(wire.run_all(&format!("hello {protocol}; flushall; config set {limits}")), "OK");
        }
        let lines: Vec<_> =
            generator::lines().filter(|line| !line.starts_with(if is_redis_8 { "V " } else { "8 " })).collect();
        let (mut pair, mut rng) = (Pair { ours, theirs, is_redis_8, differences: Vec::new() }, Rng::with_seed(seed));
        for _ in 0..PIPELINES_PER_SEED {
            let commands =
                (0..LINES_PER_PIPELINE).flat_map(|_| generator::generate(lines[rng.usize(..lines.len())], &mut rng));
            pair.compare(&commands.collect::<Vec<_>>());
        }
        pair.compare_contents();
        failures.extend(
            pair.differences
                .iter()
                .take(8)
                .map(|difference| format!("ZMESH_SEED={seed}, Redis 8 {is_redis_8}: {difference}")),
        );
    }
    assert!(failures.is_empty(), "the replies differ:\n{}", failures.join("\n"));
}

#[test]
#[ignore = "it needs Redis 8 and Valkey"]
fn replies_and_contents_match_in_resp2() {
    compare_in(2);
}

#[test]
#[ignore = "it needs Redis 8 and Valkey"]
fn replies_and_contents_match_in_resp3() {
    compare_in(3);
}
