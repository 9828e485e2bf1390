//! Attempts, errands and ops that are given later times, with other writes at every point where they can come between.
//!
//! What an attempt replies and leaves must be what the same commands do at once on a copy of the store. One that is undone
//! must leave nothing, and in the end all nodes must agree.

use fastrand::Rng;
use zmesh::command::{self, flag};
use zmesh::crdt::Time;
use zmesh::resp::{OwnedRequest, Protocol, Reply};
use zmesh::store::{Access, Offer, Receipt, Retry, Store, Txn};

use super::rig::{self, NOW, Rig, Snapshot};
use crate::seeds::{self, pair, pick, trace};

const BOARDS: [&str; 3] = ["a", "b", "c"];
const OTHERS: [&str; 4] = ["s", "t", "h", "x"];
const MEMBERS: usize = 14;

fn request(line: &str) -> OwnedRequest {
    line.split(' ').collect()
}

fn run(txn: &mut Txn, db: u8, line: &str) -> String {
    let (request, mut out) = (request(line), Reply::new(Protocol::Resp2));
    let spec = command::resolve(request.as_request()).unwrap();
    if let Err(error) = command::run(spec, request.as_request(), db, txn, &mut out) {
        out.error(&error);
    }
    String::from_utf8_lossy(out.as_bytes()).into()
}

/// All that users can see.
fn contents(store: &Store, now: Time) -> Vec<String> {
    let mut seen = Vec::new();
    for (db, key) in [0, 1].into_iter().flat_map(|db| BOARDS.iter().chain(&OTHERS).map(move |key| (db, key))) {
        let read = |line: String| run(&mut store.shared(now), db, &line);
        let whole = ["TYPE {}", "PTTL {}", "GET {}", "ZRANGE {} 0 -1 WITHSCORES", "SCARD {}", "HLEN {}"];
        seen.extend(whole.map(|line| format!("{key} in {db}: {:?}", read(line.replace("{}", key)))));
        let members: String = (0..MEMBERS).map(|member| format!(" {member}")).collect();
        let each = ["SMISMEMBER {}", "HMGET {}", "ZPTTL {} MEMBERS 14", "SPTTL {} MEMBERS 14", "HPTTL {} FIELDS 14"];
        seen.extend(each.map(|line| format!("{key} in {db}: {:?}", read(line.replace("{}", key) + &members))));
    }
    seen
}

fn small_write(rng: &mut Rng) -> String {
    let (board, member, number) = (pick(rng, &BOARDS), rng.usize(..MEMBERS), rng.u8(..6));
    let (set, long) = (pick(rng, &["s", "t"]), "y".repeat(rng.usize(1..90)));
    let millis = rng.u16(1..300);
    match rng.u8(..32) {
        0..6 => format!("ZINCRBY {board} {number} {member}"),
        6..9 => format!("ZADD {board} {number} {member} 1.5 {}", rng.usize(..MEMBERS)),
        9 => format!("ZREM {board} {member}"),
        10..13 => format!("SADD {set} {member} {}", rng.usize(..MEMBERS)),
        13 => format!("SREM {set} {member}"),
        14 | 15 => format!("HINCRBY h {member} {number}"),
        16 | 17 => format!("APPEND x {long}"),
        18 => format!("SETRANGE x {} {long}", rng.usize(..200)),
        19 => {
            pick(rng, &["SET x 5", "SET x 7 PX 400", "INCR x", "INCRBYFLOAT x 0.1", "DEL x", "SET x 1 KEEPTTL"]).into()
        }
        20 => format!("PEXPIRE {} {}", pick(rng, &["a", "b", "h", "x"]), rng.u16(50..900)),
        21 => format!("PERSIST {board}"),
        22 => format!("CRDT.CREATE t {}", pick(rng, &["g-set", "2p-set"])),
        23 | 24 => format!("ZPEXPIRE {board} {millis} MEMBERS 2 {member} {}", rng.usize(..MEMBERS)),
        25 => format!("SPEXPIRE s {millis} MEMBERS 1 {member}"),
        26 => format!("HSETEX h PX {millis} FIELDS 1 {member} {number}"),
        27 => format!("ZPERSIST {board} MEMBERS 1 {member}"),
        28 => format!("CRDT.CREATE {board} {}", pick(rng, &["highest-first", "lowest-first"])),
        29 => format!("SETBIT x {} {}", rng.usize(..2000), number % 2),
        30 => format!("PFADD x {member}"),
        _ => format!("ZINCRBY {board} 0.25 {member}"),
    }
}

