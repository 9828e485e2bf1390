//! The databases, their shards and the locks on them.
//!
//! A database is one DashMap, made at first use. An op locks several shards at once, which DashMap's own methods cannot
//! do, so the shard locks are taken here. Whoever holds one has passed the [`gate`].

mod agenda;
mod duty;
mod gate;
mod lock;
mod locked;
mod patience;
mod place;
mod shard;
mod usage;
mod walk;

use std::collections::VecDeque;
use std::hash::{BuildHasher, Hasher};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use ahash::RandomState;
use crossbeam_utils::CachePadded;
use dashmap::{DashMap, SharedValue};
use hashbrown::raw::RawTable;
use parking_lot::Mutex;

pub use agenda::{Agenda, Due, Listing, Round};
pub use gate::{Gate, GateGuard, Gateway};
pub use lock::{Access, Shard};
pub use locked::{Locked, Waiting};
pub use place::{Place, ShardId};
pub use shard::{Modified, Presence};
pub use usage::{Candidate, Counting, Meter, Policy, Preference};
pub use walk::{Census, Walk};

use super::entry::{Entry, Large, Schema, Times, Timetable};
use super::event::Observer;
use crate::collections::{View, prefetch_address, prefetch_for_write};

/// The number of databases.
pub const DATABASES: u8 = 16;

/// How a store is laid out. Nothing that is stored or sent depends on it.
#[derive(Clone, Copy)]
pub struct Layout {
    /// Shards in each database: a power of two, from 2 to 4,096.
    pub shards: usize,
    /// Keys the hashing of users' keys. Only a simulation, which must replay exactly, gives one.
    pub seed: Option<u64>,
    /// The most elements that a command goes through while it holds its locks. Only a simulation lowers it.
    pub short_work: usize,
}

impl Default for Layout {
    fn default() -> Self {
        Self { shards: 256, seed: None, short_work: 4096 }
    }
}

/// One shard's share of work on the whole store. See [`duty`].
pub trait Duty: Send {
    /// Whether it changes keys, so that readers too must wait for it.
    fn changes_keys(&self) -> bool;
    fn run(self: Box<Self>, shard: &mut Shard);
}

/// An entry holds its key's name, so a slot is one word.
type Slots = RawTable<(Entry, SharedValue<()>)>;

/// What is kept beside each shard's table. What every access reads or writes comes first, in one cache line.
#[derive(Default)]
#[repr(C, align(64))]
struct Side {
    has_duties: AtomicBool,
    /// Whether one of the duties changes keys.
    has_changes: AtomicBool,
    /// How many wait to write. Readers let them go first.
    writers: AtomicU32,
    /// Keys that have data, expired or not.
    keys: AtomicUsize,
    /// Those of them that have an expiry.
    expiring: AtomicUsize,
    patience: patience::Patience,
    agenda: Mutex<Agenda>,
    duties: Mutex<VecDeque<Box<dyn Duty>>>,
    timetable: Mutex<Timetable>,
    /// The timetable's first times, each with its bits flipped so that zero is never.
    first_due: AtomicU64,
    first_chore: AtomicU64,
}

impl Side {
    fn times(&self) -> Times {
        Times { due_ms: !self.first_due.load(Ordering::Relaxed), chore_ms: !self.first_chore.load(Ordering::Relaxed) }
    }
}

struct Database {
    map: DashMap<Entry, (), RandomState>,
    sides: Box<[Side]>,
}

pub struct Keyspace {
    gate: CachePadded<Gateway>,
    short_work: usize,
    hasher: RandomState,
    shards: usize,
    databases: [OnceLock<Database>; DATABASES as usize],
    /// How many duties wait in all shards.
    duties: AtomicUsize,
    schema: Schema,
    observer: OnceLock<Arc<dyn Observer>>,
    meter: Meter,
    /// Whether any key has been in a timetable.
    has_timetables: AtomicBool,
}

impl Keyspace {
    pub fn new(layout: Layout, schema: Schema) -> Self {
        Self {
            gate: CachePadded::default(),
            short_work: layout.short_work,
            hasher: layout.seed.map_or_else(RandomState::new, |seed| RandomState::with_seeds(seed, 1, 2, 3)),
            shards: layout.shards,
            databases: Default::default(),
            duties: AtomicUsize::default(),
            schema,
            observer: OnceLock::new(),
            meter: Meter::default(),
            has_timetables: AtomicBool::default(),
        }
    }

    #[inline]
    pub fn schema(&self) -> &Schema {
        &self.schema
    }

    /// Only the first call counts.
    pub fn set_observer(&self, observer: Arc<dyn Observer>) {
        self.observer.get_or_init(|| observer);
    }

    /// The observer, if anyone listens now. Ask while the key's shard is locked.
    #[inline]
    pub fn observer(&self) -> Option<&dyn Observer> {
        self.observer.get().map(Arc::as_ref).filter(|observer| observer.is_listening())
    }

