//! A transaction: the locks under which commands read and write, and the op that their writes add up to.
//!
//! One `Txn` serves a whole batch of commands. For each, [`Txn::lock`] takes its keys, the handler reads (`read.rs`,
//! `walk.rs`) and writes (`write.rs`), and [`Txn::commit`] logs the op and lets the keys go. Under the exclusive gate
//! several commands may share one op, as in MULTI. There is no rollback: a handler checks first and writes last.

use std::cell::Cell;
use std::sync::atomic::Ordering;
use std::time::Duration;

use parking_lot::{RwLockReadGuard, RwLockWriteGuard};
use smallvec::SmallVec;

use super::apply::Applier;
use super::draft::Draft;
use super::keyspace::{Place, ShardId};
use super::shard::Shard;
use super::{Packing, Store};
use crate::crdt::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
}

enum Gate<'s> {
    Shared { _guard: RwLockReadGuard<'s, ()> },
    Exclusive { _guard: RwLockWriteGuard<'s, ()> },
}

#[derive(Default)]
pub(super) struct Locked<'s> {
    /// In ascending order.
    shards: SmallVec<[Shard<'s>; 2]>,
    /// The last shard that was not free.
    waited_for: Option<ShardId>,
}

impl<'s> Locked<'s> {
    #[inline]
    fn index(&self, id: ShardId) -> usize {
        self.shards.binary_search_by_key(&id, |shard| shard.id).expect("a command's table row names its keys")
    }

    #[inline]
    pub fn get(&self, id: ShardId) -> &Shard<'s> {
        &self.shards[self.index(id)]
    }

    #[inline]
    pub fn get_mut(&mut self, id: ShardId) -> &mut Shard<'s> {
        let index = self.index(id);
        &mut self.shards[index]
    }

    /// Lets go of the shards held, and locks these. A run of commands on one key keeps its lock throughout. It calls
    /// `yield_turn` first, unless this is a write to one shard that is free.
    #[inline]
    pub fn replace(
        &mut self,
        store: &'s Store,
        ids: impl IntoIterator<Item = ShardId>,
        access: Access,
        mut yield_turn: impl FnMut(),
    ) {
        if access == Access::Read {
            yield_turn();
        }
        let mut ids = ids.into_iter();
        match (ids.next(), ids.next(), &self.shards[..]) {
            (Some(id), None, [held]) if held.id == id && held.allows(access) => {}
            (Some(id), None, _) => {
                self.shards.clear();
                self.shards.push(store.try_lock_shard(id, access).unwrap_or_else(|| {
                    yield_turn();
                    self.waited_for = Some(id);
                    store.lock_shard(id, access)
                }));
            }
            (first, second, _) => {
                yield_turn();
                self.replace_all(store, first.into_iter().chain(second).chain(ids).collect(), access);
            }
        }
    }

    fn replace_all(&mut self, store: &'s Store, mut ids: SmallVec<[ShardId; 8]>, access: Access) {
        self.shards.clear();
        ids.sort_unstable();
        ids.dedup();
        self.shards.extend(ids.into_iter().map(|id| store.lock_shard(id, access)));
    }

    #[inline]
    pub fn release(&mut self) {
        self.shards.clear();
    }
}

thread_local! {
    /// A transaction's buffers, kept for the thread's next one.
    static BUFFERS: Cell<[Vec<u8>; 3]> = Cell::default();
}

pub struct Txn<'s> {
    pub(super) store: &'s Store,
    pub(super) db: u8,
    pub(super) locked: Locked<'s>,
    pub(super) draft: Draft<'s>,
    pub(super) applier: Applier<'s>,
    /// The payload of the write being made.
    pub(super) payload: Vec<u8>,
    /// Whether the command has looked for a key that is absent.
    pub(super) has_missed: Cell<bool>,
    /// Whether the mesh writes births and held expiries, which version 1 does not have.
    pub(super) records_lives: bool,
    gate: Gate<'s>,
}

