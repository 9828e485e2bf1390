//! Clients of boards with ties, of elements that expire, of bitmaps and of HyperLogLogs, on nodes that evict.
//!
//! The model does not follow their keys. What each must hold in the end is worked out from the ops that survive.

use std::collections::{BTreeMap, BTreeSet};

use zmesh::command;
use zmesh::crdt::Time;
use zmesh::resp::{OwnedRequest, Protocol, Reply};
use zmesh::store::{Access, Policy, Preference, Store, Txn};

use super::world::{STEP_MS, Shape, Totals, World};
use crate::seeds::{self, pick, trace};
use crate::store::rig::{NOW, Rig};

const DB: u8 = 13;
/// Longer than a run, and than any clock is wrong.
const AGES_MS: u64 = 1 << 40;

/// What one op of a client did.
#[derive(Debug)]
enum Deed {
    Scored(u8, u64),
    SetBit(u64),
    ClearedBit(u64),
    Counted(u64),
    /// An element with a name of its own, in a key, and whether it expires.
    Added(&'static str, String, bool),
    Cached(String),
    Evicted(String),
}

#[derive(Debug, Default)]
struct Counts {
    ties: u64,
    cleared_bits: u64,
    evictions: u64,
    expired: u64,
}

struct Clients<'w, 't> {
    world: World<'t>,
    counts: &'w mut Counts,
    deeds: Vec<(usize, Deed)>,
    number: u64,
}

/// Runs a command, and returns its reply's lines but for the lengths.
fn run(txn: &mut Txn, line: &str) -> Vec<String> {
    let (request, mut out): (OwnedRequest, _) = (line.split(' ').collect(), Reply::new(Protocol::Resp2));
    let result = command::run(command::resolve(request.as_request()).unwrap(), request.as_request(), DB, txn, &mut out);
    result.unwrap_or_else(|error| panic!("{line}: {error}"));
    let text = String::from_utf8_lossy(out.as_bytes());
    text.lines().filter(|line| !line.starts_with(['*', '$'])).map(String::from).collect()
}

fn sorted(store: &Store, now: Time, line: &str) -> BTreeSet<String> {
    run(&mut store.exclusive(now), line).into_iter().collect()
}

impl Clients<'_, '_> {
    fn new_request(&mut self) -> (Vec<String>, Option<Deed>) {
        self.number += 1;
        let (rng, number) = (&mut self.world.rng, self.number);
        let (name, millis, shared) = (format!("e{number}"), rng.u16(1..1500), rng.u8(..4));
        let (key, add, kind) =
            pick(rng, &[("h", "HSET h {} 1", 'H'), ("s", "SADD s {}", 'S'), ("z", "ZADD z 1 {}", 'Z')]);
        let about = |verb: &str, name: &str| {
            format!("{kind}{verb} {} 1 {name}", if kind == 'H' { "FIELDS" } else { "MEMBERS" })
        };
        let expire = |name: &str| about(&format!("PEXPIRE {key} {millis}"), name);
        let (one, bit) = (|line: String, deed| (vec![line], deed), rng.u64(..=number) * 5);
        match rng.u8(..24) {
            0..5 => {
                let (player, points) = (rng.u8(..12), rng.u64(1..3));
                let lines = vec!["CRDT.CREATE board highest-first".into(), format!("ZINCRBY board {points} p{player}")];
                (lines, Some(Deed::Scored(player, points)))
            }
            5..8 => one(format!("SETBIT bits {} 1", number * 5), Some(Deed::SetBit(number * 5))),
            8..11 => one(format!("BITFIELD bits SET u1 {bit} 0"), Some(Deed::ClearedBit(bit))),
            11..13 => one(format!("PFADD sketch {number}"), Some(Deed::Counted(number))),
            13 => one(add.replace("{}", &name), Some(Deed::Added(key, name, false))),
            14..16 => (vec![add.replace("{}", &name), expire(&name)], Some(Deed::Added(key, name, true))),
            16 => one(format!("HSETEX h PX {millis} FIELDS 1 {name} 1"), Some(Deed::Added("h", name, true))),
            17..19 => one(format!("SET c{number} 1 PX {AGES_MS}"), Some(Deed::Cached(format!("c{number}")))),
            // All nodes contend for these, and must agree on whatever comes of it.
            _ => {
                let shared = shared.to_string();
                let choices = [
                    add.replace("{}", &shared),
                    expire(&shared),
                    expire(&shared),
                    about(&format!("PERSIST {key}"), &shared),
                    format!("HINCRBY h {shared} 1"),
                    format!("ZINCRBY z 1 {shared}"),
                    format!("HGETEX h PX {millis} FIELDS 1 {shared}"),
                    format!("HGETDEL h FIELDS 1 {shared}"),
                    format!("HSETEX h KEEPTTL FIELDS 1 {shared} 7"),
                    format!("SETBIT any {bit} {}", rng.u8(..2)),
                    pick(rng, &["DEL any", "SET any text", "APPEND any more", "BITOP OR any any bits"]).into(),
                    pick(rng, &["DEL united", "PFMERGE united sketch", "CRDT.CREATE z lowest-first"]).into(),
                ];
                one(rng.choice(choices).unwrap(), None)
            }
        }
    }