fn large_write(rng: &mut Rng) -> String {
    let mut any = || if rng.u8(..3) > 0 { pick(rng, &BOARDS) } else { pick(rng, &OTHERS) };
    let (one, two, three) = (any(), any(), any());
    let (low, high) = (rng.i8(0..4), rng.i8(-4..0));
    match rng.u8(..15) {
        0 => format!("DEL {one} {two}"),
        1 => format!("RENAME {one} {two}"),
        2 => format!("COPY {one} {two} REPLACE"),
        3 => format!("COPY {one} {two} DB 1 REPLACE"),
        4 | 5 => format!("ZREMRANGEBYRANK {one} {low} {high}"),
        6 => format!("ZREMRANGEBYSCORE {one} {low} 9"),
        7 | 8 => format!("ZUNIONSTORE {one} 2 {two} {three} WEIGHTS 2 1 AGGREGATE {}", pick(rng, &["SUM", "MAX"])),
        9 => format!("{} {one} 2 {two} {three}", pick(rng, &["ZINTERSTORE", "ZDIFFSTORE"])),
        10 => format!("ZRANGESTORE {one} {two} {low} {high}"),
        11 | 12 => {
            format!("{} {one} {}", pick(rng, &["SUNIONSTORE", "SINTERSTORE", "SDIFFSTORE"]), pick(rng, &["s t", "t s"]))
        }
        13 => format!("SET {one} 1"),
        _ => pick(rng, &["FLUSHALL", "MOVE a 1", "ZCARD a"]).into(),
    }
}

/// A node's clients, and its clock.
struct Clients<'a> {
    rng: &'a mut Rng,
    now: Time,
}

