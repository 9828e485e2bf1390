//! Reading a collection, whichever way it is stored.
//!
//! The operations on ranks and scores are for sorted collections. To them an unsorted one looks empty.

use std::ops::Range;

use either::Either::{Left, Right};

use super::pack::Pack;
use super::record::{Record, ScoreFn};
use super::table::{Bookmark, Table};

/// A borrowed collection.
#[derive(Clone, Copy)]
pub enum View<'a> {
    Pack(&'a Pack, Option<ScoreFn>),
    Table(&'a Table),
}

impl<'a> View<'a> {
    /// How many records are listed.
    #[inline]
    pub fn len(self) -> usize {
        match self {
            Self::Pack(pack, _) => pack.listed().len(),
            Self::Table(table) => table.arena.contents().listed_len(),
        }
    }

    /// Whether no record is listed.
    #[inline]
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// How many records there are, listed or hidden.
    #[inline]
    pub fn total(self) -> usize {
        match self {
            Self::Pack(pack, _) => pack.all().len(),
            Self::Table(table) => table.arena.contents().total(),
        }
    }

    /// The heap memory in use. For a table this takes time in proportion to its pages.
    pub fn bytes(self) -> usize {
        match self {
            Self::Pack(pack, _) => pack.bytes(),
            Self::Table(table) => table.bytes(),
        }
    }

    /// A listed member's value.
    #[inline]
    pub fn get(self, member: &[u8]) -> Option<&'a [u8]> {
        match self {
            Self::Pack(pack, _) => pack.get(member).map(|(_, value)| value),
            Self::Table(table) => {
                let handle = table.find(member)?;
                table.arena.is_listed(handle).then(|| table.arena.record(handle).value)
            }
        }
    }

    /// A member's value, listed or hidden.
    #[inline]
    pub fn get_any(self, member: &[u8]) -> Option<&'a [u8]> {
        match self {
            Self::Pack(pack, _) => pack.get_any(member),
            Self::Table(table) => table.find(member).map(|handle| table.arena.record(handle).value),
        }
    }

    /// The listed records and then the hidden ones.
    pub fn all(self) -> impl Iterator<Item = Record<'a>> {
        match self {
            Self::Pack(pack, _) => Left(pack.all()),
            Self::Table(table) => Right(table.arena.contents().all()),
        }
    }

    /// The listed records: a pack's in its order, a table's in any.
    pub fn listed(self) -> impl Iterator<Item = Record<'a>> {
        match self {
            Self::Pack(pack, _) => Left(pack.listed()),
            Self::Table(table) => Right(table.arena.contents().records(true)),
        }
    }

    /// The listed record at `index`, in an order that holds until the next change. It is for random picks.
    pub fn nth(self, index: usize) -> Option<Record<'a>> {
        match self {
            Self::Pack(pack, _) => pack.listed().nth(index),
            Self::Table(table) => table.arena.nth_listed(index).map(|handle| table.arena.record(handle)),
        }
    }

    /// Visits about `count` listed records and returns the next cursor. A scan starts and ends at cursor 0, and visits
    /// at least once every member that is listed throughout. A pack or a sequence is visited whole.
    pub fn scan(self, cursor: u64, count: usize, visit: impl FnMut(Record<'a>)) -> u64 {
        match self {
            Self::Pack(pack, _) => {
                pack.listed().for_each(visit);
                0
            }
            Self::Table(table) => table.scan(cursor, count, visit),
        }
    }

    /// Visits a handful of records, listed or hidden. A pass visits at least once every member that is there throughout.
    pub fn pass(self, from: &Bookmark, visit: impl FnMut(Record<'a>)) -> Bookmark {
        match self {
            Self::Pack(pack, _) => {
                pack.all().for_each(visit);
                Bookmark::End
            }
            Self::Table(table) => table.pass(from, visit),
        }
    }

    /// How many members of a sequence are lower.
    #[inline]
    pub fn count_before(self, member: &[u8]) -> usize {
        match self {
            Self::Pack(pack, _) => pack.listed().take_while(|record| record.member < member).count(),
            Self::Table(table) => table.sorted().map_or(0, |(tree, keys)| tree.count_before(member, keys)),
        }
    }

    /// A listed member's rank and score.
    pub fn rank(self, member: &[u8]) -> Option<(usize, f64)> {
        match self {
            Self::Pack(pack, score) => pack.get(member).zip(score).map(|((rank, value), score)| (rank, score(value))),
            Self::Table(table) => table.rank(member),
        }
    }

    /// How many scores are below `score`, or with `or_equal` not above it.
    pub fn count_below(self, score: f64, or_equal: bool) -> usize {
        match self {
            Self::Pack(pack, score_of) => {
                scored(pack, score_of).take_while(|&(_, other)| other < score || (or_equal && other == score)).count()
            }
            Self::Table(table) => table.sorted().map_or(0, |(tree, keys)| tree.count_below(score, or_equal, keys)),
        }
    }

    /// The rank of the first member that is not `before`. If members that are `before` also come later, the result is
    /// some rank up to the length.
    pub fn partition_point(self, mut before: impl FnMut(&[u8]) -> bool) -> usize {
        match self {
            Self::Pack(pack, score) => scored(pack, score).take_while(|&(member, _)| before(member)).count(),
            Self::Table(table) => table.sorted().map_or(0, |(tree, keys)| tree.partition_point(keys.arena, before)),
        }
    }

    /// The members and scores at those of `ranks` that exist. Ranks count from the lowest score even with `reverse`,
    /// which yields the same records, last first.
    pub fn range(self, ranks: Range<usize>, reverse: bool) -> impl Iterator<Item = (&'a [u8], f64)> {
        let score = match self {
            Self::Pack(_, score) => score,
            Self::Table(table) => table.sorted().map(|(_, keys)| keys.ranking.score),
        };
        self.records(ranks, reverse).map_while(move |record| Some((record.member, score?(record.value))))
    }

    /// The same, as records.
    #[inline]
    pub fn records(self, ranks: Range<usize>, reverse: bool) -> impl Iterator<Item = Record<'a>> {
        let end = ranks.end.min(self.len());
        let ranks = ranks.start.min(end)..end;
        match self {
            Self::Pack(pack, _) => {
                let records = pack.listed().skip(ranks.start).take(ranks.len());
                if !reverse || ranks.len() <= 1 {
                    return Left(Right(records));
                }
                Left(Left(records.collect::<Vec<_>>().into_iter().rev()))
            }
            Self::Table(table) => Right(match table.sorted() {
                Some((tree, keys)) => Left(tree.walk(ranks, reverse, keys)),
                None => Right(std::iter::empty()),
            }),
        }
    }
}

fn scored(pack: &Pack, score: Option<ScoreFn>) -> impl Iterator<Item = (&[u8], f64)> {
    pack.listed().map_while(move |record| Some((record.member, score?(record.value))))
}