impl Store {
    /// A transaction beside others. `now` is the wall clock, by which its writes are stamped and keys expire.
    pub fn shared(&self, now: Time) -> Txn<'_> {
        Txn::new(self, now, Gate::Shared { _guard: self.gate.read() })
    }

    /// A transaction beside which nothing else happens.
    pub fn exclusive(&self, now: Time) -> Txn<'_> {
        Txn::new(self, now, Gate::Exclusive { _guard: self.gate.write() })
    }

    /// As [`Self::shared`] or [`Self::exclusive`], unless the gate stays shut for `patience`.
    pub fn enter(&self, now: Time, exclusive: bool, patience: Duration) -> Option<Txn<'_>> {
        let gate = match exclusive {
            true => Gate::Exclusive { _guard: self.gate.try_write_for(patience)? },
            false => Gate::Shared { _guard: self.gate.try_read_for(patience)? },
        };
        Some(Txn::new(self, now, gate))
    }
}

impl<'s> Txn<'s> {
    fn new(store: &'s Store, now: Time, gate: Gate<'s>) -> Self {
        let [body, cell, payload] = BUFFERS.take();
        let (draft, applier) = (Draft::new(store, now, body), Applier::new(store, cell));
        Self {
            store,
            db: 0,
            locked: Locked::default(),
            draft,
            applier,
            payload,
            has_missed: Cell::new(false),
            records_lives: store.version() >= 2,
            gate,
        }
    }

    pub fn is_exclusive(&self) -> bool {
        matches!(self.gate, Gate::Exclusive { .. })
    }

    /// Starts a command: selects its database and locks its keys. Only those may be read or written.
    #[inline]
    pub fn lock<'k>(&mut self, db: u8, keys: impl IntoIterator<Item = &'k [u8]>, access: Access) {
        self.db = db;
        self.has_missed.set(false);
        let keyspace = &self.store.keyspace;
        self.lock_shards(keys.into_iter().map(|key| keyspace.place(db, key).shard), access);
    }

    #[inline]
    pub(super) fn lock_shards(&mut self, ids: impl IntoIterator<Item = ShardId>, access: Access) {
        if self.is_exclusive() {
            self.draft.close_subject();
        } else if self.draft.is_started() {
            self.commit_and_hold();
        }
        self.locked.replace(self.store, ids, access, || self.draft.yield_turn());
    }

    /// Logs the writes made since the last commit as one op, and unlocks the keys. Returns the op's last time.
    #[inline]
    pub fn commit(&mut self) -> Option<Time> {
        let last = self.commit_and_hold();
        self.draft.yield_turn();
        self.locked.release();
        last
    }

    /// As [`Self::commit`], but the keys and the turn are held until the next command has named its keys.
    #[inline]
    pub fn commit_and_hold(&mut self) -> Option<Time> {
        self.draft.commit(&mut self.applier.aftermath)
    }

    /// Promises that the command ends with its next write to an element, which it makes at once. Writes to other keys
    /// then go on while a sorted set is put in order.
    #[inline]
    pub fn write_once(&mut self) {
        self.draft.is_single = !self.is_exclusive();
    }

    /// Whether anything was written since the last commit.
    pub fn has_written(&self) -> bool {
        self.draft.is_started()
    }

    /// The number of the last shard that a command had to wait for.
    pub fn waited_for(&self) -> Option<usize> {
        self.locked.waited_for.map(|id| id.index.into())
    }

    /// The size of the op so far.
    pub fn written_bytes(&self) -> usize {
        self.draft.body.len()
    }

    /// The selected database.
    pub fn db(&self) -> u8 {
        self.db
    }

    /// The wall clock in milliseconds since 1970. It stands still for the transaction.
    #[inline]
    pub fn now_ms(&self) -> u64 {
        self.draft.now.millis()
    }

    /// The longest string that a command may build.
    pub fn max_string(&self) -> usize {
        self.store.max_string.load(Ordering::Relaxed)
    }

    pub fn packing(&self) -> Packing {
        self.store.thresholds.get()
    }

    #[inline]
    pub(super) fn place<'k>(&self, key: &'k [u8]) -> Place<'k> {
        self.store.keyspace.place(self.db, key)
    }
}

impl Drop for Txn<'_> {
    fn drop(&mut self) {
        const KEPT_BYTES: usize = 1 << 16;
        self.commit();
        let buffers = [&mut self.draft.body, &mut self.applier.cell, &mut self.payload].map(std::mem::take);
        BUFFERS.set(buffers.map(|buffer| if buffer.capacity() > KEPT_BYTES { Vec::new() } else { buffer }));
    }
}