impl Clients<'_> {
    fn tick(&mut self) -> Time {
        self.now = Time::from_millis(self.now.millis() + pick(self.rng, &[0, 0, 1, 5, 40]));
        self.now
    }

    /// What others do while no lock is held.
    fn meddle(&mut self, store: &Store) {
        for _ in 0..pick(self.rng, &[0, 0, 1, 2, 9]) {
            let line = if self.rng.u8(..30) == 0 { large_write(self.rng) } else { small_write(self.rng) };
            trace!("  meanwhile: {line}");
            let now = self.tick();
            run(&mut if line == "FLUSHALL" { store.exclusive(now) } else { store.shared(now) }, 0, &line);
        }
    }

    /// Logs another op while one is under way.
    fn overtake(&mut self, store: &Store, txn: &Txn) {
        if !txn.is_exclusive() && self.rng.u8(..3) == 0 {
            trace!("  another op is logged first");
            run(
                &mut store.shared(Time::from_millis(self.now.millis() + pick(self.rng, &[0, 0, 100]))),
                9,
                "INCR other",
            );
        }
    }

    fn go_on(&mut self, store: &Store, retry: &mut Retry) {
        let now = self.tick();
        store.work(retry, &|| now).unwrap();
        self.meddle(store);
    }

    /// Runs commands as EXEC does, or one as any other is.
    fn transact(&mut self, store: &Store, lines: &[String]) {
        let needs_all =
            lines.iter().any(|line| command::resolve(request(line).as_request()).unwrap().has(flag::EXCLUSIVE));
        let mut retry = None;
        for _ in 0..500 {
            let (now, before) = (self.tick(), Snapshot::read(store.capture()));
            let (digest, seen) = (store.digest(), contents(store, now));
            trace!("{} attempts {lines:?}", store.writer().origin.node);
            let mut txn = if needs_all { store.exclusive(now) } else { store.shared(now) };
            txn.attempt(retry.take());
            if lines.len() > 1 {
                assert!(txn.begin_joint(0, [&b"a"[..]], Access::Write));
            }
            let mut replies = Vec::new();
            for line in lines {
                if !txn.is_set_back() {
                    replies.push(run(&mut txn, 0, line));
                    self.overtake(store, &txn);
                }
            }
            if txn.stands() {
                self.overtake(store, &txn);
                drop(txn);
                self.compare(store, &before, lines, &replies);
                return;
            }
            let next = retry.insert(txn.take_retry().unwrap());
            drop(txn);
            let (after, is_alone) = (store.digest(), store.clock() == digest.1);
            assert!(
                contents(store, now) == seen && (after == digest || !is_alone),
                "an attempt that was undone left something"
            );
            self.go_on(store, next);
        }
        panic!("{lines:?} does not end");
    }

    fn compare(&mut self, store: &Store, before: &Snapshot, lines: &[String], replies: &[String]) {
        let copy = rig::store_with(self.rng, usize::MAX);
        copy.set_time(Time::HORIZON);
        copy.load(before.image(&copy).unwrap());
        // As the same origin, since a write treats its own origin's void expiries apart.
        copy.begin(store.writer().origin.clone(), store.writer().member).unwrap();
        copy.set_witnesses(store.witnesses());
        let mut txn = copy.exclusive(self.now);
        assert_eq!(
            replies,
            lines.iter().map(|line| run(&mut txn, 0, line)).collect::<Vec<_>>(),
            "the replies to {lines:?}"
        );
        drop(txn);
        for (found, expected) in contents(store, self.now).into_iter().zip(contents(&copy, self.now)) {
            assert_eq!(found, expected, "after {lines:?}");
        }
    }

    fn receive(&mut self, store: &Store, offer: Offer) -> bool {
        let mut retry = None;
        for _ in 0..500 {
            let (digest, mut txn) = (store.digest(), store.shared(self.now));
            txn.attempt(retry.take());
            let receipt = txn.receive(offer).unwrap();
            let Some(next) = txn.take_retry() else { return receipt == Receipt::Applied };
            drop(txn);
            assert_eq!(store.digest(), digest, "an op that was undone left something");
            self.go_on(store, retry.insert(next));
        }
        panic!("an op is never applied");
    }
}

#[test]
fn an_attempt_that_stands_does_what_its_commands_do_at_once() {
    seeds::for_each(40, |rng| {
        let mut rig = if rng.u8(..8) == 0 { Rig::new(rng, 3) } else { Rig::moved_on(rng, 3) };
        let mut clients = Clients { rng, now: NOW };
        for _ in 0..80 {
            let (from, to) = pair(clients.rng, 3);
            match clients.rng.u8(..12) {
                0..4 => (0..4).for_each(|_| clients.meddle(rig.store(from))),
                4..8 => {
                    let any = |rng: &mut Rng| if rng.bool() { large_write(rng) } else { small_write(rng) };
                    let lines: Vec<_> = (0..pick(clients.rng, &[1, 1, 2, 5])).map(|_| any(clients.rng)).collect();
                    clients.transact(rig.store(from), &lines);
                }
                8..10 => rig.offer_ops(from, to, |store, offer| clients.receive(store, offer)),
                10 => rig.sync(clients.rng, from, to),
                _ => (0..3).for_each(|at| rig.collect(at)),
            }
        }
        rig.converge(clients.rng);
        assert!(rig.stores().all(|store| !store.needs_mending()), "a marker was collected too early");
        (0..3).for_each(|at| rig.collect(at));
        for store in rig.stores() {
            assert_eq!(contents(store, clients.now), contents(rig.store(0), clients.now));
            assert_eq!(store.marker_count(), 0);
        }
    });
}
