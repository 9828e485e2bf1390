//! Attempts: a command, transaction or script that is undone and tried again, where it would otherwise wait or work long.

use std::time::Duration;

use super::Txn;
use super::op::Keeping;
use super::replica::Replica;
use crate::crdt::Time;
use crate::store::custody::Wish;
use crate::store::errand::{Errand, Order, Prepared, Urgency};
use crate::store::keyspace::{Access, Gate, Place, ShardId, Waiting};

/// One that has met so many locks that it did not expect takes the gate alone.
const MAX_SURPRISES: u32 = 4;
/// How long one that met a lock waits.
const LOCKED_PAUSE: Duration = Duration::from_millis(1);

/// Why an attempt cannot stand.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Setback {
    Locked,
    /// It met that lock after it had begun.
    Surprised(ShardId),
    NeedsAll,
    Errand,
    Baton,
}

/// What an attempt leaves for the next.
#[derive(Default)]
pub struct Retry {
    pub(super) errand: Option<Box<Errand>>,
    /// The batons that it needs. It keeps those that it has, so that it does not lose its turn.
    pub wish: Wish,
    was_locked: bool,
    /// The shards to lock beside those of its keys.
    shards: Vec<ShardId>,
    surprises: u32,
}

impl Retry {
    /// Whether the next attempt needs the exclusive gate.
    pub fn needs_all(&self) -> bool {
        self.surprises >= MAX_SURPRISES
    }

    /// Whether the last attempt gave up on a lock that another holds.
    pub fn was_locked(&self) -> bool {
        self.was_locked
    }

    /// Whether to make the next attempt. If not, it is [worked](crate::store::Store::work) on again.
    pub fn is_due(&self) -> bool {
        !self.wish.is_waiting() && self.errand.as_ref().is_none_or(|errand| errand.is_due())
    }

    /// Does the work that was put off, and returns how long to wait before the next attempt. No transaction may be open.
    pub(in crate::store) fn work(&mut self, replica: &Replica, now: &dyn Fn() -> Time) -> Result<Duration, String> {
        let Some(errand) = &mut self.errand else {
            return Ok(if self.was_locked { LOCKED_PAUSE } else { Duration::ZERO });
        };
        let pause = errand.run(replica.keyspace(), replica.journal(), now)?;
        Ok(if self.was_locked { LOCKED_PAUSE } else { pause })
    }
}

/// The attempt that a transaction is making.
#[derive(Default)]
pub(super) struct Attempt {
    /// Whether it can be given up.
    pub is_open: bool,
    /// Whether its commands share one op, and how they then lock their shards.
    pub joint: Option<Access>,
    pub setback: Option<Setback>,
    pub expired_keys: u64,
    retry: Option<Box<Retry>>,
}