    /// Lets a node make at most one op, and notes its deed if it does.
    fn act(&mut self, at: usize, act: impl FnOnce(&Store, Time) -> Option<Deed>) {
        let (store, now) = (self.world.store(at), self.world.machines[at].command_time(self.world.now_ms));
        let op = self.world.oracle.history.ops.len();
        let deed = self.world.oracle.op(&store, (&store.clock(), now), |_| act(&store, now));
        trace!("{}: {} at {}: {deed:?}", self.world.now_ms, self.world.machines[at].name, now.millis());
        self.world.machines[at].process.as_mut().unwrap().reply();
        self.deeds.extend(deed.filter(|_| self.world.oracle.history.ops.len() > op).map(|deed| (op, deed)));
    }

    fn request(&mut self, at: usize) {
        let (lines, deed) = self.new_request();
        self.act(at, |store, now| {
            let mut txn = store.shared(now);
            if lines.len() > 1 {
                txn.begin_joint(DB, lines.iter().map(|line| line.split(' ').nth(1).unwrap().as_bytes()), Access::Write);
            }
            let replies: Vec<_> = lines.iter().map(|line| run(&mut txn, line)).collect();
            trace!("  {lines:?} -> {replies:?}");
            // To clear a bit past the end only makes the string longer.
            deed.filter(|deed| !matches!(deed, Deed::ClearedBit(_)) || replies[0] == [":1"])
        });
    }

    fn evict(&mut self, at: usize) {
        let preferences = [Preference::LeastRecent, Preference::LeastFrequent, Preference::Any, Preference::SoonestDue];
        let (preference, mut rng) = (pick(&mut self.world.rng, &preferences), self.world.rng.fork());
        self.act(at, |store, now| {
            let before = sorted(store, now, "KEYS c*");
            store.evict(now, Policy { preference, only_expiring: true }, 5, &mut rng);
            let gone = &before - &sorted(store, now, "KEYS c*");
            assert_eq!(gone.len(), before.len().min(1), "one eviction took {gone:?}");
            gone.into_iter().next().map(Deed::Evicted)
        });
    }

    fn suffer(&mut self) {
        let faults = self.world.draw_short_faults();
        let rng = &mut self.world.rng;
        let steps_per_fault = pick(rng, &[20, 60]);
        for _ in 0..rng.u64(4000..8000) / STEP_MS {
            let at = self.world.rng.usize(..self.world.machines.len());
            match self.world.rng.u8(..100) {
                _ if !self.world.serves(at) => {}
                0..3 => self.evict(at),
                3..80 => self.request(at),
                _ => {}
            }
            if self.world.rng.u8(..steps_per_fault) == 0 {
                let fault = pick(&mut self.world.rng, &faults);
                self.world.strike(fault);
            }
            self.world.step();
        }
    }

