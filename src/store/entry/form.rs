//! How an entry is laid out.
//!
//! Nearly always that is one small part, which the table's slot then points to directly, with the key's life as a
//! [`Brief`] in the same allocation. A key has several parts when its life is too involved for that, or when concurrent
//! writes gave it several types.

use either::Either::{self, Left, Right};
use smallvec::{SmallVec, smallvec};

use super::kind::Kind;
use super::large::Large;
use super::part::{self, Part, PartRef};
use super::schema::Schema;
use crate::collections::{Outcome, Pack, PackOr, Record, View};
use crate::crdt::brief::Brief;
use crate::crdt::life;

/// Sorted by kind, and none of them empty.
pub type Parts = SmallVec<[Part; 2]>;

pub struct Entry(PackOr<Several>);

#[derive(Default)]
struct Several {
    parts: Parts,
    /// An encoded brief. It is empty if the records are among the parts.
    brief: SmallVec<[u8; 24]>,
}

/// The records of a brief, as a part.
fn unfold(brief: &[u8]) -> Option<Part> {
    let brief = Some(Brief::decode(brief)).filter(|brief| !brief.is_empty())?;
    let (mut pack, mut scratch) = (Pack::new(Kind::LIFE.number().0), Vec::with_capacity(32));
    for member in life::MEMBERS {
        let write = |_: Option<&[u8]>, out: &mut Vec<u8>| match brief.write_cell(member, out) {
            true => Outcome::Listed,
            false => Outcome::Keep,
        };
        pack.update(None, member, &mut scratch, write);
    }
    Some(Part::Pack(Kind::LIFE, pack))
}

impl Several {
    /// Moves the records from the brief to a part.
    fn unfold(&mut self) {
        if let Some(records) = unfold(&std::mem::take(&mut self.brief)) {
            self.parts.insert(self.parts.iter().take_while(|part| part.kind() < Kind::LIFE).count(), records);
        }
    }

    /// Moves them back, if they fit.
    fn fold(&mut self) {
        let Some(index) = self.parts.iter().position(|part| part.kind() == Kind::LIFE) else { return };
        let with = |brief: Brief, record: Record| brief.with(record.member, record.value);
        let Some(brief) = self.parts[index].view().all().try_fold(Brief::default(), with) else { return };
        let mut bytes = Vec::new();
        brief.encode(&mut bytes);
        self.brief = bytes[..].into();
        self.parts.remove(index);
    }
}

impl From<Several> for Entry {
    fn from(mut several: Several) -> Self {
        several.parts.retain(|part| !part.is_empty());
        several.fold();
        let mut pack = match several.parts.pop() {
            None => Pack::new(Kind::LIFE.number().0),
            Some(Part::Pack(_, pack)) if several.parts.is_empty() => pack,
            Some(last) => {
                several.parts.push(last);
                return Self(PackOr::boxed(several));
            }
        };
        pack.set_note(&several.brief);
        Self(PackOr::pack(pack))
    }
}

impl Default for Entry {
    fn default() -> Self {
        Self::new(Kind::LIFE)
    }
}

impl From<Parts> for Entry {
    fn from(parts: Parts) -> Self {
        Several { parts, brief: SmallVec::new() }.into()
    }
}

impl Entry {
    #[inline]
    pub fn new(kind: Kind) -> Self {
        Self(PackOr::pack(Pack::new(kind.number().0)))
    }

    /// Its one pack, or else its parts.
    #[inline]
    pub fn form(&self) -> Either<&Pack, &Parts> {
        self.0.get().map_right(|several| &several.parts)
    }

    #[inline]
    pub(super) fn brief(&self) -> &[u8] {
        self.0.get().either(Pack::note, |several| &several.brief)
    }

    fn take(&mut self, schema: &Schema) -> Several {
        match std::mem::take(self).0.into_inner() {
            Left(mut pack) => {
                let brief = pack.note().into();
                pack.set_note(&[]);
                let kind = schema.kind_of(&pack);
                Several { parts: if pack.is_empty() { Parts::new() } else { smallvec![Part::Pack(kind, pack)] }, brief }
            }
            Right(several) => several,
        }
    }

    /// Takes all the parts out, the records of its life too, to be put back with `From`.
    pub fn take_parts(&mut self, schema: &Schema) -> Parts {
        let mut several = self.take(schema);
        several.unfold();
        several.parts
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        matches!(self.form(), Left(pack) if pack.is_empty() && pack.note().is_empty())
    }