    #[inline]
    pub fn gate(&self) -> &Gateway {
        &self.gate
    }

    /// The most elements that a command goes through while it holds its locks, if it can help it.
    #[inline]
    pub fn short_work(&self) -> usize {
        self.short_work
    }

    /// Whether a part is a table with more than that.
    #[inline]
    pub fn is_large(&self, large: Option<&Large>) -> bool {
        large.is_some_and(|large| View::Table(large.table()).total() > self.short_work)
    }

    #[inline]
    fn database(&self, db: u8) -> &Database {
        self.databases[usize::from(db)].get_or_init(|| Database {
            map: DashMap::with_hasher_and_shard_amount(self.hasher.clone(), self.shards),
            sides: (0..self.shards).map(|_| Side::default()).collect(),
        })
    }

    #[inline]
    pub fn hash(&self, key: &[u8]) -> u64 {
        let mut hasher = self.hasher.build_hasher();
        hasher.write(key);
        hasher.finish()
    }

    #[inline]
    pub fn place<'k>(&self, db: u8, key: &'k [u8]) -> Place<'k> {
        let hash = self.hash(key);
        Place { key, hash, shard: ShardId { db, index: self.database(db).map.determine_shard(hash as usize) as u16 } }
    }

    #[inline]
    fn shard(&self, id: ShardId) -> (&dashmap::RwLock<Slots>, &Side) {
        let (database, index) = (self.database(id.db), usize::from(id.index));
        (&database.map.shards()[index], &database.sides[index])
    }

    fn side(&self, id: ShardId) -> &Side {
        let (_, side) = self.shard(id);
        side
    }

    /// Starts loading what it takes to lock a shard.
    #[inline]
    pub fn prefetch_lock(&self, id: ShardId) {
        let (lock, side) = self.shard(id);
        prefetch_for_write(lock);
        prefetch_address(side);
    }

    pub fn agenda(&self, id: ShardId) -> &Mutex<Agenda> {
        &self.side(id).agenda
    }

    #[inline]
    pub fn meter(&self) -> &Meter {
        &self.meter
    }

    /// If not, no key that is locked needs settling.
    #[inline]
    pub fn has_timetables(&self) -> bool {
        self.has_timetables.load(Ordering::Relaxed)
    }

    /// The keys of a shard that have elements which expire.
    pub fn timetable(&self, id: ShardId) -> &Mutex<Timetable> {
        &self.side(id).timetable
    }

    /// The first times in that, a moment ago. It takes no lock.
    pub fn times(&self, id: ShardId) -> Times {
        self.side(id).times()
    }

    /// How many keys of a shard a policy allowed to evict a moment ago.
    pub fn evictable_in(&self, id: ShardId, policy: Policy) -> usize {
        if policy.only_expiring { self.side(id).expiring.load(Ordering::Relaxed) } else { self.keys_in(id) }
    }

    /// Tells the observer of the keys whose deadlines lie in a span. They are erased only later.
    pub fn announce_expired(&self, span_ms: std::ops::Range<u64>) {
        for id in self.used_shards() {
            let expired = self.agenda(id).lock().within(span_ms.clone());
            for batch in expired.chunks(self.short_work.div_ceil(4)) {
                self.visit(id, Access::Read, |shard| {
                    let announce =
                        |entry: &Entry| _ = self.observer().map(|observer| observer.lapsed(id.db, entry.name()));
                    batch.iter().for_each(|&due| shard.for_each_listed(due, Due::of_deadline, announce));
                });
            }
        }
    }

    /// How many keys of a shard had data a moment ago, expired or not. It takes no lock.
    pub fn keys_in(&self, id: ShardId) -> usize {
        self.side(id).keys.load(Ordering::Relaxed)
    }

    pub fn has_expired_keys(&self, now_ms: u64) -> bool {
        self.used_shards().into_iter().any(|id| self.agenda(id).lock().count_expired(now_ms) > 0)
    }

    pub fn estimate_keys(&self, now_ms: u64) -> usize {
        let unexpired = |id| self.keys_in(id).saturating_sub(self.agenda(id).lock().count_expired(now_ms));
        self.used_shards().into_iter().map(unexpired).sum()
    }

    pub fn is_used(&self, db: u8) -> bool {
        self.databases[usize::from(db)].get().is_some()
    }

    pub fn shards_of(&self, db: u8) -> impl ExactSizeIterator<Item = ShardId> + Clone + use<> {
        (0..self.shards as u16).map(move |index| ShardId { db, index })
    }

    /// The shards of every database that has been used.
    pub fn used_shards(&self) -> Vec<ShardId> {
        (0..DATABASES).filter(|&db| self.is_used(db)).flat_map(|db| self.shards_of(db)).collect()
    }
}
