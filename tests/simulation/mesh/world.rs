//! The machines and the network between them, and one step of time, in which each node is driven as the server does.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use zmesh::crdt::MemberId;
use zmesh::replication::{Fault, Output, Settings, Stage};
use zmesh::store::{Access, Event};
use zmesh::types::string::{self, Expiry};

use super::applications::Applications;
use super::frontier::Ledger;
use super::machine::{Machine, Process, Stop, Work};
use super::network::{Network, Quality, Route};
use super::promises::{Exception, Promises};
use crate::model::Key;
use crate::oracle::{Erasure, Oracle};
use crate::seeds::{pair, pick, trace};
use crate::workload::{Command, Workload};

pub const STEP_MS: u64 = 25;
pub const MOST_NODES: usize = 7;

#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    Any,
    Full,
}

/// What a set of runs did, to show that they reach what they are meant to test.
#[derive(Debug, Default)]
pub struct Totals {
    pub requests: u64,
    pub faults: u64,
    pub ops_applied: u64,
    pub state_merges: u64,
    pub collections: u64,
    pub expired_keys: u64,
    pub digest_checks: u64,
    pub keys_past_grace: u64,
    pub void_expiries: u64,
    pub writes_held: u64,
    pub transfers_resumed: u64,
    pub upgrades: u64,
    pub late_increments_lost: u64,
    pub exceptions: BTreeMap<Exception, u64>,
}

impl Totals {
    pub fn count_erasures(&mut self, erasures: &[Erasure], horizon_ms: u64) {
        for erasure in erasures {
            match erasure.void_of {
                Some(_) => self.void_expiries += 1,
                None if erasure.deadline < horizon_ms => self.expired_keys += 1,
                None => self.keys_past_grace += 1,
            }
        }
    }
}

pub struct World<'t> {
    pub rng: Rng,
    pub now_ms: u64,
    pub shape: Shape,
    pub machines: Vec<Machine>,
    pub network: Network,
    pub oracle: Oracle,
    pub totals: &'t mut Totals,
    /// The members that an operator has forgotten, though the op that says so may have been lost.
    pub forgotten: BTreeSet<MemberId>,
    /// Whether wall clocks may jump, or be wrong by more than a few seconds.
    pub has_wild_clocks: bool,
    /// Whether some values are large enough to fill buffers and log segments. That is slow, so few runs have them.
    pub is_heavy: bool,
    pub longest_job_ms: u64,
    /// The machines whose wall clocks have jumped.
    pub wrong_clocks: BTreeSet<usize>,

    pub has_frozen: bool,
    pub max_skew_ms: u64,
    pub grace_ms: u64,
    /// Whether the machines begin with the first release.
    pub has_old_versions: bool,
    /// Whether any node has moved on to version 2.
    pub has_moved_on: bool,
    pub ledger: Ledger,
    pub promises: Promises,
    workload: Workload,
    /// If there are any, they send most of the requests.
    pub applications: Option<Applications>,
}

impl<'t> World<'t> {
    pub fn new(mut rng: Rng, shape: Shape, totals: &'t mut Totals) -> Self {
        let mut world = Self {
            now_ms: 0,
            shape,
            machines: Vec::new(),
            network: Network::default(),
            oracle: Oracle::default(),
            totals,
            forgotten: BTreeSet::new(),
            has_wild_clocks: rng.u8(..4) == 0,
            is_heavy: rng.u8(..50) == 0,
            longest_job_ms: pick(&mut rng, &[0, 50, 600]),
            workload: Workload::new(&mut rng, 2000),
            wrong_clocks: BTreeSet::new(),

            max_skew_ms: pick(&mut rng, &[3000, 60_000]),
            grace_ms: pick(&mut rng, &[200, 1000, 3_600_000]),
            has_old_versions: rng.u8(..8) == 0,
            has_moved_on: false,
            has_frozen: false,
            ledger: Ledger::default(),
            promises: Promises::default(),
            applications: rng.bool().then(|| Applications::new(&mut rng)),
            rng,
        };
        let common = world.rng.bool().then(|| Machine::any_options(&mut world.rng));
        for _ in 0..pick(&mut world.rng, &[2, 2, 3, 3, 3, 3, 4, 4, 5, 6, MOST_NODES]) {
            let options = common.clone().unwrap_or_else(|| Machine::any_options(&mut world.rng));
            world.add_machine(options);
        }
        for _ in 0..world.rng.usize(..world.machines.len()) {
            let (from, to) = pair(&mut world.rng, world.machines.len());
            world.add_route(from, to);
        }
        world
    }

