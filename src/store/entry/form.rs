//! How an entry is laid out.
//!
//! Nearly always that is one small part, which the table's slot then points to directly, with the key's name and its life
//! as a [`Brief`] in the same allocation. Such a part may have a [`compact`] form. A key has several parts when its life
//! is too involved for a brief, or when concurrent writes gave it several types. A part whose elements expire, or which
//! is in a declared order, is never compact.

use std::hash::{Hash, Hasher};

use either::Either::{self, Left, Right};
use smallvec::smallvec;

use super::compact::{self, Contents, Glance, with_spare};
use super::key::Key;
use super::kind::Kind;
use super::large::Large;
use super::part::{Part, PartRef};
use super::schema::Schema;
use super::several::{Parts, Several, fold, unfold};
use super::summary::Summary;
use super::timetable::Times;
use crate::collections::{Outcome, Pack, PackOr, Usage, View};
use crate::crdt::brief::Brief;
use crate::crdt::packed;

pub struct Entry(PackOr<Several>);

/// A part, in the form in which its entry keeps it.
#[derive(Clone, Copy)]
pub struct Stored<'a> {
    pub kind: Kind,
    pub view: Contents<'a>,
    pub large: Option<&'a Large>,
}

impl<'a> Stored<'a> {
    #[inline(always)]
    fn packed(kind: Kind, pack: &'a Pack) -> Self {
        Self { kind, view: compact::contents(kind, pack), large: None }
    }

    #[inline(always)]
    fn of(part: &'a Part) -> Self {
        let PartRef { kind, view, large } = part.borrowed();
        Self { kind, view: Contents::Cells(view), large }
    }

    pub fn summary(self) -> Summary {
        if let Some(large) = self.large {
            return large.summary().clone();
        }
        let mut summary = Summary::default();
        self.view.for_each_bound(|cell| summary.include(cell, &[]));
        summary
    }

    /// Shows `look` the part with its packed cells.
    fn inspect<R>(self, look: impl FnOnce(PartRef) -> R) -> R {
        look(PartRef { kind: self.kind, view: self.view.unfold().view(), large: self.large })
    }
}

/// Entries are the keys of a database's map, so their names alone tell them apart.
impl PartialEq for Entry {
    fn eq(&self, other: &Self) -> bool {
        self.name() == other.name()
    }
}

impl Eq for Entry {}

impl Hash for Entry {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name().hash(state);
    }
}

impl Default for Entry {
    fn default() -> Self {
        Self::new(Kind::LIFE, &[])
    }
}

impl Entry {
    #[inline]
    pub fn new(kind: Kind, name: &[u8]) -> Self {
        Self(PackOr::pack(Pack::named(kind.number().0, name)))
    }

    pub fn of_parts(name: &[u8], parts: Parts, schema: &Schema) -> Self {
        Self::laid_out(Several { name: name.into(), parts, ..Several::default() }, schema)
    }

    /// Chooses the simplest layout.
    fn laid_out(mut several: Several, schema: &Schema) -> Self {
        several.parts.retain(|part| !part.is_empty());
        several.fold();
        several.review(schema);
        let is_foldable = |kind: Kind, pack: &Pack| {
            !kind.is_variant() && !View::Pack(pack, None).all().any(|record| packed::has_terms(record.value))
        };
        Self(PackOr::pack(match several.parts.pop() {
            None => {
                let mut pack = Pack::named(Kind::LIFE.number().0, &several.name);
                compact::set_brief(&mut pack, &several.brief);
                pack
            }
            Some(Part::Pack(kind, pack)) if several.parts.is_empty() && is_foldable(kind, &pack) => {
                compact::fold(kind, pack, &several.name, &several.brief)
            }
            Some(last) => {
                several.parts.push(last);
                return Self(PackOr::boxed(several));
            }
        }))
    }

    /// See [`Meter`](crate::store::keyspace::Meter). A change may lose it.
    #[inline(always)]
    pub fn usage(&self) -> &Usage {
        self.0.get().either(Pack::usage, |several| &several.usage)
    }

    #[inline(always)]
    pub fn times(&self) -> Times {
        self.0.get().right().map_or(Times::NEVER, |several| several.times)
    }

    /// Puts its parts in their order, and hides the elements that are due, or `most` of a table's.
    pub fn settle(&mut self, schema: &Schema, now_ms: u64, most: usize) {
        if let Right(several) = self.0.get_mut() {
            several.settle(schema, now_ms, most);
            *self = Self::laid_out(std::mem::take(several), schema);
        }
    }

    /// The next elements that have chores before `end_ms`.
    pub fn next_chores(&mut self, end_ms: u64, most: usize) -> Vec<(Kind, Key)> {
        let parts = self.0.get_mut().right().into_iter().flat_map(|several| &mut several.parts);
        let chores = |part: &mut Part| std::iter::repeat(part.kind()).zip(part.next_chores(end_ms, most));
        parts.flat_map(chores).collect()
    }