impl Txn<'_> {
    /// Lets the next op be set back. Then [`Self::take_retry`] must be called in place of a commit.
    #[inline]
    pub fn attempt(&mut self, retry: Option<Box<Retry>>) {
        self.attempt.is_open = true;
        if let Some(mut retry) = retry {
            self.hands.resume(&mut retry.wish);
            self.applier.errand = retry.errand.take();
            self.applier.errand.as_ref().and_then(|errand| errand.time()).inspect(|&time| self.draft.start_after(time));
            self.attempt.retry = Some(retry);
        }
    }

    #[inline]
    pub fn is_set_back(&self) -> bool {
        self.attempt.setback.is_some()
    }

    /// Whether its commands share one op.
    #[inline]
    pub fn is_joint(&self) -> bool {
        self.attempt.joint.is_some()
    }

    /// Whether what the op does from here on stays done.
    pub fn is_final(&self) -> bool {
        !self.attempt.is_open
    }

    pub(super) fn set_back(&mut self, setback: Setback) {
        self.attempt.setback.get_or_insert(setback);
    }

    #[inline]
    pub(super) fn waiting(&self) -> Waiting {
        if self.attempt.is_open { Waiting::Briefly } else { Waiting::Forever }
    }

    /// Keeps what it takes to undo the writes from here on. It does nothing once an op has begun without that.
    #[inline]
    pub fn keep_undo(&mut self) {
        if self.attempt.is_open && !self.draft.is_started() {
            self.applier.effects.undo.keeping = Keeping::Cells;
            self.applier.effects.herald.hold();
        }
    }

    /// Begins commands that share one op, and locks the keys that they are known to need. Returns whether it could.
    #[inline]
    pub fn begin_joint<'k>(&mut self, db: u8, keys: impl IntoIterator<Item = &'k [u8]>, access: Access) -> bool {
        if self.attempt.joint.is_none() {
            let (keyspace, known) = (self.keyspace(), self.attempt.retry.as_ref().map(|retry| retry.shards.clone()));
            // A key may need settling, and that cannot wait until another lock is taken.
            let access = if keyspace.has_timetables() { Access::Write } else { access };
            let named = keys.into_iter().map(|key| keyspace.place(db, key).shard);
            if !self.lock_shards(named.chain(known.into_iter().flatten()), access) {
                return false;
            }
            self.attempt.joint = Some(access);
            self.keep_undo();
        }
        true
    }

    /// Locks a key beside those that are locked, and returns where it lives if it could.
    pub(super) fn reach<'k>(&mut self, db: u8, key: &'k [u8]) -> Option<Place<'k>> {
        let place = self.keyspace().place(db, key);
        let is_locked = self.add_shard(place.shard, self.attempt.joint.unwrap_or(Access::Write));
        if is_locked && self.keyspace().has_timetables() {
            self.settle(db, std::iter::once(key));
        }
        is_locked.then_some(place)
    }

    #[inline]
    pub(super) fn add_shard(&mut self, id: ShardId, access: Access) -> bool {
        if self.locked.find(id).is_some() {
            return true;
        }
        let access = if self.is_exclusive() { Access::Write } else { access };
        if self.locked.add(self.replica.keyspace(), id, access, self.waiting()).is_err() {
            self.set_back(Setback::Surprised(id));
            return false;
        }
        // The shard may hold writes of this node that are as late as the op's.
        self.pass_others();
        true
    }

    /// For a command that reads every shard among others that share its op. Returns whether it may go on.
    pub fn need_all(&mut self) -> bool {
        if self.attempt.joint.is_some() && !self.is_exclusive() {
            self.set_back(Setback::NeedsAll);
        }
        !self.is_set_back()
    }

    /// Keeps the undo from growing without bound.
    #[inline]
    pub(super) fn review_undo(&mut self) {
        if self.applier.effects.undo.is_full() && self.need_all() {
            self.make_final();
        }
    }

    /// Whether the op can be logged as it is. If not, it is set back.
    #[inline]
    pub fn stands(&mut self) -> bool {
        if self.attempt.is_open
            && let Some(errand) = &mut self.applier.errand
            && !errand.is_on_time(self.draft.now(), self.replica.journal().times().written())
        {
            self.set_back(Setback::Errand);
        }
        !self.is_set_back()
    }

    /// For what cannot be undone: the op is not set back from here on. Returns false if it is already. An op that may
    /// still need other keys must have the exclusive gate.
    pub fn make_final(&mut self) -> bool {
        if self.stands() {
            let effects = &mut self.applier.effects;
            effects.undo.forget(&mut effects.trash);
            effects.herald.release(self.replica.keyspace());
            self.attempt.is_open = false;
        }
        !self.is_set_back()
    }

    /// Finds the result of long work, or has it made if the op can wait.
    pub(super) fn prepare(&mut self, order: Order, new_errand: impl FnOnce() -> Errand) -> Prepared {
        let urgency = match () {
            () if self.is_set_back() => Urgency::SetBack,
            () if self.attempt.is_open && self.applier.effects.undo.is_on() => Urgency::CanWait,
            () if self.applier.errand.is_some() => Urgency::Now,
            () => return Prepared::Not,
        };
        let errand = self.applier.errand.get_or_insert_with(|| Box::new(new_errand()));
        errand.allow_for(self.draft.times().map_or(0, |times| (times.end().0 - times.start().0) as usize));
        let prepared = errand.prepare(self.replica.keyspace(), &mut self.locked, self.replica.claims(), order, urgency);
        if let Prepared::Later = prepared {
            self.set_back(Setback::Errand);
        }
        prepared
    }

    /// If the op is set back, undoes it and unlocks its keys.
    #[inline]
    pub fn take_retry(&mut self) -> Option<Box<Retry>> {
        let setback = self.attempt.setback?;
        Some(self.give_up(setback))
    }

    #[cold]
    fn give_up(&mut self, setback: Setback) -> Box<Retry> {
        let mut retry = self.attempt.retry.take().unwrap_or_default();
        retry.was_locked = matches!(setback, Setback::Locked | Setback::Surprised(_));
        if retry.was_locked {
            self.replica.note_turned_away();
        }
        match setback {
            Setback::Surprised(id) if self.attempt.joint.is_some() => {
                retry.shards = self.locked.ids().chain([id]).collect();
                retry.surprises += 1;
            }
            Setback::NeedsAll => retry.surprises = MAX_SURPRISES,
            Setback::Locked | Setback::Surprised(_) | Setback::Errand | Setback::Baton => {}
        }
        self.undo();
        self.hands.hand_to(&mut retry.wish, self.draft.now());
        retry.errand = self.applier.errand.take();
        retry
    }

    pub(super) fn undo(&mut self) {
        let effects = &mut self.applier.effects;
        effects.undo.revert(self.replica.keyspace(), &mut self.locked, self.applier.errand.as_deref_mut());
        (effects.herald, effects.aftermath) = Default::default();
        self.draft.clear();
        self.attempt = Attempt::default();
        self.locked.release();
    }
}

/// Runs one op to its end, on a thread that has nothing else to do.
pub fn persist<R>(replica: &Replica, now: Time, mut op: impl FnMut(&mut Txn) -> R) -> Result<R, String> {
    let mut retry = None;
    loop {
        let mut txn = Txn::begin(replica, now, Gate::Shared);
        txn.attempt(retry.take());
        let result = op(&mut txn);
        let Some(next) = txn.take_retry() else { return Ok(result) };
        drop(txn);
        let next = retry.insert(next);
        // Nobody here waits for a baton. The op finds out again whether it has those that it needs.
        next.wish.let_go();
        std::thread::sleep(next.work(replica, &|| now)?);
        while !next.is_due() {
            std::thread::sleep(next.work(replica, &|| now)?);
        }
    }
}
