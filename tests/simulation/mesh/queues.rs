//! Clients of lists, streams and exclusive keys, and the stewards that they need.
//!
//! The model does not follow their keys. What they are promised is checked on the history of ops: an exclusive group's
//! writes form one sequence, no element of a list is lost, and a consumer group gets every entry.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use zmesh::command;
use zmesh::crdt::Time;
use zmesh::crdt::members::Tenure;
use zmesh::resp::{OwnedRequest, Protocol, Reply};
use zmesh::store::{Access, Retry, Steward, Store, Surroundings, Txn};

use super::faults::Fault;
use super::world::{STEP_MS, Shape, Totals, World};
use crate::model::Seen;
use crate::seeds::{self, pick, trace};

const DB: u8 = 14;
const PATTERNS: [&str; 2] = ["x:*", "y:*"];
const TIMEOUT_MS: u64 = 2000;

/// What one op of a client did. Every value is made once, and begins with a `v`.
#[derive(Debug)]
enum Deed {
    Pushed(&'static str, String),
    Popped(&'static str, String),
    Added(String),
    Delivered(Vec<String>),
}

struct Waiting {
    lines: Vec<String>,
    retry: Box<Retry>,
    until_ms: u64,
}

/// What a process has beside its store.
#[derive(Default)]
struct Attendant {
    started: usize,
    steward: Steward,
    waiting: Vec<Waiting>,
}

/// An op that was made under a baton.
struct Ruled {
    op: usize,
    pattern: &'static str,
    /// Whether the manual promises nothing of it: its node did not know every member, or it was once lost on all of them.
    is_excepted: bool,
}

#[derive(Debug, Default)]
struct Counts {
    checked_writes: u64,
    changes_of_holder: u64,
    timeouts: u64,
    late_deliveries: u64,
}

struct Queues<'w, 't> {
    world: World<'t>,
    counts: &'w mut Counts,
    attendants: BTreeMap<usize, Attendant>,
    /// What each machine holds, or held when it stopped.
    held: BTreeMap<usize, Seen>,
    deeds: Vec<(usize, Deed)>,
    ruled: Vec<Ruled>,
    /// Whether an operator has used TAKE, or forgotten a node.
    is_forced: bool,
    values: u64,
}

/// Runs a command, and returns its reply's lines.
fn run(txn: &mut Txn, line: &str) -> Vec<String> {
    let (request, mut out): (OwnedRequest, _) = (line.split(' ').collect(), Reply::new(Protocol::Resp2));
    let result = command::run(command::resolve(request.as_request()).unwrap(), request.as_request(), DB, txn, &mut out);
    if let Err(error) = result {
        assert!(error.to_string().starts_with("BUSYGROUP"), "{line}: {error}");
    }
    String::from_utf8_lossy(out.as_bytes()).lines().map(String::from).collect()
}

fn values(reply: &[String]) -> Vec<String> {
    reply.iter().filter(|line| line.starts_with('v')).cloned().collect()
}

fn read(store: &Store, line: &str) -> Vec<String> {
    values(&run(&mut store.shared(Time::ZERO), line))
}

fn deeds_of(line: &str, reply: &[String]) -> Vec<Deed> {
    let words: Vec<_> = line.split(' ').collect();
    let key = |at: usize| ["x:jobs", "y:jobs", "plain"].into_iter().find(|key| *key == words[at]).unwrap();
    let (given, got) = (words[words.len() - 1].to_owned(), values(reply).into_iter());
    match words[0] {
        "RPUSH" | "LPUSH" => vec![Deed::Pushed(key(1), given)],
        "LINSERT" if !matches!(&*reply[0], ":0" | ":-1") => vec![Deed::Pushed(key(1), given)],
        "LPOP" | "RPOP" => got.map(|value| Deed::Popped(key(1), value)).collect(),
        "RPOPLPUSH" => {
            got.flat_map(|value| [Deed::Popped(key(1), value.clone()), Deed::Pushed(key(2), value)]).collect()
        }
        "XADD" => vec![Deed::Added(given)],
        "XREADGROUP" => vec![Deed::Delivered(got.collect())],
        _ => Vec::new(),
    }
}

impl Queues<'_, '_> {
    fn new_request(&mut self, at: usize) -> Vec<String> {
        self.values += 1;
        let (store, rng, value) = (self.world.store(at), &mut self.world.rng, format!("v{}", self.values));
        let (list, count) = (pick(rng, &["x:jobs", "x:jobs", "y:jobs", "plain"]), rng.u8(1..4));
        let (create, read_group) =
            ("XGROUP CREATE events g 0 MKSTREAM", format!("XREADGROUP GROUP g c{at} COUNT {count} STREAMS events >"));
        match rng.u8(..20) {
            0..4 => vec![format!("{} {list} {value}", pick(rng, &["RPUSH", "LPUSH"]))],
            4..7 => vec![format!("{} {list} {count}", pick(rng, &["LPOP", "RPOP"]))],
            7..9 => vec!["RPOPLPUSH x:jobs y:jobs".into()],
            9 => vec![format!("RPUSH y:jobs {value}"), "INCR x:count".into()],
            10 => {
                let pivot = rng.choice(read(&store, &format!("LRANGE {list} 0 -1"))).unwrap_or_default();
                vec![format!("LINSERT {list} {} {pivot} {value}", pick(rng, &["BEFORE", "AFTER"]))]
            }
            11..16 => vec![format!("XADD events * f {value}")],
            16..19 => vec![create.into(), read_group],
            _ => vec![create.into(), "XTRIM events MAXLEN 40".into(), format!("XAUTOCLAIM events g c{at} 0 0 JUSTID")],
        }
    }

    /// Makes one attempt, as the server does. Returns the request if it has to wait for a baton.
    fn attempt(
        &mut self,
        at: usize,
        lines: Vec<String>,
        mut retry: Option<Box<Retry>>,
        until_ms: u64,
    ) -> Option<Waiting> {
        let (store, now) = (self.world.store(at), self.world.machines[at].command_time(self.world.now_ms));
        let (op, seen) = (self.world.oracle.history.ops.len(), self.world.oracle.seen(&store));
        let replies = loop {
            let (replies, again) = self.world.oracle.op(&store, (&store.clock(), now), |_| {
                let mut txn = store.shared(now);
                txn.attempt(retry.take());
                if lines.len() > 1 {
                    txn.begin_joint(DB, [], Access::Write);
                }
                let replies = lines.iter().map_while(|line| (!txn.is_set_back()).then(|| run(&mut txn, line)));
                let replies: Vec<_> = replies.collect();
                txn.stands();
                (replies, txn.take_retry())
            });
            let Some(mut again) = again else { break replies };
            if again.wish.is_waiting() {
                return Some(Waiting { lines, retry: again, until_ms });
            }
            store.work(&mut again, &|| now).ok()?;
            retry = Some(again);
        };
        trace!("{}: {} runs {lines:?} -> {replies:?}", self.world.now_ms, self.world.machines[at].name);
        self.world.machines[at].process.as_mut().unwrap().reply();
        if self.world.oracle.history.ops.len() > op {
            let deeds = lines.iter().zip(&replies).flat_map(|(line, reply)| deeds_of(line, reply));
            self.deeds.extend(deeds.map(|deed| (op, deed)));
            let is_bare_push = lines.len() == 1 && matches!(&lines[0][..6], "LPUSH " | "RPUSH ");
            let names = |pattern: &&str| !is_bare_push && lines.iter().any(|line| line.contains(&pattern[..2]));
            PATTERNS.into_iter().filter(names).for_each(|pattern| self.check_sequence(&store, op, &seen, pattern));
        }
        None
    }

    /// A write to a group's keys must have seen every earlier one.
    fn check_sequence(&mut self, store: &Store, op: usize, seen: &Seen, pattern: &'static str) {
        let members = store.members();
        let is_known =
            |&at: &usize| members.present().iter().any(|join| Some(join.id) == self.world.machines[at].member);
        let is_excepted = self.is_forced
            || members.baton(pattern.as_bytes()).is_none()
            || !self.world.in_service().iter().all(is_known);
        let mut earlier =
            self.ruled.iter().filter(|earlier| earlier.pattern == pattern && !earlier.is_excepted && !is_excepted);
        let ops = &self.world.oracle.history.ops;
        self.counts.changes_of_holder +=
            u64::from(earlier.clone().next_back().is_some_and(|last| ops[last.op].writer != ops[op].writer));
        let missed = earlier.find(|earlier| !seen.has(earlier.op)).map(|earlier| earlier.op);
        assert_eq!(missed, None, "op {op} of {pattern} had not seen that one");
        self.counts.checked_writes += u64::from(!is_excepted);
        self.ruled.push(Ruled { op, pattern, is_excepted });
    }

    /// Lets a process's steward work, and then the requests that wait.
    fn attend(&mut self, at: usize) {
        let (machine, now_ms) = (&self.world.machines[at], self.world.now_ms);
        let Some(process) = machine.process.as_ref().filter(|process| process.frozen_until_ms <= now_ms) else {
            return;
        };
        let mut attendant =
            self.attendants.remove(&at).filter(|known| known.started == process.first_op).unwrap_or_default();
        attendant.started = process.first_op;
        let (store, now, before) = (process.store.clone(), machine.command_time(now_ms), process.store.clock());
        let (heard, timeout) = (process.mesh.view(machine.now(now_ms)).heard(), Duration::from_millis(TIMEOUT_MS));
        attendant.steward.review(&store, &Surroundings { now, heard, timeout, can_write: self.world.is_writable(at) });
        self.world.oracle.housekeeping(&store, &before);
        self.world.machines[at].process.as_mut().unwrap().needs_poll = true;
        for Waiting { lines, mut retry, until_ms } in std::mem::take(&mut attendant.waiting) {
            if retry.wish.advance(now) {
                attendant
                    .waiting
                    .extend(self.world.serves(at).then(|| self.attempt(at, lines, Some(retry), until_ms)).flatten());
            } else if now_ms < until_ms {
                attendant.waiting.push(Waiting { lines, retry, until_ms });
            } else {
                self.counts.timeouts += 1;
            }
        }
        self.attendants.insert(at, attendant);
    }

    fn send(&mut self, at: usize, lines: Vec<String>) {
        let waiting = self.attempt(at, lines, None, self.world.now_ms + TIMEOUT_MS);
        let started = self.world.machines[at].process.as_ref().unwrap().first_op;
        let attendant = self.attendants.entry(at).or_default();
        if attendant.started != started {
            *attendant = Attendant { started, ..Attendant::default() };
        }
        attendant.waiting.extend(waiting);
    }

    fn step(&mut self) {
        self.world.step();
        for (at, machine) in self.world.machines.iter().enumerate() {
            self.held.extend(machine.process.as_ref().map(|process| (at, self.world.oracle.seen(&process.store))));
        }
        for write in &mut self.ruled {
            write.is_excepted |= !self.held.values().any(|held| held.has(write.op));
        }
        (0..self.world.machines.len()).for_each(|at| self.attend(at));
    }

    /// Has an operator add a rule that a node lacks, or take its baton.
    fn claim(&mut self, at: usize, pattern: &str, is_take: bool) {
        let (store, now) = (self.world.store(at), self.world.machines[at].command_time(self.world.now_ms));
        let (members, me, before) = (store.members(), &store.writer().origin, store.clock());
        let tenure = members.baton(pattern.as_bytes()).map(|baton| &baton.tenure);
        if tenure.is_some() == is_take {
            trace!("{}: {} claims {pattern}, by force: {is_take}", self.world.now_ms, me.node);
            let claim = Tenure::claim(tenure, now, me);
            store.shared(now).tell_of_baton(pattern.as_bytes(), if is_take { claim.passed_to(me, 0) } else { claim });
            self.world.oracle.housekeeping(&store, &before);
            self.is_forced |= is_take;
        }
    }

    fn suffer(&mut self) {
        let faults = self.world.draw_short_faults();
        let rng = &mut self.world.rng;
        let (takes, steps_per_fault) = (rng.u8(..8) == 0, pick(rng, &[20, 60]));
        for _ in 0..rng.u64(6000..12_000) / STEP_MS {
            let (at, roll) = (self.world.rng.usize(..self.world.machines.len()), self.world.rng.u8(..100));
            match roll {
                _ if !self.world.serves(at) => {}
                0..6 => self.claim(at, PATTERNS[usize::from(roll % 2)], takes && roll < 2),
                6..60 => {
                    let lines = self.new_request(at);
                    self.send(at, lines);
                }
                _ => {}
            }
            if self.world.rng.u8(..steps_per_fault) == 0 {
                let fault = pick(&mut self.world.rng, &faults);
                self.is_forced |= matches!(fault, Fault::Forget);
                self.world.strike(fault);
            }
            self.step();
        }
    }

    /// Once the faults have stopped, every node gets both batons.
    fn check_liveness(&mut self) {
        self.world.repair();
        for at in self.world.in_service() {
            let (deadline_ms, first) = (self.world.now_ms + 30_000, self.world.oracle.history.ops.len());
            let name = self.world.machines[at].name.clone();
            let has_written = |this: &Self| {
                let is_own = |write: &Ruled| this.world.oracle.history.ops[write.op].writer.0 == name;
                this.ruled.iter().any(|write| write.op >= first && is_own(write))
            };
            while !has_written(self) {
                assert!(self.world.now_ms < deadline_ms, "{name} gets no baton: {:#?}", self.world.store(at).members());
                self.world.forget_retired();
                if self.world.serves(at)
                    && self.attendants.get(&at).is_none_or(|attendant| attendant.waiting.is_empty())
                {
                    self.send(at, vec!["INCR y:count".into(), "INCR x:count".into()]);
                }
                self.step();
            }
        }
    }

    /// The nodes are equal.
    fn check_outcome(&mut self) {
        let at = self.world.in_service()[0];
        let store = self.world.store(at);
        self.send(
            at,
            vec!["XGROUP CREATE events g 0 MKSTREAM".into(), "XREADGROUP GROUP g last STREAMS events >".into()],
        );
        let seen = self.world.oracle.seen(&store);
        let is_excepted = |op: usize| self.ruled.iter().any(|write| write.op == op && write.is_excepted);
        let (mut pushed, mut popped, mut once, mut delivered) =
            (BTreeSet::new(), BTreeSet::new(), BTreeSet::new(), Vec::new());
        let mut added = BTreeSet::new();
        for (op, deed) in self.deeds.iter().filter(|(op, _)| seen.has(*op)) {
            match deed {
                Deed::Pushed(key, value) => _ = pushed.insert((*key, value)),
                Deed::Popped(key, value) => {
                    popped.insert((*key, value));
                    // One that was moved twice, outside the promise, is two elements.
                    let is_promised = *key == "x:jobs" && !is_excepted(*op);
                    assert!(!is_promised || once.insert(value), "{value} was popped twice");
                }
                Deed::Added(value) => _ = added.insert(value),
                Deed::Delivered(values) => delivered.extend(values),
            }
        }
        for key in ["x:jobs", "plain"] {
            let left = pushed.difference(&popped).filter(|(of, _)| *of == key).map(|(_, value)| (*value).clone());
            let mut listed = read(&store, &format!("LRANGE {key} 0 -1"));
            listed.sort();
            assert_eq!(listed, left.collect::<Vec<_>>(), "{key} does not hold what was pushed and not popped");
        }
        let entries = read(&store, "XRANGE events - +");
        assert!(entries.len() >= added.len().min(40) && entries.iter().all(|entry| added.contains(entry)));
        let places: Vec<_> = entries.iter().map(|entry| delivered.iter().position(|value| *value == entry)).collect();
        assert!(!places.contains(&None), "an entry was never delivered: {entries:?} at {places:?}");
        self.counts.late_deliveries += u64::from(!places.is_sorted());
    }
}

#[test]
fn queues_lose_nothing_and_an_exclusive_groups_writes_form_one_sequence() {
    let (mut counts, mut runs) = (Counts::default(), 0);
    seeds::for_each(40, |rng| {
        let mut totals = Totals::default();
        let shape = if rng.bool() { Shape::Full } else { Shape::Any };
        let mut queues = Queues {
            world: World::new(rng.fork(), shape, &mut totals),
            counts: &mut counts,
            attendants: BTreeMap::new(),
            held: BTreeMap::new(),
            deeds: Vec::new(),
            ruled: Vec::new(),
            is_forced: false,
            values: 0,
        };
        queues.suffer();
        queues.check_liveness();
        queues.attendants.clear();
        queues.world.recover();
        queues.check_outcome();
        queues.world.shut_down();
        runs += 1;
    });
    println!("{runs} runs: {counts:#?}");
    let Counts { checked_writes, changes_of_holder, timeouts, late_deliveries } = counts;
    assert!(
        runs < 40 || ![checked_writes, changes_of_holder, timeouts, late_deliveries].contains(&0),
        "a path is unused"
    );
}
