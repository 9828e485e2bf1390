//! A node's work of its own accord, and what must hold of it: jobs, ticks, its time and what it erases.

use zmesh::crdt::members::Join;
use zmesh::replication::{Job, Stage};

use super::machine::Work;
use super::world::World;
use crate::model::View;
use crate::seeds::trace;
use crate::store::rig::NOW;

const TICK_MS: u64 = 50;
/// A node that has just started gives up on its peers after this long.
const PATIENCE_MS: u64 = 4800;

impl World<'_> {
    /// Moves one job on by a step, if one is due.
    pub(super) fn work(&mut self, at: usize) {
        let now = self.machines[at].now(self.now_ms);
        let process = self.machines[at].process.as_mut().unwrap();
        let Some(due) = process.work.iter().position(|(due_ms, _)| *due_ms <= self.now_ms) else { return };
        process.needs_poll = true;
        let job = match process.work.remove(due).1 {
            Work::Waiting(job) => job,
            Work::Finished(done) => return process.mesh.finish(done, now),
        };
        let is_merge = matches!(job, Job::Merge(..));
        let done = Work::Finished(job.run(&process.store, &process.storage));
        process.work.push((self.now_ms + self.rng.u64(..=self.longest_job_ms), done));
        if is_merge {
            trace!("{}: {} merges", self.now_ms, self.machines[at].name);
            self.check_mending(at);
            self.check(at);
        }
    }

    pub(super) fn check_mending(&mut self, at: usize) {
        let lost = self.oracle.mended(&self.machines[at].process.as_ref().unwrap().store);
        if !lost.is_empty() {
            self.totals.late_increments_lost += lost.len() as u64;
            self.ledger.check_loss(&self.oracle, &lost);
        }
    }

    pub(super) fn tick(&mut self, at: usize) {
        let (now, is_pressed) = (self.machines[at].now(self.now_ms), self.machines[at].is_pressed);
        let process = self.machines[at].process.as_mut().unwrap();
        if self.now_ms < process.next_tick_ms {
            return;
        }
        (process.next_tick_ms, process.needs_poll) = (self.now_ms + TICK_MS, true);
        process.storage.tick(now.wall.millis());
        if process.storage.save_due(now.wall.millis()) {
            process.save(now.wall);
        }
        let (store, before, stage) = (process.store.clone(), process.store.clock(), process.mesh.stage());
        process.mesh.set_tried(self.network.has_tried(at, process.started_ms));
        let was_waiting = store.version() < 2;
        process.mesh.tick(now);
        let is_first_to_move = was_waiting && store.version() == 2 && !std::mem::replace(&mut self.has_moved_on, true);
        let is_outdated = |join: &Join| join.version < 2 && join.origin.node != store.writer().origin.node;
        assert!(!(is_first_to_move && store.members().present().iter().any(is_outdated)), "it left a member behind");
        self.oracle.housekeeping(&store, &before);
        assert_eq!(process.mesh.counters().digest_mismatches, 0, "two nodes with equal clocks have different digests");
        assert!(store.version() <= store.version_known(), "a node was sent a version that it does not know");

        let (mut frontier, time) = (process.mesh.frontier().clone(), process.mesh.time(now));
        let is_pressed = is_pressed && process.mesh.stage() == Stage::Serving;
        if is_pressed {
            frontier.wait_for_nobody();
        }
        if process.storage.writable().is_ok() {
            let first = self.oracle.history.ops.len();
            let erasures = self.oracle.erase_expired(&store, time, &frontier.witnesses);
            let horizon_ms = frontier.witnesses.horizon_ms();
            self.totals.count_erasures(&erasures, horizon_ms);
            self.promises.note(erasures, first..self.oracle.history.ops.len(), is_pressed, horizon_ms);
        }
        let has_arrived = stage < Stage::Serving && process.mesh.stage() == Stage::Serving;
        if frontier.collect(&store, &process.storage) > 0 {
            trace!("{}: {} collects markers", self.now_ms, store.writer().origin.node);
            self.totals.collections += 1;
            self.ledger.check_collection(&self.oracle, &store, &frontier.acknowledged, &self.machines);
        }
        if has_arrived {
            self.check_arrival(at);
        }
        self.check_time(at);
    }

    /// A node that no longer holds writes, and has not given up, has all that its peers had written before it started.
    fn check_arrival(&self, at: usize) {
        let (machine, process) = (&self.machines[at], self.machines[at].process.as_ref().unwrap());
        trace!("{}: {} serves", self.now_ms, machine.name);
        if self.now_ms - process.started_ms >= PATIENCE_MS {
            return;
        }
        let (seen, peers) = (self.oracle.seen(&process.store), process.mesh.view(machine.now(self.now_ms)).peers);
        let is_linked = |name: &str| peers.iter().any(|peer| peer.node.as_str() == name && peer.state.is_linked());
        let has_members = process.store.members().present().len() > 1;
        assert!(
            !has_members || peers.iter().any(|peer| peer.skew_ms.is_some()),
            "it has heard nobody, and has not waited"
        );
        // A write that its node could not log was never acknowledged, and is not sent.
        let older = self.processes().filter(|peer| peer.started_ms < process.started_ms);
        for peer in older.filter(|peer| is_linked(&peer.writer().0) && peer.storage.writable().is_ok()) {
            let mut earlier = self.oracle.history.ops[..process.first_op].iter().enumerate();
            let lacked = earlier.find(|(index, op)| op.writer == peer.writer() && !seen.has(*index));
            assert!(lacked.is_none(), "{} serves without {lacked:?}", machine.name);
        }
    }

    /// With right clocks a node keeps its own, and one wrong clock moves the time of no node that had met the others.
    pub(super) fn check_time(&mut self, at: usize) {
        let (machine, true_ms) = (&mut self.machines[at], NOW.millis() + self.now_ms);
        let now = machine.now(self.now_ms);
        let process = machine.process.as_mut().unwrap();
        let time_ms = process.mesh.time(now).millis();
        if time_ms < process.latest_ms {
            self.promises.went_back.insert(process.writer());
        }
        process.latest_ms = process.latest_ms.max(time_ms);
        let stamped_ms = process.store.time_of(process.store.writer().id).millis();
        let is_joined_by_time = self.oracle.history.ops.iter().any(|op| !op.records_lives && op.now_ms > 0);
        assert!(stamped_ms <= process.latest_ms + 1001 || is_joined_by_time, "it has adopted a time from far ahead");

        // A report that takes long to come makes its clock look behind. Only the later ones on a link show their delay.
        if self.promises.has_bad_links {
            return;
        }
        let peers = process.mesh.view(now).peers;
        process.has_met &= !peers.is_empty();
        match self.wrong_clocks.len() {
            0 => {
                assert_eq!(time_ms, now.wall.millis(), "{} left its clock, and all are right", machine.name);
                process.has_met |= peers.iter().any(|peer| peer.skew_ms.is_some() && peer.state.is_in_reach());
            }
            1 if process.has_met && machine.version >= 2 && !self.has_old_versions => {
                let error_ms = time_ms.abs_diff(true_ms);
                assert!(
                    error_ms <= self.max_skew_ms + 2000 + 4000,
                    "one wrong clock moved {} by {error_ms} ms",
                    machine.name
                );
            }
            _ => {}
        }
    }

    /// Compares all that a node holds with the model.
    pub fn check(&mut self, at: usize) {
        if let Some(process) = &self.machines[at].process {
            let now = self.machines[at].command_time(self.now_ms);
            self.oracle.check(&process.store, now);
            let seen = self.oracle.seen(&process.store);
            self.promises.check_times_to_live(View {
                history: &self.oracle.history,
                seen: &seen,
                now_ms: now.millis(),
            });
        }
    }
}
