//! A part's elements, in whichever form its entry keeps them.

use super::integers::Integers;
use super::short::Short;
use crate::collections::{Pack, Record, View};
use crate::store::entry::kind::Kind;

#[derive(Clone, Copy)]
pub enum Contents<'a> {
    /// Records whose values are packed cells.
    Cells(View<'a>),
    Short(Short<'a>),
    Integers(Integers<'a>),
}

/// A part's records with their packed cells, for which a compact form had to be copied.
pub enum Unfolded<'a> {
    Borrowed(View<'a>),
    Owned(Kind, Pack),
}

impl Unfolded<'_> {
    /// The listed records and then the hidden ones.
    pub fn all(&self) -> impl Iterator<Item = Record<'_>> {
        self.view().all()
    }

    #[inline]
    pub fn view(&self) -> View<'_> {
        match self {
            Self::Borrowed(view) => *view,
            Self::Owned(kind, pack) => View::Pack(pack, kind.score()),
        }
    }
}

impl<'a> Contents<'a> {
    /// How many elements users see.
    #[inline(always)]
    pub fn len(self) -> usize {
        match self {
            Self::Cells(view) => view.len(),
            Self::Short(short) => short.view().len(),
            Self::Integers(integers) => integers.len(),
        }
    }

    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// How many there are, with those that users do not see.
    #[inline]
    pub fn total(self) -> usize {
        self.records().map_or_else(|| self.len(), View::total)
    }

    /// The heap memory in use.
    pub fn bytes(self) -> usize {
        match self {
            Self::Cells(view) => view.bytes(),
            Self::Short(Short { pack, .. }) | Self::Integers(Integers { pack, .. }) => pack.bytes(),
        }
    }

    /// Its records, if their values are packed cells. They are in a table, and for every kind without a threshold of
    /// its own: a string, a set that has a kind, and the store's own records.
    #[inline(always)]
    pub fn cells(self) -> Option<View<'a>> {
        if let Self::Cells(view) = self { Some(view) } else { None }
    }

    /// Its records, whose values are packed or [short](crate::crdt::short) cells. Integers have none.
    #[inline(always)]
    pub fn records(self) -> Option<View<'a>> {
        match self {
            Self::Cells(view) => Some(view),
            Self::Short(short) => Some(short.view()),
            Self::Integers(_) => None,
        }
    }

    /// A member's packed cell, whether users see it or not. It may be written to `room`.
    pub fn cell<'r>(self, member: &[u8], room: &'r mut Vec<u8>) -> Option<&'r [u8]>
    where
        'a: 'r,
    {
        match self {
            Self::Cells(view) => view.get_any(member),
            Self::Short(short) => short.cell(member, room),
            Self::Integers(integers) => integers.cell(member, room),
        }
    }

    /// Visits packed cells that have the oldest and the newest write of each origin, if not all cells.
    #[inline]
    pub(in crate::store::entry) fn for_each_bound(self, mut visit: impl FnMut(&[u8])) {
        match self {
            Self::Cells(view) => view.all().for_each(|record| visit(record.value)),
            Self::Short(short) => short.for_each(|record| visit(record.value)),
            Self::Integers(integers) => integers.for_each_bound(visit),
        }
    }

    #[inline]
    pub fn unfold(self) -> Unfolded<'a> {
        match self {
            Self::Cells(view) => Unfolded::Borrowed(view),
            Self::Short(short) => Unfolded::Owned(short.kind, short.unfold()),
            Self::Integers(integers) => Unfolded::Owned(integers.kind, integers.unfold()),
        }
    }
}