    /// Adds a machine that is linked to one other, or in a full mesh to all. It starts at the next step.
    pub fn add_machine(&mut self, options: zmesh::storage::Options) {
        let (new, mut others) = (self.machines.len(), self.in_service());
        let (max_clock_skew_ms, expire_grace_ms) = (self.max_skew_ms, self.grace_ms);
        let settings =
            Settings { backlog: 0, max_clock_skew_ms, expire_grace_ms, forget_after_ms: None, expects_peers: false };
        let mut machine = Machine::new(format!("{}{new}", self.rng.lowercase()), options, settings);
        if self.has_old_versions && self.rng.u8(..4) > 0 {
            machine.version = 1;
        }
        (machine.starts_ms, machine.skew_ms) = (Some(self.now_ms), pick(&mut self.rng, &[0, 0, 7, -300, 1500]));
        self.machines.push(machine);
        self.rng.shuffle(&mut others);
        others.truncate(if self.shape == Shape::Full { MOST_NODES } else { 1 });
        others.into_iter().for_each(|other| self.add_route(new, other));
    }

    /// Has one of two nodes dial the other.
    pub fn add_route(&mut self, a: usize, b: usize) {
        let (from, to) = if self.rng.bool() { (a, b) } else { (b, a) };
        self.add_dial(from, to);
    }

    pub fn add_dial(&mut self, from: usize, to: usize) {
        trace!("{}: {} is to dial {}", self.now_ms, self.machines[from].name, self.machines[to].name);
        let quality = self.good_quality();
        self.network.routes.push(Route { from, to, quality, next_dial_ms: 0, tried_ms: None });
        self.machines[from].add_peer();
    }

    pub fn good_quality(&mut self) -> Quality {
        let window = if self.is_heavy { 256 << 10 } else { pick(&mut self.rng, &[4 << 10, 64 << 10]) };
        Quality { longest_delay_ms: pick(&mut self.rng, &[0, 30, 75]), window }
    }

    /// The machines that run, or will again.
    pub fn in_service(&self) -> Vec<usize> {
        let serves = |machine: &Machine| machine.process.is_some() || machine.starts_ms.is_some();
        (0..self.machines.len()).filter(|&at| serves(&self.machines[at])).collect()
    }

    pub fn processes(&self) -> impl Iterator<Item = &Process> {
        self.machines.iter().flat_map(|machine| &machine.process)
    }

    fn is_awake(&self, at: usize) -> bool {
        self.machines[at].process.as_ref().is_some_and(|process| process.frozen_until_ms <= self.now_ms)
    }

    /// Whether a node would take a write now.
    pub fn is_writable(&self, at: usize) -> bool {
        let takes_writes = |node: &Process| node.storage.writable().is_ok() && !node.mesh.is_forgotten();
        self.is_awake(at) && self.machines[at].process.as_ref().is_some_and(takes_writes)
    }

    /// Whether a node takes writes of what only version 2 has.
    pub fn serves(&self, at: usize) -> bool {
        let is_ready = |process: &Process| process.mesh.stage() > Stage::Greeting && process.store.version() == 2;
        self.is_writable(at) && self.machines[at].process.as_ref().is_some_and(is_ready)
    }

    pub fn store(&self, at: usize) -> std::sync::Arc<zmesh::store::Store> {
        self.machines[at].process.as_ref().unwrap().store.clone()
    }

