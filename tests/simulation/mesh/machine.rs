//! A machine: its disk, its wall clock, and the node that runs on it. Each start checks what the last stop promised.

use std::sync::Arc;

use fastrand::Rng;
use zmesh::config::Fsync;
use zmesh::crdt::{Clock, MemberId, Origin, Time};
use zmesh::replication::{Done, Job, Mesh, Now, Settings};
use zmesh::storage::{Identity, MemoryDisk, Options, Storage};
use zmesh::store::Store;

use crate::model::{Seen, Writer};
use crate::oracle::{Oracle, named, writer};
use crate::seeds::{pick, trace};
use crate::store::rig::{self, NOW};
use crate::workload::Command;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stop {
    Clean,
    /// The process dies, and the system keeps what it wrote.
    Kill,
    /// Unsynced bytes may be lost, and peers are not told.
    PowerCut,
}

/// A job takes a while to start, and its result a while to come back.
pub enum Work {
    Waiting(Job),
    Finished(Done),
}

pub struct Process {
    pub store: Arc<Store>,
    pub storage: Arc<Storage>,
    pub mesh: Mesh,
    /// Each with the time of its next step.
    pub work: Vec<(u64, Work)>,
    pub next_tick_ms: u64,
    pub frozen_until_ms: u64,
    pub needs_poll: bool,
    /// The clock when a client last got a reply.
    pub replied: Clock,
    /// The clock at the start, or at the last snapshot.
    saved: Clock,
    pub started_ms: u64,
    /// The place of its join in the history.
    pub first_op: usize,
    /// The latest that its time has been.
    pub latest_ms: u64,
    /// Whether it heard another member while all clocks were right.
    pub has_met: bool,
    /// What its clients send next, and when.
    pub follow_ups: Vec<(u64, Command)>,
}

pub struct Machine {
    pub name: String,
    pub disk: MemoryDisk,
    pub backup: Option<MemoryDisk>,
    pub options: Options,
    /// How far its wall clock is ahead.
    pub skew_ms: i64,
    pub settings: Settings,
    /// The newest version that its program knows.
    pub version: u32,
    /// Whether its data is past `maxmemory`.
    pub is_pressed: bool,
    pub process: Option<Process>,
    /// When it starts, if it is down and is to.
    pub starts_ms: Option<u64>,
    /// The member id of its last start.
    pub member: Option<MemberId>,
    /// The ops that its disk must still hold.
    promised: Seen,
}

impl Machine {
    pub fn new(name: String, options: Options, settings: Settings) -> Self {
        Self {
            name,
            disk: MemoryDisk::new(),
            backup: None,
            options,
            skew_ms: 0,
            settings,
            version: 2,
            is_pressed: false,
            process: None,
            starts_ms: None,
            member: None,
            promised: Seen::default(),
        }
    }

    pub fn any_options(rng: &mut Rng) -> Options {
        Options {
            appendonly: rng.u8(..4) > 0,
            fsync: pick(rng, &[Fsync::Always, Fsync::EverySec, Fsync::EverySec, Fsync::No]),
            save: pick(rng, &[vec![], vec![(2, 1)]]),
            backlog: pick(rng, &[0, 0, 400, 256 << 20, 256 << 20]),
            has_peers: false,
        }
    }

    fn settings(&self) -> Settings {
        let Options { backlog, has_peers, .. } = self.options;
        Settings { backlog, expects_peers: has_peers, ..self.settings }
    }

    pub fn add_peer(&mut self) {
        self.options.has_peers = true;
        let settings = self.settings();
        if let Some(process) = &mut self.process {
            process.storage.set_options(self.options.clone());
            process.mesh.set_settings(settings);
        }
    }

    pub fn now(&self, now_ms: u64) -> Now {
        let started_ms = self.process.as_ref().map_or(now_ms, |process| process.started_ms);
        let wall = Time::from_millis((NOW.millis() + now_ms).saturating_add_signed(self.skew_ms));
        Now { steady_ms: now_ms - started_ms, wall }
    }

