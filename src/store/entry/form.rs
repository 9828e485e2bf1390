//! How an entry is laid out.
//!
//! Nearly always that is one small part, which the table's slot then points to directly, with the key's name and its life
//! as a [`Brief`] in the same allocation. Such a part may have a [`compact`] form. A key has several parts when its life
//! is too involved for a brief, or when concurrent writes gave it several types.

use std::hash::{Hash, Hasher};

use either::Either::{self, Left, Right};
use smallvec::{SmallVec, smallvec};

use super::compact::{self, Contents, Glance, with_spare};
use super::key::Key;
use super::kind::Kind;
use super::large::Large;
use super::part::{Part, PartRef};
use super::schema::Schema;
use super::summary::Summary;
use crate::collections::{Outcome, Pack, PackBuilder, PackOr, Record, View};
use crate::crdt::brief::Brief;
use crate::crdt::life;

/// Sorted by kind, and none of them empty.
pub type Parts = SmallVec<[Part; 2]>;

pub struct Entry(PackOr<Several>);

#[derive(Default)]
struct Several {
    name: Key,
    parts: Parts,
    /// An encoded brief. It is empty if the records are among the parts.
    brief: SmallVec<[u8; 24]>,
}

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

/// The records of a life as an encoded brief, if they fit one.
fn fold(records: &Part) -> Option<SmallVec<[u8; 24]>> {
    let with = |brief: Brief, record: Record| brief.with(record.member, record.value);
    let brief = records.view().all().try_fold(Brief::default(), with)?;
    with_spare(|bytes| {
        brief.encode(bytes);
        Some(bytes[..].into())
    })
}

/// The records of a brief, as a part.
fn unfold(brief: &[u8]) -> Option<Part> {
    let brief = Some(Brief::decode(brief)).filter(|brief| !brief.is_empty())?;
    let mut pack = PackBuilder::with_capacity(96);
    with_spare(|cell| {
        for member in life::MEMBERS {
            cell.clear();
            if brief.write_cell(member, cell) {
                pack.push(Record { member, value: cell }, true);
            }
        }
    });
    Some(Part::Pack(Kind::LIFE, pack.finish(Kind::LIFE.number().0)))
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
        let Some(brief) = fold(&self.parts[index]) else { return };
        self.brief = brief;
        self.parts.remove(index);
    }

    /// Changes the part of one kind, which is empty if there is none. Returns whether a simpler layout may do now.
    #[inline]
    fn change(&mut self, kind: Kind, change: impl FnOnce(&mut Part)) -> bool {
        if kind == Kind::LIFE {
            self.unfold();
        }
        let parts = &mut self.parts;
        let index = parts.iter().take_while(|part| part.kind() < kind).count();
        if parts.get(index).is_none_or(|part| part.kind() != kind) {
            parts.insert(index, Part::new(kind));
        }
        change(&mut parts[index]);
        kind == Kind::LIFE || parts[index].is_empty() || matches!(parts[..], [Part::Pack(..)])
    }
}

impl From<Several> for Entry {
    fn from(mut several: Several) -> Self {
        several.parts.retain(|part| !part.is_empty());
        several.fold();
        Self(PackOr::pack(match several.parts.pop() {
            None => {
                let mut pack = Pack::named(Kind::LIFE.number().0, &several.name);
                compact::set_brief(&mut pack, &several.brief);
                pack
            }
            Some(Part::Pack(kind, pack)) if several.parts.is_empty() => {
                compact::fold(kind, pack, &several.name, &several.brief)
            }
            Some(last) => {
                several.parts.push(last);
                return Self(PackOr::boxed(several));
            }
        }))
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

/// It has no name. A shard gives it one, if it comes to be there.
impl From<Parts> for Entry {
    fn from(parts: Parts) -> Self {
        Self::of_parts(&[], parts)
    }
}

impl Entry {
    #[inline]
    pub fn new(kind: Kind, name: &[u8]) -> Self {
        Self(PackOr::pack(Pack::named(kind.number().0, name)))
    }

    pub fn of_parts(name: &[u8], parts: Parts) -> Self {
        Several { name: name.into(), parts, brief: SmallVec::new() }.into()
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
                Several { name, parts, brief }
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
        match self.form() {
            Left(pack) => Some(schema.kind_of(pack)),
            Right(parts) if parts.len() == 1 => Some(parts[0].kind()),
            Right(_) => None,
        }
    }

    /// That part at a glance, if it is of this kind.
    #[inline(always)]
    pub(super) fn glance(&self, kind: Kind) -> Option<Glance<'_>> {
        match self.0.get() {
            Left(pack) => compact::is_of_kind(pack, kind).then(|| compact::glance(kind, pack)),
            Right(Several { parts, brief, .. }) => {
                let [part] = &parts[..] else { return None };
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
        *self = several.into();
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
                    *self = std::mem::take(several).into();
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
            *self = several.into();
            return;
        }
        // The data stays as it is, if the records fit a brief again.
        let mut records = unfold(self.brief()).unwrap_or_else(|| Part::new(kind));
        change(&mut records);
        if let Some(brief) = fold(&records) {
            return self.set_brief(&brief);
        }
        let mut several = Several { brief: SmallVec::new(), ..self.take(schema) };
        several.change(kind, |empty| *empty = records);
        *self = several.into();
    }

    /// Drops the part of one kind, without unfolding it.
    pub fn discard(&mut self, kind: Kind, schema: &Schema) {
        match self.0.get_mut() {
            Left(pack) if kind != Kind::LIFE && compact::is_of_kind(pack, kind) => pack.clear(),
            _ => self.with_part(kind, schema, |part| *part = Part::new(kind)),
        }
    }
}
