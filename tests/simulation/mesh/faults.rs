//! What goes wrong, and what operators do.

use zmesh::storage::MemoryDisk;

use super::machine::{Machine, Stop};
use super::network::Quality;
use super::world::{MOST_NODES, World};
use crate::seeds::{pair, pick, trace};

const YEAR_MS: i64 = 365 * 24 * 3_600_000;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// Splits the machines in two.
    Partition,
    /// Stops one direction between two machines.
    OneWay,
    Reconnect,
    Reset,
    Congest,
    Freeze,
    Stop(Stop),
    /// The power fails some way into a snapshot.
    CrashWhileSaving,
    /// The disk fails from some later operation on, in whatever the node is doing then.
    DyingDisk,
    FailingDisk,
    MendDisk,
    Save,
    Backup,
    Restore,
    Wipe,
    Reconfigure,
    Join,
    Forget,
    ClockJump,
    /// A node stays down for longer than the grace.
    LongAway,
    /// A node's data passes `maxmemory`, or falls below it again.
    Pressure,
    Upgrade,
    /// A node goes back to the first release, unless its mesh has moved on.
    Downgrade,
}

/// A run draws from a few of these groups, so that some runs have much of one fault and none of another.
pub const GROUPS: [&[Fault]; 12] = [
    &[Fault::Partition, Fault::Reconnect],
    &[Fault::OneWay, Fault::OneWay, Fault::Reconnect],
    &[Fault::Reset, Fault::Reset],
    &[Fault::Congest, Fault::Freeze],
    &[Fault::Stop(Stop::PowerCut), Fault::Stop(Stop::Kill), Fault::Save],
    &[Fault::Stop(Stop::Clean), Fault::Reconfigure, Fault::CrashWhileSaving],
    &[Fault::DyingDisk, Fault::FailingDisk, Fault::MendDisk, Fault::MendDisk, Fault::Stop(Stop::PowerCut)],
    &[Fault::Backup, Fault::Backup, Fault::Restore, Fault::Wipe],
    &[Fault::Join, Fault::Forget],
    &[Fault::ClockJump],
    &[Fault::LongAway],
    &[Fault::Pressure, Fault::Partition, Fault::Reconnect],
];

