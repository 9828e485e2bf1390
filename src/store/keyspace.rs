//! The databases: one DashMap each, made at first use, and where in them a key lives.
//!
//! An op locks several shards at once, which DashMap's own methods cannot do, so the store takes the shard locks itself.

use std::collections::VecDeque;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use ahash::RandomState;
use dashmap::{DashMap, SharedValue};
use hashbrown::raw::RawTable;
use parking_lot::Mutex;

use super::agenda::Agenda;
use super::duty::Duty;
use super::entry::Entry;
use super::key::Key;
use super::{DATABASES, Layout};

pub type Slots = RawTable<(Key, SharedValue<Entry>)>;

/// Ordered as shards must be locked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ShardId {
    pub db: u8,
    pub index: u16,
}

/// A key, with where it lives.
#[derive(Clone, Copy)]
pub struct Place<'k> {
    pub key: &'k [u8],
    pub hash: u64,
    pub shard: ShardId,
}

/// What is kept beside each shard's table. What every access reads or writes comes first, in one cache line.
#[derive(Default)]
#[repr(C, align(64))]
pub struct Side {
    pub has_duties: AtomicBool,
    /// Whether one of the duties is a merge, which readers too must wait for.
    pub has_merge: AtomicBool,
    /// Keys that have data, expired or not.
    pub keys: AtomicUsize,
    /// Those of them that have an expiry.
    pub expiring: AtomicUsize,
    pub agenda: Mutex<Agenda>,
    pub duties: Mutex<VecDeque<Duty>>,
}

struct Database {
    map: DashMap<Key, Entry, RandomState>,
    sides: Box<[Side]>,
}

pub struct Keyspace {
    hasher: RandomState,
    shards: usize,
    databases: [OnceLock<Database>; DATABASES as usize],
}

impl Keyspace {
    pub fn new(layout: Layout) -> Self {
        let hasher = layout.seed.map_or_else(RandomState::new, |seed| RandomState::with_seeds(seed, 1, 2, 3));
        Self { hasher, shards: layout.shards, databases: Default::default() }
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
        self.hasher.hash_one(key)
    }

    #[inline]
    pub fn place<'k>(&self, db: u8, key: &'k [u8]) -> Place<'k> {
        let hash = self.hash(key);
        Place { key, hash, shard: ShardId { db, index: self.database(db).map.determine_shard(hash as usize) as u16 } }
    }

    #[inline]
    pub fn shard(&self, id: ShardId) -> (&dashmap::RwLock<Slots>, &Side) {
        let (database, index) = (self.database(id.db), usize::from(id.index));
        (&database.map.shards()[index], &database.sides[index])
    }

    pub fn side(&self, id: ShardId) -> &Side {
        self.shard(id).1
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
