//! The keys of a node, and every way in which they change.
//!
//! A command works through a [`Txn`]. Its writes are applied as it makes them and gathered into one *op*, which the
//! journal appends to the log's buffer before the locks go. A peer's op and an op read back from the log pass
//! through the same code. A [`Capture`] reads the whole store as of one moment, and an [`Image`] merges one in.
//!
//! Locks are taken in this order, and only the first is ever held over I/O, as when room on disk is reserved:
//!
//! 1. The *gate*: shared by ordinary commands, exclusive for those that need the whole store to stand still.
//! 2. Shards, in ascending order.
//! 3. The *turn*, from an op's first stamp to its end, so that this node's ops are logged in the order of their times.
//!    A pipeline keeps it from one write to the next, but never while it waits for a shard.
//! 4. The journal.
//!
//! Since an op is logged inside its shard locks, it follows in the log all that it could have seen. So the log's order
//! is a causal one.

mod agenda;
mod apply;
mod capture;
mod copy;
mod digest;
mod draft;
mod duty;
mod edit;
mod entry;
mod event;
mod exchange;
mod expiry;
mod explain;
mod image;
mod journal;
mod key;
mod keyspace;
mod kinds;
mod lifetime;
mod markers;
mod membership;
mod mending;
mod merge;
mod op;
mod part;
mod patch;
mod prefetch;
mod premerge;
mod read;
mod recover;
mod rivals;
mod shard;
mod sweep;
mod txn;
mod walk;
mod witness;
mod write;

use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, RwLock};

pub use capture::Capture;
pub use event::{Event, Observer, Touch};
pub use explain::{LiveWrite, Standing};
pub use image::{Image, ImageBuilder};
pub use journal::{Checkpoint, Record};
pub use markers::{Acknowledged, Awaited};
pub use membership::Joining;
pub use op::Op;
pub use part::{Packing, Threshold};
pub use prefetch::WINDOW as PREFETCH_WINDOW;
pub use read::{Hash, Set, Zset};
pub use txn::{Access, Txn};
pub use walk::Census;
pub use witness::{Witness, Witnesses};
pub use write::{Expiry, Slot};

pub use crate::crdt::Kind;
use crate::crdt::members::VERSION;
pub use crate::crdt::sets::Edit;
pub use crate::crdt::zset::Condition;
use crate::crdt::{MemberId, Origin, OriginId, Origins, Time};

/// The number of databases.
pub const DATABASES: u8 = 16;
/// A node's stamps follow those of others up to this far ahead of its own time. An assign erases what it saw whatever
/// their times, so times need only order concurrent writes, and one wrong clock must not set every node's.
const MAX_ADOPTED_MS: u64 = 1000;

/// How a store is laid out. Nothing that is stored or sent depends on it.
#[derive(Clone, Copy)]
pub struct Layout {
    /// Shards in each database: a power of two, from 2 to 4,096.
    pub shards: usize,
    /// Keys the hashing of users' keys. Only a simulation, which must replay exactly, gives one.
    pub seed: Option<u64>,
}

impl Default for Layout {
    fn default() -> Self {
        Self { shards: 256, seed: None }
    }
}

/// Who this node writes as.
#[derive(Clone, Debug)]
pub struct Writer {
    pub id: OriginId,
    pub origin: Origin,
    pub member: MemberId,
}

pub struct Store {
    gate: CachePadded<RwLock<()>>,
    keyspace: keyspace::Keyspace,
    /// The time of this node's newest write.
    turn: CachePadded<Mutex<Time>>,
    /// The newest time adopted from elsewhere.
    seen: CachePadded<AtomicU64>,
    /// No time past this is adopted.
    ceiling: AtomicU64,
    /// The version that the mesh writes, to be read without the journal's lock.
    version: AtomicU32,
    version_known: AtomicU32,
    witnesses: RwLock<Arc<Witnesses>>,
    journal: CachePadded<journal::Journal>,
    origins: Origins,
    writer: OnceLock<Writer>,
    /// How many duties wait in all shards.
    duties: AtomicUsize,
    /// How many expired keys this node has erased.
    pub expired_keys: AtomicU64,
    markers: Mutex<markers::Markers>,
    losses: Mutex<Vec<mending::Loss>>,
    thresholds: part::Thresholds,
    max_string: AtomicUsize,
    observer: OnceLock<Arc<dyn Observer>>,
}

