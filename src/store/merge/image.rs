//! A snapshot that has been decoded and checked, and is ready to be merged.

use std::collections::{BTreeMap, HashMap};

use super::amendment::Amendment;
use super::replacement::Replacement;
use super::rivals::Rivals;
use crate::crdt::{Clock, Members};
use crate::store::entry::{Entry, Key, Kind, Part, Schema};
use crate::store::journal::Marker;
use crate::store::keyspace::ShardId;

pub(super) enum Prepared {
    Amendment(Box<Amendment>),
    Replacement(Replacement),
}

/// A snapshot's keys for one shard.
#[derive(Default)]
pub(super) struct Offer {
    pub entries: HashMap<Key, Entry, ahash::RandomState>,
    pub rivals: Rivals,
    /// What completes those of the parts in `entries` that meet a large one.
    pub prepared: BTreeMap<(Key, Kind), Prepared>,
}

impl Offer {
    /// Returns false, and drops the part, if the key has one of that kind already.
    pub fn add(&mut self, key: Key, part: Part, schema: &Schema) -> bool {
        match self.entries.get_mut(&key) {
            None => {
                let entry = Entry::of_parts(&key, smallvec::smallvec![part], schema);
                self.entries.insert(key, entry);
            }
            Some(entry) if entry.contents(part.kind()).is_some_and(|held| held.total() > 0) => return false,
            Some(entry) => entry.with_part(part.kind(), schema, |empty| *empty = part),
        }
        true
    }
}

/// Its origins are numbered, and its keys sharded, as the store that it was built for does.
#[derive(Default)]
pub struct Image {
    pub(super) clock: Clock,
    /// The store's own clock, from before the decoding.
    pub(super) seen: Clock,
    pub(super) members: Members,
    pub(super) shards: BTreeMap<ShardId, Offer>,
    pub(super) markers: Vec<Marker>,
}
