//! The layout of an entry that is more than one small part.

use smallvec::SmallVec;

use super::builder::PartBuilder;
use super::compact::with_spare;
use super::key::Key;
use super::kind::Kind;
use super::part::Part;
use super::schema::Schema;
use super::timetable::Times;
use crate::collections::{PackBuilder, Record, Usage};
use crate::crdt::brief::Brief;
use crate::crdt::{Cell, life};

/// Sorted by kind, and none of them empty.
pub type Parts = SmallVec<[Part; 2]>;

#[derive(Default)]
pub(super) struct Several {
    pub name: Key,
    pub parts: Parts,
    /// An encoded brief. It is empty if the records are among the parts.
    pub brief: SmallVec<[u8; 24]>,
    pub usage: Usage,
    /// The first among its elements. A part that is not in its declared order is due at once.
    pub times: Times,
    /// Whether the parts are just a variant and its declaration.
    pub is_plain_variant: bool,
}

/// The records of a life as an encoded brief, if they fit one.
pub(super) fn fold(records: &Part) -> Option<SmallVec<[u8; 24]>> {
    let with = |brief: Brief, record: Record| brief.with(record.member, record.value);
    let brief = records.view().all().try_fold(Brief::default(), with)?;
    with_spare(|bytes| {
        brief.encode(bytes);
        Some(bytes[..].into())
    })
}

/// The records of a brief, as a part.
pub(super) fn unfold(brief: &[u8]) -> Option<Part> {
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
    pub fn unfold(&mut self) {
        if let Some(records) = unfold(&std::mem::take(&mut self.brief)) {
            self.parts.insert(self.parts.iter().take_while(|part| part.kind() < Kind::LIFE).count(), records);
        }
    }

    /// Moves them back, if they fit.
    pub fn fold(&mut self) {
        let Some(index) = self.parts.iter().position(|part| part.kind() == Kind::LIFE) else { return };
        let Some(brief) = fold(&self.parts[index]) else { return };
        self.brief = brief;
        self.parts.remove(index);
    }

    /// Changes the part of one kind, which is empty if there is none. Returns whether a simpler layout may do now.
    #[inline]
    pub fn change(&mut self, kind: Kind, change: impl FnOnce(&mut Part)) -> bool {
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

    /// The part that is all of the key, apart from a brief and a declaration that adds nothing to its status.
    #[inline(always)]
    pub fn sole_part(&self) -> Option<&Part> {
        match &self.parts[..] {
            [part] => Some(part),
            [part, _] if self.is_plain_variant && !part.view().is_empty() => Some(part),
            _ => None,
        }
    }

    /// The order that a part should have: that of the first variant which the key declares, or else its kind's own.
    fn order_for(&self, kind: Kind, schema: &Schema) -> Kind {
        let variants = self.declared(schema).filter(|&declared| declared == kind);
        variants.min_by_key(|variant| variant.code()).unwrap_or_else(|| schema.kind(kind.number()))
    }

    fn declared<'a>(&'a self, schema: &'a Schema) -> impl Iterator<Item = Kind> + 'a {
        let declarations = self.parts.last().filter(|part| part.kind() == Kind::DECLARATION);
        declarations
            .into_iter()
            .flat_map(|part| part.view().listed())
            .filter_map(|record| schema.declared(record.member))
    }

    /// Works out what it keeps of its parts, after they have changed.
    #[inline]
    pub fn review(&mut self, schema: &Schema) {
        match &self.parts[..] {
            [part] if !part.kind().is_variant() => (self.times, self.is_plain_variant) = (part.times(), false),
            _ => self.review_all(schema),
        }
    }

    fn review_all(&mut self, schema: &Schema) {
        self.times = self.parts.iter().map(Part::times).fold(Times::NEVER, Times::earlier);
        let is_in_order = |part: &Part| {
            part.kind().ranking().is_none() || self.order_for(part.kind(), schema).code() == part.kind().code()
        };
        let is_ordered = self.parts.iter().all(is_in_order);
        self.is_plain_variant = matches!(&self.parts[..], [part, declarations]
            if is_ordered && part.kind().is_variant() && declarations.view().len() == 1);
        if !is_ordered {
            self.times.due_ms = 0;
        }
    }

    /// Puts the parts in their order, and hides the elements that are due, or `most` of a table's.
    pub fn settle(&mut self, schema: &Schema, now_ms: u64, most: usize) {
        for index in 0..self.parts.len() {
            let order = self.order_for(self.parts[index].kind(), schema);
            let part = &mut self.parts[index];
            if order.code() != part.kind().code() {
                let mut sorted = PartBuilder::new(schema, order);
                part.view().all().for_each(|record| sorted.push(record.member, &Cell::skim(record.value)));
                *part = sorted.finish().expect("a part holds no member twice");
            }
            part.hide_due(schema, now_ms, most);
        }
    }
}
