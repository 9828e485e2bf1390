//! The compact forms of a key's only part, while that is a small collection.
//!
//! A plain pack spends eight bytes on each cell's stamp. A [`Short`] pack shares one base among them, and a set of
//! [`Integers`] keeps no text either. Both give back exactly the cells that they took. Commands read values and change
//! single elements in these forms. For work on a whole part they are *unfolded* to a plain pack.
//!
//! A pack's tag says which form it has. Its note is the base if it is short, and then the key's brief.

mod contents;
mod integers;
mod row;
mod short;
mod spare;
#[cfg(test)]
mod tests;

pub use contents::{Contents, Unfolded};
pub use integers::Integers;
pub(super) use spare::with_spare;

use either::Either::{Left, Right};

use self::short::Short;
use super::kind::Kind;
use super::part::{Part, update_pack};
use super::schema::{MAX_KINDS, Schema};
use crate::collections::{Outcome, Pack, PackBuilder, View};
use crate::number::parse_i64;

/// A key's brief, and as much of its only part as its status needs.
pub(super) struct Glance<'a> {
    pub brief: &'a [u8],
    /// Whether users see no element.
    pub is_empty: bool,
    /// The cell of the one element, for a kind that carries a life.
    pub cell: Option<&'a [u8]>,
}

const SHORT: u8 = MAX_KINDS as u8;
const INTEGERS: u8 = 2 * SHORT;

#[inline(always)]
fn form_of(pack: &Pack) -> u8 {
    pack.tag() & (SHORT | INTEGERS)
}

#[inline(always)]
pub(super) fn is_of_kind(pack: &Pack, kind: Kind) -> bool {
    pack.tag() % SHORT == kind.number().0
}

#[inline(always)]
fn base_len(pack: &Pack) -> usize {
    if form_of(pack) == SHORT { short::BASE_BYTES } else { 0 }
}

#[inline(always)]
pub(super) fn brief(pack: &Pack) -> &[u8] {
    &pack.note()[base_len(pack)..]
}

/// What a key's status rests on.
#[inline(always)]
pub(super) fn glance(kind: Kind, pack: &Pack) -> Glance<'_> {
    let (note, body) = pack.glance();
    // A column of integers is never empty, and what else is a sole value is listed.
    let (is_empty, cell) = match body {
        Left(value) => (false, Some(value)),
        Right(0) => (true, None),
        Right(_) => (false, kind.carries_life().then(|| View::Pack(pack, None).get(b"")).flatten()),
    };
    Glance { brief: &note[base_len(pack)..], is_empty, cell }
}

#[inline]
pub(super) fn set_brief(pack: &mut Pack, brief: &[u8]) {
    let start = base_len(pack);
    pack.resize_note(start + brief.len())[start..].copy_from_slice(brief);
}

/// The elements of an entry's pack.
#[inline(always)]
pub(super) fn contents(kind: Kind, pack: &Pack) -> Contents<'_> {
    match form_of(pack) {
        SHORT => Contents::Short(Short { kind, pack }),
        INTEGERS => Contents::Integers(Integers { kind, pack }),
        _ => Contents::Cells(View::Pack(pack, kind.score())),
    }
}

/// Only a collection's own kind is ever a key's only part.
#[inline(always)]
fn is_foldable(kind: Kind) -> bool {
    kind.first_threshold().is_some()
}

fn takes_integers(kind: Kind) -> bool {
    kind.first_threshold().is_some_and(|threshold| threshold.integers > 0)
}

/// Makes an entry's pack of a part's.
pub(super) fn fold(kind: Kind, mut plain: Pack, name: &[u8], brief: &[u8]) -> Pack {
    if !is_foldable(kind) {
        plain.set_head(name, &[brief]);
        return plain;
    }
    let integers = if takes_integers(kind) { integers::fold(kind, &plain, name, brief) } else { None };
    integers.unwrap_or_else(|| short::fold(kind, &plain, name, brief))
}

/// Makes a part of an entry's pack. A plain one keeps its name and note, since to drop them would copy it.
pub(super) fn unfold(kind: Kind, pack: Pack) -> Part {
    Part::Pack(
        kind,
        match contents(kind, &pack).unfold() {
            Unfolded::Borrowed(_) => pack,
            Unfolded::Owned(_, plain) => plain,
        },
    )
}

impl Part {
    /// Turns a table back into a pack if it has few enough members, and all are integers. Only so can it be folded.
    pub fn repack_integers(&mut self, schema: &Schema) {
        let (kind, view) = (self.kind(), self.view());
        let is_few = || view.total() <= schema.threshold(kind).integers;
        if matches!(self, Self::Table(..)) && takes_integers(kind) && is_few() && integers::column_of(view).is_some() {
            let mut pack = PackBuilder::default();
            view.listed().for_each(|record| pack.push(record, true));
            *self = Self::Pack(kind, pack.finish(kind.number().0));
        }
    }
}

/// As [`Part::update`], for an entry's pack. Returns whether that must now become a table.
#[inline]
pub(super) fn update(
    pack: &mut Pack,
    kind: Kind,
    member: &[u8],
    schema: &Schema,
    scratch: &mut Vec<u8>,
    change: impl FnOnce(Option<&[u8]>, &mut Vec<u8>) -> Outcome,
) -> bool {
    if form_of(pack) == 0 {
        if !is_foldable(kind) || !pack.is_empty() {
            return update_pack(pack, kind, member, schema, scratch, change);
        }
        begin(pack, kind, member);
    }
    if form_of(pack) == SHORT {
        return short::update(pack, kind, member, schema, scratch, change);
    }
    match integers::update(pack, kind, member, schema, scratch, change) {
        Some(outcome) => leave_integers(pack, kind, member, schema, scratch, outcome),
        None => false,
    }
}

/// Chooses the form of an empty pack by its first member.
fn begin(pack: &mut Pack, kind: Kind, member: &[u8]) {
    if takes_integers(kind) && parse_i64(member).is_some() {
        return pack.set_tag(kind.number().0 | INTEGERS);
    }
    let len = pack.note().len();
    pack.resize_note(len + short::BASE_BYTES).copy_within(..len, short::BASE_BYTES);
    pack.set_tag(kind.number().0 | SHORT);
}

/// Stores a cell that the column of integers could not take.
#[cold]
fn leave_integers(pack: &mut Pack, kind: Kind, member: &[u8], schema: &Schema, cell: &[u8], outcome: Outcome) -> bool {
    *pack = short::fold(kind, &Integers { kind, pack }.unfold(), pack.name(), brief(pack));
    short::update(pack, kind, member, schema, &mut Vec::new(), |_, out| {
        out.extend_from_slice(cell);
        outcome
    })
}
