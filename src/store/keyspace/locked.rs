//! The shards that one transaction holds.

use smallvec::SmallVec;

use super::Keyspace;
use super::lock::{Access, Shard};
use super::place::ShardId;

/// How long to wait for a shard that another holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Waiting {
    Not,
    Briefly,
    Forever,
}

#[derive(Default)]
pub struct Locked<'s> {
    /// In ascending order.
    shards: SmallVec<[Shard<'s>; 2]>,
    /// The last shard that was not free.
    waited_for: Option<ShardId>,
}

impl<'s> Locked<'s> {
    #[inline]
    fn index(&self, id: ShardId) -> usize {
        self.shards.binary_search_by_key(&id, |shard| shard.id()).expect("a command's table row names its keys")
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

    #[inline]
    pub fn find(&self, id: ShardId) -> Option<&Shard<'s>> {
        self.shards.binary_search_by_key(&id, |shard| shard.id()).ok().map(|index| &self.shards[index])
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Shard<'s>> {
        self.shards.iter_mut()
    }

    pub fn ids(&self) -> impl Iterator<Item = ShardId> {
        self.shards.iter().map(Shard::id)
    }

    /// Lets go of the shards held, and locks these, or fails with one that it gave up on. A run of commands on one key
    /// keeps its lock throughout.
    #[inline]
    pub fn replace(
        &mut self,
        keyspace: &'s Keyspace,
        ids: impl IntoIterator<Item = ShardId>,
        access: Access,
        waiting: Waiting,
    ) -> Result<(), ShardId> {
        let mut ids = ids.into_iter();
        let first = ids.next();
        match (first, ids.find(|&id| Some(id) != first), &self.shards[..]) {
            (Some(id), None, [held]) if held.id() == id && held.allows(access) => {}
            (Some(id), None, _) => {
                self.shards.clear();
                let shard = self.acquire(keyspace, id, access, waiting)?;
                self.shards.push(shard);
            }
            (first, second, _) => {
                self.replace_all(keyspace, first.into_iter().chain(second).chain(ids).collect(), access, waiting)?;
            }
        }
        Ok(())
    }

    fn replace_all(
        &mut self,
        keyspace: &'s Keyspace,
        mut ids: SmallVec<[ShardId; 16]>,
        access: Access,
        waiting: Waiting,
    ) -> Result<(), ShardId> {
        self.shards.clear();
        ids.sort_unstable();
        ids.dedup();
        self.shards.reserve(ids.len());
        for id in ids {
            let shard = self.acquire(keyspace, id, access, waiting)?;
            self.shards.push(shard);
        }
        Ok(())
    }

    /// Locks one more. That is out of order, so it may wait for ever only where nobody else can hold one.
    pub fn add(
        &mut self,
        keyspace: &'s Keyspace,
        id: ShardId,
        access: Access,
        waiting: Waiting,
    ) -> Result<(), ShardId> {
        if let Err(index) = self.shards.binary_search_by_key(&id, |shard| shard.id()) {
            let shard = self.acquire(keyspace, id, access, waiting)?;
            self.shards.insert(index, shard);
        }
        Ok(())
    }

    #[inline]
    fn acquire(
        &mut self,
        keyspace: &'s Keyspace,
        id: ShardId,
        access: Access,
        waiting: Waiting,
    ) -> Result<Shard<'s>, ShardId> {
        if let Some(shard) = keyspace.try_lock_shard(id, access) {
            return Ok(shard);
        }
        let shard = match waiting {
            Waiting::Not => return Err(id),
            Waiting::Briefly => keyspace.lock_shard_soon(id, access),
            Waiting::Forever => Some(keyspace.lock_shard(id, access)),
        };
        self.waited_for = Some(id);
        shard.ok_or(id)
    }

    pub fn waited_for(&self) -> Option<ShardId> {
        self.waited_for
    }

    #[inline]
    pub fn release(&mut self) {
        self.shards.clear();
    }
}