    /// The nodes have the same writes. They are read when every deadline of an element has long passed.
    fn check_outcome(&mut self) {
        let stores: Vec<_> = self.world.in_service().into_iter().map(|at| self.world.store(at)).collect();
        let (store, seen) = (&stores[0], self.world.oracle.seen(&stores[0]));
        let later = Time::from_millis(NOW.millis() + AGES_MS / 2);
        for line in
            ["ZRANGE z 0 -1 WITHSCORES", "ZRANGE board 0 -1", "HMGET h 0 1 2 3", "SCARD s", "GET any", "GET united"]
        {
            let replies: BTreeSet<_> = stores.iter().map(|store| run(&mut store.shared(later), line)).collect();
            assert_eq!(replies.len(), 1, "the nodes differ in {line}: {replies:?}");
        }
        let (mut board, mut lasting) = (BTreeMap::<u8, (u64, u64)>::new(), BTreeMap::<&str, BTreeSet<String>>::new());
        let (mut bits, mut cleared, mut cached, mut evicted) =
            (BTreeSet::new(), BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
        let mut counted = String::from("PFADD fresh");
        for (op, deed) in self.deeds.iter().filter(|(op, _)| seen.has(*op)) {
            match deed {
                Deed::Scored(player, points) => {
                    let (score, since) = board.entry(*player).or_default();
                    (*score, *since) = (*score + points, self.world.oracle.history.ops[*op].time.max(*since));
                }
                Deed::SetBit(bit) => _ = bits.insert(*bit),
                Deed::ClearedBit(bit) => _ = cleared.insert(*bit),
                Deed::Counted(number) => counted += &format!(" {number}"),
                Deed::Added(key, name, false) => _ = lasting.entry(key).or_default().insert(name.clone()),
                Deed::Added(..) => self.counts.expired += 1,
                Deed::Cached(key) => _ = cached.insert(key.clone()),
                Deed::Evicted(key) => _ = evicted.insert(key.clone()),
            }
        }
        let read = |line: &str| run(&mut store.shared(later), line);
        let ranks = read("ZREVRANGE board 0 -1 WITHSCORES");
        assert_eq!(ranks.len(), 2 * board.len());
        let standing = |pair: &[String]| {
            let (score, since) = board[&pair[0][1..].parse().unwrap()];
            assert_eq!(pair[1], score.to_string(), "the score of {}", pair[0]);
            (std::cmp::Reverse(score), Time(since).millis())
        };
        let standings: Vec<_> = ranks.chunks(2).map(standing).collect();
        assert!(standings.is_sorted(), "a later player is ahead: {ranks:?}, {standings:?}");
        self.counts.ties += standings.windows(2).filter(|pair| pair[0].0 == pair[1].0).count() as u64;

        let bits = &bits - &cleared;
        assert_eq!(read("BITCOUNT bits"), [format!(":{}", bits.len())]);
        assert!(bits.iter().all(|bit| read(&format!("GETBIT bits {bit}")) == [":1"]), "a bit is lost");
        assert_eq!(read("PFCOUNT sketch"), count_alone(&counted));
        for (key, list) in [("h", "HKEYS h"), ("s", "SMEMBERS s"), ("z", "ZRANGE z 0 -1")] {
            let mut held = sorted(store, later, list);
            held.retain(|name| name.starts_with('e'));
            assert_eq!(held, lasting.remove(key).unwrap_or_default(), "what lasts in {key}");
        }
        assert_eq!(sorted(store, later, "KEYS c*"), &cached - &evicted);
        self.counts.cleared_bits += cleared.len() as u64;
        self.counts.evictions += evicted.len() as u64;
    }

    /// With right clocks, what has expired is erased although no client asks for it.
    fn check_erasure(&mut self) {
        self.world.pass(6000);
        let mortal = self.deeds.iter().filter_map(|(_, deed)| match deed {
            Deed::Added(key, name, true) => Some((key, name)),
            _ => None,
        });
        for (key, name) in mortal.filter(|_| self.world.wrong_clocks.is_empty()) {
            for process in self.world.processes() {
                let mut txn = process.store.shared(Time::ZERO);
                txn.lock(DB, [key.as_bytes()], Access::Read);
                txn.explain(key.as_bytes(), Some(name.as_bytes()), |write| {
                    assert_ne!(write.member, name.as_bytes(), "{name} is still held in {key}");
                    true
                });
            }
        }
    }
}

/// What one node counts, given all the elements.
fn count_alone(pfadd: &str) -> Vec<String> {
    let rig = Rig::moved_on(&mut fastrand::Rng::with_seed(0), 1);
    run(&mut rig.store(0).shared(NOW), pfadd);
    run(&mut rig.store(0).shared(NOW), "PFCOUNT fresh")
}

#[test]
fn ties_expiries_bits_sketches_and_evictions_end_as_their_writes_say() {
    let (mut counts, mut runs) = (Counts::default(), 0);
    seeds::for_each(30, |rng| {
        let mut totals = Totals::default();
        let shape = if rng.bool() { Shape::Full } else { Shape::Any };
        let world = World::new(rng.fork(), shape, &mut totals);
        let mut clients = Clients { world, counts: &mut counts, deeds: Vec::new(), number: 0 };
        clients.suffer();
        clients.world.recover();
        clients.check_erasure();
        clients.world.shut_down();
        clients.world.recover();
        clients.check_outcome();
        runs += 1;
    });
    println!("{runs} runs: {counts:#?}");
    let Counts { ties, cleared_bits, evictions, expired } = counts;
    assert!(runs < 30 || ![ties, cleared_bits, evictions, expired].contains(&0), "a path is unused");
}