    /// The time by which its commands run.
    pub fn command_time(&self, now_ms: u64) -> Time {
        let now = self.now(now_ms);
        self.process.as_ref().map_or(now.wall, |process| process.mesh.time(now))
    }

    pub fn mend_disk(&self) {
        self.disk.set_capacity(None);
        self.disk.fail_writes(false);
        self.disk.fail_syncs(false);
        self.disk.fail_after(None);
    }

    /// The machine must be down.
    pub fn replace_disk(&mut self, disk: MemoryDisk) {
        (self.disk, self.promised) = (disk, Seen::default());
    }

    /// Returns the increments, by their ops, that a merge in its log removed.
    pub fn start(&mut self, rng: &mut Rng, oracle: &mut Oracle, now_ms: u64) -> Vec<usize> {
        trace!("{now_ms}: {} starts as version {} with {:?}", self.name, self.version, self.options);
        self.mend_disk();
        let (now, disk, store) = (self.now(now_ms), Arc::new(self.disk.clone()), Arc::new(rig::empty_store(rng)));
        let identity = Identity::open(disk.clone(), Some(&self.name), rng.u128(..)).unwrap();
        let storage = Storage::open(disk, store.clone(), self.options.clone(), now.wall.millis(), &mut |_, _| {});
        let (storage, saved) = (Arc::new(storage.unwrap_or_else(|error| panic!("{error}"))), store.clock());
        assert!(oracle.seen(&store).covers(&self.promised), "{} lost writes that it had to keep", self.name);
        // An earlier release would refuse these files, and its operator would upgrade it.
        self.version = self.version.max(store.version());
        store.pose_as(self.version);
        let first_op = oracle.history.ops.len();
        store.begin(Origin { node: identity.node_id, incarnation: rng.u64(..) }, identity.member_id).unwrap();
        oracle.begun(&store);
        let lost = oracle.mended(&store);
        let (joined, mesh) = (store.clock(), Mesh::new(store.clone(), storage.clone(), self.settings(), now));
        oracle.housekeeping(&store, &joined);
        oracle.check(&store, now.wall);
        (self.starts_ms, self.member) = (None, Some(identity.member_id));
        self.process = Some(Process {
            mesh,
            store,
            storage,
            work: Vec::new(),
            next_tick_ms: now_ms + rng.u64(..50),
            frozen_until_ms: 0,
            needs_poll: true,
            replied: Clock::default(),
            saved,
            started_ms: now_ms,
            first_op,
            latest_ms: now.wall.millis(),
            has_met: false,
            follow_ups: Vec::new(),
        });
        lost
    }

    pub fn stop(&mut self, rng: &mut Rng, how: Stop, oracle: &Oracle, now_ms: u64) {
        let (wall_ms, Options { appendonly, fsync, .. }) = (self.now(now_ms).wall.millis(), &self.options);
        let Some(process) = self.process.take() else { return };
        trace!("{now_ms}: {} stops: {how:?}", self.name);
        let mut kept = process.saved.clone();
        let is_closed = how == Stop::Clean && process.storage.close(!appendonly || rng.bool(), wall_ms).is_ok();
        if is_closed || (*appendonly && (how != Stop::PowerCut || *fsync == Fsync::Always)) {
            kept.join(&process.replied);
        }
        if *appendonly && *fsync != Fsync::No {
            kept.join(&process.storage.durable());
        }
        self.promised = oracle.covered(&named(&process.store, &kept));
        // A dead process does not tidy up.
        self.disk.fail_after(Some(0));
        drop(process);
        if how == Stop::PowerCut || is_closed {
            self.disk.crash(rng.u64(..));
        }
    }
}

impl Process {
    pub fn writer(&self) -> Writer {
        writer(&self.store.writer().origin)
    }

    pub fn save(&mut self, wall: Time) {
        let clock = self.store.clock();
        if self.storage.save(wall.millis()).is_ok() {
            self.saved = clock;
        }
    }

    /// What the server does before it replies to a client.
    pub fn reply(&mut self) {
        if self.storage.flush().is_ok() {
            self.replied = self.store.clock();
        }
        self.needs_poll = true;
    }
}
