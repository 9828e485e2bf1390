//! The course of a run, and what must be true at the end of each phase.

use zmesh::replication::{Counters, PeerState, PeerView};
use zmesh::store::DATABASES;

use super::faults::{Fault, GROUPS};
use super::machine::{Machine, Stop};
use super::world::{STEP_MS, Shape, World};
use crate::model::View;
use crate::oracle::{NamedClock, named};
use crate::seeds::{pick, trace};

/// Enough for a dead link to be noticed, a join to be repeated and a snapshot to pass along the longest chain.
const PATIENCE_MS: u64 = 30_000;

impl World<'_> {
    /// Some groups of faults, without long absences.
    pub fn draw_short_faults(&mut self) -> Vec<Fault> {
        let is_drawn = |group: &&[Fault]| !matches!(group[0], Fault::LongAway) && self.rng.u8(..4) == 0;
        GROUPS.into_iter().filter(is_drawn).flatten().copied().chain([Fault::Reconnect]).collect()
    }

    /// Clients write while faults strike.
    pub fn suffer(&mut self) {
        let mut faults = pick(&mut self.rng, &GROUPS).to_vec();
        faults.extend(GROUPS.iter().filter(|_| self.rng.u8(..5) < 2).copied().flatten());
        if self.has_old_versions {
            faults.extend([Fault::Upgrade, Fault::Upgrade, Fault::Upgrade, Fault::Downgrade]);
        }
        // Only keys that are born 4 s into an absence can go by the grace.
        let is_long = faults.iter().any(|fault| matches!(fault, Fault::LongAway)) && self.grace_ms <= 1000;
        let steps = self.rng.u64(if is_long { 6000..12_000 } else { 2000..8000 }) / STEP_MS;
        let steps_per_fault = pick(&mut self.rng, if is_long { &[12, 30, 60] } else { &[4, 12, 30] });
        for _ in 0..steps {
            while self.rng.u8(..5) < 2 {
                self.request();
            }
            if self.rng.u8(..steps_per_fault) == 0 {
                let fault = pick(&mut self.rng, &faults);
                self.strike(fault);
            }
            let at = self.rng.usize(..self.machines.len() * 10);
            if at < self.machines.len() {
                self.check(at);
            }
            self.step();
        }
    }

    /// The faults stop. Nodes must catch up while clients write, and settle once they do not.
    pub fn recover(&mut self) {
        self.repair();
        let written = self.clocks();
        self.run_until("catching up", true, |world| {
            let covers = |clock: &NamedClock| written.iter().flatten().all(|(who, at)| clock.get(who) >= Some(at));
            world.clocks().iter().all(covers)
        });
        self.run_until("becoming equal", false, Self::is_level);
        self.run_until("collecting", false, Self::has_settled);
        match self.rng.u8(..8) {
            // After a slow digest, as one that a freeze held up, a node waits minutes for the next.
            0 if self.longest_job_ms <= 50 && !self.has_frozen => self.run_until("comparing digests", false, |world| {
                world.peers().all(|peer| !peer.state.is_linked() || peer.is_equal == Some(true))
            }),
            1..4 if self.shape == Shape::Full => self.check_each_op_crosses_once(),
            _ => {}
        }
        self.run_until("settling", false, Self::has_settled);
        let digests: Vec<u128> = self.processes().map(|process| process.store.digest().0).collect();
        assert!(digests.iter().all(|&digest| digest == digests[0]), "the digests differ: {digests:x?}");
        self.in_service().into_iter().for_each(|at| self.check(at));

        let first = self.in_service()[0];
        let seen = self.oracle.seen(&self.machines[first].process.as_ref().unwrap().store);
        let view = View {
            history: &self.oracle.history,
            seen: &seen,
            now_ms: self.machines[first].command_time(self.now_ms).millis(),
        };
        self.promises.check_erasures(view.history);
        if self.wrong_clocks.is_empty() {
            self.promises.check_ended(view);
        }
        for exception in std::mem::take(&mut self.promises.excused).into_values() {
            *self.totals.exceptions.entry(exception).or_default() += 1;
        }
    }

    /// Stops every node cleanly, and checks that each starts again with all that it had.
    pub fn shut_down(&mut self) {
        for at in self.in_service() {
            self.machines[at].process.iter_mut().for_each(|process| process.reply());
            self.stop(at, Stop::Clean, None);
            self.start(at);
        }
    }

    pub fn check_each_op_crosses_once(&mut self) {
        // Subscriptions that skip nothing last a second beyond the catch-up.
        let calm_ms = self.now_ms + 1500;
        self.run_until("calming down", false, |world| world.now_ms >= calm_ms && world.is_level());
        let counts = |world: &Self| {
            let sum =
                |count: fn(Counters) -> u64| world.processes().map(|node| count(node.mesh.counters())).sum::<u64>();
            let due = (world.oracle.history.ops.len() * (world.in_service().len() - 1)) as u64;
            [due, sum(|c| c.ops_sent), sum(|c| c.ops_applied), sum(|c| c.ops_repeated + c.state_merges)]
        };
        let (before, end_ms) = (counts(self), self.now_ms + 1500);
        self.run_until("writing", true, |world| world.now_ms >= end_ms);
        self.run_until("becoming equal", false, Self::is_level);
        // An op that a job applied is counted only when its link goes on, and keys that fall due make more ops.
        let mut made = None;
        while made.replace(self.oracle.history.ops.len()) != made {
            let counted_ms = self.now_ms + 500;
            self.run_until("counting", false, |world| world.now_ms >= counted_ms && world.is_level());
        }
        let [due, sent, applied, wasted] = std::array::from_fn(|index| counts(self)[index] - before[index]);
        assert_eq!((sent, applied, wasted), (due, due, 0), "ops sent, applied, and repeated or merged");
    }

    fn run_until(&mut self, goal: &str, is_busy: bool, is_reached: impl Fn(&Self) -> bool) {
        trace!("{}: {goal}", self.now_ms);
        let deadline_ms = self.now_ms + PATIENCE_MS;
        while !is_reached(self) {
            assert!(self.now_ms < deadline_ms, "{goal} does not finish: {:?}", self.views().collect::<Vec<_>>());
            self.forget_retired();
            for _ in 0..4 {
                if is_busy && self.rng.u8(..3) == 0 {
                    self.request();
                }
                self.step();
            }
        }
    }

    fn clocks(&self) -> Vec<NamedClock> {
        self.processes().map(|process| named(&process.store, &process.store.clock())).collect()
    }

    fn views(&self) -> impl Iterator<Item = (&str, Vec<PeerView>)> {
        self.machines.iter().filter_map(|machine| {
            Some((&*machine.name, machine.process.as_ref()?.mesh.view(machine.now(self.now_ms)).peers))
        })
    }

    fn peers(&self) -> impl Iterator<Item = PeerView> {
        self.views().flat_map(|(_, peers)| peers)
    }

    /// Whether all have the same writes, in the newest version, and each hears just the others.
    fn is_level(&self) -> bool {
        let clocks = self.clocks();
        let is_heard = |peer: &PeerView| match peer.state {
            PeerState::Relayed => self.shape == Shape::Any,
            state => state == PeerState::Connected,
        };
        clocks.iter().all(|clock| *clock == clocks[0])
            && self.processes().all(|process| process.store.version() == 2 && process.follow_ups.is_empty())
            && self.views().all(|(_, peers)| peers.len() + 1 == clocks.len() && peers.iter().all(is_heard))
    }

    fn has_settled(&self) -> bool {
        self.is_level() && self.machines.iter().all(|machine| self.is_tidy(machine))
    }

    /// Whether a node holds no markers and no expired keys. A wall clock that is far behind rightly holds up the latter.
    fn is_tidy(&self, machine: &Machine) -> bool {
        machine.process.as_ref().is_none_or(|process| {
            let txn = process.store.shared(machine.command_time(self.now_ms));
            let has_expired_keys = (0..DATABASES).any(|db| txn.census(db).expired > 0);
            let seen = self.oracle.seen(&process.store);
            let view = View { history: &self.oracle.history, seen: &seen, now_ms: txn.now_ms() };
            // Records without data go by their deadline, or soon after they were written.
            let is_left = |key| match view.kind(key) {
                Some(_) => !view.life(key).ending().is_empty(),
                None => !view.live(key).is_empty() && view.life(key).deadline() < Some(view.now_ms),
            };
            let is_due = || has_expired_keys || self.oracle.history.keys().any(is_left);
            process.store.marker_count() == 0 && (!self.wrong_clocks.is_empty() || !is_due())
        })
    }
}
