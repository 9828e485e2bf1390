//! One node's copy of the data: all that a transaction works on.

mod witness;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};

use parking_lot::RwLock;

pub use witness::{Witness, Witnesses};

use crate::codec::Malformed;
use crate::crdt::{Origin, OriginId, Origins};
use crate::store::entry::Schema;
use crate::store::errand::Claims;
use crate::store::journal::Journal;
use crate::store::keyspace::Keyspace;

pub struct Replica {
    keyspace: Keyspace,
    journal: Journal,
    claims: Claims,
    witnesses: RwLock<Arc<Witnesses>>,
    /// Whether there are no witnesses.
    is_alone: AtomicBool,
    max_string: AtomicUsize,
    expired_keys: AtomicU64,
    evicted_keys: AtomicU64,
    has_turned_away: AtomicBool,
}

impl Replica {
    pub fn new(keyspace: Keyspace) -> Self {
        Self {
            keyspace,
            journal: Journal::default(),
            claims: Claims::default(),
            witnesses: RwLock::default(),
            is_alone: AtomicBool::default(),
            max_string: AtomicUsize::new(512 << 20),
            expired_keys: AtomicU64::default(),
            evicted_keys: AtomicU64::default(),
            has_turned_away: AtomicBool::default(),
        }
    }

    #[inline]
    pub fn keyspace(&self) -> &Keyspace {
        &self.keyspace
    }

    #[inline]
    pub fn journal(&self) -> &Journal {
        &self.journal
    }

    pub fn claims(&self) -> &Claims {
        &self.claims
    }

    #[inline]
    pub fn schema(&self) -> &Schema {
        self.keyspace.schema()
    }

    #[inline]
    pub fn origins(&self) -> &Origins {
        self.schema().origins()
    }

    pub fn intern(&self, origin: &Origin) -> Result<OriginId, Malformed> {
        self.journal.intern(self.origins(), origin)
    }

    /// For ops whose origin numbers are this node's own.
    pub fn own_numbering(&self) -> Vec<OriginId> {
        (0..self.origins().count() as u32).map(OriginId).collect()
    }

    pub fn witnesses(&self) -> Arc<Witnesses> {
        self.witnesses.read().clone()
    }

    pub fn set_witnesses(&self, witnesses: Arc<Witnesses>) {
        self.is_alone.store(witnesses.members.is_empty(), Ordering::Relaxed);
        *self.witnesses.write() = witnesses;
    }

    #[inline]
    pub fn is_alone(&self) -> bool {
        self.is_alone.load(Ordering::Relaxed)
    }

    pub fn max_string(&self) -> usize {
        self.max_string.load(Ordering::Relaxed)
    }

    pub fn set_max_string(&self, bytes: usize) {
        self.max_string.store(bytes, Ordering::Relaxed);
    }

    pub fn note_turned_away(&self) {
        self.has_turned_away.store(true, Ordering::Relaxed);
    }

    pub fn take_turned_away(&self) -> bool {
        self.has_turned_away.swap(false, Ordering::Relaxed)
    }

    pub fn expired_keys(&self) -> u64 {
        self.expired_keys.load(Ordering::Relaxed)
    }

    pub(super) fn count_expired_keys(&self, count: u64) {
        self.expired_keys.fetch_add(count, Ordering::Relaxed);
    }

    pub fn evicted_keys(&self) -> u64 {
        self.evicted_keys.load(Ordering::Relaxed)
    }

    pub(in crate::store) fn count_evicted_keys(&self, count: u64) {
        self.evicted_keys.fetch_add(count, Ordering::Relaxed);
    }

    pub fn reset_counts(&self) {
        self.expired_keys.store(0, Ordering::Relaxed);
        self.evicted_keys.store(0, Ordering::Relaxed);
    }
}