    pub fn start(&mut self, at: usize) {
        let lost = self.machines[at].start(&mut self.rng, &mut self.oracle, self.now_ms);
        self.ledger.check_loss(&self.oracle, &lost);
        let is_moved = self.processes().any(|process| process.store.version() == 2);
        self.has_moved_on |= is_moved;
        self.network.routes.iter_mut().filter(|route| route.from == at).for_each(|route| route.next_dial_ms = 0);
    }

    /// Stops a node, to start again at `starts_ms`.
    pub fn stop(&mut self, at: usize, how: Stop, starts_ms: Option<u64>) {
        let machine = &mut self.machines[at];
        if let Some(process) = &machine.process {
            self.ledger.note_stop(&self.oracle, process);
            let counters = process.mesh.counters();
            self.totals.ops_applied += counters.ops_applied;
            self.totals.state_merges += counters.state_merges;
            self.totals.digest_checks += counters.digest_checks;
            self.totals.transfers_resumed += counters.transfers_resumed;
        }
        machine.stop(&mut self.rng, how, &self.oracle, self.now_ms);
        machine.starts_ms = starts_ms;
        self.network.close(at, None, (how != Stop::PowerCut).then_some(self.now_ms));
    }

    /// Has a client send a request to some node.
    pub fn request(&mut self) {
        let at = self.rng.usize(..self.machines.len());
        if !self.is_writable(at) {
            return;
        }
        if self.is_heavy && self.rng.u8(..8) == 0 {
            return self.write_ballast(at, 300 << 10);
        }
        let now = self.machines[at].command_time(self.now_ms);
        let process = self.machines[at].process.as_mut().unwrap();
        let exists = |(db, key): Key| {
            let mut txn = process.store.shared(now);
            txn.lock(db, [key.as_bytes()], Access::Read);
            txn.kind(key.as_bytes()).is_some()
        };
        let commands = match self.applications.as_ref().filter(|_| self.rng.u8(..8) > 0) {
            Some(applications) => applications.request(&mut self.rng, exists),
            None => self.workload.request(&mut self.rng),
        };
        self.send(at, &commands);
    }

    /// Writes a value that does not compress. The model does not follow its key, but the digests do.
    pub fn write_ballast(&mut self, at: usize, size: usize) {
        let now = self.machines[at].command_time(self.now_ms);
        let process = self.machines[at].process.as_mut().unwrap();
        let mut ballast = vec![0; size];
        self.rng.fill(&mut ballast);
        self.oracle.op(&process.store, (&process.store.clock(), now), |_| {
            let mut txn = process.store.shared(now);
            txn.lock(15, [&b"ballast"[..]], Access::Write);
            string::set(&mut txn, b"ballast", &ballast, Expiry::Never, Event::Set);
        });
        process.reply();
    }

    /// Runs a request on a node that is writable, unless the node holds it.
    pub fn send(&mut self, at: usize, commands: &[Command]) {
        self.check_time(at);
        let now = self.machines[at].command_time(self.now_ms);
        let process = self.machines[at].process.as_mut().unwrap();
        let looks_expired = |(db, key): Key| {
            let mut txn = process.store.shared(now);
            txn.lock(db, [key.as_bytes()], Access::Read);
            txn.looks_expired(key.as_bytes())
        };
        let is_held = match process.mesh.stage() {
            Stage::Greeting => true,
            Stage::CatchingUp => commands.iter().flat_map(Command::written_keys).any(looks_expired),
            Stage::Serving => false,
        };
        if is_held {
            self.totals.writes_held += 1;
            return;
        }
        let replies = self.oracle.request(&process.store, now, commands);
        let follow_up = self.applications.as_ref().and_then(|applications| applications.follow_up(commands, &replies));
        process.follow_ups.extend(follow_up.map(|command| (self.now_ms + self.rng.u64(..150), command)));
        process.reply();
        self.totals.requests += 1;
    }

