//! Where a key lives.

/// Ordered as shards must be locked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ShardId {
    pub db: u8,
    pub index: u16,
}

/// A key, with where it lives.
#[derive(Clone, Copy)]
pub struct Place<'k> {
    pub(in crate::store) key: &'k [u8],
    pub(in crate::store) hash: u64,
    pub(in crate::store) shard: ShardId,
}
