//! A transaction: the locks under which commands read and write, and the op that their writes add up to.
//!
//! One [`Txn`] serves a whole batch of commands. For each, [`Txn::lock`] takes its keys, the handler reads and writes, and
//! [`Txn::commit`] logs the op and lets the keys go. Under the exclusive gate several commands may share one op, as in
//! MULTI. There is no rollback: a handler checks first and writes last.
//!
//! A write is applied as it is made, by the same code as a peer's op and one that is read back from the log. A data type
//! reads through [`Txn::view`] and writes through [`Txn::edit`], which keep the key's life and its other types in order.

mod apply;
mod copy;
mod declare;
mod draft;
mod edit;
mod erase;
mod expire;
mod lifetime;
mod membership;
mod prefetch;
mod read;
mod receive;
mod replica;
mod witness;

use std::cell::Cell;
use std::time::Duration;

pub use apply::Element;
pub use copy::Transfer;
pub use draft::Intent;
pub use edit::Reach;
pub use membership::Joining;
pub use prefetch::WINDOW as PREFETCH_WINDOW;
pub use read::Shown;
pub use replica::Replica;
pub use witness::{Witness, Witnesses};

use self::apply::Applier;
use self::draft::Draft;
use super::entry::{Kind, Schema, Threshold};
use super::keyspace::{Access, Gate, GateGuard, Keyspace, Locked, Place, ShardId};
use crate::crdt::{OriginId, Origins, Stamp, Time};

#[derive(Default)]
struct Buffers {
    body: Vec<u8>,
    cell: Vec<u8>,
    payload: Vec<u8>,
}

thread_local! {
    /// A transaction's buffers, kept for the thread's next one.
    static BUFFERS: Cell<Buffers> = Cell::default();
}

pub struct Txn<'s> {
    replica: &'s Replica,
    db: u8,
    locked: Locked<'s>,
    draft: Draft<'s>,
    applier: Applier<'s>,
    /// The payload of the write being made.
    payload: Vec<u8>,
    has_missed: Cell<bool>,
    records_lives: bool,
    gate: GateGuard<'s>,
}

impl<'s> Txn<'s> {
    #[inline]
    pub(super) fn begin(replica: &'s Replica, now: Time, gate: Gate) -> Self {
        Self::new(replica, now, replica.keyspace().pass(gate))
    }

    #[inline]
    pub(super) fn try_begin(replica: &'s Replica, now: Time, gate: Gate, patience: Duration) -> Option<Self> {
        Some(Self::new(replica, now, replica.keyspace().try_pass(gate, patience)?))
    }

    fn new(replica: &'s Replica, now: Time, gate: GateGuard<'s>) -> Self {
        let Buffers { body, cell, payload } = BUFFERS.take();
        Self {
            replica,
            db: 0,
            locked: Locked::default(),
            draft: Draft::new(replica, now, body),
            applier: Applier::new(replica.keyspace(), cell),
            payload,
            has_missed: Cell::new(false),
            records_lives: replica.journal().version() >= 2,
            gate,
        }
    }

    #[inline]
    pub fn gate(&self) -> Gate {
        if self.is_exclusive() { Gate::Exclusive } else { Gate::Shared }
    }

    pub fn is_exclusive(&self) -> bool {
        matches!(self.gate, GateGuard::Exclusive { .. })
    }

    /// Starts a command: selects its database and locks its keys. Only those may be read or written.
    #[inline]
    pub fn lock<'k>(&mut self, db: u8, keys: impl IntoIterator<Item = &'k [u8]>, access: Access) {
        self.db = db;
        self.has_missed.set(false);
        let keyspace = self.keyspace();
        self.lock_shards(keys.into_iter().map(|key| keyspace.place(db, key).shard), access);
    }

    #[inline]
    pub(super) fn lock_shards(&mut self, ids: impl IntoIterator<Item = ShardId>, access: Access) {
        if self.is_exclusive() {
            self.draft.close_subject();
        } else if self.draft.is_started() {
            self.commit_and_hold();
        }
        self.locked.replace(self.replica.keyspace(), ids, access, || self.draft.yield_turn());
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
        if !self.is_exclusive() {
            self.draft.promise_single();
        }
    }

    /// Whether anything was written since the last commit.
    pub fn has_written(&self) -> bool {
        self.draft.is_started()
    }

    /// The number of the last shard that a command had to wait for.
    pub fn waited_for(&self) -> Option<usize> {
        self.locked.waited_for().map(|id| id.index.into())
    }

    /// The size of the op so far.
    pub fn written_bytes(&self) -> usize {
        self.draft.len()
    }

    /// The selected database.
    pub fn db(&self) -> u8 {
        self.db
    }

    /// The wall clock in milliseconds since 1970. It stands still for the transaction.
    #[inline]
    pub fn now_ms(&self) -> u64 {
        self.draft.now().millis()
    }

    /// The longest string that a command may build.
    pub fn max_string(&self) -> usize {
        self.replica.max_string()
    }

    pub fn threshold(&self, kind: Kind) -> Threshold {
        self.schema().threshold(kind)
    }

    /// Whether the mesh writes births and held expiries, which version 1 does not have.
    #[inline]
    pub fn records_lives(&self) -> bool {
        self.records_lives
    }

    /// The origin of its writes.
    #[inline]
    pub fn me(&self) -> OriginId {
        self.replica.journal().writer().id
    }

    /// The stamp of the next write. Until the op has started, that is only a guess.
    pub fn next_stamp(&self) -> Stamp {
        Stamp { origin: self.me(), time: self.draft.next_time() }
    }

    /// The next write's stamp is no earlier than this.
    #[inline]
    pub fn earliest_stamp(&self) -> Stamp {
        Stamp { origin: self.me(), time: self.draft.earliest_time() }
    }

    #[inline]
    pub fn origins(&self) -> &'s Origins {
        self.replica.origins()
    }

    #[inline]
    fn schema(&self) -> &'s Schema {
        self.replica.schema()
    }

    #[inline]
    fn keyspace(&self) -> &'s Keyspace {
        self.replica.keyspace()
    }

    /// Where a key of the selected database lives.
    #[inline]
    pub fn place<'k>(&self, key: &'k [u8]) -> Place<'k> {
        self.keyspace().place(self.db, key)
    }

    #[inline]
    pub fn element<'a>(&self, key: &'a [u8], kind: Kind, member: &'a [u8]) -> Element<'a> {
        Element { place: self.place(key), kind, member }
    }
}

impl Drop for Txn<'_> {
    fn drop(&mut self) {
        const KEPT_BYTES: usize = 1 << 16;
        self.commit();
        let keep = |buffer: Vec<u8>| if buffer.capacity() > KEPT_BYTES { Vec::new() } else { buffer };
        BUFFERS.set(Buffers {
            body: keep(self.draft.take_buffer()),
            cell: keep(std::mem::take(&mut self.applier.cell)),
            payload: keep(std::mem::take(&mut self.payload)),
        });
    }
}