    fn follow_up(&mut self, at: usize) {
        let waiting = &mut self.machines[at].process.as_mut().unwrap().follow_ups;
        let due = waiting.iter().position(|(due_ms, _)| *due_ms <= self.now_ms).map(|due| waiting.remove(due).1);
        if let Some(command) = due.filter(|_| self.is_writable(at)) {
            self.send(at, &[command]);
        }
    }

    /// Has an operator forget a member, on a node that is writable.
    pub fn forget(&mut self, at: usize, member: MemberId) {
        trace!("{}: {} forgets {member:?}", self.now_ms, self.machines[at].name);
        let now = self.machines[at].command_time(self.now_ms);
        let process = self.machines[at].process.as_mut().unwrap();
        self.oracle.op(&process.store, (&process.store.clock(), now), |_| process.store.shared(now).forget(member));
        process.reply();
        self.forgotten.insert(member);
    }

    pub fn step(&mut self) {
        self.now_ms += STEP_MS;
        (0..self.network.routes.len()).for_each(|route| self.dial(route));
        let mut order: Vec<usize> = (0..self.machines.len()).collect();
        self.rng.shuffle(&mut order);
        for at in order {
            if self.machines[at].starts_ms.is_some_and(|starts_ms| starts_ms <= self.now_ms) {
                self.start(at);
            } else if self.is_awake(at) {
                self.follow_up(at);
                self.work(at);
                self.tick(at);
                self.exchange(at);
            }
        }
    }

    pub fn pass(&mut self, millis: u64) {
        (0..millis / STEP_MS).for_each(|_| self.step());
    }

    fn dial(&mut self, route: usize) {
        let Route { from, to, .. } = self.network.routes[route];
        if !(self.network.should_dial(route, self.now_ms) && self.is_awake(from)) {
            return;
        }
        self.network.routes[route].tried_ms = Some(self.now_ms);
        if !(self.network.is_open(from, to) && self.is_awake(to)) {
            return;
        }
        self.network.routes[route].next_dial_ms = self.now_ms + self.rng.u64(100..1000);
        let mut greet = |speaker: usize, hearer: usize| {
            let hello = self.machines[speaker].process.as_ref()?.mesh.hello();
            let (now, machine) = (self.machines[hearer].now(self.now_ms), &mut self.machines[hearer]);
            let process = machine.process.as_mut()?;
            let link = process.mesh.link_up(hello.clone(), now);
            trace!("{}: {} links with {}: {link:?}", self.now_ms, machine.name, hello.origin.node);
            process.needs_poll = true;
            link.ok()
        };
        if let Some(listener) = greet(from, to) {
            let dialler = greet(to, from);
            self.network.connect(route, (dialler, listener), self.now_ms);
        }
    }

    fn exchange(&mut self, at: usize) {
        let (now, Machine { name, process, .. }) = (self.machines[at].now(self.now_ms), &mut self.machines[at]);
        let Process { mesh, work, needs_poll, .. } = process.as_mut().unwrap();
        if self.network.deliver(at, mesh, now, self.now_ms) | std::mem::take(needs_poll) {
            assert!((0..1000).any(|_| !mesh.poll(now)), "polling does not end");
        }
        *needs_poll = self.network.send(&mut self.rng, at, mesh, now, self.now_ms);
        while let Some(output) = mesh.next_output() {
            match output {
                Output::Close(link, fault) => {
                    trace!("{}: {name} closes {link:?}: {fault}", self.now_ms);
                    let is_false = matches!(
                        fault,
                        Fault::Nonsense(_) | Fault::Merge(zmesh::storage::StorageError::BadTransfer { .. })
                    );
                    assert!(!is_false, "{name} blames a sound peer: {fault}");
                    self.network.close(at, Some(link), Some(self.now_ms));
                }
                Output::Job(job) => work.push((self.now_ms + self.rng.u64(..=self.longest_job_ms), Work::Waiting(job))),
                Output::Deliver(_) => unreachable!("nobody publishes"),
            }
        }
    }
}
