//! A part: a key's elements of one kind, packed while they are few and in a table once they are many.
//!
//! Each element is a record whose value is its packed cell. One that users do not see, such as a marker, is hidden.

use super::key::Key;
use super::kind::Kind;
use super::large::{Changes, Large};
use super::schema::Schema;
use super::summary::Summary;
use super::timetable::Times;
use crate::collections::{Outcome, Pack, Table, View};
use crate::crdt::{Cell, packed};

pub enum Part {
    Pack(Kind, Pack),
    Table(Kind, Box<Large>),
}

/// A part, borrowed from wherever its entry keeps it.
#[derive(Clone, Copy)]
pub struct PartRef<'a> {
    pub kind: Kind,
    pub view: View<'a>,
    pub large: Option<&'a Large>,
}

impl PartRef<'_> {
    pub fn summary(self) -> Summary {
        self.large.map_or_else(|| Summary::of(self.view), |large| large.summary().clone())
    }
}

/// Writes a changed cell to `out`, and says what becomes of its record.
#[inline]
pub fn store_cell(kind: Kind, cell: &Cell, out: &mut Vec<u8>) -> Outcome {
    if cell.is_empty() {
        return Outcome::Delete;
    }
    cell.encode(out);
    if kind.lists(cell) { Outcome::Listed } else { Outcome::Hidden }
}

impl Part {
    pub fn new(kind: Kind) -> Self {
        Self::Pack(kind, Pack::new(kind.number().0))
    }

    /// A table with the records of a pack.
    pub(super) fn unpacked(kind: Kind, pack: &Pack) -> Self {
        Self::Table(kind, Large::new(Table::from_pack(pack, kind.sorting()), Summary::of(View::Pack(pack, None))))
    }

    #[inline]
    pub fn borrowed(&self) -> PartRef<'_> {
        match self {
            Self::Pack(kind, pack) => PartRef { kind: *kind, view: View::Pack(pack, kind.score()), large: None },
            Self::Table(kind, large) => PartRef { kind: *kind, view: View::Table(large.table()), large: Some(large) },
        }
    }

    #[inline]
    pub fn view(&self) -> View<'_> {
        self.borrowed().view
    }

    #[inline]
    pub fn kind(&self) -> Kind {
        match self {
            Self::Pack(kind, _) | Self::Table(kind, _) => *kind,
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.view().total() == 0
    }

    pub fn summary(&self) -> Summary {
        self.borrowed().summary()
    }

    #[inline]
    pub(super) fn times(&self) -> Times {
        match self {
            Self::Pack(kind, _) if !kind.may_expire() => Times::NEVER,
            Self::Pack(..) => {
                Times::of_elements(self.view()).map(|(_, times)| times).fold(Times::NEVER, Times::earlier)
            }
            Self::Table(_, large) => large.timetable.as_ref().map_or(Times::NEVER, |timetable| timetable.first()),
        }
    }

    /// The members of a pack whose times are chosen.
    fn members_where(&self, is_chosen: impl Fn(Times) -> bool) -> Vec<Key> {
        Times::of_elements(self.view())
            .filter(|&(_, times)| is_chosen(times))
            .map(|(member, _)| member.into())
            .collect()
    }

    /// Hides the elements that are due, or `most` of them if it is a table.
    pub(super) fn hide_due(&mut self, schema: &Schema, now_ms: u64, most: usize) {
        let due = match &*self {
            Self::Pack(..) => self.members_where(|times| times.due_ms < now_ms),
            Self::Table(_, large) => large.timetable.as_ref().map(|table| table.due(now_ms, most)).unwrap_or_default(),
        };
        let mut scratch = Vec::new();
        for member in due {
            self.update(&member, schema, &mut scratch, |cell, out| {
                out.extend_from_slice(cell.unwrap_or_default());
                Outcome::Hidden
            });
        }
    }

    /// The members that have chores before `end_ms`, or the next `most` of them if it is a table.
    pub(super) fn next_chores(&mut self, end_ms: u64, most: usize) -> Vec<Key> {
        match self {
            Self::Pack(..) => self.members_where(|times| times.chore_ms < end_ms),
            Self::Table(_, large) => {
                large.timetable.as_mut().map(|table| table.next_chores(end_ms, most)).unwrap_or_default()
            }
        }
    }

    /// Stops keeping the changes, and returns the last ones if it was.
    pub fn unwatch(&mut self) -> Option<Changes> {
        match self {
            Self::Pack(..) => None,
            Self::Table(_, large) => large.unwatch(),
        }
    }

    /// Changes one record. `change` gets its cell, and writes the new one to its second argument.
    #[inline]
    pub fn update(
        &mut self,
        member: &[u8],
        schema: &Schema,
        scratch: &mut Vec<u8>,
        change: impl FnOnce(Option<&[u8]>, &mut Vec<u8>) -> Outcome,
    ) {
        match self {
            Self::Pack(kind, pack) => {
                if update_pack(pack, *kind, member, schema, scratch, change) {
                    *self = Self::unpacked(*kind, pack);
                }
            }
            Self::Table(_, large) => large.update(member, scratch, change),
        }
    }
}

/// As [`Part::update`]. Returns whether the pack must now become a table.
#[inline]
pub(super) fn update_pack(
    pack: &mut Pack,
    kind: Kind,
    member: &[u8],
    schema: &Schema,
    scratch: &mut Vec<u8>,
    change: impl FnOnce(Option<&[u8]>, &mut Vec<u8>) -> Outcome,
) -> bool {
    let mut is_stored = false;
    pack.update(kind.ranking(), member, scratch, |old, out| {
        let outcome = change(old, out);
        is_stored = matches!(outcome, Outcome::Listed | Outcome::Hidden);
        outcome
    });
    is_stored && schema.is_outgrown(kind, pack, member.len().max(kind.value_len(packed::without_terms(scratch))))
}
