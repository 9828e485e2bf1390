//! A transaction: the locks under which commands read and write, and the op that their writes add up to.
//!
//! One [`Txn`] serves a whole batch of commands. For each, [`Txn::lock`] takes its keys, the handler reads and writes, and
//! [`Txn::commit`] logs the op and lets the keys go. The commands of MULTI or a script are *joint*: they share one op,
//! and keep their locks to its end. An error undoes nothing: a handler checks first and writes last. Only an [`attempt`] is
//! ever undone, to be run again.
//!
//! A write is applied as it is made, by the same code as a peer's op and one that is read back from the log. A data type
//! reads through [`Txn::view`] and writes through [`Txn::edit`], which keep the key's life and its other types in order.

mod attempt;
mod bulk;
mod copy;
mod declare;
mod edit;
mod erase;
mod exclusive;
mod expire;
mod lifetime;
mod membership;
mod op;
mod prefetch;
mod read;
mod receive;
mod replica;
mod settle;
mod terms;

use std::cell::Cell;
use std::time::Duration;

pub use attempt::{Retry, persist};
pub use bulk::Sources;
pub use copy::Transfer;
pub use edit::Reach;
pub use membership::Joining;
pub use op::{Element, Intent};
pub use prefetch::WINDOW as PREFETCH_WINDOW;
pub use read::Shown;
pub use receive::{Offer, Receipt};
pub use replica::{Replica, Witness, Witnesses};

use self::attempt::{Attempt, Setback};
use self::exclusive::Hands;
use self::op::{Applier, Draft, Effects, Restamp, Undo};
use super::entry::{Kind, Schema, Threshold};
use super::errand::Errand;
use super::journal::Applied;
use super::keyspace::{Access, Gate, GateGuard, Keyspace, Locked, Place, ShardId};
use crate::crdt::{OriginId, Origins, Stamp, Time};
use crate::error::{Error, Result};

/// An op that is longer is given its new times before the journal is locked.
const SHORT_OP: usize = 4 << 10;
/// It is then put so far ahead, at most, that others do not pass it again.
const LONGEST_LEAP: u64 = 100 << 12;

#[derive(Default)]
struct Buffers {
    body: Vec<u8>,
    cell: Vec<u8>,
    payload: Vec<u8>,
    undo: Undo,
}

thread_local! {
    /// A transaction's buffers, kept for the thread's next one.
    static BUFFERS: Cell<Buffers> = Cell::default();
}

pub struct Txn<'s> {
    replica: &'s Replica,
    db: u8,
    locked: Locked<'s>,
    /// Before the fields that may take long to free.
    gate: GateGuard<'s>,
    draft: Draft<'s>,
    applier: Applier<'s>,
    attempt: Attempt,
    hands: Hands,
    /// Errands that have ended.
    spent: Vec<Errand>,
    /// The payload of the write being made.
    payload: Vec<u8>,
    has_missed: Cell<bool>,
    records_lives: bool,
    /// Whether the command's look at a key counts as a use, and the hash of the last that has.
    counts_uses: bool,
    last_used: Cell<u64>,
}

impl<'s> Txn<'s> {
    #[inline]
    pub(super) fn begin(replica: &'s Replica, now: Time, gate: Gate) -> Self {
        Self::new(replica, now, replica.keyspace().gate().pass(gate))
    }

    #[inline]
    pub(super) fn try_begin(replica: &'s Replica, now: Time, gate: Gate, patience: Duration) -> Option<Self> {
        Some(Self::new(replica, now, replica.keyspace().gate().pass_within(gate, patience)?))
    }

    #[inline]
    pub(super) fn begin_soon(replica: &'s Replica, now: Time, gate: Gate) -> Option<Self> {
        let Some(gate) = replica.keyspace().gate().pass_soon(gate) else {
            replica.note_turned_away();
            return None;
        };
        Some(Self::new(replica, now, gate))
    }

