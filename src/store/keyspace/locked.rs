//! The shards that one transaction holds.

use smallvec::SmallVec;

use super::Keyspace;
use super::lock::{Access, Shard};
use super::place::ShardId;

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

    /// Lets go of the shards held, and locks these. A run of commands on one key keeps its lock throughout. It calls
    /// `yield_turn` first, unless this is a write to one shard that is free.
    #[inline]
    pub fn replace(
        &mut self,
        keyspace: &'s Keyspace,
        ids: impl IntoIterator<Item = ShardId>,
        access: Access,
        mut yield_turn: impl FnMut(),
    ) {
        if access == Access::Read {
            yield_turn();
        }
        let mut ids = ids.into_iter();
        match (ids.next(), ids.next(), &self.shards[..]) {
            (Some(id), None, [held]) if held.id() == id && held.allows(access) => {}
            (Some(id), None, _) => {
                self.shards.clear();
                self.shards.push(keyspace.try_lock_shard(id, access).unwrap_or_else(|| {
                    yield_turn();
                    self.waited_for = Some(id);
                    keyspace.lock_shard(id, access)
                }));
            }
            (first, second, _) => {
                yield_turn();
                self.replace_all(keyspace, first.into_iter().chain(second).chain(ids).collect(), access);
            }
        }
    }

    fn replace_all(&mut self, keyspace: &'s Keyspace, mut ids: SmallVec<[ShardId; 8]>, access: Access) {
        self.shards.clear();
        ids.sort_unstable();
        ids.dedup();
        self.shards.extend(ids.into_iter().map(|id| keyspace.lock_shard(id, access)));
    }

    pub fn waited_for(&self) -> Option<ShardId> {
        self.waited_for
    }

    #[inline]
    pub fn release(&mut self) {
        self.shards.clear();
    }
}