impl Store {
    /// An empty store. Recovery fills it, and then [`Self::begin`] lets it write.
    pub fn new(layout: Layout) -> Self {
        Self {
            gate: CachePadded::default(),
            keyspace: keyspace::Keyspace::new(layout),
            turn: CachePadded::default(),
            seen: CachePadded::default(),
            ceiling: AtomicU64::default(),
            version: AtomicU32::new(1),
            version_known: AtomicU32::new(VERSION),
            witnesses: RwLock::default(),
            journal: CachePadded::default(),
            origins: Origins::default(),
            writer: OnceLock::new(),
            duties: AtomicUsize::default(),
            expired_keys: AtomicU64::default(),
            markers: Mutex::default(),
            losses: Mutex::default(),
            thresholds: part::Thresholds::default(),
            max_string: AtomicUsize::new(512 << 20),
            observer: OnceLock::new(),
        }
    }

    /// Ends recovery. From here on every change is logged, and the first is this node's join as a new origin.
    pub fn begin(&self, origin: Origin, member: MemberId) -> Result<(), crate::codec::Malformed> {
        self.journal.start_logging();
        let id = self.intern(&origin)?;
        self.writer.set(Writer { id, origin, member }).expect("a store begins once");
        self.shared(Time::ZERO).join(Joining::InTheirPlace);
        self.mend();
        Ok(())
    }

    /// A small store that has begun, as the node `name`.
    #[cfg(test)]
    pub fn begun(name: &str) -> Self {
        let store = Self::new(Layout { shards: 4, seed: None });
        let origin = Origin { node: crate::crdt::NodeName::new(name).unwrap(), incarnation: fastrand::u64(..) };
        store.begin(origin, MemberId(fastrand::u128(..))).unwrap();
        store.set_time(Time::HORIZON);
        store.shared(Time::ZERO).move_on();
        store.set_witnesses(Arc::new(Witnesses::none()));
        store
    }

    #[inline]
    pub fn writer(&self) -> &Writer {
        self.writer.get().expect("a store writes only once it has begun")
    }

    pub fn origins(&self) -> &Origins {
        &self.origins
    }

    /// The version that the mesh writes.
    #[inline]
    pub fn version(&self) -> u32 {
        self.version.load(Ordering::Acquire)
    }

    /// The newest version that this node says it knows.
    pub fn version_known(&self) -> u32 {
        self.version_known.load(Ordering::Relaxed)
    }

    /// Makes the node pass for one of an earlier release. Only a simulation does so, before the store begins.
    pub fn pose_as(&self, version: u32) {
        self.version_known.store(version, Ordering::Relaxed);
    }

    pub fn witnesses(&self) -> Arc<Witnesses> {
        self.witnesses.read().clone()
    }

    pub fn set_witnesses(&self, witnesses: Arc<Witnesses>) {
        *self.witnesses.write() = witnesses;
    }

    /// Says what this node's time is, by which it judges the stamps of others.
    pub fn set_time(&self, now: Time) {
        self.ceiling.store(Time::from_millis(now.millis() + MAX_ADOPTED_MS).0, Ordering::Relaxed);
    }

    pub fn set_packing(&self, packing: Packing) {
        self.thresholds.set(packing);
    }

    /// Sets the longest string that a command may build: `proto-max-bulk-len`.
    pub fn set_max_string(&self, bytes: usize) {
        self.max_string.store(bytes, Ordering::Relaxed);
    }

    /// Sets who hears of changed keys. Only the first call counts.
    pub fn set_observer(&self, observer: Arc<dyn Observer>) {
        self.observer.get_or_init(|| observer);
    }

    /// The observer, if anyone listens now. Ask while the key's shard is locked.
    #[inline]
    fn observer(&self) -> Option<&dyn Observer> {
        self.observer.get().map(Arc::as_ref).filter(|observer| observer.is_listening())
    }

    /// Makes this node's later writes newer than `time`, unless that is far ahead.
    #[inline]
    fn observe(&self, time: Time) {
        if time.0 <= self.ceiling.load(Ordering::Relaxed) {
            self.seen.fetch_max(time.0, Ordering::Relaxed);
        }
    }
}