    /// Records that are held in brief are not among them.
    #[inline]
    pub fn parts<'a>(&'a self, schema: &Schema) -> impl Iterator<Item = PartRef<'a>> + use<'a> {
        let (packed, parts) = match self.form() {
            Left(pack) => ((!pack.is_empty()).then(|| PartRef::packed(schema.kind_of(pack), pack)), &[][..]),
            Right(parts) => (None, &parts[..]),
        };
        packed.into_iter().chain(parts.iter().map(Part::borrowed))
    }

    /// The first of [`Self::parts`] whose kind is chosen.
    #[inline]
    pub fn part_where(&self, schema: &Schema, is_chosen: impl Fn(Kind) -> bool) -> Option<PartRef<'_>> {
        self.parts(schema).find(|part| is_chosen(part.kind))
    }

    /// Visits every part, the records of its life too.
    pub fn for_each_part(&self, schema: &Schema, mut visit: impl FnMut(PartRef)) {
        self.parts(schema).for_each(&mut visit);
        if let Some(records) = unfold(self.brief()) {
            visit(records.borrowed());
        }
    }

    /// Shows `look` one part. That may be the records of its life.
    pub fn inspect<R>(&self, kind: Kind, schema: &Schema, look: impl FnOnce(PartRef) -> R) -> Option<R> {
        let records = if kind == Kind::LIFE { unfold(self.brief()) } else { None };
        records.as_ref().map(Part::borrowed).or_else(|| self.part_where(schema, |held| held == kind)).map(look)
    }

    /// Whether it holds any record of its life.
    #[inline]
    pub fn has_records(&self) -> bool {
        !self.brief().is_empty() || self.view(Kind::LIFE).is_some_and(|view| !view.is_empty())
    }

    #[inline]
    pub fn view(&self, kind: Kind) -> Option<View<'_>> {
        match self.form() {
            Left(pack) => (pack.tag() == kind.number().0).then(|| View::Pack(pack, kind.score())),
            Right(parts) => parts.iter().find(|part| part.kind() == kind).map(Part::view),
        }
    }

    pub fn large_mut(&mut self, kind: Kind) -> Option<&mut Large> {
        let parts = &mut self.0.get_mut().right()?.parts;
        if let Part::Table(_, large) = parts.iter_mut().find(|part| part.kind() == kind)? { Some(large) } else { None }
    }

    /// Cuts the cell of a kind that has one element or adds zeros to it, and lends it. It gives nothing unless that is the
    /// key's only part.
    #[inline]
    pub fn resize_sole_cell(&mut self, kind: Kind, len: usize) -> Option<&mut [u8]> {
        self.0.get_mut().left().filter(|pack| pack.tag() == kind.number().0)?.resize_sole_value(len)
    }

    /// Its only part, apart from a brief.
    #[inline]
    pub(super) fn sole_part(&self, schema: &Schema) -> Option<PartRef<'_>> {
        match self.form() {
            Left(pack) => Some(PartRef::packed(schema.kind_of(pack), pack)),
            Right(parts) if parts.len() == 1 => Some(parts[0].borrowed()),
            Right(_) => None,
        }
    }

    /// The same, if that is of this kind.
    #[inline]
    pub(super) fn sole_view(&self, kind: Kind) -> Option<View<'_>> {
        if self.form().right().is_some_and(|parts| parts.len() != 1) { None } else { self.view(kind) }
    }

    /// Changes one element. `change` gets its cell, and writes the new one to its second argument.
    #[inline]
    pub fn update(
        &mut self,
        kind: Kind,
        member: &[u8],
        schema: &Schema,
        scratch: &mut Vec<u8>,
        change: impl FnOnce(Option<&[u8]>, &mut Vec<u8>) -> Outcome,
    ) {
        if kind == Kind::LIFE && self.view(kind).is_none_or(View::is_empty) {
            return self.update_brief(member, schema, scratch, change);
        }
        match self.0.get_mut() {
            Left(pack) if pack.tag() == kind.number().0 && kind != Kind::LIFE => {
                if part::update_pack(pack, kind, member, schema, scratch, change) {
                    let parts = smallvec![Part::unpacked(kind, pack)];
                    *self = Self(PackOr::boxed(Several { parts, brief: pack.note().into() }));
                }
            }
            _ => self.with_part(kind, schema, |part| part.update(member, schema, scratch, change)),
        }
    }

    fn update_brief(
        &mut self,
        member: &[u8],
        schema: &Schema,
        scratch: &mut Vec<u8>,
        change: impl FnOnce(Option<&[u8]>, &mut Vec<u8>) -> Outcome,
    ) {
        let (brief, mut bytes) = (Brief::decode(self.brief()), Vec::with_capacity(48));
        let was_there = brief.write_cell(member, &mut bytes);
        scratch.clear();
        let changed = match change(was_there.then_some(&bytes), scratch) {
            Outcome::Keep => return,
            Outcome::Delete => Some(brief.without(member)),
            Outcome::Listed | Outcome::Hidden => brief.with(member, scratch),
        };
        let Some(changed) = changed else {
            let put = |_: Option<&[u8]>, out: &mut Vec<u8>| {
                out.extend_from_slice(scratch);
                Outcome::Listed
            };
            return self.with_part(Kind::LIFE, schema, |part| part.update(member, schema, &mut bytes, put));
        };
        bytes.clear();
        changed.encode(&mut bytes);
        match self.0.get_mut() {
            Left(pack) => pack.set_note(&bytes),
            Right(several) => several.brief = bytes[..].into(),
        }
    }

    /// Changes the part of one kind, which is empty if the key has none.
    #[inline]
    pub fn with_part(&mut self, kind: Kind, schema: &Schema, change: impl FnOnce(&mut Part)) {
        if self.form().is_left() {
            *self = Self(PackOr::boxed(self.take(schema)));
        }
        let Right(several) = self.0.get_mut() else { unreachable!("it was just unpacked") };
        if kind == Kind::LIFE {
            several.unfold();
        }
        let parts = &mut several.parts;
        let index = parts.iter().take_while(|part| part.kind() < kind).count();
        if parts.get(index).is_none_or(|part| part.kind() != kind) {
            parts.insert(index, Part::new(kind));
        }
        change(&mut parts[index]);
        if kind == Kind::LIFE || parts[index].is_empty() || matches!(parts[..], [Part::Pack(..)]) {
            *self = std::mem::take(several).into();
        }
    }
}