    #[inline(always)]
    pub fn name(&self) -> &[u8] {
        match self.0.get() {
            Left(pack) => pack.name(),
            Right(several) => &several.name,
        }
    }

    pub fn rename(&mut self, name: &[u8]) {
        match self.0.get_mut() {
            Left(pack) => {
                let note = Key::from(pack.note());
                pack.set_head(name, &[&note]);
            }
            Right(several) => several.name = name.into(),
        }
    }

    /// Its one pack, or else its parts.
    #[inline]
    pub fn form(&self) -> Either<&Pack, &Parts> {
        self.0.get().map_right(|several| &several.parts)
    }

    #[inline(always)]
    pub fn brief(&self) -> &[u8] {
        match self.0.get() {
            Left(pack) => compact::brief(pack),
            Right(several) => &several.brief,
        }
    }

    #[inline]
    pub fn set_brief(&mut self, brief: &[u8]) {
        match self.0.get_mut() {
            Left(pack) => compact::set_brief(pack, brief),
            Right(several) => several.brief = brief.into(),
        }
    }

    fn take(&mut self, schema: &Schema) -> Several {
        match std::mem::take(self).0.into_inner() {
            Left(pack) => {
                let (name, brief, kind) = (pack.name().into(), compact::brief(&pack).into(), schema.kind_of(&pack));
                let parts = if pack.is_empty() { Parts::new() } else { smallvec![compact::unfold(kind, pack)] };
                Several { name, parts, brief, ..Several::default() }
            }
            Right(several) => several,
        }
    }

    /// Takes all the parts out, the records of its life too. It leaves no name either.
    pub fn take_parts(&mut self, schema: &Schema) -> Parts {
        let mut several = self.take(schema);
        several.unfold();
        several.parts
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        matches!(self.form(), Left(pack) if pack.is_empty() && compact::brief(pack).is_empty())
    }

