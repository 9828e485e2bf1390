//! What a command can read of its locked keys. An expired key reads as absent, and another type as an error.

use std::borrow::Cow;
use std::ops::Range;

use super::Txn;
use super::entry::Entry;
use super::keyspace::Place;
use crate::collections::{Record, View};
use crate::crdt::{Cell, Kind, counter, string, zset};
use crate::error::{Error, Result};

impl Txn<'_> {
    #[inline]
    pub(super) fn entry(&self, place: Place) -> Option<&Entry> {
        self.locked.get(place.shard).get(place)
    }

    /// Whether the key has data whose deadline has passed.
    pub fn looks_expired(&self, key: &[u8]) -> bool {
        let status = self.status(self.place(key));
        status.kind.is_some() && status.is_expired(self.now_ms())
    }

    /// The key's entry and type, if users can see it.
    #[inline]
    pub(super) fn shown(&self, place: Place) -> Option<(&Entry, Kind)> {
        let entry = self.entry(place)?;
        Some((entry, entry.status(&self.store.origins).shown(self.now_ms())?))
    }

    #[inline]
    fn find(&self, key: &[u8]) -> Option<(&Entry, Kind)> {
        let found = self.shown(self.place(key));
        if found.is_none() {
            self.has_missed.set(true);
        }
        found
    }

    /// Whether the command has looked for a key that is absent.
    #[inline]
    pub fn has_missed(&self) -> bool {
        self.has_missed.get()
    }

    #[inline]
    fn view(&self, key: &[u8], kind: Kind) -> Result<Option<View<'_>>> {
        match self.find(key) {
            Some((entry, shown)) if shown == kind => Ok(entry.view(kind)),
            Some((entry, shown)) if shown.family() == kind => Ok(entry.view(shown).filter(|view| !view.is_empty())),
            Some(_) => Err(Error::WrongType),
            None => Ok(None),
        }
    }

    /// The key's type, if it exists.
    #[inline]
    pub fn kind(&self, key: &[u8]) -> Option<Kind> {
        self.find(key).map(|(_, kind)| kind.family())
    }

    /// When the key expires, in milliseconds since 1970, if it exists and has an expiry.
    pub fn deadline(&self, key: &[u8]) -> Option<u64> {
        let status = self.status(self.place(key));
        status.shown(self.now_ms()).and(status.deadline)
    }

    /// About how many bytes the key takes, if it exists.
    pub fn memory(&self, key: &[u8]) -> Option<usize> {
        let (entry, _) = self.shown(self.place(key))?;
        let slot = size_of::<(super::key::Key, Entry)>() + key.len();
        Some(slot + entry.parts().map(|(_, view, _)| view.bytes()).sum::<usize>())
    }

    #[inline]
    pub fn string(&self, key: &[u8]) -> Result<Option<Cow<'_, [u8]>>> {
        Ok(self
            .view(key, Kind::String)?
            .and_then(|view| view.get(b""))
            .and_then(|cell| string::packed_value(cell, &self.store.origins)))
    }

    #[inline]
    pub fn zset(&self, key: &[u8]) -> Result<Option<Zset<'_>>> {
        Ok(self.view(key, Kind::Zset)?.map(Zset))
    }

    /// A set that has a kind exists even while it is empty, but then reads as absent here.
    #[inline]
    pub fn set(&self, key: &[u8]) -> Result<Option<Set<'_>>> {
        Ok(self.view(key, Kind::Set)?.map(Set))
    }

    #[inline]
    pub fn hash(&self, key: &[u8]) -> Result<Option<Hash<'_>>> {
        Ok(self.view(key, Kind::Hash)?.map(Hash))
    }
}

/// The methods that every collection has. `$item` is what it gives for one element.
macro_rules! collection {
    ($(#[$doc:meta])* $name:ident, $item:ty, $read:expr) => {
        $(#[$doc])*
        #[derive(Clone, Copy)]
        pub struct $name<'a>(View<'a>);

        impl<'a> $name<'a> {
            #[inline]
            fn item(record: Record<'a>) -> $item {
                $read(record)
            }

            #[inline]
            pub fn count(self) -> usize {
                self.0.len()
            }

            /// Whether it is stored in the small form.
            pub fn is_packed(self) -> bool {
                matches!(self.0, View::Pack(..))
            }

            /// Every element, in the quickest order.
            pub fn iter(self) -> impl Iterator<Item = $item> {
                self.0.listed().map(Self::item)
            }

            /// One element for each index below the count, in a fixed order. For random picks.
            pub fn nth(self, index: usize) -> Option<$item> {
                self.0.nth(index).map(Self::item)
            }

            /// Visits about `count` elements, and returns the cursor to go on from, or 0 at the end.
            pub fn scan(self, cursor: u64, count: usize, mut visit: impl FnMut($item)) -> u64 {
                self.0.scan(cursor, count, |record| visit(Self::item(record)))
            }
        }
    };
}

collection! {
    /// A sorted set that exists. Ranks count from the lowest score.
    Zset, (&'a [u8], f64), |record: Record<'a>| (record.member, zset::packed_score(record.value))
}

collection! {
    /// A set that exists.
    Set, &'a [u8], |record: Record<'a>| record.member
}

collection! {
    /// A hash that exists.
    Hash, (&'a [u8], Cow<'a, [u8]>), |record: Record<'a>| (record.member, field_value(record.value))
}

fn field_value(cell: &[u8]) -> Cow<'_, [u8]> {
    counter::field(&Cell::skim(cell)).unwrap_or_default()
}

impl<'a> Zset<'a> {
    #[inline]
    pub fn score(self, member: &[u8]) -> Option<f64> {
        self.0.get(member).map(zset::packed_score)
    }

    /// The member's rank and score.
    #[inline]
    pub fn rank(self, member: &[u8]) -> Option<(usize, f64)> {
        self.0.rank(member)
    }

    /// How many members have a lower score, or with `or_equal` no higher one.
    pub fn count_below(self, score: f64, or_equal: bool) -> usize {
        self.0.count_below(score, or_equal)
    }

    /// The rank of the first member for which `before` is false, where all scores are equal.
    pub fn partition_point(self, before: impl FnMut(&[u8]) -> bool) -> usize {
        self.0.partition_point(before)
    }

    /// The members with these ranks, from the lowest or, with `reverse`, the highest.
    pub fn range(self, ranks: Range<usize>, reverse: bool) -> impl Iterator<Item = (&'a [u8], f64)> {
        self.0.range(ranks, reverse)
    }
}

impl Set<'_> {
    #[inline]
    pub fn contains(self, member: &[u8]) -> bool {
        self.0.get(member).is_some()
    }
}

impl<'a> Hash<'a> {
    pub fn get(self, field: &[u8]) -> Option<Cow<'a, [u8]>> {
        self.0.get(field).map(field_value)
    }
}
