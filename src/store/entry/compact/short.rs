//! A pack whose values are [short cells](crate::crdt::short). Their base opens its note.

use super::SHORT;
use super::spare::with_spare;
use crate::collections::{Outcome, Pack, PackBuilder, Record, Sorting, View};
use crate::crdt::short::{self, Base, Payloads};
use crate::store::entry::kind::Kind;
use crate::store::entry::schema::Schema;

pub(super) const BASE_BYTES: usize = size_of::<Base>();

#[derive(Clone, Copy)]
pub struct Short<'a> {
    pub(super) kind: Kind,
    pub(super) pack: &'a Pack,
}

#[inline]
fn base_in(note: &[u8]) -> Base {
    Base(*note.first_chunk().expect("a short pack has a base"))
}

#[inline]
fn payloads(kind: Kind) -> Payloads {
    if let Sorting::ByScore(_) | Sorting::ByScoreAndTie(..) = kind.sorting() {
        Payloads::Numbers
    } else {
        Payloads::Borrowed
    }
}

impl<'a> Short<'a> {
    #[inline(always)]
    pub(super) fn view(self) -> View<'a> {
        View::Pack(self.pack, self.kind.short_ranking().map(|ranking| ranking.score))
    }

    pub(super) fn cell<'r>(self, member: &[u8], room: &'r mut Vec<u8>) -> Option<&'r [u8]>
    where
        'a: 'r,
    {
        Some(short::restore(self.view().get_any(member)?, base_in(self.pack.note()), room))
    }

    /// Visits the listed records and then the hidden ones, with their packed cells.
    #[inline]
    pub(super) fn for_each(self, mut visit: impl FnMut(Record)) {
        let base = base_in(self.pack.note());
        with_spare(|room| {
            self.view().all().for_each(|Record { member, value }| {
                visit(Record { member, value: short::restore(value, base, room) });
            });
        });
    }

    pub(super) fn unfold(self) -> Pack {
        let (view, mut passed) = (self.view(), 0);
        let (listed, mut plain) = (view.len(), PackBuilder::with_capacity(view.bytes() + view.total() * BASE_BYTES));
        self.for_each(|record| {
            plain.push(record, passed < listed);
            passed += 1;
        });
        plain.finish(self.kind.number().0)
    }
}

pub(super) fn fold(kind: Kind, plain: &Pack, name: &[u8], brief: &[u8]) -> Pack {
    let view = View::Pack(plain, None);
    let oldest = view.all().filter_map(|record| Base::of(record.value)).min_by_key(|base| base.time());
    let (base, listed) = (oldest.unwrap_or(Base([0; BASE_BYTES])), view.len());
    let mut folded = PackBuilder::with_capacity(view.bytes());
    with_spare(|cell| {
        for (position, Record { member, value }) in view.all().enumerate() {
            cell.clear();
            short::shorten(value, base, payloads(kind), cell);
            folded.push(Record { member, value: cell }, position < listed);
        }
    });
    let mut pack = folded.finish(kind.number().0 | SHORT);
    pack.set_head(name, &[&base.0, brief]);
    pack
}

/// Returns whether the pack must now become a table.
#[inline]
pub(super) fn update(
    pack: &mut Pack,
    kind: Kind,
    member: &[u8],
    schema: &Schema,
    scratch: &mut Vec<u8>,
    change: impl FnOnce(Option<&[u8]>, &mut Vec<u8>) -> Outcome,
) -> bool {
    let (note, body) = pack.glance();
    let (mut base, is_first, mut longest) = (base_in(note), body.right() == Some(0) && pack.is_empty(), None);
    with_spare(|spare| {
        pack.update(kind.short_ranking(), member, spare, |old, out| {
            scratch.clear();
            let outcome = change(old.map(|old| short::restore(old, base, out)), scratch);
            if matches!(outcome, Outcome::Listed | Outcome::Hidden) {
                if is_first {
                    base = Base::of(scratch).unwrap_or(base);
                }
                out.clear();
                short::shorten(scratch, base, payloads(kind), out);
                longest = Some(member.len().max(kind.value_len(scratch)));
            }
            outcome
        });
    });
    if is_first {
        let len = pack.note().len();
        pack.resize_note(len)[..BASE_BYTES].copy_from_slice(&base.0);
    }
    longest.is_some_and(|longest| schema.is_outgrown(kind, pack, longest))
}