    /// Records that are held in brief are not among them.
    #[inline]
    pub fn parts<'a>(&'a self, schema: &Schema) -> impl Iterator<Item = Stored<'a>> + use<'a> {
        let (packed, parts) = match self.form() {
            Left(pack) => ((!pack.is_empty()).then(|| Stored::packed(schema.kind_of(pack), pack)), &[][..]),
            Right(parts) => (None, &parts[..]),
        };
        packed.into_iter().chain(parts.iter().map(Stored::of))
    }

    /// The first of [`Self::parts`] whose kind is chosen.
    #[inline]
    pub fn part_where(&self, schema: &Schema, is_chosen: impl Fn(Kind) -> bool) -> Option<Stored<'_>> {
        match self.form() {
            Left(pack) => {
                let kind = schema.kind_of(pack);
                (is_chosen(kind) && !pack.is_empty()).then(|| Stored::packed(kind, pack))
            }
            Right(parts) => parts.iter().find(|part| is_chosen(part.kind())).map(Stored::of),
        }
    }

    /// Visits every part, the records of its life too.
    pub fn for_each_part(&self, schema: &Schema, mut visit: impl FnMut(PartRef)) {
        self.parts(schema).for_each(|part| part.inspect(&mut visit));
        if let Some(records) = unfold(self.brief()) {
            visit(records.borrowed());
        }
    }

    /// Shows `look` one part. That may be the records of its life.
    pub fn inspect<R>(&self, kind: Kind, schema: &Schema, look: impl FnOnce(PartRef) -> R) -> Option<R> {
        let records = if kind == Kind::LIFE { unfold(self.brief()) } else { None };
        let part = records.as_ref().map(Stored::of).or_else(|| self.part_where(schema, |held| held == kind));
        part.map(|part| part.inspect(look))
    }

    /// Whether it holds any record of its life.
    #[inline]
    pub fn has_records(&self) -> bool {
        !self.brief().is_empty() || self.view(Kind::LIFE).is_some_and(|view| !view.is_empty())
    }

    /// The elements of one kind, in whichever form they have.
    #[inline(always)]
    pub fn contents(&self, kind: Kind) -> Option<Contents<'_>> {
        match self.form() {
            Left(pack) => compact::is_of_kind(pack, kind).then(|| compact::contents(kind, pack)),
            Right(parts) => parts.iter().find(|part| part.kind() == kind).map(|part| Contents::Cells(part.view())),
        }
    }

    /// The same for a kind that has no compact form, or for a table: see [`Contents::cells`].
    #[inline(always)]
    pub(super) fn view(&self, kind: Kind) -> Option<View<'_>> {
        self.contents(kind)?.cells()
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

    /// The kind of its only part, apart from a brief.
    #[inline(always)]
    pub(super) fn sole_kind(&self, schema: &Schema) -> Option<Kind> {
        match self.0.get() {
            Left(pack) => Some(schema.kind_of(pack)),
            Right(several) => several.sole_part().map(Part::kind),
        }
    }

    /// That part at a glance, if it is of this kind.
    #[inline(always)]
    pub(super) fn glance(&self, kind: Kind) -> Option<Glance<'_>> {
        match self.0.get() {
            Left(pack) => compact::is_of_kind(pack, kind).then(|| compact::glance(kind, pack)),
            Right(several) => {
                let (part, brief) = (several.sole_part()?, &several.brief);
                let cell = if kind.carries_life() { part.view().get(b"") } else { None };
                (part.kind() == kind).then(|| Glance { brief, is_empty: part.view().is_empty(), cell })
            }
        }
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
            Left(pack) if compact::is_of_kind(pack, kind) && kind != Kind::LIFE => {
                if compact::update(pack, kind, member, schema, scratch, change) {
                    self.unpack(schema);
                } else if packed::has_terms(scratch) {
                    self.lay_out_again(schema);
                }
            }
            _ => self.with_part(kind, schema, |part| part.update(member, schema, scratch, change)),
        }
    }

    /// Moves the elements of its one pack to a table.
    #[cold]
    fn unpack(&mut self, schema: &Schema) {
        let mut several = self.take(schema);
        if let [Part::Pack(kind, pack)] = &several.parts[..] {
            several.parts[0] = Part::unpacked(*kind, pack);
        }
        *self = Self::laid_out(several, schema);
    }

    #[cold]
    fn lay_out_again(&mut self, schema: &Schema) {
        *self = Self::laid_out(self.take(schema), schema);
    }

    #[inline]
    fn update_brief(
        &mut self,
        member: &[u8],
        schema: &Schema,
        scratch: &mut Vec<u8>,
        change: impl FnOnce(Option<&[u8]>, &mut Vec<u8>) -> Outcome,
    ) {
        let brief = Brief::decode(self.brief());
        with_spare(|bytes| {
            let was_there = brief.write_cell(member, bytes);
            scratch.clear();
            let changed = match change(was_there.then_some(bytes), scratch) {
                Outcome::Keep => return,
                Outcome::Delete => Some(brief.without(member)),
                Outcome::Listed | Outcome::Hidden => brief.with(member, scratch),
            };
            let Some(changed) = changed else { return self.put_record(member, scratch, schema) };
            bytes.clear();
            changed.encode(bytes);
            self.set_brief(bytes);
        });
    }

    /// Stores a record of its life that the brief cannot take.
    #[cold]
    fn put_record(&mut self, member: &[u8], cell: &[u8], schema: &Schema) {
        let put = |_: Option<&[u8]>, out: &mut Vec<u8>| {
            out.extend_from_slice(cell);
            Outcome::Listed
        };
        self.with_part(Kind::LIFE, schema, |part| part.update(member, schema, &mut Vec::new(), put));
    }

    /// Changes the part of one kind, which is empty if the key has none.
    #[inline]
    pub fn with_part(&mut self, kind: Kind, schema: &Schema, change: impl FnOnce(&mut Part)) {
        match self.0.get_mut() {
            Right(several) => {
                if several.change(kind, change) {
                    *self = Self::laid_out(std::mem::take(several), schema);
                } else {
                    several.review(schema);
                }
            }
            Left(_) => self.with_part_of_pack(kind, schema, change),
        }
    }

    #[inline(never)]
    fn with_part_of_pack(&mut self, kind: Kind, schema: &Schema, change: impl FnOnce(&mut Part)) {
        if kind != Kind::LIFE || self.view(kind).is_some_and(|records| records.total() > 0) {
            let mut several = self.take(schema);
            several.change(kind, change);
            *self = Self::laid_out(several, schema);
            return;
        }
        // The data stays as it is, if the records fit a brief again.
        let mut records = unfold(self.brief()).unwrap_or_else(|| Part::new(kind));
        change(&mut records);
        if let Some(brief) = fold(&records) {
            return self.set_brief(&brief);
        }
        let mut several = Several { brief: Default::default(), ..self.take(schema) };
        several.change(kind, |empty| *empty = records);
        *self = Self::laid_out(several, schema);
    }

    /// Drops the part of one kind, without unfolding it.
    pub fn discard(&mut self, kind: Kind, schema: &Schema) {
        match self.0.get_mut() {
            Left(pack) if kind != Kind::LIFE && compact::is_of_kind(pack, kind) => pack.clear(),
            _ => self.with_part(kind, schema, |part| *part = Part::new(kind)),
        }
    }
}