impl World<'_> {
    /// Stops a node for a while.
    fn restart(&mut self, at: usize, how: Stop) -> &mut Machine {
        let starts_ms = self.now_ms + pick(&mut self.rng, &[0, 0, 300, 1500]);
        self.stop(at, how, Some(starts_ms));
        &mut self.machines[at]
    }

    pub fn strike(&mut self, fault: Fault) {
        let (serving, count) = (self.in_service(), self.machines.len());
        let (at, other) = pair(&mut self.rng, serving.len());
        let (at, other, route) = (serving[at], serving[other], self.rng.usize(..self.network.routes.len()));
        trace!("{}: {fault:?} strikes {}", self.now_ms, self.machines[at].name);
        self.totals.faults += 1;
        let are_all_up = self.processes().count() == serving.len();
        let (wall, rng) = (self.machines[at].now(self.now_ms).wall, &mut self.rng);
        let machine = &mut self.machines[at];
        match fault {
            Fault::Partition => {
                let sides: Vec<bool> = (0..count).map(|node| node == at || (node != other && rng.bool())).collect();
                let directions = (0..count).flat_map(|a| (0..count).map(move |b| (a, b)));
                self.network.blocked = directions.filter(|&(a, b)| sides[a] != sides[b]).collect();
            }
            Fault::OneWay => {
                self.promises.has_bad_links = true;
                let (a, b) = (self.network.routes[route].from, self.network.routes[route].to);
                self.network.blocked.insert(pick(rng, &[(a, b), (b, a)]));
            }
            Fault::Reconnect => self.network.blocked.clear(),
            Fault::Reset => self.network.reset(rng, self.now_ms),
            Fault::Congest => {
                self.promises.has_bad_links = true;
                let (longest_delay_ms, window) = (pick(rng, &[0, 300, 1200]), pick(rng, &[7, 100, 64 << 10]));
                self.network.routes[route].quality = Quality { longest_delay_ms, window };
            }
            Fault::Freeze => {
                self.has_frozen = true;
                let until_ms = self.now_ms + pick(rng, &[300, 2000, 4500]);
                machine.process.iter_mut().for_each(|process| process.frozen_until_ms = until_ms);
            }
            Fault::Stop(how) => _ = self.restart(at, how),
            Fault::CrashWhileSaving => {
                machine.disk.fail_after(Some(rng.u64(..14)));
                machine.process.iter_mut().for_each(|process| process.save(wall));
                self.restart(at, Stop::PowerCut);
            }
            Fault::DyingDisk => machine.disk.fail_after(Some(rng.u64(..20))),
            Fault::FailingDisk => match rng.u8(..3) {
                0 => machine.disk.fail_writes(true),
                1 => machine.disk.fail_syncs(true),
                _ => machine.disk.set_capacity(Some(machine.disk.used() + rng.u64(..300))),
            },
            Fault::MendDisk => self.machines.iter().for_each(Machine::mend_disk),
            Fault::Save => machine.process.iter_mut().for_each(|process| process.save(wall)),
            Fault::Backup => machine.backup = Some(machine.disk.deep_copy()),
            Fault::Restore => {
                // The disk that is put aside becomes the backup, so writes that only it holds may come back later.
                let old = machine.backup.replace(machine.disk.deep_copy()).unwrap_or_default();
                self.restart(at, Stop::Kill).replace_disk(old);
            }
            Fault::Wipe => self.restart(at, Stop::Kill).replace_disk(MemoryDisk::new()),
            Fault::Reconfigure => {
                let (mut options, how) = (Machine::any_options(rng), pick(rng, &[Stop::Clean, Stop::Kill]));
                options.has_peers = machine.options.has_peers;
                self.restart(at, how).options = options;
            }
            Fault::Join if count < MOST_NODES => {
                let (options, seed) = (Machine::any_options(rng), rng.bool().then(|| machine.disk.deep_copy()));
                self.add_machine(options);
                self.machines[count].replace_disk(seed.unwrap_or_default());
            }
            Fault::Forget => {
                let is_retired = serving.len() > 2 && rng.bool();
                if let Some(member) = machine.member.filter(|_| self.is_writable(other)) {
                    self.forget(other, member);
                    if is_retired {
                        self.stop(at, Stop::PowerCut, None);
                    }
                }
            }
            Fault::ClockJump if self.has_wild_clocks => {
                machine.skew_ms = pick(rng, &[0, -900, 2500, -100_000, 100_000, -YEAR_MS, YEAR_MS]);
                self.wrong_clocks.insert(at);
            }
            Fault::LongAway if are_all_up => {
                let how = pick(&mut self.rng, &[Stop::Clean, Stop::PowerCut]);
                self.stop(at, how, Some(self.now_ms + 20_000));
            }
            Fault::Pressure => machine.is_pressed ^= true,
            Fault::Upgrade if machine.version < 2 => {
                self.restart(at, Stop::Clean).version = 2;
                self.totals.upgrades += 1;
            }
            Fault::Downgrade => self.restart(at, Stop::Clean).version = 1,
            Fault::Join | Fault::ClockJump | Fault::LongAway | Fault::Upgrade => {}
        }
    }

    /// Ends every fault but the wrong clocks, and does what an operator would so that the mesh is whole again.
    pub fn repair(&mut self) {
        trace!("{}: the faults stop", self.now_ms);
        self.network.blocked.clear();
        for route in 0..self.network.routes.len() {
            self.network.routes[route].quality = self.good_quality();
        }
        for at in self.in_service() {
            self.machines[at].mend_disk();
            self.machines[at].is_pressed = false;
            // A node that still counts on members of version 1 refuses a newcomer that has moved on.
            let is_waiting = self.has_old_versions
                && self.machines[at].process.as_ref().is_some_and(|node| node.store.version() < 2);
            if std::mem::replace(&mut self.machines[at].version, 2) < 2 || is_waiting {
                self.stop(at, Stop::Kill, None);
            }
            if self.machines[at].process.is_none() {
                self.start(at);
            }
            if self.machines[at].member.is_some_and(|member| self.forgotten.contains(&member)) {
                self.stop(at, Stop::Kill, None);
                self.machines[at].replace_disk(MemoryDisk::new());
                self.start(at);
            }
        }
        let serving = self.in_service();
        let mut reached = vec![serving[0]];
        while let Some(&left) = serving.iter().find(|at| !reached.contains(at)) {
            let mut hops =
                self.network.routes.iter().flat_map(|route| [(route.from, route.to), (route.to, route.from)]);
            match hops.find(|(a, b)| reached.contains(a) && !reached.contains(b) && serving.contains(b)) {
                Some((_, next)) => reached.push(next),
                None => self.add_route(serving[0], left),
            }
        }
    }

    /// Forgets the retired machines that one node still counts as members, as when a crash lost the first attempt.
    pub fn forget_retired(&mut self) {
        let (serving, at) = (self.in_service(), self.in_service()[0]);
        let Some(members) = self.machines[at].process.as_ref().map(|process| process.store.members()) else { return };
        for join in members.present() {
            let is_retired = serving.iter().all(|&other| self.machines[other].name != join.origin.node.as_str());
            if self.is_writable(at) && is_retired {
                self.forget(at, join.id);
            }
        }
    }
}
