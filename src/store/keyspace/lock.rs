//! The lock on one shard.

use std::sync::atomic::Ordering;

use dashmap::{RwLockReadGuard, RwLockWriteGuard};

use super::patience;
use super::place::ShardId;
use super::{Gate, Keyspace, Side, Slots};
use crate::store::entry::Schema;
use crate::tally;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
}

enum Guard<'s> {
    Read(RwLockReadGuard<'s, Slots>),
    Write(RwLockWriteGuard<'s, Slots>),
}

pub struct Shard<'s> {
    id: ShardId,
    pub(super) side: &'s Side,
    keyspace: &'s Keyspace,
    guard: Guard<'s>,
}

impl Keyspace {
    /// Passes the gate and locks a shard, for as long as `visit` runs.
    pub fn visit<R>(&self, id: ShardId, access: Access, visit: impl FnOnce(&mut Shard) -> R) -> R {
        let _gate = self.gate.pass(Gate::Shared);
        visit(&mut self.lock_shard(id, access))
    }

    /// Lets those in who wait for a shard. Long work calls it between two holds of that lock.
    pub fn give_way(&self, id: ShardId) {
        self.side(id).patience.give_way();
    }

    #[inline]
    pub fn is_wanted(&self, id: ShardId) -> bool {
        self.side(id).patience.is_wanted()
    }

    /// Locks a shard, and first does the duties that must come before such an access. The gate must be held.
    #[inline]
    pub(super) fn lock_shard(&self, id: ShardId, access: Access) -> Shard<'_> {
        let (lock, side) = self.shard(id);
        // Duties are added only under the exclusive gate, so none can appear between this look and the lock.
        if access == Access::Read && !side.has_changes.load(Ordering::Acquire) {
            return Shard { id, side, keyspace: self, guard: Guard::Read(lock.read()) };
        }
        let mut shard = Shard { id, side, keyspace: self, guard: Guard::Write(lock.write()) };
        if side.has_duties.load(Ordering::Acquire) {
            shard.do_duties();
        }
        shard
    }

    /// As [`Self::lock_shard`], if that takes no time.
    #[inline]
    pub(super) fn try_lock_shard(&self, id: ShardId, access: Access) -> Option<Shard<'_>> {
        let (lock, side) = self.shard(id);
        let guard = match access {
            _ if side.has_duties.load(Ordering::Acquire) => return None,
            Access::Read if side.writers.load(Ordering::Relaxed) > 0 => return None,
            Access::Read => Guard::Read(lock.try_read()?),
            Access::Write => Guard::Write(lock.try_write()?),
        };
        Some(Shard { id, side, keyspace: self, guard })
    }

    /// As [`Self::lock_shard`], unless another holds it for longer than usual.
    #[cold]
    pub(super) fn lock_shard_soon(&self, id: ShardId, access: Access) -> Option<Shard<'_>> {
        let (lock, side) = self.shard(id);
        let guard = if access == Access::Read && !side.has_changes.load(Ordering::Acquire) {
            let after_writers = || (side.writers.load(Ordering::Relaxed) == 0).then(|| lock.try_read())?;
            let wait = || patience::poll(after_writers).or_else(|| lock.try_read());
            Guard::Read(after_writers().or_else(|| side.patience.unless_hopeless(wait)).or_else(|| lock.try_read())?)
        } else {
            let wait = || {
                side.writers.fetch_add(1, Ordering::Relaxed);
                let guard = patience::poll(|| lock.try_write());
                side.writers.fetch_sub(1, Ordering::Relaxed);
                guard
            };
            Guard::Write(lock.try_write().or_else(|| side.patience.unless_hopeless(wait))?)
        };
        let mut shard = Shard { id, side, keyspace: self, guard };
        if shard.allows(Access::Write) && side.has_duties.load(Ordering::Acquire) {
            shard.do_duties();
        }
        Some(shard)
    }
}

impl<'s> Shard<'s> {
    #[inline]
    pub fn id(&self) -> ShardId {
        self.id
    }

    #[inline]
    pub fn keyspace(&self) -> &'s Keyspace {
        self.keyspace
    }

    #[inline]
    pub fn schema(&self) -> &'s Schema {
        self.keyspace.schema()
    }

    #[cold]
    fn do_duties(&mut self) {
        let duties = std::mem::take(&mut *self.side.duties.lock());
        self.keyspace.duties.fetch_sub(duties.len(), Ordering::Relaxed);
        for duty in duties {
            tally::for_transit(|| duty.run(self));
        }
        self.side.has_duties.store(false, Ordering::Release);
        self.side.has_changes.store(false, Ordering::Release);
    }

    #[inline]
    pub(super) fn slots(&self) -> &Slots {
        match &self.guard {
            Guard::Read(slots) => slots,
            Guard::Write(slots) => slots,
        }
    }

    #[inline]
    pub(super) fn slots_mut(&mut self) -> &mut Slots {
        match &mut self.guard {
            Guard::Read(_) => unreachable!("a command that writes has the write flag"),
            Guard::Write(slots) => slots,
        }
    }

    /// Whether this lock serves for such an access.
    #[inline]
    pub fn allows(&self, access: Access) -> bool {
        access == Access::Read || matches!(self.guard, Guard::Write(_))
    }
}