    fn new(replica: &'s Replica, now: Time, gate: GateGuard<'s>) -> Self {
        let Buffers { body, cell, payload, undo } = BUFFERS.take();
        let (keyspace, effects) = (replica.keyspace(), Effects { undo, ..Effects::default() });
        Self {
            replica,
            db: 0,
            locked: Locked::default(),
            draft: Draft::new(keyspace, replica.journal(), now, body),
            applier: Applier { keyspace, cell, effects, errand: None },
            attempt: Attempt::default(),
            hands: Hands::default(),
            spent: Vec::new(),
            payload,
            has_missed: Cell::new(false),
            records_lives: replica.journal().version() >= 2,
            counts_uses: true,
            last_used: Cell::new(0),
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

    /// Starts a command: selects its database and locks its keys. Only those may be read or written, and none if that has
    /// set an attempt back.
    #[inline]
    pub fn lock<'k>(&mut self, db: u8, keys: impl IntoIterator<Item = &'k [u8], IntoIter: Clone>, access: Access) {
        self.begin_command(db);
        let (keyspace, keys) = (self.keyspace(), keys.into_iter());
        if self.lock_shards(keys.clone().map(|key| keyspace.place(db, key).shard), access) && keyspace.has_timetables()
        {
            self.settle(db, keys);
        }
    }

    #[inline]
    fn begin_command(&mut self, db: u8) {
        self.db = db;
        self.has_missed.set(false);
        self.last_used.set(0);
    }

    /// Says whether the next commands count as uses of their keys.
    #[inline]
    pub fn count_uses(&mut self, counts: bool) {
        self.counts_uses = counts;
    }

    /// Returns whether it could.
    #[inline]
    pub(super) fn lock_shards(&mut self, ids: impl IntoIterator<Item = ShardId>, access: Access) -> bool {
        if let Some(access) = self.attempt.joint.or(self.is_exclusive().then_some(Access::Write)) {
            self.draft.close_subject(&mut self.applier.effects);
            self.review_undo();
            return ids.into_iter().all(|id| self.add_shard(id, access));
        }
        if self.draft.is_started() {
            self.commit_and_hold();
        }
        let is_locked = self.locked.replace(self.replica.keyspace(), ids, access, self.waiting()).is_ok();
        if !is_locked {
            self.set_back(Setback::Locked);
        }
        is_locked
    }

    /// Logs the writes made since the last commit as one op, and unlocks the keys. Returns the op's last time.
    #[inline]
    pub fn commit(&mut self) -> Option<Time> {
        let last = self.commit_and_hold();
        self.locked.release();
        last
    }

    /// Commits and pauses, if others wait for the keys that it holds.
    pub fn give_way(&mut self) {
        let keyspace = self.keyspace();
        let wanted = self.locked.ids().find(|&id| keyspace.is_wanted(id));
        if let Some(id) = wanted {
            self.commit();
            keyspace.give_way(id);
        }
    }

    /// As [`Self::commit`], but the keys are held until the next command has named its own.
    #[inline]
    pub fn commit_and_hold(&mut self) -> Option<Time> {
        if self.is_set_back() {
            self.undo();
        }
        self.draft.close_subject(&mut self.applier.effects);
        self.conclude();
        let last = self.draft.times().map(|times| self.log(*times.start(), *times.end()));
        self.draft.clear();
        self.hands.relax();
        self.retire_errand();
        last
    }

    /// Lets the op's writes stand.
    #[inline]
    fn conclude(&mut self) {
        let effects = &mut self.applier.effects;
        if effects.undo.is_on() {
            effects.undo.forget(&mut effects.trash);
            effects.herald.release(self.replica.keyspace());
        }
        if let Some(errand) = &mut self.applier.errand {
            effects.aftermath.markers.extend(errand.take_markers());
        }
        if self.attempt.expired_keys > 0 {
            self.replica.count_expired_keys(self.attempt.expired_keys);
        }
        self.attempt = Attempt::default();
    }

    #[inline]
    fn retire_errand(&mut self) {
        if let Some(errand) = self.applier.errand.take() {
            self.spent.push(*errand);
        }
    }

    /// Whether it holds much that is freed only at its end.
    #[inline]
    pub fn has_trash(&self) -> bool {
        !self.applier.effects.trash.is_empty() || !self.spent.is_empty()
    }

    #[inline]
    fn log(&mut self, mut first: Time, mut last: Time) -> Time {
        if self.draft.body.len() > SHORT_OP {
            (first, last) = self.pass_others().unwrap_or((first, last));
        }
        let (keyspace, origin, Applier { cell, effects, errand, .. }) = (self.keyspace(), self.me(), &mut self.applier);
        let (annex, assigned) = errand.as_ref().map_or((None, None), |errand| (errand.annex(), errand.time()));
        let journal = self.replica.journal().open();
        let written = journal.time_of(origin);
        if written < assigned.unwrap_or(first) {
            journal.record(Applied { origin, first, last, body: &self.draft.body, annex }, &mut effects.aftermath);
            return last;
        }
        let assigned = assigned.filter(|&time| time <= written);
        let new_first = Time(written.max(last).0 + 1 + u64::from(assigned.is_some()));
        let restamp = Restamp::new(keyspace, origin, (&self.draft.body, first..=last), new_first, assigned);
        self.payload.clear();
        effects.aftermath.motions = restamp.write_body(&mut self.payload);
        let last = restamp.moved(last);
        journal.record(Applied { origin, first: new_first, last, body: &self.payload, annex }, &mut effects.aftermath);
        restamp.move_cells(&mut self.locked, cell);
        last
    }

    /// Gives the op later times if another has been logged that is as late, and then returns its first and last.
    fn pass_others(&mut self) -> Option<(Time, Time)> {
        let (times, written) = (self.draft.times()?, self.replica.journal().times().written());
        let (first, last) = times.clone().into_inner();
        if written < first {
            return None;
        }
        self.draft.close_subject(&mut self.applier.effects);
        let new_first = Time(written.max(last).0 + 1 + LONGEST_LEAP.min(2 * (last.0 - first.0)));
        let restamp = Restamp::new(self.keyspace(), self.me(), (&self.draft.body, times), new_first, None);
        let mut body = Vec::with_capacity(self.draft.body.len());
        self.applier.effects.aftermath.motions = restamp.write_body(&mut body);
        restamp.move_cells(&mut self.locked, &mut self.applier.cell);
        let last = restamp.moved(last);
        drop(restamp);
        self.draft.replace(body, new_first, last);
        Some((new_first, last))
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
        self.draft.body.len()
    }

    /// The selected database.
    pub fn db(&self) -> u8 {
        self.db
    }

    /// The node's time, which stands still for the transaction.
    pub fn now(&self) -> Time {
        self.draft.now()
    }

    /// The wall clock in milliseconds since 1970. It stands still for the transaction.
    #[inline]
    pub fn now_ms(&self) -> u64 {
        self.draft.now().millis()
    }

    /// The same in microseconds.
    pub fn now_micros(&self) -> u64 {
        self.draft.now().micros()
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

    /// The [tag](crate::crdt::Origin::tag) of that origin.
    #[inline]
    pub fn tag(&self) -> u32 {
        self.replica.journal().writer().tag
    }

    /// Whether the node has no other member, and expects none.
    #[inline]
    pub fn is_alone(&self) -> bool {
        self.replica.is_alone()
    }

    /// Fails while the mesh writes version 1, which has none of these things.
    #[inline]
    pub fn check_version(&self, things: &str) -> Result<()> {
        if self.records_lives {
            return Ok(());
        }
        Err(Error::err(format_args!("{things} need every member to be upgraded; zmesh status shows which is not")))
    }

    /// A time that is later than all of this origin's writes to the locked keys, and no later than its next.
    #[inline]
    pub fn fresh_time(&self) -> Time {
        self.draft.times().map_or_else(|| self.draft.first_time(), |times| times.end().next())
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
        let mut undo = std::mem::take(&mut self.applier.effects.undo);
        undo.shrink();
        BUFFERS.set(Buffers {
            undo,
            body: keep(std::mem::take(&mut self.draft.body)),
            cell: keep(std::mem::take(&mut self.applier.cell)),
            payload: keep(std::mem::take(&mut self.payload)),
        });
    }
}
